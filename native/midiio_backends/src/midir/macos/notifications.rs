//! Receives CoreMIDI's notifications that endpoints have come or gone.
//!
//! This bypasses midir, whose clients ask for no notifications. Without them the ports would have
//! to be polled, which `idle_ports_wake_no_thread_case` in `midiio_vm_tests` rules out.
//!
//! Polling would not be enough on a Mac either, as midir's users have reported. CoreMIDI updates a
//! program's list of endpoints on the run loop of the thread that created the program's first
//! client, and only if that client asked for notifications. The BEAM runs no such loop, so a thread
//! here creates the first client and runs one.

use std::sync::{Arc, OnceLock, Weak, mpsc};
use std::time::Duration;

use core_foundation::runloop::CFRunLoop;
use coremidi::{Client, Notification};
use parking_lot::Mutex;

use crate::{PortChanges, panics};

/// A run loop returns at once while it has no source, so the thread pauses before it tries again.
const RUN_LOOP_RETRY: Duration = Duration::from_secs(1);

static SUBSCRIBERS: Mutex<Vec<Weak<dyn PortChanges>>> = Mutex::new(Vec::new());

/// Passes every notification to `changes`, until `changes` is dropped.
pub fn subscribe(changes: &Arc<dyn PortChanges>) {
    let mut subscribers = SUBSCRIBERS.lock();
    subscribers.retain(|subscriber| subscriber.strong_count() > 0);
    subscribers.push(Arc::downgrade(changes));
}

/// Starts the thread on the first call, and waits for its client. Returns whether notifications
/// will arrive.
pub fn start() -> bool {
    static IS_RUNNING: OnceLock<bool> = OnceLock::new();
    *IS_RUNNING.get_or_init(|| {
        let (sender, client_created) = mpsc::channel();
        let thread = std::thread::Builder::new().name("midiio CoreMIDI".into());
        match thread.spawn(move || run(&sender)) {
            Ok(_) => client_created.recv() == Ok(true),
            Err(_) => false,
        }
    })
}

fn run(client_created: &mpsc::Sender<bool>) {
    let client = Client::new_with_notifications("midiio watch", |_: &Notification| {
        // A panic must not unwind into CoreMIDI. The next notification causes a full scan anyway.
        let _ = panics::catch(notify_subscribers);
    });
    if client_created.send(client.is_ok()).is_err() || client.is_err() {
        return;
    }
    loop {
        CFRunLoop::run_current();
        std::thread::sleep(RUN_LOOP_RETRY);
    }
}

fn notify_subscribers() {
    for subscriber in SUBSCRIBERS.lock().iter().filter_map(Weak::upgrade) {
        subscriber.notify();
    }
}
