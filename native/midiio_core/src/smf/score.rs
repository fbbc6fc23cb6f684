//! A song with an index for playing it.

use std::collections::BTreeMap;
use std::ops::Range;

use super::bars::Bars;
use super::damage::{SongDamage, SongFault};
use super::lane::{Lane, LaneChanges, share_a_channel};
use super::meta::MetaEvent;
use super::song::{
    Division, MAX_EVENTS, PackedEvent, SendableMessage, Song, SongEvent, SongTooLarge,
};
use super::tempo_map::{TempoChange, TempoMap};
use crate::framer::Framer;
use crate::status::SYSEX_START;

/// The format whose tracks play one after another.
const SEQUENTIAL_FORMAT: u16 = 2;
/// [`sort_by_tick`] limits its number of buckets to the number of events divided by this.
const EVENTS_PER_BUCKET: usize = 4;

/// A message of a [`Score`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ScoreMessage<'a> {
    pub index: usize,
    /// Counts from the start of the song, also in format 2.
    pub tick: u64,
    /// Counts from 0.
    pub track: u16,
    pub message: SendableMessage<'a>,
}

/// The messages of a song in the order in which they are sent, with its tempos, bars and markers.
///
/// A message is addressed by its *index* in that order. Messages with equal ticks keep the order of
/// their tracks. A SysEx that the file holds in parts is one message, at the tick of its last part.
/// A score never changes, so any number of threads can read it.
#[derive(Debug)]
pub struct Score {
    /// The messages that were joined from parts are appended to this song's events.
    song: Song,
    /// For each message, the index of its event in the song.
    order: Vec<u32>,
    /// The indices of the marker events, sorted by their text and then by their tick.
    markers: Vec<u32>,
    /// The indices of the lyric, text and marker events, in playing order.
    cues: Vec<u32>,
    lane_changes: LaneChanges,
    /// For each message that was joined from parts, the index of its last part.
    last_parts: Vec<u32>,
    pub(super) tempo_map: TempoMap,
    pub(super) bars: Bars,
    end_tick: u64,
}

impl Default for Score {
    /// The score of a song with no track.
    fn default() -> Self {
        let division = Division::TicksPerQuarter(1);
        Self {
            song: Song::new(0, division),
            order: Vec::new(),
            markers: Vec::new(),
            cues: Vec::new(),
            lane_changes: LaneChanges::default(),
            last_parts: Vec::new(),
            tempo_map: TempoMap::new(division),
            bars: Bars::default(),
            end_tick: 0,
        }
    }
}

impl Score {
    /// Reads a file as [`super::read()`] does, and makes its score.
    pub fn read(file: &[u8]) -> Result<(Self, Vec<SongDamage>), SongDamage> {
        let (song, warnings) = super::read(file, MAX_EVENTS)?;
        let score = Self::new(song).map_err(|_| SongFault::SongTooLarge.at(file.len()))?;
        Ok((score, warnings))
    }

    /// Fails only if the messages made from SysEx parts and escapes (F7 events, which hold raw
    /// bytes) exceed a song's limit of events or of bytes.
    pub fn new(song: Song) -> Result<Self, SongTooLarge> {
        let mut score = Self { tempo_map: TempoMap::new(song.division), song, ..Self::default() };
        if score.song.format == SEQUENTIAL_FORMAT {
            for track in 0..score.song.track_count() {
                score.append_sequential_track(track);
            }
        } else {
            let last_events =
                (0..score.song.track_count()).map(|n| score.song.packed_track(n).last());
            score.end_tick = last_events.flatten().map(|event| event.tick).max().unwrap_or(0);
            score.add_meta_events(0..score.song.events.len(), 0);
        }
        let mut markers = std::mem::take(&mut score.markers);
        markers.sort_by_key(|&index| score.marker(index));
        score.markers = markers;
        score.lane_changes.unify_names(&score.song);

        score.order = sort_by_tick(&score.song.events, score.end_tick);
        if score.song.has_sysex_parts {
            score.join_sysex_parts()?;
        }
        score.song.shrink_to_fit();
        Ok(score)
    }

