//! The NIFs of outputs. The Erlang side keeps large input off the normal schedulers.

use std::sync::Arc;

use midiio_core::ump::Packets;
use midiio_core::wire::{Short, Wire};
use midiio_ports::{Acceptance, Error, MAX_BATCH, ReleaseScope, Writing};
use rustler::schedule::consume_timeslice;
use rustler::{Atom, Binary, Encoder, Env, NifResult, Term};

use super::options;
use super::sender::Sender;
use crate::fault::{badarg, failed, unsendable};
use crate::{atoms, clock, mail, message, terms};

fn outcome(env: Env<'_>, acceptance: Acceptance) -> Term<'_> {
    match acceptance {
        Acceptance::Accepted => atoms::ok().encode(env),
        Acceptance::Full { for_sysex } => (atoms::full(), for_sysex).encode(env),
    }
}

/// The usual send: a short message that a port on this node takes at once. After `false` nothing has
/// been sent, and the long way finds out why.
#[rustler::nif]
fn try_send<'a>(env: Env<'a>, sender: Term<'a>, message: Term<'a>) -> bool {
    let Some((sender, short)) = Sender::of(sender).zip(message::short(message)) else {
        return false;
    };
    consume_timeslice(env, cost(1, 0));
    let wires = [Wire::Short(short)];
    let send = || sender.try_with(|share| share.output()?.send(share.track, wires, Writing::Here));
    matches!(mail::as_caller(env, send), Ok(Acceptance::Accepted))
}

/// One batch from the head of a list, as three bytes for each message, and the rest of the list.
/// `nil` unless they are all valid and short.
#[rustler::nif]
fn gather_shorts<'a>(env: Env<'a>, messages: Term<'a>) -> Option<(Term<'a>, Term<'a>)> {
    let (mut shorts, mut list) = (Vec::with_capacity(MAX_BATCH), messages);
    while shorts.len() < MAX_BATCH
        && let Ok((head, tail)) = list.list_get_cell()
    {
        shorts.push(message::short(head)?.padded());
        list = tail;
    }
    consume_timeslice(env, cost(shorts.len() / 8, 0));
    let is_whole = shorts.len() == MAX_BATCH || list.is_empty_list();
    is_whole.then(|| (terms::binary(env, shorts.as_flattened()), list))
}

#[rustler::nif]
fn send_shorts<'a>(env: Env<'a>, sender: Sender, gathered: Binary) -> NifResult<Term<'a>> {
    let (shorts, []) = gathered.as_chunks() else { return Err(badarg("not whole messages")) };
    let mut wires = Vec::with_capacity(shorts.len().min(MAX_BATCH));
    let valid = shorts.iter().take(MAX_BATCH).map_while(|&short| Short::from_padded(short));
    wires.extend(valid.map(Wire::Short));
    if wires.len() < shorts.len() {
        return Err(badarg("not a batch of short messages"));
    }
    consume_timeslice(env, cost(wires.len(), 0));
    let send = || sender.with(|share| share.output()?.send(share.track, wires, Writing::Here));
    Ok(outcome(env, mail::as_caller(env, send)?))
}

/// `when` is `now`, `check` to send nothing, or the time for a single message; or `{packets, When}`.
#[rustler::nif]
fn submit<'a>(
    env: Env<'a>,
    sender: Sender,
    messages: Vec<Binary<'a>>,
    when: Term<'a>,
) -> NifResult<Term<'a>> {
    consume_timeslice(
        env,
        cost(messages.len(), messages.iter().map(|message| message.len()).sum()),
    );
    mail::as_caller(env, || submit_all(&sender, &messages, when, Writing::Here))
}

#[rustler::nif(schedule = "DirtyCpu")]
fn submit_large<'a>(
    sender: Sender,
    messages: Vec<Binary<'a>>,
    when: Term<'a>,
) -> NifResult<Term<'a>> {
    submit_all(&sender, &messages, when, Writing::Later)
}

/// In percent of a time slice.
fn cost(messages: usize, bytes: usize) -> i32 {
    (1 + messages / 5 + bytes / 512).min(100) as i32
}

