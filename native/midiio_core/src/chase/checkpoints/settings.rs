//! Finds the messages that can still matter to a synth's state under some selection.
//!
//! Each message fills a *slot* of its lane, such as one controller, and usually only the last one
//! in a slot is kept. An earlier one stays if a message that is kept may depend on it, whichever
//! lane of the channel that is in. [`Role`] lists those cases.

use std::collections::{BTreeMap, HashMap};

use super::parameter_context::{ContextId, ParameterContexts};
use super::{MAX_ENTRIES, Summary};
use crate::chase::sysex::{MasterControl, SysexMeaning, controller_set_by};
use crate::message::Message;
use crate::smf::{Lane, Score, ScoreMessage, SendableMessage};
use crate::status::{CHANNEL_COUNT, controller as cc};

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Slot {
    Reset,
    Master(MasterControl),
    Program,
    Pressure,
    Bend,
    Controller(u8),
    DataMsb(ContextId),
    DataLsb(ContextId),
}

/// Says when a message is kept although a later one has filled its slot.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Role {
    /// It is not kept.
    Plain,
    /// A bank select stays for a program change that comes before the next in its slot.
    Bank,
    Program,
    /// A message that selects a parameter, or clears the selection, stays in the same way for a
    /// data entry or a step.
    ParameterSelect,
    /// A data entry LSB stays in the same way for an MSB or a step.
    DataLsb,
    DataMsb,
    /// A data entry MSB that may set an MPE zone is a command, and always stays.
    PossibleZone,
    /// An increment or a decrement has the slot of the MSB, which replaces it. It replaces nothing.
    Step,
}

#[derive(Clone, Copy)]
struct Candidate {
    index: u32,
    /// The number that [`SettingsSummary::slots`] has for its lane and slot.
    slot: u32,
    channel: u8,
    role: Role,
}

/// Counts the messages of one channel that are kept and that depend on earlier ones.
#[derive(Clone, Copy, Default)]
struct Dependents {
    programs: u32,
    lsbs: u32,
    msbs_and_steps: u32,
}

impl Dependents {
    const fn of(&self, role: Role) -> u32 {
        match role {
            Role::Bank => self.programs,
            Role::ParameterSelect => self.lsbs + self.msbs_and_steps,
            Role::DataLsb => self.msbs_and_steps,
            _ => 0,
        }
    }

    const fn add(&mut self, role: Role) {
        match role {
            Role::Program => self.programs += 1,
            Role::DataLsb => self.lsbs += 1,
            Role::DataMsb | Role::PossibleZone | Role::Step => self.msbs_and_steps += 1,
            Role::Plain | Role::Bank | Role::ParameterSelect => {}
        }
    }
}

#[derive(Default)]
pub(super) struct SettingsSummary {
    /// The messages of the last checkpoint and those since, in playing order.
    candidates: Vec<Candidate>,
    /// Numbers the slots in the order of their first use.
    slots: HashMap<(Lane, Slot), u32>,
    contexts: ParameterContexts,
    /// The SysEx commands, by their lane and by the controller that they set.
    sysex_groups: BTreeMap<(Lane, Option<u8>), Vec<u32>>,
}

impl SettingsSummary {
    pub fn into_sysex_groups(self) -> Vec<Vec<u32>> {
        self.sysex_groups.into_values().collect()
    }

    /// Returns `None` for a message that no checkpoint needs to list.
    fn classify(&mut self, score: &Score, next: &ScoreMessage) -> Option<(Slot, Role)> {
        let slot = match next.message {
            SendableMessage::Short(short) => match Message::from(&short) {
                Message::ControlChange { controller, value, .. } => {
                    return self.classify_controller(score.lane(next), controller, value);
                }
                Message::ProgramChange { .. } => return Some((Slot::Program, Role::Program)),
                Message::ChannelPressure { .. } => Slot::Pressure,
                Message::PitchBend { .. } => Slot::Bend,
                Message::Reset => Slot::Reset,
                _ => return None,
            },
            SendableMessage::SysEx(sysex) => match SysexMeaning::of(sysex) {
                SysexMeaning::Reset => Slot::Reset,
                SysexMeaning::Master(control) => Slot::Master(control),
                SysexMeaning::Action => return None,
                SysexMeaning::Unknown => {
                    let group = (score.lane(next), controller_set_by(sysex));
                    self.sysex_groups.entry(group).or_default().push(next.index as u32);
                    return None;
                }
            },
        };
        if slot == Slot::Reset {
            self.contexts.observe_reset(score.lane(next));
        }
        Some((slot, Role::Plain))
    }

    fn classify_controller(
        &mut self,
        lane: Lane,
        controller: u8,
        value: u8,
    ) -> Option<(Slot, Role)> {
        let role = match controller {
            cc::DATA_MSB | cc::DATA_LSB | cc::DATA_INCREMENT | cc::DATA_DECREMENT => {
                let context = self.contexts.of_data_entry(lane)?;
                return Some(match controller {
                    cc::DATA_LSB => (Slot::DataLsb(context.id), Role::DataLsb),
                    cc::DATA_MSB if context.may_be_zone => {
                        (Slot::DataMsb(context.id), Role::PossibleZone)
                    }
                    cc::DATA_MSB => (Slot::DataMsb(context.id), Role::DataMsb),
                    _ => (Slot::DataMsb(context.id), Role::Step),
                });
            }
            cc::NRPN_LSB..=cc::RPN_MSB | cc::RESET_CONTROLLERS => {
                self.contexts.observe(lane, controller, value);
                Role::ParameterSelect
            }
            cc::BANK_MSB | cc::BANK_LSB => Role::Bank,
            _ => Role::Plain,
        };
        Some((Slot::Controller(controller), role))
    }

    /// Goes backwards through the candidates, and removes those that can no longer matter.
    fn prune(&mut self) {
        let mut channels = [Dependents::default(); CHANNEL_COUNT];
        // For each slot that has been met, the count of dependents at that time.
        let mut slots = vec![None; self.slots.len()];
        self.candidates.reverse();
        self.candidates.retain(|&Candidate { slot, channel, role, .. }| {
            let Some(dependents) = channels.get_mut(usize::from(channel)) else { return true };
            let Some(at_later_message) = slots.get_mut(slot as usize) else { return true };
            let now = Some(dependents.of(role));
            if *at_later_message == now && role != Role::PossibleZone {
                return false;
            }
            if role != Role::Step {
                *at_later_message = now;
            }
            dependents.add(role);
            true
        });
        self.candidates.reverse();
    }
}

impl Summary for SettingsSummary {
    type Checkpoint = Box<[u32]>;

    fn observe(&mut self, score: &Score, next: ScoreMessage) {
        let Some((slot, role)) = self.classify(score, &next) else { return };
        let (lane, unused) = (score.lane(&next), self.slots.len() as u32);
        let slot = *self.slots.entry((lane, slot)).or_insert(unused);
        let channel = lane.channel.unwrap_or(0);
        self.candidates.push(Candidate { index: next.index as u32, slot, channel, role });
    }

    fn is_exhausted(&self) -> bool {
        self.candidates.len().max(self.sysex_groups.len()) > MAX_ENTRIES
    }

    fn checkpoint(&mut self) -> (Box<[u32]>, usize) {
        self.prune();
        let indices: Box<[u32]> = self.candidates.iter().map(|kept| kept.index).collect();
        let size = size_of_val(&*indices);
        (indices, size)
    }
}