    /// Moves a track of format 2 to the end of those before it.
    fn append_sequential_track(&mut self, track: usize) {
        let start_tick = self.end_tick;
        self.tempo_map.restart(start_tick);
        self.bars.restart(start_tick, self.tempo_map.beat_at(start_tick));
        for event in self.song.packed_track_mut(track).unwrap_or_default() {
            event.tick = start_tick.saturating_add(event.tick);
            self.end_tick = event.tick;
        }
        self.add_meta_events(self.song.track_range(track), start_tick);
    }

    /// Takes the tempos, time signatures, cues and lanes from a range of events whose tracks
    /// begin at `start_tick`.
    fn add_meta_events(&mut self, range: Range<usize>, start_tick: u64) {
        let events = (range.start as u32..).zip(self.song.events.get(range).unwrap_or_default());
        let mut meta_events: Vec<_> = events.filter(|(_, event)| event.kind.is_meta()).collect();
        for &(index, event) in &meta_events {
            if let SongEvent::Meta(meta) = self.song.unpack(event) {
                self.lane_changes.observe(index, event.track, meta);
            }
        }
        meta_events.sort_by_key(|(_, event)| event.tick);
        for (index, event) in meta_events {
            let SongEvent::Meta(meta) = self.song.unpack(event) else { continue };
            if let MetaEvent::Tempo { microseconds } = meta {
                self.tempo_map.set_tempo(event.tick, event.tick - start_tick, microseconds);
            } else if let MetaEvent::Marker { .. } = meta {
                self.markers.push(index);
                self.cues.push(index);
            } else if let MetaEvent::Lyric { .. } | MetaEvent::Text { .. } = meta {
                self.cues.push(index);
            } else if let Some((numerator, denominator)) = meta.time_signature() {
                let quarters = self.tempo_map.beat_at(event.tick);
                self.bars.set_time_signature(event.tick, quarters, numerator, denominator);
            }
        }
    }

    /// Replaces each SysEx part and each escape in the order by the messages that it completes.
    fn join_sysex_parts(&mut self) -> Result<(), SongTooLarge> {
        let mut joiner = SysexJoiner::default();
        for index in std::mem::take(&mut self.order) {
            match self.song.events.get(index as usize) {
                Some(&part) if part.kind.is_sysex_part() => {
                    self.order.extend(joiner.feed(&mut self.song, part)?);
                    self.last_parts.resize(joiner.messages.len(), index);
                }
                _ => self.order.push(index),
            }
        }
        self.song.events.append(&mut joiner.messages);
        self.order.shrink_to_fit();
        Ok(())
    }

    pub const fn format(&self) -> u16 {
        self.song.format
    }

    pub const fn division(&self) -> Division {
        self.song.division
    }

    pub const fn track_count(&self) -> usize {
        self.song.track_count()
    }

    /// The tick at which the last track ends.
    pub const fn end_tick(&self) -> u64 {
        self.end_tick
    }

    /// Up to `count` events of a track, from the one with the index `first`. They are as the file
    /// has them, but their ticks count from the start of the song, also in format 2.
    pub fn track_events(
        &self,
        track: usize,
        first: usize,
        count: usize,
    ) -> impl DoubleEndedIterator<Item = (u64, SongEvent<'_>)> {
        let track_range = self.song.track_range(track);
        let start = track_range.start.saturating_add(first);
        let end = start.saturating_add(count).min(track_range.end).min(self.first_joined());
        let events = self.song.events.get(start..end).unwrap_or_default();
        events.iter().map(|event| (event.tick, self.song.unpack(event)))
    }

    /// The index of the first event that is a message joined from parts.
    const fn first_joined(&self) -> usize {
        self.song.events.len() - self.last_parts.len()
    }

