//! Chasing: the messages that put a synth into the state that a song has at some position.
//!
//! A player that jumps into a song must first send the programs, controllers and SysEx that it has
//! jumped over. After a jump backwards it must also undo what came later. The rule is that a synth
//! which receives the chase ends up as one that heard the song from its start.
//!
//! A `SynthState` sums up the messages before a position. This module compares the state that is
//! wanted with the one that the synth has, and uses the first of these ways that works:
//!
//! 1. If the synth has heard no reset and no SysEx beyond the wanted ones, it gets only the SysEx
//!    that it lacks, and the settings.
//! 2. If the song has a reset, the synth gets that reset, and then all that came after it.
//! 3. Otherwise the synth gets General MIDI's defaults for what it should not have, and then all
//!    that it should have.
//!
//! The third way can't undo a SysEx, or a setting that has no default. Only a reset could, and
//! sending one that the song does not contain could switch the synth to another sound set.
//!
//! A [`Chaser`] makes the chases, and also the messages that end or restart the notes at a
//! position. Its [`Checkpoints`] keep the cost of each from growing with the song's length.

mod checkpoints;
mod commands;
mod key;
mod notes;
mod plan;
mod setting;
mod state;
mod sysex;

use std::ops::Range;

use crate::smf::{Score, ScoreMessage, Selection, SendableMessage};
use crate::sounding::SoundingNotes;
pub use checkpoints::Checkpoints;
use commands::Commands;
use plan::{Plan, UpdatePolicy};
use state::SynthState;

/// What a synth has received of the song so far.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SynthHistory {
    Nothing,
    /// The messages before this index, or a chase that has the same effect.
    UpTo(usize),
    /// Any messages of the song, as after a lost connection.
    Unknown,
}

/// The messages to send after a jump.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Chase<'a> {
    /// These go first. Many synths ignore messages for 50 ms after a reset.
    pub resets: Vec<SendableMessage<'a>>,
    pub settings: Vec<SendableMessage<'a>>,
}

/// Answers questions about a synth that gets the selected messages of a score.
#[derive(Clone, Copy, Debug)]
pub struct Chaser<'a> {
    pub score: &'a Score,
    /// These must have been made from `score`.
    pub checkpoints: &'a Checkpoints,
    pub selection: &'a Selection,
}

impl<'a> Chaser<'a> {
    /// The chase for a jump to the message at `index`.
    ///
    /// It also repeats the settings that the synth should have already, where that does no harm,
    /// because a pause or a person may have changed them.
    pub fn seek(self, index: usize, history: SynthHistory) -> Chase<'a> {
        let wanted = SynthState::before(self, index);
        let heard = match history {
            SynthHistory::Nothing => SynthState::default(),
            SynthHistory::Unknown => SynthState::of_any_part(self),
            SynthHistory::UpTo(heard_until) => {
                let mut heard = SynthState::before(self, heard_until);
                // With no reset or SysEx to define the synth's state, the defaults define it. So
                // every setting that the song makes anywhere is given its default.
                if wanted.is_only_settings() && heard.is_only_settings() {
                    for (setting, log) in SynthState::of_any_part(self).settings {
                        if !wanted.settings.contains_key(&setting) {
                            heard.settings.entry(setting).or_insert(log);
                        }
                    }
                }
                if let Some(plan) = Plan::update(&heard, &wanted, UpdatePolicy::Seek) {
                    return Chase { resets: Vec::new(), settings: plan.into_messages() };
                }
                heard
            }
        };
        let resets =
            if wanted.last_reset.is_some() { wanted.resets(self) } else { heard.resets(self) };
        let remaining = if resets.is_empty() { &heard } else { &SynthState::default() };
        Chase { resets, settings: Plan::replay(remaining, &wanted).into_messages() }
    }

    /// The chase for going from the end of a loop back to its start, after the notes and pedals
    /// have been released. `messages` are the indices in the loop, and those before
    /// `after_first_tick` are sent at the very moment of its start.
    ///
    /// This happens in the middle of the music, so only the differences are sent, and a reset is
    /// sent only if the loop contains one.
    pub fn loop_turn(
        self,
        messages: Range<usize>,
        after_first_tick: usize,
    ) -> Vec<SendableMessage<'a>> {
        let wanted = SynthState::before(self, messages.start);
        let begun = SynthState::before(self, after_first_tick);
        let heard = SynthState::before(self, messages.end);
        if begun.last_reset > wanted.last_reset {
            return Vec::new();
        }
        if heard.last_reset > wanted.last_reset && wanted.last_reset.is_some() {
            let settings = Plan::replay(&SynthState::default(), &wanted).into_messages();
            return [wanted.resets(self), settings].concat();
        }
        let mut assumed = heard.clone();
        assumed.assume_restored_by_loop(&wanted, &begun);
        let plan = Plan::update(&assumed, &wanted, UpdatePolicy::LoopTurn);
        plan.unwrap_or_else(|| Plan::replay(&heard, &wanted)).into_messages()
    }

    /// The messages that restore what a pause before `index` has released: the pedals, the bend and
    /// the other controls of [`SoundingNotes::with_controllers`].
    pub fn resume(self, index: usize) -> Vec<SendableMessage<'a>> {
        let mut wanted = SynthState::before(self, index);
        wanted.commands = Commands::default();
        wanted.selections = Default::default();
        wanted.settings.retain(|_, log| log.is_released_by(SoundingNotes::with_controllers()));
        Plan::replay(&SynthState::default(), &wanted).into_messages()
    }

    /// The settings and SysEx before `index` that are selected now, and that the selection `before`
    /// lacks. This has no resets, because they would silence the other tracks.
    pub fn unmute(self, before: &Selection, index: usize) -> Vec<SendableMessage<'a>> {
        let before = Chaser { selection: before, ..self };
        let is_missed = |index| self.score.message(index).is_some_and(|next| !before.has(&next));
        Plan::for_missed(&SynthState::before(self, index), is_missed).into_messages()
    }

    fn has(self, message: &ScoreMessage) -> bool {
        self.selection.has(self.score, self.score.lane(message))
    }
}
