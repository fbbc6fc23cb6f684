//! A song in memory. It is packed into two arrays, so that its size stays in proportion to its
//! file: 16 bytes for each event, and the data of its SysEx and meta events.

use std::fmt;
use std::ops::{Deref, Range};

use super::meta::MetaEvent;
use crate::range::OutOfRange;
use crate::raw_message::{RawMessage, ShortMessage};
use crate::status::{CHANNEL_MASK, SYSEX_END, SYSEX_START};

/// The most events that a song can have, counting the ends of its tracks.
pub const MAX_EVENTS: usize = 1 << 23;
/// The data of the largest file fits into this twice, which a [`super::Score`] needs when it joins
/// the parts of SysEx.
const MAX_DATA_BYTES: usize = 640 << 20;
/// In [`Song::data`], each event's bytes follow their length, which takes this many bytes.
const LENGTH_BYTES: usize = size_of::<u32>();

/// The length of a tick, as the file's header gives it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Division {
    /// A tick is a fraction of a quarter note, so its length follows the tempo.
    TicksPerQuarter(u16),
    /// A tick is a fraction of a video frame. 29 frames a second stand for 29.97.
    Smpte { frames: u8, ticks: u8 },
}

impl Division {
    pub const fn is_valid(self) -> bool {
        matches!(
            self,
            Self::TicksPerQuarter(1..0x8000)
                | Self::Smpte { frames: 24 | 25 | 29 | 30, ticks: 1.. }
        )
    }
}

/// One whole, valid MIDI message of a song. It dereferences to its bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SendableMessage<'a> {
    Short(ShortMessage),
    /// A SysEx, with its F0 and F7.
    SysEx(&'a [u8]),
}

impl<'a> SendableMessage<'a> {
    /// Returns `None` for MIDI 2.0 packets, which a song can't hold.
    pub fn of(message: &'a RawMessage) -> Option<Self> {
        match message {
            RawMessage::Short(short) => Some(Self::Short(*short)),
            RawMessage::SysEx(bytes) => Some(Self::SysEx(bytes)),
            RawMessage::Packet(_) | RawMessage::SysexPackets(_) => None,
        }
    }

    /// Returns `None` for a system message.
    pub fn channel(&self) -> Option<u8> {
        match self {
            Self::Short(short) if short.status() < SYSEX_START => {
                Some(short.status() & CHANNEL_MASK)
            }
            _ => None,
        }
    }
}

impl Deref for SendableMessage<'_> {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match self {
            Self::Short(short) => short,
            Self::SysEx(bytes) => bytes,
        }
    }
}

/// An event of a track. It borrows its bytes from the song.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SongEvent<'a> {
    Message(SendableMessage<'a>),
    Meta(MetaEvent<'a>),
    /// The bytes after the F0 of a SysEx that does not end in this event.
    SysExStart(&'a [u8]),
    /// Bytes to send as they are, such as the further parts of a SysEx.
    Escape(&'a [u8]),
}

/// The song has reached its limit of events, tracks or bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SongTooLarge;

impl fmt::Display for SongTooLarge {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "a song has at most {MAX_EVENTS} events, 65,535 tracks and 256 MiB")
    }
}

impl std::error::Error for SongTooLarge {}

/// Says how to read a [`PackedEvent`]'s `value`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum PackedKind {
    /// The value holds the message's bytes.
    Short,
    /// The value is the tempo.
    Tempo,
    // For the other kinds, the value is an offset into the song's data.
    SysEx,
    /// The data has an F0 and an F7 added, so that changing the kind is enough to end the SysEx.
    SysExStart,
    Escape,
    /// The byte is the meta event's type.
    Meta(u8),
}

impl PackedKind {
    pub const fn is_meta(self) -> bool {
        matches!(self, Self::Tempo | Self::Meta(_))
    }

    pub const fn is_sysex_part(self) -> bool {
        matches!(self, Self::SysExStart | Self::Escape)
    }
}

#[derive(Clone, Copy, Debug)]
pub(super) struct PackedEvent {
    pub tick: u64,
    value: u32,
    /// Counts from 0.
    pub track: u16,
    pub kind: PackedKind,
}

const _: () = assert!(size_of::<PackedEvent>() == 16);

