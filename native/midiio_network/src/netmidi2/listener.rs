//! The host, which accepts invitations and has a session with each caller.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use midiio_core::ump::{Fragment, FragmentPosition, Packet};

use super::Identity;
use super::authentication::{self, Entropy, Penalties};
use super::command::{self, Command, Digest, Method, Nonce, bye};
use super::farewell::Farewell;
use super::session::{Outcome, Session};
use crate::admission::{self, ReplyLimiter};
use crate::peer::Peer;
use crate::{
    Actions, AllowList, Credentials, Endpoint, MAX_SEND, PeerId, PeerInfo, SocketRole,
    printable_name,
};

/// How long a caller has to answer a challenge. A person may have to type the secret.
const CHALLENGE_LIFETIME: Duration = Duration::from_secs(60);

/// An invitation whose caller has yet to prove that it knows the secret.
struct Challenge {
    address: SocketAddr,
    name: String,
    method: Method,
    nonce: Nonce,
    expires_at: Instant,
    /// When to tell the caller that its digest was wrong.
    refuse_at: Option<Instant>,
}

impl Challenge {
    fn transmit(&self, has_failed: bool, identity: &Identity, actions: &mut dyn Actions) {
        let Self { method, nonce, .. } = *self;
        let challenge = Command::Challenge { method, has_failed, nonce, names: identity.names() };
        command::transmit(&[challenge], self.address, actions);
    }
}

/// A Network MIDI 2.0 host.
///
/// If its credentials have both a secret and a user, a caller may prove either.
pub struct Listener {
    identity: Identity,
    allow: AllowList,
    credentials: Credentials,
    entropy: Entropy,
    uses_fec: bool,
    is_closed: bool,
    /// Whether the latest SysEx packet that was sent has left its message unfinished.
    is_in_sysex: bool,
    sessions: Vec<Session>,
    next_id: PeerId,
    challenges: Vec<Challenge>,
    penalties: Penalties,
    limiter: ReplyLimiter,
    /// One for each session that was open when the listener closed.
    farewells: Vec<Farewell>,
}

impl Listener {
    pub fn new(
        identity: Identity,
        allow: AllowList,
        credentials: Credentials,
        entropy: Entropy,
    ) -> Self {
        Self {
            identity: identity.within_limits(),
            allow,
            credentials,
            entropy,
            uses_fec: true,
            is_closed: false,
            is_in_sysex: false,
            sessions: Vec::new(),
            next_id: PeerId::default(),
            challenges: Vec::new(),
            penalties: Penalties::default(),
            limiter: ReplyLimiter::new(),
            farewells: Vec::new(),
        }
    }

    fn session(&self, address: SocketAddr) -> Option<&Session> {
        self.sessions.iter().find(|session| session.address() == address)
    }

    fn end_session(&mut self, address: SocketAddr, actions: &mut dyn Actions, now: Instant) {
        self.challenges.retain(|challenge| challenge.address != address);
        if let Some(index) = self.sessions.iter().position(|other| other.address() == address) {
            self.sessions.remove(index).end(actions, now);
        }
    }

    /// Answers a datagram that no session has dealt with. Only one of its commands is answered,
    /// which is the one with the lowest rank.
    fn answer(
        &mut self,
        from: SocketAddr,
        datagram: &[u8],
        actions: &mut dyn Actions,
        now: Instant,
    ) {
        let rank = |command: &Command| match command {
            Command::Invitation { .. } | Command::Proof { .. } => Some(0),
            Command::Bye(_) => Some(1),
            Command::Data { .. }
            | Command::Retransmit { .. }
            | Command::RetransmitError(_)
            | Command::Reset
            | Command::ResetReply => Some(2),
            Command::Accepted(_) | Command::Pending(_) | Command::Challenge { .. } => Some(3),
            Command::Ping(_) | Command::Unreadable { .. } => Some(4),
            Command::PingReply(_) | Command::Nak { .. } | Command::ByeReply => None,
        };
        let commands = command::parse(datagram).filter(|command| rank(command).is_some());
        let Some(command) = commands.min_by_key(rank) else { return };
        if !self.limiter.admit(from, now) {
            return;
        }
        let reply = match command {
            Command::Invitation { names, methods } => {
                return self.handle_invitation(from, names.name, methods, actions, now);
            }
            Command::Proof { digest, user } => {
                return self.handle_proof(from, &digest, user, actions, now);
            }
            Command::Bye(_) => {
                self.challenges.retain(|challenge| challenge.address != from);
                Command::ByeReply
            }
            Command::Ping(id) => Command::PingReply(id),
            Command::Unreadable { reason, header } => Command::Nak { reason, refused: header },
            Command::Accepted(_) | Command::Pending(_) | Command::Challenge { .. } => {
                Command::Bye(bye::NO_INVITATION)
            }
            _ => Command::Bye(bye::NO_SESSION),
        };
        command::transmit(&[reply], from, actions);
    }

