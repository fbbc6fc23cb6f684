//! Turns a target such as `studio.local:5004` into the addresses to invite.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::sync::mpsc;
use std::time::Duration;

use crate::threads::ThreadLimit;
use crate::{Error, Result};

/// At most this many of a peer's addresses are tried.
const MAX_ADDRESSES: usize = 4;
const RESOLVE_TIMEOUT: Duration = Duration::from_secs(3);

/// The system's resolver can't be interrupted, so a thread may outlive its time-out.
static RESOLVERS: ThreadLimit = ThreadLimit::new("midiio resolve", 64);

/// Splits `host:port`, or returns `None` if the text is not of that form. An IPv6 address is in
/// brackets, and may have a zone, as in `[fe80::1%eth0]:5004`.
pub(super) fn split(target: &str) -> Option<(&str, u16)> {
    let (host, digits) = target.rsplit_once(':')?;
    let is_number = digits.bytes().all(|byte| byte.is_ascii_digit());
    let udp_port = digits.parse().ok().filter(|&udp_port| is_number && udp_port > 0)?;
    if let Some(bracketed) = host.strip_prefix('[') {
        let host = bracketed.strip_suffix(']')?;
        host.split('%').next()?.parse::<Ipv6Addr>().ok()?;
        Some((host, udp_port))
    } else {
        (host.parse::<Ipv4Addr>().is_ok() || is_host_name(host)).then_some((host, udp_port))
    }
}

/// The last label must begin with a letter. The system would take `999` or `0x7f` for an address,
/// and we would send to a machine that nobody has meant.
fn is_host_name(host: &str) -> bool {
    let mut labels = host.strip_suffix('.').unwrap_or(host).split('.');
    let is_label = |label: &str| {
        !label.is_empty() && label.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c))
    };
    labels.clone().all(is_label)
        && labels
            .next_back()
            .is_some_and(|last| last.starts_with(|c: char| c.is_ascii_alphabetic()))
}

/// Finds a host's addresses, the likeliest first. This blocks for up to [`RESOLVE_TIMEOUT`].
pub(super) fn resolve(host: &str, udp_port: u16) -> Result<Vec<SocketAddr>> {
    if let Ok(address) = host.parse::<IpAddr>() {
        return Ok(vec![SocketAddr::new(address.to_canonical(), udp_port)]);
    }
    let failure = |why: String| Error::OpenFailed(format!("{host} could not be resolved: {why}"));
    let (answer, answered) = mpsc::channel();
    let query = (host.to_string(), udp_port);
    // Sending fails only after the time-out, when nobody wants the answer any more.
    let look_up = move || drop(answer.send(query.to_socket_addrs()));
    RESOLVERS.spawn(look_up).map_err(|error| failure(error.to_string()))?;
    match answered.recv_timeout(RESOLVE_TIMEOUT) {
        Ok(Ok(addresses)) => Ok(likeliest(addresses.collect())),
        Ok(Err(error)) => Err(failure(error.to_string())),
        Err(_) => Err(failure("the name server did not answer in time".into())),
    }
}

/// Orders a peer's addresses, and keeps the first few. IPv4 comes first, because every peer has it.
///
/// Loopback addresses count only if there are no others. Some peers advertise theirs, and inviting
/// that would reach a program on our own machine.
pub(super) fn likeliest(mut addresses: Vec<SocketAddr>) -> Vec<SocketAddr> {
    if addresses.iter().any(|address| !address.ip().is_loopback()) {
        addresses.retain(|address| !address.ip().is_loopback());
    }
    addresses.sort_by_key(|&address| {
        let is_link_local = match address.ip() {
            IpAddr::V4(ip) => ip.is_link_local(),
            IpAddr::V6(ip) => ip.is_unicast_link_local(),
        };
        (address.is_ipv6(), is_link_local, address)
    });
    addresses.dedup();
    addresses.truncate(MAX_ADDRESSES);
    addresses
}

pub(super) fn with_port(addresses: &[SocketAddr], udp_port: u16) -> Vec<SocketAddr> {
    let mut addresses = addresses.to_vec();
    for address in &mut addresses {
        address.set_port(udp_port);
    }
    addresses
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_host_with_a_port_is_an_address() {
        assert_eq!(split("192.168.1.20:5004"), Some(("192.168.1.20", 5004)));
        assert_eq!(split("[fe80::1%eth0]:1"), Some(("fe80::1%eth0", 1)));
        assert_eq!(split("3rd-mac.local.:65535"), Some(("3rd-mac.local.", 65535)));
        let names = [
            "Synth", "Rig:Keys", "999:999", "0x7f:5", "1.2.3:4", "::1:5004", "[a]:1", "a b:1",
            ":1", "a..b:1", "a:0", "a:65536", "a:+1", "a:",
        ];
        for name in names {
            assert_eq!(split(name), None, "{name}");
        }
    }

    #[test]
    fn addresses_are_tried_in_order_of_likelihood() {
        let parse = |text: &str| text.split(' ').map(|it| it.parse().unwrap()).collect::<Vec<_>>();
        assert_eq!(
            likeliest(parse("127.0.0.1:1 [fe80::1%2]:1 [fd00::1]:1 169.254.0.1:1 192.168.0.1:1")),
            parse("192.168.0.1:1 169.254.0.1:1 [fd00::1]:1 [fe80::1%2]:1")
        );
        assert_eq!(likeliest(parse("[::1]:1 127.0.0.1:1")), parse("127.0.0.1:1 [::1]:1"));
    }
}
