//! Sums up a song's messages as the state that they leave a synth in.

use std::collections::{BTreeMap, BTreeSet};

use super::setting::{
    BEND_RANGE, ChannelSetting, LogEntry, MPE_CONFIGURATION, Setting, SettingLog,
};
use super::sysex::{SysexMeaning, sets_controller};
use crate::controller::ParameterSelection;
use crate::message::Message;
use crate::raw_message::ShortMessage;
use crate::smf::{ScoreMessage, Selection, SendableMessage};
use crate::sounding::SoundingNotes;
use crate::status::{CHANNEL_COUNT, DATA_MAX, controller as cc};

/// Songs send up to three resets in a row, so that each kind of synth finds one that it knows.
const MAX_RESETS_IN_A_ROW: usize = 4;
/// Selecting this number selects no parameter. Both registers hold it after a reset.
const NO_PARAMETER: [u8; 2] = [DATA_MAX; 2];

/// What Reset All Controllers puts back to its default, by General MIDI's recommended practice.
const RESET_WITH_CONTROLLERS: [ChannelSetting; 8] = [
    ChannelSetting::Controller(cc::MODULATION),
    ChannelSetting::Controller(cc::EXPRESSION),
    ChannelSetting::Controller(cc::SUSTAIN),
    ChannelSetting::Controller(cc::PORTAMENTO),
    ChannelSetting::Controller(cc::SOSTENUTO),
    ChannelSetting::Controller(cc::SOFT_PEDAL),
    ChannelSetting::Pressure,
    ChannelSetting::Bend,
];

/// A message whose effect reaches beyond one setting, so that its order among the others matters.
#[derive(Clone, Copy, Debug)]
pub(super) enum SetupCommand<'a> {
    SysEx(&'a [u8]),
    /// Gives an MPE zone this many channels, which also resets their bend ranges.
    MpeZone {
        channel: u8,
        members: u8,
    },
}

impl SetupCommand<'_> {
    /// Whether sending the setting again would undo a part of this command. A SysEx often edits the
    /// current sound, and a program change discards such edits.
    pub fn is_undone_by(self, setting: Setting) -> bool {
        let Setting::Channel(_, setting) = setting else { return false };
        match (self, setting) {
            (Self::SysEx(_), ChannelSetting::Program) => true,
            (Self::SysEx(sysex), ChannelSetting::Controller(number)) => {
                sets_controller(sysex, number)
            }
            (Self::MpeZone { .. }, ChannelSetting::Parameter { registered, number }) => {
                registered && number == BEND_RANGE
            }
            _ => false,
        }
    }
}

/// The messages of a song that still matter at some position.
#[derive(Clone, Debug, Default)]
pub(super) struct SynthState<'a> {
    /// How many resets the song has sent. Two states of one song with equal counts go back to the
    /// same reset.
    pub reset_count: usize,
    /// The last reset, and those that came directly before it.
    pub resets: Vec<SendableMessage<'a>>,
    /// The commands since the last reset, each with the index of its message.
    pub commands: Vec<(usize, SetupCommand<'a>)>,
    /// The settings that have been made since the last reset.
    pub settings: BTreeMap<Setting, SettingLog<'a>>,
    /// For each channel, the parameter that its next data entry would set.
    pub selections: [ParameterSelection; CHANNEL_COUNT],
    /// If set, no reset removes anything.
    keeps_everything: bool,
}

impl<'a> SynthState<'a> {
    /// The state after the messages before `index`.
    pub fn before(selection: &'a Selection, index: usize) -> Self {
        Self::default()
            .after(selection.score().messages(0..index).filter(|next| selection.has(next)))
    }

    /// A state with all that the song sets anywhere, which is all that a synth may need undone.
    pub fn of_any_part(selection: &'a Selection) -> Self {
        let empty = Self { keeps_everything: true, ..Self::default() };
        empty.after(selection.score().messages(0..usize::MAX).filter(|next| selection.has(next)))
    }

    pub const fn is_only_settings(&self) -> bool {
        self.resets.is_empty() && self.commands.is_empty()
    }

    /// The settings that either state has.
    pub fn settings_of_both(&self, other: &Self) -> BTreeSet<Setting> {
        self.settings.keys().chain(other.settings.keys()).copied().collect()
    }

    /// Changes this state, which is that at a loop's end, so that a chase to `start` leaves out
    /// what the loop's first tick sets again anyway. `begun` is the state after that tick.
    pub fn assume_restored_by_loop(&mut self, start: &Self, begun: &Self) {
        if self.commands.len() == begun.commands.len() {
            self.commands.truncate(start.commands.len());
        }
        for setting in self.settings_of_both(start) {
            let at_end = self.settings.remove(&setting);
            let assumed = match at_end {
                // The player releases the pedals at the end of the loop.
                Some(log) if log.is_released_by(SoundingNotes::default()) => None,
                Some(log) if log.has_steps() => Some(log),
                _ if at_end.as_ref() == begun.settings.get(&setting) => {
                    start.settings.get(&setting).cloned()
                }
                _ => at_end,
            };
            if let Some(log) = assumed {
                self.settings.insert(setting, log);
            }
        }
    }

