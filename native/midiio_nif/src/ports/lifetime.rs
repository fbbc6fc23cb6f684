//! What inputs and outputs share: their description, their owner and their end.

use midiio_ports::{Closing, Error};
use rustler::{Atom, Encoder, Env, LocalPid, NifResult, ResourceArc, Term};

use super::handle::{Handle, PORTS, PortArgument};
use super::options;
use crate::fault::{failed, fault};
use crate::{atoms, mail, terms};

#[rustler::nif]
fn close(opened: PortArgument, how: Atom, tag: Term) -> NifResult<Atom> {
    let closing = opened.port()?.close(if how == atoms::abandoned() {
        Closing::Abandoned
    } else {
        Closing::Orderly
    });
    mail::answer_later(tag, async move {
        opened.abort_packets();
        closing.await;
        Ok(())
    });
    Ok(atoms::ok())
}

/// An input stays paused until `end_handover`, or until the caller exits.
#[rustler::nif]
fn begin_handover(env: Env, opened: PortArgument, heir: LocalPid) -> NifResult<Atom> {
    let (handle, port) = (&opened.handle, opened.port()?);
    if !port.is_open() {
        return Err(failed(Error::NotOpen));
    }
    if handle.route.lock().owner != env.pid() {
        return Err(fault(atoms::not_owner()));
    }
    // The input's lock comes before the route's, as on a message's way.
    let pause =
        |paused| port.input().iter().for_each(|input| mail::as_caller(env, || input.pause(paused)));
    pause(true);
    let mut route = handle.route.lock();
    let monitor = match route.monitor {
        Some(_) => handle.monitor(Some(env), &heir).ok_or_else(|| fault(atoms::noproc())),
        None => Err(failed(Error::NotOpen)),
    };
    if let Ok(monitor) = monitor {
        PORTS.forget(route.owner, handle);
        PORTS.remember(heir, handle);
        route.owner = heir;
        if let Some(earlier) =
            route.monitor.replace(monitor).and_then(|own| route.giver.replace(own))
        {
            handle.demonitor(Some(env), &earlier);
        }
    } else {
        drop(route);
        pause(false);
    }
    monitor.map(|_| atoms::ok())
}

#[rustler::nif]
fn end_handover(env: Env, opened: PortArgument) -> NifResult<Atom> {
    let giver = opened.handle.route.lock().giver.take();
    if let Some(monitor) = giver {
        opened.handle.demonitor(Some(env), &monitor);
    }
    opened.port()?.input().iter().for_each(|input| mail::as_caller(env, || input.pause(false)));
    Ok(atoms::ok())
}

#[rustler::nif]
fn relay(opened: PortArgument) -> Option<LocalPid> {
    opened.handle.route.lock().relay
}

#[rustler::nif]
fn info<'a>(env: Env<'a>, opened: PortArgument) -> NifResult<Term<'a>> {
    let port = opened.port()?;
    let (owner, full, sysex) = {
        let route = opened.handle.route.lock();
        (route.owner, route.full, route.sysex)
    };
    let (connected, traffic, queued, own) = match port.input() {
        Ok(input) => {
            let status = input.status();
            let own = vec![
                (atoms::direction(), atoms::input().encode(env)),
                (atoms::active(), options::active_term(env, status.active)),
                (atoms::format(), if full { atoms::full() } else { atoms::binary() }.encode(env)),
                (atoms::sysex(), sysex.encode(env)),
            ];
            (status.connected, status.traffic, status.queued, own)
        }
        Err(_) => {
            let output = port.output().map_err(failed)?;
            let status = output.status();
            let progress = status
                .sysex_progress
                .map_or(atoms::none().encode(env), |progress| progress.encode(env));
            let own = vec![
                (atoms::direction(), atoms::output().encode(env)),
                (atoms::backlog(), (status.backlog.as_millis() as u64).encode(env)),
                (atoms::scheduled(), status.scheduled.encode(env)),
                (atoms::sysex_progress(), progress),
                (atoms::max_sysex(), output.max_sysex().encode(env)),
            ];
            (status.connected, status.traffic, status.queued, own)
        }
    };
    let drops = port.drops();
    let by_reason: Vec<_> =
        drops.iter().map(|(why, count)| (terms::loss(env, *why), count as &dyn Encoder)).collect();
    let shared = [
        (atoms::owner(), owner.encode(env)),
        (atoms::open(), port.is_open().encode(env)),
        (atoms::connected(), (connected && port.is_open()).encode(env)),
        (atoms::messages(), traffic.messages.encode(env)),
        (atoms::bytes(), traffic.bytes.encode(env)),
        (atoms::queued(), queued.encode(env)),
        (atoms::drops(), drops.iter().map(|(_, count)| count).sum::<u64>().encode(env)),
        (atoms::drops_by_reason(), terms::map(env, &by_reason)),
    ];
    let device = options::port_info(env, &opened.handle.backend, port.info());
    shared.into_iter().chain(own).try_fold(device, |map, (key, value)| map.map_put(key, value))
}

/// The port of a `midiio_port` process, so that a send need not pass through it.
#[rustler::nif]
fn served_by(env: Env<'_>, server: LocalPid) -> Term<'_> {
    let is_current = |handle: &&ResourceArc<Handle>| {
        handle.served && handle.port.get().is_some_and(|port| port.is_open())
    };
    PORTS.with(server, |handles| handles.iter().find(is_current).encode(env))
}

/// How many of the caller's inputs send messages that don't name their port.
#[rustler::nif]
fn untagged_inputs(env: Env) -> usize {
    let owned = PORTS.with(env.pid(), <[_]>::to_vec);
    let is_input = |handle: &Handle| handle.port.get().is_some_and(|port| port.input().is_ok());
    owned.iter().filter(|handle| is_input(handle) && !handle.route.lock().full).count()
}
