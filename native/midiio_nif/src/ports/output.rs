//! The NIFs that send to an output or a track.
//!
//! `try_send` is the fast path for one short message. `midiio_output` calls the others, and keeps
//! each call small enough for a normal scheduler. No NIF here waits: one that finds the queue full
//! accepts nothing and returns `{full, ForSysex}`, and the caller retries after `await_space`.
//! `ForSysex` says whether it must also wait for the queue's SysEx bytes to be below their limit.
//!
//! A [`SendTarget`] resolves to a context, which names the output and the track to send as. A send
//! can produce Erlang messages on the same thread, so it runs inside [`mail::as_caller`].

use std::cell::Cell;
use std::ffi::{c_int, c_uint};
use std::panic::catch_unwind;
use std::sync::Arc;

use midiio_core::raw_message::{RawMessage, ShortMessage};
use midiio_core::ump::Packets;
use midiio_ports::{Acceptance, Error, MAX_BATCH, ReleaseScope, WriteMode};
use rustler::schedule::consume_timeslice;
use rustler::sys::{ErlNifEnv, ErlNifTerm, enif_raise_exception};
use rustler::types::atom::nif_panicked;
use rustler::{Atom, Binary, Encoder, Env, NifResult, SchedulerFlags, Term};

use super::options;
use super::send_context::SendContext;
use super::send_target::SendTarget;
use crate::error::{badarg, invalid_message, port_error};
use crate::{atoms, clock, mail, message, terms};

/// Only a SysEx is longer than this.
const MAX_SHORT_MESSAGE_BYTES: usize = 3;

/// A call is charged one percent of a time slice for sending this many messages.
const MESSAGES_PER_PERCENT: usize = 5;
/// A call is charged one percent of a time slice for sending this many bytes.
const BYTES_PER_PERCENT: usize = 512;
/// Packing this many messages is charged as much as sending one.
const PACKS_PER_SEND_COST: usize = 8;
/// How many calls of `try_send` are charged together.
const SENDS_PER_CHARGE: i32 = 8;
/// The share of a time slice that `silence` is charged, in percent.
const SILENCE_COST: i32 = 20;

/// Estimates the share of a time slice that a send takes, in percent.
fn send_cost(messages: usize, bytes: usize) -> i32 {
    (1 + messages / MESSAGES_PER_PERCENT + bytes / BYTES_PER_PERCENT).min(100) as i32
}

/// Charges a share of the time slice for sending one short message. A charge takes about 60
/// instructions, so each scheduler makes one for several sends together.
fn charge_for_short_send(env: Env) {
    thread_local! {
        static UNCHARGED_SENDS: Cell<i32> = const { Cell::new(0) };
    }
    let sends = UNCHARGED_SENDS.get() + 1;
    if sends < SENDS_PER_CHARGE {
        UNCHARGED_SENDS.set(sends);
    } else {
        UNCHARGED_SENDS.set(0);
        consume_timeslice(env, sends * send_cost(1, 0));
    }
}

fn encode_acceptance(env: Env<'_>, acceptance: Acceptance) -> Term<'_> {
    match acceptance {
        Acceptance::Accepted => atoms::ok().encode(env),
        Acceptance::Full { for_sysex } => (atoms::full(), for_sysex).encode(env),
    }
}

/// Sends a valid short message to an output or track on this node, if it is accepted at once.
///
/// In every other case this sends nothing and returns `false`. The caller then takes the general
/// path, which waits or finds the error.
fn try_send<'a>(env: Env<'a>, target: Term<'a>, message: Term<'a>) -> bool {
    let (Some(target), Some(short)) = (SendTarget::from_term(target), message::to_short(message))
    else {
        return false;
    };
    charge_for_short_send(env);
    mail::as_caller(env, || {
        target.with_raw_error(|context| Ok(send_short(context, short))).unwrap_or(false)
    })
}

/// Returns whether the output accepted the message.
fn send_short(context: &SendContext, short: ShortMessage) -> bool {
    let Ok(output) = context.output() else { return false };
    let result = output.send(context.track, [RawMessage::Short(short)], WriteMode::Immediate);
    matches!(result, Ok(Acceptance::Accepted))
}

// `#[rustler::nif]` copies the arguments to the heap in every call, which would add about 170
// instructions to a send. So this one NIF has an entry point of its own.
inventory::submit!(rustler::Nif {
    name: c"try_send".as_ptr(),
    arity: 2,
    flags: SchedulerFlags::Normal as c_uint,
    raw_func: try_send_entry,
});

