//! The threads and timers that do the waiting: one tokio runtime, and a finer timer beside it.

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
/// For closing ports and rescanning. They end soon after their work.
const BLOCKING_THREADS: usize = 16;
const BLOCKING_THREAD_IDLE: Duration = Duration::from_millis(200);

static RUNTIME: OnceLock<Runtime> = OnceLock::new();

/// Starts the threads on first use. A start that fails is tried again by the next call.
pub fn start() -> Result<()> {
    static STARTING: Mutex<()> = Mutex::new(());
    let _one_at_a_time = STARTING.lock();
    if RUNTIME.get().is_none() {
        let cannot = |why: String| {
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
        let runtime = midiio_backends::panics::catch(build)
            .map_err(cannot)?
            .map_err(|error| cannot(error.to_string()))?;
        fine_timer::start().map_err(|error| cannot(error.to_string()))?;
        RUNTIME.get_or_init(|| runtime);
    }
    Ok(())
}

/// Every port and watch comes from a [`crate::System`], which has started the runtime.
pub fn spawn(future: impl Future<Output: Send> + Send + 'static) {
    if let Some(runtime) = RUNTIME.get() {
        runtime.spawn(future);
    }
}

/// Runs work that may block, away from the workers. `None` if it panics.
pub async fn unblock<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Option<T> {
    tokio::task::spawn_blocking(work).await.ok()
}

/// `None` waits for ever.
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

/// A task that ends with its handle. Dropping blocks until the task has let go of what it holds.
pub(crate) struct Task {
    abort: Option<AbortHandle>,
    ended: Mutex<mpsc::Receiver<()>>,
}

impl Task {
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

impl Drop for Task {
    fn drop(&mut self) {
        self.abort.iter().for_each(AbortHandle::abort);
        let _ = self.ended.get_mut().recv_timeout(Duration::from_secs(1));
    }
}
