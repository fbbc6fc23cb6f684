//! Receives CoreMIDI's notifications that endpoints have come or gone.
//!
//! CoreMIDI delivers them, and updates its list of endpoints, on the run loop of the thread that made
//! the program's first client. It does so only if that client asked for notifications, as midir's
//! users found. The BEAM runs no such loop, so one thread here does.

use std::sync::{Arc, OnceLock, Weak, mpsc};
use std::time::Duration;

use core_foundation::runloop::CFRunLoop;
use coremidi::{Client, Notification};
use parking_lot::Mutex;

use crate::{Changes, panics};

static SUBSCRIBERS: Mutex<Vec<Weak<dyn Changes>>> = Mutex::new(Vec::new());

/// Has `changes` told of every notification, for as long as it lives.
pub fn subscribe(changes: &Arc<dyn Changes>) {
    let mut subscribers = SUBSCRIBERS.lock();
    subscribers.retain(|subscriber| subscriber.strong_count() > 0);
    subscribers.push(Arc::downgrade(changes));
}

/// Starts the thread, once. Returns whether notifications will arrive.
pub fn start() -> bool {
    static IS_RUNNING: OnceLock<bool> = OnceLock::new();
    *IS_RUNNING.get_or_init(|| {
        let (result, has_client) = mpsc::channel();
        let thread = std::thread::Builder::new().name("midiio CoreMIDI".into());
        thread.spawn(move || run(&result)).is_ok() && has_client.recv() == Ok(true)
    })
}

fn run(result: &mpsc::Sender<bool>) {
    let client = Client::new_with_notifications("midiio watch", |_: &Notification| {
        // A panic must not unwind into CoreMIDI. The next notification causes a full scan anyway.
        panics::catch(notify_subscribers).unwrap_or_default();
    });
    if result.send(client.is_ok()).is_err() || client.is_err() {
        return;
    }
    loop {
        CFRunLoop::run_current();
        // It returns at once while the loop has no source.
        std::thread::sleep(Duration::from_secs(1));
    }
}

fn notify_subscribers() {
    for subscriber in SUBSCRIBERS.lock().iter().filter_map(Weak::upgrade) {
        subscriber.notify();
    }
}
