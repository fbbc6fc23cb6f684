//! The send side of a port: schedule → queue → backend.
//!
//! [`Dispatch`] does all that. This adds its lock and the waiting: a send to an idle port is
//! written on the caller's thread, and all else by the port's pump, or by the fine timer.

mod dispatch;
mod line;
mod options;
mod pacer;
mod queue;
mod schedule;
mod waiting;

use std::sync::Arc;
use std::time::{Duration, Instant};

use midiio_backends::{Result, Writer};
use midiio_core::sounding;
use midiio_core::wire::Wire;
use parking_lot::{Mutex, MutexGuard};
use tokio::sync::Notify;

use self::dispatch::Dispatch;
pub use self::dispatch::{Acceptance, Writing};
pub use self::options::{OutputOptions, OutputStatus};
pub use self::pacer::SysexRate;
use self::waiting::{Check, Patience};
use crate::clock::{self, Time};
use crate::phase::Closing;
use crate::reporter::Reporter;
use crate::runtime;
use crate::runtime::fine_timer::Alarm;

/// The most messages that one call to [`Output::send`] should bring.
pub const MAX_BATCH: usize = midiio_backends::MAX_PIECES;
/// When the owner has gone, paced SysEx is finished only if it takes no longer than this.
/// That is time for a patch bank of 4 KiB on a DIN cable.
const ORPHAN_GRACE: Duration = Duration::from_millis(1500);

pub struct Output {
    options: OutputOptions,
    dispatch: Mutex<Dispatch>,
    /// Wakes the pump.
    work: Notify,
    /// Wakes those who wait for room or for the end.
    progress: Notify,
}

impl Alarm for Output {
    fn ring(self: Arc<Self>) {
        if self.turn().is_some() {
            self.work.notify_one();
        }
    }
}

impl Output {
    pub(crate) fn start(
        options: OutputOptions,
        writer: Box<dyn Writer>,
        reporter: Arc<Reporter>,
    ) -> Arc<Self> {
        let output = Arc::<Self>::new_cyclic(|me| Self {
            options,
            dispatch: Mutex::new(Dispatch::new(&options, writer, reporter, me.clone())),
            work: Notify::new(),
            progress: Notify::new(),
        });
        runtime::spawn(Arc::clone(&output).pump());
        output
    }

    /// It falls while the port is connected to something that carries less.
    pub fn max_sysex(&self) -> usize {
        self.dispatch.lock().max_sysex()
    }

    /// Accepts all of the messages or none.
    #[inline]
    pub fn send<M>(&self, messages: M, writing: Writing) -> Result<Acceptance>
    where
        M: AsRef<[Wire]> + IntoIterator<Item = Wire>,
    {
        self.edit(|dispatch| dispatch.send(messages, writing))
    }

    pub fn send_at(&self, time: Time, wire: Wire, writing: Writing) -> Result<Acceptance> {
        let now = Instant::now();
        clock::refresh(now);
        self.edit(|dispatch| dispatch.send_at(time, wire, writing, now))
    }

    /// Drops what is scheduled, and releases the notes and pedals that are on.
    pub fn cancel(&self) {
        self.edit(Dispatch::cancel);
    }

    pub fn silence(&self) -> Result<Acceptance> {
        self.send(sounding::silence().map(Wire::Short).collect::<Vec<_>>(), Writing::Here)
    }

    pub fn status(&self) -> OutputStatus {
        self.dispatch.lock().status()
    }

    pub async fn room(&self, for_sysex: bool) -> Result<()> {
        let patience = Patience::WhileSysexMoves(self.options.send_timeout);
        self.wait(patience, |dispatch, _| dispatch.room(for_sysex)).await
    }

    /// Until all that is queued or scheduled has left.
    pub async fn drained(&self, limit: Option<Duration>) -> Result<()> {
        self.wait(Patience::Fixed(limit), Dispatch::drained).await
    }

    pub(crate) fn disconnect(&self) {
        self.edit(Dispatch::lose_device);
    }

    /// Lets accepted messages leave, and hands back the writer, whose dropping may block.
    pub(crate) async fn finish(&self, how: Closing) -> Option<Box<dyn Writer>> {
        self.edit(Dispatch::refuse_more);
        let (abandoned, release) = (how == Closing::Abandoned, self.options.release_notes);
        if abandoned {
            self.edit(|dispatch| dispatch.tidy_up(Some(ORPHAN_GRACE), release));
        }
        if self.linger(self.options.linger).await.is_err() && abandoned {
            self.edit(|dispatch| dispatch.tidy_up(None, release));
            let _ = self.linger(Some(ORPHAN_GRACE)).await;
        }
        self.edit(Dispatch::let_go)
    }

    async fn linger(&self, limit: Option<Duration>) -> Result<()> {
        self.wait(Patience::WhileSysexMoves(limit), Dispatch::flushed).await
    }

    async fn wait(
        &self,
        patience: Patience,
        check: impl Fn(&mut Dispatch, Instant) -> Result<Check>,
    ) -> Result<()> {
        waiting::wait(&self.progress, patience, |now| {
            let mut dispatch = self.dispatch.lock();
            Ok((check(&mut dispatch, now)?, dispatch.sysex_moving_until()))
        })
        .await
    }

    #[inline]
    fn edit<T>(&self, edit: impl FnOnce(&mut Dispatch) -> T) -> T {
        let mut dispatch = self.dispatch.lock();
        let result = edit(&mut dispatch);
        // The pump's turn then tells those who wait.
        if dispatch.take_need_of_pump() {
            self.work.notify_one();
        }
        result
    }

    async fn pump(self: Arc<Self>) {
        while !self.dispatch.lock().has_let_go() {
            match self.turn() {
                Some(Duration::ZERO) => tokio::task::yield_now().await,
                pause => drop(runtime::within(pause, self.work.notified()).await),
            }
        }
        self.progress.notify_waiters();
    }

    /// Returns the time until the pump is needed again.
    fn turn(&self) -> Option<Duration> {
        let mut dispatch = self.dispatch.lock();
        let now = Instant::now();
        let (pause, scheduling) = (dispatch.turn(now), dispatch.is_scheduling());
        // A sender that waits for the lock is a scheduler, and goes first.
        MutexGuard::unlock_fair(dispatch);
        self.progress.notify_waiters();
        if scheduling {
            clock::refresh(now);
        }
        pause
    }
}
