//! The receiving side of a port.
//!
//! All decisions are made by the [`InputEngine`], a state machine that is tested on simulated time.
//! [`Input`] is its driver: it holds the lock, reads the clock, and has the engine polled by its
//! deadline.

mod engine;
mod options;
#[cfg(test)]
mod simulation;

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use midiio_backends::{Error, OutputEvents, PeerChange, PeerInfo, Result, Sink};
use midiio_core::loss::Loss;
use midiio_core::ump::Packet;
use parking_lot::{Mutex, MutexGuard};
use tokio::sync::{Notify, oneshot};

use self::engine::{Arrival, InputEngine, Outbox, RequestId};
pub use self::engine::{Replies, ReplyPattern};
pub use self::options::{ActiveMode, InputChange, InputOptions, InputStatus};
use crate::clock::{self, Now};
use crate::listener::{PortEvent, PortListener, Received};
use crate::reporter::Reporter;
use crate::runtime;

/// An open input. The backend feeds it through [`Sink`], and any thread may read or configure it.
///
/// A message is delivered on the backend's thread. A backlog and the time-outs are handled by the
/// port's pump, a tokio task, which is woken whenever an event brings the deadline forward.
pub struct Input {
    locked: Mutex<LockedInput>,
    /// A copy of [`InputEngine::needs_times`], which is needed before the lock is taken.
    needs_times: AtomicBool,
    pump_wakeup: Notify,
    /// Wakes the callers of [`Input::readable`].
    reader_wakeup: Notify,
}

/// What an input's lock protects.
struct LockedInput {
    engine: InputEngine,
    outbox: PortOutbox,
    /// Whether a reader waits, and has not been woken yet.
    has_readers: bool,
}

/// Passes the engine's results to the port's owner and to the callers of requests.
struct PortOutbox {
    /// `None` after closing, since the listener keeps the port alive.
    listener: Option<Arc<dyn PortListener>>,
    reporter: Arc<Reporter>,
    waiting_requests: HashMap<RequestId, oneshot::Sender<Result<()>>>,
}

impl Outbox for PortOutbox {
    #[inline]
    fn deliver(&mut self, received: Received) {
        if let Some(listener) = &self.listener {
            listener.message(received);
        }
    }

    fn event(&mut self, event: PortEvent) {
        self.reporter.event(event);
    }

    fn lost(&mut self, why: Loss, count: usize) {
        self.reporter.lost(why, count);
    }

    fn request_ended(&mut self, request: RequestId, result: Result<()>) {
        if let Some(caller) = self.waiting_requests.remove(&request) {
            // This fails only if the caller has stopped waiting.
            let _ = caller.send(result);
        }
    }
}

impl Sink for Input {
    fn feed(&self, source: u64, at: Instant, bytes: &[u8]) {
        self.refresh_clock();
        if !self.try_feed_direct(source, at, bytes) {
            self.arrive(source, at, Arrival::Piece(bytes));
        }
    }

    fn feed_stream(&self, at: Instant, bytes: &[u8]) {
        self.refresh_clock();
        self.arrive(0, at, Arrival::Stream(bytes));
    }

    fn feed_packet(&self, source: u64, at: Instant, packet: Packet) {
        self.refresh_clock();
        self.arrive(source, at, Arrival::Packet(packet));
    }

    fn overrun(&self, count: usize) {
        self.handle(|engine, outbox, _| engine.overrun(count, outbox));
    }

    fn interrupt(&self) {
        self.handle(|engine, outbox, _| engine.interrupt(outbox));
    }

    fn report(&self, why: Loss) {
        self.handle(|engine, outbox, _| engine.report_loss(why, outbox));
    }

    fn interrupt_source(&self, source: u64) {
        self.handle(|engine, outbox, _| engine.interrupt_source(source, outbox));
    }

    fn packets_lost(&self, count: usize) {
        self.handle(|engine, outbox, _| engine.packets_lost(count, outbox));
    }

    fn peer_changed(&self, change: PeerChange, peer: &PeerInfo) {
        self.locked.lock().outbox.reporter.peer_changed(change, peer);
    }
}

impl Input {
    /// Call [`Input::start_pump`] once the backend has opened it.
    pub(crate) fn new(
        options: InputOptions,
        listener: Arc<dyn PortListener>,
        reporter: Arc<Reporter>,
    ) -> Arc<Self> {
        let mut outbox =
            PortOutbox { listener: Some(listener), reporter, waiting_requests: HashMap::new() };
        let engine = InputEngine::new(options, &mut outbox, Instant::now());
        Arc::new(Self {
            needs_times: engine.needs_times().into(),
            locked: Mutex::new(LockedInput { engine, outbox, has_readers: false }),
            pump_wakeup: Notify::new(),
            reader_wakeup: Notify::new(),
        })
    }

    /// The pump keeps the input alive until [`Input::close`] is called.
    pub(crate) fn start_pump(self: &Arc<Self>) {
        let input = Arc::clone(self);
        runtime::spawn(async move {
            while !input.locked.lock().engine.is_closed() {
                let sleep = input.poll();
                runtime::wait_at_most(sleep, input.pump_wakeup.notified()).await;
            }
        });
    }

    /// Returns how long the pump may sleep, where `None` means until it is woken.
    fn poll(&self) -> Option<Duration> {
        let mut guard = self.locked.lock();
        let (locked, now) = (&mut *guard, Instant::now());
        locked.engine.poll(&mut locked.outbox, now);
        self.wake_readers(locked);
        let sleep = locked.engine.deadline().time_left(now);
        // The backend's thread or a scheduler may be waiting for the lock, and goes first.
        MutexGuard::unlock_fair(guard);
        sleep
    }

