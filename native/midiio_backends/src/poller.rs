//! The one thread that reads input from all ALSA clients and all serial lines.
//!
//! A backend gives a descriptor and a callback to [`PollRegistration::start`], and this thread runs
//! the callback whenever the descriptor is readable. The thread is separate from the tokio runtime,
//! where an incoming message would wait behind output work, and for a second worker to wake up.

use std::collections::BTreeMap;
use std::io;
use std::os::fd::AsRawFd;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Registry, Token};
use parking_lot::Mutex;

/// The callback of one registration. It becomes `None` when the registration is dropped.
type ReadCallback = Arc<Mutex<Option<Box<dyn FnMut() -> bool + Send>>>>;

const EVENTS_PER_POLL: usize = 64;

static REGISTRY: OnceLock<Registry> = OnceLock::new();
/// The token of each callback is the number of its descriptor.
static CALLBACKS: Mutex<BTreeMap<Token, ReadCallback>> = Mutex::new(BTreeMap::new());

/// Starts the thread unless it is already running. The thread never exits.
pub fn start() -> io::Result<&'static Registry> {
    static STARTING: Mutex<()> = Mutex::new(());
    let _starting = STARTING.lock();
    if let Some(registry) = REGISTRY.get() {
        return Ok(registry);
    }
    let poll = Poll::new()?;
    let registry = poll.registry().try_clone()?;
    std::thread::Builder::new().name("midiio ALSA".into()).spawn(|| run(poll))?;
    Ok(REGISTRY.get_or_init(|| registry))
}

fn run(mut poll: Poll) {
    let mut events = Events::with_capacity(EVENTS_PER_POLL);
    // Readiness is edge-triggered, so a descriptor stays here until its callback has drained it.
    let mut ready: Vec<Token> = Vec::new();
    loop {
        let timeout = if ready.is_empty() { None } else { Some(Duration::ZERO) };
        // The poll only fails when a signal interrupts it.
        let _ = poll.poll(&mut events, timeout);
        for event in &events {
            if !ready.contains(&event.token()) {
                ready.push(event.token());
            }
        }
        // Each descriptor gets one read per round, so that a flood on one cannot starve the others.
        ready.retain(|&token| run_callback(token));
    }
}

/// Returns whether the descriptor may have more input.
fn run_callback(token: Token) -> bool {
    let Some(callback) = CALLBACKS.lock().get(&token).cloned() else { return false };
    callback.lock().as_mut().is_some_and(|read| read())
}

/// Keeps a descriptor open and registered with the poller thread.
///
/// Dropping the registration waits for a running callback to return. The callback is never called
/// after that.
pub struct PollRegistration {
    source: Arc<dyn AsRawFd + Send + Sync>,
}

impl PollRegistration {
    /// Calls `read` whenever `source` has input. It must return whether there may be more to read,
    /// and is called again for as long as it returns `true`.
    pub fn start(
        source: Arc<dyn AsRawFd + Send + Sync>,
        read: impl FnMut() -> bool + Send + 'static,
    ) -> io::Result<Self> {
        let registration = Self { source };
        let (fd, token) = (registration.source.as_raw_fd(), registration.token());
        CALLBACKS.lock().insert(token, Arc::new(Mutex::new(Some(Box::new(read)))));
        start()?.register(&mut SourceFd(&fd), token, Interest::READABLE)?;
        Ok(registration)
    }

    fn token(&self) -> Token {
        Token(self.source.as_raw_fd() as usize)
    }
}

impl Drop for PollRegistration {
    fn drop(&mut self) {
        if let Ok(registry) = start() {
            let _ = registry.deregister(&mut SourceFd(&self.source.as_raw_fd()));
        }
        // The map is unlocked again before this thread waits for a running callback.
        let callback = CALLBACKS.lock().remove(&self.token());
        if let Some(callback) = callback {
            *callback.lock() = None;
        }
    }
}
