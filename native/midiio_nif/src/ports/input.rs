//! The NIFs that configure an input, read from it, and collect the replies to a SysEx request.
//! `midiio_input` and `midiio_exchange` call them.

use std::sync::Arc;
use std::time::Duration;

use midiio_ports::{ReplyPattern, RequestHandle};
use rustler::schedule::consume_timeslice;
use rustler::{Atom, Encoder, Env, NifResult, Resource, ResourceArc, Term};

use super::options;
use super::resource::PortArgument;
use crate::error::port_error;
use crate::terms::OptionMap;
use crate::{atoms, mail, terms};

/// The share of a time slice that `setopts` is charged, in percent.
const SETOPTS_COST: i32 = 2;

/// Changes an input's settings. A relay among them is adopted unless the port already has one.
#[rustler::nif]
fn setopts(env: Env, port: PortArgument, settings: OptionMap) -> NifResult<Atom> {
    let (input, change) = (port.input()?, options::decode_input_change(settings));
    let mut route = port.resource.route.lock();
    // A port with no monitor has closed, and would never tell a new relay to stop.
    if route.relay.is_none() && route.owner_monitor.is_some() {
        route.adopt_relay(Some(env), &port.resource, settings.find(atoms::relay()));
    }
    if let Some(decoder) = settings.find(atoms::sysex()) {
        route.sysex_decoder = decoder;
    }
    route.format.update(settings);
    drop(route);
    consume_timeslice(env, SETOPTS_COST);
    mail::as_caller(env, || input.change(change)).map_err(port_error)?;
    Ok(atoms::ok())
}

/// Removes the oldest queued message, and returns `{ok, Content, Time}` or else `empty`.
#[rustler::nif]
fn take_message(env: Env<'_>, port: PortArgument) -> NifResult<Term<'_>> {
    let input = port.input()?;
    let format = port.resource.route.lock().format;
    Ok(match mail::as_caller(env, || input.take()).map_err(port_error)? {
        Some(received) => {
            (atoms::ok(), format.encode_content(env, received.content), received.time).encode(env)
        }
        None => atoms::empty().encode(env),
    })
}

/// Makes the input ignore new messages, so that its owner can empty the queue before closing it.
#[rustler::nif]
fn stop_receiving(env: Env, port: PortArgument) -> NifResult<Atom> {
    let input = port.input()?;
    mail::as_caller(env, || input.stop_receiving());
    Ok(atoms::ok())
}

/// Replies when `take_message` is worth calling again, or after the time-out.
#[rustler::nif]
fn await_readable(port: PortArgument, timeout: Term, tag: Term) -> NifResult<Atom> {
    let (input, timeout) = (Arc::clone(port.input()?), options::decode_timeout(timeout));
    mail::reply_when_done(tag, async move { input.readable(timeout).await });
    Ok(atoms::ok())
}

/// A request for SysEx replies. If its caller exits without withdrawing it, it is withdrawn when
/// the VM frees this resource.
pub struct RequestResource(RequestHandle);

#[rustler::resource_impl]
impl Resource for RequestResource {}

/// Any element of a pattern that is not a byte is a wildcard.
fn decode_patterns(patterns: Vec<Vec<Term>>) -> Vec<ReplyPattern> {
    patterns.iter().map(|pattern| pattern.iter().map(|byte| byte.decode().ok()).collect()).collect()
}

/// Starts to collect the SysEx messages that match a pattern, and replies when `count` have come.
/// A count that is not a number means `infinity`.
#[rustler::nif]
fn begin_request<'a>(
    port: PortArgument,
    patterns: Vec<Vec<Term<'a>>>,
    count: Term<'a>,
    tag: Term<'a>,
) -> NifResult<Term<'a>> {
    let count = count.decode().unwrap_or(usize::MAX);
    let (request, ended) =
        port.input()?.begin_request(decode_patterns(patterns), count).map_err(port_error)?;
    mail::reply_when_done(tag, ended);
    Ok((atoms::ok(), ResourceArc::new(RequestResource(request))).encode(tag.get_env()))
}

/// Returns the number of replies, and the milliseconds since the last one.
#[rustler::nif]
fn request_progress(request: ResourceArc<RequestResource>) -> (usize, u64) {
    let (count, silence) = request.0.progress();
    (count, silence.as_millis() as u64)
}

/// Returns the replies, and whether some may be missing. The caller of `begin_request` still gets
/// its one `{Tag, Result}`.
#[rustler::nif(schedule = "DirtyCpu")]
fn withdraw_request(env: Env<'_>, request: ResourceArc<RequestResource>) -> (Vec<Term<'_>>, bool) {
    let replies = request.0.withdraw();
    let messages = replies.messages.into_iter().map(|bytes| terms::owned_binary(env, bytes));
    (messages.collect(), replies.incomplete)
}

/// Returns the time since the last byte of an unfinished SysEx, or `nil` if there is none. A SysEx
/// counts if it may match a pattern, or began at least `min_age` ago. Times are in milliseconds.
#[rustler::nif]
fn sysex_silence(port: PortArgument, patterns: Vec<Vec<Term>>, min_age: u64) -> Option<u64> {
    let input = port.input().ok()?;
    let silence =
        input.sysex_silence(&decode_patterns(patterns), Duration::from_millis(min_age))?;
    Some(silence.as_millis() as u64)
}
