//! The settings of a synth, the messages that have made each, and their defaults. A chase (see
//! the parent module) compares two logs of a setting to find the messages that it must send.

use super::sysex::MasterControl;
use crate::raw_message::{RawMessage, ShortMessage};
use crate::smf::SendableMessage;
use crate::sounding::SoundingNotes;
use crate::status::{self, CHANNEL_MASK, CONTROL_CHANGE, DATA_MAX, controller as cc};

/// General MIDI plays drums on the tenth channel.
const DRUM_CHANNEL: u8 = 9;
const CENTER: u8 = 0x40;

// Registered parameters, each as the MSB and the LSB of its number.
pub(super) const BEND_RANGE: [u8; 2] = [0, 0];
const FINE_TUNING: [u8; 2] = [0, 1];
const COARSE_TUNING: [u8; 2] = [0, 2];
const MODULATION_RANGE: [u8; 2] = [0, 5];
pub(super) const MPE_CONFIGURATION: [u8; 2] = [0, 6];

/// Something that keeps its value until another message changes it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Setting {
    Master(MasterControl),
    Channel(u8, ChannelSetting),
}

/// These are in the order in which a chase sends them. The program comes early, because some synths
/// reset their controllers when it changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum ChannelSetting {
    LocalControl,
    OmniMode,
    MonoMode,
    /// The program and both halves of the bank, which takes effect at the next program change.
    Program,
    /// A controller. One of the first 32 includes its LSB.
    Controller(u8),
    Parameter {
        registered: bool,
        number: [u8; 2],
    },
    Pressure,
    Bend,
}

/// A message that has made a setting.
#[derive(Clone, Copy, Debug)]
pub(super) struct LogEntry<'a> {
    pub message: SendableMessage<'a>,
    /// The index of the message in the score. A default has none.
    pub index: Option<usize>,
    /// The index after the last command (a SysEx or an MPE zone change) that came before the
    /// message, or 0 if none did.
    pub commands_end: usize,
}

impl LogEntry<'_> {
    /// The controller's number, if the message is a control change.
    fn controller(&self) -> Option<u8> {
        match *self.message {
            [status, controller, _] if status & !CHANNEL_MASK == CONTROL_CHANGE => Some(controller),
            _ => None,
        }
    }

    /// The earliest of a setting's entries that still affects its value. A bank select has no
    /// effect by itself, and a parameter's data entry MSB overrides what came before it.
    pub fn first_with_effect(entries: &[Self]) -> Option<&Self> {
        let msb = entries.iter().rfind(|entry| entry.controller() == Some(cc::DATA_MSB));
        msb.or_else(|| entries.iter().find(|entry| !entry.is_bank_select()))
    }

    pub fn is_bank_select(&self) -> bool {
        matches!(self.controller(), Some(cc::BANK_MSB | cc::BANK_LSB))
    }

    /// Whether the message changes a parameter relative to its value, and so can't be repeated.
    pub fn is_step(&self) -> bool {
        matches!(self.controller(), Some(cc::DATA_INCREMENT | cc::DATA_DECREMENT))
    }
}

impl PartialEq for LogEntry<'_> {
    /// A synth can't tell where in the song a message is from.
    fn eq(&self, other: &Self) -> bool {
        (self.message, self.commands_end) == (other.message, other.commands_end)
    }
}

/// The messages that still matter for one setting, in the order of the song.
///
/// Synths differ on whether an MSB clears its LSB. Repeating the messages in their own order gives
/// the right result on both kinds.
#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct SettingLog<'a>(pub Vec<LogEntry<'a>>);

impl<'a> SettingLog<'a> {
    /// Appends the entry, and removes those that it makes irrelevant.
    pub fn add(&mut self, setting: Setting, entry: LogEntry<'a>) {
        let controller = entry.controller();
        match setting {
            Setting::Channel(_, ChannelSetting::Program) => self.add_bank_or_program(entry),
            Setting::Channel(_, ChannelSetting::Controller(_)) => {
                self.0.retain(|earlier| earlier.controller() != controller);
            }
            Setting::Channel(_, ChannelSetting::Parameter { .. }) => match controller {
                Some(cc::DATA_MSB) => {
                    self.0 = self.last_of(cc::DATA_LSB).into_iter().collect();
                }
                Some(cc::DATA_LSB) => {
                    self.0.pop_if(|last| last.controller() == controller);
                }
                _ => {}
            },
            _ => self.0.clear(),
        }
        self.0.push(entry);
    }

