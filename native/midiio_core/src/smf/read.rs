//! Reads a file's header and finds its tracks.
//!
//! A file is a series of chunks, each with a type of four letters, a length and that many bytes.
//! Real files often have wrong lengths, a wrong number of tracks, or the leftovers of another file
//! at their end. The aim is to find the tracks that common players play, and no others.

use super::damage::{SongDamage, SongFault, Warnings};
use super::meta::{END_OF_TRACK, META_STATUS};
use super::song::{Division, MAX_EVENTS, Song};
use super::track_reader::TrackReader;

pub const MAX_FILE_BYTES: usize = 256 << 20;
/// The limit for the number of tracks, and also for the number of chunks of other types.
pub(super) const MAX_CHUNKS: usize = u16::MAX as usize;

pub(super) const HEADER_TYPE: [u8; 4] = *b"MThd";
pub(super) const TRACK_TYPE: [u8; 4] = *b"MTrk";
/// The size of a chunk's type and length.
pub(super) const CHUNK_PREFIX: usize = 8;
/// The offset of the length within a chunk.
const LENGTH_FIELD: usize = 4;

// The offsets of the fields in the header chunk, and its usual size.
const FORMAT_FIELD: usize = 8;
const TRACK_COUNT_FIELD: usize = 10;
const DIVISION_FIELD: usize = 12;
const HEADER_SIZE: usize = 14;

/// A MacBinary file, from an old Macintosh, has a header of this size before the song.
const MAC_BINARY_HEADER: usize = 128;
/// An RMID file begins with "RIFF", a length and "RMID".
const RMID_HEADER: usize = 12;
const END_OF_TRACK_EVENT: [u8; 3] = [META_STATUS, END_OF_TRACK, 0];
/// For estimating the number of events. Few are smaller than a delta time and two data bytes.
const SMALL_EVENT_BYTES: usize = 3;

/// Whether the bytes begin as a MIDI file does.
pub fn is_song(file: &[u8]) -> bool {
    strip_container(file).is_some()
}

/// Returns the song, and the damage that was repaired in it.
///
/// Reading stops with [`SongFault::SongTooLarge`] at the first event beyond `max_events`, or beyond
/// [`MAX_EVENTS`] if that is less.
pub fn read(file: &[u8], max_events: usize) -> Result<(Song, Vec<SongDamage>), SongDamage> {
    if file.len() > MAX_FILE_BYTES {
        return Err(SongFault::SongTooLarge.at(MAX_FILE_BYTES));
    }
    let (file, header) = strip_container(file).ok_or(SongFault::NotMidi.at(0))?;
    let (mut song, declared_tracks) = read_header(file, header)?;
    let max_events = max_events.min(MAX_EVENTS);
    song.events.reserve(max_events.min(file.len() / SMALL_EVENT_BYTES));
    let mut reader =
        ChunkReader { file, song, declared_tracks, max_events, warnings: Warnings::default() };
    reader.read_chunks(first_chunk_offset(file, header))?;

    let ChunkReader { mut song, mut warnings, .. } = reader;
    if song.track_count() != declared_tracks || (song.format == 0 && declared_tracks > 1) {
        warnings.add(SongFault::WrongTrackCount, header + TRACK_COUNT_FIELD);
    }
    song.shrink_to_fit();
    Ok((song, warnings.into_sorted()))
}

/// Returns the file up to the end of the song in it, and the offset of the song's header.
fn strip_container(file: &[u8]) -> Option<(&[u8], usize)> {
    if file.starts_with(b"RIFF") && file.get(CHUNK_PREFIX..RMID_HEADER) == Some(b"RMID") {
        return find_rmid_data(file);
    }
    let header = [0, MAC_BINARY_HEADER].into_iter().find(|&offset| is_header(file, offset))?;
    Some((file, header))
}

/// The chunks of a RIFF file differ from those of a MIDI file: their lengths are little-endian, and
/// they are padded to an even size.
fn find_rmid_data(file: &[u8]) -> Option<(&[u8], usize)> {
    let mut offset = RMID_HEADER;
    loop {
        let (chunk_type, rest) = file.get(offset..)?.split_first_chunk::<4>()?;
        let start = offset + CHUNK_PREFIX;
        let end = start.saturating_add(u32::from_le_bytes(*rest.first_chunk()?) as usize);
        if chunk_type == b"data" {
            return is_header(file, start).then_some((file.get(..end).unwrap_or(file), start));
        }
        offset = end.checked_next_multiple_of(2)?;
    }
}

