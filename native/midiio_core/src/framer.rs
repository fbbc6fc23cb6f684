//! Turns a received byte stream into whole messages.
//!
//! This module adds a SysEx buffer to the [`Scanner`], which does the parsing.

use crate::loss::Loss;
use crate::raw_message::{RawMessage, ShortMessage};
use crate::scanner::{ScanToken, Scanner};
use crate::status::SYSEX_END;

/// One result of framing: a whole, valid message, or the reason why one was dropped.
pub type Frame = Result<RawMessage, Loss>;

/// Frames the bytes of one sender.
///
/// Pass each chunk to [`Framer::feed`] as it arrives. The frames are the same however the stream is
/// divided into chunks. A SysEx is emitted whole or not at all, and the framer never buffers more
/// than `max_sysex` bytes of it.
#[derive(Debug)]
pub struct Framer {
    scanner: Scanner,
    /// The unfinished SysEx, beginning with F0.
    sysex: Vec<u8>,
    max_sysex: usize,
}

impl Framer {
    /// `max_sysex` is the length of the longest SysEx to accept, including F0 and F7.
    pub const fn new(max_sysex: usize) -> Self {
        Self { scanner: Scanner::Idle, sysex: Vec::new(), max_sysex }
    }

    /// Emits the frames that `bytes` completes. SysEx is copied, so `bytes` can be reused.
    pub fn feed(&mut self, bytes: &[u8], emit: &mut impl FnMut(Frame)) {
        self.scanner.feed(bytes, self.max_sysex, &mut token_handler(&mut self.sysex, emit));
    }

    /// See [`Scanner::try_feed_whole`].
    #[inline]
    pub fn try_feed_whole(&mut self, bytes: &[u8]) -> Option<ShortMessage> {
        self.scanner.try_feed_whole(bytes)
    }

    /// See [`Scanner::end_packet`].
    pub fn end_packet(&mut self, emit: &mut impl FnMut(Frame)) {
        self.scanner.end_packet(&mut token_handler(&mut self.sysex, emit));
    }

    /// See [`Scanner::abandon`].
    pub fn abandon(&mut self, reason: Loss, emit: &mut impl FnMut(Frame)) {
        self.scanner.abandon(reason, &mut token_handler(&mut self.sysex, emit));
    }

    /// Recovers from a gap in the stream. It discards an unfinished message without reporting it,
    /// and ignores data until the next status byte.
    pub fn resynchronize(&mut self) {
        self.scanner = Scanner::Skipping;
        self.sysex = Vec::new();
    }

    /// The bytes of the unfinished SysEx, beginning with F0. It is empty outside a SysEx.
    pub fn sysex_so_far(&self) -> &[u8] {
        &self.sysex
    }

    pub const fn in_sysex(&self) -> bool {
        matches!(self.scanner, Scanner::SysEx { .. })
    }
}

/// Makes the scanner's callback, which collects the parts of a SysEx in `sysex` and emits frames.
fn token_handler<'a>(
    sysex: &mut Vec<u8>,
    emit: &mut impl FnMut(Frame),
) -> impl FnMut(ScanToken<'a>) {
    move |token| match token {
        ScanToken::Short(short) => emit(Ok(RawMessage::Short(short))),
        ScanToken::SysExPart(part) => sysex.extend_from_slice(part),
        ScanToken::SysExEnd => {
            sysex.push(SYSEX_END);
            sysex.shrink_to_fit();
            emit(Ok(RawMessage::SysEx(std::mem::take(sysex))));
        }
        ScanToken::SysExLost(reason) => {
            *sysex = Vec::new();
            emit(Err(reason));
        }
        ScanToken::Malformed => emit(Err(Loss::Malformed)),
    }
}
