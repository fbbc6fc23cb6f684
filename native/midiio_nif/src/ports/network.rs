//! Converts the terms that only network ports have: their options, and their peers.

use midiio_ports::{AllowList, Credentials, Discovery, NetworkOptions, PeerInfo};
use rustler::{Atom, Binary, Encoder, Env, NifResult, Term};

use super::options::encode_or;
use crate::atoms;
use crate::error::badarg;
use crate::terms::{self, OptionMap};

/// Decodes a port's options. `redundancy` names the backend's option for its redundant data.
pub fn decode_options(settings: OptionMap, redundancy: Atom) -> NifResult<NetworkOptions> {
    let user = settings.find::<(Binary, Binary)>(atoms::user());
    Ok(NetworkOptions {
        udp_port: settings.find(atoms::udp_port()).filter(|&udp_port| udp_port != 0),
        allow: settings.find(atoms::allow()).map(decode_allow_list).transpose()?,
        redundancy: settings.find(redundancy),
        credentials: Credentials {
            secret: settings.find(atoms::secret()).map(|secret: Binary| secret.to_vec()),
            user: user.map(|(name, password)| (name.to_vec(), password.to_vec())),
        },
        host_name: settings.find(atoms::host_name()).unwrap_or_default(),
        group: settings.get(atoms::group())?,
        framing: settings.framing(),
    })
}

fn decode_allow_list(term: Term) -> NifResult<AllowList> {
    if atoms::loopback() == term {
        Ok(AllowList::Loopback)
    } else if atoms::local_network() == term {
        Ok(AllowList::LocalNetwork)
    } else if atoms::any() == term {
        Ok(AllowList::Any)
    } else {
        AllowList::from_ranges(&term.decode::<Vec<String>>()?)
            .map_err(|text| badarg(format!("{text:?} is not an IP address or a CIDR range")))
    }
}

/// Returns whether the text is an IP address or a CIDR range, as `ok` or `error`.
#[rustler::nif]
fn check_address_range(text: String) -> Atom {
    if AllowList::from_ranges(&[text]).is_ok() { atoms::ok() } else { atoms::error() }
}

/// Decodes the option `mdns`, which may be absent.
pub fn decode_discovery(settings: OptionMap) -> Discovery {
    match settings.find::<Vec<String>>(atoms::mdns()) {
        Some(names) if !names.is_empty() => Discovery::OnInterfaces(names),
        _ if settings.find(atoms::mdns()) == Some(true) => Discovery::Everywhere,
        _ => Discovery::Off,
    }
}

/// Returns the value of the option `mdns`, or `None` if discovery is off.
pub fn encode_discovery<'a>(env: Env<'a>, discovery: &Discovery) -> Option<Term<'a>> {
    match discovery {
        Discovery::Off => None,
        Discovery::Everywhere => Some(true.encode(env)),
        Discovery::OnInterfaces(names) => Some(names.encode(env)),
    }
}

/// Encodes as a `midiio:peer()`.
pub struct PeerTerm<'a>(pub &'a PeerInfo);

impl Encoder for PeerTerm<'_> {
    fn encode<'a>(&self, env: Env<'a>) -> Term<'a> {
        let PeerInfo { name, address, round_trip, lost, recovered } = self.0;
        let round_trip = round_trip.map(|time| time.as_nanos() as u64);
        terms::map(
            env,
            &[
                (atoms::name(), name),
                (atoms::address(), &address.to_string()),
                (atoms::round_trip(), &encode_or(env, round_trip, atoms::unknown())),
                (atoms::lost(), lost),
                (atoms::recovered(), recovered),
            ],
        )
    }
}
