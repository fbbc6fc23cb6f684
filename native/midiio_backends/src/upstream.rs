//! All that a backend knows of its callers. Any thread may call these.
//!
//! They take locks and allocate, so a real-time audio callback must pass its data to another thread
//! first. They never wait for a receiver or for I/O.

use std::time::Instant;

use midiio_core::loss::Loss;
use midiio_core::ump::Packet;

/// Where an input's backend puts what arrived.
///
/// The three `feed` methods can wait for up to 2 ms, at most once in 50 ms for the whole process.
/// That happens when a message's time is needed after a pause, and the VM's clock has to be read
/// again first. Without the wait, the time could be wrong by 1% of the pause.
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
