//! The steps by which an output closes, so that its last messages leave and its notes end.

use std::time::{Duration, Instant};

use midiio_backends::{Fragmentation, Piece, Result, StopReason, WriteOutcome, Writer, exit};

use super::Output;
use super::driver::{self, LockedOutput};
use super::engine::Release;
use super::waiting::WaitTimeout;
use crate::phase::CloseMode;
use crate::runtime;

/// When the owner has exited, paced SysEx is finished only if it takes no longer than this. That is
/// enough for a patch bank of 4 KiB on a DIN cable.
const ABANDONED_GRACE: Duration = Duration::from_millis(1500);
/// When the process exits, queued messages may leave until this long after the exit began.
pub(crate) const EXIT_FLUSH: Duration = Duration::from_millis(1550);
/// The release of the notes may take until this long after the exit began.
const EXIT_RELEASE: Duration = Duration::from_millis(1700);

impl Output {
    /// Lets accepted messages leave, and hands back the writer, whose dropping may block.
    pub(crate) async fn close(&self, mode: CloseMode) -> Box<dyn Writer> {
        let schedule = driver::handle(self, |engine, _, _| engine.begin_closing());
        let endings = if schedule.is_empty() {
            None
        } else {
            runtime::unblock(|| schedule.into_endings()).await
        };
        let is_abandoned = mode == CloseMode::Abandoned;
        let release_all = || (is_abandoned && self.options.release_notes).then_some(Release::All);
        if is_abandoned {
            self.drop_slow_sysex();
            self.release(release_all());
        } else {
            self.release(endings.filter(|endings| !endings.is_empty()).map(Release::Endings));
        }

        let is_flushed = self.linger(self.options.linger, EXIT_FLUSH).await.is_ok();
        let must_release = || {
            is_abandoned
                || exit::began().is_some()
                || self.locked.lock().engine.has_queued_release()
        };
        if !is_flushed && must_release() {
            // Ending the notes matters more than the messages that are stuck ahead of the release.
            driver::handle(self, |engine, _, now| engine.drop_queued_messages(now.instant));
            self.release(release_all());
            // If this times out too, `finish` counts what is left as lost.
            let _ = self.linger(Some(ABANDONED_GRACE), EXIT_RELEASE).await;
        }
        self.finish(&mut self.locked.lock())
    }

    /// Closes at once. It is only for the process's exit, which frees the writer itself.
    pub(crate) fn abort(&self, lock_deadline: Instant) {
        if let Some(mut locked) = self.locked.try_lock_until(lock_deadline) {
            std::mem::forget(self.finish(&mut locked));
        }
    }

    /// Drops SysEx that would keep the port open long after its owner has gone.
    pub(crate) fn drop_slow_sysex(&self) {
        driver::handle(self, |engine, writer, now| {
            engine.drop_slow_sysex(ABANDONED_GRACE, writer, now.instant);
        });
    }

    fn release(&self, first: Option<Release>) {
        driver::handle(self, |engine, writer, now| {
            engine.release_at_close(first, writer, now.instant);
        });
    }

    /// Waits until all has left. Once the process is exiting, it waits only until `at_exit` after
    /// the exit began.
    async fn linger(&self, limit: Option<Duration>, at_exit: Duration) -> Result<()> {
        self.wait(WaitTimeout::AfterSysex(limit), |engine, writer, now| {
            let check = engine.check_flushed(writer, now)?;
            match exit::began() {
                Some(began) => check.ending_by(began + at_exit, now),
                None => Ok(check),
            }
        })
        .await
    }

    fn finish(&self, locked: &mut LockedOutput) -> Box<dyn Writer> {
        driver::finish(self, locked);
        std::mem::replace(&mut locked.writer, Box::new(NoWriter))
    }
}

/// Takes the writer's place in an output that has closed.
struct NoWriter;

impl Writer for NoWriter {
    fn write(&mut self, _: &[Piece], _: Instant) -> WriteOutcome {
        WriteOutcome::stopped(StopReason::Gone)
    }

    fn fragmentation(&self) -> Fragmentation {
        Fragmentation::AtMost(usize::MAX)
    }

    fn reaches_hardware(&mut self, _: Instant) -> Option<bool> {
        None
    }
}