/// Returns a song with no tracks yet, and the number of tracks that the header declares.
fn read_header(file: &[u8], header: usize) -> Result<(Song, usize), SongDamage> {
    let field = |offset: usize| {
        let bytes = file.get(header + offset..).and_then(<[u8]>::first_chunk::<2>);
        bytes.copied().ok_or(SongFault::BadHeader.at(file.len()))
    };
    let format = u16::from_be_bytes(field(FORMAT_FIELD)?);
    let declared_tracks = u16::from_be_bytes(field(TRACK_COUNT_FIELD)?);
    let division = match field(DIVISION_FIELD)? {
        // The frame rate is stored as a negative number.
        [frames @ (0x80..), ticks] => Division::Smpte { frames: frames.wrapping_neg(), ticks },
        ticks => Division::TicksPerQuarter(u16::from_be_bytes(ticks)),
    };
    if format > 2 {
        return Err(SongFault::BadHeader.at(header + FORMAT_FIELD));
    }
    if !division.is_valid() {
        return Err(SongFault::BadHeader.at(header + DIVISION_FIELD));
    }
    Ok((Song::new(format, division), declared_tracks.into()))
}

/// A header may be longer than usual. Its length is ignored if a track begins at the usual place.
fn first_chunk_offset(file: &[u8], header: usize) -> usize {
    let usual_end = header + HEADER_SIZE;
    match chunk_at(file, header) {
        Some((_, end)) if end <= file.len() && !is_track(file, usual_end) => end.max(usual_end),
        _ => usual_end,
    }
}

/// Reads the chunks after the header into a song.
struct ChunkReader<'a> {
    file: &'a [u8],
    song: Song,
    declared_tracks: usize,
    max_events: usize,
    warnings: Warnings,
}

