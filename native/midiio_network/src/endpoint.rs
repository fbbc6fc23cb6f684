//! The interface between a protocol's state machine and the driver that runs it.

use std::net::SocketAddr;
use std::time::Instant;

use midiio_core::raw_message::ShortMessage;
use midiio_core::ump::Packet;

use crate::peer::{PeerId, PeerInfo};

/// No datagram that we send is larger. With its IPv6 and UDP headers it fits an Ethernet frame,
/// even inside a tunnel.
pub const MAX_DATAGRAM: usize = 1400;
/// The most bytes that one call of [`Endpoint::send`] may be given.
pub const MAX_SEND: usize = 1000;

/// A listener or a caller of one protocol.
///
/// The driver calls one method for each thing that happens, and lends the endpoint the time and an
/// [`Actions`] for that call. After any call the [`deadline`](Endpoint::deadline) may have changed,
/// and the driver must call [`poll`](Endpoint::poll) by then. Polling early is harmless.
///
/// A caller begins to invite at its first poll, and then emits either
/// [`EndpointEvent::PeerJoined`] or [`EndpointEvent::CallFailed`]. It has only that one session.
pub trait Endpoint: Send {
    /// Handles a datagram, which may hold anything and come from anywhere.
    fn receive(
        &mut self,
        socket: SocketRole,
        from: SocketAddr,
        datagram: &[u8],
        actions: &mut dyn Actions,
        now: Instant,
    );

    /// How many bytes [`Endpoint::send`] should be given now, which is at most [`MAX_SEND`]. Zero
    /// means that the sender must wait. Otherwise one piece may be sent even if it is larger.
    fn capacity(&self, now: Instant) -> usize;

    /// Sends the pieces to every peer. In RTP-MIDI a piece is a short message or a part of a SysEx,
    /// and in Network MIDI 2.0 it is one Universal MIDI Packet.
    fn send(&mut self, pieces: &[&[u8]], actions: &mut dyn Actions, now: Instant);

    /// Turns the redundant data that repairs loss on or off, for present and future sessions. That
    /// is the recovery journal of RTP-MIDI, or the forward error correction of Network MIDI 2.0.
    fn set_redundancy(&mut self, is_on: bool);

    /// Whether all that was sent has arrived, or is as likely to have as the protocol can make it.
    fn is_flushed(&self) -> bool;

    /// Does the work that is due, such as repeating an invitation or ending a silent session.
    fn poll(&mut self, actions: &mut dyn Actions, now: Instant);

    /// When [`Endpoint::poll`] is due, or `None` if only a datagram or a send can bring work.
    fn deadline(&self) -> Option<Instant>;

    /// Says goodbye to every peer, and accepts no new one.
    fn close(&mut self, actions: &mut dyn Actions, now: Instant);

    /// Whether the endpoint will do nothing more. That is so when a caller has failed or lost its
    /// peer, and at most half a second after [`Endpoint::close`].
    fn has_ended(&self) -> bool;

    /// The peers that are in session.
    fn peers(&self) -> Vec<PeerInfo>;
}

/// Says which of an endpoint's UDP ports a datagram uses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SocketRole {
    /// The port that a user names. Network MIDI 2.0 has no other.
    Control,
    /// The port one above it, on which RTP-MIDI carries its messages.
    Data,
}

/// Where an [`Endpoint`] puts its results.
pub trait Actions {
    /// Sends a datagram. As with any UDP datagram, it may never arrive.
    fn transmit(&mut self, socket: SocketRole, to: SocketAddr, datagram: &[u8]);

    /// Passes an event to the ports. They must get the events in this order.
    fn emit(&mut self, event: EndpointEvent);
}

/// Something that an endpoint reports to its ports.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum EndpointEvent {
    PeerJoined(PeerInfo),
    /// The peer has said goodbye or fallen silent. Its release has been emitted before this.
    PeerLeft(PeerInfo),
    CallFailed(CallError),
    /// The peer has sent this at the time `at`, as nearly as that is known.
    Received {
        peer: PeerId,
        at: Instant,
        content: Content,
    },
    /// The peer's unfinished SysEx, if there is one, will never be complete.
    Interrupted(PeerId),
    /// This many packets were lost, and could not be repaired exactly.
    PacketsLost(usize),
    /// A peer has sent data that is not valid.
    Malformed,
}

/// MIDI data from a peer.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Content {
    Short(ShortMessage),
    /// The next bytes of a SysEx. The first part begins with F0, and the last one ends with F7.
    SysexPart(Vec<u8>),
    Packet(Packet),
}

/// Why a caller got no session.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CallError {
    NoAnswer,
    /// The text completes the sentence "the peer ...", as "refused the invitation" does.
    Refused(&'static str),
}