    pub const fn message_count(&self) -> usize {
        self.order.len()
    }

    #[inline]
    pub fn message(&self, index: usize) -> Option<ScoreMessage<'_>> {
        let event = self.song.events.get(*self.order.get(index)? as usize)?;
        match self.song.unpack(event) {
            SongEvent::Message(message) => {
                Some(ScoreMessage { index, tick: event.tick, track: event.track, message })
            }
            _ => None,
        }
    }

    /// The messages whose indices are in the range.
    pub fn messages(
        &self,
        range: Range<usize>,
    ) -> impl DoubleEndedIterator<Item = ScoreMessage<'_>> {
        (range.start..range.end.min(self.message_count())).filter_map(|index| self.message(index))
    }

    /// The messages that have these indices.
    pub fn messages_at(&self, indices: &[u32]) -> impl Iterator<Item = ScoreMessage<'_>> {
        indices.iter().filter_map(|&index| self.message(index as usize))
    }

    /// The index of the first message that is after `time`.
    pub fn index_after(&self, time: u64) -> usize {
        self.index_at(time.saturating_add(1))
    }

    /// The index of the first message that is not before `time`, in nanoseconds from the start.
    pub fn index_at(&self, time: u64) -> usize {
        self.count_before(&self.order, time)
    }

    /// The index of the first cue that is not before `time`. A *cue* is a lyric, a text or a
    /// marker.
    pub fn cue_index_at(&self, time: u64) -> usize {
        self.count_before(&self.cues, time)
    }

    /// The cue with this index in playing order, and its tick.
    pub fn cue(&self, index: usize) -> Option<(u64, MetaEvent<'_>)> {
        let event = self.song.events.get(*self.cues.get(index)? as usize)?;
        match self.song.unpack(event) {
            SongEvent::Meta(meta) => Some((event.tick, meta)),
            _ => None,
        }
    }

    /// How many of the events, which are in playing order, come before `time`.
    fn count_before(&self, events: &[u32], time: u64) -> usize {
        events.partition_point(|&index| {
            let event = self.song.events.get(index as usize);
            event.is_some_and(|event| self.time_at(event.tick) < time)
        })
    }

    #[inline]
    pub fn lane(&self, message: &ScoreMessage) -> Lane {
        let event = self.order.get(message.index).copied().unwrap_or(0);
        let joined = (event as usize).checked_sub(self.first_joined());
        let last_part = joined.and_then(|joined| self.last_parts.get(joined));
        let event = last_part.copied().unwrap_or(event);
        self.lane_changes.lane_of(event, message.track, message.message.channel())
    }

    pub(super) fn device_name(&self, lane: Lane) -> Option<&[u8]> {
        lane.device_name(&self.song)
    }

    /// The bytes that the song's events take, which is most of a score's memory.
    pub const fn song_size(&self) -> usize {
        self.song.size()
    }

    /// Whether some channel is used under two ports or two device names, so that one output would
    /// mix parts that are meant for different instruments. This may read the whole song.
    pub fn merges_ports(&self) -> bool {
        let messages = self.messages(0..self.message_count());
        !self.lane_changes.is_empty() && share_a_channel(messages.map(|next| self.lane(&next)))
    }

    /// The nanoseconds from the start of the song to the tick.
    pub fn time_at(&self, tick: u64) -> u64 {
        self.tempo_map.time_at(tick)
    }

    /// The nanoseconds until the end of the last track.
    pub fn duration(&self) -> u64 {
        self.time_at(self.end_tick)
    }

    /// The first of these is at tick 0. A song with no track has none.
    pub fn tempo_changes(&self) -> Vec<TempoChange> {
        if self.song.track_count() == 0 { Vec::new() } else { self.tempo_map.changes() }
    }

    /// The tick of the earliest marker with this text.
    pub(super) fn marker_tick(&self, text: &[u8]) -> Option<u64> {
        let first = self.markers.partition_point(|&index| self.marker(index) < Some((text, 0)));
        let (found, tick) = self.marker(*self.markers.get(first)?)?;
        (found == text).then_some(tick)
    }

    /// The text and the tick of the marker event with this index.
    fn marker(&self, index: u32) -> Option<(&[u8], u64)> {
        let event = self.song.events.get(index as usize)?;
        match self.song.unpack(event) {
            SongEvent::Meta(MetaEvent::Marker { text }) => Some((text, event.tick)),
            _ => None,
        }
    }
}

