//! An established session, which is the same for a caller and for a listener.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use super::checksum::Checksum;
use super::clock_sync::{ClockSync, SessionClock};
use super::data_packet::DataPacket;
use super::receiver::StreamReceiver;
use super::sender::StreamSender;
use super::session_packet::{ClockPacket, Greeting, SessionPacket};
use crate::endpoint::{Actions, EndpointEvent, SocketRole};
use crate::peer::Peer;

/// The longest name that we send, in bytes. It is the limit of an mDNS instance name, which peers
/// are therefore prepared for.
const MAX_OWN_NAME_LEN: usize = 63;
/// A peer that falls silent while messages are flowing is asked for its clock after this long, so
/// that the notes of one that has died end soon.
const PROBE_DELAY: Duration = Duration::from_secs(2);
/// A peer that used to answer our clock packets and has stopped is dead after this much silence.
const UNANSWERED_LIMIT: Duration = Duration::from_secs(8);
/// Any other peer is dead after this much silence. Apple's sessions have the same limit.
const SILENCE_LIMIT: Duration = Duration::from_secs(60);
/// How long a goodbye waits for a midiio peer to confirm the last messages.
const GOODBYE_WAIT: Duration = Duration::from_millis(400);
/// Other peers confirm late or never. They still get this long, because the goodbye goes to another
/// socket, where it could be read before the last messages.
const FOREIGN_GOODBYE_WAIT: Duration = Duration::from_millis(50);

/// How an endpoint presents itself to its peers.
pub struct Identity {
    name: String,
    ssrc: u32,
    pub(super) token: u32,
    first_sequence: u16,
    clock: SessionClock,
}

impl Identity {
    /// `random` gives the numbers that RTP wants to be unpredictable.
    pub fn new(name: &str, random: u128, now: Instant) -> Self {
        Self {
            name: name.get(..name.floor_char_boundary(MAX_OWN_NAME_LEN)).unwrap_or(name).into(),
            ssrc: random as u32,
            token: (random >> 32) as u32,
            first_sequence: (random >> 64) as u16,
            clock: SessionClock { origin: now, ticks_at_origin: u64::from((random >> 80) as u16) },
        }
    }

    pub(super) fn greeting(&self, token: u32) -> Greeting<'_> {
        Greeting { token, ssrc: self.ssrc, name: self.name.as_bytes() }
    }

    /// A greeting for a refusal or a goodbye, which carry no name.
    pub(super) const fn nameless_greeting(&self, token: u32) -> Greeting<'static> {
        Greeting { token, ssrc: self.ssrc, name: &[] }
    }
}

/// What the two invitations have established about a peer.
#[derive(Clone, Copy)]
pub(super) struct Handshake {
    pub control: SocketAddr,
    pub data: SocketAddr,
    pub peer_ssrc: u32,
    /// The token of the invitation on the control port.
    pub token: u32,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum SessionPhase {
    Open,
    /// The session was closed at this time, and the goodbye waits for the last messages to arrive.
    Leaving(Instant),
    Over,
}

/// A session with one peer.
///
/// Its endpoint passes it the datagrams for which [`Session::is_from_peer`] holds. After any call
/// the session may be over, and the endpoint must then call [`Session::finish`].
pub(super) struct Session {
    pub handshake: Handshake,
    pub began_at: Instant,
    pub peer: Peer,
    pub sender: StreamSender,
    receiver: StreamReceiver,
    sync: ClockSync,
    phase: SessionPhase,
    own_ssrc: u32,
    is_peer_midiio: bool,
    last_heard_at: Instant,
    /// Whether messages have gone either way since we last started an exchange of times.
    has_had_traffic: bool,
}

impl Session {
    pub fn new(
        identity: &Identity,
        handshake: Handshake,
        peer: Peer,
        first_sync_at: Instant,
        now: Instant,
    ) -> Self {
        let Identity { ssrc, clock, first_sequence, .. } = *identity;
        Self {
            handshake,
            began_at: now,
            peer,
            sender: StreamSender::new(handshake.data, ssrc, clock, first_sequence),
            receiver: StreamReceiver::default(),
            sync: ClockSync::new(clock, first_sync_at),
            phase: SessionPhase::Open,
            own_ssrc: ssrc,
            is_peer_midiio: false,
            last_heard_at: now,
            has_had_traffic: false,
        }
    }

