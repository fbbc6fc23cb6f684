//! The sending side of a port.
//!
//! All decisions are made by the [`OutputEngine`], a state machine that is tested on simulated
//! time. The [`driver`] locks it and sets its timers. [`Output`] gives the driver real threads and
//! clocks, and is what the rest of the library calls.

mod closing;
mod driver;
mod engine;
#[cfg(test)]
mod loom_tests;
mod options;
#[cfg(test)]
mod simulation;
mod waiting;

use std::sync::Arc;
use std::sync::atomic::{AtomicU16, Ordering::Relaxed};
use std::time::{Duration, Instant};

use midiio_backends::{Result, Writer};
use midiio_core::loss::Loss;
use midiio_core::raw_message::RawMessage;
use midiio_core::sounding;
use midiio_core::ump::Packet;
use parking_lot::{Mutex, MutexGuard};
use tokio::sync::Notify;

pub(crate) use self::closing::EXIT_FLUSH;
use self::driver::{DriverEnvironment, LockedOutput};
pub use self::engine::{
    Acceptance, LatePolicy, ReleaseScope, SysexRate, TrackId, TrackOptions, WriteMode,
};
use self::engine::{EngineNotice, OutputEngine};
pub use self::options::{OutputOptions, OutputStatus};
use self::waiting::WaitTimeout;
use crate::clock::{self, Now, Time};
use crate::reporter::Reporter;
use crate::runtime;
use crate::runtime::fine_timer::{Alarm, AlarmTarget};

/// The most messages that one call to [`Output::send`] should bring.
pub const MAX_BATCH: usize = midiio_backends::MAX_PIECES;
/// Freeing more scheduled messages than this takes too long for the caller's thread.
const MAX_FREED_INLINE: usize = 64;
/// How many groups the Universal MIDI Packet format has.
const GROUP_COUNT: u8 = 16;

/// An open output, which any thread may send to.
///
/// A send to an idle port is written on the caller's thread. What has to wait is written by the
/// port's pump, a tokio task, or by the fine timer's thread when a scheduled message is due. No
/// method blocks: a full queue is an [`Acceptance::Full`], and the waits are futures.
pub struct Output {
    options: OutputOptions,
    locked: Mutex<LockedOutput>,
    /// A bit for each group that has been sent to, so that `silence` knows where notes can be.
    groups: AtomicU16,
    alarm: Alarm,
    pump_wakeup: Arc<Notify>,
    /// Wakes the tasks that wait for free space, for a drain or for the close.
    progress: Notify,
    reporter: Arc<Reporter>,
}

impl Output {
    pub(crate) fn start(
        options: OutputOptions,
        writer: Box<dyn Writer>,
        reporter: Arc<Reporter>,
    ) -> Arc<Self> {
        let engine = OutputEngine::new(&options, &*writer, Instant::now());
        let output = Arc::<Self>::new_cyclic(|me| Self {
            options,
            locked: Mutex::new(LockedOutput::new(engine, writer)),
            groups: AtomicU16::new(
                options.packing.map_or(1, |(group, _)| 1 << (group % GROUP_COUNT)),
            ),
            alarm: Alarm::new(me.clone()),
            pump_wakeup: Arc::clone(&reporter.pump_wakeup),
            progress: Notify::new(),
            reporter,
        });
        runtime::spawn(Arc::clone(&output).run_pump());
        output
    }

    async fn run_pump(self: Arc<Self>) {
        while !self.locked.lock().engine.is_finished() {
            let sleep = driver::pump(&*self);
            runtime::wait_at_most(sleep, self.pump_wakeup.notified()).await;
        }
    }

    /// The size of the largest SysEx that can be sent. It is below the option while the port is
    /// connected to something that carries less.
    pub fn max_sysex(&self) -> usize {
        let locked = self.locked.lock();
        locked.engine.max_sysex(&*locked.writer)
    }

    /// Only an output that carries packets may be given any.
    pub const fn carries_packets(&self) -> bool {
        self.options.packing.is_some()
    }

    pub fn open_track(&self, options: TrackOptions) -> Result<TrackId> {
        driver::handle(self, |engine, _, _| engine.open_track(options))
    }

    /// Takes back what the track has scheduled, and releases what it alone holds.
    pub fn close_track(&self, track: TrackId) {
        driver::handle(self, |engine, _, now| engine.close_track(track, now.instant));
    }

    /// Accepts all of the messages or none.
    #[inline(always)]
    pub fn send<M>(&self, track: TrackId, messages: M, mode: WriteMode) -> Result<Acceptance>
    where
        M: AsRef<[RawMessage]> + IntoIterator<Item = RawMessage>,
    {
        if self.carries_packets() {
            return self.send_packed(track, messages, mode);
        }
        driver::handle(self, |engine, writer, now| engine.send(track, messages, mode, writer, now))
    }

