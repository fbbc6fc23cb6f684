//! The commands of a synth's state: the messages that a chase must repeat in their places.
//!
//! A song can have any number of these, and most chases send few. So a state need not list them
//! all, and can refer to the SysEx that [`super::Checkpoints`] has sorted into groups.

use std::ops::Range;

use super::setting::{BEND_RANGE, ChannelSetting, Setting};
use super::sysex::controller_set_by;
use crate::smf::{Score, SendableMessage};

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
    fn is_undone_by(self, setting: Setting) -> bool {
        let Setting::Channel(_, setting) = setting else { return false };
        match (self, setting) {
            (Self::SysEx(_), ChannelSetting::Program) => true,
            (Self::SysEx(sysex), ChannelSetting::Controller(number)) => {
                controller_set_by(sysex) == Some(number)
            }
            (Self::MpeZone { .. }, ChannelSetting::Parameter { registered, number }) => {
                registered && number == BEND_RANGE
            }
            _ => false,
        }
    }
}

/// A command, after the index of its message in the score.
pub(super) type IndexedCommand<'a> = (usize, SetupCommand<'a>);

/// SysEx commands that are in one lane, and that the same settings undo. So any one of them can
/// answer for all.
#[derive(Clone, Copy, Debug)]
pub(super) struct SysexGroup<'a> {
    pub score: &'a Score,
    /// The indices of the messages, in ascending order.
    pub indices: &'a [u32],
}

impl<'a> SysexGroup<'a> {
    pub fn within(self, range: Range<usize>) -> Self {
        let position = |limit| self.indices.partition_point(|&index| (index as usize) < limit);
        let indices = self.indices.get(position(range.start)..position(range.end));
        Self { indices: indices.unwrap_or_default(), ..self }
    }

    fn commands(self) -> impl Iterator<Item = IndexedCommand<'a>> {
        self.score.messages_at(self.indices).filter_map(|next| match next.message {
            SendableMessage::SysEx(sysex) => Some((next.index, SetupCommand::SysEx(sysex))),
            SendableMessage::Short(_) => None,
        })
    }
}

/// The commands since the last reset. A command may be both listed and in a group.
#[derive(Clone, Debug, Default)]
pub(super) struct Commands<'a> {
    /// In playing order. This has at least the last command, and every MPE zone message.
    pub listed: Vec<IndexedCommand<'a>>,
    pub groups: Vec<SysexGroup<'a>>,
}

impl<'a> Commands<'a> {
    /// The index after that of the last command, or 0 if there is none.
    pub fn end(&self) -> usize {
        self.listed.last().map_or(0, |&(index, _)| index + 1)
    }

    pub const fn is_empty(&self) -> bool {
        self.listed.is_empty()
    }

    /// Whether sending the setting would undo a command whose index is in the range.
    pub fn is_any_undone_by(&self, setting: Setting, range: Range<usize>) -> bool {
        let listed = self.listed.iter().copied().filter(|(index, _)| range.contains(index));
        let examples =
            self.groups.iter().filter_map(|it| it.within(range.clone()).commands().next());
        listed.chain(examples).any(|(_, command)| command.is_undone_by(setting))
    }

    /// The commands from the index `start` on that pass the filter, in playing order. The filter
    /// takes an index, and must give the same answer for all messages of a lane.
    pub fn pick(&self, start: usize, filter: impl Fn(usize) -> bool) -> Vec<IndexedCommand<'a>> {
        let mut picked = self.listed.clone();
        picked.retain(|&(index, _)| index >= start && filter(index));
        for group in &self.groups {
            if group.indices.first().is_some_and(|&index| filter(index as usize)) {
                picked.extend(group.within(start..usize::MAX).commands());
            }
        }
        picked.sort_by_key(|&(index, _)| index);
        picked.dedup_by_key(|&mut (index, _)| index);
        picked
    }
}

/// Merges ascending indices of messages with the last command of the groups before each of them,
/// and the last one of all. A setting needs to know only the command that it follows.
pub(super) fn with_last_commands(indices: &[u32], groups: &[SysexGroup]) -> Vec<u32> {
    // Each gap lies before the index at its position, and one more lies after them all.
    let mut last_in_gaps = vec![None; indices.len() + 1];
    for group in groups {
        let mut commands = group.indices;
        while let Some(&last) = commands.last() {
            let (earlier, _) = indices.split_at(indices.partition_point(|&index| index < last));
            if let Some(last_in_gap) = last_in_gaps.get_mut(earlier.len()) {
                *last_in_gap = Some(last).max(*last_in_gap);
            }
            let gap_start = earlier.last().copied().unwrap_or(0);
            (commands, _) = commands.split_at(commands.partition_point(|&index| index < gap_start));
        }
    }
    let mut merged = Vec::new();
    for (position, last_in_gap) in last_in_gaps.into_iter().enumerate() {
        merged.extend(last_in_gap);
        merged.extend(indices.get(position));
    }
    merged
}
