//! The bit fields of a journal, which reading and writing share. The letters are the RFC's.

/// Most bytes hold a value of seven bits below a flag, whose meaning depends on the place.
pub const FLAG: u8 = 0x80;
/// The LENGTH field in the first two bytes of a structure. It counts those bytes too.
pub const LENGTH_MASK: u16 = 0x03FF;
/// The most logs that chapters C, N, E and A can hold.
pub const MAX_LOGS: usize = 128;

/// The first byte of a journal.
pub mod header {
    /// Y
    pub const HAS_SYSTEM_JOURNAL: u8 = 0x40;
    /// A
    pub const HAS_CHANNEL_JOURNALS: u8 = 0x20;
    /// TOTCHAN, which is one less than the number of channel journals.
    pub const CHANNEL_COUNT_MASK: u8 = 0x0F;
    /// The position of the channel's number in the first byte of a channel journal.
    pub const CHANNEL_SHIFT: u8 = 3;
}

/// A channel journal's table of contents. The chapters follow in this order.
pub mod chapter {
    pub const P: u8 = 0x80;
    pub const C: u8 = 0x40;
    pub const M: u8 = 0x20;
    pub const W: u8 = 0x10;
    pub const N: u8 = 0x08;
    pub const E: u8 = 0x04;
    pub const T: u8 = 0x02;
    pub const A: u8 = 0x01;
}

/// The second byte of chapter N, which gives the range of its bits for note-offs.
pub mod note_offs {
    pub const NONE: u8 = 0xF1;
    /// This also means none. With a count of 127 note-ons, it means that there are 128.
    pub const NONE_WITH_ALL_KEYS_ON: u8 = 0xF0;
    pub const KEYS_PER_BYTE: u8 = 8;
}

/// The first byte of chapter M, and the table of contents of each of its logs.
pub mod parameter {
    /// P
    pub const HAS_PENDING_MSB: u8 = 0x40;
    /// E
    pub const IS_SELECTED: u8 = 0x20;
    /// U
    pub const ALL_REGISTERED: u8 = 0x10;
    /// W
    pub const ALL_NON_REGISTERED: u8 = 0x08;
    /// Z
    pub const ALL_BELOW_128: u8 = 0x04;

    /// J
    pub const HAS_ENTRY_MSB: u8 = 0x80;
    /// K
    pub const HAS_ENTRY_LSB: u8 = 0x40;
    /// L, M and N announce counts of increments and of transactions, with these lengths.
    pub const COUNT_FIELDS: [(u8, usize); 3] = [(0x20, 2), (0x10, 2), (0x08, 1)];
    /// V
    pub const USES_VALUES: u8 = 0x02;
}

pub const fn with_flag(value: u8, flag: bool) -> u8 {
    if flag { value | FLAG } else { value }
}

pub const fn value_of(byte: u8) -> u8 {
    byte & !FLAG
}

pub const fn has_flag(byte: u8) -> bool {
    byte & FLAG != 0
}