    #[inline(never)]
    fn send_packed(
        &self,
        track: TrackId,
        messages: impl IntoIterator<Item = RawMessage>,
        mode: WriteMode,
    ) -> Result<Acceptance> {
        let packed: Vec<_> = messages.into_iter().map(|message| self.pack(message)).collect();
        driver::handle(self, |engine, writer, now| engine.send(track, packed, mode, writer, now))
    }

    fn pack(&self, message: RawMessage) -> RawMessage {
        let Some((group, framing)) = self.options.packing else { return message };
        if let RawMessage::Packet(packet) = message
            && packet.status().is_some()
        {
            self.groups.fetch_or(1 << packet.group(), Relaxed);
        }
        message.packed(group, framing)
    }

    /// Sends a message at a time of the host's clock. A time that has passed means now.
    pub fn send_at(
        &self,
        track: TrackId,
        time: Time,
        message: RawMessage,
        mode: WriteMode,
    ) -> Result<Acceptance> {
        clock::refresh(Instant::now());
        let timed = (time, self.pack(message));
        driver::handle(self, |engine, writer, now| engine.send_at(track, timed, mode, writer, now))
    }

    /// Takes back what is scheduled, and releases the notes and pedals that are on.
    pub fn cancel(&self, track: TrackId, scope: ReleaseScope) {
        driver::handle(self, |engine, _, now| engine.cancel(track, scope, now.instant));
    }

    /// Takes back what is scheduled, and returns how many messages that was.
    pub fn unschedule(&self, track: TrackId) -> Result<usize> {
        driver::handle(self, |engine, _, _| engine.unschedule(track))
    }

    /// Sends the messages that silence every channel, in each group that has been used.
    pub fn silence(&self, track: TrackId) -> Result<Acceptance> {
        let in_group = |group| {
            sounding::silence().map(move |short| match self.options.packing {
                Some(_) => RawMessage::Packet(Packet::from_short(group, short)),
                None => RawMessage::Short(short),
            })
        };
        let groups = (0..GROUP_COUNT).filter(|group| self.groups.load(Relaxed) >> group & 1 == 1);
        self.send(track, groups.flat_map(in_group).collect::<Vec<_>>(), WriteMode::Immediate)
    }

    pub fn status(&self, track: TrackId) -> OutputStatus {
        let locked = &mut *self.locked.lock();
        locked.engine.status(track, &mut *locked.writer, Instant::now())
    }

    /// The channel and number of each note that the track has left on, in ascending order. The
    /// output's own notes include those of its tracks.
    pub fn sounding(&self, track: TrackId) -> Vec<(u8, u8)> {
        self.locked.lock().engine.sounding(track)
    }

    /// Waits until a sender that was told [`Acceptance::Full`] should try again.
    pub async fn wait_for_space(&self, for_sysex: bool) -> Result<()> {
        let timeout = WaitTimeout::AfterSysex(self.options.send_timeout);
        self.wait(timeout, |engine, _, _| engine.check_space(for_sysex)).await
    }

    /// Waits until all that is queued or scheduled has left.
    pub async fn drained(&self, track: TrackId, limit: Option<Duration>) -> Result<()> {
        let timeout = WaitTimeout::Fixed(limit);
        self.wait(timeout, |engine, writer, now| engine.check_drained(track, writer, now)).await
    }

    pub(crate) fn disconnect(&self) {
        driver::handle(self, |engine, writer, _| engine.disconnect(writer));
    }
}

impl AlarmTarget for Output {
    fn ring(self: Arc<Self>) {
        driver::ring(&*self);
    }
}

impl DriverEnvironment for Output {
    type Guard<'a> = MutexGuard<'a, LockedOutput>;

    #[inline(always)]
    fn lock(&self) -> Self::Guard<'_> {
        self.locked.lock()
    }

    fn unlock_fair(guard: Self::Guard<'_>) {
        MutexGuard::unlock_fair(guard);
    }

    #[inline(always)]
    fn now(&self) -> Now {
        Now::read()
    }

    fn refresh_clock(&self, now: Instant) {
        clock::refresh(now);
    }

    fn set_alarm(&self, time: Instant) {
        self.alarm.ring_by(time);
    }

    fn wake_pump(&self) {
        self.pump_wakeup.notify_one();
    }

    fn wake_waiters(&self) {
        self.progress.notify_waiters();
    }

    fn report(&self, notice: EngineNotice) {
        match notice {
            EngineNotice::Lost(count) => self.reporter.lost(Loss::SendFailed, count),
            EngineNotice::Event(event) => self.reporter.event(event),
            EngineNotice::Discarded(schedule) if schedule.len() > MAX_FREED_INLINE => {
                runtime::spawn(runtime::unblock(move || drop(schedule)));
            }
            EngineNotice::Discarded(schedule) => drop(schedule),
        }
    }
}