/// The contents of a MIDI file.
///
/// Build one by calling [`Song::start_track`] and then [`Song::push`] for each of that track's
/// events. The events of each track must be in the order of their ticks, which count from the start
/// of the track. Call [`Song::sort_tracks`] last if they were pushed in another order.
#[derive(Clone, Debug)]
pub struct Song {
    /// 0 has one track, 1 has tracks that play together, and 2 has tracks that follow each other.
    pub format: u16,
    pub division: Division,
    /// The type and the contents of each chunk that is neither the header nor a track.
    pub other_chunks: Vec<([u8; 4], Vec<u8>)>,
    /// The events of all tracks, one track after another.
    pub(super) events: Vec<PackedEvent>,
    /// Whether a SysEx start or an escape has been added. Few songs have any.
    pub(super) has_sysex_parts: bool,
    /// For each track, the index of its first event.
    track_starts: Vec<usize>,
    /// The bytes of the events that don't fit into a [`PackedEvent`].
    data: Vec<u8>,
    /// What is wrong with the first meta event that no file can hold. Such a song can be played,
    /// but not written.
    unwritable: Option<OutOfRange>,
}

impl Song {
    pub const fn new(format: u16, division: Division) -> Self {
        Self {
            format,
            division,
            other_chunks: Vec::new(),
            events: Vec::new(),
            has_sysex_parts: false,
            track_starts: Vec::new(),
            data: Vec::new(),
            unwritable: None,
        }
    }

    pub const fn track_count(&self) -> usize {
        self.track_starts.len()
    }

    /// The events of the track with this index, each with its tick.
    pub fn track(&self, track: usize) -> impl DoubleEndedIterator<Item = (u64, SongEvent<'_>)> {
        self.packed_track(track).iter().map(|event| (event.tick, self.unpack(event)))
    }

    /// Fails if a meta event has a field that is too large for a file.
    pub const fn check_writable(&self) -> Result<(), OutOfRange> {
        match self.unwritable {
            Some(error) => Err(error),
            None => Ok(()),
        }
    }

    pub fn start_track(&mut self) -> Result<(), SongTooLarge> {
        if self.track_count() > u16::MAX.into() {
            return Err(SongTooLarge);
        }
        self.track_starts.push(self.events.len());
        Ok(())
    }

    /// Adds an event to the track that was started last.
    pub fn push(&mut self, tick: u64, event: SongEvent) -> Result<(), SongTooLarge> {
        if self.events.len() >= MAX_EVENTS {
            return Err(SongTooLarge);
        }
        let packed = self.pack(tick, self.last_track(), event)?;
        self.has_sysex_parts |= packed.kind.is_sysex_part();
        self.events.push(packed);
        Ok(())
    }

    /// Puts the events of each track in the order of their ticks. Equal ticks keep their order.
    pub fn sort_tracks(&mut self) {
        for track in 0..self.track_count() {
            if let Some(events) = self.packed_track_mut(track) {
                events.sort_by_key(|event| event.tick);
            }
        }
    }

    /// Frees the spare capacity that building the song has left.
    pub fn shrink_to_fit(&mut self) {
        self.events.shrink_to_fit();
        self.data.shrink_to_fit();
    }

    /// The bytes that the events and their data take.
    pub(super) const fn size(&self) -> usize {
        self.events.len() * size_of::<PackedEvent>() + self.data.len()
    }

    /// The same as [`Song::push`] for a short message, but fast enough for the reader's inner loop.
    /// The caller keeps to the limit of events.
    #[inline]
    pub(super) fn push_short(&mut self, tick: u64, message: ShortMessage) {
        let value = pack_short(message);
        let track = self.last_track();
        self.events.push(PackedEvent { tick, value, track, kind: PackedKind::Short });
    }

    /// Removes the track that was started last.
    pub(super) fn remove_last_track(&mut self) {
        if let Some(start) = self.track_starts.pop() {
            self.events.truncate(start);
        }
    }

