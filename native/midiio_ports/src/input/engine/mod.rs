//! An input's logic, as a state machine with no threads, timers or clock.
//!
//! The [`InputEngine`] is made of the parts in this folder. Its driver, [`super::Input`], runs it.
//!
//! The owner is whoever gets the port's messages, usually an Erlang process. Its [`ActiveMode`]
//! says whether they are sent to it or wait in the inbox to be read. A request is a caller's wait
//! for SysEx replies that match its patterns.

mod delivery;
mod flow_control;
mod inbox;
mod packing;
mod requests;
mod sources;

use std::time::{Duration, Instant};

use midiio_backends::{Error, Result};
use midiio_core::loss::Loss;
use midiio_core::raw_message::RawMessage;

use self::delivery::Delivery;
pub(super) use self::requests::RequestId;
use self::requests::may_match;
pub use self::requests::{Replies, ReplyPattern};
pub(super) use self::sources::Arrival;
use self::sources::{Sources, UnfinishedSysex};
use super::options::{ActiveMode, InputChange, InputOptions, InputStatus};
use crate::clock::{Now, Time};
use crate::deadline::Deadline;
use crate::listener::{PortEvent, Received};
use crate::phase::Phase;

/// Where an [`InputEngine`] puts its results, in the order in which the owner must get them.
pub(super) trait Outbox {
    fn deliver(&mut self, received: Received);

    fn event(&mut self, event: PortEvent);

    fn lost(&mut self, why: Loss, count: usize);

    /// Called once for each request.
    fn request_ended(&mut self, request: RequestId, result: Result<()>);
}

/// Decides what an input delivers, and when.
///
/// Bytes pass through one framer for each sender, in [`Sources`], and become whole messages.
/// [`Delivery`] gives each message to a request that waits for it, or filters it and then delivers
/// it or keeps it in the inbox.
///
/// The driver calls one method for each event, such as [`InputEngine::feed`], and lends the engine
/// the time and an [`Outbox`] for that call. It must call [`InputEngine::poll`] by
/// [`InputEngine::deadline`], which is computed from the state. Polling early is harmless.
///
/// Until the input is closed, each message that passes the filter is delivered once and in order,
/// waits in the inbox, or is counted as lost.
pub(super) struct InputEngine {
    phase: Phase,
    sources: Sources,
    delivery: Delivery,
    /// All changes so far, merged, so it has the last value that was given for each setting.
    settings: InputChange,
    has_warned_read_while_active: bool,
    /// How far a SysEx had come when the port closed.
    sysex_progress_at_close: Option<usize>,
}

impl InputEngine {
    pub fn new(options: InputOptions, outbox: &mut impl Outbox, now: Instant) -> Self {
        let mut delivery = Delivery::new(&options);
        delivery.change(&options.initial, outbox, now);
        Self {
            phase: Phase::Open,
            sources: Sources::new(options.max_sysex, options.framing),
            delivery,
            settings: options.initial,
            has_warned_read_while_active: false,
            sysex_progress_at_close: None,
        }
    }

    /// Drops each unfinished SysEx that has timed out, and delivers a batch from the inbox.
    pub fn poll(&mut self, outbox: &mut impl Outbox, now: Instant) {
        let Self { sources, delivery, .. } = self;
        if let Some(limit) = self.settings.sysex_timeout.flatten() {
            sources.expire(now, limit, &mut |why| delivery.report_loss(why, outbox));
        }
        delivery.poll(outbox, now);
    }

    #[inline(always)]
    pub fn deadline(&self) -> Deadline {
        if self.sources.any_unfinished_sysex() {
            self.delivery.deadline().min(self.sysex_deadline().into())
        } else {
            self.delivery.deadline()
        }
    }

    /// When the first unfinished SysEx will have been silent for too long.
    fn sysex_deadline(&self) -> Option<Instant> {
        let earliest = self.sources.unfinished_sysex().map(|sysex| sysex.last_data_at).min()?;
        Some(earliest + self.settings.sysex_timeout.flatten()?)
    }

