//! Translates a stream of packets between the MIDI 1.0 and MIDI 2.0 protocols.

use super::fragment::SysexFraming;
use super::narrow::narrow;
use super::packer::{Packer, Protocol};
use super::packet::{GROUP_COUNT, Packet};
use super::typed::Ump;
use crate::loss::Loss;

/// Translates the channel voice packets of all groups to one protocol. Other packets pass through
/// unchanged.
///
/// Translation to MIDI 2.0 holds some messages back, as a [`Packer`] does.
#[derive(Debug)]
pub struct Translator {
    target: Protocol,
    /// One for each group. Only translation to MIDI 2.0 uses them.
    packers: [Packer; GROUP_COUNT],
}

impl Translator {
    pub fn new(target: Protocol) -> Self {
        let new_packer = |group| Packer::new(group as u8, target, SysexFraming::Standard);
        Self { target, packers: std::array::from_fn(new_packer) }
    }

    pub fn feed(&mut self, packet: Packet, emit: &mut impl FnMut(Result<Packet, Loss>)) {
        let packer = self.packers.get_mut(usize::from(packet.group()));
        match (Ump::decode(&packet), self.target, packer) {
            (Ump::Midi1 { message, .. }, Protocol::Midi2, Some(packer)) => {
                packer.pack_short(message, &mut |packet| emit(Ok(packet)));
            }
            (Ump::Midi2 { group, message }, Protocol::Midi1, _) => {
                narrow(message, &mut |narrowed| {
                    emit(narrowed.map(|short| Packet::from_short(group, short)))
                });
            }
            _ => emit(Ok(packet)),
        }
    }

    /// Does [`Packer::flush`] for every group.
    pub fn flush(&mut self, emit: &mut impl FnMut(Packet)) {
        for packer in &mut self.packers {
            packer.flush(emit);
        }
    }

    /// Discards all state, and reports a loss for each bank select and data entry that was held.
    pub fn reset(&mut self, report: &mut impl FnMut(Loss)) {
        let pending_count: usize = self.packers.iter().map(Packer::pending_count).sum();
        for _ in 0..pending_count {
            report(Loss::Incomplete);
        }
        *self = Self::new(self.target);
    }
}
