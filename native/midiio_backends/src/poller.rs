//! One thread reads for all of the sequencer's clients and all serial lines.
//!
//! It is apart from the runtime, where a message would wait behind output work and for a second
//! worker to be woken.

use std::collections::BTreeMap;
use std::io;
use std::os::fd::AsRawFd;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Registry, Token};
use parking_lot::Mutex;

/// Returns whether there may be more to read. `None` once its `Reading` has ended.
type Read = Arc<Mutex<Option<Box<dyn FnMut() -> bool + Send>>>>;

static REGISTRY: OnceLock<Registry> = OnceLock::new();
/// By descriptor.
static READS: Mutex<BTreeMap<Token, Read>> = Mutex::new(BTreeMap::new());

pub fn start() -> io::Result<&'static Registry> {
    static STARTING: Mutex<()> = Mutex::new(());
    let _one_at_a_time = STARTING.lock();
    if let Some(registry) = REGISTRY.get() {
        return Ok(registry);
    }
    let poll = Poll::new()?;
    let registry = poll.registry().try_clone()?;
    std::thread::Builder::new().name("midiio ALSA".into()).spawn(|| run(poll))?;
    Ok(REGISTRY.get_or_init(|| registry))
}

fn run(mut poll: Poll) {
    let mut events = Events::with_capacity(64);
    let mut ready: Vec<Token> = Vec::new();
    loop {
        // Only a signal makes this fail.
        let _ = poll.poll(&mut events, (!ready.is_empty()).then_some(Duration::ZERO));
        for token in events.iter().map(mio::event::Event::token) {
            if !ready.contains(&token) {
                ready.push(token);
            }
        }
        // One read each in turn, so that a flood on one client starves no other.
        ready.retain(|token| {
            let read = READS.lock().get(token).cloned();
            read.is_some_and(|read| read.lock().as_mut().is_some_and(|read| read()))
        });
    }
}

/// While it lives, `read` is called whenever the descriptor has input. Dropping it waits for that call.
pub struct Reading(Arc<dyn AsRawFd + Send + Sync>);

impl Reading {
    pub fn start(
        source: Arc<dyn AsRawFd + Send + Sync>,
        read: impl FnMut() -> bool + Send + 'static,
    ) -> io::Result<Self> {
        let reading = Self(source);
        READS.lock().insert(reading.token(), Arc::new(Mutex::new(Some(Box::new(read)))));
        start()?.register(
            &mut SourceFd(&reading.0.as_raw_fd()),
            reading.token(),
            Interest::READABLE,
        )?;
        Ok(reading)
    }

    fn token(&self) -> Token {
        Token(self.0.as_raw_fd() as usize)
    }
}

impl Drop for Reading {
    fn drop(&mut self) {
        let _ =
            start().and_then(|registry| registry.deregister(&mut SourceFd(&self.0.as_raw_fd())));
        let read = READS.lock().remove(&self.token());
        read.inspect(|read| *read.lock() = None);
    }
}
