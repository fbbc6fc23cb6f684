//! Status bytes and controller numbers of MIDI 1.0.
//!
//! A message begins with a status byte, which has its top bit set and determines how many data
//! bytes follow. The status of a channel message holds the kind of message in its high four bits
//! and the channel in its low four. The constants for those are the statuses of channel 0, so
//! `NOTE_ON | channel` is a status byte.

// Channel messages.
pub const NOTE_OFF: u8 = 0x80;
pub const NOTE_ON: u8 = 0x90;
pub const POLY_PRESSURE: u8 = 0xA0;
pub const CONTROL_CHANGE: u8 = 0xB0;
pub const PROGRAM_CHANGE: u8 = 0xC0;
pub const CHANNEL_PRESSURE: u8 = 0xD0;
pub const PITCH_BEND: u8 = 0xE0;
pub(crate) const LAST_CHANNEL_STATUS: u8 = PITCH_BEND | CHANNEL_MASK;

// System exclusive and system common messages. F4 and F5 are undefined.
pub const SYSEX_START: u8 = 0xF0;
pub const QUARTER_FRAME: u8 = 0xF1;
pub const SONG_POSITION: u8 = 0xF2;
pub const SONG_SELECT: u8 = 0xF3;
pub const TUNE_REQUEST: u8 = 0xF6;
pub const SYSEX_END: u8 = 0xF7;

// System real-time messages. F9 and FD are undefined.
pub const CLOCK: u8 = 0xF8;
pub const START: u8 = 0xFA;
pub const CONTINUE: u8 = 0xFB;
pub const STOP: u8 = 0xFC;
pub const ACTIVE_SENSING: u8 = 0xFE;
pub const SYSTEM_RESET: u8 = 0xFF;

/// The number of bytes that F0 and F7 add to the payload of a SysEx.
pub const SYSEX_DELIMITERS_LEN: usize = 2;
/// The bit that is set in a status byte and clear in a data byte.
pub const STATUS_BIT: u8 = 0x80;
/// The bits of a channel message's status that hold the channel.
pub const CHANNEL_MASK: u8 = 0x0F;
pub const CHANNEL_COUNT: usize = 16;
/// The largest data byte, which is also the mask of its seven bits.
pub const DATA_MAX: u8 = 0x7F;

pub const fn is_status(byte: u8) -> bool {
    byte >= STATUS_BIT
}

/// Whether `status` begins a system message, which belongs to no channel.
pub const fn is_system(status: u8) -> bool {
    status >= SYSEX_START
}

/// Whether `byte` is a real-time status. Those may appear anywhere in a stream, even inside
/// another message.
pub const fn is_real_time(byte: u8) -> bool {
    byte >= CLOCK
}

/// The channel, from 0 to 15, or `None` if `status` does not begin a channel message.
pub const fn channel(status: u8) -> Option<u8> {
    if matches!(status, NOTE_OFF..=LAST_CHANNEL_STATUS) {
        Some(status & CHANNEL_MASK)
    } else {
        None
    }
}

/// The length of the message that `status` begins, including the status byte. Returns `None` for
/// SysEx, whose length varies, and for bytes that begin no message.
#[inline]
pub fn message_len(status: u8) -> Option<usize> {
    MESSAGE_LENS.get(usize::from(status)).map(|&len| len.into()).filter(|&len| len > 0)
}

/// The answers of [`message_len`], with 0 for `None`. They are in a table because each layer asks
/// for the length of every message that it passes on.
#[expect(clippy::indexing_slicing, reason = "it is evaluated at compile time")]
const MESSAGE_LENS: [u8; 256] = {
    let mut lens = [0; 256];
    let mut status = 0;
    while status < lens.len() {
        lens[status] = match status as u8 {
            NOTE_OFF..PROGRAM_CHANGE | PITCH_BEND..=LAST_CHANNEL_STATUS | SONG_POSITION => 3,
            PROGRAM_CHANGE..PITCH_BEND | QUARTER_FRAME | SONG_SELECT => 2,
            TUNE_REQUEST | CLOCK | START..=STOP | ACTIVE_SENSING | SYSTEM_RESET => 1,
            _ => 0,
        };
        status += 1;
    }
    lens
};

/// The offset of the first status byte.
pub fn find_status(bytes: &[u8]) -> Option<usize> {
    // Data bytes are exactly the ASCII range. `is_ascii` tests a machine word at a time, which
    // matters for megabytes of SysEx.
    let skipped: usize =
        bytes.chunks(64).take_while(|chunk| chunk.is_ascii()).map(<[u8]>::len).sum();
    Some(skipped + bytes.get(skipped..)?.iter().position(|&byte| is_status(byte))?)
}

/// The controller numbers that midiio treats specially.
///
/// MSB and LSB are the most and least significant seven bits of a 14-bit value. RPN and NRPN are
/// registered and non-registered parameter numbers, which [`crate::controller`] explains.
pub mod controller {
    /// Each controller below this number is an MSB, and its LSB has its number plus this.
    pub const LSB_OFFSET: u8 = 32;

    pub const BANK_MSB: u8 = 0;
    pub const MODULATION: u8 = 1;
    pub const PORTAMENTO_TIME: u8 = 5;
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
    pub const RESONANCE: u8 = 71;
    pub const VIBRATO_DELAY: u8 = 78;
    pub const PORTAMENTO_CONTROL: u8 = 84;
    pub const HIGH_RESOLUTION_VELOCITY: u8 = 88;
    pub const REVERB_SEND: u8 = 91;
    pub const CHORUS_SEND: u8 = 93;
    pub const DATA_INCREMENT: u8 = 96;
    pub const DATA_DECREMENT: u8 = 97;
    pub const NRPN_LSB: u8 = 98;
    pub const NRPN_MSB: u8 = 99;
    pub const RPN_LSB: u8 = 100;
    pub const RPN_MSB: u8 = 101;
    pub const ALL_SOUND_OFF: u8 = 120;
    pub const RESET_CONTROLLERS: u8 = 121;
    pub const LOCAL_CONTROL: u8 = 122;
    pub const ALL_NOTES_OFF: u8 = 123;
    pub const OMNI_OFF: u8 = 124;
    pub const OMNI_ON: u8 = 125;
    pub const MONO_MODE: u8 = 126;
    pub const POLY_MODE: u8 = 127;
}
