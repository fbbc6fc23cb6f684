//! What a port tells its owner.

use std::ops::Deref;

use midiio_core::loss::Loss;
use midiio_core::ump::Packet;
use midiio_core::wire::Wire;

use crate::clock::Time;

/// Called from any thread, with the port's lock held: it must not block or call the port.
pub trait Listener: Send + Sync {
    fn message(&self, received: Received);

    fn event(&self, event: Event);

    /// The last call.
    fn closed(&self);
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    Passive,
    Disconnected,
    Dropped(Loss, u64),
    /// Once: a short message has waited long behind SysEx at the default pace.
    HeldBySysex,
    /// Once: someone waits to take from an input that keeps nothing.
    ReadWhileActive,
}

/// What an input has taken in, or an output has handed to its backend.
#[derive(Clone, Copy, Debug, Default)]
pub struct Traffic {
    pub messages: u64,
    pub bytes: u64,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Received {
    pub content: Content,
    pub time: Time,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Content {
    Message(Wire),
    Packet(Packet),
}

impl Deref for Content {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match self {
            Self::Message(wire) => wire,
            Self::Packet(packet) => packet,
        }
    }
}
