//! Joins a batch of messages for a cable into fewer sequencer events.
//!
//! The kernel's cost is per event, and it passes the bytes of a SysEx event to a cable without
//! interpreting them. So several channel messages can travel more cheaply as one such event.

use midiio_core::status;

use crate::Piece;

/// The kernel copies this many bytes to a cable at once. An event is never made longer, so that
/// another program's bytes cannot land inside one of its messages.
const ATOMIC_WRITE_BYTES: usize = 32;

/// The payloads of the events that a batch of pieces became.
#[derive(Default)]
pub struct CoalescedBatch {
    /// All the payloads, one after another.
    bytes: Vec<u8>,
    events: Vec<CoalescedEvent>,
}

struct CoalescedEvent {
    len: usize,
    /// How many of the original pieces the event holds.
    pieces: usize,
}

impl CoalescedBatch {
    /// Joins neighbouring channel messages, and leaves every other piece in an event of its own.
    /// Inside an event it uses running status, as the kernel would for separate events.
    pub fn join<'a>(pieces: impl Iterator<Item = Piece<'a>>) -> Self {
        let mut batch = Self::default();
        let mut running_status = None;
        for Piece { mut bytes, .. } in pieces {
            let channel_status =
                bytes.first().copied().filter(|&first| status::channel(first).is_some());
            if let Some(last) = batch.events.last_mut()
                && running_status.is_some()
                && channel_status.is_some()
                && last.len + bytes.len() <= ATOMIC_WRITE_BYTES
            {
                if running_status == channel_status {
                    bytes.split_off_first();
                }
                last.len += bytes.len();
                last.pieces += 1;
            } else {
                batch.events.push(CoalescedEvent { len: bytes.len(), pieces: 1 });
            }
            batch.bytes.extend_from_slice(bytes);
            running_status = channel_status;
        }
        batch
    }

    /// Returns the payload of each event.
    pub fn events(&self) -> impl Iterator<Item = &[u8]> {
        let mut rest = self.bytes.as_slice();
        self.events.iter().map_while(move |event| rest.split_off(..event.len))
    }

    /// Returns how many of the original pieces are in the first `events` events.
    pub fn pieces_in_first(&self, events: usize) -> usize {
        self.events.iter().take(events).map(|event| event.pieces).sum()
    }
}

#[cfg(test)]
mod tests {
    use std::time::Instant;

    use super::*;

    fn join(pieces: &[&[u8]]) -> CoalescedBatch {
        CoalescedBatch::join(pieces.iter().map(|&bytes| Piece { bytes, time: Instant::now() }))
    }

    #[test]
    fn only_channel_messages_are_joined() {
        let batch = join(&[&[0x90, 1, 2], &[0x90, 3, 4], &[0xC0, 5], &[0xF8], &[0xC0, 6], &[7, 8]]);
        let events: [&[u8]; _] = [&[0x90, 1, 2, 3, 4, 0xC0, 5], &[0xF8], &[0xC0, 6], &[7, 8]];
        assert_eq!(batch.events().collect::<Vec<_>>(), events);
        assert_eq!([0, 1, 2, 4].map(|events| batch.pieces_in_first(events)), [0, 3, 4, 6]);
    }

    #[test]
    fn each_event_fits_one_atomic_write_and_begins_with_its_status() {
        let batch = join(&[[0x90, 1, 2].as_slice(); 100]);
        assert!(batch.events().all(|event| event.len() <= ATOMIC_WRITE_BYTES && event[0] == 0x90));
        assert_eq!(batch.events().map(|event| event.len() / 2).sum::<usize>(), 100);
    }
}
