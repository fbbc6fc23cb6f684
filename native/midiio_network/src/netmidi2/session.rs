//! An established session, which is the same in both roles.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use midiio_core::ump::Packet;

use super::Identity;
use super::command::{self, Command, bye, code, nak};
use super::delivery::Delivery;
use super::farewell::{Farewell, REPEAT_INTERVAL};
use super::receiver::Receiver;
use super::responder::Responder;
use super::sender::Sender;
use crate::peer::Peer;
use crate::{Actions, EndpointEvent, PeerInfo};

/// A peer that is silent for this long is dead.
const SILENCE_TIMEOUT: Duration = Duration::from_secs(10);
/// How long the peer has to answer our reset.
const RESET_TIMEOUT: Duration = Duration::from_secs(2);
/// For this long after a reset, its commands may arrive again, and don't mean another reset.
const RESET_GRACE: Duration = Duration::from_secs(1);
/// For this long, an invitation is a repeat of the one that began the session, and not a restart.
const REPEAT_WINDOW: Duration = Duration::from_secs(5);
/// Once the peer uses the session it has stopped inviting, so that window closes after this long.
const STRAGGLER_WINDOW: Duration = Duration::from_millis(200);
/// The most commands of one datagram that get a reply.
const MAX_REPLIES: usize = 8;

/// What the owner of a session must do after a call.
#[derive(PartialEq, Eq)]
#[must_use]
pub enum Outcome {
    Continue,
    /// The datagram has a command of the handshake, which is the owner's to answer.
    Handshake,
    /// The session is over, and the owner must call [`Session::end`].
    Ended,
}

/// Our reset that the peer has not answered yet.
struct PendingReset {
    repeat_at: Instant,
    give_up_at: Instant,
    has_reported_loss: bool,
}

/// What is put off until all commands of a datagram have been read.
#[derive(Default)]
struct Followup {
    replies: Vec<Command<'static>>,
    was_pinged: bool,
    was_reset: bool,
    ping_reply: Option<u32>,
    /// The lowest number that the datagram has asked us to retransmit.
    first_missing: Option<u64>,
}

impl Followup {
    fn reply(&mut self, command: Command<'static>) {
        if self.replies.len() < MAX_REPLIES {
            self.replies.push(command);
        }
    }
}

pub struct Session {
    /// Set in a session that replaces another, until its first data. The invitation may have been a
    /// late copy, and a peer that still counts on would then retransmit all that it has ever sent.
    pub must_check_restart: bool,
    /// Set in a session that began while a listener was sending a SysEx, until that has ended.
    pub has_missed_sysex_start: bool,
    sender: Sender,
    receiver: Receiver,
    delivery: Delivery,
    heard_at: Instant,
    repeats_end_at: Instant,
    reset: Option<PendingReset>,
    reset_grace_ends_at: Instant,
}

impl Session {
    /// Begins a session with a peer that has just joined, and pings it.
    pub fn begin(
        peer: Peer,
        identity: &Identity,
        uses_fec: bool,
        actions: &mut dyn Actions,
        now: Instant,
    ) -> Self {
        let mut sender = Sender::new(peer.info.address, uses_fec, now);
        sender.resume(actions, now);
        Self {
            must_check_restart: false,
            has_missed_sysex_start: false,
            sender,
            receiver: Receiver::new(now),
            delivery: Delivery::new(peer, Responder::new(identity.clone(), now)),
            heard_at: now,
            repeats_end_at: now + REPEAT_WINDOW,
            reset: None,
            reset_grace_ends_at: now,
        }
    }

    pub const fn info(&self) -> &PeerInfo {
        &self.delivery.peer.info
    }

    pub const fn address(&self) -> SocketAddr {
        self.info().address
    }

    /// Whether an invitation from the peer would be a repeat of the one that began this session.
    pub fn expects_repeats(&self, now: Instant) -> bool {
        now < self.repeats_end_at
    }

    pub const fn set_fec(&mut self, is_on: bool) {
        self.sender.uses_fec = is_on;
    }

    pub fn is_open(&self, now: Instant) -> bool {
        self.sender.is_open(now)
    }

