//! The interface through which a port passes messages and events to its owner.
//!
//! `midiio_nif` implements [`PortListener`] by sending Erlang messages to the owning process.

use std::ops::Deref;

use midiio_backends::{PeerChange, PeerInfo};
use midiio_core::loss::Loss;
use midiio_core::raw_message::RawMessage;
use midiio_core::ump::Packet;

use crate::clock::Time;

/// Receives one port's messages and events.
///
/// The methods are called on any thread, with the port's lock held. So they must not block, and
/// must not call the port.
pub trait PortListener: Send + Sync {
    /// Delivers a message or a packet that an input has received.
    fn message(&self, received: Received);

    /// Reports a change in the port's state, or a loss.
    fn event(&self, event: PortEvent);

    /// Reports that a peer has joined or left a port that listens on a network.
    fn peer_changed(&self, _change: PeerChange, _peer: &PeerInfo) {}

    /// Reports that the port has closed. No other call follows.
    fn closed(&self);
}

/// Something that a port reports to its owner, other than a received message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PortEvent {
    /// The input has used up its [`crate::ActiveMode::Credit`], and keeps further messages.
    Passive,
    /// The port's device has gone.
    Disconnected,
    /// This many messages were lost, for this reason.
    Dropped(Loss, u64),
    /// A short message has waited long behind SysEx that is paced at the default rate. This warning
    /// is given at most once.
    HeldBySysex,
    /// A caller waits to read from an input that delivers every message to its owner, and so keeps
    /// none to be read. This warning is given at most once.
    ReadWhileActive,
}

/// Counts what an input has received, or what an output has passed to its backend.
#[derive(Clone, Copy, Debug, Default)]
pub struct Traffic {
    pub messages: u64,
    pub bytes: u64,
}

/// A message or a packet from an input, with its time of arrival.
#[derive(Debug, PartialEq, Eq)]
pub struct Received {
    pub content: ReceivedContent,
    pub time: Time,
}

/// What was received. It is a packet if the owner has asked for packets.
#[derive(Debug, PartialEq, Eq)]
pub enum ReceivedContent {
    Message(RawMessage),
    Packet(Packet),
}

impl Deref for ReceivedContent {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match self {
            Self::Message(message) => message,
            Self::Packet(packet) => packet,
        }
    }
}