/// Calls [`try_send`]. A panic raises `nif_panicked`, as it does in any other NIF.
///
/// # Safety
/// `env` must be the environment of a NIF call, and `arguments` must point to two of its terms.
unsafe extern "C" fn try_send_entry(
    env: *mut ErlNifEnv,
    _count: c_int,
    arguments: *const ErlNifTerm,
) -> ErlNifTerm {
    // SAFETY: The VM passes the call's environment, and as many terms as the registered arity.
    let (env, [target, message]) = unsafe {
        let env = Env::new(&env, env);
        (env, arguments.cast::<[ErlNifTerm; 2]>().read().map(|term| Term::new(env, term)))
    };
    match catch_unwind(|| try_send(env, target, message)) {
        Ok(was_sent) => was_sent.encode(env).as_c_arg(),
        // SAFETY: An atom is valid in any environment, and the result is returned to the VM.
        Err(_) => unsafe { enif_raise_exception(env.as_c_arg(), nif_panicked().as_c_arg()) },
    }
}

/// Packs one batch from the head of a list into a binary, with three bytes for each message, and
/// returns it with the rest of the list. It returns `nil` unless the messages of the batch are all
/// valid and short. A packed batch can be sent, or retried, without decoding its terms again.
#[rustler::nif]
fn pack_short_messages<'a>(env: Env<'a>, messages: Term<'a>) -> Option<(Term<'a>, Term<'a>)> {
    let (mut packed, mut count, mut rest) = ([[0; 3]; MAX_BATCH], 0, messages);
    for slot in &mut packed {
        let Ok((head, tail)) = rest.list_get_cell() else { break };
        *slot = message::to_short(head)?.padded();
        count += 1;
        rest = tail;
    }
    consume_timeslice(env, send_cost(count / PACKS_PER_SEND_COST, 0));
    if count < MAX_BATCH && !rest.is_empty_list() {
        // The argument is not a proper list.
        return None;
    }
    Some((terms::binary(env, packed.get(..count)?.as_flattened()), rest))
}

/// Sends a batch that `pack_short_messages` has made.
#[rustler::nif]
fn send_short_messages<'a>(
    env: Env<'a>,
    target: SendTarget,
    packed: Binary,
) -> NifResult<Term<'a>> {
    let (padded, []) = packed.as_chunks() else { return Err(badarg("not whole messages")) };
    let mut messages = Vec::with_capacity(padded.len().min(MAX_BATCH));
    let valid = padded.iter().take(MAX_BATCH).map_while(|&bytes| ShortMessage::from_padded(bytes));
    messages.extend(valid.map(RawMessage::Short));
    if messages.len() < padded.len() {
        return Err(badarg("not a batch of short messages"));
    }
    consume_timeslice(env, send_cost(messages.len(), 0));
    let acceptance = mail::as_caller(env, || {
        target.with(|context| context.output()?.send(context.track, messages, WriteMode::Immediate))
    })?;
    Ok(encode_acceptance(env, acceptance))
}

/// Checks a batch of messages, and accepts all of them or none.
///
/// `when` is `now`, or `check` to send nothing, or the time for which to schedule a single message.
/// If it is wrapped as `{packets, When}`, the binaries hold UMP packets and not MIDI 1.0 bytes.
#[rustler::nif]
fn submit<'a>(
    env: Env<'a>,
    target: SendTarget,
    messages: Vec<Binary<'a>>,
    when: Term<'a>,
) -> NifResult<Term<'a>> {
    let bytes = messages.iter().map(|message| message.len()).sum();
    consume_timeslice(env, send_cost(messages.len(), bytes));
    mail::as_caller(env, || submit_batch(&target, &messages, when, WriteMode::Immediate))
}

/// Like `submit`, for a message that takes too long to check and copy on a normal scheduler.
/// It only queues the message, and leaves the writing to another thread.
#[rustler::nif(schedule = "DirtyCpu")]
fn submit_large<'a>(
    target: SendTarget,
    messages: Vec<Binary<'a>>,
    when: Term<'a>,
) -> NifResult<Term<'a>> {
    submit_batch(&target, &messages, when, WriteMode::Deferred)
}

fn submit_batch<'a>(
    target: &SendTarget,
    binaries: &[Binary],
    when: Term<'a>,
    mode: WriteMode,
) -> NifResult<Term<'a>> {
    if binaries.len() > MAX_BATCH {
        return Err(badarg("too many messages for one call"));
    }
    if let Ok((_packets, when)) = when.decode::<(Atom, Term)>() {
        return submit_packets(target, binaries, when, mode);
    }
    // The size is checked first, so that a SysEx that is too large is never copied.
    let max_sysex = || target.with(|context| Ok(context.output()?.max_sysex()));
    let longest = binaries.iter().map(|binary| binary.len()).max().unwrap_or(0);
    let fits = longest <= MAX_SHORT_MESSAGE_BYTES || max_sysex().is_ok_and(|max| longest <= max);
    if !fits || atoms::check() == when {
        // A malformed message is reported before a closed port, and that before the size.
        for binary in binaries {
            RawMessage::check(binary).map_err(invalid_message)?;
        }
        let max = max_sysex()?;
        if !fits {
            return Err(port_error(Error::TooLarge(max)));
        }
        return Ok(atoms::ok().encode(when.get_env()));
    }
    let mut messages = Vec::with_capacity(binaries.len());
    for binary in binaries {
        messages.push(RawMessage::parse(binary).map_err(invalid_message)?);
    }
    send_or_schedule(target, messages, when, mode)
}

