//! Messages that an output has accepted and its backend has not taken yet.
//!
//! They are all due. The transmitter takes them from the front, and a full queue makes senders
//! wait.

use std::collections::VecDeque;
use std::time::Instant;

use midiio_core::raw_message::RawMessage;

use super::tracks::{OUTPUT, Release, ReleaseScope, TrackSlot};

/// With this many entries waiting, senders wait. One batch may go past it, and so may releases.
const MAX_MESSAGES: usize = 8192;
/// Extra space for real-time messages, which must get in to overtake a paced SysEx.
const REAL_TIME_RESERVE: usize = 1024;
/// With this much SysEx waiting, senders of more SysEx wait.
const MAX_SYSEX_BYTES: usize = 1 << 20;
/// Waiting senders are woken when the queue is this short, and not for each message that leaves.
const LOW_WATER_MARK: usize = MAX_MESSAGES / 8 * 7;

/// How a message came to be in the queue.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum SendTiming {
    Direct,
    /// It was given a time, so its sender can take it back until it begins to leave.
    Scheduled,
}

/// What a queue entry holds.
pub(super) enum QueueItem {
    Message(RawMessage, SendTiming),
    Release(Release),
}

/// One message or release in the queue.
pub(super) struct QueueEntry {
    pub item: QueueItem,
    pub track: TrackSlot,
    /// When it was sent, or was due.
    pub time: Instant,
    /// From when it counts as late, if it ever does.
    pub late_from: Option<Instant>,
}

impl QueueEntry {
    #[inline]
    pub fn is_late(&self, now: Instant) -> bool {
        self.late_from.is_some_and(|from| now >= from)
    }

    pub const fn message(&self) -> Option<&RawMessage> {
        match &self.item {
            QueueItem::Message(message, _) => Some(message),
            QueueItem::Release(_) => None,
        }
    }

    fn sysex_len(&self) -> usize {
        self.message().map_or(0, RawMessage::sysex_len)
    }

    const fn is_scheduled(&self) -> bool {
        matches!(self.item, QueueItem::Message(_, SendTiming::Scheduled))
    }

    /// Real-time messages keep their order among themselves. They also stay behind a song position
    /// or a song select, because Continue depends on those.
    fn can_be_overtaken(&self) -> bool {
        !self.message().is_some_and(|message| message.is_real_time() || message.sets_position())
    }
}

/// What one track has in the queue.
#[derive(Clone, Copy, Default)]
struct TrackCounts {
    entries: usize,
    scheduled: usize,
    /// Set if its last entry is a [`Release::Own`], which another might only repeat.
    last_release: Option<ReleaseScope>,
}

/// A first-in, first-out queue of messages and releases.
///
/// Callers must ask [`OutputQueue::accepts`] before they push a message. Releases are always
/// accepted, since notes must end however full the queue is. They stay bounded because one that
/// would only repeat an earlier one is left out.
#[derive(Default)]
pub(super) struct OutputQueue {
    entries: VecDeque<QueueEntry>,
    /// Indexed by slot.
    tracks: Vec<TrackCounts>,
    sysex_bytes: usize,
    /// How many bytes of the first message are in pieces that have been written. It is `None` until
    /// some part of that message has left.
    front_progress: Option<usize>,
    /// How many entries at the front a real-time message may overtake.
    overtakable: usize,
}

