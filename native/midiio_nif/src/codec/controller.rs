//! The NIFs behind `midiio_controller`, which joins control changes into 14-bit, RPN and NRPN
//! values and splits such values again.
//!
//! The joiner's state is passed in and returned as a plain term on every call, so the Erlang state
//! is an immutable value and not a handle.

use midiio_core::controller::{CompoundControl, ControllerJoiner, ParameterSelection};
use midiio_core::message::Message;
use midiio_core::raw_message::ShortMessage;
use rustler::{Binary, Encoder, Env, NifResult, Term};

use crate::error::badarg;
use crate::fields::{DeferredRangeError, TermField, tagged};
use crate::terms;

tagged!(CompoundControl {
    Pair => control_change_14(channel, controller, value),
    Rpn => rpn(channel, number, value),
    Nrpn => nrpn(channel, number, value),
    RpnStep => rpn_step(channel, number, step),
    NrpnStep => nrpn_step(channel, number, step),
});

/// The MSB and LSB of a parameter number, each `nil` until it has been received.
type ParameterTerm = (Option<u8>, Option<u8>);
/// One channel's [`ControllerJoiner`] as a term, or `nil` for a channel that has had no message.
type JoinerTerm<'a> = Option<(bool, ParameterTerm, ParameterTerm, Binary<'a>, Option<u8>)>;

fn joiner_from_term(state: JoinerTerm) -> NifResult<ControllerJoiner> {
    let Some((registered, rpn, nrpn, msb_values, held)) = state else {
        return Ok(ControllerJoiner::default());
    };
    let msb_values =
        msb_values.as_slice().try_into().map_err(|_| badarg("not a joiner's state"))?;
    Ok(ControllerJoiner {
        selection: ParameterSelection { registered, rpn: rpn.into(), nrpn: nrpn.into() },
        msb_values,
        held,
    })
}

fn joiner_to_term(env: Env<'_>, joiner: ControllerJoiner) -> Term<'_> {
    let ControllerJoiner { selection, msb_values, held } = joiner;
    let rpn = ParameterTerm::from(selection.rpn);
    let nrpn = ParameterTerm::from(selection.nrpn);
    (selection.registered, rpn, nrpn, terms::binary(env, &msb_values), held).encode(env)
}

/// Feeds one message to a channel's joiner. `pairs` has a bit for each 14-bit controller.
///
/// It returns the completed terms, whether the joiner consumed the message, and the new state.
pub fn join<'a>(
    env: Env<'a>,
    bytes: Binary,
    state: JoinerTerm,
    channel: u8,
    pairs: u32,
) -> NifResult<Term<'a>> {
    let short = ShortMessage::from_slice(&bytes).ok_or_else(|| badarg("not a short message"))?;
    let mut joiner = joiner_from_term(state)?;
    let mut joined = Vec::new();
    let mut collect = |control: CompoundControl| joined.push(control.to_term(env));
    let consumed = joiner.feed(channel, Message::from(&short), pairs, &mut collect);
    Ok((joined, consumed, joiner_to_term(env, joiner)).encode(env))
}

/// Stops waiting for an LSB. It returns the completed terms and the new state.
pub fn flush<'a>(env: Env<'a>, state: JoinerTerm, channel: u8) -> NifResult<Term<'a>> {
    let mut joiner = joiner_from_term(state)?;
    let mut joined = Vec::new();
    joiner.flush(channel, &mut |control| joined.push(control.to_term(env)));
    Ok((joined, joiner_to_term(env, joiner)).encode(env))
}

/// Returns the control changes that make up a joined term.
pub fn split<'a>(env: Env<'a>, term: Term<'a>) -> NifResult<Term<'a>> {
    let mut overflow = DeferredRangeError::default();
    let control = CompoundControl::from_term(term, "controller term", &mut overflow)?;
    let messages = overflow.check(control.to_messages())?;
    let terms: Vec<_> = messages.iter().map(|short| Message::from(short).to_term(env)).collect();
    Ok(terms.encode(env))
}
