//! The options that only one backend's ports take.
//!
//! To give a backend options, add a struct here and a variant of [`BackendOptions`]. The compiler
//! then points to the two matches in `midiio_nif` that describe the options to Erlang and decode
//! them. The types exist on every system, even where their backend is not built.

use std::ops::RangeInclusive;

/// The backend-specific options of one port. A backend is given its own variant.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum BackendOptions {
    /// The backend has no options of its own.
    None,
    Serial(SerialOptions),
}

/// The options of the `serial` backend.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SerialOptions {
    /// The speed of the line, in bits a second.
    pub baud: u32,
}

impl SerialOptions {
    /// The speed of a five-pin DIN cable, as the MIDI 1.0 standard sets it.
    pub const DEFAULT: Self = Self { baud: 31_250 };
    /// The speeds that a user may ask for.
    pub const BAUD_RANGE: RangeInclusive<u32> = 300..=12_000_000;
}
