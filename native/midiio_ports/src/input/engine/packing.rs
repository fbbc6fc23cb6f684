//! An input's packer, and how long each channel's data entry has waited in it.

use std::time::{Duration, Instant};

use midiio_core::status;
use midiio_core::ump::{Packer, Packet};
use midiio_core::wire::Short;

/// How long a data entry waits for its low half before it becomes a packet without it.
const LOW_HALF_WAIT: Duration = Duration::from_millis(10);

pub(super) struct Packing {
    pub packer: Packer,
    deadlines: [Option<Instant>; 16],
}

impl Packing {
    pub const fn new(packer: Packer) -> Self {
        Self { packer, deadlines: [None; 16] }
    }

    pub fn short(&mut self, short: Short, now: Instant, emit: &mut impl FnMut(Packet)) {
        self.packer.short(short, emit);
        // Any message on a channel ends its earlier wait, so one that goes on now is new.
        if let Some(channel) = status::channel(short.status())
            && let Some(deadline) = self.deadlines.get_mut(usize::from(channel))
        {
            *deadline = self.packer.waits_on(channel).then(|| now + LOW_HALF_WAIT);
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
    use midiio_core::ump::{Framing, Protocol};
    use midiio_core::wire::Wire;

    use super::*;

    #[test]
    fn each_data_entry_has_its_own_wait() {
        let mut packing = Packing::new(Packer::new(0, Protocol::Midi2, Framing::Standard));
        let (start, mut statuses) = (Instant::now(), Vec::new());
        let mut emit = |packet: Packet| statuses.push(packet[1]);
        let mut control = |packing: &mut Packing, bytes: [u8; 3], ms| {
            let Ok(Wire::Short(short)) = Wire::parse(&bytes) else { panic!("{bytes:?}") };
            packing.short(short, start + Duration::from_millis(ms), &mut emit);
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
