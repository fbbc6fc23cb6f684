//! The notes and pedals that a stream of messages has left on.

use crate::message::Message;
use crate::status::controller::{
    ALL_NOTES_OFF, ALL_SOUND_OFF, HOLD_2, RESET_CONTROLLERS, SOSTENUTO, SUSTAIN,
};
use crate::wire::{Short, Wire};

const PEDALS: u128 = 1 << SUSTAIN | 1 << SOSTENUTO | 1 << HOLD_2;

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
    Reset,
}

impl Effect {
    #[inline]
    fn of(wire: &Wire) -> Self {
        let Wire::Short(short) = wire else { return Self::None };
        let at = usize::from(short.status() & 0x0F);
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
            Message::Reset => Self::Reset,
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
    #[inline]
    pub fn observe(&mut self, wire: &Wire) {
        match Effect::of(wire) {
            Effect::None => {}
            Effect::Press(at, keys) => self.press(at, keys),
            Effect::Lift(at, keys) => self.lift(at, keys),
            Effect::Reset => self.0.clear(),
        }
    }

    /// For a message that some receiver missed: it may have started a note, but has ended none.
    pub fn observe_unsure(&mut self, wire: &Wire) {
        if let Effect::Press(at, keys) = Effect::of(wire) {
            self.press(at, keys);
        }
    }

    pub fn is_ended_by(&self, wire: &Wire) -> bool {
        let Effect::Lift(at, keys) = Effect::of(wire) else { return false };
        self.0.get(at).is_some_and(|&on| on.without(keys) != on)
    }

    pub fn add(&mut self, other: &Self) {
        other.0.iter().enumerate().for_each(|(at, &keys)| self.press(at, keys));
    }

    pub fn remove(&mut self, other: &Self) {
        self.0.iter_mut().zip(&other.0).for_each(|(on, &keys)| *on = on.without(keys));
    }

    /// A note-off for each note that is on, and a release for each pedal that is down.
    pub fn releases(&self) -> impl Iterator<Item = Wire> {
        let numbers = |bits: u128| (0..128).filter(move |number| bits >> number & 1 == 1);
        (0..).zip(&self.0).filter(|(_, on)| **on != Keys::NONE).flat_map(move |(channel, on)| {
            numbers(on.notes)
                .map(move |note| Short::trusted([0x80 | channel, note, 0]))
                .chain(
                    numbers(on.pedals).map(move |pedal| Short::control_change(channel, pedal, 0)),
                )
                .map(Wire::Short)
        })
    }

    #[inline]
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
        if let Some(on) = self.0.get_mut(at) {
            *on = on.without(keys);
        }
    }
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