    /// Stores the event's data, and returns the packed event without adding it to a track.
    pub(super) fn pack(
        &mut self,
        tick: u64,
        track: u16,
        event: SongEvent,
    ) -> Result<PackedEvent, SongTooLarge> {
        let (kind, value) = match event {
            SongEvent::Message(SendableMessage::Short(short)) => {
                (PackedKind::Short, pack_short(short))
            }
            SongEvent::Message(SendableMessage::SysEx(bytes)) => {
                (PackedKind::SysEx, self.store(&[bytes])?)
            }
            SongEvent::SysExStart(part) => {
                (PackedKind::SysExStart, self.store(&[&[SYSEX_START], part, &[SYSEX_END]])?)
            }
            SongEvent::Escape(bytes) => (PackedKind::Escape, self.store(&[bytes])?),
            SongEvent::Meta(meta) => self.pack_meta(meta)?,
        };
        Ok(PackedEvent { tick, value, track, kind })
    }

    fn pack_meta(&mut self, meta: MetaEvent) -> Result<(PackedKind, u32), SongTooLarge> {
        // A tempo that was given as an event of unknown type must count as a tempo too.
        let meta = match meta {
            MetaEvent::Other { kind, data } => MetaEvent::decode(kind, data),
            known => known,
        };
        let encoded = meta.encode();
        if let Err(error) = encoded {
            self.unwritable.get_or_insert(error);
        }
        match (meta, encoded) {
            (MetaEvent::Tempo { microseconds }, _) => Ok((PackedKind::Tempo, microseconds)),
            (_, Ok((kind, data))) => Ok((PackedKind::Meta(kind), self.store(&[&data])?)),
            // An empty escape sends nothing, and keeps the tick, which may be the track's last.
            (_, Err(_)) => Ok((PackedKind::Escape, self.store(&[])?)),
        }
    }

    #[inline]
    pub(super) fn unpack(&self, event: &PackedEvent) -> SongEvent<'_> {
        match event.kind {
            PackedKind::Short => {
                let [status, first, second, _] = event.value.to_le_bytes();
                let short = ShortMessage::new_unchecked([status, first, second]);
                SongEvent::Message(SendableMessage::Short(short))
            }
            PackedKind::Tempo => SongEvent::Meta(MetaEvent::Tempo { microseconds: event.value }),
            PackedKind::SysEx => SongEvent::Message(SendableMessage::SysEx(self.stored(event))),
            PackedKind::SysExStart => match self.stored(event) {
                [SYSEX_START, part @ .., SYSEX_END] | part => SongEvent::SysExStart(part),
            },
            PackedKind::Escape => SongEvent::Escape(self.stored(event)),
            PackedKind::Meta(kind) => SongEvent::Meta(MetaEvent::decode(kind, self.stored(event))),
        }
    }

    pub(super) fn packed_track(&self, track: usize) -> &[PackedEvent] {
        self.events.get(self.track_range(track)).unwrap_or_default()
    }

    pub(super) fn packed_track_mut(&mut self, track: usize) -> Option<&mut [PackedEvent]> {
        let range = self.track_range(track);
        self.events.get_mut(range)
    }

    /// The indices of the track's events. It is empty for a track that does not exist.
    pub(super) fn track_range(&self, track: usize) -> Range<usize> {
        let start_of = |track| self.track_starts.get(track).copied().unwrap_or(self.events.len());
        start_of(track)..start_of(track + 1)
    }

    #[inline]
    const fn last_track(&self) -> u16 {
        self.track_count().saturating_sub(1) as u16
    }

    /// Appends the parts to the data as one entry, and returns its offset.
    fn store(&mut self, parts: &[&[u8]]) -> Result<u32, SongTooLarge> {
        let offset = self.data.len();
        let length: usize = parts.iter().map(|part| part.len()).sum();
        if offset + LENGTH_BYTES + length > MAX_DATA_BYTES {
            return Err(SongTooLarge);
        }
        self.data.reserve(LENGTH_BYTES + length);
        self.data.extend_from_slice(&(length as u32).to_le_bytes());
        for part in parts {
            self.data.extend_from_slice(part);
        }
        Ok(offset as u32)
    }

    fn stored(&self, event: &PackedEvent) -> &[u8] {
        let entry = self.data.get(event.value as usize..).unwrap_or_default();
        let Some((length, rest)) = entry.split_first_chunk() else { return &[] };
        rest.get(..u32::from_le_bytes(*length) as usize).unwrap_or_default()
    }
}

#[inline]
const fn pack_short(message: ShortMessage) -> u32 {
    let [status, first, second] = message.padded();
    u32::from_le_bytes([status, first, second, 0])
}
