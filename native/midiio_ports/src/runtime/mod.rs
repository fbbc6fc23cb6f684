//! The threads and timers on which all waiting is done.
//!
//! One tokio runtime runs the ports' pumps, the time-outs and the waits of Erlang processes. Its
//! timer ticks in milliseconds, so scheduled messages use the `fine_timer` thread instead. The
//! threads start on first use, and last as long as the process.

pub(crate) mod alarm_queue;
pub(crate) mod fine_timer;
#[cfg(any(target_os = "linux", target_os = "macos"))]
#[cfg_attr(target_os = "macos", path = "time_constraint.rs")]
mod priority;

use std::sync::{OnceLock, mpsc};
use std::time::Duration;

use midiio_backends::{Error, Result};
use parking_lot::Mutex;
use tokio::runtime::{Builder, Runtime};
use tokio::task::AbortHandle;

const WORKERS: usize = 2;
/// The most threads for work that may block, such as closing ports and scanning.
const BLOCKING_THREADS: usize = 16;
/// A blocking thread ends when it has been idle for this long.
const BLOCKING_THREAD_IDLE: Duration = Duration::from_millis(200);
/// How long dropping a [`AbortOnDrop`] waits for the task to end.
const ABORT_WAIT: Duration = Duration::from_secs(1);

static RUNTIME: OnceLock<Runtime> = OnceLock::new();

/// Starts the threads on first use. A start that fails is tried again by the next call.
pub fn start() -> Result<()> {
    static STARTING: Mutex<()> = Mutex::new(());
    let _one_at_a_time = STARTING.lock();
    if RUNTIME.get().is_none() {
        let unavailable = |why: String| {
            Error::BackendUnavailable(format!("midiio cannot start its threads: {why}"))
        };
        let build = || {
            Builder::new_multi_thread()
                .worker_threads(WORKERS)
                .max_blocking_threads(BLOCKING_THREADS)
                .thread_keep_alive(BLOCKING_THREAD_IDLE)
                .thread_name("midiio")
                .enable_time()
                .build()
        };
        // tokio panics if the system refuses to start a worker thread.
        let runtime = midiio_backends::panics::catch(build)
            .map_err(unavailable)?
            .map_err(|error| unavailable(error.to_string()))?;
        fine_timer::start().map_err(|error| unavailable(error.to_string()))?;
        RUNTIME.get_or_init(|| runtime);
    }
    Ok(())
}

/// Runs a future in the background. It does nothing before [`start`], but every port and watch
/// comes from a [`crate::MidiSystem`], which has called that.
pub fn spawn(future: impl Future<Output: Send> + Send + 'static) {
    if let Some(runtime) = RUNTIME.get() {
        runtime.spawn(future);
    }
}

/// Runs work that may block on a thread of its own, so that it holds up no worker. The result is
/// `None` if the work panics.
pub async fn unblock<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Option<T> {
    tokio::task::spawn_blocking(work).await.ok()
}

/// Awaits a future, or fails with [`Error::Timeout`] after `limit`. `None` sets no limit.
pub(crate) async fn within<T>(
    limit: Option<Duration>,
    future: impl Future<Output = T>,
) -> Result<T> {
    match limit {
        Some(limit) => tokio::time::timeout(limit, future).await.map_err(|_| Error::Timeout),
        None => Ok(future.await),
    }
}

/// Waits for a wake-up, but no longer than `limit`. `None` sets no limit. With a limit of zero it
/// only lets other tasks run, since tokio's timer would round that up to a millisecond.
pub(crate) async fn wait_at_most(limit: Option<Duration>, wakeup: impl Future<Output = ()>) {
    match limit {
        Some(Duration::ZERO) => tokio::task::yield_now().await,
        // The caller looks at its state again either way, so a time-out is no error here.
        _ => within(limit, wakeup).await.unwrap_or(()),
    }
}

/// A background task that is aborted when this handle is dropped. The drop blocks until the task
/// has freed what it holds, for at most [`ABORT_WAIT`].
pub(crate) struct AbortOnDrop {
    abort: Option<AbortHandle>,
    /// Disconnects when the task is dropped. The mutex only makes the handle `Sync`.
    ended: Mutex<mpsc::Receiver<()>>,
}

impl AbortOnDrop {
    pub fn spawn(future: impl Future<Output = ()> + Send + 'static) -> Self {
        let (alive, ended) = mpsc::channel();
        let task = async move {
            let _alive = alive;
            future.await;
        };
        Self {
            abort: RUNTIME.get().map(|runtime| runtime.spawn(task).abort_handle()),
            ended: Mutex::new(ended),
        }
    }
}

impl Drop for AbortOnDrop {
    fn drop(&mut self) {
        if let Some(task) = &self.abort {
            task.abort();
        }
        let _ = self.ended.get_mut().recv_timeout(ABORT_WAIT);
    }
}
