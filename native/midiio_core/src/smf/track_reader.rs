//! Reads the events of one track, and repairs the damage that common players accept.

use super::damage::{SongDamage, SongFault, Warnings};
use super::meta::{META_STATUS, MetaEvent};
use super::song::{PackedKind, SendableMessage, Song, SongEvent};
use crate::loss::Loss;
use crate::raw_message::ShortMessage;
use crate::scanner::{ScanToken, Scanner};
use crate::status::{self, DATA_MAX, PITCH_BEND, STATUS_BIT, SYSEX_END, SYSEX_START};

/// A delta time or a length is a variable-length quantity: seven bits in each of up to four bytes.
pub(super) const MAX_QUANTITY_BYTES: usize = 4;

/// Adds one track to a song. Make a reader for each track, and call [`TrackReader::read`].
pub(super) struct TrackReader<'a> {
    /// The file from its first byte, so that offsets are those of the file. The slice ends where
    /// the track must end at the latest.
    bytes: &'a [u8],
    offset: usize,
    song: &'a mut Song,
    max_events: usize,
    warnings: &'a mut Warnings,
    tick: u64,
    /// The standard says that a meta event or a SysEx cancels the running status. Players keep it,
    /// and files rely on that.
    running_status: Option<u8>,
    /// Follows the parts of SysEx and the escapes (F7 events, which hold raw bytes), to warn of
    /// those that make no message.
    escapes: Scanner,
    /// A SysEx start that no further part has followed yet: its index in the song, and its offset.
    unfinished_sysex: Option<(usize, usize)>,
}

impl<'a> TrackReader<'a> {
    pub fn new(
        bytes: &'a [u8],
        offset: usize,
        song: &'a mut Song,
        max_events: usize,
        warnings: &'a mut Warnings,
    ) -> Self {
        Self {
            bytes,
            offset,
            song,
            max_events,
            warnings,
            tick: 0,
            running_status: None,
            escapes: Scanner::Idle,
            unfinished_sysex: None,
        }
    }

    /// Reads up to the end-of-track event, the end of the bytes, or the first event whose offset
    /// satisfies `is_past_track`. Returns the offset after the track.
    pub fn read(mut self, is_past_track: impl Fn(usize) -> bool) -> Result<usize, SongDamage> {
        self.song.start_track().map_err(|_| SongFault::SongTooLarge.at(self.offset))?;
        loop {
            let (start, tick_before) = (self.offset, self.tick);
            if start >= self.bytes.len() || is_past_track(start) {
                self.warnings.add(SongFault::MissingEnd, start);
                self.add(SongEvent::Meta(MetaEvent::EndOfTrack), start)?;
                return Ok(start);
            }
            match self.read_event() {
                Ok(Progress::MoreEvents) => {}
                Ok(Progress::EndOfTrack) => return Ok(self.offset),
                Err(SongDamage { fault: SongFault::CutShort, .. }) => {
                    self.warnings.add(SongFault::CutShort, start);
                    self.tick = tick_before;
                    self.add(SongEvent::Meta(MetaEvent::EndOfTrack), start)?;
                    return Ok(self.bytes.len());
                }
                Err(damage) => return Err(damage),
            }
        }
    }

    #[inline]
    fn read_event(&mut self) -> Result<Progress, SongDamage> {
        let start = self.offset;
        self.tick += u64::from(self.read_quantity()?);
        let byte = self.read_byte()?;
        if status::is_system(byte) {
            return self.read_system_event(byte, start);
        }
        if status::is_status(byte) {
            self.running_status = Some(byte);
        } else {
            self.offset -= 1;
        }
        match self.running_status {
            Some(status) => self.read_channel_message(status, start)?,
            None => {
                // TiMidity treats the next two bytes as a note-off's data. Skipping the same
                // two bytes finds the same notes after them.
                self.warnings.add(SongFault::MissingStatus, self.offset);
                self.take(2)?;
            }
        }
        Ok(Progress::MoreEvents)
    }

    #[inline]
    fn read_channel_message(&mut self, status: u8, start: usize) -> Result<(), SongDamage> {
        let data_offset = self.offset;
        let has_two_data_bytes = status::message_len(status) == Some(3);
        let first = self.read_byte()?;
        let second = if has_two_data_bytes { self.read_byte()? } else { 0 };
        if status::is_status(first | second) {
            let bad_offset = if status::is_status(first) { data_offset } else { data_offset + 1 };
            self.warnings.add(SongFault::BadDataByte, bad_offset);
            // A value that is too large can be clamped. A key or a controller number can't,
            // because the result would be a note or a setting that is not in the music.
            let first_is_key_or_controller = has_two_data_bytes && status < PITCH_BEND;
            if status::is_status(first) && first_is_key_or_controller {
                return Ok(());
            }
        }
        self.check_event_limit(start)?;
        self.end_unfinished_sysex();
        let message =
            ShortMessage::new_unchecked([status, first.min(DATA_MAX), second.min(DATA_MAX)]);
        self.song.push_short(self.tick, message);
        Ok(())
    }

