//! Makes an endpoint answer each peer from the address to which that peer has sent.
//!
//! A socket that is bound to every interface sends from whichever address the system prefers. On a
//! machine with several, that need not be the one that was invited, and a caller ignores answers
//! from any other. The `IP_PKTINFO` and `IPV6_PKTINFO` control messages tell and choose the
//! address. They are used on Linux and macOS. Elsewhere the system chooses.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};

use midiio_network::PeerInfo;

pub(super) use self::system::{receive, report_local_addresses, send_from};

/// The most peer addresses that are remembered. A full listener's sessions need an eighth of them.
const MAX_REMEMBERED: usize = 1024;

/// One of this machine's addresses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct LocalAddress {
    ip: IpAddr,
    /// The index of its interface if it is a link-local IPv6 address, and otherwise 0.
    scope: u32,
}

/// Describes a datagram that has been received.
#[derive(Clone, Copy)]
pub(super) struct Arrival {
    pub len: usize,
    pub from: SocketAddr,
    /// Where it was sent to, if the socket reports that.
    pub to: Option<LocalAddress>,
}

/// The local address from which each peer is answered. A sender that gets no answer is not entered.
#[derive(Default)]
pub(super) struct LocalAddressTable {
    answered: HashMap<SocketAddr, LocalAddress>,
    latest_arrival: Option<(SocketAddr, LocalAddress)>,
}

impl LocalAddressTable {
    /// Notes a datagram before the endpoint gets it. A full table keeps only the addresses of the
    /// `peers` that are in session, and the ports above theirs.
    pub fn note_arrival(
        &mut self,
        from: SocketAddr,
        to: LocalAddress,
        peers: impl FnOnce() -> Vec<PeerInfo>,
    ) {
        if self.answered.len() >= MAX_REMEMBERED {
            let peers = peers();
            self.answered.retain(|known, _| {
                peers.iter().any(|PeerInfo { address, .. }| {
                    known.ip() == address.ip() && known.port().wrapping_sub(address.port()) <= 1
                })
            });
        }
        self.latest_arrival = Some((from, to));
    }

    /// The address from which to send to the peer, or `None` if the system is to choose.
    pub fn source_for(&mut self, peer: SocketAddr) -> Option<LocalAddress> {
        if let Some((from, to)) = self.latest_arrival.take_if(|(from, _)| *from == peer) {
            self.answered.insert(from, to);
        }
        self.answered.get(&peer).copied()
    }
}

#[cfg(any(target_os = "linux", target_os = "macos"))]
mod system {
    use std::io::{self, IoSlice, IoSliceMut};
    use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
    use std::os::fd::AsRawFd;

    use nix::sys::socket::{
        ControlMessage, ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, sendmsg,
        setsockopt, sockopt,
    };
    use socket2::Socket;
    use tokio::io::Interest;

    use super::{Arrival, LocalAddress};

    /// Space for one control message of either kind, aligned as its header requires.
    #[repr(align(8))]
    struct ControlBuffer([u8; 64]);

    pub fn report_local_addresses(socket: &Socket, is_ipv6: bool) -> io::Result<()> {
        if is_ipv6 {
            Ok(setsockopt(socket, sockopt::Ipv6RecvPacketInfo, &true)?)
        } else {
            Ok(setsockopt(socket, sockopt::Ipv4PacketInfo, &true)?)
        }
    }

    /// Reads one datagram. If there is none, tokio learns that the socket is no longer readable.
    pub fn receive(socket: &tokio::net::UdpSocket, buffer: &mut [u8]) -> io::Result<Arrival> {
        socket.try_io(Interest::READABLE, || receive_message(socket, buffer))
    }

    fn receive_message(socket: &impl AsRawFd, buffer: &mut [u8]) -> io::Result<Arrival> {
        let (mut parts, mut control) = ([IoSliceMut::new(buffer)], ControlBuffer([0; _]));
        let (descriptor, flags) = (socket.as_raw_fd(), MsgFlags::empty());
        let message =
            recvmsg::<SockaddrStorage>(descriptor, &mut parts, Some(&mut control.0), flags)?;
        let from = message.address.and_then(|from| match from.as_sockaddr_in() {
            Some(&from) => Some(SocketAddr::from(from)),
            None => from.as_sockaddr_in6().map(|&from| from.into()),
        });
        Ok(Arrival {
            len: message.bytes,
            from: from.ok_or(io::ErrorKind::InvalidData)?,
            to: message.cmsgs()?.find_map(local_address).filter(|to| !to.ip.is_multicast()),
        })
    }