    fn handle_invitation(
        &mut self,
        from: SocketAddr,
        name: &[u8],
        offered: u8,
        actions: &mut dyn Actions,
        now: Instant,
    ) {
        if self.session(from).is_some_and(|session| session.expects_repeats(now)) {
            return command::transmit(&[Command::Accepted(self.identity.names())], from, actions);
        }
        let demanded = authentication::methods(&self.credentials);
        if demanded == 0 {
            return self.accept(from, name, actions, now);
        }
        let is_common = |method: &Method| demanded & offered & *method as u8 != 0;
        let Some(method) = [Method::User, Method::Secret].into_iter().find(is_common) else {
            return command::transmit(&[Command::Bye(bye::NO_COMMON_METHOD)], from, actions);
        };
        if let Some(challenge) = self.challenges.iter_mut().find(|other| other.address == from) {
            challenge.method = method;
            return challenge.transmit(false, &self.identity, actions);
        }
        let Some(nonce) = authentication::new_nonce(&mut self.entropy) else {
            return command::transmit(&[Command::Bye(bye::UNKNOWN)], from, actions);
        };
        let (name, expires_at) = (printable_name(name), now + CHALLENGE_LIFETIME);
        let challenge =
            Challenge { address: from, name, method, nonce, expires_at, refuse_at: None };
        challenge.transmit(false, &self.identity, actions);
        admission::add_pending(&mut self.challenges, challenge, |other| other.address.ip());
    }

    fn handle_proof(
        &mut self,
        from: SocketAddr,
        digest: &Digest,
        user: Option<&[u8]>,
        actions: &mut dyn Actions,
        now: Instant,
    ) {
        let Some(challenge) = self.challenges.iter_mut().find(|other| other.address == from) else {
            let reply = match self.session(from) {
                Some(_) => Command::Accepted(self.identity.names()),
                None => Command::Bye(bye::NO_CHALLENGE),
            };
            return command::transmit(&[reply], from, actions);
        };
        // The caller repeats its proof, so one that is ignored now is checked after the delay.
        if self.penalties.is_delayed(from.ip(), now) || challenge.refuse_at.is_some() {
            return;
        }
        if authentication::verify(&self.credentials, &challenge.nonce, digest, user) {
            let name = std::mem::take(&mut challenge.name);
            self.accept(from, name.as_bytes(), actions, now);
        } else {
            challenge.refuse_at = Some(self.penalties.punish(from.ip(), now));
        }
    }

    /// Begins a session. It replaces one with the same address, whose peer has probably restarted.
    fn accept(&mut self, from: SocketAddr, name: &[u8], actions: &mut dyn Actions, now: Instant) {
        let is_replacement = self.session(from).is_some();
        self.end_session(from, actions, now);
        let addresses = self.sessions.iter().map(|session| session.address().ip());
        if !admission::has_space_for(from.ip(), addresses) {
            return command::transmit(&[Command::Bye(bye::TOO_MANY_SESSIONS)], from, actions);
        }
        command::transmit(&[Command::Accepted(self.identity.names())], from, actions);
        let peer = Peer::join(self.next_id.take(), name, from, None, actions);
        let mut session = Session::begin(peer, &self.identity, self.uses_fec, actions, now);
        session.must_check_restart = is_replacement;
        session.has_missed_sysex_start = self.is_in_sysex;
        self.sessions.push(session);
    }
}