    pub fn is_from_peer(&self, socket: SocketRole, from: SocketAddr) -> bool {
        from == self.peer_address(socket)
    }

    const fn peer_address(&self, socket: SocketRole) -> SocketAddr {
        match socket {
            SocketRole::Control => self.handshake.control,
            SocketRole::Data => self.handshake.data,
        }
    }

    fn transmit(&self, socket: SocketRole, packet: SessionPacket, actions: &mut dyn Actions) {
        actions.transmit(socket, self.peer_address(socket), &packet.to_bytes());
    }

    pub fn receive(
        &mut self,
        socket: SocketRole,
        datagram: &[u8],
        actions: &mut dyn Actions,
        now: Instant,
    ) {
        let peer_ssrc = self.handshake.peer_ssrc;
        match SessionPacket::parse(datagram) {
            Some(SessionPacket::Clock(packet)) if packet.ssrc == peer_ssrc => {
                self.last_heard_at = now;
                self.receive_clock(socket, packet, actions, now);
            }
            // One kind of peer puts our SSRC in its feedback, and sends it to the data port.
            Some(SessionPacket::Feedback { ssrc, halves })
                if ssrc == peer_ssrc || ssrc == self.own_ssrc =>
            {
                self.last_heard_at = now;
                self.sender.confirm(halves, now);
                self.leave_if_ready(actions, now);
            }
            Some(SessionPacket::Goodbye(greeting)) if greeting.ssrc == peer_ssrc => {
                if let Some(checksum) =
                    greeting.name.strip_suffix(&[0]).and_then(Checksum::from_trailer)
                {
                    self.receiver.check_end(checksum, &mut self.peer, actions);
                }
                self.phase = SessionPhase::Over;
            }
            None if socket == SocketRole::Data && !SessionPacket::has_signature(datagram) => {
                self.receive_data(datagram, actions, now);
            }
            _ => {}
        }
    }

    fn receive_data(&mut self, datagram: &[u8], actions: &mut dyn Actions, now: Instant) {
        match DataPacket::parse(datagram) {
            Some(packet) if packet.header.ssrc == self.handshake.peer_ssrc => {
                self.last_heard_at = now;
                self.has_had_traffic |= !packet.commands.is_empty();
                let at = self.sync.time_of(packet.header.timestamp, now);
                self.receiver.receive(&packet, at, &mut self.peer, actions, now);
                self.send_feedback_if_due(actions, now);
            }
            // This is from an earlier session at the same address.
            Some(_) => {}
            None => actions.emit(EndpointEvent::Malformed),
        }
    }

    fn receive_clock(
        &mut self,
        socket: SocketRole,
        packet: ClockPacket,
        actions: &mut dyn Actions,
        now: Instant,
    ) {
        self.is_peer_midiio |= packet.is_from_midiio;
        self.sender.sends_checksum = self.is_peer_midiio;
        let ticks = self.sync.clock.ticks(now);
        match (packet.step, packet.times) {
            (0, [theirs, ..]) => self.send_clock(socket, 1, [theirs, ticks, 0], actions),
            (1, [ours, theirs, _]) => {
                let follows_outage = self.sync.is_retrying();
                if let Some(round_trip) = self.sync.finish_own_exchange(ours, theirs, now) {
                    self.peer.info.round_trip = Some(round_trip);
                    self.send_clock(socket, 2, [ours, theirs, ticks], actions);
                    if follows_outage {
                        self.sender.restart_guards(now);
                    }
                }
            }
            (2, times) => self.sync.finish_peers_exchange(times, now),
            _ => {}
        }
    }

    fn send_clock(&self, socket: SocketRole, step: u8, times: [u64; 3], actions: &mut dyn Actions) {
        let packet = ClockPacket { ssrc: self.own_ssrc, step, times, is_from_midiio: true };
        self.transmit(socket, SessionPacket::Clock(packet), actions);
    }