    fn local_address(message: ControlMessageOwned) -> Option<LocalAddress> {
        match message {
            ControlMessageOwned::Ipv4PacketInfo(info) => {
                // Only Linux fills in the first, which is an address of ours even for a broadcast.
                let fields = [info.ipi_spec_dst.s_addr, info.ipi_addr.s_addr];
                let ip = Ipv4Addr::from(fields.into_iter().find(|&ip| ip != 0)?.to_ne_bytes());
                Some(LocalAddress { ip: ip.into(), scope: 0 })
            }
            ControlMessageOwned::Ipv6PacketInfo(info) => {
                let ip = Ipv6Addr::from(info.ipi6_addr.s6_addr);
                let scope = if ip.is_unicast_link_local() { info.ipi6_ifindex } else { 0 };
                Some(LocalAddress { ip: ip.into(), scope })
            }
            _ => None,
        }
    }

    pub fn send_from(
        socket: &Socket,
        from: LocalAddress,
        to: SocketAddr,
        datagram: &[u8],
    ) -> io::Result<usize> {
        let (parts, to) = ([IoSlice::new(datagram)], SockaddrStorage::from(to));
        let send =
            |control| sendmsg(socket.as_raw_fd(), &parts, &[control], MsgFlags::empty(), Some(&to));
        let (ipv4, ipv6);
        Ok(send(match from.ip {
            IpAddr::V4(ip) => {
                ipv4 = libc::in_pktinfo {
                    ipi_ifindex: 0,
                    ipi_spec_dst: libc::in_addr { s_addr: u32::from_ne_bytes(ip.octets()) },
                    ipi_addr: libc::in_addr { s_addr: 0 },
                };
                ControlMessage::Ipv4PacketInfo(&ipv4)
            }
            IpAddr::V6(ip) => {
                ipv6 = libc::in6_pktinfo {
                    ipi6_ifindex: from.scope,
                    ipi6_addr: libc::in6_addr { s6_addr: ip.octets() },
                };
                ControlMessage::Ipv6PacketInfo(&ipv6)
            }
        })?)
    }
}

#[cfg(not(any(target_os = "linux", target_os = "macos")))]
mod system {
    use std::io;
    use std::net::SocketAddr;

    use socket2::Socket;

    use super::{Arrival, LocalAddress};

    pub const fn report_local_addresses(_: &Socket, _: bool) -> io::Result<()> {
        Ok(())
    }

    pub fn receive(socket: &tokio::net::UdpSocket, buffer: &mut [u8]) -> io::Result<Arrival> {
        let (len, from) = socket.try_recv_from(buffer)?;
        Ok(Arrival { len, from, to: None })
    }

    pub fn send_from(
        socket: &Socket,
        _: LocalAddress,
        to: SocketAddr,
        datagram: &[u8],
    ) -> io::Result<usize> {
        socket.send_to(datagram, &to.into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn strangers_neither_overfill_the_table_nor_displace_a_session() {
        let sender = |port| SocketAddr::from(([10, 0, 0, 2], port));
        let local = |last| LocalAddress { ip: [10, 0, 0, last].into(), scope: 0 };
        let peers = || {
            let (name, address) = (String::new(), sender(5004));
            vec![PeerInfo { name, address, round_trip: None, lost: 0, recovered: 0 }]
        };
        let mut table = LocalAddressTable::default();
        table.note_arrival(sender(9), local(1), peers);
        assert_eq!(table.source_for(sender(5004)), None);
        assert!(table.answered.is_empty());

        let strangers = (10_000..20_000).map(|port| (port, local(1)));
        for (port, to) in [(5004, local(11)), (5005, local(11))].into_iter().chain(strangers) {
            table.note_arrival(sender(port), to, peers);
            assert_eq!(table.source_for(sender(port)), Some(to));
            assert!(table.answered.len() <= MAX_REMEMBERED);
        }
        assert_eq!([5004, 5005].map(|port| table.source_for(sender(port))), [Some(local(11)); 2]);
    }
}
