//! The notes and pedals that a stream of messages has left on.

use crate::message::Message;
use crate::status::controller::{
    ALL_NOTES_OFF, ALL_SOUND_OFF, HOLD_2, RESET_CONTROLLERS, SOSTENUTO, SUSTAIN,
};
use crate::ump::{Packet, Ump, Voice, narrow};
use crate::wire::{Short, Wire};

const PEDALS: u128 = 1 << SUSTAIN | 1 << SOSTENUTO | 1 << HOLD_2;

/// Channels are numbered through: 16 for bytes, and then for each group 16 of each protocol, since
/// a note is ended in the form in which it began.
const CHANNELS: usize = 16;

const fn first_channel(group: u8, midi2: bool) -> usize {
    CHANNELS * (1 + 2 * group as usize + midi2 as usize)
}

/// The same channel in the group's other protocol.
const fn twin(at: usize) -> usize {
    match at.checked_sub(CHANNELS) {
        Some(at) => CHANNELS + (at ^ CHANNELS),
        None => at,
    }
}

/// A bit for each note, and for each controller.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct Keys {
    notes: u128,
    pedals: u128,
}

impl Keys {
    const NONE: Self = Self { notes: 0, pedals: 0 };

    const fn with(self, other: Self) -> Self {
        Self { notes: self.notes | other.notes, pedals: self.pedals | other.pedals }
    }

    const fn without(self, other: Self) -> Self {
        Self { notes: self.notes & !other.notes, pedals: self.pedals & !other.pedals }
    }
}

/// What a message does to one channel.
#[derive(Clone, Copy)]
enum Effect {
    None,
    Press(usize, Keys),
    Lift(usize, Keys),
    /// Of the 16 channels from this one on.
    Reset(usize),
}

impl Effect {
    #[inline(always)]
    fn of(wire: &Wire) -> Self {
        match wire {
            Wire::Short(short) => Self::of_short(0, short),
            Wire::Packet(packet) => Self::of_packet(packet),
            Wire::SysEx(_) | Wire::Run(_) => Self::None,
        }
    }

    #[cold]
    fn of_packet(packet: &Packet) -> Self {
        match Ump::decode(packet) {
            Ump::Midi1 { group, message } => Self::of_short(first_channel(group, false), &message),
            Ump::Midi2 { group, message } => {
                let mut last = None;
                narrow(message, &mut |short| last = short.ok());
                last.map_or(Self::None, |short| Self::of_short(first_channel(group, true), &short))
            }
            Ump::SysEx { .. } | Ump::Raw(_) => Self::None,
        }
    }

    #[inline(always)]
    fn of_short(first: usize, short: &Short) -> Self {
        let at = first + usize::from(short.status() & 0x0F);
        let (notes, pedals) =
            (|notes| Keys { notes, pedals: 0 }, |pedals| Keys { notes: 0, pedals });
        match Message::from(short) {
            Message::NoteOn { note, velocity: 1.., .. } => Self::Press(at, notes(1 << note)),
            Message::NoteOn { note, .. } | Message::NoteOff { note, .. } => {
                Self::Lift(at, notes(1 << note))
            }
            Message::ControlChange { controller, value, .. } => match controller {
                // It doesn't cover hold 2.
                RESET_CONTROLLERS => Self::Lift(at, pedals(PEDALS & !(1 << HOLD_2))),
                // The mode changes above 123 end all notes too.
                ALL_SOUND_OFF | ALL_NOTES_OFF.. => Self::Lift(at, notes(u128::MAX)),
                _ if PEDALS >> controller & 1 == 0 => Self::None,
                _ if value >= 64 => Self::Press(at, pedals(1 << controller)),
                _ => Self::Lift(at, pedals(1 << controller)),
            },
            Message::Reset => Self::Reset(first),
            _ => Self::None,
        }
    }
}

/// The same for two messages that end the same notes or pedals.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Ending(usize, u128, u128);

impl Ending {
    pub fn of(wire: &Wire) -> Option<Self> {
        match Effect::of(wire) {
            Effect::Lift(at, keys) => Some(Self(at, keys.notes, keys.pedals)),
            _ => None,
        }
    }
}