fn sysex_position(piece: &[u8]) -> Option<FragmentPosition> {
    Fragment::of(&Packet::first_of(piece)?)?.position
}

/// Leaves out the packets that continue or end the SysEx in progress, and clears `is_skipping` once
/// that is over.
fn skip_rest_of_sysex<'a>(pieces: &[&'a [u8]], is_skipping: &mut bool) -> Vec<&'a [u8]> {
    let mut kept = Vec::new();
    for &piece in pieces {
        match sysex_position(piece).filter(|_| *is_skipping) {
            Some(FragmentPosition::Continue) => {}
            Some(FragmentPosition::End) => *is_skipping = false,
            Some(FragmentPosition::Start | FragmentPosition::Complete) => {
                *is_skipping = false;
                kept.push(piece);
            }
            None => kept.push(piece),
        }
    }
    kept
}

impl Endpoint for Listener {
    fn receive(
        &mut self,
        _: SocketRole,
        from: SocketAddr,
        datagram: &[u8],
        actions: &mut dyn Actions,
        now: Instant,
    ) {
        if !self.allow.allows(from.ip()) {
            return;
        }
        if self.is_closed {
            self.farewells.retain(|other| other.to != from || !other.receive(datagram, actions));
            return;
        }
        let session = self.sessions.iter_mut().find(|session| session.address() == from);
        match session.map(|session| session.receive(datagram, actions, now)) {
            Some(Outcome::Continue) => {}
            Some(Outcome::Ended) => self.end_session(from, actions, now),
            Some(Outcome::Handshake) | None => self.answer(from, datagram, actions, now),
        }
    }

    fn capacity(&self, now: Instant) -> usize {
        if self.sessions.iter().all(|session| session.is_open(now)) { MAX_SEND } else { 0 }
    }

    fn send(&mut self, pieces: &[&[u8]], actions: &mut dyn Actions, now: Instant) {
        for session in &mut self.sessions {
            if session.has_missed_sysex_start {
                let pieces = skip_rest_of_sysex(pieces, &mut session.has_missed_sysex_start);
                session.send(&pieces, actions, now);
            } else {
                session.send(pieces, actions, now);
            }
        }
        if let Some(position) = pieces.iter().rev().find_map(|piece| sysex_position(piece)) {
            self.is_in_sysex = !position.ends();
        }
    }

    fn set_redundancy(&mut self, is_on: bool) {
        self.uses_fec = is_on;
        for session in &mut self.sessions {
            session.set_fec(is_on);
        }
    }

    fn is_flushed(&self) -> bool {
        self.sessions.iter().all(Session::is_flushed)
    }

    fn poll(&mut self, actions: &mut dyn Actions, now: Instant) {
        let has_ended = |session: &mut Session| session.poll(actions, now) == Outcome::Ended;
        let ended: Vec<Session> = self.sessions.extract_if(.., has_ended).collect();
        for session in ended {
            session.end(actions, now);
        }
        self.challenges.retain_mut(|challenge| {
            if challenge.refuse_at.take_if(|at| now >= *at).is_some() {
                challenge.transmit(true, &self.identity, actions);
            }
            now < challenge.expires_at
        });
        self.farewells.retain(|farewell| !farewell.poll(actions, now));
    }

    fn deadline(&self) -> Option<Instant> {
        let challenges = self.challenges.iter().map(|one| one.refuse_at.unwrap_or(one.expires_at));
        let farewells = self.farewells.iter().map(|farewell| farewell.repeat_at);
        self.sessions.iter().map(Session::deadline).chain(challenges).chain(farewells).min()
    }

    fn close(&mut self, actions: &mut dyn Actions, now: Instant) {
        self.is_closed = true;
        self.challenges.clear();
        self.farewells.extend(self.sessions.drain(..).map(|session| session.close(actions, now)));
    }

    fn has_ended(&self) -> bool {
        self.is_closed && self.farewells.is_empty()
    }

    fn peers(&self) -> Vec<PeerInfo> {
        self.sessions.iter().map(|session| session.info().clone()).collect()
    }
}
