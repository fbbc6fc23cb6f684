//! The end of a session that invites.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use super::session::{Handshake, Identity, Session};
use super::session_packet::{Greeting, SessionPacket};
use crate::endpoint::{Actions, CallError, Endpoint, EndpointEvent, MAX_SEND, SocketRole};
use crate::peer::{Peer, PeerId, PeerInfo, printable_name};

const INVITATION_INTERVAL: Duration = Duration::from_millis(200);

/// Invites one peer, and runs the session with it.
pub struct Caller {
    identity: Identity,
    control: SocketAddr,
    timeout: Duration,
    sends_journal: bool,
    phase: CallerPhase,
}

enum CallerPhase {
    Inviting(Invitation),
    InSession(Box<Session>),
    Ended,
}

/// An invitation that is repeated until it is answered.
struct Invitation {
    socket: SocketRole,
    /// The name in the peer's acceptance on the control port. It may give none on the data port.
    peer_name: String,
    last_sent_at: Option<Instant>,
    next_at: Instant,
    give_up_at: Instant,
}

impl Caller {
    /// `control` is the peer's control port. Each of the two invitations may take `timeout`.
    pub fn new(identity: Identity, control: SocketAddr, timeout: Duration, now: Instant) -> Self {
        let mut caller =
            Self { identity, control, timeout, sends_journal: true, phase: CallerPhase::Ended };
        caller.begin_inviting(SocketRole::Control, String::new(), now);
        caller
    }

    fn begin_inviting(&mut self, socket: SocketRole, peer_name: String, now: Instant) {
        self.phase = CallerPhase::Inviting(Invitation {
            socket,
            peer_name,
            last_sent_at: None,
            next_at: now,
            give_up_at: now + self.timeout,
        });
    }

    fn peer_address(&self, socket: SocketRole) -> SocketAddr {
        let mut address = self.control;
        if socket == SocketRole::Data {
            address.set_port(self.control.port().wrapping_add(1));
        }
        address
    }

    fn receive_answer(&mut self, datagram: &[u8], actions: &mut dyn Actions, now: Instant) {
        let token = self.identity.token;
        match SessionPacket::parse(datagram) {
            Some(SessionPacket::Acceptance(greeting)) if greeting.token == token => {
                self.advance(greeting, actions, now);
                self.poll(actions, now);
            }
            Some(SessionPacket::Refusal(greeting)) if greeting.token == token => {
                self.give_up(actions);
                actions
                    .emit(EndpointEvent::CallFailed(CallError::Refused("refused the invitation")));
            }
            _ => {}
        }
    }

    /// Goes on to the second invitation, or from that to the session.
    fn advance(&mut self, acceptance: Greeting, actions: &mut dyn Actions, now: Instant) {
        let CallerPhase::Inviting(invitation) = &self.phase else { return };
        if invitation.socket == SocketRole::Control {
            return self.begin_inviting(SocketRole::Data, printable_name(acceptance.name), now);
        }
        let name = match invitation.peer_name.as_bytes() {
            [] => acceptance.name,
            name => name,
        };
        let round_trip = invitation.last_sent_at.map(|at| now.saturating_duration_since(at));
        let peer = Peer::join(PeerId::default(), name, self.control, round_trip, actions);
        let handshake = Handshake {
            control: self.control,
            data: self.peer_address(SocketRole::Data),
            peer_ssrc: acceptance.ssrc,
            token: self.identity.token,
        };
        let mut session = Session::new(&self.identity, handshake, peer, now, now);
        session.sender.sends_journal = self.sends_journal;
        self.phase = CallerPhase::InSession(Box::new(session));
    }

    /// Stops inviting. A peer that has accepted the first invitation is told.
    fn give_up(&mut self, actions: &mut dyn Actions) {
        if matches!(self.phase, CallerPhase::Inviting(Invitation { socket: SocketRole::Data, .. }))
        {
            let goodbye = self.identity.nameless_greeting(self.identity.token);
            let datagram = SessionPacket::Goodbye(goodbye).to_bytes();
            actions.transmit(SocketRole::Control, self.control, &datagram);
        }
        self.phase = CallerPhase::Ended;
    }

