//! Joins a burst for a cable into fewer events.
//!
//! The kernel gives a cable whatever bytes a SysEx event holds, and its work is for each event.

use midiio_core::status;

use crate::Piece;

/// The kernel writes this much at once, so no other program's bytes land inside a message.
const UNBROKEN: usize = 32;

#[derive(Default)]
pub struct Burst {
    bytes: Vec<u8>,
    events: Vec<Extent>,
}

struct Extent {
    bytes: usize,
    pieces: usize,
}

impl Burst {
    /// Only channel messages are joined, with running status as the kernel would use it.
    pub fn join<'a>(pieces: impl Iterator<Item = Piece<'a>>) -> Self {
        let (mut burst, mut running) = (Self::default(), None);
        for Piece { mut bytes, .. } in pieces {
            let voice = bytes.first().copied().filter(|&first| status::channel(first).is_some());
            match burst.events.last_mut() {
                Some(last)
                    if running.and(voice).is_some() && last.bytes + bytes.len() <= UNBROKEN =>
                {
                    if running == voice {
                        bytes.split_off_first();
                    }
                    *last = Extent { bytes: last.bytes + bytes.len(), pieces: last.pieces + 1 };
                }
                _ => burst.events.push(Extent { bytes: bytes.len(), pieces: 1 }),
            }
            burst.bytes.extend_from_slice(bytes);
            running = voice;
        }
        burst
    }

    pub fn events(&self) -> impl Iterator<Item = &[u8]> {
        let mut rest = self.bytes.as_slice();
        self.events.iter().map_while(move |event| rest.split_off(..event.bytes))
    }

    pub fn pieces_in_first(&self, events: usize) -> usize {
        self.events.iter().take(events).map(|event| event.pieces).sum()
    }
}

#[cfg(test)]
mod tests {
    use std::time::Instant;

    use super::*;

    fn join(pieces: &[&[u8]]) -> Burst {
        Burst::join(pieces.iter().map(|&bytes| Piece { bytes, time: Instant::now() }))
    }

    #[test]
    fn only_channel_messages_are_joined() {
        let burst = join(&[&[0x90, 1, 2], &[0x90, 3, 4], &[0xC0, 5], &[0xF8], &[0xC0, 6], &[7, 8]]);
        let events: [&[u8]; _] = [&[0x90, 1, 2, 3, 4, 0xC0, 5], &[0xF8], &[0xC0, 6], &[7, 8]];
        assert_eq!(burst.events().collect::<Vec<_>>(), events);
        assert_eq!([0, 1, 2, 4].map(|events| burst.pieces_in_first(events)), [0, 3, 4, 6]);
    }

    #[test]
    fn each_event_is_unbroken_and_begins_with_its_status() {
        let burst = join(&[[0x90, 1, 2].as_slice(); 100]);
        assert!(burst.events().all(|event| event.len() <= UNBROKEN && event[0] == 0x90));
        assert_eq!(burst.events().map(|event| event.len() / 2).sum::<usize>(), 100);
    }
}
