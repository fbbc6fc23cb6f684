//! The NIFs of inputs.

use std::sync::Arc;

use midiio_ports::Claim;
use rustler::schedule::consume_timeslice;
use rustler::{Atom, Encoder, Env, NifResult, Resource, ResourceArc, Term};

use super::handle::{self, PortArgument};
use super::options;
use crate::fault::failed;
use crate::terms::Options;
use crate::{atoms, mail};

/// A relay in the options is taken unless the port has one.
#[rustler::nif]
fn setopts(env: Env, opened: PortArgument, settings: Options) -> NifResult<Atom> {
    let (input, change) = (opened.input()?, options::input_change(settings));
    let mut route = opened.handle.route.lock();
    // Without a monitor the port has closed, and would never tell a new relay so.
    if route.relay.is_none() && route.monitor.is_some() {
        route.adopt_relay(env, &opened.handle, settings.find(atoms::relay()));
    }
    route.sysex = settings.find(atoms::sysex()).unwrap_or(route.sysex);
    route.full = change.timed.unwrap_or(route.full);
    drop(route);
    consume_timeslice(env, 2);
    mail::as_caller(env, || input.change(change)).map(|()| atoms::ok()).map_err(failed)
}

#[rustler::nif]
fn take(env: Env<'_>, opened: PortArgument) -> NifResult<Term<'_>> {
    let input = opened.input()?;
    Ok(match mail::as_caller(env, || input.take()).map_err(failed)? {
        Some(received) => {
            (atoms::ok(), handle::content(env, received.content), received.time).encode(env)
        }
        None => atoms::empty().encode(env),
    })
}

#[rustler::nif]
fn await_readable(opened: PortArgument, timeout: Term, tag: Term) -> NifResult<Atom> {
    let (input, limit) = (Arc::clone(opened.input()?), options::timeout(timeout));
    mail::answer_later(tag, async move { input.readable(limit).await });
    Ok(atoms::ok())
}

/// Ends when it is withdrawn, or when its caller has exited and the term is freed.
pub struct Pending(Claim);

#[rustler::resource_impl]
impl Resource for Pending {}

/// Any element of the pattern that is not a byte stands for every byte.
#[rustler::nif]
fn claim<'a>(opened: PortArgument, pattern: Vec<Term<'a>>, tag: Term<'a>) -> NifResult<Term<'a>> {
    let pattern = pattern.iter().map(|byte| byte.decode().ok()).collect();
    let (claim, reply) = opened.input()?.claim(pattern).map_err(failed)?;
    mail::answer_later(tag, reply);
    Ok((atoms::ok(), ResourceArc::new(Pending(claim))).encode(tag.get_env()))
}

/// The answer still comes: the reply if it was just in time, or else a time-out.
#[rustler::nif]
fn withdraw(pending: ResourceArc<Pending>) -> Atom {
    pending.0.withdraw();
    atoms::ok()
}
