//! Timed events between JACK's thread and ours, with no lock and no allocation.

use rtrb::{Consumer, Producer, RingBuffer};

const HEADER: usize = 16;

#[derive(Clone, Copy, Debug)]
pub struct Header {
    /// Nanoseconds on the system's clock.
    pub time: i64,
    pub len: usize,
    /// Events that were lost just before this one.
    pub lost: u32,
}

pub struct Sender(Producer<u8>);
pub struct Receiver(Consumer<u8>);

pub fn new(bytes: usize) -> (Sender, Receiver) {
    let (producer, consumer) = RingBuffer::new(bytes);
    (Sender(producer), Receiver(consumer))
}

impl Sender {
    /// All or nothing.
    pub fn push(&mut self, time: i64, lost: u32, bytes: &[u8]) -> bool {
        self.push_marked(time, lost, &[], bytes)
    }

    /// The event is the mark and then the bytes.
    pub fn push_marked(&mut self, time: i64, lost: u32, mark: &[u8], bytes: &[u8]) -> bool {
        let len = mark.len() + bytes.len();
        let Ok(room) = self.0.write_chunk_uninit(HEADER + len) else { return false };
        let header =
            (u128::from(time as u64) << 64 | u128::from(lost) << 32 | len as u128).to_le_bytes();
        room.fill_from_iter(header.iter().chain(mark).chain(bytes).copied());
        true
    }
}

impl Receiver {
    pub fn peek(&mut self) -> Option<Header> {
        let mut header = [0; HEADER];
        self.copy(0, &mut header)?;
        let header = u128::from_le_bytes(header);
        Some(Header {
            time: (header >> 64) as i64,
            lost: (header >> 32) as u32,
            len: header as u32 as usize,
        })
    }

    /// Takes the event that `peek` found. One that is larger than `scratch` is dropped.
    pub fn pop<'a>(&mut self, header: Header, scratch: &'a mut [u8]) -> Option<&'a [u8]> {
        let bytes = scratch
            .get_mut(..header.len)
            .and_then(|bytes| self.copy(HEADER, bytes).map(|()| &*bytes));
        self.0.read_chunk(HEADER + header.len).ok()?.commit_all();
        bytes
    }

    fn copy(&mut self, skip: usize, into: &mut [u8]) -> Option<()> {
        let chunk = self.0.read_chunk(skip + into.len()).ok()?;
        let (front, back) = chunk.as_slices();
        into.iter_mut()
            .zip(front.iter().chain(back).skip(skip))
            .for_each(|(slot, &byte)| *slot = byte);
        Some(())
    }
}
