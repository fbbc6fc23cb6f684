//! The NIFs that list backends and ports, and open a port. Those that call a backend can block, so
//! they run on dirty I/O schedulers.

use std::sync::{Arc, OnceLock};

use midiio_ports::threads::ThreadLimit;
use midiio_ports::{
    BACKENDS, BackendId, CloseMode, Direction, Error, InputOptions, MidiSystem, OpenOptions,
    OutputOptions, Port, PortTarget, TrackId, panics, runtime,
};
use parking_lot::Mutex;
use rustler::{Atom, Binary, Encoder, Env, LocalPid, NifResult, ResourceArc, Term};

use super::delivery_format::DeliveryFormat;
use super::listener::OwnerListener;
use super::resource::{OwnerRoute, PORTS, PortResource, SUPERVISED_PORTS};
use super::{listing, options};
use crate::error::{ErrorReason, port_error};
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
    backend: OptionMap<'a>,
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
    backend: OptionMap<'a>,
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
///
/// A link to a network peer may take seconds, and ten absent peers would then hold all of the VM's
/// dirty I/O schedulers. So it is opened on a thread of its own: the NIF returns `opening`, and the
/// caller gets the result later as `{Tag, Result}`.
#[rustler::nif(schedule = "DirtyIo")]
fn open<'a>(
    env: Env<'a>,
    direction: Atom,
    target: Term<'a>,
    settings: OptionMap<'a>,
    tag: Term<'a>,
) -> NifResult<Term<'a>> {
    static CALLING_THREADS: ThreadLimit = ThreadLimit::new("midiio call", 256);

    let backend = listing::decode_backend(settings)?;
    let target = listing::decode_target(target)?;
    let opening = PortOpening {
        system: get_system(&backend)?,
        open_options: options::decode_open_options(env, &backend, target, settings)?,
        side_options: match listing::decode_direction(direction) {
            Direction::Input => SideOptions::Input(options::decode_input_options(settings)?),
            Direction::Output => SideOptions::Output(options::decode_output_options(settings)?),
        },
        resource: ResourceArc::new(new_resource(env.pid(), backend, settings)?),
    };
    let OpenOptions { target, backend_options, .. } = &opening.open_options;
    if backend_options.network().is_none() || matches!(target, PortTarget::Virtual(_)) {
        return Ok((atoms::ok(), opening.open(Some(env)).map_err(port_error)?).encode(env));
    }
    let reply = mail::Reply::new(tag);
    let call = move || {
        let opened = panics::catch(|| opening.open(None));
        reply.send(opened.unwrap_or_else(|text| Err(Error::OpenFailed(text))).map_err(ErrorReason));
    };
    match CALLING_THREADS.spawn(call) {
        Ok(()) => Ok(atoms::opening().encode(env)),
        Err(error) => Err(port_error(Error::OpenFailed(format!("no call can be made: {error}")))),
    }
}

/// All that is needed to open a port, decoded so that any thread can do it.
struct PortOpening {
    system: Arc<MidiSystem>,
    open_options: OpenOptions,
    side_options: SideOptions,
    resource: ResourceArc<PortResource>,
}

enum SideOptions {
    Input(InputOptions),
    Output(OutputOptions),
}

impl PortOpening {
    /// `env` is that of the NIF's call, or `None` on a thread that is not a scheduler.
    fn open(self, env: Option<Env>) -> midiio_ports::Result<ResourceArc<PortResource>> {
        let Self { system, open_options, side_options, resource } = self;
        let listener = Arc::new(OwnerListener { resource: resource.clone() });
        let port = match side_options {
            SideOptions::Input(options) => system.open_input(&open_options, options, listener)?,
            SideOptions::Output(options) => system.open_output(&open_options, options, listener)?,
        };
        register_port(env, &resource, port);
        Ok(resource)
    }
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
fn register_port(env: Option<Env>, resource: &ResourceArc<PortResource>, port: Arc<Port>) {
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
    route.owner_monitor = resource.monitor(env, &route.owner);
    if route.owner_monitor.is_none() {
        // The caller was killed while the port was opening.
        runtime::spawn(port.close(CloseMode::Abandoned));
    }
}