    /// Gives the engine one event.
    #[inline]
    fn handle<T>(&self, event: impl FnOnce(&mut InputEngine, &mut PortOutbox, Now) -> T) -> T {
        let locked = &mut *self.locked.lock();
        let before = locked.engine.deadline();
        let result = event(&mut locked.engine, &mut locked.outbox, Now::read());
        if locked.engine.deadline().is_before(before) {
            self.pump_wakeup.notify_one();
        }
        self.wake_readers(locked);
        result
    }

    #[inline]
    fn wake_readers(&self, locked: &mut LockedInput) {
        if locked.has_readers && locked.engine.is_readable() {
            locked.has_readers = false;
            self.reader_wakeup.notify_waiters();
        }
    }

    /// Makes the host's clock ready for the timestamp of an arrival. This can wait, so it is called
    /// before the lock is taken.
    #[inline]
    fn refresh_clock(&self) {
        if self.needs_times.load(Relaxed) {
            clock::refresh_and_wait(Instant::now());
        }
    }

    /// Unlike [`Input::arrive`], this reads no clock and compares no deadlines.
    #[inline]
    fn try_feed_direct(&self, source: u64, at: Instant, bytes: &[u8]) -> bool {
        let LockedInput { engine, outbox, .. } = &mut *self.locked.lock();
        engine.try_feed_direct(source, (at, clock::time_of(at)), bytes, outbox)
    }

    #[inline(never)]
    fn arrive(&self, source: u64, at: Instant, arrival: Arrival) {
        self.handle(|engine, outbox, now| engine.feed(source, at, arrival, outbox, now));
    }

    pub fn change(&self, change: InputChange) -> Result<()> {
        self.handle(|engine, outbox, now| {
            engine.change(change, outbox, now.instant)?;
            self.needs_times.store(engine.needs_times(), Relaxed);
            Ok(())
        })
    }

    /// While it is paused, messages wait in the inbox whatever `active` is.
    pub fn pause(&self, paused: bool) {
        self.handle(|engine, outbox, now| engine.pause(paused, outbox, now.instant));
    }

    /// Removes the oldest message that waits.
    pub fn take(&self) -> Result<Option<Received>> {
        self.handle(|engine, outbox, now| {
            let taken = engine.take(outbox, now.instant);
            if !matches!(taken, Ok(Some(_))) {
                // The reader has caught up, so the losses that are being merged are reported now.
                outbox.reporter.flush();
            }
            taken
        })
    }

    /// Waits until [`Input::take`] may have a message or an error to give.
    pub async fn readable(&self, limit: Option<Duration>) -> Result<()> {
        // This is made before the state is looked at, so that it catches a message in between.
        let wakeup = self.reader_wakeup.notified();
        {
            let locked = &mut *self.locked.lock();
            locked.engine.warn_if_active(&mut locked.outbox);
            if locked.engine.is_readable() {
                return Ok(());
            }
            locked.has_readers = true;
        }
        runtime::within(limit, wakeup).await
    }

    /// From this call on, the first `count` SysEx that begin with one of the patterns go to the
    /// request and not to the listener. The future ends when they have come.
    pub fn begin_request(
        self: &Arc<Self>,
        patterns: Vec<ReplyPattern>,
        count: usize,
    ) -> Result<(RequestHandle, impl Future<Output = Result<()>> + use<>)> {
        let (on_end, ended) = oneshot::channel();
        let id = self.handle(|engine, outbox, now| {
            let id = engine.begin_request(patterns, count, now.instant)?;
            outbox.waiting_requests.insert(id, on_end);
            Ok(id)
        })?;
        let handle = RequestHandle { input: Arc::clone(self), id };
        Ok((handle, async { ended.await.unwrap_or(Err(Error::NotOpen)) }))
    }

    /// The time since the last byte of an unfinished SysEx, so that a caller whose time-out has
    /// expired can wait on for a SysEx that is still arriving.
    ///
    /// A SysEx counts only if it may match one of the patterns, or began at least `min_age` ago.
    /// With the time since the expiry as `min_age`, those are the ones that began in time.
    pub fn sysex_silence(&self, patterns: &[ReplyPattern], min_age: Duration) -> Option<Duration> {
        self.locked.lock().engine.sysex_silence(patterns, min_age, Instant::now())
    }

    pub fn status(&self) -> InputStatus {
        self.locked.lock().engine.status()
    }

    /// Ignores all that arrives from now on, so that the owner can read the inbox to its end before
    /// it closes the port.
    pub fn stop_receiving(&self) {
        self.handle(|engine, outbox, now| {
            engine.stop_receiving(&Error::NotOpen, outbox, now.instant)
        });
    }

    pub(crate) fn disconnect(&self) {
        self.handle(|engine, outbox, now| engine.disconnect(outbox, now.instant));
    }

    pub(crate) fn close(&self) {
        let unread = self.handle(|engine, outbox, _| {
            outbox.listener = None;
            engine.close(outbox)
        });
        drop(unread);
        self.pump_wakeup.notify_one();
    }
}

/// A request for SysEx replies on an input. Dropping the handle withdraws the request.
pub struct RequestHandle {
    input: Arc<Input>,
    id: RequestId,
}

impl RequestHandle {
    /// How many replies have come, and for how long none has.
    pub fn progress(&self) -> (usize, Duration) {
        self.input.locked.lock().engine.request_progress(self.id, Instant::now())
    }

    /// Returns the replies so far. Unless all have come, the request's future ends with a time-out.
    pub fn withdraw(&self) -> Replies {
        self.input.handle(|engine, outbox, _| engine.withdraw_request(self.id, outbox))
    }
}

impl Drop for RequestHandle {
    fn drop(&mut self) {
        self.withdraw();
    }
}
