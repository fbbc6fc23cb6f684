//! Finds the messages in a byte stream, holding no SysEx itself.
//!
//! The state is a few integers, so a caller may keep it as a plain value.

use crate::loss::Loss;
use crate::status::{self, SYSEX_END, SYSEX_START};
use crate::wire::Short;

/// The default limit of a SysEx, counting F0 and F7.
pub const DEFAULT_MAX_SYSEX: usize = 16 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Token<'a> {
    Short(Short),
    /// More of a SysEx. The first part begins with F0.
    SysExPart(&'a [u8]),
    /// The parts so far, with F7 added, are a message.
    SysExEnd,
    /// The parts so far are void.
    SysExLost(Loss),
    /// One cut-off message, undefined status byte or run of stray data.
    Malformed,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Scanner {
    #[default]
    Idle,
    /// Between messages, with a running status.
    Running {
        status: u8,
    },
    Begun {
        status: u8,
    },
    Half {
        status: u8,
        first: u8,
    },
    SysEx {
        len: usize,
    },
    /// In the remains of something whose loss has been reported.
    Skipping,
}

impl Scanner {
    pub fn feed<'a>(
        &mut self,
        mut bytes: &'a [u8],
        max_sysex: usize,
        emit: &mut impl FnMut(Token<'a>),
    ) {
        // Most drivers hand over one channel message at a time.
        if let (Self::Idle | Self::Running { .. }, Some(short)) = (*self, Short::from_slice(bytes))
            && status::channel(short.status()).is_some()
        {
            *self = Self::Running { status: short.status() };
            return emit(Token::Short(short));
        }
        while let Some((&byte, rest)) = bytes.split_first() {
            bytes = match *self {
                _ if status::is_status(byte) => {
                    self.on_status(byte, max_sysex, emit);
                    rest
                }
                Self::SysEx { len } => {
                    let (run, rest) =
                        bytes.split_at(status::find_status(bytes).unwrap_or(bytes.len()));
                    self.extend_sysex(len, run, max_sysex, emit);
                    rest
                }
                _ => {
                    self.on_data(byte, emit);
                    rest
                }
            };
        }
    }

    /// For drivers that hand over whole messages: a short one that is unfinished now stays so.
    pub fn end_packet<'a>(&mut self, emit: &mut impl FnMut(Token<'a>)) {
        if matches!(self, Self::Begun { .. } | Self::Half { .. }) {
            self.abandon(Loss::Malformed, emit);
        }
    }

    /// Gives up an unfinished message, and skips what may still come of it.
    pub fn abandon<'a>(&mut self, why: Loss, emit: &mut impl FnMut(Token<'a>)) {
        match self {
            Self::SysEx { .. } => emit(Token::SysExLost(why)),
            Self::Begun { .. } | Self::Half { .. } => emit(Token::Malformed),
            Self::Idle | Self::Running { .. } | Self::Skipping => return,
        }
        *self = Self::Skipping;
    }

    fn on_status<'a>(&mut self, byte: u8, max_sysex: usize, emit: &mut impl FnMut(Token<'a>)) {
        if status::is_real_time(byte) {
            return emit(Short::from_padded([byte, 0, 0]).map_or(Token::Malformed, Token::Short));
        }
        match (byte, *self) {
            (SYSEX_END, Self::SysEx { .. }) => emit(Token::SysExEnd),
            (SYSEX_END, Self::Skipping) => {}
            _ => {
                self.abandon(Loss::SysexAborted, emit);
                return self.begin(byte, max_sysex, emit);
            }
        }
        *self = Self::Idle;
    }

    fn begin<'a>(&mut self, status: u8, max_sysex: usize, emit: &mut impl FnMut(Token<'a>)) {
        match (status, status::message_len(status)) {
            (SYSEX_START, _) => self.extend_sysex(0, &[SYSEX_START], max_sysex, emit),
            (_, Some(2..)) => *self = Self::Begun { status },
            _ => self.finish([status, 0, 0], emit),
        }
    }

    fn on_data<'a>(&mut self, byte: u8, emit: &mut impl FnMut(Token<'a>)) {
        match *self {
            Self::Running { status } | Self::Begun { status } => {
                match status::message_len(status) {
                    Some(3) => *self = Self::Half { status, first: byte },
                    _ => self.finish([status, byte, 0], emit),
                }
            }
            Self::Half { status, first } => self.finish([status, first, byte], emit),
            Self::Idle => {
                emit(Token::Malformed);
                *self = Self::Skipping;
            }
            Self::SysEx { .. } | Self::Skipping => {}
        }
    }

    fn finish<'a>(&mut self, padded: [u8; 3], emit: &mut impl FnMut(Token<'a>)) {
        let [status, ..] = padded;
        let short = Short::from_padded(padded);
        emit(short.map_or(Token::Malformed, Token::Short));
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
        max: usize,
        emit: &mut impl FnMut(Token<'a>),
    ) {
        let len = len.saturating_add(part.len());
        // One byte of the limit is kept for F7.
        if len < max {
            emit(Token::SysExPart(part));
            *self = Self::SysEx { len };
        } else {
            emit(Token::SysExLost(Loss::SysexTooLarge));
            *self = Self::Skipping;
        }
    }
}
