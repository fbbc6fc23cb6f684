//! The receive side of a port: backend → framer → filter → listener, or the inbox while passive.
//!
//! [`Intake`] does all that. This adds its lock, the waking of readers, and a task that exists only
//! while there is work left over.

mod claims;
mod delivery;
mod inbox;
mod intake;
mod options;
mod packing;
mod sources;

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use midiio_backends::{Result, Sink};
use midiio_core::loss::Loss;
use midiio_core::ump::Packet;
use parking_lot::{Mutex, MutexGuard};
use tokio::sync::Notify;

pub use self::claims::{Claim, Pattern, Replies};
pub use self::intake::InputStatus;
use self::intake::{Intake, Upkeep};
pub use self::options::{Active, InputChange, InputOptions};
use self::sources::Arrival;
use crate::listener::{Listener, Received};
use crate::reporter::Reporter;
use crate::{clock, runtime};

pub struct Input {
    me: Weak<Self>,
    intake: Mutex<Intake>,
    /// Whether anyone may see the time of a message that arrives now.
    timed: AtomicBool,
    /// Wakes callers of `readable`.
    arrival: Notify,
    /// Wakes the task.
    upkeep: Notify,
}

impl Sink for Input {
    fn feed(&self, source: u64, at: Instant, bytes: &[u8]) {
        self.arrive(source, at, Arrival::Piece(bytes));
    }

    fn feed_stream(&self, at: Instant, bytes: &[u8]) {
        self.arrive(0, at, Arrival::Stream(bytes));
    }

    fn feed_packet(&self, source: u64, at: Instant, packet: Packet) {
        self.arrive(source, at, Arrival::Packet(packet));
    }

    fn overrun(&self, count: usize) {
        self.intake.lock().overrun(count);
    }

    fn interrupt(&self) {
        self.intake.lock().interrupt();
    }

    fn report(&self, why: Loss) {
        self.intake.lock().report(why);
    }
}

impl Input {
    pub(crate) fn new(
        options: InputOptions,
        listener: Arc<dyn Listener>,
        reporter: Arc<Reporter>,
    ) -> Arc<Self> {
        let intake = Intake::new(options, listener, reporter);
        Arc::new_cyclic(|me| Self {
            me: me.clone(),
            timed: intake.is_timed().into(),
            intake: Mutex::new(intake),
            arrival: Notify::new(),
            upkeep: Notify::new(),
        })
    }

    #[inline]
    fn arrive(&self, source: u64, at: Instant, arrival: Arrival) {
        if self.timed.load(Relaxed) {
            clock::refresh_and_wait(Instant::now());
        }
        self.edit(|intake| intake.feed(source, at, arrival));
    }

    pub fn change(&self, change: InputChange) -> Result<()> {
        let retimed = change.sysex_timeout.is_some();
        self.edit(|intake| {
            intake.change(change).map(|()| self.timed.store(intake.is_timed(), Relaxed))
        })?;
        if retimed {
            self.upkeep.notify_one();
        }
        Ok(())
    }

    /// While paused, messages wait in the inbox whatever `active` is.
    pub fn pause(&self, paused: bool) {
        self.edit(|intake| intake.pause(paused));
    }

    /// The oldest message that waits.
    pub fn take(&self) -> Result<Option<Received>> {
        self.edit(Intake::take)
    }

    /// Ends when `take` may have something to say.
    pub async fn readable(&self, limit: Option<Duration>) -> Result<()> {
        let arrival = self.arrival.notified();
        self.intake.lock().warn_if_active();
        if self.intake.lock().is_readable() {
            Ok(())
        } else {
            runtime::within(limit, arrival).await
        }
    }

    /// From this call on, the first `count` SysEx that begin with one of the patterns go to the
    /// claim instead of the listener. The future ends when they have come.
    pub fn claim(
        &self,
        patterns: Vec<Pattern>,
        count: usize,
    ) -> Result<(Claim, impl Future<Output = Result<()>> + use<>)> {
        self.intake.lock().claim(patterns, count)
    }

    /// How long ago the last byte came, of a SysEx that is unfinished and either may match a pattern
    /// or is older than `age`.
    pub fn sysex_silence(&self, patterns: &[Pattern], age: Duration) -> Option<Duration> {
        self.intake.lock().sysex_silence(patterns, age)
    }

    pub fn status(&self) -> InputStatus {
        self.intake.lock().status()
    }

    pub(crate) fn disconnect(&self) {
        self.edit(Intake::disconnect);
        self.upkeep.notify_one();
    }

    pub(crate) fn shut(&self) {
        // Freed after the lock is released, since it may be large.
        let _unread = self.edit(Intake::shut);
        self.upkeep.notify_one();
    }

    /// After any change: wakes readers, and sees that what is left to do gets done.
    #[inline]
    fn edit<T>(&self, edit: impl FnOnce(&mut Intake) -> T) -> T {
        let mut intake = self.intake.lock();
        let result = edit(&mut intake);
        if intake.is_readable() {
            self.arrival.notify_waiters();
        }
        match intake.upkeep() {
            Upkeep::None => {}
            Upkeep::Start => {
                self.me.upgrade().into_iter().for_each(|me| runtime::spawn(me.keep_up()))
            }
            Upkeep::Wake => self.upkeep.notify_one(),
        }
        result
    }

    async fn keep_up(self: Arc<Self>) {
        while let Some(pause) = self.turn() {
            if pause.is_zero() {
                tokio::task::yield_now().await;
            } else {
                let _ = runtime::within(Some(pause), self.upkeep.notified()).await;
            }
        }
    }

    fn turn(&self) -> Option<Duration> {
        let mut intake = self.intake.lock();
        let pause = intake.turn(Instant::now());
        if intake.is_readable() {
            self.arrival.notify_waiters();
        }
        MutexGuard::unlock_fair(intake);
        pause
    }
}
