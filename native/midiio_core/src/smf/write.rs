//! Writes a song as a Standard MIDI File. Running status is not used, and each track gets exactly
//! one end-of-track event, so that the strictest reader accepts the result.

use super::meta::{META_STATUS, MetaEvent};
use super::read::{
    CHUNK_PREFIX, HEADER_TYPE, MAX_CHUNKS, MAX_FILE_BYTES, TRACK_TYPE, is_other_chunk_type,
};
use super::song::{Division, SendableMessage, Song, SongEvent};
use super::track_reader::MAX_QUANTITY_BYTES;
use crate::range::{OutOfRange, at_most};
use crate::status::{self, DATA_MAX, STATUS_BIT, SYSEX_END, SYSEX_START};

const MAX_QUANTITY: u32 = (1 << (7 * MAX_QUANTITY_BYTES)) - 1;

/// Returns the file's bytes, or says which value a file can't hold.
pub fn write(song: &Song) -> Result<Vec<u8>, OutOfRange> {
    song.check_writable()?;
    let track_count = check_chunk_count("the number of tracks", song.track_count())?;
    check_chunk_count("the number of chunks", song.other_chunks.len())?;
    let format: u16 = match at_most("the format", song.format, 2)? {
        // Format 0 must have exactly one track. Format 1 plays the same, and may have any number.
        0 if track_count != 1 => 1,
        format => format,
    };
    let division = match song.division {
        Division::TicksPerQuarter(ticks) => ticks.to_be_bytes(),
        Division::Smpte { frames, ticks } => [frames.wrapping_neg(), ticks],
    };

    let mut file = Vec::new();
    let header = [format.to_be_bytes(), track_count.to_be_bytes(), division];
    write_chunk(&mut file, HEADER_TYPE, header.as_flattened())?;
    for track in 0..song.track_count() {
        write_chunk(&mut file, TRACK_TYPE, &encode_track(song, track)?)?;
    }
    for (chunk_type, data) in &song.other_chunks {
        if !is_other_chunk_type(*chunk_type) {
            let field = "a chunk's type is printable and not MTrk; each byte";
            return Err(OutOfRange { field, max: b'~'.into() });
        }
        write_chunk(&mut file, *chunk_type, data)?;
    }
    Ok(file)
}

fn check_chunk_count(name: &'static str, count: usize) -> Result<u16, OutOfRange> {
    u16::try_from(count).map_err(|_| OutOfRange { field: name, max: MAX_CHUNKS as u32 })
}

/// The reader refuses a larger file, so none may be written.
const fn check_file_size(bytes: usize) -> Result<(), OutOfRange> {
    if bytes > MAX_FILE_BYTES {
        return Err(OutOfRange { field: "the file's size in bytes", max: MAX_FILE_BYTES as u32 });
    }
    Ok(())
}

fn write_chunk(file: &mut Vec<u8>, chunk_type: [u8; 4], data: &[u8]) -> Result<(), OutOfRange> {
    check_file_size(file.len() + CHUNK_PREFIX + data.len())?;
    file.extend_from_slice(&chunk_type);
    file.extend_from_slice(&(data.len() as u32).to_be_bytes());
    file.extend_from_slice(data);
    Ok(())
}

fn encode_track(song: &Song, track: usize) -> Result<Vec<u8>, OutOfRange> {
    const END: SongEvent = SongEvent::Meta(MetaEvent::EndOfTrack);
    let last_tick = song.packed_track(track).last().map_or(0, |event| event.tick);
    let events = song.track(track).filter(|(_, event)| *event != END);
    let (mut bytes, mut previous_tick) = (Vec::new(), 0);
    for (tick, event) in events.chain([(last_tick, END)]) {
        let delta = tick.saturating_sub(previous_tick);
        write_quantity(&mut bytes, "the ticks between two events", delta)?;
        write_event(&mut bytes, event)?;
        previous_tick = tick;
    }
    Ok(bytes)
}

fn write_event(bytes: &mut Vec<u8>, event: SongEvent) -> Result<(), OutOfRange> {
    match event {
        // A system message can only be written as an escape.
        SongEvent::Message(SendableMessage::Short(short)) if status::is_system(short.status()) => {
            write_with_length(bytes, &[SYSEX_END], &short)
        }
        SongEvent::Message(SendableMessage::Short(short)) => {
            bytes.extend_from_slice(&short);
            Ok(())
        }
        SongEvent::Message(SendableMessage::SysEx(sysex)) => {
            write_with_length(bytes, &[SYSEX_START], sysex.get(1..).unwrap_or_default())
        }
        SongEvent::SysExStart(part) => write_with_length(bytes, &[SYSEX_START], part),
        SongEvent::Escape(part) => write_with_length(bytes, &[SYSEX_END], part),
        SongEvent::Meta(meta) => {
            let (kind, data) = meta.encode()?;
            write_with_length(bytes, &[META_STATUS, kind], &data)
        }
    }
}

fn write_with_length(bytes: &mut Vec<u8>, prefix: &[u8], data: &[u8]) -> Result<(), OutOfRange> {
    check_file_size(bytes.len() + data.len())?;
    bytes.extend_from_slice(prefix);
    write_quantity(bytes, "an event's length", data.len() as u64)?;
    bytes.extend_from_slice(data);
    Ok(())
}

/// Writes a variable-length quantity: seven bits in each byte, the highest first, with the top bit
/// set in all bytes but the last.
fn write_quantity(bytes: &mut Vec<u8>, name: &'static str, value: u64) -> Result<(), OutOfRange> {
    let value = at_most(name, u32::try_from(value).unwrap_or(u32::MAX), MAX_QUANTITY)?;
    for shift in [21, 14, 7] {
        if value >> shift > 0 {
            bytes.push((value >> shift) as u8 | STATUS_BIT);
        }
    }
    bytes.push(value as u8 & DATA_MAX);
    Ok(())
}
