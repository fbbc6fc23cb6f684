//! Whether bytes are exactly one message.

use std::fmt;

use crate::status::{self, SYSEX_END, SYSEX_START};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ParseError {
    Empty,
    NoStatus(u8),
    /// F4, F5, F9 and FD are undefined, and F7 begins nothing.
    UnsupportedStatus(u8),
    WrongLength {
        status: u8,
        expected: usize,
    },
    /// A status byte where data belongs.
    BadDataByte {
        offset: usize,
    },
    UnterminatedSysex,
}

/// The status and the data, without a closing F7.
pub(crate) fn split(bytes: &[u8]) -> Result<(u8, &[u8]), ParseError> {
    let (&status, rest) = bytes.split_first().ok_or(ParseError::Empty)?;
    let data = match (status, status::message_len(status)) {
        (..0x80, _) => return Err(ParseError::NoStatus(status)),
        (SYSEX_START, _) => rest.strip_suffix(&[SYSEX_END]).ok_or(ParseError::UnterminatedSysex)?,
        (_, None) => return Err(ParseError::UnsupportedStatus(status)),
        (_, Some(expected)) if expected == bytes.len() => rest,
        (_, Some(expected)) => return Err(ParseError::WrongLength { status, expected }),
    };
    match status::find_status(data) {
        Some(at) => Err(ParseError::BadDataByte { offset: at + 1 }),
        None => Ok((status, data)),
    }
}

impl fmt::Display for ParseError {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Empty => write!(f, "the message is empty"),
            Self::NoStatus(byte) => {
                write!(f, "a message begins with a status byte (80..FF), not {byte:02X}")
            }
            Self::UnsupportedStatus(byte) => write!(f, "no MIDI message begins with {byte:02X}"),
            Self::WrongLength { status, expected } => {
                write!(f, "the length of a message with status {status:02X} is exactly {expected}")
            }
            Self::BadDataByte { offset } => {
                write!(f, "the data byte at offset {offset} is above 7F")
            }
            Self::UnterminatedSysex => write!(f, "a SysEx must end with F7"),
        }
    }
}

impl std::error::Error for ParseError {}
