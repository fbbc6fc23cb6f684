//! The three traits through which a backend calls the layer above it.
//!
//! Any thread may call their methods. The methods take locks and allocate, so a real-time audio
//! callback must pass its data to another thread first. They never wait for a receiver or for I/O.

use std::time::Instant;

use midiio_core::loss::Loss;
use midiio_core::ump::Packet;
use midiio_network::PeerInfo;

/// What has happened to a peer of a network listener.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PeerChange {
    Joined,
    Left,
}

/// Receives all that arrives on one input.
///
/// The three `feed` methods can wait for up to 2 ms, at most once in 50 ms for the whole process.
/// That happens when a message's time is needed after a pause, and the VM's clock has to be read
/// again first. Without the wait, the time could be wrong by 1% of the pause.
pub trait Sink: Send + Sync {
    /// Passes on bytes that the driver delivered as one unit, so that only a SysEx can continue in
    /// a later call. `at` is the system's timestamp, or else the time of reading. `source` is any
    /// number that distinguishes the port's senders.
    fn feed(&self, source: u64, at: Instant, bytes: &[u8]);

    /// Passes on bytes from a stream, such as a serial line, which may end inside any message.
    fn feed_stream(&self, at: Instant, bytes: &[u8]);

    /// Passes on one packet. The other arguments are those of [`Sink::feed`].
    fn feed_packet(&self, source: u64, at: Instant, packet: Packet);

    /// Reports that the system lost `count` events. This includes a [`Sink::interrupt`].
    fn overrun(&self, count: usize);

    /// Marks a gap in the data, so that an unfinished message is not joined to what comes next.
    fn interrupt(&self);

    /// Marks a gap in the data of one sender only.
    fn interrupt_source(&self, source: u64);

    /// Reports that the backend itself had to drop a message.
    fn report(&self, why: Loss);

    /// Reports that the network lost `count` packets, which could not be repaired exactly.
    fn packets_lost(&self, count: usize);

    /// Reports that a peer has joined or left the port's listener.
    fn peer_changed(&self, change: PeerChange, peer: &PeerInfo);
}

/// Receives what a backend finds out about one output's receivers.
pub trait OutputEvents: Send + Sync {
    /// Reports that `count` messages did not reach a receiver. A count of 0 is ignored.
    fn lost(&self, why: Loss, count: usize);

    /// Says that a writer that answered [`crate::StopReason::Full`] has free space again. The call
    /// is optional and only saves time, because the output also retries on a timer.
    fn space_available(&self) {}

    /// Reports that a peer has joined or left the port's listener.
    fn peer_changed(&self, _change: PeerChange, _peer: &PeerInfo) {}
}

/// Receives a backend's hot-plug notifications.
pub trait PortChanges: Send + Sync {
    /// Asks for a scan, because ports may have come or gone. Requests are merged.
    fn notify(&self);

    /// Asks for a scan, and says that the port with this id has gone. Watchers are notified of its
    /// removal even if the port is back before the scan.
    fn departed(&self, id: String);
}
