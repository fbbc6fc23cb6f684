//! Converts the terms that identify ports: backends, directions, the targets that select a port,
//! and the `midiio:port_info()` maps that describe one.

use midiio_ports::{
    BACKENDS, BackendId, DeviceInfo, Direction, MatchQuality, PortInfo, PortQuery, PortTarget,
};
use rustler::{Atom, Encoder, Env, NifResult, Term};

use super::network;
use super::options::encode_or;
use crate::atoms;
use crate::terms::{self, OptionMap};

/// Decodes the options `backend` and `mdns`. A backend is `Name` or `{Name, Bus}`. A bus can be any
/// term, so the whole tuple is stored in the external term format.
pub fn decode_backend(settings: OptionMap) -> NifResult<BackendId> {
    let term: Term = settings.get(atoms::backend())?;
    let (name, bus) = match term.decode::<(Term, Term)>() {
        Ok((name, _)) => (name, term.to_binary().to_vec()),
        Err(_) => (term, Vec::new()),
    };
    let name = name.atom_to_string()?;
    match BACKENDS.iter().find(|(known, _)| *known == name) {
        Some(&(name, _)) => {
            Ok(BackendId { name, bus, discovery: network::decode_discovery(settings) })
        }
        None => Err(rustler::Error::BadArg),
    }
}

fn encode_backend<'a>(env: Env<'a>, id: &BackendId) -> Term<'a> {
    if !id.bus.is_empty()
        && let Some((tuple, _)) = env.binary_to_term(&id.bus)
    {
        return tuple;
    }
    terms::atom(env, id.name).encode(env)
}

pub fn decode_direction(name: Atom) -> Direction {
    if name == atoms::input() { Direction::Input } else { Direction::Output }
}

fn encode_direction(direction: Direction) -> Atom {
    match direction {
        Direction::Input => atoms::input(),
        Direction::Output => atoms::output(),
    }
}

/// Returns the atom that `midiio_target` uses for this quality.
pub fn encode_match_quality(quality: MatchQuality) -> Atom {
    match quality {
        MatchQuality::Exact => atoms::exact(),
        MatchQuality::Whole => atoms::whole(),
        MatchQuality::Suffix => atoms::ending(),
        MatchQuality::Substring => atoms::part(),
    }
}

/// Decodes `{virtual, Name}`, or a map for [`decode_query`].
pub fn decode_target(term: Term) -> NifResult<PortTarget> {
    match term.decode::<(Atom, String)>() {
        Ok((_virtual, name)) => Ok(PortTarget::Virtual(name)),
        Err(_) => Ok(PortTarget::Existing(decode_query(term.decode()?))),
    }
}

/// Decodes the map that `midiio_target` builds. The key under which it holds a port's name is the
/// loosest match that is acceptable, as in `#{part => Name}`.
pub fn decode_query(query: OptionMap) -> PortQuery {
    let qualities =
        [MatchQuality::Exact, MatchQuality::Whole, MatchQuality::Suffix, MatchQuality::Substring];
    let name_under = |loosest| Some((query.find(encode_match_quality(loosest))?, loosest));
    PortQuery {
        id: query.find(atoms::id()),
        name: qualities.into_iter().find_map(name_under),
        device: DeviceInfo {
            manufacturer: query.find(atoms::manufacturer()),
            product: query.find(atoms::product()),
            serial: query.find(atoms::serial()),
            vendor_id: query.find(atoms::vendor_id()),
            product_id: query.find(atoms::product_id()),
            socket: query.find(atoms::socket()),
        },
    }
}

pub fn encode_port_info<'a>(env: Env<'a>, backend: &BackendId, info: &PortInfo) -> Term<'a> {
    let map = terms::map(
        env,
        &[
            (atoms::id(), &info.id),
            (atoms::name(), &info.name()),
            (atoms::direction(), &encode_direction(info.direction)),
            (atoms::backend(), &encode_backend(env, backend)),
            (atoms::hardware(), &encode_or(env, info.hardware, atoms::unknown())),
            (atoms::device(), &encode_device(env, &info.device)),
            (atoms::midi2(), &info.midi2),
            (atoms::group(), &encode_or(env, info.group, atoms::none())),
        ],
    );
    // A port that mDNS has found can be opened only with that option, so its map brings it along.
    match network::encode_discovery(env, &backend.discovery) {
        Some(mdns) => map.map_put(atoms::mdns(), mdns).unwrap_or(map),
        None => map,
    }
}

/// Builds a map that holds only the fields that the backend knows.
fn encode_device<'a>(env: Env<'a>, device: &DeviceInfo) -> Term<'a> {
    fn entry<T: Encoder>(key: Atom, value: &Option<T>) -> Option<(Atom, &dyn Encoder)> {
        Some((key, value.as_ref()?))
    }
    let entries = [
        entry(atoms::manufacturer(), &device.manufacturer),
        entry(atoms::product(), &device.product),
        entry(atoms::serial(), &device.serial),
        entry(atoms::vendor_id(), &device.vendor_id),
        entry(atoms::product_id(), &device.product_id),
        entry(atoms::socket(), &device.socket),
    ];
    terms::map(env, &entries.into_iter().flatten().collect::<Vec<_>>())
}
