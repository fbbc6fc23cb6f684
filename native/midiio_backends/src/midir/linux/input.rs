//! Inputs through midir, on ALSA.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use midir::{MidiInput, MidiInputConnection};
use parking_lot::Mutex;

use super::Tie;
use crate::error::Result;
use crate::midir::stamps::Stamps;
use crate::midir::{LAST_DELIVERIES, Midir, refused, virtual_ports};
use crate::panics;
use crate::{Changes, Connection, Endpoint, Opened, Sink};

pub fn open(
    backend: &Midir,
    endpoint: &Endpoint,
    client: &str,
    input: Arc<dyn Sink>,
) -> Result<Opened> {
    let deaf = Arc::new(AtomicBool::new(false));
    let callback =
        Callback { input, deaf: Arc::clone(&deaf), changes: backend.platform.changes.clone() };
    let stamps = Arc::new(Mutex::new(Stamps::default()));
    let times = Arc::clone(&stamps);
    let callback = move |micros, bytes: &[u8], _: &mut ()| {
        let at = times.lock().instant(Duration::from_micros(micros), Instant::now());
        callback.feed(at, bytes);
    };
    let (midir, tie, info) =
        backend.connect(endpoint, client, |midir: MidiInput, port, name| match port {
            Some(port) => {
                midir.connect(&port, name, callback, ()).map_err(|error| refused(client, error))
            }
            None => virtual_ports::input(midir, client, name, callback),
        })?;
    stamps.lock().begin(Instant::now());
    Ok(Opened { info, connection: Box::new(Listening { midir: Some(midir), deaf, tie }) })
}

/// Lives on midir's thread.
struct Callback {
    input: Arc<dyn Sink>,
    deaf: Arc<AtomicBool>,
    changes: Arc<dyn Changes>,
}

impl Callback {
    fn feed(&self, at: Instant, bytes: &[u8]) {
        self.input.feed(0, at, bytes);
    }
}

impl Drop for Callback {
    /// Also runs when midir's thread dies of a panic, which would else be a silent port.
    fn drop(&mut self) {
        self.deaf.store(true, Relaxed);
        self.changes.notify();
    }
}

struct Listening {
    midir: Option<MidiInputConnection<()>>,
    deaf: Arc<AtomicBool>,
    tie: Tie,
}

impl Connection for Listening {
    fn is_alive(&self) -> bool {
        let alive = !self.deaf.load(Relaxed) && self.tie.is_alive();
        if !alive {
            std::thread::sleep(LAST_DELIVERIES);
        }
        alive
    }
}

impl Drop for Listening {
    fn drop(&mut self) {
        let _ = panics::catch(|| self.midir = None);
    }
}
