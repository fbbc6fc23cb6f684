//! The thread that keeps the port list up to date on macOS.

use std::sync::{Once, mpsc};
use std::time::Duration;

use core_foundation::runloop::CFRunLoop;
use coremidi::{Client, Notification};

/// CoreMIDI learns of changes on the run loop of the thread that made the program's first client,
/// and only if that client asked for notifications (as midir's users found). The BEAM runs no such
/// loop, so one thread does.
pub fn start() {
    static STARTED: Once = Once::new();
    STARTED.call_once(|| {
        let (ready, first_client) = mpsc::channel();
        let run = move || {
            let _client = Client::new_with_notifications("midiio watch", |_: &Notification| {});
            let _ = ready.send(());
            loop {
                CFRunLoop::run_current();
                // It returns at once while the loop has no source.
                std::thread::sleep(Duration::from_secs(1));
            }
        };
        if std::thread::Builder::new().name("midiio CoreMIDI".into()).spawn(run).is_ok() {
            let _ = first_client.recv();
        }
    });
}