    fn finish_if_over(&mut self, actions: &mut dyn Actions, now: Instant) {
        if self.session().is_some_and(Session::is_over)
            && let CallerPhase::InSession(session) =
                std::mem::replace(&mut self.phase, CallerPhase::Ended)
        {
            session.finish(actions, now);
        }
    }

    fn session(&self) -> Option<&Session> {
        match &self.phase {
            CallerPhase::InSession(session) => Some(session),
            CallerPhase::Inviting(_) | CallerPhase::Ended => None,
        }
    }
}

impl Endpoint for Caller {
    fn receive(
        &mut self,
        socket: SocketRole,
        from: SocketAddr,
        datagram: &[u8],
        actions: &mut dyn Actions,
        now: Instant,
    ) {
        if from != self.peer_address(socket) {
            return;
        }
        match &mut self.phase {
            CallerPhase::Inviting(invitation) if invitation.socket == socket => {
                self.receive_answer(datagram, actions, now);
            }
            CallerPhase::InSession(session) => session.receive(socket, datagram, actions, now),
            CallerPhase::Inviting(_) | CallerPhase::Ended => {}
        }
        self.finish_if_over(actions, now);
    }

    fn capacity(&self, now: Instant) -> usize {
        match self.session() {
            Some(session) if session.sender.window.is_open(now) => MAX_SEND,
            _ => 0,
        }
    }

    fn send(&mut self, pieces: &[&[u8]], actions: &mut dyn Actions, now: Instant) {
        if let CallerPhase::InSession(session) = &mut self.phase {
            session.send(pieces, actions, now);
        }
    }

    fn set_redundancy(&mut self, is_on: bool) {
        self.sends_journal = is_on;
        if let CallerPhase::InSession(session) = &mut self.phase {
            session.sender.sends_journal = is_on;
        }
    }

    /// Nothing is ever sent again, so there is nothing to wait for.
    fn is_flushed(&self) -> bool {
        true
    }

    fn poll(&mut self, actions: &mut dyn Actions, now: Instant) {
        match &mut self.phase {
            CallerPhase::Inviting(invitation) if invitation.give_up_at <= now => {
                self.give_up(actions);
                actions.emit(EndpointEvent::CallFailed(CallError::NoAnswer));
            }
            CallerPhase::Inviting(invitation) if invitation.next_at <= now => {
                invitation.last_sent_at = Some(now);
                invitation.next_at = now + INVITATION_INTERVAL;
                let socket = invitation.socket;
                let packet = SessionPacket::Invitation(self.identity.greeting(self.identity.token));
                actions.transmit(socket, self.peer_address(socket), &packet.to_bytes());
            }
            CallerPhase::InSession(session) => session.poll(actions, now),
            CallerPhase::Inviting(_) | CallerPhase::Ended => {}
        }
        self.finish_if_over(actions, now);
    }

    fn deadline(&self) -> Option<Instant> {
        match &self.phase {
            CallerPhase::Inviting(invitation) => {
                Some(invitation.next_at.min(invitation.give_up_at))
            }
            CallerPhase::InSession(session) => Some(session.deadline()),
            CallerPhase::Ended => None,
        }
    }

    fn close(&mut self, actions: &mut dyn Actions, now: Instant) {
        match &mut self.phase {
            CallerPhase::InSession(session) => session.close(actions, now),
            CallerPhase::Inviting(_) | CallerPhase::Ended => self.give_up(actions),
        }
        self.finish_if_over(actions, now);
    }

    fn has_ended(&self) -> bool {
        matches!(self.phase, CallerPhase::Ended)
    }

    fn peers(&self) -> Vec<PeerInfo> {
        self.session().iter().map(|session| session.peer.info.clone()).collect()
    }
}