    fn add_bank_or_program(&mut self, entry: LogEntry<'a>) {
        if entry.is_bank_select() {
            // The bank that the last program change used must stay before it.
            let pending = self.0.split_off(self.program_position().map_or(0, |at| at + 1));
            self.0.extend(pending.iter().filter(|it| it.controller() != entry.controller()));
        } else {
            let mut bank = Vec::new();
            for earlier in self.0.iter().filter(|earlier| earlier.is_bank_select()) {
                bank.retain(|it: &LogEntry| it.controller() != earlier.controller());
                bank.push(*earlier);
            }
            self.0 = bank;
        }
    }

    /// Whether a release would undo this setting. `sounding` must be empty: it only chooses which
    /// controls are released.
    pub fn is_released_by(&self, mut sounding: SoundingNotes) -> bool {
        for entry in &self.0 {
            if let SendableMessage::Short(short) = entry.message {
                sounding.observe(&RawMessage::Short(short));
            }
        }
        !sounding.releases().is_empty()
    }

    /// The messages that take a synth from this log's value to that of `wanted`. Returns `None` if
    /// that needs a default which is not known. `after_reset` says whether the song has reset the
    /// synth.
    pub fn change_to(
        &self,
        wanted: &Self,
        setting: Setting,
        after_reset: bool,
    ) -> Option<Vec<LogEntry<'a>>> {
        if self.0.is_empty() {
            return Some(wanted.0.clone());
        }
        let defaults = match setting {
            Setting::Master(control) if wanted.0.is_empty() => {
                vec![SendableMessage::SysEx(control.default_message())]
            }
            Setting::Master(_) => Vec::new(),
            Setting::Channel(channel, setting) => {
                let defaults = self.channel_defaults(wanted, channel, setting, after_reset)?;
                defaults.into_iter().map(SendableMessage::Short).collect()
            }
        };
        let defaults =
            defaults.into_iter().map(|message| LogEntry { message, index: None, commands_end: 0 });
        Some(defaults.chain(wanted.0.iter().copied()).collect())
    }

    /// The defaults for the parts of the setting that this log has set and `wanted` has not.
    fn channel_defaults(
        &self,
        wanted: &Self,
        channel: u8,
        setting: ChannelSetting,
        after_reset: bool,
    ) -> Option<Vec<ShortMessage>> {
        let control = |controller, value| ShortMessage::control_change(channel, controller, value);
        let must_undo = |controller| self.has(controller) && !wanted.has(controller);
        let mut defaults = Vec::new();
        match setting {
            ChannelSetting::Program => return self.program_defaults(wanted, channel, after_reset),
            ChannelSetting::Controller(number) => {
                if must_undo(number) {
                    defaults.push(control(number, controller_default(number)?));
                }
                if number < cc::LSB_OFFSET && must_undo(number + cc::LSB_OFFSET) {
                    defaults.push(control(number + cc::LSB_OFFSET, 0));
                }
            }
            ChannelSetting::Parameter { registered, number } => {
                let starts_with_lsb = wanted.0.first().and_then(LogEntry::controller);
                let is_lsb_overwritten = starts_with_lsb == Some(cc::DATA_LSB)
                    && self.0.iter().all(|entry| entry.controller() == Some(cc::DATA_LSB));
                if !wanted.has(cc::DATA_MSB) && !is_lsb_overwritten {
                    let [msb, lsb] = parameter_default(registered, number)?;
                    defaults.extend([control(cc::DATA_MSB, msb), control(cc::DATA_LSB, lsb)]);
                } else if must_undo(cc::DATA_LSB) {
                    defaults.push(control(cc::DATA_LSB, 0));
                }
            }
            _ if !wanted.0.is_empty() => {}
            ChannelSetting::LocalControl => defaults.push(control(cc::LOCAL_CONTROL, DATA_MAX)),
            ChannelSetting::OmniMode => return None,
            ChannelSetting::MonoMode => defaults.push(control(cc::POLY_MODE, 0)),
            ChannelSetting::Pressure => {
                defaults.push(ShortMessage::new_unchecked([
                    status::CHANNEL_PRESSURE | channel,
                    0,
                    0,
                ]));
            }
            ChannelSetting::Bend => {
                defaults.push(ShortMessage::new_unchecked([
                    status::PITCH_BEND | channel,
                    0,
                    CENTER,
                ]));
            }
        }
        Some(defaults)
    }

    fn program_defaults(
        &self,
        wanted: &Self,
        channel: u8,
        after_reset: bool,
    ) -> Option<Vec<ShortMessage>> {
        let must_undo_program =
            self.program_position().is_some() && wanted.program_position().is_none();
        // Only the first `in_time` entries of `wanted` can correct the bank. A bank select that
        // follows the program change comes too late.
        let in_time = match wanted.program_position() {
            Some(position) => position,
            None if must_undo_program => 0,
            None => wanted.0.len(),
        };
        let mut defaults = Vec::new();
        for half in [cc::BANK_MSB, cc::BANK_LSB] {
            let is_set = wanted.0.iter().take(in_time).any(|it| it.controller() == Some(half));
            if self.has(half) && !is_set {
                // GM 2, GS and XG resets each select a different drum bank, so no default is known.
                if channel == DRUM_CHANNEL && half == cc::BANK_MSB && after_reset {
                    return None;
                }
                defaults.push(ShortMessage::control_change(channel, half, 0));
            }
        }
        if must_undo_program {
            defaults.push(ShortMessage::new_unchecked([status::PROGRAM_CHANGE | channel, 0, 0]));
        }
        Some(defaults)
    }

    /// The rest of `wanted`, if the setting is a parameter and `wanted` begins with this log, apart
    /// from a last LSB that it replaces. The entries that both have must then not be repeated,
    /// because increments and decrements would count twice.
    pub fn continuation(&self, wanted: &Self, setting: Setting) -> Option<Vec<LogEntry<'a>>> {
        let Setting::Channel(_, ChannelSetting::Parameter { .. }) = setting else { return None };
        let common = self.0.iter().zip(&wanted.0).take_while(|(old, new)| old == new).count();
        let is_lsb = |entry: &LogEntry| entry.controller() == Some(cc::DATA_LSB);
        match (self.0.get(common..)?, wanted.0.get(common..)?) {
            ([], rest) => Some(rest.to_vec()),
            ([old], rest @ [new, ..]) if is_lsb(old) && is_lsb(new) => Some(rest.to_vec()),
            _ => None,
        }
    }

    /// Whether the log has exactly the messages of these entries.
    pub fn has_messages(&self, entries: &[LogEntry]) -> bool {
        self.0.iter().map(|entry| entry.message).eq(entries.iter().map(|entry| entry.message))
    }

    pub fn has_steps(&self) -> bool {
        self.0.iter().any(LogEntry::is_step)
    }

    /// Whether both logs have the same program change with the same bank, and so can differ only in
    /// a bank that has been selected for the next one.
    pub fn has_same_program(&self, other: &Self, setting: Setting) -> bool {
        matches!(setting, Setting::Channel(_, ChannelSetting::Program))
            && self.program_position().is_some_and(|end| self.0.get(..=end) == other.0.get(..=end))
    }

    fn program_position(&self) -> Option<usize> {
        self.0.iter().position(|entry| !entry.is_bank_select())
    }

    fn has(&self, controller: u8) -> bool {
        self.last_of(controller).is_some()
    }

    fn last_of(&self, controller: u8) -> Option<LogEntry<'a>> {
        self.0.iter().rfind(|entry| entry.controller() == Some(controller)).copied()
    }
}

/// The value that General MIDI 2 gives a controller at a reset, if it gives one.
const fn controller_default(controller: u8) -> Option<u8> {
    match controller {
        cc::VOLUME => Some(100),
        cc::EXPRESSION => Some(DATA_MAX),
        cc::REVERB_SEND => Some(40),
        cc::BALANCE | cc::PAN | cc::RESONANCE..=cc::VIBRATO_DELAY => Some(CENTER),
        cc::MODULATION | cc::PORTAMENTO_TIME | cc::SUSTAIN..=cc::HOLD_2 | cc::CHORUS_SEND => {
            Some(0)
        }
        _ => None,
    }
}

/// The MSB and the LSB that General MIDI 2 gives a parameter at a reset, if it gives any.
const fn parameter_default(registered: bool, number: [u8; 2]) -> Option<[u8; 2]> {
    match (registered, number) {
        (true, BEND_RANGE) => Some([2, 0]),
        (true, FINE_TUNING | COARSE_TUNING) => Some([CENTER, 0]),
        (true, MODULATION_RANGE) => Some([0, CENTER]),
        _ => None,
    }
}