    pub const fn is_flushed(&self) -> bool {
        self.sender.is_flushed()
    }

    /// Sends the pieces, each of which must be one packet.
    pub fn send(&mut self, pieces: &[&[u8]], actions: &mut dyn Actions, now: Instant) {
        if pieces.is_empty() {
            return;
        }
        self.sender.send(pieces, actions, now);
        for packet in pieces.iter().filter_map(|piece| Packet::first_of(piece)) {
            self.delivery.responder.observe_sent(&packet, now);
        }
        self.answer_discovery(actions, now);
    }

    pub fn receive(&mut self, datagram: &[u8], actions: &mut dyn Actions, now: Instant) -> Outcome {
        let mut outcome = Outcome::Continue;
        let mut followup = Followup::default();
        for command in command::parse(datagram) {
            match command {
                Command::Bye(_) => {
                    command::transmit(&[Command::ByeReply], self.address(), actions);
                    return Outcome::Ended;
                }
                Command::Invitation { .. } | Command::Proof { .. } => outcome = Outcome::Handshake,
                _ => self.handle(command, &mut followup, actions, now),
            }
        }
        self.follow_up(followup, actions, now);
        outcome
    }

    fn handle(
        &mut self,
        command: Command,
        followup: &mut Followup,
        actions: &mut dyn Actions,
        now: Instant,
    ) {
        self.heard_at = now;
        if matches!(command, Command::Data { .. } | Command::Ping(_) | Command::Retransmit { .. }) {
            self.repeats_end_at = self.repeats_end_at.min(now + STRAGGLER_WINDOW);
        }
        let is_resetting = self.reset.is_some();
        match command {
            Command::Data { number, packets } => self.handle_data(number, packets, actions, now),
            Command::Retransmit { first, count } if !is_resetting && !followup.was_reset => {
                let first = self.sender.retransmit(first, count, actions, now);
                followup.first_missing = Some(followup.first_missing.unwrap_or(first).min(first));
            }
            Command::RetransmitError(number) => {
                self.receiver.gap_is_lost(number, &mut self.delivery, actions, now);
            }
            Command::Ping(id) => {
                followup.reply(Command::PingReply(id));
                followup.was_pinged = true;
            }
            Command::PingReply(id) => followup.ping_reply = Some(id),
            Command::Reset if !followup.was_reset => {
                // If our reply was lost, the peer still needs the data that we have sent since.
                let is_repeat = now < self.reset_grace_ends_at && !self.receiver.has_had_data();
                if self.reset.take().is_none() && !is_repeat {
                    self.restart_numbers(actions, now);
                }
                followup.replies.push(Command::ResetReply);
                followup.was_reset = true;
            }
            Command::ResetReply if is_resetting => {
                self.reset = None;
                followup.was_reset = true;
            }
            // The peer has started its numbers again, and believes that we have too.
            Command::ResetReply if now >= self.reset_grace_ends_at && !followup.was_reset => {
                self.begin_reset(actions, now);
            }
            // MIDI 2.0 Workbench quotes a header of zeros when it refuses a retransmit request.
            Command::Nak { reason: nak::NOT_SUPPORTED, refused: [code::RETRANSMIT, ..] }
            | Command::Nak { refused: [0, 0, 0, 0], .. } => self.receiver.stop_asking(),
            Command::Nak { reason: nak::MALFORMED, refused: [code::DATA, 0, ..] } => {
                self.sender.sends_empty_commands = false;
            }
            Command::Unreadable { reason, header } => {
                if reason == nak::MALFORMED {
                    actions.emit(EndpointEvent::Malformed);
                }
                followup.reply(Command::Nak { reason, refused: header });
            }
            _ => {}
        }
    }

