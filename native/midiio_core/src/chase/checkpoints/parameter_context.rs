//! Tells which data entries of a lane go to the same parameter under every selection.
//!
//! The lanes of a channel share its RPN and NRPN registers, so the parameter that a data entry sets
//! can depend on which other lanes are selected. The *context* of a data entry is the writes to
//! those registers that can decide this. Entries with equal contexts set the same parameter, so a
//! later one can replace an earlier one. Usually the context is just the lane's own two writes.

use std::collections::HashMap;

use super::MAX_ENTRIES;
use crate::chase::setting::MPE_CONFIGURATION;
use crate::smf::Lane;
use crate::status::{CHANNEL_COUNT, DATA_MAX, controller as cc};

/// The most writes that are remembered for a channel, which limits the work for each message.
const MAX_WRITES: usize = 32;

// A set of register halves has one bit for each of the four controllers.
const NRPN_HALVES: u8 = 0b0011;
const RPN_HALVES: u8 = 0b1100;

/// A control change that selects a parameter, or a Reset All Controllers. A reset of the synth
/// counts as the latter.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct RegisterWrite {
    lane: Lane,
    controller: u8,
    value: u8,
}

impl RegisterWrite {
    /// The half that is written, and both halves of its register. A reset has none.
    const fn half_and_register(self) -> Option<(u8, u8)> {
        let register = match self.controller {
            cc::NRPN_LSB | cc::NRPN_MSB => NRPN_HALVES,
            cc::RPN_LSB | cc::RPN_MSB => RPN_HALVES,
            _ => return None,
        };
        Some((1 << (self.controller - cc::NRPN_LSB), register))
    }

    const fn may_select_a_parameter(self) -> bool {
        self.half_and_register().is_some() && self.value != DATA_MAX
    }

    /// The half of the RPN register that this gives the number of the MPE configuration, or 0.
    const fn zone_half(self) -> u8 {
        let [msb, lsb] = MPE_CONFIGURATION;
        match (self.controller, self.half_and_register()) {
            (cc::RPN_MSB, Some((half, _))) if self.value == msb => half,
            (cc::RPN_LSB, Some((half, _))) if self.value == lsb => half,
            _ => 0,
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum ContextId {
    /// A number that stands for a list of writes.
    Writes(u32),
    /// The writes are not known, so the context lasts only until the channel's next write. This is
    /// the count of its writes so far.
    UntilNextWrite(u32),
}

pub(super) struct ParameterContext {
    pub id: ContextId,
    /// Whether some selection may have the MPE configuration as its parameter.
    pub may_be_zone: bool,
}

#[derive(Default)]
struct ChannelWrites {
    /// The last write of each lane to each controller. The latest is last.
    latest: Vec<RegisterWrite>,
    has_forgotten_some: bool,
    count: u32,
    /// The [`RegisterWrite::zone_half`] of all writes so far.
    zone_halves: u8,
}

impl ChannelWrites {
    fn add(&mut self, write: RegisterWrite) {
        self.latest.retain(|it| (it.lane, it.controller) != (write.lane, write.controller));
        if self.latest.len() == MAX_WRITES {
            self.latest.remove(0);
            self.has_forgotten_some = true;
        }
        self.latest.push(write);
        self.count += 1;
        self.zone_halves |= write.zone_half();
    }

    /// The context of a data entry in the lane. Returns `None` if a forgotten write may be in it.
    fn context(&self, lane: Lane) -> Option<Vec<RegisterWrite>> {
        let mut context = Vec::new();
        // The halves that the lane has written itself, and the registers that can be active.
        let (mut own, mut active) = (0, 0);
        for &write in self.latest.iter().rev() {
            let Some((half, register)) = write.half_and_register() else {
                context.push(write);
                continue;
            };
            // The last write makes its register active, and the lane's own is always selected.
            if own == 0 {
                active |= register;
            }
            if active & !own & half != 0 {
                context.push(write);
            }
            if write.lane == lane {
                own |= half;
            }
            if active & !own == 0 {
                return Some(context);
            }
        }
        (!self.has_forgotten_some).then_some(context)
    }
}

#[derive(Default)]
pub(super) struct ParameterContexts {
    channels: [ChannelWrites; CHANNEL_COUNT],
    ids: HashMap<Vec<RegisterWrite>, u32>,
    /// The writes in all keys of `ids`. No key is added once they exceed [`MAX_ENTRIES`].
    stored_writes: usize,
}

impl ParameterContexts {
    /// Takes a control change that selects a parameter, or a Reset All Controllers.
    pub fn observe(&mut self, lane: Lane, controller: u8, value: u8) {
        if let Some(channel) = lane.channel.and_then(|it| self.channels.get_mut(usize::from(it))) {
            channel.add(RegisterWrite { lane, controller, value });
        }
    }

    pub fn observe_reset(&mut self, lane: Lane) {
        for channel in &mut self.channels {
            channel.add(RegisterWrite { lane, controller: cc::RESET_CONTROLLERS, value: 0 });
        }
    }

    /// Returns `None` if a data entry in the lane would set no parameter under any selection.
    pub fn of_data_entry(&mut self, lane: Lane) -> Option<ParameterContext> {
        let channel = self.channels.get(usize::from(lane.channel?))?;
        let until_next_write = ContextId::UntilNextWrite(channel.count);
        let Some(writes) = channel.context(lane) else {
            let may_be_zone = channel.zone_halves == RPN_HALVES;
            return Some(ParameterContext { id: until_next_write, may_be_zone });
        };
        if !writes.iter().any(|write| write.may_select_a_parameter()) {
            return None;
        }
        let zone_halves = writes.iter().fold(0, |halves, write| halves | write.zone_half());
        let id = self.id_of(writes).map_or(until_next_write, ContextId::Writes);
        Some(ParameterContext { id, may_be_zone: zone_halves == RPN_HALVES })
    }

    fn id_of(&mut self, writes: Vec<RegisterWrite>) -> Option<u32> {
        let known = self.ids.get(&writes).copied();
        if known.is_some() || self.stored_writes > MAX_ENTRIES {
            return known;
        }
        let id = self.ids.len() as u32;
        self.stored_writes += writes.len();
        self.ids.insert(writes, id);
        Some(id)
    }
}
