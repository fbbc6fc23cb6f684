//! An output's settings and status.
//!
//! `midiio_nif` converts between these types and Erlang's option maps.

use std::time::Duration;

use midiio_core::ump::SysexFraming;

use super::SysexRate;
use crate::listener::Traffic;
use crate::phase::CloseMode;

/// The settings of an output, which can't change while it is open.
#[derive(Clone, Copy, Debug)]
pub struct OutputOptions {
    /// The size of the largest SysEx that is accepted, in bytes.
    pub max_sysex: usize,
    /// Set if the port carries packets. It gives the group and the SysEx framing of the packets
    /// that are made from bytes.
    pub packing: Option<(u8, SysexFraming)>,
    pub sysex_rate: SysexRate,
    /// The pause after each SysEx.
    pub sysex_gap: Duration,
    /// How long a sender waits for a full queue. `None` sets no limit.
    pub send_timeout: Option<Duration>,
    /// How long a close waits for queued messages to leave. `None` sets no limit.
    pub linger: Option<Duration>,
    /// Whether a [`CloseMode::Abandoned`] ends the notes that are sounding.
    pub release_notes: bool,
    /// How it closes if it is open when the process exits.
    pub at_exit: CloseMode,
}

/// A snapshot of the state of an output, or of one of its tracks.
#[derive(Clone, Copy, Debug, Default)]
pub struct OutputStatus {
    pub connected: bool,
    pub traffic: Traffic,
    pub queued: usize,
    pub scheduled: usize,
    /// How many of a track's note-ons and ticks were late. See [`super::LatePolicy`].
    pub late: u64,
    /// About how long a message that is sent now would wait.
    pub backlog: Duration,
    /// For a SysEx that is being written: the bytes written so far, and its length.
    pub sysex_progress: Option<(usize, usize)>,
    /// The longest time from when a short message was sent or due until the backend took it.
    pub max_lateness: Duration,
}
