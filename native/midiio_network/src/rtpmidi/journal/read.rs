//! Reads a journal.
//!
//! Each structure with a LENGTH field is stepped over by that field, because Apple's channel
//! journals can end with a byte that their table of contents doesn't announce.

use midiio_core::status::{CHANNEL_COUNT, CHANNEL_MASK, DATA_MAX, controller as cc};

use super::format::{
    FLAG, LENGTH_MASK, MAX_LOGS, chapter, has_flag, header, note_offs, parameter, value_of,
};
use super::parameters::ParameterNumber;
use super::state::{Bank, DEFAULT_RELEASE_VELOCITY, KeyState, Program};
use crate::cursor::Cursor;

// The second byte of a log in chapter C, if it has its flag. It then holds a count, not a value.
const COUNTS_MESSAGES: u8 = 0x40;
const COUNT_IS_ODD: u8 = 0x01;

/// A journal whose channel journals have been found, but not read.
pub struct Journal<'a> {
    /// The sequence number of the oldest packet that it describes completely.
    pub checkpoint: u16,
    pub(super) has_system_journal: bool,
    pub(super) channels: [Option<&'a [u8]>; CHANNEL_COUNT],
}

impl<'a> Journal<'a> {
    pub(in crate::rtpmidi) fn parse(cursor: &mut Cursor<'a>) -> Option<Self> {
        let flags = cursor.u8()?;
        let mut journal = Self {
            checkpoint: cursor.u16()?,
            has_system_journal: flags & header::HAS_SYSTEM_JOURNAL != 0,
            channels: [None; CHANNEL_COUNT],
        };
        if journal.has_system_journal {
            read_sized(cursor)?;
        }
        if flags & header::HAS_CHANNEL_JOURNALS != 0 {
            for _ in 0..=flags & header::CHANNEL_COUNT_MASK {
                let (first, contents) = read_sized(cursor)?;
                let channel = first >> header::CHANNEL_SHIFT & CHANNEL_MASK;
                *journal.channels.get_mut(usize::from(channel))? = Some(contents);
            }
        }
        Some(journal)
    }
}

/// Reads a structure with a LENGTH field. Returns its first byte, and what follows its second.
fn read_sized<'a>(cursor: &mut Cursor<'a>) -> Option<(u8, &'a [u8])> {
    let header @ [first, _] = cursor.array()?;
    let len = usize::from(u16::from_be_bytes(header) & LENGTH_MASK);
    Some((first, cursor.bytes(len.checked_sub(header.len())?)?))
}

/// What a channel journal says. All lists have the oldest entry first.
#[derive(Default)]
pub(super) struct ChannelJournal {
    pub program: Option<Program>,
    /// Controllers with their values.
    pub controllers: Vec<(u8, u8)>,
    pub parameters: Option<ParameterChapter>,
    pub bend: Option<[u8; 2]>,
    /// The keys of chapter N, with what chapter E adds.
    pub keys: Vec<(u8, KeyState)>,
    pub pressure: Option<u8>,
    /// Keys with their pressures.
    pub key_pressures: Vec<(u8, u8)>,
}

pub(super) struct ParameterChapter {
    /// Parameters with the MSB and the LSB of their values.
    pub values: Vec<(ParameterNumber, Option<u8>, Option<u8>)>,
    pub selection: ParameterSelection,
}

pub(super) enum ParameterSelection {
    None,
    /// The parameter of the last log is selected.
    LastLog,
    /// The latest message was the MSB of a parameter's number.
    PendingMsb {
        is_registered: bool,
        msb: u8,
    },
}

impl ChannelJournal {
    /// Reads the table of contents and the chapters.
    pub fn parse(contents: &[u8]) -> Option<Self> {
        let (cursor, mut journal) = (&mut Cursor(contents), Self::default());
        let chapters = cursor.u8()?;
        if chapters & chapter::P != 0 {
            let [number, msb, lsb] = cursor.array()?;
            let bank = Bank { msb: value_of(msb), lsb: value_of(lsb), precedes_reset: false };
            let bank = has_flag(msb).then_some(bank);
            journal.program = Some(Program { number: value_of(number), bank });
        }
        if chapters & chapter::C != 0 {
            journal.controllers = controller_values(read_pairs(cursor)?);
        }
        if chapters & chapter::M != 0 {
            journal.parameters = Some(read_parameters(cursor)?);
        }
        if chapters & chapter::W != 0 {
            journal.bend = Some(cursor.array()?.map(value_of));
        }
        if chapters & chapter::N != 0 {
            journal.keys = read_notes(cursor)?;
        }
        if chapters & chapter::E != 0 {
            for &[key, extra] in read_pairs(cursor)? {
                journal.add_note_extra(value_of(key), extra);
            }
        }
        if chapters & chapter::T != 0 {
            journal.pressure = Some(value_of(cursor.u8()?));
        }
        if chapters & chapter::A != 0 {
            let logs = read_pairs(cursor)?.iter();
            journal.key_pressures = logs.map(|log| log.map(value_of).into()).collect();
        }
        Some(journal)
    }

