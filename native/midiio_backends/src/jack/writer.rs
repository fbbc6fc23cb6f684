//! Hands an output's pieces to the process callback.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Instant;

use super::dialect::Dialect;
use super::library;
use super::process::Shared;
use super::{pipewire, ring};
use crate::cable::Cable;
use crate::port_info::PortInfo;
use crate::writer::write_each;
use crate::{Cutting, Piece, Stop, Writer, Written};

pub struct JackWriter {
    ring: ring::Sender,
    shared: Arc<Shared>,
    dialect: Dialect,
    bridge_limit: usize,
    taken: u64,
    cable: Option<Arc<Cable>>,
}

impl JackWriter {
    pub fn new(ring: ring::Sender, shared: Arc<Shared>, dialect: Dialect, to: &PortInfo) -> Self {
        let bridge_limit =
            if dialect == Dialect::Jack { usize::MAX } else { pipewire::bridge_limit(dialect) };
        let cable = (to.hardware == Some(true)).then(|| Cable::to(&to.id));
        Self { ring, shared, dialect, bridge_limit, taken: 0, cable }
    }
}

impl Writer for JackWriter {
    fn write(&mut self, pieces: &[Piece], _: Instant) -> Written {
        if self.shared.broken.load(SeqCst) {
            return Written::stopped(Stop::Gone);
        }
        write_each(pieces, |Piece { bytes, time }| {
            let mark = self.dialect.mark(bytes);
            let pushed = self.ring.push_marked(library::nanoseconds(time), 0, mark, bytes);
            self.taken += u64::from(pushed);
            if pushed { Ok(()) } else { Err(Stop::Full) }
        })
    }

    fn cutting(&self) -> Cutting {
        let most = self.dialect.largest_piece(self.shared.capacity.load(SeqCst));
        // The bridges to hardware start afresh with each event, so they would drop pieces.
        if self.cable.is_some() || self.shared.bridged.load(SeqCst) {
            Cutting::Whole(most.min(self.bridge_limit))
        } else if self.dialect == Dialect::WholeOnly {
            Cutting::Whole(most)
        } else {
            Cutting::AtMost(most)
        }
    }

    fn reaches_hardware(&mut self, _: Instant) -> Option<bool> {
        Some(self.cable.is_some())
    }

    fn cable(&self) -> Option<Arc<Cable>> {
        self.cable.clone()
    }

    fn unsent(&self) -> usize {
        self.taken.saturating_sub(self.shared.delivered.load(SeqCst)) as usize
    }
}