    fn send_feedback_if_due(&mut self, actions: &mut dyn Actions, now: Instant) {
        if let Some(sequence) = self.receiver.take_feedback(now) {
            // The number goes into both halves, because peers read one or the other.
            let packet = SessionPacket::Feedback { ssrc: self.own_ssrc, halves: [sequence; 2] };
            self.transmit(SocketRole::Control, packet, actions);
        }
    }

    pub fn send(&mut self, pieces: &[&[u8]], actions: &mut dyn Actions, now: Instant) {
        if self.phase == SessionPhase::Open {
            self.has_had_traffic = true;
            self.sender.send(pieces, actions, now);
        }
    }

    pub fn poll(&mut self, actions: &mut dyn Actions, now: Instant) {
        self.send_feedback_if_due(actions, now);
        if self.sender.next_guard_at().is_some_and(|at| at <= now) {
            self.sender.send_guard(actions, now);
        }
        if self.next_sync_at() <= now {
            self.has_had_traffic = false;
            let times = self.sync.start_exchange(now);
            self.send_clock(SocketRole::Data, 0, times, actions);
        }
        if self.dead_at() <= now {
            self.say_goodbye(actions);
        }
        self.leave_if_ready(actions, now);
    }

    fn next_sync_at(&self) -> Instant {
        if self.has_had_traffic && self.answers_clock() && !self.sync.is_waiting_for_answer() {
            self.sync.next_attempt_at().min(self.last_heard_at + PROBE_DELAY)
        } else {
            self.sync.next_attempt_at()
        }
    }

    /// Whether the peer is known to answer clock packets, so that its silence means something.
    const fn answers_clock(&self) -> bool {
        self.is_peer_midiio || self.sync.has_been_answered()
    }

    /// When the peer is taken for dead, unless it is heard before that.
    fn dead_at(&self) -> Instant {
        let has_stopped_answering = self.answers_clock() && self.sync.is_unanswered();
        self.last_heard_at + if has_stopped_answering { UNANSWERED_LIMIT } else { SILENCE_LIMIT }
    }

    /// When the goodbye is sent at the latest, if the session has been closed.
    fn goodbye_at(&self) -> Option<Instant> {
        let SessionPhase::Leaving(closed_at) = self.phase else { return None };
        Some(closed_at + if self.is_peer_midiio { GOODBYE_WAIT } else { FOREIGN_GOODBYE_WAIT })
    }

    pub fn deadline(&self) -> Instant {
        let optional =
            [self.receiver.feedback_at(), self.sender.next_guard_at(), self.goodbye_at()];
        optional.into_iter().flatten().fold(self.next_sync_at().min(self.dead_at()), Instant::min)
    }

    /// Begins to end the session. The peer gets a last chance to notice a loss first.
    pub fn close(&mut self, actions: &mut dyn Actions, now: Instant) {
        if self.phase == SessionPhase::Open {
            self.sender.send_guard(actions, now);
            self.phase = SessionPhase::Leaving(now);
            self.leave_if_ready(actions, now);
        }
    }

    fn leave_if_ready(&mut self, actions: &mut dyn Actions, now: Instant) {
        if let Some(at) = self.goodbye_at()
            && (at <= now || self.sender.next_guard_at().is_none())
        {
            self.say_goodbye(actions);
        }
    }

    fn say_goodbye(&mut self, actions: &mut dyn Actions) {
        // In place of a name, this lets a midiio peer notice that it lacks the last messages.
        let mut trailer = Vec::new();
        if let Some(checksum) = self.sender.unconfirmed_checksum() {
            checksum.write_trailer(&mut trailer);
        }
        let goodbye = Greeting { token: self.handshake.token, ssrc: self.own_ssrc, name: &trailer };
        self.transmit(SocketRole::Control, SessionPacket::Goodbye(goodbye), actions);
        self.phase = SessionPhase::Over;
    }

    pub fn is_over(&self) -> bool {
        self.phase == SessionPhase::Over
    }

    /// Releases the peer's notes, and announces that it has left.
    pub fn finish(self, actions: &mut dyn Actions, now: Instant) {
        self.peer.leave(actions, now);
    }
}
