//! Checks that a slice of bytes is exactly one MIDI 1.0 message.
//!
//! This strict check is for messages that a caller supplies. Received streams go through
//! [`crate::scanner`], which recovers from errors.

use std::fmt;

use crate::status::{self, STATUS_BIT, SYSEX_END, SYSEX_START};

/// Why some bytes are not exactly one message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ParseError {
    Empty,
    /// The first byte is a data byte.
    NoStatus(u8),
    /// The first byte is F4, F5, F9 or FD, which are undefined, or F7, which only ends a SysEx.
    UnsupportedStatus(u8),
    WrongLength {
        status: u8,
        expected: usize,
    },
    /// A status byte appears in the place of a data byte.
    BadDataByte {
        offset: usize,
    },
    UnterminatedSysex,
}

/// Validates a message, and returns its status and its data bytes, which exclude a final F7.
pub(crate) fn split(bytes: &[u8]) -> Result<(u8, &[u8]), ParseError> {
    let (&status, rest) = bytes.split_first().ok_or(ParseError::Empty)?;
    let data = match (status, status::message_len(status)) {
        (..STATUS_BIT, _) => return Err(ParseError::NoStatus(status)),
        (SYSEX_START, _) => rest.strip_suffix(&[SYSEX_END]).ok_or(ParseError::UnterminatedSysex)?,
        (_, None) => return Err(ParseError::UnsupportedStatus(status)),
        (_, Some(expected)) if expected == bytes.len() => rest,
        (_, Some(expected)) => return Err(ParseError::WrongLength { status, expected }),
    };
    match status::find_status(data) {
        Some(index) => Err(ParseError::BadDataByte { offset: index + 1 }),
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
