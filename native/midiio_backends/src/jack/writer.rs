//! The [`Writer`] of a JACK output. It puts each piece into the output's ring, from which the
//! process callback takes it in the period that matches its time.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Instant;

use super::dialect::JackDialect;
use super::process::JackPortState;
use super::ring::JackRingProducer;
use super::{library, pipewire};
use crate::port_info::PortInfo;
use crate::rate_limiter::RateLimiter;
use crate::writer::write_each;
use crate::{Fragmentation, Piece, StopReason, WriteOutcome, Writer};

pub struct JackWriter {
    ring: JackRingProducer,
    state: Arc<JackPortState>,
    dialect: JackDialect,
    /// The size of the largest SysEx that the server's bridge to hardware is known to pass on.
    bridge_sysex_limit: usize,
    /// How many events have been put into the ring since the port was opened.
    events_queued: u64,
    /// Only an output that was opened to a physical port has this.
    rate_limiter: Option<Arc<RateLimiter>>,
}

impl JackWriter {
    pub fn new(
        ring: JackRingProducer,
        state: Arc<JackPortState>,
        dialect: JackDialect,
        target: &PortInfo,
    ) -> Self {
        let bridge_sysex_limit = match dialect {
            JackDialect::Native => usize::MAX,
            _ => pipewire::bridge_sysex_limit(dialect),
        };
        let rate_limiter =
            (target.hardware == Some(true)).then(|| RateLimiter::for_port(&target.id));
        Self { ring, state, dialect, bridge_sysex_limit, events_queued: 0, rate_limiter }
    }

    const fn is_to_hardware(&self) -> bool {
        self.rate_limiter.is_some()
    }
}

impl Writer for JackWriter {
    fn write(&mut self, pieces: &[Piece], _: Instant) -> WriteOutcome {
        if self.state.write_failed.load(SeqCst) {
            return WriteOutcome::stopped(StopReason::Gone);
        }
        write_each(pieces, |Piece { bytes, time }| {
            let prefix = self.dialect.prefix(bytes);
            if !self.ring.push_with_prefix(library::to_timestamp(time), 0, prefix, bytes) {
                return Err(StopReason::Full);
            }
            self.events_queued += 1;
            Ok(())
        })
    }

    fn fragmentation(&self) -> Fragmentation {
        let max_len = self.dialect.max_piece_len(self.state.max_event_size.load(SeqCst));
        // A bridge to hardware parses each event by itself, so it would drop the pieces of a SysEx.
        if self.is_to_hardware() || self.state.is_bridged.load(SeqCst) {
            Fragmentation::Whole(max_len.min(self.bridge_sysex_limit))
        } else if self.dialect == JackDialect::PipeWireWholeSysex {
            Fragmentation::Whole(max_len)
        } else {
            Fragmentation::AtMost(max_len)
        }
    }

    fn reaches_hardware(&mut self, _: Instant) -> Option<bool> {
        Some(self.is_to_hardware())
    }

    fn rate_limiter(&self) -> Option<Arc<RateLimiter>> {
        self.rate_limiter.clone()
    }

    fn unsent(&self) -> usize {
        self.events_queued.saturating_sub(self.state.events_delivered.load(SeqCst)) as usize
    }
}
