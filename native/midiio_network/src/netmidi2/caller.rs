//! The client, which invites one listener and has one session.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use super::command::{self, Command, Method, Nonce, bye};
use super::farewell::{Farewell, REPEAT_INTERVAL};
use super::session::{Outcome, Session};
use super::{Identity, authentication};
use crate::peer::Peer;
use crate::{
    Actions, CallError, Credentials, Endpoint, EndpointEvent, MAX_SEND, PeerId, PeerInfo,
    SocketRole,
};

/// How long we wait after the listener has said that it is asking a person.
const PENDING_TIMEOUT: Duration = Duration::from_secs(60);
/// During that wait the invitation is repeated only in case the acceptance is lost, and as seldom
/// as the standard allows.
const PENDING_REPEAT_INTERVAL: Duration = Duration::from_secs(2);

struct Invitation {
    repeat_at: Instant,
    give_up_at: Instant,
    /// The listener's challenge, whose proof is repeated in place of the invitation.
    challenge: Option<(Method, Nonce)>,
    /// Whether the listener has said that it is asking a person.
    is_pending: bool,
}

enum State {
    Inviting(Invitation),
    InSession(Box<Session>),
    Leaving(Farewell),
    Ended,
}

/// A Network MIDI 2.0 client.
pub struct Caller {
    identity: Identity,
    peer: SocketAddr,
    credentials: Credentials,
    timeout: Duration,
    uses_fec: bool,
    state: State,
}

impl Caller {
    /// The caller gives up after `timeout` without progress, or 60 s after the listener has said
    /// that it is asking a person.
    pub fn new(
        identity: Identity,
        peer: SocketAddr,
        credentials: Credentials,
        timeout: Duration,
        now: Instant,
    ) -> Self {
        let give_up_at = now + timeout;
        let invitation =
            Invitation { repeat_at: now, give_up_at, challenge: None, is_pending: false };
        let (identity, state) = (identity.within_limits(), State::Inviting(invitation));
        Self { identity, peer, credentials, timeout, uses_fec: true, state }
    }

    /// Handles a command that arrives before the session. Each kind of progress extends the wait
    /// only once, so a listener can't keep us waiting for ever.
    ///
    /// Data and pings are ignored, since they mean that the acceptance was lost. A bye would end
    /// the listener's new session, and a ping reply would confirm data that we have dropped.
    fn handle_answer(&mut self, command: Command, actions: &mut dyn Actions, now: Instant) {
        let State::Inviting(invitation) = &mut self.state else { return };
        match command {
            Command::Accepted(names) => {
                let peer = Peer::join(PeerId::default(), names.name, self.peer, None, actions);
                let session = Session::begin(peer, &self.identity, self.uses_fec, actions, now);
                self.state = State::InSession(Box::new(session));
            }
            Command::Pending(_) if !invitation.is_pending => {
                invitation.is_pending = true;
                invitation.give_up_at = now + PENDING_TIMEOUT;
                invitation.repeat_at = now + PENDING_REPEAT_INTERVAL;
            }
            Command::Ping(id) if invitation.is_pending => {
                command::transmit(&[Command::PingReply(id)], self.peer, actions);
            }
            Command::Challenge { method, has_failed, nonce, .. } => {
                let is_able = authentication::methods(&self.credentials) & method as u8 != 0;
                if !is_able || (has_failed && invitation.challenge.is_some()) {
                    return self.cancel(CallError::Refused(failure(method, is_able)), actions);
                }
                if invitation.challenge.replace((method, nonce)).is_none() {
                    invitation.give_up_at = invitation.give_up_at.max(now + self.timeout);
                    self.invite(actions, now);
                }
            }
            Command::Bye(reason) => {
                command::transmit(&[Command::ByeReply], self.peer, actions);
                self.fail(CallError::Refused(refusal(reason)), actions);
            }
            _ => {}
        }
    }

    /// Sends the invitation, or the proof if there has been a challenge.
    fn invite(&mut self, actions: &mut dyn Actions, now: Instant) {
        let State::Inviting(invitation) = &mut self.state else { return };
        let is_waiting = invitation.is_pending && invitation.challenge.is_none();
        invitation.repeat_at =
            now + if is_waiting { PENDING_REPEAT_INTERVAL } else { REPEAT_INTERVAL };
        let prove = |(method, nonce)| authentication::prove(&self.credentials, method, &nonce);
        let command = invitation.challenge.and_then(prove).unwrap_or(Command::Invitation {
            names: self.identity.names(),
            methods: authentication::methods(&self.credentials),
        });
        command::transmit(&[command], self.peer, actions);
    }

    fn cancel(&mut self, error: CallError, actions: &mut dyn Actions) {
        command::transmit(&[Command::Bye(bye::CANCELLED)], self.peer, actions);
        self.fail(error, actions);
    }

