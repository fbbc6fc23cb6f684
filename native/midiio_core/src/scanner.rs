//! The state machine that finds messages in a MIDI 1.0 byte stream.
//!
//! The scanner buffers no SysEx, so its whole state is a few integers. That lets the NIF hand the
//! state to Erlang as an ordinary term. Ports use [`crate::framer`], which adds a buffer.

use crate::loss::Loss;
use crate::raw_message::ShortMessage;
use crate::status::{self, SYSEX_END, SYSEX_START};

/// The default limit on the length of a SysEx, including F0 and F7.
pub const DEFAULT_MAX_SYSEX: usize = 16 << 20;

/// What the scanner finds in a stream.
///
/// A SysEx appears as parts, followed by either `SysExEnd` or `SysExLost`. Real-time messages may
/// come between the parts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ScanToken<'a> {
    Short(ShortMessage),
    /// The next bytes of a SysEx. The first part begins with F0, and no part contains F7.
    SysExPart(&'a [u8]),
    /// The SysEx is complete. The whole message is its parts followed by F7.
    SysExEnd,
    /// The SysEx has failed, and the caller must discard its parts.
    SysExLost(Loss),
    /// One truncated message, one undefined status byte, or one run of stray data bytes.
    Malformed,
}

/// The parsing state of one byte stream.
///
/// Start with the default, and pass each chunk of the stream to [`Scanner::feed`]. The scanner
/// expands running status, emits a real-time message as soon as it sees one, and recovers from
/// invalid input at the next status byte.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Scanner {
    /// Between messages, with no running status.
    #[default]
    Idle,
    /// After a channel message. A data byte begins another message with the same status.
    Running { status: u8 },
    /// After the status byte of a message that has data bytes.
    AwaitingFirstData { status: u8 },
    /// After the first of two data bytes.
    AwaitingSecondData { status: u8, first: u8 },
    /// Inside a SysEx, of which `len` bytes have been emitted.
    SysEx { len: usize },
    /// Ignoring the rest of a message whose loss has already been reported.
    Skipping,
}

impl Scanner {
    /// Emits the tokens in the next chunk of the stream. A SysEx is lost if it is longer than
    /// `max_sysex`, including F0 and F7.
    pub fn feed<'a>(
        &mut self,
        mut bytes: &'a [u8],
        max_sysex: usize,
        emit: &mut impl FnMut(ScanToken<'a>),
    ) {
        if let Some(short) = self.try_feed_whole(bytes) {
            return emit(ScanToken::Short(short));
        }
        while let Some((&byte, rest)) = bytes.split_first() {
            bytes = match *self {
                _ if status::is_status(byte) => {
                    self.on_status(byte, max_sysex, emit);
                    rest
                }
                Self::SysEx { len } => {
                    let data_len = status::find_status(bytes).unwrap_or(bytes.len());
                    let (data, rest) = bytes.split_at(data_len);
                    self.extend_sysex(len, data, max_sysex, emit);
                    rest
                }
                _ => {
                    self.on_data(byte, emit);
                    rest
                }
            };
        }
    }

    /// The fast path of [`Scanner::feed`], since most drivers deliver one channel message at a
    /// time. It returns `None` and changes nothing, unless the chunk is exactly one such message
    /// and no other is unfinished.
    #[inline]
    pub fn try_feed_whole(&mut self, bytes: &[u8]) -> Option<ShortMessage> {
        let short = ShortMessage::from_slice(bytes)?;
        let is_between_messages = matches!(self, Self::Idle | Self::Running { .. });
        if !is_between_messages || status::channel(short.status()).is_none() {
            return None;
        }
        *self = Self::Running { status: short.status() };
        Some(short)
    }

    /// Marks the end of a chunk from a driver that never splits a short message. An unfinished
    /// short message is then malformed, whereas a SysEx may continue in the next chunk.
    pub fn end_packet<'a>(&mut self, emit: &mut impl FnMut(ScanToken<'a>)) {
        if matches!(self, Self::AwaitingFirstData { .. } | Self::AwaitingSecondData { .. }) {
            self.abandon(Loss::Malformed, emit);
        }
    }

    /// Drops an unfinished message, and skips any of its bytes that arrive later. A SysEx is
    /// reported with `reason`, and a short message as malformed.
    pub fn abandon<'a>(&mut self, reason: Loss, emit: &mut impl FnMut(ScanToken<'a>)) {
        match self {
            Self::SysEx { .. } => emit(ScanToken::SysExLost(reason)),
            Self::AwaitingFirstData { .. } | Self::AwaitingSecondData { .. } => {
                emit(ScanToken::Malformed)
            }
            Self::Idle | Self::Running { .. } | Self::Skipping => return,
        }
        *self = Self::Skipping;
    }

    fn on_status<'a>(&mut self, byte: u8, max_sysex: usize, emit: &mut impl FnMut(ScanToken<'a>)) {
        if status::is_real_time(byte) {
            return emit(
                ShortMessage::from_padded([byte, 0, 0])
                    .map_or(ScanToken::Malformed, ScanToken::Short),
            );
        }
        match (byte, *self) {
            (SYSEX_END, Self::SysEx { .. }) => emit(ScanToken::SysExEnd),
            (SYSEX_END, Self::Skipping) => {}
            _ => {
                self.abandon(Loss::SysexAborted, emit);
                return self.begin_message(byte, max_sysex, emit);
            }
        }
        *self = Self::Idle;
    }

    fn begin_message<'a>(
        &mut self,
        status: u8,
        max_sysex: usize,
        emit: &mut impl FnMut(ScanToken<'a>),
    ) {
        match (status, status::message_len(status)) {
            (SYSEX_START, _) => self.extend_sysex(0, &[SYSEX_START], max_sysex, emit),
            (_, Some(2..)) => *self = Self::AwaitingFirstData { status },
            _ => self.finish_short([status, 0, 0], emit),
        }
    }

    fn on_data<'a>(&mut self, byte: u8, emit: &mut impl FnMut(ScanToken<'a>)) {
        match *self {
            Self::Running { status } | Self::AwaitingFirstData { status } => {
                match status::message_len(status) {
                    Some(3) => *self = Self::AwaitingSecondData { status, first: byte },
                    _ => self.finish_short([status, byte, 0], emit),
                }
            }
            Self::AwaitingSecondData { status, first } => {
                self.finish_short([status, first, byte], emit)
            }
            Self::Idle => {
                emit(ScanToken::Malformed);
                *self = Self::Skipping;
            }
            Self::SysEx { .. } | Self::Skipping => {}
        }
    }

    /// Emits a short message. Only a channel message sets the running status.
    fn finish_short<'a>(&mut self, padded: [u8; 3], emit: &mut impl FnMut(ScanToken<'a>)) {
        let [status, ..] = padded;
        let short = ShortMessage::from_padded(padded);
        emit(short.map_or(ScanToken::Malformed, ScanToken::Short));
        *self = match (short, status::channel(status)) {
            (None, _) => Self::Skipping,
            (Some(_), None) => Self::Idle,
            (Some(_), Some(_)) => Self::Running { status },
        };
    }

    fn extend_sysex<'a>(
        &mut self,
        len: usize,
        part: &'a [u8],
        max_sysex: usize,
        emit: &mut impl FnMut(ScanToken<'a>),
    ) {
        let len = len.saturating_add(part.len());
        // The comparison is strict because the final F7 must fit within the limit too.
        if len < max_sysex {
            emit(ScanToken::SysExPart(part));
            *self = Self::SysEx { len };
        } else {
            emit(ScanToken::SysExLost(Loss::SysexTooLarge));
            *self = Self::Skipping;
        }
    }
}
