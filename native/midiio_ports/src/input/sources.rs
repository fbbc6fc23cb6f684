//! A framer for each sender, so that two SysEx that arrive in turns don't spoil each other.

use std::time::{Duration, Instant};

use midiio_core::framer::{Frame, Framer};
use midiio_core::loss::Loss;

/// With more senders than this, the quietest is forgotten, and a SysEx of its is reported.
const MAX_SOURCES: usize = 16;

struct Source {
    id: u64,
    heard: Instant,
    sysex_began: Instant,
    framer: Framer,
}

pub(super) struct OpenSysex<'a> {
    pub bytes: &'a [u8],
    pub began: Instant,
    pub heard: Instant,
}

pub(super) struct Sources {
    sources: Vec<Source>,
    max_sysex: usize,
}

impl Sources {
    pub const fn new(max_sysex: usize) -> Self {
        Self { sources: Vec::new(), max_sysex }
    }

    pub fn feed(&mut self, id: u64, now: Instant, bytes: &[u8], emit: &mut impl FnMut(Frame)) {
        let at = self
            .sources
            .iter()
            .position(|source| source.id == id)
            .unwrap_or_else(|| self.admit(id, now, emit));
        let Some(source) = self.sources.get_mut(at) else { return };
        // A clock that keeps running is no sign that a SysEx will go on.
        if !bytes.iter().all(|&byte| midiio_core::status::is_real_time(byte)) {
            source.heard = now;
        }
        source.framer.feed(bytes, emit);
        if source.framer.sysex_so_far().len() <= bytes.len() {
            source.sysex_began = now;
        }
        source.framer.end_packet(emit);
    }

    fn admit(&mut self, id: u64, now: Instant, emit: &mut impl FnMut(Frame)) -> usize {
        let quietest = (0..)
            .zip(&self.sources)
            .min_by_key(|(_, source)| (source.framer.in_sysex(), source.heard));
        if let Some((at, _)) = quietest.filter(|_| self.sources.len() == MAX_SOURCES) {
            self.sources.swap_remove(at).framer.abandon(Loss::SysexAborted, emit);
        }
        self.sources.push(Source {
            id,
            heard: now,
            sysex_began: now,
            framer: Framer::new(self.max_sysex),
        });
        self.sources.len() - 1
    }

    /// Gives up each SysEx that has been silent for `limit`.
    pub fn expire(&mut self, now: Instant, limit: Duration, emit: &mut impl FnMut(Frame)) {
        for source in self.sources.iter_mut().filter(|source| source.heard + limit <= now) {
            source.framer.abandon(Loss::SysexTimeout, emit);
        }
    }

    pub fn open(&self) -> impl Iterator<Item = OpenSysex<'_>> {
        self.sources.iter().filter(|source| source.framer.in_sysex()).map(|source| OpenSysex {
            bytes: source.framer.sysex_so_far(),
            began: source.sysex_began,
            heard: source.heard,
        })
    }

    /// After a gap in what arrived: no message may span it.
    pub fn interrupt(&mut self, emit: &mut impl FnMut(Frame)) {
        for source in &mut self.sources {
            source.framer.abandon(Loss::SysexAborted, emit);
            source.framer.resynchronize();
        }
    }
}
