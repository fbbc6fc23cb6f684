//! Converts an input's MIDI 1.0 messages to packets, with a time limit on what the packer holds.
//!
//! MIDI 1.0 sends a parameter's value as two data entry messages, a high half and an optional low
//! half. MIDI 2.0 has one packet for both, so the packer holds the high half until it gets the low
//! half. The packer has no clock, so this module ends that wait.

use std::time::{Duration, Instant};

use midiio_core::raw_message::ShortMessage;
use midiio_core::status;
use midiio_core::ump::{Packer, Packet};

/// How long a data entry waits for its low half before it becomes a packet without it.
const LOW_HALF_WAIT: Duration = Duration::from_millis(10);

/// A packer, with the time at which each channel's data entry stops waiting.
pub(super) struct TimedPacker {
    pub packer: Packer,
    deadlines: [Option<Instant>; 16],
}

impl TimedPacker {
    pub const fn new(packer: Packer) -> Self {
        Self { packer, deadlines: [None; 16] }
    }

    pub fn pack_short(&mut self, short: ShortMessage, now: Instant, emit: &mut impl FnMut(Packet)) {
        self.packer.pack_short(short, emit);
        // Any message on a channel ends its earlier wait, so a wait that exists now has just begun.
        if let Some(channel) = status::channel(short.status())
            && let Some(deadline) = self.deadlines.get_mut(usize::from(channel))
        {
            *deadline = self.packer.awaits_data_lsb(channel).then(|| now + LOW_HALF_WAIT);
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.deadlines.iter().flatten().min().copied()
    }

    pub fn flush_overdue(&mut self, now: Instant, emit: &mut impl FnMut(Packet)) {
        for (channel, deadline) in (0..).zip(&mut self.deadlines) {
            if deadline.take_if(|deadline| *deadline <= now).is_some() {
                self.packer.flush_channel(channel, emit);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use midiio_core::raw_message::RawMessage;
    use midiio_core::ump::{Protocol, SysexFraming};

    use super::*;

    #[test]
    fn each_data_entry_has_its_own_wait() {
        let mut packing = TimedPacker::new(Packer::new(0, Protocol::Midi2, SysexFraming::Standard));
        let (start, mut statuses) = (Instant::now(), Vec::new());
        let mut emit = |packet: Packet| statuses.push(packet[1]);
        let mut control = |packing: &mut TimedPacker, bytes: [u8; 3], ms| {
            let Ok(RawMessage::Short(short)) = RawMessage::parse(&bytes) else {
                panic!("{bytes:?}")
            };
            packing.pack_short(short, start + Duration::from_millis(ms), &mut emit);
        };
        for status in [0xB0, 0xB1] {
            for controller in [101, 100, 6] {
                control(&mut packing, [status, controller, 0], 0);
            }
        }
        control(&mut packing, [0xB0, 38, 1], 1);
        control(&mut packing, [0xB0, 6, 2], 9);
        packing.flush_overdue(start + LOW_HALF_WAIT, &mut emit);
        assert_eq!(statuses, [0x20, 0x21]);
        assert_eq!(packing.deadline(), Some(start + Duration::from_millis(9) + LOW_HALF_WAIT));
    }
}
