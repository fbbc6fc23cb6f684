//! Reads one track's events.

use super::meta::Meta;
use super::song::{Damage, Event, Fault, Track, Warnings};
use crate::message::framed;
use crate::scanner::{Scanner, Token};
use crate::status::{self, SYSEX_END, SYSEX_START};
use crate::wire::{Short, Wire};

const META: u8 = 0xFF;

pub(super) struct Reader<'a, 'w> {
    /// From the file's start, up to where the track can reach at most.
    bytes: &'a [u8],
    at: usize,
    /// It lasts through meta events and SysEx, as players let it.
    running_status: Option<u8>,
    /// Follows the parts and escapes, to tell of those that make no message.
    escapes: Scanner,
    /// The place in the track, and the offset, of a SysEx that has no further part yet.
    unended: Option<(usize, usize)>,
    warnings: &'w mut Warnings,
}

impl<'a, 'w> Reader<'a, 'w> {
    pub fn new(bytes: &'a [u8], at: usize, warnings: &'w mut Warnings) -> Self {
        Self { bytes, at, running_status: None, escapes: Scanner::Idle, unended: None, warnings }
    }

    /// Reads up to the end of the track, or an offset that `is_end`. Returns the offset after it.
    pub fn read(
        mut self,
        most: usize,
        is_end: impl Fn(usize) -> bool,
    ) -> Result<(Track<'a>, usize), Damage> {
        let (mut track, mut tick) = (Track::new(), 0);
        while !matches!(track.last(), Some((_, Event::Meta(Meta::EndOfTrack)))) {
            let start = self.at;
            let read = if start >= self.bytes.len() || is_end(start) {
                Err(Fault::MissingEnd.at(start))
            } else {
                self.event()
            };
            let (delta, event) = match read {
                Ok(read) => read,
                Err(Damage { fault: fault @ (Fault::MissingEnd | Fault::CutShort), .. }) => {
                    self.warnings.add(fault, start);
                    self.at = if fault == Fault::CutShort { self.bytes.len() } else { start };
                    (0, Some(Event::Meta(Meta::EndOfTrack)))
                }
                Err(damage) => return Err(damage),
            };
            tick += u64::from(delta);
            let Some(event) = event else { continue };
            if track.len() >= most {
                return Err(Fault::SongTooLarge.at(start));
            }
            self.follow_sysex(&mut track, &event, start);
            track.push((tick, event));
        }
        Ok((track, self.at))
    }

    fn event(&mut self) -> Result<(u32, Option<Event<'a>>), Damage> {
        let (delta, start) = (self.number()?, self.at);
        let status = match self.byte()? {
            status if status::is_status(status) => status,
            _ => {
                self.at = start;
                self.running_status.ok_or(Fault::MissingStatus.at(start))?
            }
        };
        let event = match status {
            META => Event::Meta(Meta::decode(self.byte()?, self.sized()?)),
            SYSEX_START => match self.sized()? {
                [payload @ .., SYSEX_END] if payload.is_ascii() => {
                    Event::Message(Wire::SysEx(framed(payload)))
                }
                part => Event::SysExStart(part),
            },
            SYSEX_END => {
                let bytes = self.sized()?;
                // It is the only way to write a system message.
                let system = Short::from_slice(bytes)
                    .filter(|short| status::channel(short.status()).is_none());
                system.map_or(Event::Escape(bytes), |short| Event::Message(Wire::Short(short)))
            }
            ..SYSEX_START => {
                self.running_status = Some(status);
                Event::Message(Wire::Short(self.short(status)?))
            }
            _ => {
                self.take(status::message_len(status).map_or(0, |len| len - 1))?;
                self.warnings.add(Fault::StrayMessage, start);
                return Ok((delta, None));
            }
        };
        Ok((delta, Some(event)))
    }

    /// A start that no part follows is a SysEx whose F7 was left out.
    fn follow_sysex(&mut self, track: &mut Track<'a>, event: &Event, offset: usize) {
        let (start, bytes): (&[u8], &[u8]) = match event {
            Event::Meta(meta) if *meta != Meta::EndOfTrack => return,
            Event::Message(wire) if wire.is_real_time() => return,
            Event::SysExStart(bytes) => (&[SYSEX_START], bytes),
            Event::Escape(bytes) => (&[], bytes),
            _ => (&[], &[]),
        };
        let mut lost = false;
        let mut note = |token| lost |= matches!(token, Token::SysExLost(_) | Token::Malformed);
        let continues = matches!(event, Event::Escape(_));
        if let Some((place, offset)) = self.unended.take().filter(|_| !continues)
            && let Some((_, unended)) = track.get_mut(place)
            && let Event::SysExStart(payload) = *unended
        {
            *unended = Event::Message(Wire::SysEx(framed(payload)));
            self.warnings.add(Fault::UnterminatedSysex, offset);
            self.escapes = Scanner::Idle;
        }
        if matches!(event, Event::Meta(_)) {
            self.escapes.abandon(crate::loss::Loss::SysexAborted, &mut note);
        }
        [start, bytes]
            .into_iter()
            .for_each(|bytes| self.escapes.feed(bytes, usize::MAX, &mut note));
        if lost {
            self.warnings.add(Fault::Unsendable, offset);
        }
        self.unended = (!start.is_empty() && bytes.is_ascii()).then_some((track.len(), offset));
    }

    fn short(&mut self, status: u8) -> Result<Short, Damage> {
        let start = self.at;
        let data = self.take(status::message_len(status).map_or(0, |len| len - 1))?;
        let [first, second] = std::array::from_fn(|at| data.get(at).copied().unwrap_or(0));
        Short::from_padded([status, first, second])
            .ok_or(Fault::BadDataByte.at(start + usize::from(first < 0x80)))
    }

    /// Seven bits in each of up to four bytes.
    fn number(&mut self) -> Result<u32, Damage> {
        let (start, mut value) = (self.at, 0);
        for _ in 0..4 {
            let byte = self.byte()?;
            value = value << 7 | u32::from(byte & 0x7F);
            if byte < 0x80 {
                return Ok(value);
            }
        }
        Err(Fault::BadLength.at(start))
    }

    fn sized(&mut self) -> Result<&'a [u8], Damage> {
        let len = self.number()?;
        self.take(len as usize)
    }

    fn byte(&mut self) -> Result<u8, Damage> {
        self.take(1)?.first().copied().ok_or(Fault::CutShort.at(self.at))
    }

    fn take(&mut self, len: usize) -> Result<&'a [u8], Damage> {
        let bytes = self
            .bytes
            .get(self.at..)
            .and_then(|rest| rest.get(..len))
            .ok_or(Fault::CutShort.at(self.at))?;
        self.at += len;
        Ok(bytes)
    }
}