impl ChunkReader<'_> {
    fn read_chunks(&mut self, mut offset: usize) -> Result<(), SongDamage> {
        // Tracks beyond the declared number belong to the song only if they follow the declared
        // ones with no damage in between. Otherwise they are leftovers, which players never reach.
        let mut follows_damage = false;
        // The offset of a header after the declared tracks, and the number of other chunks before
        // it.
        let mut second_header = None;
        while offset < self.file.len() {
            if self.song.track_count().max(self.song.other_chunks.len()) > MAX_CHUNKS {
                return Err(SongFault::SongTooLarge.at(offset));
            }
            match chunk_at(self.file, offset) {
                Some((TRACK_TYPE, end)) => {
                    if let Some((header, chunks_before)) = second_header {
                        // Two files were joined, and this track is from the second.
                        self.song.other_chunks.truncate(chunks_before);
                        self.warnings.add(SongFault::SkippedBytes, header);
                        break;
                    } else if self.song.track_count() < self.declared_tracks {
                        (offset, follows_damage) = self.read_declared_track(offset, end)?;
                    } else if !follows_damage && self.read_undeclared_track(offset, end)? {
                        offset = end;
                    } else {
                        self.warnings.add(SongFault::SkippedBytes, offset);
                        break;
                    }
                }
                Some((chunk_type, end)) if is_other_chunk(self.file, offset) => {
                    if chunk_type == HEADER_TYPE && self.song.track_count() >= self.declared_tracks
                    {
                        second_header.get_or_insert((offset, self.song.other_chunks.len()));
                    }
                    let data = self.file.get(offset + CHUNK_PREFIX..end).unwrap_or_default();
                    self.song.other_chunks.push((chunk_type, data.to_vec()));
                    offset = end;
                }
                _ => {
                    self.warnings.add(SongFault::SkippedBytes, offset);
                    follows_damage = true;
                    offset = find_track(self.file, offset + 1).unwrap_or(self.file.len());
                }
            }
        }
        Ok(())
    }

    /// Reads the track whose chunk begins at `chunk`, and should end at `stated_end`. Returns the
    /// offset of the next chunk, and whether the track ended anywhere else than stated.
    fn read_declared_track(
        &mut self,
        chunk: usize,
        stated_end: usize,
    ) -> Result<(usize, bool), SongDamage> {
        let file = self.file;
        let is_last = self.song.track_count() + 1 >= self.declared_tracks;
        let is_length_trusted = stated_end == file.len()
            || is_track(file, stated_end)
            || is_other_chunk(file, stated_end)
            || (is_last && is_only_padding_after(file, stated_end));
        let readable = if is_length_trusted { file.get(..stated_end) } else { None };
        let readable = readable.unwrap_or(file);
        // What follows the last track's stated end is junk, unless the file ends with an
        // end-of-track event. Then the track is probably longer than stated.
        let is_followed_by_junk = is_last && !file.ends_with(&END_OF_TRACK_EVENT);
        // This is asked before each event, to stop a track that lacks its end-of-track event.
        let is_past_track = |offset| {
            if is_length_trusted {
                false
            } else if offset == stated_end {
                is_followed_by_junk
            } else {
                is_track(file, offset)
            }
        };
        let actual_end = self.track_reader(readable, chunk).read(is_past_track)?;
        if actual_end == stated_end {
            Ok((stated_end, false))
        } else if is_length_trusted && !is_track(file, actual_end) {
            self.warnings.add(SongFault::SkippedBytes, actual_end);
            Ok((find_track(readable, actual_end).unwrap_or(stated_end), true))
        } else {
            self.warnings.add(SongFault::WrongTrackLength, chunk + LENGTH_FIELD);
            Ok((actual_end, true))
        }
    }

    /// Adds a track beyond the declared number if it is intact, and returns whether it was.
    fn read_undeclared_track(&mut self, chunk: usize, end: usize) -> Result<bool, SongDamage> {
        let readable = self.file.get(..end).unwrap_or_default();
        if !readable.ends_with(&END_OF_TRACK_EVENT) {
            return Ok(false);
        }
        match self.track_reader(readable, chunk).read(|_| false) {
            Ok(actual_end) if actual_end == end && !self.warnings.has_cut_short_from(chunk) => {
                Ok(true)
            }
            Err(damage) if damage.fault == SongFault::SongTooLarge => Err(damage),
            _ => {
                self.song.remove_last_track();
                self.warnings.forget_from(chunk);
                Ok(false)
            }
        }
    }

    fn track_reader<'a>(&'a mut self, readable: &'a [u8], chunk: usize) -> TrackReader<'a> {
        let first_event = chunk + CHUNK_PREFIX;
        TrackReader::new(readable, first_event, &mut self.song, self.max_events, &mut self.warnings)
    }
}

/// Returns the type of the chunk at the offset, and where its length says that it ends.
fn chunk_at(file: &[u8], offset: usize) -> Option<([u8; 4], usize)> {
    let (&chunk_type, rest) = file.get(offset..)?.split_first_chunk()?;
    let length = u32::from_be_bytes(*rest.first_chunk()?);
    Some((chunk_type, (offset + CHUNK_PREFIX).saturating_add(length as usize)))
}

fn is_header(file: &[u8], offset: usize) -> bool {
    file.get(offset..).is_some_and(|rest| rest.starts_with(&HEADER_TYPE))
}

fn is_track(file: &[u8], offset: usize) -> bool {
    matches!(chunk_at(file, offset), Some((TRACK_TYPE, _)))
}

fn is_other_chunk(file: &[u8], offset: usize) -> bool {
    chunk_at(file, offset).is_some_and(|(kind, end)| is_other_chunk_type(kind) && end <= file.len())
}

/// Whether the type is printable text, and is not that of a track.
pub(super) fn is_other_chunk_type(chunk_type: [u8; 4]) -> bool {
    chunk_type != TRACK_TYPE && chunk_type.iter().all(|byte| matches!(byte, b' '..=b'~'))
}

/// Whether the file goes on after the offset, but has no end of a track there to read on to.
fn is_only_padding_after(file: &[u8], offset: usize) -> bool {
    // An end-of-track event may straddle the offset.
    let rest = file.get(offset.saturating_sub(END_OF_TRACK_EVENT.len() - 1)..).unwrap_or_default();
    offset < file.len()
        && !rest.windows(END_OF_TRACK_EVENT.len()).any(|it| it == END_OF_TRACK_EVENT)
}

fn find_track(file: &[u8], from: usize) -> Option<usize> {
    (from..file.len()).find(|&offset| is_track(file, offset))
}
