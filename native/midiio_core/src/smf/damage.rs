//! What can be wrong with a MIDI file, and where.

use std::collections::BTreeMap;
use std::fmt;

/// A badly damaged file has a fault in every few bytes, and a list of all would help nobody.
const MAX_WARNINGS_PER_FAULT: usize = 100;

/// A kind of damage. The first four make a file unreadable, and the reader repairs the others.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum SongFault {
    /// The file has no header chunk.
    NotMidi,
    /// The header is cut off, or its format or division is invalid.
    BadHeader,
    /// A delta time or a length takes more than four bytes.
    BadLength,
    /// The file has too many bytes, events or chunks.
    SongTooLarge,
    /// Data bytes come before the track's first status byte. They are skipped.
    MissingStatus,
    /// A data byte is above 127. A value becomes 127, and an event whose key or controller number
    /// is affected is skipped.
    BadDataByte,
    /// The file or the track ends inside an event, which is left out.
    CutShort,
    /// A track does not end where its stated length says.
    WrongTrackLength,
    /// The header's number of tracks does not fit the file or its format.
    WrongTrackCount,
    /// A track has no end-of-track event. One is added.
    MissingEnd,
    /// Bytes that belong to no track of the song are skipped.
    SkippedBytes,
    /// A system message stands in a track without an escape. It is skipped.
    StrayMessage,
    /// A SysEx has no F7 and no further part. The F7 is added.
    UnterminatedSysex,
    /// An escape, or a part of a SysEx, makes no whole message. It is kept, but not played.
    Unsendable,
}

impl SongFault {
    pub const fn at(self, offset: usize) -> SongDamage {
        SongDamage { fault: self, offset }
    }

    /// The atom that stands for the fault in Erlang.
    pub const fn name(self) -> &'static str {
        match self {
            Self::NotMidi => "not_midi",
            Self::BadHeader => "bad_header",
            Self::BadLength => "bad_length",
            Self::SongTooLarge => "song_too_large",
            Self::MissingStatus => "missing_status",
            Self::BadDataByte => "bad_data_byte",
            Self::CutShort => "cut_short",
            Self::WrongTrackLength => "wrong_track_length",
            Self::WrongTrackCount => "wrong_track_count",
            Self::MissingEnd => "missing_end",
            Self::SkippedBytes => "skipped_bytes",
            Self::StrayMessage => "stray_message",
            Self::UnterminatedSysex => "unterminated_sysex",
            Self::Unsendable => "unsendable",
        }
    }
}

/// A fault, and its offset in bytes from the start of the file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SongDamage {
    pub fault: SongFault,
    pub offset: usize,
}

impl fmt::Display for SongDamage {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{} at offset {}", self.fault.name(), self.offset)
    }
}

impl std::error::Error for SongDamage {}

/// The damage that the reader has repaired so far.
#[derive(Default)]
pub(super) struct Warnings(BTreeMap<SongFault, Vec<usize>>);

impl Warnings {
    #[cold]
    pub fn add(&mut self, fault: SongFault, offset: usize) {
        let offsets = self.0.entry(fault).or_default();
        if offsets.len() < MAX_WARNINGS_PER_FAULT {
            offsets.push(offset);
        }
    }

    /// Whether a track at or after the offset has ended inside an event, or before its last one.
    pub fn has_cut_short_from(&self, first_offset: usize) -> bool {
        let faults = [SongFault::CutShort, SongFault::MissingEnd];
        faults.iter().filter_map(|fault| self.0.get(fault)).flatten().any(|&at| at >= first_offset)
    }

    /// Forgets the damage in a part of the file that turned out not to belong to the song.
    pub fn forget_from(&mut self, first_offset: usize) {
        for offsets in self.0.values_mut() {
            offsets.retain(|&offset| offset < first_offset);
        }
    }

    pub fn into_sorted(self) -> Vec<SongDamage> {
        let mut list = Vec::new();
        for (fault, offsets) in self.0 {
            list.extend(offsets.into_iter().map(|offset| fault.at(offset)));
        }
        list.sort_by_key(|damage| damage.offset);
        list
    }
}
