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
//! Each function takes a [`Selection`], which says which messages the synth gets.

mod notes;
mod plan;
mod setting;
mod state;
mod sysex;

use std::ops::Range;

use crate::smf::{Selection, SendableMessage};
use crate::sounding::SoundingNotes;
pub use notes::{held_notes, releases};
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

/// The chase for a jump to the message at `index`.
///
/// It also repeats the settings that the synth should have already, where that does no harm,
/// because a pause or a person may have changed them.
pub fn seek<'a>(selection: &'a Selection, index: usize, history: SynthHistory) -> Chase<'a> {
    let wanted = SynthState::before(selection, index);
    let heard = match history {
        SynthHistory::Nothing => SynthState::default(),
        SynthHistory::Unknown => SynthState::of_any_part(selection),
        SynthHistory::UpTo(heard_until) => {
            let mut heard = SynthState::before(selection, heard_until);
            // With no reset or SysEx to define the synth's state, the defaults define it. So every
            // setting that the song makes anywhere is given its default.
            if wanted.is_only_settings() && heard.is_only_settings() {
                for (setting, log) in SynthState::of_any_part(selection).settings {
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
    let resets = if wanted.resets.is_empty() { &heard.resets } else { &wanted.resets };
    let remaining = if resets.is_empty() { &heard } else { &SynthState::default() };
    Chase { resets: resets.clone(), settings: Plan::replay(remaining, &wanted).into_messages() }
}

/// The chase for going from the end of a loop back to its start, after the notes and pedals have
/// been released. `messages` are the indices in the loop, and those before `after_first_tick` are
/// sent at the very moment of its start.
///
/// This happens in the middle of the music, so only the differences are sent, and a reset is sent
/// only if the loop contains one.
pub fn loop_turn<'a>(
    selection: &'a Selection,
    messages: Range<usize>,
    after_first_tick: usize,
) -> Vec<SendableMessage<'a>> {
    let wanted = SynthState::before(selection, messages.start);
    let begun = SynthState::before(selection, after_first_tick);
    let heard = SynthState::before(selection, messages.end);
    if begun.reset_count > wanted.reset_count {
        return Vec::new();
    }
    if heard.reset_count > wanted.reset_count && !wanted.resets.is_empty() {
        let settings = Plan::replay(&SynthState::default(), &wanted).into_messages();
        return [wanted.resets, settings].concat();
    }
    let mut assumed = heard.clone();
    assumed.assume_restored_by_loop(&wanted, &begun);
    let plan = Plan::update(&assumed, &wanted, UpdatePolicy::LoopTurn);
    plan.unwrap_or_else(|| Plan::replay(&heard, &wanted)).into_messages()
}

/// The messages that restore what a pause before `index` has released: the pedals, the bend and the
/// other controls of [`SoundingNotes::with_controllers`].
pub fn resume<'a>(selection: &'a Selection, index: usize) -> Vec<SendableMessage<'a>> {
    let mut wanted = SynthState::before(selection, index);
    wanted.commands.clear();
    wanted.selections = Default::default();
    wanted.settings.retain(|_, log| log.is_released_by(SoundingNotes::with_controllers()));
    Plan::replay(&SynthState::default(), &wanted).into_messages()
}

/// The settings and SysEx before `index` that the selection `after` has and `before` lacks. This has
/// no resets, because they would silence the other tracks.
pub fn unmute<'a>(
    before: &Selection,
    after: &'a Selection,
    index: usize,
) -> Vec<SendableMessage<'a>> {
    let is_missed = |index| after.score().message(index).is_some_and(|next| !before.has(&next));
    Plan::for_missed(&SynthState::before(after, index), is_missed).into_messages()
}
