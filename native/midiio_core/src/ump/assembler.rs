//! Reassembles SysEx7 and SysEx8 messages from their packets.
//!
//! The packets of different streams may be interleaved, so each unfinished message has its own
//! buffer.

use super::fragment::{Fragment, FragmentPosition, SysexFraming, SysexStream};
use crate::loss::Loss;
use crate::message::Message;
use crate::scanner::DEFAULT_MAX_SYSEX;
use crate::status::SYSEX_DELIMITERS_LEN;

/// A buffer keeps up to this many bytes of capacity, so that the next message need not allocate.
const RETAINED_CAPACITY: usize = 64 << 10;
const DEFAULT_MAX_STREAMS: usize = 32;

/// The limits that bound an [`Assembler`]'s memory.
#[derive(Clone, Copy, Debug)]
pub struct AssemblerLimits {
    /// How many messages may be unfinished at once.
    pub max_streams: usize,
    /// The length of the longest message. For SysEx7 it includes F0 and F7, as it does on ports.
    pub max_sysex: usize,
}

impl Default for AssemblerLimits {
    fn default() -> Self {
        Self { max_streams: DEFAULT_MAX_STREAMS, max_sysex: DEFAULT_MAX_SYSEX }
    }
}

/// A whole message. The payload excludes F0 and F7, and is borrowed from the assembler or a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AssembledSysex<'a> {
    pub stream: SysexStream,
    pub payload: &'a [u8],
}

/// Collects the data of one unfinished message, and is reused afterwards.
#[derive(Debug, Default)]
struct ReassemblyBuffer {
    /// `None` while the buffer is free.
    stream: Option<SysexStream>,
    /// Whether the message has been reported as lost, so that its remaining packets are skipped.
    failed: bool,
    /// The assembler's `packets_seen` at this buffer's latest packet, or 0 if it has had none.
    last_used: u64,
    bytes: Vec<u8>,
}

impl ReassemblyBuffer {
    /// Frees the buffer. Returns whether it held a message that has not been reported as lost.
    fn free(&mut self) -> bool {
        let held_message = self.stream.is_some() && !self.failed;
        self.stream = None;
        self.failed = false;
        self.bytes.clear();
        self.bytes.shrink_to(RETAINED_CAPACITY);
        held_message
    }
}

/// Joins SysEx fragments into whole payloads.
///
/// Pass each fragment to [`Assembler::feed`] in the order of arrival. A message is emitted whole or
/// reported as lost, and never delivered in part. The assembler holds at most `max_streams`
/// messages of `max_sysex` bytes. When one more begins, it evicts the least recently used.
#[derive(Debug)]
pub struct Assembler {
    validator: PayloadValidator,
    max_streams: usize,
    buffers: Vec<ReassemblyBuffer>,
    packets_seen: u64,
}

impl Assembler {
    pub const fn new(limits: AssemblerLimits, framing: SysexFraming) -> Self {
        Self {
            validator: PayloadValidator { max_sysex: limits.max_sysex, framing },
            max_streams: limits.max_streams,
            buffers: Vec::new(),
            packets_seen: 0,
        }
    }

    /// Emits the message that `fragment` completes, and any losses that it causes.
    pub fn feed(
        &mut self,
        fragment: Fragment,
        emit: &mut impl FnMut(Result<AssembledSysex, Loss>),
    ) {
        let Fragment { stream, position, data } = fragment;
        let current = self.buffers.iter().position(|buffer| buffer.stream == Some(stream));
        let index = match (current, position, data) {
            // A message in a single packet needs no buffer, so it must not evict another.
            (None, Some(FragmentPosition::Complete), Some(data)) => {
                return emit(self.validator.validate(stream, data));
            }
            (None, Some(FragmentPosition::Complete), None) => return emit(Err(Loss::Malformed)),
            (_, Some(FragmentPosition::Start | FragmentPosition::Complete), _) => {
                self.begin_message(stream, current, emit)
            }
            (Some(index), ..) => index,
            (None, Some(_), Some(_)) => return emit(Err(Loss::SysexOrphan)),
            (None, ..) => return emit(Err(Loss::Malformed)),
        };
        let Some(buffer) = self.buffers.get_mut(index) else { return };
        self.packets_seen += 1;
        buffer.last_used = self.packets_seen;
        if !buffer.failed
            && let Err(reason) = self.validator.append(&mut buffer.bytes, fragment)
        {
            buffer.failed = true;
            emit(Err(reason));
        }
        if position.is_some_and(FragmentPosition::ends) {
            if !buffer.failed {
                emit(self.validator.validate(stream, &buffer.bytes));
            }
            buffer.free();
        }
    }

