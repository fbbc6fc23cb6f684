//! Waiting on an output: for room, until it has drained, and while it closes.

use std::time::{Duration, Instant};

use midiio_core::loss::Loss;

use super::line::{Line, RETRY};
use super::{Output, State};
use crate::backend::Writer;
use crate::error::{Error, Result};
use crate::port::{Closing, Phase};
use crate::runtime;

/// When the owner has gone, paced SysEx is finished only if it takes no longer than this.
/// That is time for a patch bank of 4 KiB on a DIN cable.
const ORPHAN_GRACE: Duration = Duration::from_millis(1500);

enum Check {
    Done(Result<()>),
    /// Until the pump has made progress, or for this long.
    Wait(Option<Duration>),
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Patience {
    Fixed,
    /// The limit counts from the last piece of SysEx that left.
    WhileSysexMoves,
}

impl Output {
    pub async fn room(&self, for_sysex: bool) -> Result<()> {
        self.wait(self.options.send_timeout, Patience::WhileSysexMoves, |phase, _, line, _| {
            match phase.check() {
                Ok(()) if !line.queue.has_room(for_sysex) => Check::Wait(None),
                result => Check::Done(result),
            }
        })
        .await
    }

    /// Until all that is queued or scheduled has left.
    pub async fn drained(&self, limit: Option<Duration>) -> Result<()> {
        self.wait(limit, Patience::Fixed, |phase, scheduled, line, now| match phase.check() {
            Ok(()) if scheduled > 0 => Check::Wait(None),
            Ok(()) => flushed(line, now),
            error => Check::Done(error),
        })
        .await
    }

    /// Lets accepted messages leave, and hands back the writer, whose dropping may block.
    pub(crate) async fn finish(&self, how: Closing) -> Option<Box<dyn Writer>> {
        self.edit(|state| {
            state.phase = Phase::Closed;
            state.schedule.discard();
        });
        if how == Closing::Abandoned {
            self.tidy_up(false);
        }
        if self.linger(self.options.linger).await.is_err() && how == Closing::Abandoned {
            self.tidy_up(true);
            let _ = self.linger(Some(ORPHAN_GRACE)).await;
        }
        let line = self
            .edit(|state| state.line.take().inspect(|line| state.final_traffic = line.traffic))?;
        if !line.gone {
            self.reporter.lost(Loss::SendFailed, line.queue.messages() + line.writer.unsent());
        }
        Some(line.writer)
    }

    /// Clears the way for the notes' release, and queues it.
    fn tidy_up(&self, out_of_time: bool) {
        self.edit(|state| {
            let Some(line) = state.line.as_mut().filter(|line| !line.gone) else { return };
            let now = Instant::now();
            if out_of_time || line.sysex_time(now) > ORPHAN_GRACE {
                self.reporter.lost(Loss::SendFailed, line.queue.cut(!out_of_time, now));
            }
            if self.options.release_notes {
                line.queue.push_release();
            }
        });
    }

    async fn linger(&self, limit: Option<Duration>) -> Result<()> {
        self.wait(limit, Patience::WhileSysexMoves, |_, _, line, now| flushed(line, now)).await
    }

    fn edit<T>(&self, edit: impl FnOnce(&mut State) -> T) -> T {
        let result = edit(&mut self.state.lock());
        self.work.notify_one();
        self.progress.notify_waiters();
        result
    }

    async fn wait(
        &self,
        limit: Option<Duration>,
        patience: Patience,
        check: impl Fn(Phase, usize, &mut Line, Instant) -> Check,
    ) -> Result<()> {
        let mut since = Instant::now();
        loop {
            let progress = self.progress.notified();
            let pause = {
                let State { phase, line, schedule, .. } = &mut *self.state.lock();
                let line = line.as_mut().ok_or(Error::NotOpen)?;
                let now = Instant::now();
                let pause = match check(*phase, schedule.len(), line, now) {
                    Check::Done(result) => return result,
                    Check::Wait(pause) => pause,
                };
                if patience == Patience::WhileSysexMoves && limit != Some(Duration::ZERO) {
                    since = since.max(line.sysex_moving_until);
                }
                let left = limit
                    .map(|limit| (since + limit).checked_duration_since(now).ok_or(Error::Timeout));
                [pause, left.transpose()?].into_iter().flatten().min()
            };
            let _ = runtime::within(pause, progress).await;
        }
    }
}

fn flushed(line: &mut Line, now: Instant) -> Check {
    if line.gone {
        Check::Done(Ok(()))
    } else if !line.queue.is_empty() {
        Check::Wait(None)
    } else {
        match line.time_to_flush(now) {
            Duration::ZERO => Check::Done(Ok(())),
            time => Check::Wait(Some(time.max(RETRY))),
        }
    }
}
