//! What inputs and outputs share: their owner and their end.

use midiio_ports::{Closing, Error};
use rustler::{Atom, Encoder, Env, LocalPid, NifResult, ResourceArc, Term};

use super::handle::{Handle, PORTS, PortArgument};
use crate::fault::{failed, fault};
use crate::{atoms, mail};

#[rustler::nif]
fn close(opened: PortArgument, how: Atom, tag: Term) -> NifResult<Atom> {
    let closing = opened.port()?.close(if how == atoms::abandoned() {
        Closing::Abandoned
    } else {
        Closing::Orderly
    });
    mail::answer_later(tag, async move {
        opened.handle.own_share.get().inspect(|share| share.abort_packets());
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

/// The port of a `midiio_port` process, so that a send need not pass through it.
#[rustler::nif]
fn served_by(env: Env<'_>, server: LocalPid) -> Term<'_> {
    let is_current = |handle: &&ResourceArc<Handle>| handle.server.is_some() && handle.is_open();
    PORTS.with(server, |handles| handles.iter().find(is_current).encode(env))
}

/// How many of the caller's inputs send messages that don't name their port.
#[rustler::nif]
fn untagged_inputs(env: Env) -> usize {
    let owned = PORTS.with(env.pid(), <[_]>::to_vec);
    let is_input = |handle: &Handle| handle.port.get().is_some_and(|port| port.input().is_ok());
    owned.iter().filter(|handle| is_input(handle) && !handle.route.lock().form.full).count()
}

#[rustler::nif]
fn opened(env: Env<'_>) -> Vec<Term<'_>> {
    PORTS.with(env.pid(), |handles| {
        handles
            .iter()
            .filter(|handle| handle.is_open())
            .map(|handle| rustler::Encoder::encode(handle, env))
            .collect()
    })
}