impl OutputQueue {
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn len_of(&self, track: TrackSlot) -> usize {
        self.counts(track).entries
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// The entries that are not releases.
    pub fn message_count(&self) -> usize {
        self.entries.iter().filter_map(QueueEntry::message).count()
    }

    pub fn iter(&self) -> impl Iterator<Item = &QueueEntry> + Clone {
        self.entries.iter()
    }

    pub fn front(&self) -> Option<&QueueEntry> {
        self.entries.front()
    }

    pub fn accepts(&self, message: &RawMessage) -> bool {
        let reserve = if message.is_real_time() { REAL_TIME_RESERVE } else { 0 };
        self.len() < MAX_MESSAGES + reserve
            && (!message.is_sysex() || self.sysex_bytes < MAX_SYSEX_BYTES)
    }

    /// Whether senders that wait should be woken.
    pub fn has_space(&self, for_sysex: bool) -> bool {
        self.len() <= LOW_WATER_MARK && (!for_sysex || self.sysex_bytes < MAX_SYSEX_BYTES)
    }

    pub fn push_release(&mut self, track: TrackSlot, release: Release, time: Instant) {
        let is_repeat = match release {
            Release::Own(scope) => self.counts(track).last_release >= Some(scope),
            Release::All => {
                let mut last_releases =
                    self.entries.iter().rev().take_while(|it| it.message().is_none());
                last_releases.any(|entry| matches!(entry.item, QueueItem::Release(Release::All)))
            }
            Release::Last | Release::Tracks | Release::Endings(_) => false,
        };
        if !is_repeat {
            self.push(QueueEntry {
                item: QueueItem::Release(release),
                track,
                time,
                late_from: None,
            });
        }
    }

    pub fn push(&mut self, entry: QueueEntry) {
        if let Some(counts) = self.add_to_counts(&entry) {
            counts.last_release = match entry.item {
                QueueItem::Release(Release::Own(scope)) => Some(scope),
                _ => None,
            };
        }
        if self.overtakable == self.len() && entry.can_be_overtaken() {
            self.overtakable += 1;
        }
        self.entries.push_back(entry);
    }

    /// Puts messages ahead of all others. None may be a real-time message or set the song position,
    /// and the message at the front must not have begun to leave.
    pub fn push_front(&mut self, messages: Vec<(TrackSlot, RawMessage)>, time: Instant) {
        self.overtakable += messages.len();
        for (track, message) in messages.into_iter().rev() {
            let item = QueueItem::Message(message, SendTiming::Direct);
            let entry = QueueEntry { item, track, time, late_from: None };
            self.add_to_counts(&entry);
            self.entries.push_front(entry);
        }
    }

    pub fn pop(&mut self) -> Option<QueueEntry> {
        let entry = self.entries.pop_front()?;
        self.remove_from_counts(&entry);
        self.front_progress = None;
        match self.overtakable {
            0 => self.extend_overtakable(),
            _ => self.overtakable -= 1,
        }
        Some(entry)
    }

    /// Notes that the first message has begun to leave, and that this many more bytes are done.
    pub fn advance_front(&mut self, bytes: usize) {
        *self.front_progress.get_or_insert(0) += bytes;
    }

    /// Whether a part of the first message has left, so that the rest must follow.
    pub const fn front_has_begun(&self) -> bool {
        self.front_progress.is_some()
    }

    /// The first real-time message, if it may go ahead of all entries before it.
    pub fn overtaker(&self) -> Option<&QueueEntry> {
        self.entries
            .get(self.overtakable)
            .filter(|it| it.message().is_some_and(RawMessage::is_real_time))
    }

    pub fn remove_overtaker(&mut self) {
        if let Some(entry) = self.entries.remove(self.overtakable) {
            self.remove_from_counts(&entry);
            self.extend_overtakable();
        }
    }

    fn extend_overtakable(&mut self) {
        while self.entries.get(self.overtakable).is_some_and(QueueEntry::can_be_overtaken) {
            self.overtakable += 1;
        }
    }

    /// Removes a track's scheduled messages, or for the output those of all tracks, and returns how
    /// many. A message that has begun to leave stays, so that the receiver gets all of it.
    pub fn remove_scheduled(&mut self, track: TrackSlot) -> usize {
        let has_any = match track {
            OUTPUT => self.tracks.iter().any(|counts| counts.scheduled > 0),
            _ => self.counts(track).scheduled > 0,
        };
        if !has_any {
            return 0;
        }
        let front_has_begun = self.front_has_begun();
        self.remove_where(|index, entry| {
            let has_begun = index == 0 && front_has_begun;
            entry.is_scheduled() && (track == OUTPUT || entry.track == track) && !has_begun
        })
    }

    /// Drops the messages that `is_dropped` picks, and returns how many. A SysEx that has begun to
    /// leave is still ended, because some receivers ignore all else until they get its end.
    pub fn drop_messages(
        &mut self,
        is_dropped: impl Fn(&RawMessage) -> bool,
        now: Instant,
    ) -> usize {
        let begun = self.front().and_then(QueueEntry::message).filter(|_| self.front_has_begun());
        let end = begun.filter(|message| is_dropped(message)).and_then(RawMessage::early_end);
        let dropped = self.remove_where(|_, entry| entry.message().is_some_and(&is_dropped));
        if let Some(end) = end {
            self.push_front(vec![(OUTPUT, end)], now);
        }
        dropped
    }

    /// Builds the queue again without the entries that `is_removed` picks, and returns their
    /// number.
    fn remove_where(&mut self, is_removed: impl Fn(usize, &QueueEntry) -> bool) -> usize {
        let old = std::mem::take(self);
        let old_len = old.len();
        for (index, entry) in old.entries.into_iter().enumerate() {
            if !is_removed(index, &entry) {
                if index == 0 {
                    self.front_progress = old.front_progress;
                }
                self.push(entry);
            }
        }
        old_len - self.len()
    }

    fn counts(&self, track: TrackSlot) -> TrackCounts {
        self.tracks.get(usize::from(track)).copied().unwrap_or_default()
    }

    fn add_to_counts(&mut self, entry: &QueueEntry) -> Option<&mut TrackCounts> {
        let track = usize::from(entry.track);
        if track >= self.tracks.len() {
            self.tracks.resize(track + 1, TrackCounts::default());
        }
        self.sysex_bytes += entry.sysex_len();
        let counts = self.tracks.get_mut(track)?;
        counts.entries += 1;
        counts.scheduled += usize::from(entry.is_scheduled());
        Some(counts)
    }

    fn remove_from_counts(&mut self, entry: &QueueEntry) {
        self.sysex_bytes -= entry.sysex_len();
        if let Some(counts) = self.tracks.get_mut(usize::from(entry.track)) {
            counts.entries -= 1;
            counts.scheduled -= usize::from(entry.is_scheduled());
            if counts.entries == 0 {
                counts.last_release = None;
            }
        }
    }

    /// If a SysEx is at the front: its entry, its message, and the bytes that are still to write.
    pub fn front_sysex(&self) -> Option<(&QueueEntry, &RawMessage, &[u8])> {
        let entry = self.front()?;
        let sysex = entry.message().filter(|message| message.is_sysex())?;
        Some((entry, sysex, sysex.get(self.front_progress.unwrap_or(0)..)?))
    }

    /// If a SysEx is at the front: how many of its bytes have been written, and how many it has.
    pub fn sysex_progress(&self) -> Option<(usize, usize)> {
        let (_, sysex, rest) = self.front_sysex()?;
        Some((sysex.len() - rest.len(), sysex.len()))
    }

    pub fn sysex_bytes_left(&self) -> usize {
        self.sysex_bytes - self.front_progress.unwrap_or(0)
    }

    pub fn sysex_count(&self) -> usize {
        self.entries
            .iter()
            .filter(|entry| entry.message().is_some_and(RawMessage::is_sysex))
            .count()
    }

    /// When the oldest short message that can't overtake a SysEx was sent.
    pub fn oldest_blocked_short(&self) -> Option<Instant> {
        let is_blocked = |message: &RawMessage| !message.is_sysex() && !message.is_real_time();
        let entry = self.entries.iter().find(|entry| entry.message().is_some_and(is_blocked))?;
        Some(entry.time)
    }
}
