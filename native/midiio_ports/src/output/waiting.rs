//! Waiting on an output: for room, until it has drained, and while it closes.

use std::time::{Duration, Instant};

use midiio_backends::{Error, Result, Writer};

use super::engine::OutputEngine;
use super::{Output, driver};
use crate::runtime;

/// The engine's answer to whether a wait is over.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Check {
    Done,
    /// Ask again after the next event or poll, and at the latest after this time.
    Wait(Option<Duration>),
}

/// How long to wait. `None` waits for ever.
#[derive(Clone, Copy)]
pub(super) enum Timeout {
    Fixed(Option<Duration>),
    /// Unless it is 0, this one counts from the last piece of SysEx that left. A long dump is slow
    /// on purpose, and must not look like a device that has hung.
    AfterSysex(Option<Duration>),
}

impl Timeout {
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
    /// Asks the question again and again, until its answer is [`Check::Done`] or an error.
    pub(super) async fn wait(
        &self,
        timeout: Timeout,
        question: impl Fn(&OutputEngine, &mut dyn Writer, Instant) -> Result<Check>,
    ) -> Result<()> {
        let start = Instant::now();
        loop {
            // This is made before the question is asked, so that it catches a change in between.
            let progress = self.progress.notified();
            let check = driver::check(self, |engine, writer, now| {
                let Check::Wait(pause) = question(engine, writer, now)? else {
                    return Ok(Check::Done);
                };
                match timeout.expiry(start, engine.sysex_busy_until(now)) {
                    Some(expiry) => Check::Wait(pause).ending_by(expiry, now),
                    None => Ok(Check::Wait(pause)),
                }
            })?;
            let Check::Wait(pause) = check else { return Ok(()) };
            runtime::wait_at_most(pause, progress).await;
        }
    }
}

impl Check {
    /// Shortens a wait so that it ends at `expiry`, and fails once that time has passed.
    pub fn ending_by(self, expiry: Instant, now: Instant) -> Result<Self> {
        let Self::Wait(pause) = self else { return Ok(self) };
        let time_left = expiry.checked_duration_since(now).ok_or(Error::Timeout)?;
        Ok(Self::Wait(Some(pause.map_or(time_left, |pause| pause.min(time_left)))))
    }
}
