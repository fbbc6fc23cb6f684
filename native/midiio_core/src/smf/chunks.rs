//! Finds a file's header and tracks, also where their lengths are wrong.

use super::song::{Damage, Division, Fault, MAX_EVENTS, Song, Track, Warnings};
use super::track::Reader;

pub const MAX_FILE_BYTES: usize = 256 << 20;
pub(super) const HEADER: [u8; 4] = *b"MThd";
pub(super) const TRACK: [u8; 4] = *b"MTrk";
/// Of tracks, and of other chunks.
pub(super) const MAX_CHUNKS: usize = u16::MAX as usize;
const END_OF_TRACK: [u8; 3] = [0xFF, 0x2F, 0];
/// Some old systems put this much before a file.
const MAC_HEADER: usize = 128;

pub fn is_song(file: &[u8]) -> bool {
    unwrap(file).is_some()
}

/// The song, and what was wrong with it but could be read past.
pub fn read(file: &[u8]) -> Result<(Song<'_>, Vec<Damage>), Damage> {
    if file.len() > MAX_FILE_BYTES {
        return Err(Fault::SongTooLarge.at(MAX_FILE_BYTES));
    }
    let (file, start) = unwrap(file).ok_or(Fault::NotMidi.at(0))?;
    let (mut song, promised, mut at) = header(file, start)?;
    let (mut warnings, mut room) = (Warnings::default(), MAX_EVENTS);
    while at < file.len() {
        if song.tracks.len().max(song.chunks.len()) > MAX_CHUNKS {
            return Err(Fault::SongTooLarge.at(at));
        }
        at = match chunk(file, at) {
            Some((TRACK, end)) => {
                let is_last = song.tracks.len() + 1 >= promised;
                let (track, next) = track(file, (at + 8, end), is_last, room, &mut warnings)?;
                room -= track.len();
                song.tracks.push(track);
                next
            }
            Some((id, end)) if is_other_chunk(file, at) => {
                song.chunks.push((id, file.get(at + 8..end).unwrap_or_default()));
                end
            }
            _ => {
                warnings.add(Fault::SkippedBytes, at);
                next_track(file, at + 1).unwrap_or(file.len())
            }
        };
    }
    if song.tracks.len() != promised || (song.format == 0 && promised > 1) {
        warnings.add(Fault::WrongTrackCount, start + 10);
    }
    warnings.list.sort_by_key(|damage| damage.offset);
    Ok((song, warnings.list))
}

/// The file up to the song's end, and the offset of its header.
fn unwrap(file: &[u8]) -> Option<(&[u8], usize)> {
    let has_header = |at: &usize| file.get(*at..).is_some_and(|rest| rest.starts_with(&HEADER));
    if !(file.starts_with(b"RIFF") && file.get(8..12) == Some(b"RMID")) {
        return [0, MAC_HEADER].into_iter().find(has_header).map(|start| (file, start));
    }
    let mut at = 12;
    loop {
        let (id, rest) = file.get(at..)?.split_first_chunk::<4>()?;
        let end = (at + 8).saturating_add(u32::from_le_bytes(*rest.first_chunk()?) as usize);
        if id == b"data" {
            return Some(at + 8)
                .filter(has_header)
                .map(|start| (file.get(..end).unwrap_or(file), start));
        }
        at = end.checked_next_multiple_of(2)?;
    }
}

/// The song with no tracks yet, how many it should have, and where the next chunk begins.
fn header(file: &[u8], start: usize) -> Result<(Song<'_>, usize, usize), Damage> {
    let word = |at: usize| {
        file.get(start + at..)
            .and_then(<[u8]>::first_chunk)
            .copied()
            .ok_or(Fault::BadHeader.at(file.len()))
    };
    let (format, tracks) = (u16::from_be_bytes(word(8)?), u16::from_be_bytes(word(10)?));
    let division = match word(12)? {
        [frames @ (0x80..), ticks] => Division::Smpte { frames: frames.wrapping_neg(), ticks },
        ticks => Division::TicksPerQuarter(u16::from_be_bytes(ticks)),
    };
    if format > 2 || !division.is_valid() {
        return Err(Fault::BadHeader.at(start + if format > 2 { 8 } else { 12 }));
    }
    let usual_end = start + 14;
    let end = chunk(file, start)
        .map(|(_, end)| end)
        .filter(|&end| end <= file.len() && !is_track(file, usual_end));
    let song = Song { format, division, tracks: Vec::new(), chunks: Vec::new() };
    Ok((song, tracks.into(), end.map_or(usual_end, |end| end.max(usual_end))))
}

/// A length is believed only where something begins at its end.
fn track<'a>(
    file: &'a [u8],
    (start, end): (usize, usize),
    is_last: bool,
    room: usize,
    warnings: &mut Warnings,
) -> Result<(Track<'a>, usize), Damage> {
    let sure = end == file.len() || is_track(file, end);
    let only_trailing_bytes = is_last && !file.ends_with(&END_OF_TRACK);
    let is_end = |at| {
        !sure
            && (is_track(file, at)
                || (at == end && (only_trailing_bytes || is_other_chunk(file, at))))
    };
    let reach = file.get(..end).filter(|_| sure).unwrap_or(file);
    let (track, after) = Reader::new(reach, start, warnings).read(room, is_end)?;
    if after == end {
        return Ok((track, end));
    }
    if sure && !is_track(file, after) {
        warnings.add(Fault::SkippedBytes, after);
        return Ok((track, next_track(reach, after).unwrap_or(end)));
    }
    warnings.add(Fault::WrongTrackLength, start - 4);
    Ok((track, after))
}

/// Its type, and where its length says that it ends.
fn chunk(file: &[u8], at: usize) -> Option<([u8; 4], usize)> {
    let (&id, rest) = file.get(at..)?.split_first_chunk()?;
    Some((id, (at + 8).saturating_add(u32::from_be_bytes(*rest.first_chunk()?) as usize)))
}

fn is_track(file: &[u8], at: usize) -> bool {
    matches!(chunk(file, at), Some((TRACK, _)))
}

fn is_other_chunk(file: &[u8], at: usize) -> bool {
    chunk(file, at).is_some_and(|(id, end)| is_other_type(id) && end <= file.len())
}

pub(super) fn is_other_type(id: [u8; 4]) -> bool {
    id != TRACK && id.iter().all(|byte| matches!(byte, b' '..=b'~'))
}

fn next_track(file: &[u8], from: usize) -> Option<usize> {
    (from..file.len()).find(|&at| is_track(file, at))
}
