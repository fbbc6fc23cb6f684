//! The end of a session that is invited.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use super::session::{Handshake, Identity, Session};
use super::session_packet::{Greeting, SessionPacket};
use crate::admission::{self, ReplyLimiter};
use crate::allow::AllowList;
use crate::endpoint::{Actions, Endpoint, MAX_SEND, SocketRole};
use crate::peer::{Peer, PeerId, PeerInfo, printable_name};

/// The invitation on the data port must follow that on the control port within this time. Apple
/// repeats each of them for 12 s.
const PENDING_LIFETIME: Duration = Duration::from_secs(15);
/// For this long after a session has begun, its invitation counts as a copy that the network has
/// delayed. Later it means a restart, since a small device picks the same numbers at each start.
const DUPLICATE_LIFETIME: Duration = Duration::from_secs(2);
/// The caller starts the first exchanges of times, so the listener need not hurry with its own.
const FIRST_SYNC_DELAY: Duration = Duration::from_secs(1);

/// Accepts invitations, and runs a session with each peer.
pub struct Listener {
    identity: Identity,
    allow: AllowList,
    sends_journal: bool,
    replies: ReplyLimiter,
    pending: Vec<PendingPeer>,
    sessions: Vec<Session>,
    next_peer_id: PeerId,
    is_closed: bool,
}

/// A caller that has been accepted on the control port, and has not invited the data port yet.
struct PendingPeer {
    control: SocketAddr,
    ssrc: u32,
    token: u32,
    name: String,
    accepted_at: Instant,
}

impl Listener {
    pub fn new(identity: Identity, allow: AllowList) -> Self {
        Self {
            identity,
            allow,
            sends_journal: true,
            replies: ReplyLimiter::new(),
            pending: Vec::new(),
            sessions: Vec::new(),
            next_peer_id: PeerId::default(),
            is_closed: false,
        }
    }

    fn answer_invitation(
        &mut self,
        socket: SocketRole,
        from: SocketAddr,
        invitation: Greeting,
        actions: &mut dyn Actions,
        now: Instant,
    ) {
        if !self.replies.admit(from, now) {
            return;
        }
        self.pending.retain(|peer| now < peer.accepted_at + PENDING_LIFETIME);
        let is_accepted = match socket {
            _ if self.is_closed => false,
            SocketRole::Control => self.accept_control(from, invitation, now),
            SocketRole::Data => self.accept_data(from, invitation, actions, now),
        };
        let answer = if is_accepted {
            SessionPacket::Acceptance(self.identity.greeting(invitation.token))
        } else {
            SessionPacket::Refusal(self.identity.nameless_greeting(invitation.token))
        };
        actions.transmit(socket, from, &answer.to_bytes());
    }

    fn accept_control(&mut self, from: SocketAddr, invitation: Greeting, now: Instant) -> bool {
        let Greeting { ssrc, token, name } = invitation;
        let is_duplicate = self.sessions.iter().any(|session| {
            let known = session.handshake;
            (known.control, known.peer_ssrc, known.token) == (from, ssrc, token)
                && now < session.began_at + DUPLICATE_LIFETIME
        });
        if is_duplicate {
            return true;
        }
        if !self.has_space_for(from) {
            return false;
        }
        self.pending.retain(|peer| peer.control != from);
        let name = printable_name(name);
        let peer = PendingPeer { control: from, ssrc, token, name, accepted_at: now };
        admission::add_pending(&mut self.pending, peer, |peer| peer.control.ip());
        true
    }