    fn after(mut self, messages: impl Iterator<Item = ScoreMessage<'a>>) -> Self {
        for ScoreMessage { index, message, .. } in messages {
            let setting = match message {
                SendableMessage::Short(short) => self.observe_short(index, short),
                SendableMessage::SysEx(sysex) => self.observe_sysex(index, sysex),
            };
            if let Some(setting) = setting {
                let entry =
                    LogEntry { message, index: Some(index), commands_before: self.commands.len() };
                self.settings.entry(setting).or_default().add(setting, entry);
            }
        }
        self
    }

    /// Returns the setting that the message makes, or else applies the message itself.
    fn observe_sysex(&mut self, index: usize, sysex: &'a [u8]) -> Option<Setting> {
        match SysexMeaning::of(sysex) {
            SysexMeaning::Master(control) => return Some(Setting::Master(control)),
            SysexMeaning::Reset => self.reset(SendableMessage::SysEx(sysex)),
            SysexMeaning::Unknown => self.commands.push((index, SetupCommand::SysEx(sysex))),
            SysexMeaning::Action => {}
        }
        None
    }

    /// Returns the setting that the message makes, or else applies the message itself.
    fn observe_short(&mut self, index: usize, short: ShortMessage) -> Option<Setting> {
        let (channel, setting) = match Message::from(&short) {
            Message::ProgramChange { channel, .. } => (channel, ChannelSetting::Program),
            Message::ChannelPressure { channel, .. } => (channel, ChannelSetting::Pressure),
            Message::PitchBend { channel, .. } => (channel, ChannelSetting::Bend),
            Message::ControlChange { channel, controller, value } => {
                (channel, self.observe_controller(index, channel, controller, value)?)
            }
            Message::Reset => {
                self.reset(SendableMessage::Short(short));
                return None;
            }
            _ => return None,
        };
        Some(Setting::Channel(channel, setting))
    }

    fn observe_controller(
        &mut self,
        index: usize,
        channel: u8,
        controller: u8,
        value: u8,
    ) -> Option<ChannelSetting> {
        let selection = self.selections.get_mut(usize::from(channel))?;
        match controller {
            cc::BANK_MSB | cc::BANK_LSB => Some(ChannelSetting::Program),
            cc::DATA_MSB | cc::DATA_LSB | cc::DATA_INCREMENT | cc::DATA_DECREMENT => {
                let registered = selection.registered;
                match selected_number(selection, registered) {
                    NO_PARAMETER => None,
                    MPE_CONFIGURATION if registered => {
                        if controller == cc::DATA_MSB {
                            let zone = SetupCommand::MpeZone { channel, members: value };
                            self.commands.push((index, zone));
                        }
                        None
                    }
                    number => Some(ChannelSetting::Parameter { registered, number }),
                }
            }
            cc::NRPN_LSB..=cc::RPN_MSB => {
                selection.observe(controller, value);
                None
            }
            cc::RESET_CONTROLLERS => {
                if !self.keeps_everything {
                    *selection = ParameterSelection::default();
                    for setting in RESET_WITH_CONTROLLERS {
                        self.settings.remove(&Setting::Channel(channel, setting));
                    }
                }
                None
            }
            cc::LOCAL_CONTROL => Some(ChannelSetting::LocalControl),
            cc::OMNI_OFF | cc::OMNI_ON => Some(ChannelSetting::OmniMode),
            cc::MONO_MODE | cc::POLY_MODE => Some(ChannelSetting::MonoMode),
            // These act on the next note, or on the notes that sound, and leave no value behind.
            cc::PORTAMENTO_CONTROL
            | cc::HIGH_RESOLUTION_VELOCITY
            | cc::ALL_SOUND_OFF
            | cc::ALL_NOTES_OFF => None,
            ..cc::SUSTAIN => Some(ChannelSetting::Controller(controller % cc::LSB_OFFSET)),
            _ => Some(ChannelSetting::Controller(controller)),
        }
    }

    fn reset(&mut self, message: SendableMessage<'a>) {
        let follows_a_reset = self.commands.is_empty() && self.settings.is_empty();
        if !follows_a_reset || self.resets.len() == MAX_RESETS_IN_A_ROW {
            self.resets.clear();
        }
        self.resets.push(message);
        self.reset_count += 1;
        if !self.keeps_everything {
            self.commands.clear();
            self.settings.clear();
            self.selections = Default::default();
        }
    }
}

/// The contents of a channel's RPN register, or of its NRPN register.
pub(super) fn selected_number(selection: &ParameterSelection, registered: bool) -> [u8; 2] {
    let halves = if registered { selection.rpn } else { selection.nrpn };
    halves.map(|half| half.unwrap_or(DATA_MAX))
}
