//! Waiting on an output: for room, until it has drained, and while it closes.

use std::time::{Duration, Instant};

use midiio_core::loss::Loss;

use super::line::Line;
use super::{Output, State};
use crate::backend::Writer;
use crate::error::{Error, Result};
use crate::port::{Closing, Phase};
use crate::runtime;

/// When the owner has gone, paced SysEx is finished only if it takes no longer than this.
/// That is time for a patch bank of 4 KiB on a DIN cable.
const ORPHAN_GRACE: Duration = Duration::from_millis(1500);
/// A backend with a buffer of its own doesn't say when it is empty.
const FLUSH_POLL: Duration = Duration::from_millis(1);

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
        self.wait(
            self.options.send_timeout,
            Patience::WhileSysexMoves,
            |state, line, _| match state.phase.check() {
                Ok(()) if !line.queue.has_room(for_sysex) => Check::Wait(None),
                result => Check::Done(result),
            },
        )
        .await
    }

    /// Until all that is queued or scheduled has left.
    pub async fn drained(&self, limit: Option<Duration>) -> Result<()> {
        self.wait(limit, Patience::Fixed, |state, line, now| match state.phase.check() {
            Ok(()) if state.schedule.len() > 0 => Check::Wait(None),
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
            let sysex_time =
                line.sysex_rate(now).map(|rate| rate.time_for(line.queue.sysex_bytes_left()));
            if out_of_time || sysex_time.is_some_and(|time| time > ORPHAN_GRACE) {
                self.reporter.lost(Loss::SendFailed, line.queue.cut(!out_of_time, now));
            }
            if self.options.release_notes {
                line.queue.push_release();
            }
        });
    }

    async fn linger(&self, limit: Option<Duration>) -> Result<()> {
        self.wait(limit, Patience::WhileSysexMoves, |_, line, now| flushed(line, now)).await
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
        check: impl Fn(&State, &Line, Instant) -> Check,
    ) -> Result<()> {
        let mut since = Instant::now();
        loop {
            let progress = self.progress.notified();
            let pause = {
                let state = self.state.lock();
                let line = state.line.as_ref().ok_or(Error::NotOpen)?;
                let now = Instant::now();
                let pause = match check(&state, line, now) {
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

fn flushed(line: &Line, now: Instant) -> Check {
    let on_the_cable = line.pacer.backlog(now);
    if line.gone {
        Check::Done(Ok(()))
    } else if !line.queue.is_empty() {
        Check::Wait(None)
    } else if line.writer.unsent() > 0 || !on_the_cable.is_zero() {
        Check::Wait(Some(on_the_cable.max(FLUSH_POLL)))
    } else {
        Check::Done(Ok(()))
    }
}