    fn accept_data(
        &mut self,
        from: SocketAddr,
        invitation: Greeting,
        actions: &mut dyn Actions,
        now: Instant,
    ) -> bool {
        // The port and the token may differ from those of the first invitation.
        let is_caller =
            |peer: &PendingPeer| peer.control.ip() == from.ip() && peer.ssrc == invitation.ssrc;
        let Some(index) = self.pending.iter().rposition(is_caller) else {
            return self.sessions.iter().any(|session| {
                session.handshake.data == from && session.handshake.peer_ssrc == invitation.ssrc
            });
        };
        let PendingPeer { control, ssrc, token, name, accepted_at } = self.pending.remove(index);
        if !self.has_space_for(control) {
            return false;
        }
        // A session at one of these addresses belongs to a peer that has since been restarted.
        let is_replaced =
            |old: &Session| old.handshake.control == control || old.handshake.data == from;
        self.finish_sessions(is_replaced, actions, now);

        let name = if name.is_empty() { invitation.name } else { name.as_bytes() };
        let round_trip = Some(now.saturating_duration_since(accepted_at));
        let peer = Peer::join(self.next_peer_id.take(), name, control, round_trip, actions);
        let handshake = Handshake { control, data: from, peer_ssrc: ssrc, token };
        let mut session =
            Session::new(&self.identity, handshake, peer, now + FIRST_SYNC_DELAY, now);
        session.sender.sends_journal = self.sends_journal;
        self.sessions.push(session);
        true
    }

    /// A session that the caller would replace doesn't count against it.
    fn has_space_for(&self, control: SocketAddr) -> bool {
        let addresses = self.sessions.iter().map(|session| session.handshake.control);
        let others = addresses.filter(|&address| address != control);
        admission::has_space_for(control.ip(), others.map(|address| address.ip()))
    }

    fn finish_sessions(
        &mut self,
        has_ended: impl Fn(&Session) -> bool,
        actions: &mut dyn Actions,
        now: Instant,
    ) {
        for session in self.sessions.extract_if(.., |session| has_ended(session)) {
            session.finish(actions, now);
        }
    }
}

impl Endpoint for Listener {
    fn receive(
        &mut self,
        socket: SocketRole,
        from: SocketAddr,
        datagram: &[u8],
        actions: &mut dyn Actions,
        now: Instant,
    ) {
        if !self.allow.allows(from.ip()) {
            return;
        }
        if let Some(SessionPacket::Invitation(invitation)) = SessionPacket::parse(datagram) {
            self.answer_invitation(socket, from, invitation, actions, now);
        } else if let Some(session) =
            self.sessions.iter_mut().find(|session| session.is_from_peer(socket, from))
        {
            session.receive(socket, datagram, actions, now);
            self.finish_sessions(Session::is_over, actions, now);
        }
    }

    fn capacity(&self, now: Instant) -> usize {
        let is_open = self.sessions.iter().all(|session| session.sender.window.is_open(now));
        if is_open { MAX_SEND } else { 0 }
    }

    fn send(&mut self, pieces: &[&[u8]], actions: &mut dyn Actions, now: Instant) {
        for session in &mut self.sessions {
            session.send(pieces, actions, now);
        }
    }

    fn set_redundancy(&mut self, is_on: bool) {
        self.sends_journal = is_on;
        for session in &mut self.sessions {
            session.sender.sends_journal = is_on;
        }
    }

    /// Nothing is ever sent again, so there is nothing to wait for.
    fn is_flushed(&self) -> bool {
        true
    }

    fn poll(&mut self, actions: &mut dyn Actions, now: Instant) {
        for session in &mut self.sessions {
            session.poll(actions, now);
        }
        self.finish_sessions(Session::is_over, actions, now);
    }

    fn deadline(&self) -> Option<Instant> {
        self.sessions.iter().map(Session::deadline).min()
    }

    fn close(&mut self, actions: &mut dyn Actions, now: Instant) {
        self.is_closed = true;
        for session in &mut self.sessions {
            session.close(actions, now);
        }
        self.finish_sessions(Session::is_over, actions, now);
    }

    fn has_ended(&self) -> bool {
        self.is_closed && self.sessions.is_empty()
    }

    fn peers(&self) -> Vec<PeerInfo> {
        self.sessions.iter().map(|session| session.peer.info.clone()).collect()
    }
}
