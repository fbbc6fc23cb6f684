//! Values between resolutions.

/// Min-center-max: the lower half is shifted, and the upper half repeats its bits to reach the top.
pub(super) fn widen(value: u32, from_bits: u32, to_bits: u32) -> u32 {
    let center = 1 << (from_bits - 1);
    let added = to_bits - from_bits;
    let mut wide = value << added;
    if value > center {
        let mut repeated = u64::from(value - center) << added >> (from_bits - 1);
        while repeated != 0 {
            wide |= repeated as u32;
            repeated >>= from_bits - 1;
        }
    }
    wide
}
