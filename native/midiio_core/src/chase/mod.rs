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
//! Each function takes an `is_audible` filter, which says whether a track's messages count.

mod plan;
mod setting;
mod state;
mod sysex;

use std::ops::Range;

use crate::raw_message::RawMessage;
use crate::smf::{Score, SendableMessage};
use crate::sounding::SoundingNotes;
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
pub fn seek<'a>(
    score: &'a Score,
    index: usize,
    history: SynthHistory,
    is_audible: &dyn Fn(u16) -> bool,
) -> Chase<'a> {
    let wanted = SynthState::before(score, index, is_audible);
    let heard = match history {
        SynthHistory::Nothing => SynthState::default(),
        SynthHistory::Unknown => SynthState::of_any_part(score, is_audible),
        SynthHistory::UpTo(heard_until) => {
            let mut heard = SynthState::before(score, heard_until, is_audible);
            // With no reset or SysEx to define the synth's state, the defaults define it. So every
            // setting that the song makes anywhere is given its default.
            if wanted.is_only_settings() && heard.is_only_settings() {
                for (setting, log) in SynthState::of_any_part(score, is_audible).settings {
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
    score: &'a Score,
    messages: Range<usize>,
    after_first_tick: usize,
    is_audible: &dyn Fn(u16) -> bool,
) -> Vec<SendableMessage<'a>> {
    let wanted = SynthState::before(score, messages.start, is_audible);
    let begun = SynthState::before(score, after_first_tick, is_audible);
    let heard = SynthState::before(score, messages.end, is_audible);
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
pub fn resume<'a>(
    score: &'a Score,
    index: usize,
    is_audible: &dyn Fn(u16) -> bool,
) -> Vec<SendableMessage<'a>> {
    let mut wanted = SynthState::before(score, index, is_audible);
    wanted.commands.clear();
    wanted.selections = Default::default();
    wanted.settings.retain(|_, log| log.is_released_by(SoundingNotes::with_controllers()));
    Plan::replay(&SynthState::default(), &wanted).into_messages()
}

/// The settings and SysEx that one track has made before `index`, for when it is unmuted. This has
/// no resets, because they would silence the other tracks.
pub fn unmute<'a>(
    score: &'a Score,
    index: usize,
    track: u16,
    is_audible: &dyn Fn(u16) -> bool,
) -> Vec<SendableMessage<'a>> {
    Plan::for_track(&SynthState::before(score, index, is_audible), track).into_messages()
}

/// The notes and pedals that are on just before the message at `index`.
pub fn sounding(score: &Score, index: usize, is_audible: &dyn Fn(u16) -> bool) -> SoundingNotes {
    let mut sounding = SoundingNotes::default();
    for next in score.messages(0..index) {
        if let SendableMessage::Short(short) = next.message
            && is_audible(next.track)
        {
            sounding.observe(&RawMessage::Short(short));
        }
    }
    sounding
}
