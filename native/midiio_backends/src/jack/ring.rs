//! A ring of timestamped events between the process callback and one other thread.
//!
//! Neither end locks or allocates. Each event is stored as a header followed by its bytes, and
//! becomes visible to the consumer all at once.

use rtrb::{Consumer, Producer, RingBuffer};

/// A stored header is a little-endian `u128`. From the top, it holds 64 bits of timestamp, 32 bits
/// for the count of losses, and 32 bits of length.
const HEADER_LEN: usize = size_of::<u128>();
const TIMESTAMP_SHIFT: u32 = 64;
const LOST_SHIFT: u32 = 32;

#[derive(Clone, Copy, Debug)]
pub struct JackEventHeader {
    /// The event's time, as [`super::library::to_timestamp`] gives it.
    pub timestamp: i64,
    pub len: usize,
    /// How many events were lost just before this one.
    pub lost_before: u32,
}

pub struct JackRingProducer(Producer<u8>);
pub struct JackRingConsumer(Consumer<u8>);

/// Makes a ring that holds `capacity` bytes, including the headers.
pub fn new(capacity: usize) -> (JackRingProducer, JackRingConsumer) {
    let (producer, consumer) = RingBuffer::new(capacity);
    (JackRingProducer(producer), JackRingConsumer(consumer))
}

impl JackRingProducer {
    /// Adds an event. If the whole event doesn't fit, this adds nothing and returns false.
    pub fn push(&mut self, timestamp: i64, lost_before: u32, bytes: &[u8]) -> bool {
        self.push_with_prefix(timestamp, lost_before, &[], bytes)
    }

    /// Like [`Self::push`], for an event that consists of `prefix` followed by `bytes`.
    pub fn push_with_prefix(
        &mut self,
        timestamp: i64,
        lost_before: u32,
        prefix: &[u8],
        bytes: &[u8],
    ) -> bool {
        let len = prefix.len() + bytes.len();
        let Ok(chunk) = self.0.write_chunk_uninit(HEADER_LEN + len) else { return false };
        let header = u128::from(timestamp as u64) << TIMESTAMP_SHIFT
            | u128::from(lost_before) << LOST_SHIFT
            | len as u128;
        chunk.fill_from_iter(header.to_le_bytes().iter().chain(prefix).chain(bytes).copied());
        true
    }
}

impl JackRingConsumer {
    /// Reads the header of the next event, and leaves the event in the ring.
    pub fn peek(&mut self) -> Option<JackEventHeader> {
        let mut header = [0; HEADER_LEN];
        self.copy_to(0, &mut header)?;
        let header = u128::from_le_bytes(header);
        Some(JackEventHeader {
            timestamp: (header >> TIMESTAMP_SHIFT) as i64,
            lost_before: (header >> LOST_SHIFT) as u32,
            len: header as u32 as usize,
        })
    }

    /// Removes the event that [`Self::peek`] found, and copies its bytes into `scratch`. An event
    /// that is larger than `scratch` is removed too, but gives `None`.
    pub fn pop<'a>(&mut self, header: JackEventHeader, scratch: &'a mut [u8]) -> Option<&'a [u8]> {
        let mut event = None;
        if let Some(bytes) = scratch.get_mut(..header.len) {
            self.copy_to(HEADER_LEN, bytes)?;
            event = Some(&*bytes);
        }
        self.0.read_chunk(HEADER_LEN + header.len).ok()?.commit_all();
        event
    }

    /// Fills `target` with the bytes from `offset` on, without removing them.
    fn copy_to(&mut self, offset: usize, target: &mut [u8]) -> Option<()> {
        let chunk = self.0.read_chunk(offset + target.len()).ok()?;
        let (front, back) = chunk.as_slices();
        let source = front.iter().chain(back).skip(offset);
        for (target, &byte) in target.iter_mut().zip(source) {
            *target = byte;
        }
        Some(())
    }
}
