//! An input's settings and status.

use std::time::Duration;

use midiio_backends::Cargo;
use midiio_core::filter::Kind;
use midiio_core::ump::{Framing, Protocol};

use crate::listener::Traffic;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Active {
    Always,
    Never,
    Once,
    /// As a setting it is added to the credit that is left.
    Credit(i64),
}

/// Fixed while the port is open.
#[derive(Clone, Debug)]
pub struct InputOptions {
    pub max_sysex: usize,
    pub cargo: Cargo,
    pub group: u8,
    pub framing: Framing,
    pub initial: InputChange,
}

/// Settings that can change. `None` leaves one as it is.
#[derive(Clone, Debug, Default)]
pub struct InputChange {
    pub active: Option<Active>,
    pub ignore: Option<Vec<Kind>>,
    pub channels: Option<Vec<u8>>,
    pub max_queue: Option<usize>,
    pub sysex_timeout: Option<Option<Duration>>,
    pub ump: Option<Option<Protocol>>,
    /// Whether the listener uses the times of messages, which are then kept exact.
    pub timed: Option<bool>,
}

impl InputChange {
    pub(super) fn add(&mut self, later: Self) {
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

#[derive(Clone, Debug)]
pub struct InputStatus {
    /// The last value that was given for each setting.
    pub settings: InputChange,
    pub connected: bool,
    pub traffic: Traffic,
    pub queued: usize,
    pub active: Active,
    /// The bytes so far of the longest SysEx that is coming in.
    pub sysex_progress: Option<usize>,
}
