//! A MIDI 1.0 message as a term.

use midiio_core::message::Message;
use midiio_core::wire::{Short, Wire};
use rustler::{Binary, Env, NifResult, Term};

use crate::fault::unsendable;
use crate::fields::{Field, Misfit, tagged};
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

pub fn to_wire(term: Term) -> NifResult<Wire> {
    let mut misfit = Misfit::default();
    let wire = Message::from_term(term, "message", &mut misfit)?.to_wire();
    misfit.or(wire)
}

/// Bytes or a term.
pub fn sendable(term: Term) -> NifResult<Wire> {
    match Binary::from_term(term) {
        Ok(bytes) => Wire::parse(&bytes).map_err(unsendable),
        Err(_) => to_wire(term),
    }
}

/// Bytes or a term, if it is valid and no SysEx.
#[inline(always)]
pub fn short(term: Term) -> Option<Short> {
    match Binary::from_term(term) {
        Ok(bytes) => Short::from_slice(&bytes),
        Err(_) => short_of_fields(term),
    }
}

fn short_of_fields(term: Term) -> Option<Short> {
    let mut misfit = Misfit::default();
    let message = Message::from_term(term, "message", &mut misfit).ok()?;
    let wire = (!matches!(message, Message::SysEx { .. })).then(|| message.to_wire())?;
    if let Ok(Wire::Short(short)) = misfit.or(wire) { Some(short) } else { None }
}

/// As an input with `decode` gives it.
pub fn decoded(env: Env<'_>, wire: Wire) -> Term<'_> {
    match wire {
        Wire::SysEx(bytes) => {
            rustler::Encoder::encode(&(atoms::sysex(), terms::payload(env, bytes)), env)
        }
        Wire::Short(short) => Message::from(&short).normalized().to_term(env),
        packets => terms::wire(env, packets),
    }
}
