//! Scales values between the resolutions of MIDI 1.0 and MIDI 2.0.
//!
//! Scaling a value up and then down again always gives back the original.

/// Scales up by the standard's min-center-max rule, which maps the minimum, the center and the
/// maximum of the old range to those of the new one.
///
/// A value up to the center is only shifted. Above the center, the new low bits are filled by
/// repeating the bits below the value's top bit.
pub(super) fn scale_up(value: u32, from_bits: u32, to_bits: u32) -> u32 {
    let repeated_bits = from_bits - 1;
    let center = 1 << repeated_bits;
    let added_bits = to_bits - from_bits;
    let mut scaled = value << added_bits;
    if value > center {
        let mut fill = (u64::from(value - center) << added_bits) >> repeated_bits;
        while fill != 0 {
            scaled |= fill as u32;
            fill >>= repeated_bits;
        }
    }
    scaled
}

/// Scales down by dropping the low bits.
pub(super) const fn scale_down(value: u32, from_bits: u32, to_bits: u32) -> u32 {
    value >> (from_bits - to_bits)
}
