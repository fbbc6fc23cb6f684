//! Writes a song. Each message has its status, and each track one end.

use super::chunks::{HEADER, MAX_CHUNKS, MAX_FILE_BYTES, TRACK, is_other_type};
use super::meta::Meta;
use super::song::{Division, Event, Song, Track};
use crate::range::{OutOfRange, at_most};
use crate::status::{self, SYSEX_END, SYSEX_START};

const MAX_NUMBER: u32 = 0x0FFF_FFFF;

/// The tracks must be in the order of their ticks.
pub fn write(song: &Song) -> Result<Vec<u8>, OutOfRange> {
    let chunks = |name, count: usize| {
        at_most(name, u32::try_from(count).unwrap_or(u32::MAX), MAX_CHUNKS as u32)
    };
    let division = match song.division {
        Division::TicksPerQuarter(ticks) => ticks.to_be_bytes(),
        Division::Smpte { frames, ticks } => [frames.wrapping_neg(), ticks],
    };
    let (format, tracks) = (
        at_most("the format", song.format, 2)?,
        chunks("the number of tracks", song.tracks.len())? as u16,
    );
    chunks("the number of chunks", song.chunks.len())?;
    let mut file = Vec::new();
    chunk(
        &mut file,
        HEADER,
        [format.to_be_bytes(), tracks.to_be_bytes(), division].as_flattened(),
    )?;
    song.tracks.iter().try_for_each(|events| chunk(&mut file, TRACK, &track(events)?))?;
    for &(id, data) in &song.chunks {
        if !is_other_type(id) {
            return Err(OutOfRange {
                field: "a chunk's type is printable and not MTrk; each byte",
                max: 126,
            });
        }
        chunk(&mut file, id, data)?;
    }
    Ok(file)
}

fn chunk(file: &mut Vec<u8>, id: [u8; 4], data: &[u8]) -> Result<(), OutOfRange> {
    check_size(file.len() + 8 + data.len())?;
    file.extend(id.iter().chain(&(data.len() as u32).to_be_bytes()));
    file.extend_from_slice(data);
    Ok(())
}

fn check_size(bytes: usize) -> Result<(), OutOfRange> {
    let field = "the file's size in bytes";
    if bytes <= MAX_FILE_BYTES {
        Ok(())
    } else {
        Err(OutOfRange { field, max: MAX_FILE_BYTES as u32 })
    }
}

fn track(events: &Track) -> Result<Vec<u8>, OutOfRange> {
    let end = (events.last().map_or(0, |&(tick, _)| tick), Event::Meta(Meta::EndOfTrack));
    let is_end = |event: &Event| {
        matches!(event, Event::Meta(Meta::EndOfTrack | Meta::Other { kind: 0x2F, .. }))
    };
    let (mut bytes, mut last) = (Vec::new(), 0);
    for (tick, event) in events.iter().filter(|(_, event)| !is_end(event)).chain([&end]) {
        number(&mut bytes, "the ticks between two events", tick.saturating_sub(last))?;
        last = *tick;
        match event {
            Event::Message(wire) => match wire.split_first() {
                Some((&SYSEX_START, rest)) => sized(&mut bytes, &[SYSEX_START], rest)?,
                Some((&first, _)) if status::channel(first).is_some() => {
                    bytes.extend_from_slice(wire)
                }
                _ => sized(&mut bytes, &[SYSEX_END], wire)?,
            },
            Event::SysExStart(part) => sized(&mut bytes, &[SYSEX_START], part)?,
            Event::Escape(part) => sized(&mut bytes, &[SYSEX_END], part)?,
            Event::Meta(meta) => {
                meta.encode().and_then(|(kind, data)| sized(&mut bytes, &[0xFF, kind], &data))?
            }
        }
    }
    Ok(bytes)
}

fn sized(bytes: &mut Vec<u8>, head: &[u8], data: &[u8]) -> Result<(), OutOfRange> {
    check_size(bytes.len() + data.len())?;
    bytes.extend_from_slice(head);
    number(bytes, "an event's length", data.len() as u64)?;
    bytes.extend_from_slice(data);
    Ok(())
}

fn number(bytes: &mut Vec<u8>, name: &'static str, value: u64) -> Result<(), OutOfRange> {
    let value = at_most(name, u32::try_from(value).unwrap_or(u32::MAX), MAX_NUMBER)?;
    bytes.extend(
        [21, 14, 7]
            .into_iter()
            .filter(|shift| value >> shift > 0)
            .map(|shift| (value >> shift) as u8 | 0x80),
    );
    bytes.push(value as u8 & 0x7F);
    Ok(())
}