    /// Takes what the sender `source` sent, which the system received at the time `at`.
    #[inline]
    pub fn feed(
        &mut self,
        source: u64,
        at: Instant,
        arrival: Arrival,
        outbox: &mut impl Outbox,
        now: Now,
    ) {
        if self.phase != Phase::Open {
            return;
        }
        let Self { sources, delivery, .. } = self;
        // A message's timestamp is on the host's clock, and the time-outs are on the system's.
        let (timestamp, now) = (now.host_time_of(at), now.instant);
        match arrival {
            Arrival::Packet(packet) if delivery.passes_packets() => {
                // The owner gets the packets as they are. They are also joined into a whole SysEx
                // while a request waits, or to finish one that has begun.
                if delivery.requests.any_waiting() || sources.any_unfinished_sysex() {
                    sources.feed(source, at, arrival, &mut |frame| {
                        delivery.offer_to_requests_only(frame, outbox, now);
                    });
                }
                delivery.accept(RawMessage::Packet(packet), timestamp, outbox, now);
            }
            _ => sources.feed(source, at, arrival, &mut |frame| match frame {
                Ok(message) => delivery.accept(message, timestamp, outbox, now),
                Err(why) => delivery.report_loss(why, outbox),
            }),
        }
    }

    /// The fast path of [`InputEngine::feed`], for one whole channel message that need not wait in
    /// the inbox. `timestamp` is `at` on the host's clock. It returns `false` and changes nothing
    /// in any other case.
    ///
    /// It brings no deadline forward and leaves nothing to read, so the driver has no more to do.
    #[inline]
    pub fn try_feed_direct(
        &mut self,
        source: u64,
        (at, timestamp): (Instant, Time),
        bytes: &[u8],
        outbox: &mut impl Outbox,
    ) -> bool {
        if self.phase != Phase::Open || !self.delivery.is_direct() {
            return false;
        }
        let Some(short) = self.sources.try_feed_whole(source, at, bytes) else { return false };
        self.delivery.accept_direct(RawMessage::Short(short), timestamp, outbox);
        true
    }

    /// The system has lost `count` events.
    pub fn overrun(&mut self, count: usize, outbox: &mut impl Outbox) {
        outbox.lost(Loss::Overrun, count);
        self.delivery.requests.mark_incomplete();
        self.interrupt(outbox);
    }

    /// Drops the unfinished messages and reports them as lost, because the data has a gap here.
    pub fn interrupt(&mut self, outbox: &mut impl Outbox) {
        self.sources.interrupt(&mut |why| self.delivery.report_loss(why, outbox));
    }

    /// Like [`InputEngine::interrupt`], for a gap in the data of one sender only.
    pub fn interrupt_source(&mut self, source: u64, outbox: &mut impl Outbox) {
        self.sources.forget(source, &mut |why| self.delivery.report_loss(why, outbox));
    }

    /// The network has lost `count` packets. The backend interrupts their sender separately.
    pub fn packets_lost(&mut self, count: usize, outbox: &mut impl Outbox) {
        outbox.lost(Loss::PacketLost, count);
        self.delivery.requests.mark_incomplete();
    }

    /// Reports a message that the backend itself had to drop.
    pub fn report_loss(&mut self, why: Loss, outbox: &mut impl Outbox) {
        self.delivery.report_loss(why, outbox);
    }

    pub fn change(
        &mut self,
        change: InputChange,
        outbox: &mut impl Outbox,
        now: Instant,
    ) -> Result<()> {
        if self.phase == Phase::Closed {
            return Err(Error::NotOpen);
        }
        self.delivery.change(&change, outbox, now);
        self.settings.merge(change);
        Ok(())
    }

    /// While paused, all messages wait in the inbox. A port is paused while it changes its owner.
    pub fn pause(&mut self, paused: bool, outbox: &mut impl Outbox, now: Instant) {
        self.delivery.pause(paused, outbox, now);
    }

    /// Removes the oldest message from the inbox. An input that has ended says so only when the
    /// inbox is empty.
    pub fn take(&mut self, outbox: &mut impl Outbox, now: Instant) -> Result<Option<Received>> {
        let received = self.delivery.take(outbox, now);
        if received.is_none() {
            self.phase.check()?;
        }
        Ok(received)
    }

    /// Warns once if a reader is about to wait although every message is sent to the owner.
    pub fn warn_if_active(&mut self, outbox: &mut impl Outbox) {
        if self.delivery.active() == ActiveMode::Always && !self.has_warned_read_while_active {
            self.has_warned_read_while_active = true;
            outbox.event(PortEvent::ReadWhileActive);
        }
    }