/// Like `submit_batch`, for the items that `unpack_for_output` has returned. That NIF has checked
/// that the packets are whole, so `flatten` skips nothing.
fn submit_packets<'a>(
    target: &SendTarget,
    binaries: &[Binary],
    when: Term<'a>,
    mode: WriteMode,
) -> NifResult<Term<'a>> {
    let parse = |packets: &Binary| RawMessage::of_packets(Packets::new(packets).flatten());
    let messages: Vec<_> = binaries.iter().flat_map(parse).collect();
    let max_sysex = target.with(|context| {
        let output = context.output()?;
        // The output carried UMP when `unpack_for_output` ran, but a supervised name may since have
        // passed to a port that doesn't.
        if output.carries_packets() { Ok(output.max_sysex()) } else { Err(Error::Disconnected) }
    })?;
    if messages.iter().any(|message| message.sysex_size() > max_sysex) {
        Err(port_error(Error::TooLarge(max_sysex)))
    } else if atoms::check() == when {
        Ok(atoms::ok().encode(when.get_env()))
    } else {
        send_or_schedule(target, messages, when, mode)
    }
}

/// Schedules one message if `when` is a time, and otherwise sends all of them now.
fn send_or_schedule<'a>(
    target: &SendTarget,
    mut messages: Vec<RawMessage>,
    when: Term<'a>,
    mode: WriteMode,
) -> NifResult<Term<'a>> {
    let acceptance = match when.decode() {
        Ok(time) => {
            let message = messages.pop().ok_or_else(|| badarg("no message"))?;
            // A time that has passed in the VM must also have passed on the ports' clock.
            clock::catch_up_with(time);
            target.with(|context| context.output()?.send_at(context.track, time, message, mode))
        }
        Err(_) => target.with(|context| context.output()?.send(context.track, messages, mode)),
    };
    Ok(encode_acceptance(when.get_env(), acceptance?))
}

/// Removes the target's scheduled messages and releases its notes and pedals, and its controllers
/// if it has `reset_controllers`. Messages that were sent without a time stay queued. On an output
/// this affects every track.
#[rustler::nif]
fn cancel(target: SendTarget) -> NifResult<Atom> {
    cancel_and_release(&target, ReleaseScope::Everything)
}

/// Like `cancel`, but never resets a track's controllers.
#[rustler::nif]
fn cancel_notes(target: SendTarget) -> NifResult<Atom> {
    cancel_and_release(&target, ReleaseScope::NotesAndPedals)
}

fn cancel_and_release(target: &SendTarget, scope: ReleaseScope) -> NifResult<Atom> {
    target.with(|context| {
        context.output()?.cancel(context.track, scope);
        Ok(atoms::ok())
    })
}

/// Removes the target's scheduled messages and returns their number. It releases no notes.
#[rustler::nif]
fn unschedule(target: SendTarget) -> NifResult<(Atom, usize)> {
    let count = target.with(|context| context.output()?.unschedule(context.track))?;
    Ok((atoms::ok(), count))
}

/// Sends the messages that silence every channel, for `midiio:panic/1`.
#[rustler::nif]
fn silence<'a>(env: Env<'a>, target: SendTarget) -> NifResult<Term<'a>> {
    consume_timeslice(env, SILENCE_COST);
    let acceptance =
        mail::as_caller(env, || target.with(|context| context.output()?.silence(context.track)))?;
    Ok(encode_acceptance(env, acceptance))
}

/// Replies when a send that returned `{full, ForSysex}` should be tried again.
#[rustler::nif]
fn await_space(target: SendTarget, for_sysex: bool, tag: Term) -> NifResult<Atom> {
    let output = target.with(|context| context.output().cloned())?;
    mail::reply_when_done(tag, async move { output.wait_for_space(for_sysex).await });
    Ok(atoms::ok())
}

/// Replies when everything that the target has queued or scheduled has been sent.
#[rustler::nif]
fn await_drained(target: SendTarget, timeout: Term, tag: Term) -> NifResult<Atom> {
    let (output, track) =
        target.with(|context| Ok((Arc::clone(context.output()?), context.track)))?;
    let timeout = options::decode_timeout(timeout);
    mail::reply_when_done(tag, async move { output.drained(track, timeout).await });
    Ok(atoms::ok())
}
