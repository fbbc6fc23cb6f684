//! Listing and opening, on dirty I/O schedulers.

use std::sync::{Arc, OnceLock};

use midiio_ports::{BACKENDS, BackendId, Closing, Direction, Kind, System, TrackId, runtime};
use parking_lot::Mutex;
use rustler::{Atom, Encoder, Env, NifResult, ResourceArc, Term};

use super::handle::{Form, Handle, PORTS, Postman, Route, SERVED};
use super::options;
use crate::fault::failed;
use crate::terms::Options;
use crate::{atoms, mail, terms};

/// A backend, ready for use. The first call starts all of the library's permanent threads.
pub fn system(backend: &BackendId) -> NifResult<Arc<System>> {
    mail::start().and_then(|()| System::get(backend)).map_err(failed)
}

/// Each backend's name, whether it is built here, and its own options with their defaults and ranges.
#[rustler::nif]
fn backends(env: Env<'_>) -> Vec<Term<'_>> {
    let describe = |(name, kind): &(&'static str, Option<Kind>)| {
        let options = kind.iter().flat_map(|kind| kind.options).map(|option| {
            (
                terms::atom(env, option.name),
                option.default,
                option.range.start(),
                option.range.end(),
            )
        });
        (terms::atom(env, name), kind.is_some(), options.collect::<Vec<_>>()).encode(env)
    };
    BACKENDS.iter().map(describe).collect()
}

#[rustler::nif(schedule = "DirtyIo")]
fn list<'a>(env: Env<'a>, backend: Term<'a>, direction: Atom) -> NifResult<(Atom, Vec<Term<'a>>)> {
    let backend = options::backend(backend)?;
    let system = system(&backend)?;
    let ports = system.list(options::direction(direction)).map_err(failed)?;
    Ok((atoms::ok(), ports.iter().map(|info| options::port_info(env, &backend, info)).collect()))
}

/// Each port, with how closely it fits or with `nil`.
#[rustler::nif(schedule = "DirtyIo")]
fn rank<'a>(
    env: Env<'a>,
    backend: Term<'a>,
    direction: Atom,
    wanted: Options<'a>,
) -> NifResult<Term<'a>> {
    let (cargo, direction) = (options::cargo(wanted), options::direction(direction));
    let (backend, wanted) = (options::backend(backend)?, options::wanted(wanted));
    let ports = system(&backend)?.candidates(&wanted, direction, cargo);
    let ranked = |info| {
        (
            wanted.closeness(info).map(options::closeness_name),
            options::port_info(env, &backend, info),
        )
    };
    Ok((atoms::ok(), ports.map_err(failed)?.iter().map(ranked).collect::<Vec<_>>()).encode(env))
}

#[rustler::nif(schedule = "DirtyIo")]
fn open<'a>(
    env: Env<'a>,
    direction: Atom,
    target: Term<'a>,
    settings: Options<'a>,
) -> NifResult<Term<'a>> {
    let backend = options::backend(settings.get(atoms::backend())?)?;
    let opening = options::opening(&backend, target, settings)?;
    let mut form = Form::default();
    form.change(settings);
    let route = Route {
        owner: env.pid(),
        monitor: None,
        giver: None,
        form,
        relay: settings.find(atoms::relay()),
        sysex: settings.find(atoms::sysex()).unwrap_or_else(atoms::none),
    };
    let handle = ResourceArc::new(Handle {
        port: OnceLock::new(),
        backend,
        own_share: OnceLock::new(),
        server: settings.find(atoms::served()),
        logger: settings.find(atoms::logger()),
        script: settings.find(atoms::script()),
        framing: settings.framing(),
        max_sysex: settings.get(atoms::max_sysex())?,
        route: Mutex::new(route),
    });
    let system = system(&handle.backend)?;
    let postman = Arc::new(Postman(handle.clone()));
    let opened = match options::direction(direction) {
        Direction::Input => system.open_input(&opening, options::input(settings)?, postman),
        Direction::Output => system.open_output(&opening, options::output(settings)?, postman),
    };
    let opened = opened.map_err(failed)?;
    let port = handle.port.get_or_init(|| opened);
    if port.output().is_ok() {
        handle.own_share.get_or_init(|| handle.share(port, TrackId::OUTPUT));
    }
    SERVED.write().extend(handle.server.map(|name| (name, handle.clone())));

    let mut route = handle.route.lock();
    PORTS.remember(route.owner, &handle);
    let relay = route.relay;
    route.adopt_relay(env, &handle, relay);
    route.monitor = handle.monitor(Some(env), &route.owner);
    if route.monitor.is_none() {
        // The caller was killed meanwhile.
        runtime::spawn(port.close(Closing::Abandoned));
    }
    drop(route);
    Ok((atoms::ok(), handle).encode(env))
}