fn submit_all<'a>(
    sender: &Sender,
    messages: &[Binary],
    when: Term<'a>,
    writing: Writing,
) -> NifResult<Term<'a>> {
    if messages.len() > MAX_BATCH {
        return Err(badarg("too many messages for one call"));
    }
    if let Ok((_packets, when)) = when.decode::<(Atom, Term)>() {
        return submit_packets(sender, messages, when, writing);
    }
    // A SysEx that is too large is refused before it is copied.
    let limit = || sender.with(|share| Ok(share.output()?.max_sysex()));
    let longest = messages.iter().map(|message| message.len()).max().unwrap_or(0);
    let too_large = longest > 3 && !limit().is_ok_and(|max| longest <= max);
    if too_large || atoms::check() == when {
        messages.iter().try_for_each(|message| Wire::check(message)).map_err(unsendable)?;
        let max = limit()?;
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
    hand_over(sender, wires, when, writing)
}

fn submit_packets<'a>(
    sender: &Sender,
    messages: &[Binary],
    when: Term<'a>,
    writing: Writing,
) -> NifResult<Term<'a>> {
    let of_one = |packets: &Binary| Wire::of_packets(Packets::new(packets).flatten());
    let wires: Vec<_> = messages.iter().flat_map(of_one).collect();
    // A supervised port's name may have passed to one with other options.
    let max = sender.with(|share| {
        let output = share.output()?;
        output.carries_packets().then(|| output.max_sysex()).ok_or(Error::Disconnected)
    })?;
    match wires.iter().any(|wire| wire.sysex_size() > max) {
        true => Err(failed(Error::TooLarge(max))),
        false if atoms::check() == when => Ok(atoms::ok().encode(when.get_env())),
        false => hand_over(sender, wires, when, writing),
    }
}

fn hand_over<'a>(
    sender: &Sender,
    mut wires: Vec<Wire>,
    when: Term<'a>,
    writing: Writing,
) -> NifResult<Term<'a>> {
    let acceptance = match when.decode() {
        Ok(time) => {
            let wire = wires.pop().ok_or_else(|| badarg("no message"))?;
            clock::catch_up_with(time);
            sender.with(|share| share.output()?.send_at(share.track, time, wire, writing))
        }
        Err(_) => sender.with(|share| share.output()?.send(share.track, wires, writing)),
    };
    Ok(outcome(when.get_env(), acceptance?))
}

#[rustler::nif]
fn cancel(sender: Sender) -> NifResult<Atom> {
    cancel_within(&sender, ReleaseScope::Everything)
}

#[rustler::nif]
fn cancel_notes(sender: Sender) -> NifResult<Atom> {
    cancel_within(&sender, ReleaseScope::NotesAndPedals)
}

fn cancel_within(sender: &Sender, scope: ReleaseScope) -> NifResult<Atom> {
    sender.with(|share| share.output().map(|output| output.cancel(share.track, scope)))?;
    Ok(atoms::ok())
}

#[rustler::nif]
fn unschedule(sender: Sender) -> NifResult<(Atom, usize)> {
    Ok((atoms::ok(), sender.with(|share| share.output()?.unschedule(share.track))?))
}

#[rustler::nif]
fn silence<'a>(env: Env<'a>, sender: Sender) -> NifResult<Term<'a>> {
    consume_timeslice(env, 20);
    Ok(outcome(
        env,
        mail::as_caller(env, || sender.with(|share| share.output()?.silence(share.track)))?,
    ))
}

#[rustler::nif]
fn await_room(sender: Sender, for_sysex: bool, tag: Term) -> NifResult<Atom> {
    let output = sender.with(|share| share.output().cloned())?;
    mail::answer_later(tag, async move { output.room(for_sysex).await });
    Ok(atoms::ok())
}

#[rustler::nif]
fn await_drained(sender: Sender, timeout: Term, tag: Term) -> NifResult<Atom> {
    let (output, track) = sender.with(|share| Ok((Arc::clone(share.output()?), share.track)))?;
    let limit = options::timeout(timeout);
    mail::answer_later(tag, async move { output.drained(track, limit).await });
    Ok(atoms::ok())
}
