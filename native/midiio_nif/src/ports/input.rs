//! The NIFs of inputs.

use std::sync::Arc;
use std::time::Duration;

use midiio_ports::{Pattern, RequestHandle};
use rustler::schedule::consume_timeslice;
use rustler::{Atom, Encoder, Env, NifResult, Resource, ResourceArc, Term};

use super::handle::PortArgument;
use super::options;
use crate::fault::failed;
use crate::terms::Options;
use crate::{atoms, mail, terms};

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
    route.form.change(settings);
    drop(route);
    consume_timeslice(env, 2);
    mail::as_caller(env, || input.change(change)).map(|()| atoms::ok()).map_err(failed)
}

#[rustler::nif]
fn take(env: Env<'_>, opened: PortArgument) -> NifResult<Term<'_>> {
    let (input, form) = (opened.input()?, opened.handle.route.lock().form);
    Ok(match mail::as_caller(env, || input.take()).map_err(failed)? {
        Some(received) => {
            (atoms::ok(), form.content(env, received.content), received.time).encode(env)
        }
        None => atoms::empty().encode(env),
    })
}

/// Lets the owner read all that has arrived before it closes the input.
#[rustler::nif]
fn stop_receiving(env: Env, opened: PortArgument) -> NifResult<Atom> {
    let input = opened.input()?;
    mail::as_caller(env, || input.stop_receiving());
    Ok(atoms::ok())
}

#[rustler::nif]
fn await_readable(opened: PortArgument, timeout: Term, tag: Term) -> NifResult<Atom> {
    let (input, limit) = (Arc::clone(opened.input()?), options::timeout(timeout));
    mail::answer_later(tag, async move { input.readable(limit).await });
    Ok(atoms::ok())
}

/// Ends when it is withdrawn, or when its caller has exited and the term is freed.
pub struct Pending(RequestHandle);

#[rustler::resource_impl]
impl Resource for Pending {}

/// Any element of a pattern that is not a byte stands for every byte.
fn patterns(patterns: Vec<Vec<Term>>) -> Vec<Pattern> {
    patterns.iter().map(|pattern| pattern.iter().map(|byte| byte.decode().ok()).collect()).collect()
}

/// A count that is no number has no end.
#[rustler::nif]
fn claim<'a>(
    opened: PortArgument,
    starts: Vec<Vec<Term<'a>>>,
    count: Term<'a>,
    tag: Term<'a>,
) -> NifResult<Term<'a>> {
    let count = count.decode().unwrap_or(usize::MAX);
    let (claim, ended) = opened.input()?.begin_request(patterns(starts), count).map_err(failed)?;
    mail::answer_later(tag, ended);
    Ok((atoms::ok(), ResourceArc::new(Pending(claim))).encode(tag.get_env()))
}

/// The number of replies, and the milliseconds since the last.
#[rustler::nif]
fn claim_progress(pending: ResourceArc<Pending>) -> (usize, u64) {
    let (count, silence) = pending.0.progress();
    (count, silence.as_millis() as u64)
}

/// Gives the replies, and whether some may be missing. The answer to the claim still comes.
#[rustler::nif(schedule = "DirtyCpu")]
fn withdraw(env: Env<'_>, pending: ResourceArc<Pending>) -> (Vec<Term<'_>>, bool) {
    let replies = pending.0.withdraw();
    (
        replies.messages.into_iter().map(|bytes| terms::owned_binary(env, bytes)).collect(),
        replies.incomplete,
    )
}

/// In milliseconds.
#[rustler::nif]
fn sysex_silence(opened: PortArgument, starts: Vec<Vec<Term>>, age: u64) -> Option<u64> {
    let silence = opened.input().ok()?.sysex_silence(&patterns(starts), Duration::from_millis(age));
    silence.map(|silence| silence.as_millis() as u64)
}
