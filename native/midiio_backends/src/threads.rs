//! Starts threads for slow work, with a limit on how many run at once.

use std::io;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// Counts the threads that do one kind of work.
pub struct ThreadLimit {
    name: &'static str,
    max: usize,
    running: AtomicUsize,
}

/// Counts one thread for as long as it lives.
struct RunningThread(&'static ThreadLimit);

impl Drop for RunningThread {
    fn drop(&mut self) {
        self.0.running.fetch_sub(1, Relaxed);
    }
}

impl ThreadLimit {
    pub const fn new(name: &'static str, max: usize) -> Self {
        Self { name, max, running: AtomicUsize::new(0) }
    }

    /// Runs `work` on a new thread. It fails if the limit is reached or the system refuses.
    pub fn spawn(&'static self, work: impl FnOnce() + Send + 'static) -> io::Result<()> {
        let earlier = self.running.fetch_add(1, Relaxed);
        let running = RunningThread(self);
        if earlier >= self.max {
            return Err(io::Error::other(format!("{} others are still running", self.max)));
        }
        std::thread::Builder::new().name(self.name.into()).spawn(move || {
            let _running = running;
            work();
        })?;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use super::*;

    #[test]
    fn a_thread_beyond_the_limit_is_refused_until_one_has_ended() {
        static LIMIT: ThreadLimit = ThreadLimit::new("test", 1);
        let (stop, stopped) = mpsc::channel::<()>();
        LIMIT.spawn(move || assert!(stopped.recv().is_err())).unwrap();
        assert!(LIMIT.spawn(|| ()).is_err());
        drop(stop);
        while LIMIT.spawn(|| ()).is_err() {
            std::thread::yield_now();
        }
    }
}
