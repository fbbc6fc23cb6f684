//! The one thread on which all endpoints receive and keep their timers.
//!
//! It has a tokio runtime of its own, because the ports' runtime must work without any file
//! descriptors, and because a flood of datagrams must not delay the ports' timers.

use std::io;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use tokio::runtime::{Builder, Handle};
use tokio::sync::oneshot;

static THREAD: Mutex<Weak<NetworkThread>> = Mutex::new(Weak::new());

/// Keeps the thread running. Each endpoint's task holds one, so the thread ends with the last task.
pub(super) struct NetworkThread {
    pub runtime: Handle,
    _stop_on_drop: oneshot::Sender<()>,
}

impl NetworkThread {
    /// Returns the thread, and starts it if it is not running.
    pub fn get() -> io::Result<Arc<Self>> {
        let mut current = THREAD.lock();
        if let Some(thread) = current.upgrade() {
            return Ok(thread);
        }
        let runtime = Builder::new_current_thread().enable_io().enable_time().build()?;
        let (stop, stopped) = oneshot::channel();
        let thread = Arc::new(Self { runtime: runtime.handle().clone(), _stop_on_drop: stop });
        std::thread::Builder::new()
            .name("midiio network".into())
            .spawn(move || runtime.block_on(stopped))?;
        *current = Arc::downgrade(&thread);
        Ok(thread)
    }
}
