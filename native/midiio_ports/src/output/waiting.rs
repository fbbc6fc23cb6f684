//! Waiting on an output: for room, until it has drained, and while it closes.

use std::time::{Duration, Instant};

use midiio_backends::{Error, Result};
use tokio::sync::Notify;

use crate::runtime;

pub(super) enum Check {
    Done,
    /// Until the pump has made progress, or for this long.
    Wait(Option<Duration>),
}

/// `None` waits for ever.
#[derive(Clone, Copy)]
pub(super) enum Patience {
    Fixed(Option<Duration>),
    /// The limit counts from the last piece of SysEx that left, unless it is 0.
    WhileSysexMoves(Option<Duration>),
}

/// `check` also tells until when the last piece of SysEx accounts for a wait.
pub(super) async fn wait(
    progress: &Notify,
    patience: Patience,
    check: impl Fn(Instant) -> Result<(Check, Option<Instant>)>,
) -> Result<()> {
    let start = Instant::now();
    loop {
        let (progress, now) = (progress.notified(), Instant::now());
        let (Check::Wait(pause), moving_until) = check(now)? else { return Ok(()) };
        let end = match patience {
            Patience::WhileSysexMoves(Some(limit)) if !limit.is_zero() => {
                Some(moving_until.map_or(start, |until| until.max(start)) + limit)
            }
            Patience::Fixed(limit) | Patience::WhileSysexMoves(limit) => {
                limit.map(|limit| start + limit)
            }
        };
        let left =
            end.map(|end| end.checked_duration_since(now).ok_or(Error::Timeout)).transpose()?;
        let _ = runtime::within([pause, left].into_iter().flatten().min(), progress).await;
    }
}
