//! Turns what an input receives into whole messages.
//!
//! Several programs can send to one port at once. Each sender has its own framer, so that two SysEx
//! whose pieces are interleaved don't corrupt each other.

use std::time::{Duration, Instant};

use midiio_core::framer::{Frame, Framer};
use midiio_core::loss::Loss;
use midiio_core::raw_message::ShortMessage;
use midiio_core::status::is_real_time;
use midiio_core::ump::{Fragment, FragmentPosition, Packet, SysexFraming, Unpacker};

/// With more senders than this, the one that has been silent for longest is forgotten, and its
/// unfinished SysEx is reported as lost. A sender with no unfinished SysEx is forgotten first.
const MAX_SOURCES: usize = 16;

/// The framing state of one sender.
struct SourceState {
    id: u64,
    last_data_at: Instant,
    sysex_began: Instant,
    framer: Framer,
    unpacker: Unpacker,
}

impl SourceState {
    /// The data of its unfinished SysEx.
    fn unfinished_data(&self) -> Option<&[u8]> {
        let framed = self.framer.in_sysex().then(|| self.framer.sysex_so_far());
        framed.map(|bytes| bytes.get(1..).unwrap_or_default()).or(self.unpacker.partial_payload())
    }

    /// Drops the message that the sender has begun, and reports the loss.
    fn abandon(&mut self, why: Loss, report: &mut impl FnMut(Loss)) {
        self.framer.abandon(why, &mut |frame| {
            if let Err(why) = frame {
                report(why);
            }
        });
        self.unpacker.finish(&mut |_| report(why));
    }
}

/// Data from the backend, in one of the three forms that a [`midiio_backends::Sink`] takes.
#[derive(Clone, Copy)]
pub(in crate::input) enum Arrival<'a> {
    /// Bytes that the driver delivered as one unit. Only a SysEx can continue beyond them.
    Piece(&'a [u8]),
    /// Bytes that may end inside any message.
    Stream(&'a [u8]),
    Packet(Packet),
}

/// A SysEx that has begun and not ended.
pub(super) struct UnfinishedSysex<'a> {
    /// Its bytes so far, without the opening `F0`.
    pub data: &'a [u8],
    pub began: Instant,
    pub last_data_at: Instant,
}

/// The senders that an input has received from most recently.
#[derive(Default)]
pub(super) struct Sources {
    sources: Vec<SourceState>,
    max_sysex: usize,
    framing: SysexFraming,
}

impl Sources {
    pub const fn new(max_sysex: usize, framing: SysexFraming) -> Self {
        Self { sources: Vec::new(), max_sysex, framing }
    }

    /// Frames data from the sender `id`, and emits each whole message or loss.
    pub fn feed(&mut self, id: u64, now: Instant, arrival: Arrival, emit: &mut impl FnMut(Frame)) {
        let at = self
            .sources
            .iter()
            .position(|source| source.id == id)
            .unwrap_or_else(|| self.add_source(id, now, emit));
        let Some(source) = self.sources.get_mut(at) else { return };
        let bytes = match arrival {
            Arrival::Piece(bytes) | Arrival::Stream(bytes) => bytes,
            Arrival::Packet(packet) => {
                if let Some(Fragment { position, .. }) = Fragment::of(&packet) {
                    source.last_data_at = now;
                    if position == Some(FragmentPosition::Start) {
                        source.sysex_began = now;
                    }
                }
                return source.unpacker.feed(packet, emit);
            }
        };
        // Real-time messages don't count, because a running MIDI clock would keep a SysEx that has
        // been cut off from ever timing out.
        if !bytes.iter().all(|&byte| is_real_time(byte)) {
            source.last_data_at = now;
        }
        source.framer.feed(bytes, emit);
        // A SysEx that is no longer than these bytes must have begun in them.
        if source.framer.sysex_so_far().len() <= bytes.len() {
            source.sysex_began = now;
        }
        if matches!(arrival, Arrival::Piece(_)) {
            source.framer.end_packet(emit);
        }
    }

    /// The fast path of [`Sources::feed`], for one whole channel message from a known sender. If it
    /// returns `None`, it has changed nothing.
    #[inline]
    pub fn try_feed_whole(&mut self, id: u64, now: Instant, bytes: &[u8]) -> Option<ShortMessage> {
        let source = self.sources.iter_mut().find(|source| source.id == id)?;
        let message = source.framer.try_feed_whole(bytes)?;
        source.last_data_at = source.last_data_at.max(now);
        Some(message)
    }

    /// Adds a sender, and returns its index.
    fn add_source(&mut self, id: u64, now: Instant, emit: &mut impl FnMut(Frame)) -> usize {
        let quietest = (0..)
            .zip(&self.sources)
            .min_by_key(|(_, source)| (source.unfinished_data().is_some(), source.last_data_at));
        if let Some((at, _)) = quietest.filter(|_| self.sources.len() == MAX_SOURCES) {
            self.sources.swap_remove(at).abandon(Loss::SysexAborted, &mut |why| emit(Err(why)));
        }
        self.sources.push(SourceState {
            id,
            last_data_at: now,
            sysex_began: now,
            framer: Framer::new(self.max_sysex),
            unpacker: Unpacker::new(None, self.framing, self.max_sysex),
        });
        self.sources.len() - 1
    }

    /// Gives up each SysEx that has been silent for `limit`.
    pub fn expire(&mut self, now: Instant, limit: Duration, report: &mut impl FnMut(Loss)) {
        for source in self.sources.iter_mut().filter(|source| source.last_data_at + limit <= now) {
            source.abandon(Loss::SysexTimeout, report);
        }
    }

    /// Whether any sender is inside a SysEx.
    #[inline]
    pub fn any_unfinished_sysex(&self) -> bool {
        self.sources.iter().any(|source| source.unfinished_data().is_some())
    }

    pub fn unfinished_sysex(&self) -> impl Iterator<Item = UnfinishedSysex<'_>> {
        self.sources.iter().filter_map(|source| {
            Some(UnfinishedSysex {
                data: source.unfinished_data()?,
                began: source.sysex_began,
                last_data_at: source.last_data_at,
            })
        })
    }

    /// Drops one sender's unfinished message, and all else that is known of that sender.
    pub fn forget(&mut self, id: u64, report: &mut impl FnMut(Loss)) {
        if let Some(index) = self.sources.iter().position(|source| source.id == id) {
            self.sources.swap_remove(index).abandon(Loss::SysexAborted, report);
        }
    }

    /// Drops every unfinished message, because no message may span a gap in the data.
    pub fn interrupt(&mut self, report: &mut impl FnMut(Loss)) {
        for source in &mut self.sources {
            source.abandon(Loss::SysexAborted, report);
            source.framer.resynchronize();
        }
    }
}
