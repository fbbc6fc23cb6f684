//! What a file holds.

use super::meta::Meta;
use crate::wire::Wire;

pub const MAX_EVENTS: usize = 1 << 23;

/// Each event with its tick, counted from the start.
pub type Track<'a> = Vec<(u64, Event<'a>)>;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Song<'a> {
    pub format: u16,
    pub division: Division,
    pub tracks: Vec<Track<'a>>,
    /// Those of unknown types.
    pub chunks: Vec<([u8; 4], &'a [u8])>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Division {
    TicksPerQuarter(u16),
    /// 29 frames a second stand for 29.97.
    Smpte {
        frames: u8,
        ticks: u8,
    },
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

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event<'a> {
    Message(Wire),
    Meta(Meta<'a>),
    /// What follows the F0 of a SysEx that doesn't end in this event.
    SysExStart(&'a [u8]),
    /// Bytes to send as they are, such as the further parts of a SysEx.
    Escape(&'a [u8]),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fault {
    // Errors
    NotMidi,
    BadHeader,
    BadLength,
    MissingStatus,
    BadDataByte,
    SongTooLarge,
    // Warnings
    CutShort,
    WrongTrackLength,
    WrongTrackCount,
    MissingEnd,
    SkippedBytes,
    StrayMessage,
    UnterminatedSysex,
    Unsendable,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Damage {
    pub fault: Fault,
    pub offset: usize,
}

impl Fault {
    pub const fn at(self, offset: usize) -> Damage {
        Damage { fault: self, offset }
    }

    pub const fn name(self) -> &'static str {
        match self {
            Self::NotMidi => "not_midi",
            Self::BadHeader => "bad_header",
            Self::BadLength => "bad_length",
            Self::MissingStatus => "missing_status",
            Self::BadDataByte => "bad_data_byte",
            Self::SongTooLarge => "song_too_large",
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

/// The first 100 of each kind.
#[derive(Default)]
pub(super) struct Warnings {
    pub list: Vec<Damage>,
    counts: std::collections::BTreeMap<Fault, usize>,
}

impl Warnings {
    pub fn add(&mut self, fault: Fault, offset: usize) {
        let count = self.counts.entry(fault).or_default();
        *count += 1;
        self.list.extend((*count <= 100).then_some(fault.at(offset)));
    }
}
