//! What a client's callbacks tell, and the ordinary thread that acts on it.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::notifier::Notifier;
use super::process::Shared;
use super::reader::Reading;
use super::{library, pipewire};

/// No event is larger than a port's buffer, which is 32 KiB in JACK 2 and PipeWire.
const LARGEST_EVENT: usize = 64 << 10;
const FIRST_REPEAT: Duration = Duration::from_millis(2);

#[derive(Default)]
pub struct Signals {
    dead: AtomicBool,
    changed: AtomicBool,
    stop: AtomicBool,
    pub notifier: Notifier,
    pub reader: OnceLock<Thread>,
    pub readings: Mutex<Vec<(Arc<Shared>, Reading)>>,
}

impl Signals {
    pub fn is_alive(&self) -> bool {
        !self.dead.load(SeqCst)
    }

    /// Does only what a signal handler may do.
    pub fn end(&self) {
        self.dead.store(true, SeqCst);
        self.change();
    }

    pub fn change(&self) {
        self.changed.store(true, SeqCst);
        self.reader.get().inspect(|reader| reader.unpark());
    }

    pub fn stop_serving(&self) {
        self.stop.store(true, SeqCst);
        self.reader.get().inspect(|reader| reader.unpark());
    }

    /// On PipeWire other clients may hear of a change later, so it is told again at doubling gaps.
    pub fn serve(&self) {
        let mut scratch = vec![0; LARGEST_EVENT];
        let mut repeat: Option<(Instant, Duration)> = None;
        while !self.stop.load(SeqCst) {
            let now = Instant::now();
            let gap = if self.changed.swap(false, SeqCst) {
                Some(FIRST_REPEAT)
            } else {
                repeat.take_if(|(due, _)| *due <= now).map(|(_, gap)| 2 * gap)
            };
            if let Some(gap) = gap {
                library::announce();
                let repeats = pipewire::is_loaded() && gap < pipewire::NEWS_PATIENCE;
                repeat = repeats.then(|| (now + gap, gap));
            }
            if !self.deliver(&mut scratch) {
                repeat.map_or_else(thread::park, |(due, _)| thread::park_timeout(due - now));
            }
        }
    }

    pub fn catch_up(&self) {
        self.deliver(&mut vec![0; LARGEST_EVENT]);
    }

    fn deliver(&self, scratch: &mut [u8]) -> bool {
        self.readings.lock().iter_mut().fold(false, |more, (shared, reading)| {
            reading.deliver(shared.mixed.load(SeqCst), scratch) | more
        })
    }
}
