//! Fields that are narrower than the integers that hold them.

use std::fmt;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OutOfRange {
    pub field: &'static str,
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

pub fn nibble(field: &'static str, value: u8) -> Result<u8, OutOfRange> {
    at_most(field, value, 0x0F)
}

pub fn seven_bits(field: &'static str, value: u8) -> Result<u8, OutOfRange> {
    at_most(field, value, 0x7F)
}

pub fn data_bytes<'a>(field: &'static str, bytes: &'a [u8]) -> Result<&'a [u8], OutOfRange> {
    if bytes.is_ascii() { Ok(bytes) } else { Err(OutOfRange { field, max: 0x7F }) }
}

/// A 14-bit value as two data bytes, the low one first.
pub fn split14(field: &'static str, value: u16) -> Result<[u8; 2], OutOfRange> {
    at_most(field, value, 0x3FFF).map(|value| [value as u8 & 0x7F, (value >> 7) as u8])
}

pub fn join14(low: u8, high: u8) -> u16 {
    u16::from(high) << 7 | u16::from(low)
}