    fn add_note_extra(&mut self, key: u8, extra: u8) {
        let Some((_, state)) = self.keys.iter_mut().find(|(other, _)| *other == key) else {
            return;
        };
        if !has_flag(extra) {
            state.count = extra.max(u8::from(state.is_on));
        } else if !state.is_on {
            state.velocity = value_of(extra);
        }
    }
}

/// Reads chapter C, E or A.
fn read_pairs<'a>(cursor: &mut Cursor<'a>) -> Option<&'a [[u8; 2]]> {
    let count = usize::from(value_of(cursor.u8()?)) + 1;
    Some(cursor.bytes(2 * count)?.as_chunks().0)
}

/// Finds the last value of each controller. A log may instead count how often a switch has been
/// toggled, or how often the controller was sent. That is used only if no log has the value, and
/// a count of messages only for the mode messages, whose value doesn't matter.
fn controller_values(logs: &[[u8; 2]]) -> Vec<(u8, u8)> {
    let mut values: Vec<(u8, u8)> = Vec::new();
    for &[number, second] in logs {
        let controller = value_of(number);
        let has_value = |&[other, second]: &[u8; 2]| value_of(other) == controller && second < FLAG;
        let value = if !has_flag(second) {
            second
        } else if logs.iter().any(has_value) {
            continue;
        } else if second & COUNTS_MESSAGES == 0 {
            if second & COUNT_IS_ODD != 0 { DATA_MAX } else { 0 }
        } else if controller >= cc::ALL_SOUND_OFF {
            0
        } else {
            continue;
        };
        values.retain(|(other, _)| *other != controller);
        values.push((controller, value));
    }
    values
}

fn read_parameters(cursor: &mut Cursor) -> Option<ParameterChapter> {
    let (flags, contents) = read_sized(cursor)?;
    let mut cursor = Cursor(contents);
    let selection = if flags & parameter::HAS_PENDING_MSB != 0 {
        let pending = cursor.u8()?;
        ParameterSelection::PendingMsb { is_registered: !has_flag(pending), msb: value_of(pending) }
    } else if flags & parameter::IS_SELECTED != 0 {
        ParameterSelection::LastLog
    } else {
        ParameterSelection::None
    };
    // If all numbers are of one kind and below 128, the logs leave out the byte that says so.
    let common_byte = match flags & parameter::ALL_BELOW_128 {
        0 => None,
        _ if flags & parameter::ALL_REGISTERED != 0 => Some(0),
        _ if flags & parameter::ALL_NON_REGISTERED != 0 => Some(FLAG),
        _ => None,
    };
    let mut values = Vec::new();
    while !cursor.is_empty() {
        let lsb = value_of(cursor.u8()?);
        let second = common_byte.or_else(|| cursor.u8())?;
        let number =
            ParameterNumber { is_registered: !has_flag(second), msb: value_of(second), lsb };
        let fields = cursor.u8()?;
        let mut read_entry = |field| match fields & field {
            0 => Some(None),
            _ => Some(Some(value_of(cursor.u8()?))),
        };
        let entry_msb = read_entry(parameter::HAS_ENTRY_MSB)?;
        values.push((number, entry_msb, read_entry(parameter::HAS_ENTRY_LSB)?));
        for (field, len) in parameter::COUNT_FIELDS {
            if fields & field != 0 {
                cursor.bytes(len)?;
            }
        }
    }
    Some(ParameterChapter { values, selection })
}

fn read_notes(cursor: &mut Cursor) -> Option<Vec<(u8, KeyState)>> {
    let [first, range] = cursor.array()?;
    let mut count = usize::from(value_of(first));
    if count == MAX_LOGS - 1 && range == note_offs::NONE_WITH_ALL_KEYS_ON {
        count = MAX_LOGS;
    }
    let mut keys = Vec::new();
    // A log's flag advises whether to play the note. Apple never sets it, so it is ignored.
    for &log in cursor.bytes(2 * count)?.as_chunks().0 {
        let [key, velocity] = log.map(value_of);
        if velocity > 0 {
            keys.push((key, KeyState { is_on: true, velocity, count: 1 }));
        }
    }
    let off = KeyState { is_on: false, velocity: DEFAULT_RELEASE_VELOCITY, count: 0 };
    for index in range >> 4..=range & 0x0F {
        let bits = cursor.u8()?;
        for bit in (0..note_offs::KEYS_PER_BYTE).filter(|bit| bits & FLAG >> bit != 0) {
            keys.push((index * note_offs::KEYS_PER_BYTE + bit, off));
        }
    }
    Some(keys)
}
