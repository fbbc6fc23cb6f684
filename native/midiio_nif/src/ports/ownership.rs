//! The NIFs that close a port, transfer it to another owner, and find the ports that a process
//! owns. They serve inputs and outputs alike.

use midiio_ports::{CloseMode, Error, Port};
use rustler::{Atom, Encoder, Env, LocalPid, NifResult, ResourceArc, Term};

use super::resource::{PORTS, PortArgument, PortResource};
use crate::error::{error_tuple, port_error};
use crate::{atoms, mail};

/// Marks the port as closed at once, and replies when the closing has finished.
#[rustler::nif]
fn close(port: PortArgument, mode: Atom, tag: Term) -> NifResult<Atom> {
    let mode = if mode == atoms::abandoned() { CloseMode::Abandoned } else { CloseMode::Orderly };
    let closing = port.port()?.close(mode);
    mail::reply_when_done(tag, async move {
        if let Some(context) = port.resource.send_context.get() {
            context.drop_unfinished_sysex();
        }
        closing.await;
        Ok(())
    });
    Ok(atoms::ok())
}

/// Makes `new_owner` the port's owner. An input stays paused until the caller, which has messages
/// to forward first, calls `end_transfer` or exits.
#[rustler::nif]
fn begin_transfer(env: Env, port: PortArgument, new_owner: LocalPid) -> NifResult<Atom> {
    let (resource, port) = (&port.resource, port.port()?);
    if !port.is_open() {
        return Err(port_error(Error::NotOpen));
    }
    if resource.route.lock().owner != env.pid() {
        return Err(error_tuple(atoms::not_owner()));
    }
    // Pausing takes the input's lock, so it must happen while the route is not locked.
    set_paused(env, port, true);
    if let Err(error) = replace_owner(env, resource, new_owner) {
        set_paused(env, port, false);
        return Err(error);
    }
    Ok(atoms::ok())
}

fn replace_owner(
    env: Env,
    resource: &ResourceArc<PortResource>,
    new_owner: LocalPid,
) -> NifResult<()> {
    let mut route = resource.route.lock();
    if route.owner_monitor.is_none() {
        return Err(port_error(Error::NotOpen));
    }
    let Some(monitor) = resource.monitor(Some(env), &new_owner) else {
        return Err(error_tuple(atoms::noproc()));
    };
    PORTS.remove(route.owner, resource);
    PORTS.insert(new_owner, resource);
    route.owner = new_owner;
    if let Some(previous) = route.owner_monitor.replace(monitor)
        && let Some(from_earlier_transfer) = route.previous_owner_monitor.replace(previous)
    {
        resource.demonitor(Some(env), &from_earlier_transfer);
    }
    Ok(())
}

/// Stops monitoring the previous owner, and resumes the input that `begin_transfer` paused.
#[rustler::nif]
fn end_transfer(env: Env, port: PortArgument) -> NifResult<Atom> {
    let monitor = port.resource.route.lock().previous_owner_monitor.take();
    if let Some(monitor) = monitor {
        port.resource.demonitor(Some(env), &monitor);
    }
    set_paused(env, port.port()?, false);
    Ok(atoms::ok())
}

/// Pauses or resumes an input's delivery. It does nothing to an output.
fn set_paused(env: Env, port: &Port, paused: bool) {
    if let Ok(input) = port.input() {
        mail::as_caller(env, || input.pause(paused));
    }
}

/// Returns the port's `midiio_relay` process, or `nil`. A closed port still returns its last one.
#[rustler::nif]
fn relay_pid(port: PortArgument) -> Option<LocalPid> {
    port.resource.route.lock().relay
}

/// Returns the open port of a `midiio_port` process, so that a send need not go through it.
#[rustler::nif]
fn supervised_port(env: Env<'_>, server: LocalPid) -> Term<'_> {
    PORTS.with_owned(server, |ports| {
        ports.iter().find(|port| port.supervised_name.is_some() && port.is_open()).encode(env)
    })
}

/// Counts the caller's inputs whose messages don't name their port.
#[rustler::nif]
fn count_untagged_inputs(env: Env) -> usize {
    // The list is copied because other code locks the registry while it holds a route's lock.
    let owned = PORTS.with_owned(env.pid(), <[_]>::to_vec);
    let is_untagged_input = |resource: &PortResource| {
        let is_input = resource.port.get().is_some_and(|port| port.input().is_ok());
        is_input && !resource.route.lock().format.full
    };
    owned.iter().filter(|resource| is_untagged_input(resource)).count()
}

/// Returns the caller's open ports.
#[rustler::nif]
fn owned_ports(env: Env<'_>) -> Vec<Term<'_>> {
    PORTS.with_owned(env.pid(), |ports| {
        ports.iter().filter(|port| port.is_open()).map(|port| port.encode(env)).collect()
    })
}
