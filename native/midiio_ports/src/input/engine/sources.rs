//! A framer for each sender, so that two SysEx that arrive in turns don't spoil each other.

use std::time::{Duration, Instant};

use midiio_core::framer::{Frame, Framer};
use midiio_core::loss::Loss;
use midiio_core::status::is_real_time;
use midiio_core::ump::{Fragment, Framing, Packet, Place, Unpacker};

/// With more senders than this, the quietest is forgotten, and a SysEx of its is reported.
const MAX_SOURCES: usize = 16;

struct Source {
    id: u64,
    heard: Instant,
    sysex_began: Instant,
    framer: Framer,
    unpacker: Unpacker,
}

impl Source {
    /// The data of its unfinished SysEx.
    fn open(&self) -> Option<&[u8]> {
        let framed = self.framer.in_sysex().then(|| self.framer.sysex_so_far());
        framed.map(|bytes| bytes.get(1..).unwrap_or_default()).or(self.unpacker.open_payload())
    }

    /// Gives up the message that it has begun.
    fn abandon(&mut self, why: Loss, report: &mut impl FnMut(Loss)) {
        self.framer.abandon(why, &mut |frame| {
            if let Err(why) = frame {
                report(why);
            }
        });
        self.unpacker.finish(&mut |_| report(why));
    }
}

#[derive(Clone, Copy)]
pub(in crate::input) enum Arrival<'a> {
    /// Only a SysEx goes on beyond it.
    Piece(&'a [u8]),
    Stream(&'a [u8]),
    Packet(Packet),
}

pub(super) struct OpenSysex<'a> {
    pub data: &'a [u8],
    pub began: Instant,
    pub heard: Instant,
}

#[derive(Default)]
pub(super) struct Sources {
    sources: Vec<Source>,
    max_sysex: usize,
    framing: Framing,
}

impl Sources {
    pub const fn new(max_sysex: usize, framing: Framing) -> Self {
        Self { sources: Vec::new(), max_sysex, framing }
    }

    pub fn feed(&mut self, id: u64, now: Instant, arrival: Arrival, emit: &mut impl FnMut(Frame)) {
        let at = self
            .sources
            .iter()
            .position(|source| source.id == id)
            .unwrap_or_else(|| self.admit(id, now, emit));
        let Some(source) = self.sources.get_mut(at) else { return };
        let bytes = match arrival {
            Arrival::Piece(bytes) | Arrival::Stream(bytes) => bytes,
            Arrival::Packet(packet) => {
                if let Some(Fragment { place, .. }) = Fragment::of(&packet) {
                    source.heard = now;
                    source.sysex_began =
                        if place == Some(Place::Start) { now } else { source.sysex_began };
                }
                return source.unpacker.feed(packet, emit);
            }
        };
        // A clock that keeps running is no sign that a SysEx will go on.
        if !bytes.iter().all(|&byte| is_real_time(byte)) {
            source.heard = now;
        }
        source.framer.feed(bytes, emit);
        if source.framer.sysex_so_far().len() <= bytes.len() {
            source.sysex_began = now;
        }
        if matches!(arrival, Arrival::Piece(_)) {
            source.framer.end_packet(emit);
        }
    }

    fn admit(&mut self, id: u64, now: Instant, emit: &mut impl FnMut(Frame)) -> usize {
        let quietest = (0..)
            .zip(&self.sources)
            .min_by_key(|(_, source)| (source.open().is_some(), source.heard));
        if let Some((at, _)) = quietest.filter(|_| self.sources.len() == MAX_SOURCES) {
            self.sources.swap_remove(at).abandon(Loss::SysexAborted, &mut |why| emit(Err(why)));
        }
        self.sources.push(Source {
            id,
            heard: now,
            sysex_began: now,
            framer: Framer::new(self.max_sysex),
            unpacker: Unpacker::new(None, self.framing, self.max_sysex),
        });
        self.sources.len() - 1
    }

    /// Gives up each SysEx that has been silent for `limit`.
    pub fn expire(&mut self, now: Instant, limit: Duration, report: &mut impl FnMut(Loss)) {
        for source in self.sources.iter_mut().filter(|source| source.heard + limit <= now) {
            source.abandon(Loss::SysexTimeout, report);
        }
    }

    /// Whether any sender is inside a SysEx.
    #[inline]
    pub fn any_open(&self) -> bool {
        self.sources.iter().any(|source| source.open().is_some())
    }

    pub fn open(&self) -> impl Iterator<Item = OpenSysex<'_>> {
        self.sources.iter().filter_map(|source| {
            Some(OpenSysex { data: source.open()?, began: source.sysex_began, heard: source.heard })
        })
    }

    /// After a gap in what arrived: no message may span it.
    pub fn interrupt(&mut self, report: &mut impl FnMut(Loss)) {
        for source in &mut self.sources {
            source.abandon(Loss::SysexAborted, report);
            source.framer.resynchronize();
        }
    }
}
