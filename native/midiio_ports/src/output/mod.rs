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
mod tracks;
mod waiting;

use std::sync::Arc;
use std::sync::atomic::{AtomicU16, Ordering::Relaxed};
use std::time::{Duration, Instant};

use midiio_backends::{Error, Result, Writer, exit};
use midiio_core::sounding;
use midiio_core::ump::Packet;
use midiio_core::wire::Wire;
use parking_lot::{Mutex, MutexGuard};
use tokio::sync::Notify;

use self::dispatch::Dispatch;
pub use self::dispatch::{Acceptance, Writing};
pub use self::options::{OutputOptions, OutputStatus};
pub use self::pacer::SysexRate;
use self::tracks::Release;
pub use self::tracks::TrackId;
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
/// From the start of the process's exit: for what waits, and then for the notes' release.
pub(crate) const EXIT_FLUSH: Duration = Duration::from_millis(1550);
const EXIT_RELEASE: Duration = Duration::from_millis(1700);

pub struct Output {
    options: OutputOptions,
    dispatch: Mutex<Dispatch>,
    /// A bit for each group that has been sent to.
    groups: AtomicU16,
    /// Wakes the pump.
    work: Arc<Notify>,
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
            work: Arc::clone(&reporter.work),
            dispatch: Mutex::new(Dispatch::new(&options, writer, reporter, me.clone())),
            groups: AtomicU16::new(options.packing.map_or(1, |(group, _)| 1 << (group & 0x0F))),
            progress: Notify::new(),
        });
        runtime::spawn(Arc::clone(&output).pump());
        output
    }

    /// It falls while the port is connected to something that carries less.
    pub fn max_sysex(&self) -> usize {
        self.dispatch.lock().max_sysex()
    }

    pub fn open_track(&self) -> Result<TrackId> {
        self.dispatch.lock().open_track()
    }

    /// Drops its schedule, and releases what it alone holds.
    pub fn close_track(&self, track: TrackId) {
        self.edit(|dispatch| dispatch.close_track(track));
    }

    /// Accepts all of the messages or none.
    #[inline(always)]
    pub fn send<M>(&self, track: TrackId, messages: M, writing: Writing) -> Result<Acceptance>
    where
        M: AsRef<[Wire]> + IntoIterator<Item = Wire>,
    {
        if self.carries_packets() {
            return self.send_packed(track, messages, writing);
        }
        self.edit(|dispatch| dispatch.send(track, messages, writing))
    }

    #[inline(never)]
    fn send_packed(
        &self,
        track: TrackId,
        messages: impl IntoIterator<Item = Wire>,
        writing: Writing,
    ) -> Result<Acceptance> {
        let packed: Vec<_> = messages.into_iter().map(|wire| self.pack(wire)).collect();
        self.edit(|dispatch| dispatch.send(track, packed, writing))
    }

    /// Only then may it be given any.
    pub const fn carries_packets(&self) -> bool {
        self.options.packing.is_some()
    }

    fn pack(&self, wire: Wire) -> Wire {
        let Some((group, framing)) = self.options.packing else { return wire };
        if let Wire::Packet(packet) = wire
            && packet.status().is_some()
        {
            self.groups.fetch_or(1 << packet.group(), Relaxed);
        }
        wire.packed(group, framing)
    }

    pub fn send_at(
        &self,
        track: TrackId,
        time: Time,
        wire: Wire,
        writing: Writing,
    ) -> Result<Acceptance> {
        clock::refresh(Instant::now());
        // Read afterwards, or the host's present could seem to lie ahead.
        let (wire, now) = (self.pack(wire), Instant::now());
        self.edit(|dispatch| dispatch.send_at(track, time, wire, writing, now))
    }

    /// Drops what is scheduled, and releases the notes and pedals that are on.
    pub fn cancel(&self, track: TrackId) {
        self.edit(|dispatch| dispatch.cancel(track));
    }

    /// Drops what is scheduled, and returns how many messages that was.
    pub fn unschedule(&self, track: TrackId) -> Result<usize> {
        self.edit(|dispatch| dispatch.unschedule(track))
    }

    pub fn silence(&self, track: TrackId) -> Result<Acceptance> {
        let on = |group| {
            sounding::silence().map(move |short| match self.options.packing {
                Some(_) => Wire::Packet(Packet::from_short(group, short)),
                None => Wire::Short(short),
            })
        };
        let groups = (0..16).filter(|group| self.groups.load(Relaxed) >> group & 1 == 1);
        self.send(track, groups.flat_map(on).collect::<Vec<_>>(), Writing::Here)
    }

    pub fn status(&self, track: TrackId) -> OutputStatus {
        self.dispatch.lock().status(track)
    }

    pub async fn room(&self, for_sysex: bool) -> Result<()> {
        let patience = Patience::WhileSysexMoves(self.options.send_timeout);
        self.wait(patience, |dispatch, _| dispatch.room(for_sysex)).await
    }

    /// Until all that is queued or scheduled has left.
    pub async fn drained(&self, track: TrackId, limit: Option<Duration>) -> Result<()> {
        self.wait(Patience::Fixed(limit), |dispatch, now| dispatch.drained(track, now)).await
    }

    pub(crate) fn disconnect(&self) {
        self.edit(Dispatch::lose_device);
    }

    /// Lets accepted messages leave, and hands back the writer, whose dropping may block.
    pub(crate) async fn finish(&self, how: Closing) -> Option<Box<dyn Writer>> {
        let schedule = self.edit(Dispatch::refuse_more);
        let abandoned = how == Closing::Abandoned;
        let endings = match schedule.len() {
            0 => None,
            _ => runtime::unblock(|| schedule.into_endings())
                .await
                .filter(|endings| !endings.is_empty()),
        };
        let release_all = || (abandoned && self.options.release_notes).then_some(Release::All);
        if abandoned {
            self.hurry();
        }
        let first = if abandoned { release_all() } else { endings.map(Release::Endings) };
        self.edit(|dispatch| dispatch.release_at_end(first));
        if self.linger(self.options.linger, EXIT_FLUSH).await.is_err()
            && (abandoned || exit::began().is_some() || self.edit(Dispatch::has_releases))
        {
            self.edit(|dispatch| {
                dispatch.cut(None);
                dispatch.release_at_end(release_all());
            });
            let _ = self.linger(Some(ORPHAN_GRACE), EXIT_RELEASE).await;
        }
        self.edit(Dispatch::let_go)
    }

    /// Counts all that has not left as lost. Only for the exit, which frees the writer.
    pub(crate) fn give_up(&self, until: Instant) {
        let writer = self.dispatch.try_lock_until(until).and_then(|mut dispatch| dispatch.let_go());
        std::mem::forget(writer);
    }

    /// Drops SysEx that nobody will wait for.
    pub(crate) fn hurry(&self) {
        self.edit(|dispatch| dispatch.cut(Some(ORPHAN_GRACE)));
    }

    async fn linger(&self, limit: Option<Duration>, at_exit: Duration) -> Result<()> {
        let check = |dispatch: &mut Dispatch, now| match (dispatch.flushed(now)?, exit::began()) {
            (Check::Wait(pause), Some(began)) => {
                let left = (began + at_exit).checked_duration_since(now).ok_or(Error::Timeout)?;
                Ok(Check::Wait(Some(pause.unwrap_or(left).min(left))))
            }
            (check, _) => Ok(check),
        };
        self.wait(Patience::WhileSysexMoves(limit), check).await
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

    #[inline(always)]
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
