//! Converts MIDI 1.0 messages to and from the terms that `midiio_message` documents. Outputs use it
//! to accept a message as either bytes or a term, and inputs use it for their `decode` option.

use midiio_core::message::Message;
use midiio_core::raw_message::{RawMessage, ShortMessage};
use rustler::{Binary, Encoder, Env, NifResult, Term};

use crate::error::invalid_message;
use crate::fields::{DeferredRangeError, TermField, tagged};
use crate::{atoms, terms};

tagged!(Message<'a> {
    NoteOff => note_off(channel, note, velocity),
    NoteOn => note_on(channel, note, velocity),
    PolyPressure => poly_pressure(channel, note, value),
    ControlChange => control_change(channel, controller, value),
    ProgramChange => program_change(channel, program),
    ChannelPressure => channel_pressure(channel, value),
    PitchBend => pitch_bend(channel, value),
    SysEx => sysex(payload),
    QuarterFrame => quarter_frame(piece, value),
    SongPosition => song_position(beats),
    SongSelect => song_select(song),
    TuneRequest => tune_request,
    Clock => clock,
    Start => start,
    Continue => continue_,
    Stop => stop,
    ActiveSensing => active_sensing,
    Reset => reset,
});

/// Encodes a message term. A field that is out of range gives a `badarg` that names it.
pub fn to_raw(term: Term) -> NifResult<RawMessage> {
    let mut overflow = DeferredRangeError::default();
    let encoded = Message::from_term(term, "message", &mut overflow)?.to_raw();
    overflow.check(encoded)
}

/// Validates a message that is given as either a binary or a term, and returns its bytes.
pub fn from_bytes_or_term(term: Term) -> NifResult<RawMessage> {
    match Binary::from_term(term) {
        Ok(bytes) => RawMessage::parse(&bytes).map_err(invalid_message),
        Err(_) => to_raw(term),
    }
}

/// The fast path of a send. It reads a binary or a term, and returns `None` for a SysEx or an
/// invalid message, both of which the caller leaves to the general path.
#[inline(always)]
pub fn to_short(term: Term) -> Option<ShortMessage> {
    match Binary::from_term(term).map(|binary| binary.as_slice()) {
        Ok(bytes) => ShortMessage::from_slice(bytes),
        Err(_) => term_to_short(term),
    }
}

fn term_to_short(term: Term) -> Option<ShortMessage> {
    let mut overflow = DeferredRangeError::default();
    let message = Message::from_term(term, "message", &mut overflow).ok()?;
    // Encoding a SysEx would copy its payload, which may be large.
    if matches!(message, Message::SysEx { .. }) {
        return None;
    }
    match overflow.check(message.to_raw()) {
        Ok(RawMessage::Short(short)) => Some(short),
        _ => None,
    }
}

/// Makes the term that an input with the `decode` option delivers. A note-on with velocity 0
/// becomes a note-off, and packets stay a binary.
pub fn to_decoded_term(env: Env<'_>, message: RawMessage) -> Term<'_> {
    match message {
        RawMessage::SysEx(bytes) => (atoms::sysex(), terms::sysex_payload(env, bytes)).encode(env),
        RawMessage::Short(short) => Message::from(&short).normalized().to_term(env),
        packets => terms::raw_message(env, packets),
    }
}
