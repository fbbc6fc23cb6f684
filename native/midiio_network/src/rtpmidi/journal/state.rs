//! Records what a stream's channel messages add up to, as far as a journal can describe it.

use midiio_core::message::Message;
use midiio_core::raw_message::ShortMessage;
use midiio_core::status::{self, CHANNEL_COUNT, DATA_MAX, SYSTEM_RESET, controller as cc};

use super::logs::{Log, Logs};
use super::parameters::Parameters;

/// The release velocity of a note-off that has none, such as a note-on of velocity 0.
pub const DEFAULT_RELEASE_VELOCITY: u8 = 64;

/// Whether a SysEx with these data bytes puts a synth back into its initial state. These are the
/// messages that turn General MIDI or Downloadable Sounds on or off.
pub const fn is_reset_sysex(data: &[u8]) -> bool {
    matches!(data, [0x7E, _, 0x09, 0x00..=0x03] | [0x7E, _, 0x0A, 0x01 | 0x02])
}

/// Whether the controller ends all notes of its channel. The mode messages do that too.
pub const fn ends_all_notes(controller: u8) -> bool {
    matches!(controller, cc::ALL_SOUND_OFF | cc::ALL_NOTES_OFF..)
}

/// The state of all 16 channels. A channel takes memory only once it has been used.
#[derive(Default)]
pub struct StreamState {
    pub(super) channels: [Option<Box<ChannelState>>; CHANNEL_COUNT],
}

impl StreamState {
    /// Records a message of the packet with this number. Only a sender needs the numbers.
    pub fn record_short(&mut self, short: ShortMessage, packet: u64) {
        if short.status() == SYSTEM_RESET {
            *self = Self::default();
        } else if let Some(channel) = status::channel(short.status())
            && let Some(state) = self.channels.get_mut(usize::from(channel))
        {
            state.get_or_insert_default().record(short, packet);
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Bank {
    pub msb: u8,
    /// It is 0 unless it was sent after the MSB.
    pub lsb: u8,
    /// Whether a Reset All Controllers has come since the MSB.
    pub precedes_reset: bool,
}

#[derive(Clone, Copy)]
pub(super) struct Program {
    pub number: u8,
    /// The bank that was selected when the program was.
    pub bank: Option<Bank>,
}

/// The latest note-on or note-off of a key.
#[derive(Clone, Copy, Default)]
pub(super) struct KeyState {
    pub is_on: bool,
    pub velocity: u8,
    /// How many more note-ons than note-offs the key has had, up to 127.
    pub count: u8,
}

#[derive(Clone, Copy)]
pub(super) struct KeyPressure {
    pub value: u8,
    /// Whether all notes have been ended since.
    pub precedes_all_notes_off: bool,
}

/// The latest message of each kind on one channel.
#[derive(Default)]
pub(super) struct ChannelState {
    pub last_packet: u64,
    pub program: Option<Log<(), Program>>,
    bank: Option<Bank>,
    pub controllers: Logs<u8, u8>,
    pub parameters: Parameters,
    /// The two data bytes of the pitch bend.
    pub bend: Option<Log<(), [u8; 2]>>,
    pub keys: Logs<u8, KeyState>,
    pub pressure: Option<Log<(), u8>>,
    pub key_pressures: Logs<u8, KeyPressure>,
}

impl ChannelState {
    pub fn record(&mut self, short: ShortMessage, packet: u64) {
        self.last_packet = packet;
        let [_, first, second] = short.padded();
        match Message::from(&short) {
            Message::NoteOn { velocity: 0, .. } => {
                self.record_key(first, false, DEFAULT_RELEASE_VELOCITY, packet);
            }
            Message::NoteOn { .. } => self.record_key(first, true, second, packet),
            Message::NoteOff { .. } => self.record_key(first, false, second, packet),
            Message::ControlChange { .. } => self.record_controller(first, second, packet),
            Message::ProgramChange { .. } => {
                let value = Program { number: first, bank: self.bank };
                self.program = Some(Log { key: (), value, packet });
            }
            Message::PitchBend { .. } => {
                self.bend = Some(Log { key: (), value: [first, second], packet });
            }
            Message::ChannelPressure { .. } => {
                self.pressure = Some(Log { key: (), value: first, packet });
            }
            Message::PolyPressure { .. } => {
                let pressure = KeyPressure { value: second, precedes_all_notes_off: false };
                self.key_pressures.set(first, pressure, packet);
            }
            _ => {}
        }
    }

    fn record_key(&mut self, key: u8, is_on: bool, velocity: u8, packet: u64) {
        let old = self.keys.get(key).unwrap_or_default().count;
        let count = if is_on { (old + 1).min(DATA_MAX) } else { old.saturating_sub(1) };
        self.keys.set(key, KeyState { is_on, velocity, count }, packet);
    }

    fn record_controller(&mut self, controller: u8, value: u8, packet: u64) {
        if self.parameters.record(controller, value, packet) {
            return;
        }
        self.controllers.set(controller, value, packet);
        match controller {
            cc::BANK_MSB => self.bank = Some(Bank { msb: value, lsb: 0, precedes_reset: false }),
            cc::BANK_LSB => self.bank = self.bank.map(|bank| Bank { lsb: value, ..bank }),
            cc::RESET_CONTROLLERS => {
                self.bank = self.bank.map(|bank| Bank { precedes_reset: true, ..bank });
                self.parameters.reset_controllers();
                self.bend = None;
                self.pressure = None;
                self.key_pressures.clear();
            }
            _ if ends_all_notes(controller) => {
                self.keys.clear();
                self.pressure = None;
                for pressure in self.key_pressures.values_mut() {
                    pressure.precedes_all_notes_off = true;
                }
            }
            _ => {}
        }
    }
}
