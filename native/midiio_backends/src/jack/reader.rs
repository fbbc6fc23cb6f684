//! Takes what the process callback received to the inputs, on an ordinary thread.

use std::sync::Arc;
use std::time::{Duration, Instant};

use midiio_core::loss::Loss;
use midiio_core::status::{SYSEX_END, SYSEX_START};

use super::library;
use super::ring;
use crate::part::Part;
use crate::{Cargo, Sink};

/// After this much silence, SysEx that was never ended is no longer expected to go on.
const FORGET: Duration = Duration::from_secs(1);

pub struct Reading {
    ring: ring::Receiver,
    input: Arc<dyn Sink>,
    /// SysEx in pieces that have begun and not ended.
    unfinished: usize,
    last_piece: Instant,
}

impl Reading {
    pub fn new(ring: ring::Receiver, input: Arc<dyn Sink>) -> Self {
        Self { ring, input, unfinished: 0, last_piece: Instant::now() }
    }

    /// Returns whether there may be more.
    pub fn deliver(&mut self, mixed: bool, scratch: &mut [u8]) -> bool {
        for _ in 0..4096 {
            let Some(header) = self.ring.peek() else { return false };
            let bytes = self.ring.pop(header, scratch);
            let lost = header.lost as usize + usize::from(bytes.is_none());
            if lost > 0 {
                self.input.overrun(lost);
                self.unfinished = 0;
            }
            let at = library::instant(header.time);
            if let Some(bytes) = bytes.filter(|bytes| self.is_unambiguous(bytes, at, mixed)) {
                self.input.feed(0, at, bytes);
            }
        }
        true
    }

    /// JACK mixes senders without saying who sent what. When two send SysEx in pieces at once,
    /// the pieces could be joined wrongly, so both messages are dropped.
    fn is_unambiguous(&mut self, bytes: &[u8], at: Instant, mixed: bool) -> bool {
        let (Some(&first), Some(&last)) = (bytes.first(), bytes.last()) else { return false };
        let continues = Part::is_sequel(Cargo::Bytes, bytes);
        if !continues && (first != SYSEX_START || last == SYSEX_END) {
            return true;
        }
        let forgotten = at > std::mem::replace(&mut self.last_piece, at) + FORGET;
        if !continues && (forgotten || !mixed) {
            self.unfinished = 0;
        }
        if continues {
            self.unfinished = self.unfinished.saturating_sub(usize::from(last == SYSEX_END));
        } else {
            self.unfinished += 1;
            if self.unfinished > 1 {
                self.input.interrupt();
                self.input.report(Loss::SysexAborted);
                return false;
            }
        }
        true
    }
}