    fn handle_data(
        &mut self,
        number: u16,
        packets: &[u8],
        actions: &mut dyn Actions,
        now: Instant,
    ) {
        // Some peers count from 1.
        if std::mem::take(&mut self.must_check_restart) && number > 1 {
            self.begin_reset(actions, now);
        }
        // Until a reset is answered, there is no telling which numbering the peer uses. So the data
        // is dropped, and since its repeats can't be recognised, that is reported only once.
        let Some(reset) = &mut self.reset else {
            return self.receiver.receive(number, packets, &mut self.delivery, actions, now);
        };
        if !packets.is_empty() && !reset.has_reported_loss {
            reset.has_reported_loss = true;
            self.delivery.peer.report_lost(1, actions);
        }
    }

    fn follow_up(&mut self, mut followup: Followup, actions: &mut dyn Actions, now: Instant) {
        self.receiver.end_datagram(&mut self.delivery);
        if let Some(id) = followup.ping_reply {
            self.sender.acknowledge(id, followup.first_missing, now);
            self.delivery.peer.info.round_trip = self.sender.round_trip;
            self.receiver.round_trip = self.sender.round_trip.unwrap_or_default();
        }
        if followup.was_pinged {
            self.receiver.request(&mut followup.replies, now);
        }
        if !followup.replies.is_empty() {
            command::transmit(&followup.replies, self.address(), actions);
        }
        if followup.was_reset {
            self.reset_grace_ends_at = now + RESET_GRACE;
            self.sender.resume(actions, now);
        }
        self.answer_discovery(actions, now);
    }

    fn begin_reset(&mut self, actions: &mut dyn Actions, now: Instant) {
        self.restart_numbers(actions, now);
        let give_up_at = now + RESET_TIMEOUT;
        self.reset = Some(PendingReset { repeat_at: now, give_up_at, has_reported_loss: false });
    }

    fn restart_numbers(&mut self, actions: &mut dyn Actions, now: Instant) {
        self.must_check_restart = false;
        self.receiver.finish(&mut self.delivery, actions, now);
        self.delivery.release(actions, now);
        self.sender.reset(now);
    }

    fn answer_discovery(&mut self, actions: &mut dyn Actions, now: Instant) {
        let answers = self.delivery.responder.poll(now);
        if !answers.is_empty() {
            let packets: Vec<&[u8]> = answers.iter().map(|packet| packet.as_slice()).collect();
            self.sender.send_unawaited(&packets, actions, now);
        }
    }

    pub fn deadline(&self) -> Instant {
        let reset = self.reset.as_ref().map(|reset| reset.repeat_at.min(reset.give_up_at));
        let responder = self.delivery.responder.deadline();
        let others = [self.sender.deadline(), self.receiver.deadline(), responder, reset];
        others.into_iter().flatten().fold(self.heard_at + SILENCE_TIMEOUT, Instant::min)
    }

    pub fn poll(&mut self, actions: &mut dyn Actions, now: Instant) -> Outcome {
        let address = self.address();
        let reset_has_failed = self.reset.as_ref().is_some_and(|reset| now >= reset.give_up_at);
        if now >= self.heard_at + SILENCE_TIMEOUT || reset_has_failed {
            command::transmit(&[Command::Bye(bye::TIME_OUT)], address, actions);
            return Outcome::Ended;
        }
        if let Some(reset) = self.reset.as_mut().filter(|reset| now >= reset.repeat_at) {
            reset.repeat_at = now + REPEAT_INTERVAL;
            command::transmit(&[Command::Reset], address, actions);
        }
        let requests = self.receiver.poll(&mut self.delivery, actions, now);
        if !requests.is_empty() {
            command::transmit(&requests, address, actions);
        }
        self.answer_discovery(actions, now);
        self.sender.poll(actions, now);
        Outcome::Continue
    }

    /// Delivers what is held, emits the release, and announces that the peer has left.
    pub fn end(mut self, actions: &mut dyn Actions, now: Instant) {
        self.receiver.finish(&mut self.delivery, actions, now);
        self.delivery.peer.leave(actions, now);
    }

    /// Ends the session from our side.
    pub fn close(self, actions: &mut dyn Actions, now: Instant) -> Farewell {
        let (address, last_probe) = (self.address(), self.sender.last_probe());
        self.end(actions, now);
        Farewell::begin_after(last_probe, address, bye::USER, actions, now)
    }
}
