//! Joins SysEx7 and SysEx8 packets from streams that interleave.

use super::fragment::{Fragment, Framing, Place, Stream};
use crate::loss::Loss;
use crate::message::Message;
use crate::scanner::DEFAULT_MAX_SYSEX;

/// A slot keeps this much of its buffer for the next message.
const KEPT_CAPACITY: usize = 64 << 10;

#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub max_streams: usize,
    /// For SysEx7 this counts F0 and F7, as on ports.
    pub max_sysex: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Self { max_streams: 32, max_sysex: DEFAULT_MAX_SYSEX }
    }
}

/// A whole message. The payload is without F0 and F7.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Assembled<'a> {
    pub stream: Stream,
    pub payload: &'a [u8],
}

#[derive(Debug, Default)]
struct Slot {
    stream: Option<Stream>,
    /// Its loss has been reported, and the rest of it is skipped.
    spoiled: bool,
    touched: u64,
    bytes: Vec<u8>,
}

impl Slot {
    /// Frees the slot, and tells whether a message that was still good went with it.
    fn free(&mut self) -> bool {
        self.bytes.clear();
        self.bytes.shrink_to(KEPT_CAPACITY);
        self.stream.take().is_some() & !std::mem::take(&mut self.spoiled)
    }
}

#[derive(Debug)]
pub struct Assembler {
    rules: Rules,
    slots: Vec<Slot>,
    packets_seen: u64,
}

impl Assembler {
    pub const fn new(limits: Limits, framing: Framing) -> Self {
        Self { rules: Rules { limits, framing }, slots: Vec::new(), packets_seen: 0 }
    }

    pub fn feed(&mut self, fragment: Fragment, emit: &mut impl FnMut(Result<Assembled, Loss>)) {
        let Fragment { stream, place, data } = fragment;
        let open = self.slots.iter().position(|slot| slot.stream == Some(stream));
        let at = match (open, place, data) {
            (None, Some(Place::Complete), _) => {
                // It needs no slot, so it evicts nobody.
                return emit(
                    data.ok_or(Loss::Malformed).and_then(|data| self.rules.checked(stream, data)),
                );
            }
            (_, Some(Place::Start | Place::Complete), _) => self.begin(stream, open, emit),
            (Some(at), ..) => at,
            (None, Some(_), Some(_)) => return emit(Err(Loss::SysexOrphan)),
            (None, ..) => return emit(Err(Loss::Malformed)),
        };
        let Some(slot) = self.slots.get_mut(at) else { return };
        self.packets_seen += 1;
        slot.touched = self.packets_seen;
        if !slot.spoiled
            && let Err(why) = self.rules.append(slot, stream, place.and(data))
        {
            slot.spoiled = true;
            emit(Err(why));
        }
        if place.is_some_and(Place::ends) {
            if !slot.spoiled {
                emit(self.rules.checked(stream, &slot.bytes));
            }
            slot.free();
        }
    }

    pub fn held_bytes(&self) -> usize {
        self.slots.iter().map(|slot| slot.bytes.len()).sum()
    }

    pub fn longest_open(&self) -> Option<&[u8]> {
        let open = self.slots.iter().filter(|slot| slot.stream.is_some());
        open.map(|slot| slot.bytes.as_slice()).max_by_key(|bytes| bytes.len())
    }

    /// Forgets every open stream, and reports each message that is lost so.
    pub fn reset(&mut self, report: &mut impl FnMut(Loss)) {
        for slot in &mut self.slots {
            if slot.free() {
                report(Loss::SysexAborted);
            }
        }
    }

    fn begin(
        &mut self,
        stream: Stream,
        open: Option<usize>,
        emit: &mut impl FnMut(Result<Assembled, Loss>),
    ) -> usize {
        let vacant = || self.slots.iter().position(|slot| slot.stream.is_none());
        let at = open.or_else(vacant).unwrap_or_else(|| self.add_or_stalest());
        if let Some(slot) = self.slots.get_mut(at) {
            if slot.free() {
                emit(Err(if open.is_some() { Loss::SysexAborted } else { Loss::SysexEvicted }));
            }
            slot.stream = Some(stream);
        }
        at
    }

    fn add_or_stalest(&mut self) -> usize {
        if self.slots.len() < self.rules.limits.max_streams.max(1) {
            self.slots.push(Slot::default());
        }
        (0..).zip(&self.slots).min_by_key(|(_, slot)| slot.touched).map_or(0, |(at, _)| at)
    }
}

#[derive(Debug)]
struct Rules {
    limits: Limits,
    framing: Framing,
}

impl Rules {
    fn append(&self, slot: &mut Slot, stream: Stream, data: Option<&[u8]>) -> Result<(), Loss> {
        let data = data.ok_or(Loss::Malformed)?;
        self.fits(stream, slot.bytes.len() + data.len())?;
        slot.bytes.extend_from_slice(data);
        Ok(())
    }

    fn fits(&self, stream: Stream, len: usize) -> Result<(), Loss> {
        let unframed = matches!((stream, self.framing), (Stream::SysEx7 { .. }, Framing::Standard));
        let len = if unframed { len + 2 } else { len };
        if len <= self.limits.max_sysex { Ok(()) } else { Err(Loss::SysexTooLarge) }
    }

    fn checked<'a>(&self, stream: Stream, bytes: &'a [u8]) -> Result<Assembled<'a>, Loss> {
        self.fits(stream, bytes.len())?;
        let payload = match (stream, self.framing) {
            (Stream::SysEx8 { .. }, _) => Some(bytes),
            (_, Framing::Standard) => bytes.is_ascii().then_some(bytes),
            (_, Framing::Inclusive) => match Message::parse(bytes) {
                Ok(Message::SysEx { payload }) => Some(payload),
                _ => None,
            },
        };
        payload.map(|payload| Assembled { stream, payload }).ok_or(Loss::Malformed)
    }
}
