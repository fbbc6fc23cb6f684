//! The NIFs of outputs. The Erlang side keeps large input off the normal schedulers.

use std::sync::Arc;

use midiio_core::wire::Wire;
use midiio_ports::{Acceptance, Error, MAX_BATCH, Writing};
use rustler::schedule::consume_timeslice;
use rustler::{Atom, Binary, Encoder, Env, NifResult, Term};

use super::handle::PortArgument;
use super::options;
use crate::fault::{badarg, failed, unsendable};
use crate::{atoms, mail};

fn outcome(env: Env<'_>, result: midiio_ports::Result<Acceptance>) -> NifResult<Term<'_>> {
    Ok(match result.map_err(failed)? {
        Acceptance::Accepted => atoms::ok().encode(env),
        Acceptance::Full { for_sysex } => (atoms::full(), for_sysex).encode(env),
    })
}

/// The usual send, kept apart from `submit` because it needs no list.
#[rustler::nif]
fn send<'a>(env: Env<'a>, opened: PortArgument, message: Binary<'a>) -> NifResult<Term<'a>> {
    let wire = Wire::parse(&message).map_err(unsendable)?;
    let output = opened.output()?;
    consume_timeslice(env, cost(1, message.len()));
    outcome(env, mail::as_caller(env, || output.send([wire], Writing::Here)))
}

/// `when` is `now`, `check` to send nothing, or the time for a single message.
#[rustler::nif]
fn submit<'a>(
    env: Env<'a>,
    opened: PortArgument,
    messages: Vec<Binary<'a>>,
    when: Term<'a>,
) -> NifResult<Term<'a>> {
    consume_timeslice(
        env,
        cost(messages.len(), messages.iter().map(|message| message.len()).sum()),
    );
    mail::as_caller(env, || submit_all(&opened, &messages, when, Writing::Here))
}

#[rustler::nif(schedule = "DirtyCpu")]
fn submit_large<'a>(
    opened: PortArgument,
    messages: Vec<Binary<'a>>,
    when: Term<'a>,
) -> NifResult<Term<'a>> {
    submit_all(&opened, &messages, when, Writing::Later)
}

/// In percent of a time slice.
fn cost(messages: usize, bytes: usize) -> i32 {
    (1 + messages / 5 + bytes / 512).min(100) as i32
}

fn submit_all<'a>(
    opened: &PortArgument,
    messages: &[Binary],
    when: Term<'a>,
    writing: Writing,
) -> NifResult<Term<'a>> {
    if messages.len() > MAX_BATCH {
        return Err(badarg("too many messages for one call"));
    }
    let output = opened.output();
    // A SysEx that is too large is refused before it is copied.
    let max = output.as_ref().map_or(0, |output| output.max_sysex());
    let too_large = messages.iter().any(|message| message.len() > max.max(3));
    if too_large || atoms::check() == when {
        messages.iter().try_for_each(|message| Wire::check(message)).map_err(unsendable)?;
        output?;
        return if too_large {
            Err(failed(Error::TooLarge(max)))
        } else {
            Ok(atoms::ok().encode(when.get_env()))
        };
    }
    let mut wires = Vec::with_capacity(messages.len());
    for message in messages {
        wires.push(Wire::parse(message).map_err(unsendable)?);
    }
    let result = match when.decode() {
        Ok(time) => {
            output?.send_at(time, wires.pop().ok_or_else(|| badarg("no message"))?, writing)
        }
        Err(_) => output?.send(wires, writing),
    };
    outcome(when.get_env(), result)
}

#[rustler::nif]
fn cancel(opened: PortArgument) -> NifResult<Atom> {
    opened.output()?.cancel();
    Ok(atoms::ok())
}

#[rustler::nif]
fn silence(env: Env<'_>, opened: PortArgument) -> NifResult<Term<'_>> {
    let output = opened.output()?;
    consume_timeslice(env, 10);
    outcome(env, mail::as_caller(env, || output.silence()))
}

#[rustler::nif]
fn await_room(opened: PortArgument, for_sysex: bool, tag: Term) -> NifResult<Atom> {
    let output = Arc::clone(opened.output()?);
    mail::answer_later(tag, async move { output.room(for_sysex).await });
    Ok(atoms::ok())
}

#[rustler::nif]
fn await_drained(opened: PortArgument, timeout: Term, tag: Term) -> NifResult<Atom> {
    let (output, limit) = (Arc::clone(opened.output()?), options::timeout(timeout));
    mail::answer_later(tag, async move { output.drained(limit).await });
    Ok(atoms::ok())
}