    fn fail(&mut self, error: CallError, actions: &mut dyn Actions) {
        self.state = State::Ended;
        actions.emit(EndpointEvent::CallFailed(error));
    }

    fn end(&mut self, actions: &mut dyn Actions, now: Instant) {
        if let State::InSession(session) = std::mem::replace(&mut self.state, State::Ended) {
            session.end(actions, now);
        }
    }

    fn session(&self) -> Option<&Session> {
        if let State::InSession(session) = &self.state { Some(session) } else { None }
    }
}

/// Says why a challenge has failed, given whether we had the credentials to answer it.
const fn failure(method: Method, is_able: bool) -> &'static str {
    match (method, is_able) {
        (Method::Secret, true) => "refused the secret",
        (Method::Secret, false) => "demands a secret",
        (Method::User, true) => "refused the user name or password",
        (Method::User, false) => "demands a user name and password",
    }
}

/// Says what the reason of a bye means as the answer to an invitation.
const fn refusal(reason: u8) -> &'static str {
    match reason {
        bye::TOO_MANY_SESSIONS => "has too many sessions",
        bye::AUTHENTICATION_FAILED => "refused the secret or password",
        bye::UNKNOWN_USER => "doesn't know the user",
        bye::NO_COMMON_METHOD => "demands a secret or a user that was not given",
        _ => "refused the invitation",
    }
}

impl Invitation {
    const fn timeout_error(&self) -> CallError {
        match (self.is_pending, self.challenge) {
            (true, _) => CallError::Refused("didn't approve the invitation in time"),
            // A listener delays its answer to a wrong digest, perhaps beyond our time-out.
            (false, Some(_)) => CallError::Refused("didn't accept the secret or password in time"),
            (false, None) => CallError::NoAnswer,
        }
    }
}

impl Endpoint for Caller {
    fn receive(
        &mut self,
        _: SocketRole,
        from: SocketAddr,
        datagram: &[u8],
        actions: &mut dyn Actions,
        now: Instant,
    ) {
        // An IPv6 address also has a flow label and a scope, which the OS may fill in.
        if (from.ip(), from.port()) != (self.peer.ip(), self.peer.port()) {
            return;
        }
        if matches!(self.state, State::Inviting(_)) {
            for command in command::parse(datagram) {
                self.handle_answer(command, actions, now);
            }
        }
        // A new session reads the datagram too, because data may follow the acceptance.
        let has_ended = match &mut self.state {
            State::InSession(session) => session.receive(datagram, actions, now) == Outcome::Ended,
            State::Leaving(farewell) => farewell.receive(datagram, actions),
            State::Inviting(_) | State::Ended => false,
        };
        if has_ended {
            self.end(actions, now);
        }
    }

    fn capacity(&self, now: Instant) -> usize {
        if self.session().is_none_or(|session| session.is_open(now)) { MAX_SEND } else { 0 }
    }

    fn send(&mut self, pieces: &[&[u8]], actions: &mut dyn Actions, now: Instant) {
        if let State::InSession(session) = &mut self.state {
            session.send(pieces, actions, now);
        }
    }

    fn set_redundancy(&mut self, is_on: bool) {
        self.uses_fec = is_on;
        if let State::InSession(session) = &mut self.state {
            session.set_fec(is_on);
        }
    }

    fn is_flushed(&self) -> bool {
        self.session().is_none_or(Session::is_flushed)
    }

    fn poll(&mut self, actions: &mut dyn Actions, now: Instant) {
        let has_ended = match &mut self.state {
            State::Inviting(invitation) if now >= invitation.give_up_at => {
                let error = invitation.timeout_error();
                return self.cancel(error, actions);
            }
            State::Inviting(invitation) if now >= invitation.repeat_at => {
                return self.invite(actions, now);
            }
            State::InSession(session) => session.poll(actions, now) == Outcome::Ended,
            State::Leaving(farewell) => farewell.poll(actions, now),
            State::Inviting(_) | State::Ended => false,
        };
        if has_ended {
            self.end(actions, now);
        }
    }

    fn deadline(&self) -> Option<Instant> {
        match &self.state {
            State::Inviting(invitation) => Some(invitation.repeat_at.min(invitation.give_up_at)),
            State::InSession(session) => Some(session.deadline()),
            State::Leaving(farewell) => Some(farewell.repeat_at),
            State::Ended => None,
        }
    }

    fn close(&mut self, actions: &mut dyn Actions, now: Instant) {
        self.state = match std::mem::replace(&mut self.state, State::Ended) {
            State::Inviting(_) => {
                State::Leaving(Farewell::begin(self.peer, bye::CANCELLED, actions, now))
            }
            State::InSession(session) => State::Leaving(session.close(actions, now)),
            other => other,
        };
    }

    fn has_ended(&self) -> bool {
        matches!(self.state, State::Ended)
    }

    fn peers(&self) -> Vec<PeerInfo> {
        self.session().map(|session| session.info().clone()).into_iter().collect()
    }
}