/// Holds only the channels up to the last that has been played on.
#[derive(Clone, Debug, Default)]
pub struct Sounding(Vec<Keys>);

impl Sounding {
    #[inline(always)]
    pub fn observe(&mut self, wire: &Wire) {
        match Effect::of(wire) {
            Effect::None => {}
            Effect::Press(at, keys) => self.press(at, keys),
            Effect::Lift(at, keys) => self.lift(at, keys),
            Effect::Reset(first) => {
                let all = Keys { notes: u128::MAX, pedals: u128::MAX };
                (first..first + CHANNELS).for_each(|at| self.lift(at, all));
            }
        }
    }

    /// As `observe`, but nothing begins.
    #[inline(always)]
    pub fn observe_ending(&mut self, wire: &Wire) {
        if !self.0.is_empty() && !matches!(Effect::of(wire), Effect::Press(..)) {
            self.observe(wire);
        }
    }

    pub fn is_ended_by(&self, wire: &Wire) -> bool {
        let Effect::Lift(at, keys) = Effect::of(wire) else { return false };
        [at, twin(at)].iter().filter_map(|&at| self.0.get(at)).any(|&on| on.without(keys) != on)
    }

    pub fn add(&mut self, other: &Self) {
        other.0.iter().enumerate().for_each(|(at, &keys)| self.press(at, keys));
    }

    pub fn remove(&mut self, other: &Self) {
        other.0.iter().enumerate().for_each(|(at, &keys)| self.lift(at, keys));
    }

    /// A note-off for each note that is on, and a release for each pedal that is down.
    pub fn releases(&self) -> impl Iterator<Item = Wire> {
        let numbers = |bits: u128| (0..128).filter(move |number| bits >> number & 1 == 1);
        (0..).zip(&self.0).filter(|(_, on)| **on != Keys::NONE).flat_map(move |(at, on)| {
            let channel = (at % CHANNELS) as u8;
            numbers(on.notes)
                .map(move |note| Short::trusted([0x80 | channel, note, 0]))
                .chain(
                    numbers(on.pedals).map(move |pedal| Short::control_change(channel, pedal, 0)),
                )
                .filter_map(move |short| in_form(at, short))
        })
    }

    #[inline(always)]
    fn press(&mut self, at: usize, keys: Keys) {
        if at >= self.0.len() {
            self.0.resize(at + 1, Keys::NONE);
        }
        if let Some(on) = self.0.get_mut(at) {
            *on = on.with(keys);
        }
    }

    #[inline]
    fn lift(&mut self, at: usize, keys: Keys) {
        for at in [at, twin(at)] {
            if let Some(on) = self.0.get_mut(at) {
                *on = on.without(keys);
            }
        }
    }
}

/// A release in the form of the channel at `at`.
fn in_form(at: usize, short: Short) -> Option<Wire> {
    let Some(at) = at.checked_sub(CHANNELS) else { return Some(Wire::Short(short)) };
    let group = (at / (2 * CHANNELS)) as u8;
    let message = match Message::from(&short) {
        _ if at & CHANNELS == 0 => return Some(Wire::Packet(Packet::from_short(group, short))),
        Message::NoteOff { channel, note, .. } => {
            Voice::NoteOff { channel, note, velocity: 0, attribute_type: 0, attribute: 0 }
        }
        Message::ControlChange { channel, controller, .. } => {
            Voice::ControlChange { channel, controller, value: 0 }
        }
        _ => return None,
    };
    Ump::Midi2 { group, message }.encode().ok().map(Wire::Packet)
}

/// Silences all 16 channels, whoever played on them, and centres their bend.
pub fn silence() -> impl Iterator<Item = Short> {
    let off = |channel, controller| Short::control_change(channel, controller, 0);
    let notes = (0..16).flat_map(move |channel| {
        [SUSTAIN, ALL_SOUND_OFF, ALL_NOTES_OFF].map(|number| off(channel, number))
    });
    notes.chain((0..16).flat_map(move |channel| {
        [off(channel, SOSTENUTO), off(channel, HOLD_2), Short::trusted([0xE0 | channel, 0, 0x40])]
    }))
}