    /// The total length of the unfinished messages.
    pub fn held_bytes(&self) -> usize {
        self.buffers.iter().map(|buffer| buffer.bytes.len()).sum()
    }

    /// The data so far of the longest unfinished message.
    pub fn longest_unfinished(&self) -> Option<&[u8]> {
        let in_use = self.buffers.iter().filter(|buffer| buffer.stream.is_some());
        in_use.map(|buffer| buffer.bytes.as_slice()).max_by_key(|bytes| bytes.len())
    }

    /// Discards every unfinished message, and reports those that were not already lost.
    pub fn reset(&mut self, report: &mut impl FnMut(Loss)) {
        for buffer in &mut self.buffers {
            if buffer.free() {
                report(Loss::SysexAborted);
            }
        }
    }

    /// Assigns a buffer to a new message, and returns its index. `current` is the buffer of the
    /// stream's unfinished message, if it has one, which the new message aborts.
    fn begin_message(
        &mut self,
        stream: SysexStream,
        current: Option<usize>,
        emit: &mut impl FnMut(Result<AssembledSysex, Loss>),
    ) -> usize {
        let (index, loss) = match current {
            Some(index) => (index, Loss::SysexAborted),
            None => (self.choose_buffer(), Loss::SysexEvicted),
        };
        if let Some(buffer) = self.buffers.get_mut(index) {
            if buffer.free() {
                emit(Err(loss));
            }
            buffer.stream = Some(stream);
        }
        index
    }

    /// The index of a free buffer, or else of a new one, or else of the least recently used.
    fn choose_buffer(&mut self) -> usize {
        if let Some(index) = self.buffers.iter().position(|buffer| buffer.stream.is_none()) {
            return index;
        }
        if self.buffers.len() < self.max_streams.max(1) {
            self.buffers.push(ReassemblyBuffer::default());
            return self.buffers.len() - 1;
        }
        let oldest = self.buffers.iter().enumerate().min_by_key(|(_, buffer)| buffer.last_used);
        oldest.map_or(0, |(index, _)| index)
    }
}

/// Checks the length and the contents of messages.
#[derive(Debug)]
struct PayloadValidator {
    max_sysex: usize,
    framing: SysexFraming,
}

impl PayloadValidator {
    /// Appends a fragment's data to `bytes`, if the fragment is valid and the result fits.
    fn append(&self, bytes: &mut Vec<u8>, fragment: Fragment) -> Result<(), Loss> {
        let Fragment { stream, position: Some(_), data: Some(data) } = fragment else {
            return Err(Loss::Malformed);
        };
        self.check_len(stream, bytes.len() + data.len())?;
        bytes.extend_from_slice(data);
        Ok(())
    }

    fn check_len(&self, stream: SysexStream, data_len: usize) -> Result<(), Loss> {
        let len = match (stream, self.framing) {
            (SysexStream::SysEx7 { .. }, SysexFraming::Standard) => data_len + SYSEX_DELIMITERS_LEN,
            _ => data_len,
        };
        if len <= self.max_sysex { Ok(()) } else { Err(Loss::SysexTooLarge) }
    }

    /// Checks the data of a whole message, and extracts its payload.
    fn validate<'a>(
        &self,
        stream: SysexStream,
        data: &'a [u8],
    ) -> Result<AssembledSysex<'a>, Loss> {
        self.check_len(stream, data.len())?;
        let payload = match (stream, self.framing) {
            (SysexStream::SysEx8 { .. }, _) => data,
            (_, SysexFraming::Standard) if data.is_ascii() => data,
            (_, SysexFraming::Standard) => return Err(Loss::Malformed),
            (_, SysexFraming::Inclusive) => match Message::parse(data) {
                Ok(Message::SysEx { payload }) => payload,
                _ => return Err(Loss::Malformed),
            },
        };
        Ok(AssembledSysex { stream, payload })
    }
}
