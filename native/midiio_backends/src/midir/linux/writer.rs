//! Writes through midir on Linux, under the `alsa` backend's flow control.
//!
//! midir writes without checking the receiver's free space, and one event too many makes the
//! receiver lose all that its pool holds. `a_burst_and_large_sysex_reach_rtmidi_case` in
//! `midiio_alsa_tests` sends such a burst.

use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::Instant;

use crate::alsa::flow_control::AlsaFlowControl;
use crate::alsa::sequencer::Sequencer;
use crate::midir::MidirOutputHandle;
use crate::writer::write_each;
use crate::{Fragmentation, Piece, StopReason, WriteOutcome, Writer};

/// The initial size of the buffer of midir's encoder. Every piece of a SysEx but the last must have
/// exactly this size. The encoder holds back a shorter piece, and a longer one makes it resize the
/// buffer and forget the SysEx.
const SYSEX_PIECE_SIZE: usize = 32;

/// The writer of a virtual output, or of an output to another program.
pub struct MidirAlsaWriter {
    pub output: MidirOutputHandle,
    /// The client through which the flow control queries the kernel.
    pub observer: Arc<Sequencer>,
    pub flow_control: AlsaFlowControl,
}

impl Writer for MidirAlsaWriter {
    fn write(&mut self, pieces: &[Piece], now: Instant) -> WriteOutcome {
        let Self { output, observer, flow_control } = self;
        let fd = observer.as_fd();
        flow_control.missed_by_some = false;
        // midir writes to all subscribers, and succeeds even if there is none.
        if !flow_control.is_connected(fd) {
            return WriteOutcome::stopped(StopReason::Gone);
        }
        let outcome = write_each(pieces, |piece| {
            flow_control.begin_write(fd, &[piece], now)?;
            let result = if flow_control.has_excluded_receiver() {
                // midir cannot address the other receivers alone. The stalled one overflows, which
                // makes the send fail although the others get the piece.
                if flow_control.included_ports().next().is_some() {
                    let _ = output.send(piece.bytes);
                }
                Ok(())
            } else if output.send(piece.bytes).is_ok() {
                Ok(())
            } else {
                flow_control.handle_write_failure(fd)
            };
            if result.is_ok() {
                flow_control.record_written(piece.bytes);
            }
            flow_control.end_write(now);
            result
        });
        WriteOutcome { missed_by_some: flow_control.missed_by_some, ..outcome }
    }

    fn is_flushed(&mut self, now: Instant) -> bool {
        self.flow_control.is_flushed(now)
    }

    fn fragmentation(&self) -> Fragmentation {
        Fragmentation::Exactly(SYSEX_PIECE_SIZE)
    }

    fn reaches_hardware(&mut self, now: Instant) -> Option<bool> {
        Some(self.flow_control.reaches_hardware(self.observer.as_fd(), now))
    }
}
