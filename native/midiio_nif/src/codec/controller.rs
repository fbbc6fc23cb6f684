//! `midiio_controller`.

use midiio_core::chase::Chase;
use midiio_core::controller::{Joined, Joiner, Selection};
use midiio_core::message::Message;
use midiio_core::scanner::{Scanner, Token};
use midiio_core::sounding::Sounding;
use midiio_core::wire::{Short, Wire};
use rustler::{Binary, Encoder, Env, NifResult, Term};

use crate::fault::badarg;
use crate::fields::{Field, Misfit, tagged};
use crate::terms;

tagged!(Joined {
    Pair => control_change_14(channel, controller, value),
    Rpn => rpn(channel, number, value),
    Nrpn => nrpn(channel, number, value),
    RpnStep => rpn_step(channel, number, step),
    NrpnStep => nrpn_step(channel, number, step),
});

type Number = (Option<u8>, Option<u8>);
/// One channel's state as a plain term, or `nil` at first.
type State<'a> = Option<(bool, Number, Number, Binary<'a>, Option<u8>)>;

fn restore(state: State) -> NifResult<Joiner> {
    let Some((registered, rpn, nrpn, high_halves, held)) = state else {
        return Ok(Joiner::default());
    };
    let high_halves =
        high_halves.as_slice().try_into().map_err(|_| badarg("not a joiner's state"))?;
    Ok(Joiner {
        selection: Selection { registered, rpn: rpn.into(), nrpn: nrpn.into() },
        high_halves,
        held,
    })
}

fn save(env: Env<'_>, Joiner { selection, high_halves, held }: Joiner) -> Term<'_> {
    let [rpn, nrpn] = [selection.rpn, selection.nrpn].map(Number::from);
    (selection.registered, rpn, nrpn, terms::binary(env, &high_halves), held).encode(env)
}

/// Gives the joined terms, whether the message was taken, and the new state.
pub fn join<'a>(
    env: Env<'a>,
    bytes: &[u8],
    (state, channel, pairs): (State, u8, u32),
) -> NifResult<Term<'a>> {
    let short = Short::from_slice(bytes).ok_or_else(|| badarg("not a short message"))?;
    let (mut joiner, mut joined) = (restore(state)?, Vec::new());
    let taken = joiner
        .feed(channel, Message::from(&short), pairs, &mut |term| joined.push(term.to_term(env)));
    Ok((joined, taken, save(env, joiner)).encode(env))
}

pub fn flush<'a>(env: Env<'a>, (state, channel): (State, u8)) -> NifResult<Term<'a>> {
    let (mut joiner, mut joined) = (restore(state)?, Vec::new());
    joiner.flush(channel, &mut |term| joined.push(term.to_term(env)));
    Ok((joined, save(env, joiner)).encode(env))
}

pub fn split(term: Term<'_>) -> NifResult<Term<'_>> {
    let mut misfit = Misfit::default();
    let shorts = Joined::from_term(term, "controller term", &mut misfit)?.to_messages();
    let env = term.get_env();
    Ok(misfit
        .or(shorts)?
        .iter()
        .map(|short| Message::from(short).to_term(env))
        .collect::<Vec<_>>()
        .encode(env))
}

/// Of the messages in the first `len` bytes: what restores their settings on a synth that may have
/// had the rest too, and what ends their notes.
pub fn chase<'a>(env: Env<'a>, bytes: &[u8], len: usize) -> NifResult<Term<'a>> {
    let (before, after) = bytes.split_at_checked(len).ok_or(rustler::Error::BadArg)?;
    let (mut chases, mut sounding) = ([Chase::default(), Chase::default()], Sounding::default());
    for ((chase, bytes), sounds) in chases.iter_mut().zip([before, after]).zip([true, false]) {
        Scanner::default().feed(bytes, 0, &mut |token| {
            if let Token::Short(short) = token {
                chase.observe(short);
                sounds.then(|| sounding.observe(&Wire::Short(short)));
            }
        });
    }
    let [chase, later] = chases;
    let restores: Vec<_> =
        chase.restore(&later).iter().map(|short| terms::binary(env, short)).collect();
    let releases: Vec<_> =
        sounding.releases().into_iter().map(|wire| terms::wire(env, wire)).collect();
    Ok((restores, releases).encode(env))
}

/// Whether the release of a track that resets its controllers would undo this message.
pub fn is_undone_by_release(bytes: &[u8]) -> bool {
    let mut sounding = Sounding::with_controllers();
    if let Some(short) = Short::from_slice(bytes) {
        sounding.observe(&Wire::Short(short));
    }
    !sounding.releases().is_empty()
}
