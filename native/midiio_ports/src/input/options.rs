//! An input's settings and status.
//!
//! `midiio_nif` converts between these types and Erlang's option maps.

use std::time::Duration;

use midiio_backends::WireFormat;
use midiio_core::filter::MessageClass;
use midiio_core::ump::{Protocol, SysexFraming};

use crate::listener::Traffic;

/// Which messages are delivered to the owner, as with `gen_tcp`'s option `active`. The others wait
/// in the inbox.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ActiveMode {
    Always,
    Never,
    /// Deliver one message, and then become `Never`.
    Once,
    /// Deliver this many messages, and then become `Never`. As a setting, the number is added to
    /// the credit that is left.
    Credit(i64),
}

/// The settings with which an input opens. Only those in `initial` can be changed later.
#[derive(Clone, Debug)]
pub struct InputOptions {
    /// The size of the largest SysEx that is accepted, in bytes.
    pub max_sysex: usize,
    pub wire_format: WireFormat,
    /// The group of the packets that are made from bytes.
    pub group: u8,
    /// How SysEx is framed in packets.
    pub framing: SysexFraming,
    pub initial: InputChange,
}

/// A change to the settings of an open input. `None` leaves a setting as it is.
#[derive(Clone, Debug, Default)]
pub struct InputChange {
    pub active: Option<ActiveMode>,
    /// The classes of message that are filtered out.
    pub ignore: Option<Vec<MessageClass>>,
    /// The channels whose messages pass the filter.
    pub channels: Option<Vec<u8>>,
    /// How many messages the inbox holds before it drops the oldest.
    pub max_queue: Option<usize>,
    /// How long an unfinished SysEx may be silent before it is dropped. `Some(None)` sets no limit.
    pub sysex_timeout: Option<Option<Duration>>,
    /// The protocol of the packets that the owner gets. `Some(None)` selects MIDI 1.0 messages.
    pub ump: Option<Option<Protocol>>,
    /// Whether the listener uses the times of messages, which are then kept exact.
    pub timed: Option<bool>,
}

impl InputChange {
    /// Applies a later change on top of this one.
    pub(super) fn merge(&mut self, later: Self) {
        *self = Self {
            active: later.active.or(self.active),
            ignore: later.ignore.or(self.ignore.take()),
            channels: later.channels.or(self.channels.take()),
            max_queue: later.max_queue.or(self.max_queue),
            sysex_timeout: later.sysex_timeout.or(self.sysex_timeout),
            ump: later.ump.or(self.ump),
            timed: later.timed.or(self.timed),
        };
    }
}

/// A snapshot of an input's state.
#[derive(Clone, Debug)]
pub struct InputStatus {
    /// The last value that was given for each setting.
    pub settings: InputChange,
    pub connected: bool,
    pub traffic: Traffic,
    /// How many messages wait in the inbox.
    pub queued: usize,
    /// The present mode, with the credit that is left.
    pub active: ActiveMode,
    /// The bytes so far of the longest SysEx that is coming in.
    pub sysex_progress: Option<usize>,
}