    /// Diverts the next `count` SysEx that begin with one of the patterns to a new request.
    pub fn begin_request(
        &mut self,
        patterns: Vec<ReplyPattern>,
        count: usize,
        now: Instant,
    ) -> Result<RequestId> {
        self.phase.check()?;
        Ok(self.delivery.requests.begin(patterns, count, now))
    }

    pub fn withdraw_request(&mut self, request: RequestId, outbox: &mut impl Outbox) -> Replies {
        self.delivery.requests.withdraw(request, outbox)
    }

    /// The device has gone. What it sent can still be read.
    pub fn disconnect(&mut self, outbox: &mut impl Outbox, now: Instant) {
        if self.phase == Phase::Open {
            self.stop_receiving(&Error::Disconnected, outbox, now);
            outbox.event(PortEvent::Disconnected);
        }
    }

    /// Ignores all that arrives from now on, and ends the waiting requests with `reason`. What has
    /// arrived can still be read.
    pub fn stop_receiving(&mut self, reason: &Error, outbox: &mut impl Outbox, now: Instant) {
        if self.phase == Phase::Open {
            self.interrupt(outbox);
            self.delivery.requests.fail_all(reason, outbox);
            self.delivery.end_of_input(outbox, now);
            self.phase = Phase::Disconnected;
        }
    }

    /// Returns what was never read. It may be large, so the caller should free it without the lock.
    pub fn close<O: Outbox>(&mut self, outbox: &mut O) -> impl Sized + use<O> {
        self.phase = Phase::Closed;
        self.sysex_progress_at_close = self.sysex_progress();
        self.delivery.requests.fail_all(&Error::NotOpen, outbox);
        (self.delivery.take_inbox(), std::mem::take(&mut self.sources))
    }
}

/// Questions about the state.
impl InputEngine {
    pub fn is_closed(&self) -> bool {
        self.phase == Phase::Closed
    }

    /// Whether [`InputEngine::take`] may have a message or an error to give.
    #[inline]
    pub fn is_readable(&self) -> bool {
        self.phase != Phase::Open || self.delivery.has_queued()
    }

    /// Whether a message that arrives now needs an exact timestamp. It does if the owner has asked
    /// for timestamps, or if the message may wait in the inbox and be read later.
    pub fn needs_times(&self) -> bool {
        self.settings.timed == Some(true) || self.delivery.active() != ActiveMode::Always
    }

    /// How many replies a request has, and for how long it has had no new one.
    pub fn request_progress(&self, request: RequestId, now: Instant) -> (usize, Duration) {
        self.delivery.requests.progress(request, now)
    }

    /// The time since the last byte of an unfinished SysEx, so that a caller whose time-out has
    /// expired can wait on for a SysEx that is still arriving.
    ///
    /// A SysEx counts only if it may match one of the patterns, or began at least `min_age` ago.
    /// With the time since the expiry as `min_age`, those are the ones that began in time.
    pub fn sysex_silence(
        &self,
        patterns: &[ReplyPattern],
        min_age: Duration,
        now: Instant,
    ) -> Option<Duration> {
        let is_relevant = |sysex: &UnfinishedSysex| {
            // The data begins after F0, which is the first byte of every pattern.
            let may_be_reply =
                |pattern: &ReplyPattern| may_match(sysex.data, pattern.get(1..).unwrap_or(&[]));
            now.saturating_duration_since(sysex.began) >= min_age
                || patterns.iter().any(may_be_reply)
        };
        self.sources
            .unfinished_sysex()
            .filter(is_relevant)
            .map(|sysex| now.saturating_duration_since(sysex.last_data_at))
            .min()
    }

    pub fn status(&self) -> InputStatus {
        InputStatus {
            settings: self.settings.clone(),
            connected: self.phase == Phase::Open,
            traffic: self.delivery.traffic(),
            queued: self.delivery.queued(),
            active: self.delivery.active(),
            sysex_progress: self.sysex_progress().or(self.sysex_progress_at_close),
        }
    }

    /// The bytes so far of the longest unfinished SysEx, including its opening `F0`.
    fn sysex_progress(&self) -> Option<usize> {
        self.sources.unfinished_sysex().map(|sysex| sysex.data.len() + 1).max()
    }
}
