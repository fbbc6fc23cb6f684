//! Waits on an output: for free space, until it has drained, and while it closes.
//!
//! The engine never waits. It only answers whether a wait is over, and [`Output::wait`] asks again
//! after each event or poll.

use std::time::{Duration, Instant};

use midiio_backends::{Error, Result, Writer};

use super::engine::OutputEngine;
use super::{Output, driver};
use crate::runtime;

/// The engine's answer to whether a wait is over.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum WaitStatus {
    Done,
    /// Ask again after the next event or poll, and at the latest after this time.
    Wait(Option<Duration>),
}

/// How long to wait. `None` waits for ever.
#[derive(Clone, Copy)]
pub(super) enum WaitTimeout {
    Fixed(Option<Duration>),
    /// Unless it is 0, this one counts from the last piece of SysEx that left. A long dump is slow
    /// on purpose, and must not look like a device that has hung.
    AfterSysex(Option<Duration>),
}

impl WaitTimeout {
    fn expiry(self, start: Instant, sysex_busy_until: Instant) -> Option<Instant> {
        match self {
            Self::AfterSysex(Some(limit)) if !limit.is_zero() => {
                Some(start.max(sysex_busy_until) + limit)
            }
            Self::Fixed(limit) | Self::AfterSysex(limit) => Some(start + limit?),
        }
    }
}

impl Output {
    /// Asks the question again and again, until its answer is [`WaitStatus::Done`] or an error.
    pub(super) async fn wait(
        &self,
        timeout: WaitTimeout,
        question: impl Fn(&OutputEngine, &mut dyn Writer, Instant) -> Result<WaitStatus>,
    ) -> Result<()> {
        let start = Instant::now();
        loop {
            // This is made before the question is asked, so that it catches a change in between.
            let progress = self.progress.notified();
            let check = driver::check(self, |engine, writer, now| {
                let WaitStatus::Wait(pause) = question(engine, writer, now)? else {
                    return Ok(WaitStatus::Done);
                };
                match timeout.expiry(start, engine.sysex_busy_until(now)) {
                    Some(expiry) => WaitStatus::Wait(pause).ending_by(expiry, now),
                    None => Ok(WaitStatus::Wait(pause)),
                }
            })?;
            let WaitStatus::Wait(pause) = check else { return Ok(()) };
            runtime::wait_at_most(pause, progress).await;
        }
    }
}

impl WaitStatus {
    /// Shortens a wait so that it ends at `expiry`, and fails once that time has passed.
    pub fn ending_by(self, expiry: Instant, now: Instant) -> Result<Self> {
        let Self::Wait(pause) = self else { return Ok(self) };
        let time_left = expiry.checked_duration_since(now).ok_or(Error::Timeout)?;
        Ok(Self::Wait(Some(pause.map_or(time_left, |pause| pause.min(time_left)))))
    }
}
