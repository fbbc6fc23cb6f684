//! The `info` NIF, which builds the map that `midiio:info/1` returns for a port or a track.

use midiio_ports::{CloseMode, Error, Input, NetworkStatus, Output, Port, TrackId, Traffic};
use rustler::{Atom, Encoder, Env, NifResult, Term};

use super::delivery_format::DeliveryFormat;
use super::network::PeerTerm;
use super::resource::PortResource;
use super::send_target::SendTarget;
use super::track::TrackResource;
use super::{listing, options};
use crate::error::port_error;
use crate::{atoms, terms};

/// The part of a port's description that is read from its input or its output.
struct DirectionInfo<'a> {
    connected: bool,
    traffic: Traffic,
    queued: usize,
    /// The entries that only a port of this direction has.
    entries: Vec<(Atom, Term<'a>)>,
}

#[rustler::nif]
fn info<'a>(env: Env<'a>, target: SendTarget) -> NifResult<Term<'a>> {
    match target {
        SendTarget::Port(resource) => describe_port(env, resource, TrackId::OUTPUT),
        SendTarget::Track(track) => describe_track(env, track),
        SendTarget::Supervised(_) => Err(port_error(Error::NotOpen)),
    }
}

/// Describes the track's output, and then replaces the entries in which a track differs from it.
fn describe_track<'a>(env: Env<'a>, track: &TrackResource) -> NifResult<Term<'a>> {
    let described = track.with_attachment(|attachment| {
        describe_port(env, &attachment.resource, attachment.context.track)
    });
    let mut info = match described {
        Ok(info) => info?,
        Err(_) => terms::map(
            env,
            &[
                (atoms::connected(), &false),
                (atoms::state(), &atoms::disconnected()),
                (atoms::sounding(), &Term::list_new_empty(env)),
                (atoms::max_lateness(), &0),
            ],
        ),
    };
    if info.map_get(atoms::late()).is_err() {
        info = info.map_put(atoms::late(), 0)?;
    }
    if let Some(reason) = track.close_reason() {
        info = info.map_put(atoms::state(), reason)?;
    }
    let connected = track.is_open() && info.map_get(atoms::connected())?.decode()?;
    info.map_put(atoms::owner(), track.owner())?
        .map_put(atoms::open(), track.is_open())?
        .map_put(atoms::connected(), connected)
}

fn describe_port<'a>(env: Env<'a>, resource: &PortResource, track: TrackId) -> NifResult<Term<'a>> {
    let port = resource.port.get().ok_or_else(|| port_error(Error::NotOpen))?;
    let (owner, format, sysex_decoder) = {
        let route = resource.route.lock();
        (route.owner, route.format, route.sysex_decoder)
    };
    let DirectionInfo { connected, traffic, queued, entries } = match port.input() {
        Ok(input) => describe_input(env, input, format, sysex_decoder),
        Err(_) => describe_output(env, port.output().map_err(port_error)?, track),
    };
    let state = state_name(port, connected);
    let drops = port.drops();
    let drops_by_reason: Vec<_> = drops
        .iter()
        .map(|(loss, count)| (terms::loss_atom(env, *loss), count as &dyn Encoder))
        .collect();
    let common = [
        (atoms::owner(), owner.encode(env)),
        (atoms::state(), state.encode(env)),
        (atoms::open(), port.is_open().encode(env)),
        (atoms::connected(), (connected && port.is_open()).encode(env)),
        (atoms::messages(), traffic.messages.encode(env)),
        (atoms::bytes(), traffic.bytes.encode(env)),
        (atoms::queued(), queued.encode(env)),
        (atoms::drops(), drops.iter().map(|(_, count)| count).sum::<u64>().encode(env)),
        (atoms::drops_by_reason(), terms::map(env, &drops_by_reason)),
    ];
    let mut info = listing::encode_port_info(env, &resource.backend, port.info());
    for (key, value) in common.into_iter().chain(entries) {
        info = info.map_put(key, value)?;
    }
    if let Some(NetworkStatus { udp_port, peers }) = port.network_status() {
        // A closed port has no peers, even if others still use its session.
        let peers: Vec<_> = peers.iter().filter(|_| port.is_open()).map(PeerTerm).collect();
        info = info.map_put(atoms::udp_port(), udp_port)?.map_put(atoms::peers(), peers)?;
    }
    Ok(info)
}

fn state_name(port: &Port, connected: bool) -> Atom {
    match port.closing() {
        Some(CloseMode::Orderly) => atoms::closed(),
        Some(CloseMode::Abandoned) => atoms::owner_exited(),
        None if connected => atoms::connected(),
        None => atoms::disconnected(),
    }
}

fn describe_input<'a>(
    env: Env<'a>,
    input: &Input,
    format: DeliveryFormat,
    sysex_decoder: Atom,
) -> DirectionInfo<'a> {
    let status = input.status();
    let format_name = if format.full { atoms::full() } else { atoms::binary() };
    // The total size of an incoming SysEx isn't known until it ends.
    let progress = status.sysex_progress.map(|bytes| (bytes, atoms::unknown()));
    let mut entries = vec![
        (atoms::direction(), atoms::input().encode(env)),
        (atoms::active(), options::encode_active(env, status.active)),
        (atoms::format(), format_name.encode(env)),
        (atoms::sysex(), sysex_decoder.encode(env)),
        (atoms::decode(), format.decode.encode(env)),
        (atoms::sysex_progress(), options::encode_or(env, progress, atoms::none())),
    ];
    entries.extend(options::encode_input_settings(env, &status.settings));
    let (connected, traffic, queued) = (status.connected, status.traffic, status.queued);
    DirectionInfo { connected, traffic, queued, entries }
}

fn describe_output<'a>(env: Env<'a>, output: &Output, track: TrackId) -> DirectionInfo<'a> {
    let status = output.status(track);
    let mut entries = vec![
        (atoms::direction(), atoms::output().encode(env)),
        (atoms::backlog(), (status.backlog.as_millis() as u64).encode(env)),
        (atoms::scheduled(), status.scheduled.encode(env)),
        (atoms::sysex_progress(), options::encode_or(env, status.sysex_progress, atoms::none())),
        (atoms::sounding(), output.sounding(track).encode(env)),
        (atoms::max_lateness(), (status.max_lateness.as_nanos() as u64).encode(env)),
        (atoms::max_sysex(), output.max_sysex().encode(env)),
    ];
    if track != TrackId::OUTPUT {
        entries.push((atoms::late(), status.late.encode(env)));
    }
    let (connected, traffic, queued) = (status.connected, status.traffic, status.queued);
    DirectionInfo { connected, traffic, queued, entries }
}
