//! What a status byte says about the bytes after it.

pub const SYSEX_START: u8 = 0xF0;
pub const SYSEX_END: u8 = 0xF7;

pub const fn is_status(byte: u8) -> bool {
    byte >= 0x80
}

/// Real-time bytes may stand anywhere in a stream, even inside another message.
pub const fn is_real_time(byte: u8) -> bool {
    byte >= 0xF8
}

pub const fn channel(status: u8) -> Option<u8> {
    if matches!(status, 0x80..=0xEF) { Some(status & 0x0F) } else { None }
}

/// The length of the message that `status` begins. SysEx and undefined bytes have none.
#[inline]
pub const fn message_len(status: u8) -> Option<usize> {
    match status {
        0x80..=0xBF | 0xE0..=0xEF | 0xF2 => Some(3),
        0xC0..=0xDF | 0xF1 | 0xF3 => Some(2),
        0xF6 | 0xF8 | 0xFA..=0xFC | 0xFE | 0xFF => Some(1),
        _ => None,
    }
}

/// The offset of the first status byte.
pub fn find_status(bytes: &[u8]) -> Option<usize> {
    // `is_ascii` tests a word at a time, which matters for megabytes of SysEx.
    let clean: usize = bytes.chunks(64).take_while(|run| run.is_ascii()).map(<[u8]>::len).sum();
    Some(clean + bytes.get(clean..)?.iter().position(|&byte| is_status(byte))?)
}

/// Controller numbers that carry more than a value.
pub mod controller {
    pub const BANK_MSB: u8 = 0;
    pub const MODULATION: u8 = 1;
    pub const DATA_MSB: u8 = 6;
    pub const VOLUME: u8 = 7;
    pub const BALANCE: u8 = 8;
    pub const PAN: u8 = 10;
    pub const EXPRESSION: u8 = 11;
    pub const BANK_LSB: u8 = 32;
    pub const MODULATION_LSB: u8 = 33;
    pub const DATA_LSB: u8 = 38;
    pub const SUSTAIN: u8 = 64;
    pub const PORTAMENTO: u8 = 65;
    pub const SOSTENUTO: u8 = 66;
    pub const SOFT_PEDAL: u8 = 67;
    pub const HOLD_2: u8 = 69;
    pub const DATA_INCREMENT: u8 = 96;
    pub const DATA_DECREMENT: u8 = 97;
    pub const NRPN_LSB: u8 = 98;
    pub const NRPN_MSB: u8 = 99;
    pub const RPN_LSB: u8 = 100;
    pub const RPN_MSB: u8 = 101;
    pub const ALL_SOUND_OFF: u8 = 120;
    pub const RESET_CONTROLLERS: u8 = 121;
    pub const ALL_NOTES_OFF: u8 = 123;
}
