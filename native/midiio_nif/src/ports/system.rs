//! The NIFs that list backends and ports, and open a port. Those that call a backend can block, so
//! they run on dirty I/O schedulers.

use std::sync::{Arc, OnceLock};

use midiio_ports::{BACKENDS, BackendId, CloseMode, Direction, MidiSystem, Port, TrackId, runtime};
use parking_lot::Mutex;
use rustler::{Atom, Binary, Encoder, Env, LocalPid, NifResult, ResourceArc, Term};

use super::delivery_format::DeliveryFormat;
use super::listener::OwnerListener;
use super::resource::{OwnerRoute, PORTS, PortResource, SUPERVISED_PORTS};
use super::{listing, options};
use crate::error::port_error;
use crate::terms::OptionMap;
use crate::{atoms, mail, terms};

/// Returns a backend that is ready for use. The first call starts the library's permanent threads.
pub fn get_system(backend: &BackendId) -> NifResult<Arc<MidiSystem>> {
    mail::start().map_err(port_error)?;
    MidiSystem::get(backend).map_err(port_error)
}

/// Returns `{Name, IsBuilt, Options}` for every backend, including those of other platforms.
#[rustler::nif]
fn backends(env: Env<'_>) -> Vec<Term<'_>> {
    let mut backends = Vec::new();
    for (name, kind) in BACKENDS {
        let own_options = match kind {
            Some(kind) => options::describe_backend_options(env, &kind.default_options),
            None => Vec::new(),
        };
        backends.push((terms::atom(env, name), kind.is_some(), own_options).encode(env));
    }
    backends
}

#[rustler::nif(schedule = "DirtyIo")]
fn list_ports<'a>(
    env: Env<'a>,
    backend: Term<'a>,
    direction: Atom,
) -> NifResult<(Atom, Vec<Term<'a>>)> {
    let backend = listing::decode_backend(backend)?;
    let system = get_system(&backend)?;
    let ports = system.list(listing::decode_direction(direction)).map_err(port_error)?;
    let infos = ports.iter().map(|info| listing::encode_port_info(env, &backend, info));
    Ok((atoms::ok(), infos.collect()))
}

/// Lists each port with how well it matches the query, or with `nil` if it doesn't match.
#[rustler::nif(schedule = "DirtyIo")]
fn rank_ports<'a>(
    env: Env<'a>,
    backend: Term<'a>,
    direction: Atom,
    query: OptionMap<'a>,
) -> NifResult<Term<'a>> {
    let backend = listing::decode_backend(backend)?;
    let direction = listing::decode_direction(direction);
    let wire_format = options::decode_wire_format(query);
    let query = listing::decode_query(query);
    let ports =
        get_system(&backend)?.candidates(&query, direction, wire_format).map_err(port_error)?;
    let mut ranked = Vec::with_capacity(ports.len());
    for info in &ports {
        let quality = query.match_quality(info).map(listing::encode_match_quality);
        ranked.push((quality, listing::encode_port_info(env, &backend, info)));
    }
    Ok((atoms::ok(), ranked).encode(env))
}

/// Opens a port that the caller owns.
#[rustler::nif(schedule = "DirtyIo")]
fn open<'a>(
    env: Env<'a>,
    direction: Atom,
    target: Term<'a>,
    settings: OptionMap<'a>,
) -> NifResult<Term<'a>> {
    let backend = listing::decode_backend(settings.get(atoms::backend())?)?;
    let target = listing::decode_target(target)?;
    let open_options = options::decode_open_options(env, &backend, target, settings)?;
    let resource = ResourceArc::new(new_resource(env.pid(), backend, settings)?);
    let system = get_system(&resource.backend)?;
    let listener = Arc::new(OwnerListener { resource: resource.clone() });
    let opened = match listing::decode_direction(direction) {
        Direction::Input => {
            system.open_input(&open_options, options::decode_input_options(settings)?, listener)
        }
        Direction::Output => {
            system.open_output(&open_options, options::decode_output_options(settings)?, listener)
        }
    };
    register_port(env, &resource, opened.map_err(port_error)?);
    Ok((atoms::ok(), resource).encode(env))
}

fn new_resource(
    owner: LocalPid,
    backend: BackendId,
    settings: OptionMap,
) -> NifResult<PortResource> {
    let mut format = DeliveryFormat::default();
    format.update(settings);
    let route = OwnerRoute {
        owner,
        owner_monitor: None,
        previous_owner_monitor: None,
        format,
        relay: settings.find(atoms::relay()),
        sysex_decoder: settings.find(atoms::sysex()).unwrap_or_else(atoms::none),
    };
    Ok(PortResource {
        port: OnceLock::new(),
        send_context: OnceLock::new(),
        backend,
        // `midiio_port` gives its registered name as `served`.
        supervised_name: settings.find(atoms::served()),
        logger: settings.find(atoms::logger()),
        log_metadata: settings.get::<Binary>(atoms::log_metadata())?.as_slice().into(),
        script: settings.find(atoms::script()),
        framing: settings.framing(),
        max_sysex: settings.get(atoms::max_sysex())?,
        route: Mutex::new(route),
    })
}

/// Stores a port that has opened in its resource, enters it in the tables, and starts its monitors.
fn register_port(env: Env, resource: &ResourceArc<PortResource>, port: Arc<Port>) {
    let port = resource.port.get_or_init(|| port);
    if port.output().is_ok() {
        resource.send_context.get_or_init(|| resource.new_send_context(port, TrackId::OUTPUT));
    }
    if let Some(name) = resource.supervised_name {
        SUPERVISED_PORTS.write().push((name, resource.clone()));
    }

    let mut route = resource.route.lock();
    PORTS.insert(route.owner, resource);
    let relay = route.relay;
    route.adopt_relay(env, resource, relay);
    route.owner_monitor = resource.monitor(Some(env), &route.owner);
    if route.owner_monitor.is_none() {
        // The caller was killed while the port was opening.
        runtime::spawn(port.close(CloseMode::Abandoned));
    }
}
