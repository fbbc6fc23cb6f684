//! Chooses the messages that take a synth from one state to another, and puts them in order.
//!
//! `heard` is the state that the synth has, and `wanted` is the song's state at the new position. A
//! *setting* is one value, such as a controller or a program, and its *log* has the messages that
//! made it. A *command* is a SysEx or an MPE zone message that may affect many settings. A *step*
//! is a data increment or decrement.

use super::commands::{IndexedCommand, SetupCommand};
use super::setting::{ChannelSetting, LogEntry, MPE_CONFIGURATION, Setting, SettingLog};
use super::state::{SynthState, selected_number};
use crate::controller::ParameterSelection;
use crate::raw_message::ShortMessage;
use crate::smf::SendableMessage;
use crate::sounding::SoundingNotes;
use crate::status::{CHANNEL_COUNT, controller as cc};

/// How [`Plan::update`] treats the settings that it need not, or cannot, change.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum UpdatePolicy {
    /// Repeat unchanged settings, and return no plan if only a reset can undo a setting.
    Seek,
    /// For the jump from a loop's end to its start. Send only changes, and skip those that only
    /// a reset could make.
    LoopTurn,
}

/// The parts of a wanted state that are to be sent.
pub(super) struct Plan<'a, 's> {
    wanted: &'s SynthState<'a>,
    /// The channels whose MPE zone is switched off before anything else.
    zones_to_remove: Vec<u8>,
    entries: Vec<(Setting, LogEntry<'a>)>,
    commands: Vec<IndexedCommand<'a>>,
    /// For each channel, the parameter registers that must be set at the end.
    registers_to_set: [Registers; CHANNEL_COUNT],
}

/// Which of a channel's two parameter registers are meant. One register holds the RPN that was
/// selected last, and the other the NRPN.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct Registers {
    rpn: bool,
    nrpn: bool,
}

impl Registers {
    fn add_those_used_by(&mut self, selection: &ParameterSelection) {
        self.rpn |= selection.rpn != [None; 2];
        self.nrpn |= selection.nrpn != [None; 2];
    }
}

impl<'a, 's> Plan<'a, 's> {
    const fn empty(wanted: &'s SynthState<'a>) -> Self {
        Self {
            wanted,
            zones_to_remove: Vec::new(),
            entries: Vec::new(),
            commands: Vec::new(),
            registers_to_set: [Registers { rpn: false, nrpn: false }; CHANNEL_COUNT],
        }
    }

    /// Builds on the reset and the commands that the synth has already. Returns `None` if those are
    /// not the start of what is wanted, if a setting to be sent would undo one of those commands,
    /// or if the policy says so.
    pub fn update(
        heard: &SynthState<'a>,
        wanted: &'s SynthState<'a>,
        policy: UpdatePolicy,
    ) -> Option<Self> {
        let kept = heard.commands.end();
        if heard.last_reset != wanted.last_reset || kept > wanted.commands.end() {
            return None;
        }
        let (after_reset, no_log) = (wanted.last_reset.is_some(), SettingLog::default());
        let mut plan = Self::empty(wanted);
        for setting in heard.settings_of_both(wanted) {
            let old = heard.settings.get(&setting).unwrap_or(&no_log);
            let new = wanted.settings.get(&setting).unwrap_or(&no_log);
            if old == new {
                if policy == UpdatePolicy::Seek && is_harmless_to_repeat(setting, new, kept) {
                    plan.add(setting, old.change_to(new, setting, after_reset).unwrap_or_default());
                }
                continue;
            }
            let change =
                old.continuation(new, setting).or_else(|| old.change_to(new, setting, after_reset));
            let mut entries = match change {
                Some(entries) => entries,
                None if policy == UpdatePolicy::Seek && after_reset => return None,
                None => without_steps(new),
            };
            if policy == UpdatePolicy::LoopTurn && new.0.is_empty() && old.has_messages(&entries) {
                // The loop has put the setting back to its default by itself.
                continue;
            }
            if old.has_same_program(new, setting) {
                // Repeating the program change could discard edits to the sound.
                entries.retain(LogEntry::is_bank_select);
            }
            if let Some(first) = LogEntry::first_with_effect(&entries)
                && wanted.commands.is_any_undone_by(setting, first.commands_end..kept)
            {
                return None;
            }
            plan.add(setting, entries);
        }
        plan.commands = wanted.commands.pick(kept, |_| true);
        plan.add_selections(heard, policy == UpdatePolicy::Seek);
        Some(plan)
    }

    /// Sends all that is wanted, after the defaults for whatever else the synth has heard.
    pub fn replay(heard: &SynthState<'a>, wanted: &'s SynthState<'a>) -> Self {
        let (after_reset, no_log) = (wanted.last_reset.is_some(), SettingLog::default());
        let mut plan = Self::empty(wanted);
        for (_, command) in &heard.commands.listed {
            if let SetupCommand::MpeZone { channel, .. } = *command
                && !plan.zones_to_remove.contains(&channel)
            {
                plan.zones_to_remove.push(channel);
            }
        }
        for setting in heard.settings_of_both(wanted) {
            let old = heard.settings.get(&setting).unwrap_or(&no_log);
            let new = wanted.settings.get(&setting).unwrap_or(&no_log);
            let entries =
                old.change_to(new, setting, after_reset).or_else(|| old.continuation(new, setting));
            plan.add(setting, entries.unwrap_or_else(|| without_steps(new)));
        }
        plan.commands = wanted.commands.pick(0, |_| true);
        plan.add_selections(heard, true);
        plan
    }

