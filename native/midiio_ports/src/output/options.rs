//! An output's settings, and what it tells of itself.

use std::time::Duration;

use midiio_core::ump::Framing;

use super::SysexRate;
use crate::listener::Traffic;
use crate::phase::Closing;

#[derive(Clone, Copy, Debug)]
pub struct OutputOptions {
    pub max_sysex: usize,
    /// On a port that carries packets: the group and the framing of those that are made from bytes.
    pub packing: Option<(u8, Framing)>,
    pub sysex_rate: SysexRate,
    pub sysex_gap: Duration,
    /// `None` waits for ever.
    pub send_timeout: Option<Duration>,
    pub linger: Option<Duration>,
    pub release_notes: bool,
    /// How it closes if it is open when the process exits.
    pub at_exit: Closing,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct OutputStatus {
    pub connected: bool,
    pub traffic: Traffic,
    pub queued: usize,
    pub scheduled: usize,
    pub backlog: Duration,
    /// Bytes sent and in all.
    pub sysex_progress: Option<(usize, usize)>,
}
