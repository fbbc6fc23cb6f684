//! Messages that wait for their time. Adding or taking one, and dropping a track's, cost O(log n).

use std::collections::{BTreeMap, HashSet};

use midiio_backends::{Error, Result};
use midiio_core::sounding::Ending;
use midiio_core::wire::Wire;

use super::tracks::Slot;
use crate::clock::Time;
use crate::runtime;

const MAX_MESSAGES: usize = 1 << 20;
/// With this much SysEx scheduled, more is refused.
const MAX_SYSEX_BYTES: usize = 64 << 20;

/// The host's own time, so that equal times stay equal however the clocks drift, and then the order
/// of adding.
type Key = (Time, u64);

#[derive(Default)]
struct Part {
    messages: BTreeMap<Key, Wire>,
    sysex_bytes: usize,
}

#[derive(Default)]
pub(super) struct Schedule {
    parts: BTreeMap<Slot, Part>,
    /// The first of each part.
    heads: BTreeMap<Key, Slot>,
    added: u64,
    len: usize,
    sysex_bytes: usize,
}

impl Part {
    fn head(&self) -> Option<Key> {
        self.messages.first_key_value().map(|(key, _)| *key)
    }
}

impl Schedule {
    pub fn add(&mut self, slot: Slot, time: Time, wire: Wire) -> Result<()> {
        let bytes = wire.sysex_len();
        if self.len >= MAX_MESSAGES || (bytes > 0 && self.sysex_bytes >= MAX_SYSEX_BYTES) {
            return Err(Error::ScheduleFull);
        }
        (self.added, self.len, self.sysex_bytes) =
            (self.added + 1, self.len + 1, self.sysex_bytes + bytes);
        let (key, part) = ((time, self.added), self.parts.entry(slot).or_default());
        let head = part.head();
        if head.is_none_or(|head| key < head) {
            head.and_then(|head| self.heads.remove(&head));
            self.heads.insert(key, slot);
        }
        part.sysex_bytes += bytes;
        part.messages.insert(key, wire);
        Ok(())
    }

    #[inline]
    pub fn first_time(&self) -> Option<Time> {
        self.heads.first_key_value().map(|((time, _), _)| *time)
    }

    pub fn first(&self) -> Option<(Time, &Wire)> {
        let (key, slot) = self.heads.first_key_value()?;
        Some((key.0, self.parts.get(slot)?.messages.get(key)?))
    }

    pub fn pop(&mut self) -> Option<(Slot, Wire)> {
        let (_, slot) = self.heads.pop_first()?;
        let part = self.parts.get_mut(&slot)?;
        let (_, wire) = part.messages.pop_first()?;
        self.heads.extend(part.head().map(|head| (head, slot)));
        part.sysex_bytes -= wire.sysex_len();
        (self.len, self.sysex_bytes) = (self.len - 1, self.sysex_bytes - wire.sysex_len());
        Some((slot, wire))
    }

    pub const fn len(&self) -> usize {
        self.len
    }

    pub fn len_of(&self, slot: Slot) -> usize {
        self.parts.get(&slot).map_or(0, |part| part.messages.len())
    }

    pub fn discard(&mut self) {
        let old = std::mem::take(self);
        free(old.len, old);
    }

    pub fn discard_track(&mut self, slot: Slot) {
        let Some(part) = self.parts.remove(&slot) else { return };
        part.head().and_then(|head| self.heads.remove(&head));
        (self.len, self.sysex_bytes) =
            (self.len - part.messages.len(), self.sysex_bytes - part.sysex_bytes);
        free(part.messages.len(), part);
    }

    /// Each track's first message for each note or pedal that it would end. This takes long.
    pub fn into_endings(mut self) -> Box<[(Slot, Wire)]> {
        let mut seen = HashSet::new();
        let is_first = |(slot, wire): &(Slot, Wire)| {
            Ending::of(wire).is_some_and(|ending| seen.insert((*slot, ending)))
        };
        std::iter::from_fn(|| self.pop()).filter(is_first).collect()
    }
}

/// Freeing many messages takes too long for the caller's thread.
fn free(count: usize, messages: impl Send + 'static) {
    if count > 64 {
        runtime::spawn(runtime::unblock(move || drop(messages)));
    }
}