    /// Sends the commands that the synth has missed, and the whole log of each setting of which it
    /// has missed a message. `is_missed` takes the index of a message.
    pub fn for_missed(wanted: &'s SynthState<'a>, is_missed: impl Fn(usize) -> bool) -> Self {
        let mut plan = Self::empty(wanted);
        for (&setting, log) in &wanted.settings {
            if !log.0.iter().any(|entry| entry.index.is_some_and(&is_missed)) {
                continue;
            }
            if log.has_steps() {
                // The synth may have had some of the steps, so they must start from a known value.
                let entries = log.change_to(log, setting, wanted.last_reset.is_some());
                plan.add(setting, entries.unwrap_or_else(|| without_steps(log)));
            } else {
                plan.add(setting, log.0.clone());
            }
        }
        plan.commands = wanted.commands.pick(0, is_missed);
        plan
    }

    fn add(&mut self, setting: Setting, entries: Vec<LogEntry<'a>>) {
        self.entries.extend(entries.into_iter().map(|entry| (setting, entry)));
    }

    fn add_selections(&mut self, heard: &SynthState, repeat_unchanged: bool) {
        let selections = heard.selections.iter().zip(&self.wanted.selections);
        for (registers, (old, new)) in self.registers_to_set.iter_mut().zip(selections) {
            if repeat_unchanged || old != new {
                registers.add_those_used_by(old);
                registers.add_those_used_by(new);
            }
        }
    }

    /// Each setting keeps its place among the commands. Between two commands, the settings go in
    /// the order of [`Setting`].
    pub fn into_messages(mut self) -> Vec<SendableMessage<'a>> {
        let mut list = MessageList {
            messages: Vec::new(),
            last_selected: None,
            registers_to_set: self.registers_to_set,
        };
        for channel in self.zones_to_remove {
            list.push_command(SetupCommand::MpeZone { channel, members: 0 });
        }
        self.entries.sort_by_key(|(setting, entry)| (entry.commands_end, *setting));
        let mut commands = self.commands.into_iter().peekable();
        for (setting, entry) in self.entries {
            while let Some((_, command)) =
                commands.next_if(|&(index, _)| index < entry.commands_end)
            {
                list.push_command(command);
            }
            if let Setting::Channel(channel, ChannelSetting::Parameter { registered, number }) =
                setting
            {
                list.select(channel, registered, number);
            }
            list.messages.push(entry.message);
        }
        for (_, command) in commands {
            list.push_command(command);
        }
        for (channel, selection) in (0..).zip(&self.wanted.selections) {
            list.restore_selection(channel, selection);
        }
        list.messages
    }
}

/// Whether an unchanged setting can be sent again to a synth that keeps the commands before the
/// index `kept`.
fn is_harmless_to_repeat(setting: Setting, log: &SettingLog, kept: usize) -> bool {
    use ChannelSetting::{LocalControl, MonoMode, OmniMode};
    let is_mode = matches!(setting, Setting::Channel(_, LocalControl | OmniMode | MonoMode));
    // A command may have overridden a setting that came before it.
    let follows_kept_commands = log.0.iter().all(|entry| entry.commands_end >= kept);
    // A pause releases pedals, the bend and the like, so these are always repeated.
    log.is_released_by(SoundingNotes::with_controllers())
        || (follows_kept_commands && !is_mode && !log.has_steps())
}

/// What can still be sent of a setting whose starting value can't be restored.
fn without_steps<'a>(log: &SettingLog<'a>) -> Vec<LogEntry<'a>> {
    log.0.iter().filter(|entry| !entry.is_step()).copied().collect()
}

/// The messages of a chase, with the selections that their data entries need.
struct MessageList<'a> {
    messages: Vec<SendableMessage<'a>>,
    /// The parameter that was selected last: its channel, whether it is an RPN, and its number.
    last_selected: Option<(u8, bool, [u8; 2])>,
    registers_to_set: [Registers; CHANNEL_COUNT],
}

impl<'a> MessageList<'a> {
    fn push_command(&mut self, command: SetupCommand<'a>) {
        match command {
            SetupCommand::SysEx(sysex) => self.messages.push(SendableMessage::SysEx(sysex)),
            SetupCommand::MpeZone { channel, members } => {
                self.select(channel, true, MPE_CONFIGURATION);
                let entry = ShortMessage::control_change(channel, cc::DATA_MSB, members);
                self.messages.push(SendableMessage::Short(entry));
            }
        }
    }

    fn select(&mut self, channel: u8, registered: bool, number: [u8; 2]) {
        let selected = Some((channel, registered, number));
        if std::mem::replace(&mut self.last_selected, selected) == selected {
            return;
        }
        let [msb, lsb, ..] = ShortMessage::parameter(channel, registered, number, 0);
        self.messages.extend([msb, lsb].map(SendableMessage::Short));
        if let Some(registers) = self.registers_to_set.get_mut(usize::from(channel)) {
            registers.rpn |= registered;
            registers.nrpn |= !registered;
        }
    }

    /// Leaves the channel's registers as the song has them, because they decide which parameter the
    /// song's next data entry sets.
    fn restore_selection(&mut self, channel: u8, wanted: &ParameterSelection) {
        let registers =
            self.registers_to_set.get(usize::from(channel)).copied().unwrap_or_default();
        if registers == Registers::default() {
            return;
        }
        // The register that is set last is the active one. If the song has used neither, that is
        // the RPN register, because only RPN has a standard number for "none".
        let is_rpn_active = wanted.registered || wanted.nrpn == [None; 2];
        let must_set_inactive = if is_rpn_active { registers.nrpn } else { registers.rpn };
        if must_set_inactive {
            self.select(channel, !is_rpn_active, selected_number(wanted, !is_rpn_active));
        }
        self.select(channel, is_rpn_active, selected_number(wanted, is_rpn_active));
    }
}
