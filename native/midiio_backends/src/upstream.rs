//! All that a backend knows of its callers. Any thread may call these, and none of them blocks.

use std::time::Instant;

use midiio_core::loss::Loss;
use midiio_core::ump::Packet;

/// Where an input's backend puts what arrived.
pub trait Sink: Send + Sync {
    /// What the driver handed over in one piece. `at` is the time that the system gave it, or else
    /// when it was read, and `source` tells senders apart.
    fn feed(&self, source: u64, at: Instant, bytes: &[u8]);

    /// As `feed`, for a line's bytes, which may end inside any message.
    fn feed_stream(&self, at: Instant, bytes: &[u8]);

    fn feed_packet(&self, source: u64, at: Instant, packet: Packet);

    /// The system lost `count` events. This interrupts too.
    fn overrun(&self, count: usize);

    /// What comes next does not continue what came before.
    fn interrupt(&self);

    /// The backend itself had to drop a message.
    fn report(&self, why: Loss);
}

/// Where an output's backend tells of its receivers.
pub trait Report: Send + Sync {
    fn lost(&self, why: Loss, count: usize);

    /// After `Stop::Full`. It only saves time, since the output tries again by itself.
    fn has_room(&self) {}
}

/// How a backend asks for a scan of its ports.
pub trait Changes: Send + Sync {
    fn notify(&self);

    /// Watchers hear of this even if the port is back before the scan.
    fn departed(&self, id: String);
}