/// Makes whole messages from the SysEx parts and the escapes of each track.
#[derive(Default)]
struct SysexJoiner {
    /// One for each track, by its number.
    framers: BTreeMap<u16, Framer>,
    /// These are appended to the song's events when the score is complete.
    messages: Vec<PackedEvent>,
}

impl SysexJoiner {
    /// Returns the event indices of the messages that `part` completes.
    fn feed(&mut self, song: &mut Song, part: PackedEvent) -> Result<Range<u32>, SongTooLarge> {
        let bytes = match song.unpack(&part) {
            SongEvent::SysExStart(bytes) => [&[SYSEX_START], bytes].concat(),
            SongEvent::Escape(bytes) => bytes.to_vec(),
            SongEvent::Message(_) | SongEvent::Meta(_) => Vec::new(),
        };
        let first_index = song.events.len() + self.messages.len();
        let mut is_too_large = false;
        let framer = self.framers.entry(part.track).or_insert_with(|| Framer::new(usize::MAX));
        // The reader has already warned of the bytes that make no message.
        framer.feed(&bytes, &mut |frame| {
            let Some(message) = frame.as_ref().ok().and_then(SendableMessage::of) else { return };
            match song.pack(part.tick, part.track, SongEvent::Message(message)) {
                Ok(packed) if self.messages.len() < MAX_EVENTS => self.messages.push(packed),
                _ => is_too_large = true,
            }
        });
        if is_too_large {
            return Err(SongTooLarge);
        }
        Ok(first_index as u32..(song.events.len() + self.messages.len()) as u32)
    }
}

/// Returns the indices of all but the meta events, in the order of their ticks. Equal ticks keep
/// their order.
///
/// This is a bucket sort, because a general sort would take longer than parsing the file does.
fn sort_by_tick(events: &[PackedEvent], last_tick: u64) -> Vec<u32> {
    let max_buckets = (events.len() / EVENTS_PER_BUCKET) as u64 + 1;
    // Each bucket covers a power of two of ticks, so that finding it takes only a shift.
    let shift = (last_tick / max_buckets).checked_ilog2().map_or(0, |bits| bits + 1).min(63);
    let bucket_of = |event: &PackedEvent| (event.tick >> shift) as usize;

    // Count the events of each bucket, and then turn each count into the bucket's first position.
    let mut next_positions = vec![0u32; (last_tick >> shift) as usize + 1];
    for event in events {
        if !event.kind.is_meta()
            && let Some(count) = next_positions.get_mut(bucket_of(event))
        {
            *count += 1;
        }
    }
    let mut total = 0;
    for position in &mut next_positions {
        total += std::mem::replace(position, total);
    }

    let mut indices = vec![0u32; total as usize];
    for (index, event) in (0..).zip(events) {
        if !event.kind.is_meta()
            && let Some(position) = next_positions.get_mut(bucket_of(event))
            && let Some(place) = indices.get_mut(*position as usize)
        {
            *place = index;
            *position += 1;
        }
    }

    // Each position has now advanced to the end of its bucket.
    if shift > 0 {
        let mut start = 0;
        for end in next_positions {
            if let Some(bucket) = indices.get_mut(start as usize..end as usize) {
                bucket.sort_by_key(|&index| events.get(index as usize).map(|event| event.tick));
            }
            start = end;
        }
    }
    indices
}
