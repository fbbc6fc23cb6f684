//! Range checks for MIDI fields, which are narrower than the integers that hold them.
//!
//! Encoders call these functions for each field. Each takes the field's name as it should appear
//! in the error text, such as "the channel", and returns the value if it fits.

use std::fmt;

use crate::status::DATA_MAX;

/// The largest value that two data bytes can hold.
pub const MAX_14_BITS: u32 = 0x3FFF;

/// A value does not fit its field.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OutOfRange {
    /// The subject of the error text.
    pub field: &'static str,
    /// The largest valid value.
    pub max: u32,
}

impl fmt::Display for OutOfRange {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{} must be in 0..{}", self.field, self.max)
    }
}

impl std::error::Error for OutOfRange {}

pub fn at_most<T: Copy + Into<u32>>(
    field: &'static str,
    value: T,
    max: u32,
) -> Result<T, OutOfRange> {
    if value.into() <= max { Ok(value) } else { Err(OutOfRange { field, max }) }
}

/// Checks a four-bit field, such as a channel or a group.
pub fn nibble(field: &'static str, value: u8) -> Result<u8, OutOfRange> {
    at_most(field, value, 0x0F)
}

pub fn seven_bits(field: &'static str, value: u8) -> Result<u8, OutOfRange> {
    at_most(field, value, DATA_MAX.into())
}

/// Checks that every byte is a data byte. Data bytes are exactly the ASCII range.
pub fn data_bytes<'a>(field: &'static str, bytes: &'a [u8]) -> Result<&'a [u8], OutOfRange> {
    if bytes.is_ascii() { Ok(bytes) } else { Err(OutOfRange { field, max: DATA_MAX.into() }) }
}

/// Checks a 14-bit value, and splits it into two data bytes with the low one first.
pub fn split14(field: &'static str, value: u16) -> Result<[u8; 2], OutOfRange> {
    let value = at_most(field, value, MAX_14_BITS)?;
    Ok([value as u8 & DATA_MAX, (value >> 7) as u8])
}

/// Joins two data bytes into a 14-bit value.
pub fn join14(low: u8, high: u8) -> u16 {
    u16::from(high) << 7 | u16::from(low)
}