    /// Reads a meta event, a SysEx, an escape, or a system message that should not be in a file.
    fn read_system_event(&mut self, status: u8, start: usize) -> Result<Progress, SongDamage> {
        let whole_sysex;
        let event = match status {
            META_STATUS => SongEvent::Meta(MetaEvent::decode(self.read_byte()?, self.read_data()?)),
            SYSEX_START => match self.read_data()? {
                data @ [payload @ .., SYSEX_END] if payload.is_ascii() => {
                    whole_sysex = [&[SYSEX_START], data].concat();
                    SongEvent::Message(SendableMessage::SysEx(&whole_sysex))
                }
                part => SongEvent::SysExStart(part),
            },
            SYSEX_END => {
                let bytes = self.read_data()?;
                // An escape is the only way to put a system message into a file.
                match ShortMessage::from_slice(bytes) {
                    Some(short) if status::is_system(short.status()) => {
                        SongEvent::Message(SendableMessage::Short(short))
                    }
                    _ => SongEvent::Escape(bytes),
                }
            }
            _ => {
                let status_offset = self.offset - 1;
                self.take(status::message_len(status).unwrap_or(1) - 1)?;
                self.warnings.add(SongFault::StrayMessage, status_offset);
                return Ok(Progress::MoreEvents);
            }
        };
        self.add(event, start)?;
        match event {
            SongEvent::Meta(MetaEvent::EndOfTrack) => Ok(Progress::EndOfTrack),
            _ => Ok(Progress::MoreEvents),
        }
    }

    fn add(&mut self, event: SongEvent, start: usize) -> Result<(), SongDamage> {
        self.check_event_limit(start)?;
        self.follow_sysex_parts(event, start);
        self.song.push(self.tick, event).map_err(|_| SongFault::SongTooLarge.at(start))
    }

    #[inline]
    fn check_event_limit(&self, start: usize) -> Result<(), SongDamage> {
        if self.song.events.len() >= self.max_events {
            return Err(SongFault::SongTooLarge.at(start));
        }
        Ok(())
    }

    /// Warns if the event, which is about to be added, leaves bytes that make no whole message.
    fn follow_sysex_parts(&mut self, event: SongEvent, start: usize) {
        let mut is_unsendable = false;
        let mut on_token = |token: ScanToken| {
            is_unsendable |= matches!(token, ScanToken::SysExLost(_) | ScanToken::Malformed);
        };
        match event {
            SongEvent::Escape(bytes) => {
                self.unfinished_sysex = None;
                self.escapes.feed(bytes, usize::MAX, &mut on_token);
            }
            SongEvent::SysExStart(part) => {
                self.end_unfinished_sysex();
                self.escapes.feed(&[SYSEX_START], usize::MAX, &mut on_token);
                self.escapes.feed(part, usize::MAX, &mut on_token);
                if part.is_ascii() {
                    self.unfinished_sysex = Some((self.song.events.len(), start));
                }
            }
            SongEvent::Meta(MetaEvent::EndOfTrack) => {
                self.end_unfinished_sysex();
                self.escapes.abandon(Loss::SysexAborted, &mut on_token);
            }
            // These may stand between the parts of a SysEx.
            SongEvent::Meta(_) => {}
            SongEvent::Message(SendableMessage::Short(short)) if short.is_real_time() => {}
            SongEvent::Message(_) => self.end_unfinished_sysex(),
        }
        if is_unsendable {
            self.warnings.add(SongFault::Unsendable, start);
        }
    }

    /// A SysEx start with no continuation is a whole SysEx whose F7 was left out.
    #[inline]
    fn end_unfinished_sysex(&mut self) {
        if let Some((index, offset)) = self.unfinished_sysex.take()
            && let Some(event) = self.song.events.get_mut(index)
        {
            event.kind = PackedKind::SysEx;
            self.warnings.add(SongFault::UnterminatedSysex, offset);
            self.escapes = Scanner::Idle;
        }
    }

    /// Reads a variable-length quantity. Each byte but the last has its top bit set.
    #[inline]
    fn read_quantity(&mut self) -> Result<u32, SongDamage> {
        let (start, mut value) = (self.offset, 0);
        for _ in 0..MAX_QUANTITY_BYTES {
            let byte = self.read_byte()?;
            value = value << 7 | u32::from(byte & DATA_MAX);
            if byte & STATUS_BIT == 0 {
                return Ok(value);
            }
        }
        Err(SongFault::BadLength.at(start))
    }

    /// Reads a length, and then that many bytes.
    fn read_data(&mut self) -> Result<&'a [u8], SongDamage> {
        let length = self.read_quantity()?;
        self.take(length as usize)
    }

    #[inline]
    fn read_byte(&mut self) -> Result<u8, SongDamage> {
        let &byte = self.bytes.get(self.offset).ok_or(SongFault::CutShort.at(self.offset))?;
        self.offset += 1;
        Ok(byte)
    }

    fn take(&mut self, length: usize) -> Result<&'a [u8], SongDamage> {
        let rest = self.bytes.get(self.offset..).unwrap_or_default();
        let taken = rest.get(..length).ok_or(SongFault::CutShort.at(self.offset))?;
        self.offset += length;
        Ok(taken)
    }
}

enum Progress {
    MoreEvents,
    EndOfTrack,
}
