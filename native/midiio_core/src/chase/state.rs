//! Sums up a song's messages as the state that they leave a synth in.

use std::collections::{BTreeMap, BTreeSet};

use super::Chaser;
use super::commands::{Commands, SetupCommand, SysexGroup, with_last_commands};
use super::setting::{ChannelSetting, LogEntry, MPE_CONFIGURATION, Setting, SettingLog};
use super::sysex::SysexMeaning;
use crate::controller::ParameterSelection;
use crate::message::Message;
use crate::raw_message::ShortMessage;
use crate::smf::{ScoreMessage, SendableMessage};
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

/// The messages of a song that still matter at some position.
#[derive(Clone, Debug, Default)]
pub(super) struct SynthState<'a> {
    /// The index of the last reset.
    pub last_reset: Option<usize>,
    pub commands: Commands<'a>,
    /// The settings that have been made since the last reset.
    pub settings: BTreeMap<Setting, SettingLog<'a>>,
    /// For each channel, the parameter that its next data entry would set.
    pub selections: [ParameterSelection; CHANNEL_COUNT],
    /// If set, no reset removes anything.
    keeps_everything: bool,
}

impl<'a> SynthState<'a> {
    /// The state after the messages before `index`.
    pub fn before(chaser: Chaser<'a>, index: usize) -> Self {
        Self::default().advanced_to(chaser, index)
    }

    /// A state with all that the song sets anywhere, which is all that a synth may need undone.
    pub fn of_any_part(chaser: Chaser<'a>) -> Self {
        let empty = Self { keeps_everything: true, ..Self::default() };
        empty.advanced_to(chaser, chaser.score.message_count())
    }

    /// The last reset, after those that came directly before it.
    pub fn resets(&self, chaser: Chaser<'a>) -> Vec<SendableMessage<'a>> {
        let (mut resets, mut index) = (Vec::new(), self.last_reset);
        while resets.len() < MAX_RESETS_IN_A_ROW
            && let Some(reset) = index.and_then(|index| chaser.score.message(index))
        {
            resets.insert(0, reset.message);
            let empty = Self { keeps_everything: self.keeps_everything, ..Self::default() };
            let earlier = empty.advanced_to(chaser, reset.index);
            let follows_a_reset = earlier.commands.is_empty() && earlier.settings.is_empty();
            index = if follows_a_reset { earlier.last_reset } else { None };
        }
        resets
    }

    pub const fn is_only_settings(&self) -> bool {
        self.last_reset.is_none() && self.commands.is_empty()
    }

    /// The settings that either state has.
    pub fn settings_of_both(&self, other: &Self) -> BTreeSet<Setting> {
        self.settings.keys().chain(other.settings.keys()).copied().collect()
    }

    /// Changes this state, which is that at a loop's end, so that a chase to `start` leaves out
    /// what the loop's first tick sets again anyway. `begun` is the state after that tick.
    pub fn assume_restored_by_loop(&mut self, start: &Self, begun: &Self) {
        if self.commands.end() == begun.commands.end() {
            self.commands = start.commands.clone();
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

    /// Takes an empty state to the index, by replaying a checkpoint and its tail.
    fn advanced_to(mut self, chaser: Chaser<'a>, index: usize) -> Self {
        let Chaser { score, checkpoints, .. } = chaser;
        let (start, listed) = checkpoints.settings_before(index);
        let mut groups = Vec::new();
        for indices in checkpoints.sysex_groups() {
            let group = SysexGroup { score, indices }.within(0..start);
            if score.messages_at(group.indices).next().is_some_and(|first| chaser.has(&first)) {
                groups.push(group);
            }
        }
        let selected = score.messages_at(listed).filter(|next| chaser.has(next));
        let selected: Vec<u32> = selected.map(|next| next.index as u32).collect();
        for next in score.messages_at(&with_last_commands(&selected, &groups)) {
            self.observe(next);
        }
        for next in score.messages(start..index).filter(|next| chaser.has(next)) {
            self.observe(next);
        }
        let since_reset = self.last_reset.unwrap_or(0)..start;
        self.commands.groups = groups.iter().map(|it| it.within(since_reset.clone())).collect();
        self
    }

    fn observe(&mut self, ScoreMessage { index, message, .. }: ScoreMessage<'a>) {
        let setting = match message {
            SendableMessage::Short(short) => self.observe_short(index, short),
            SendableMessage::SysEx(sysex) => self.observe_sysex(index, sysex),
        };
        if let Some(setting) = setting {
            let entry = LogEntry { message, index: Some(index), commands_end: self.commands.end() };
            self.settings.entry(setting).or_default().add(setting, entry);
        }
    }

    /// Returns the setting that the message makes, or else applies the message itself.
    fn observe_sysex(&mut self, index: usize, sysex: &'a [u8]) -> Option<Setting> {
        match SysexMeaning::of(sysex) {
            SysexMeaning::Master(control) => return Some(Setting::Master(control)),
            SysexMeaning::Reset => self.reset(index),
            SysexMeaning::Unknown => self.commands.listed.push((index, SetupCommand::SysEx(sysex))),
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
                self.reset(index);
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
                            self.commands.listed.push((index, zone));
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

    fn reset(&mut self, index: usize) {
        self.last_reset = Some(index);
        if !self.keeps_everything {
            self.commands = Commands::default();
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
