//! Opens inputs through midir on Linux. These are virtual inputs and inputs from other programs.
//!
//! midir reads each input on a thread of its own, and joins the pieces of a SysEx before it calls
//! back. It adds whatever arrives in between to the SysEx, so the sink frames the bytes again.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use midir::{MidiInput, MidiInputConnection};
use parking_lot::Mutex;

use super::PlatformConnection;
use crate::error::Result;
use crate::midir::timestamps::TimestampConverter;
use crate::midir::{DELIVERY_GRACE_PERIOD, MidirBackend, connect_failed, virtual_ports};
use crate::panics;
use crate::{Connection, OpenedPort, PortChanges, ResolvedTarget, Sink};

pub fn open(
    backend: &MidirBackend,
    target: &ResolvedTarget,
    client_name: &str,
    sink: Arc<dyn Sink>,
) -> Result<OpenedPort> {
    let thread_ended = Arc::new(AtomicBool::new(false));
    let timestamps = Arc::new(Mutex::new(TimestampConverter::default()));
    let handler = MidirInputHandler {
        sink,
        timestamps: Arc::clone(&timestamps),
        thread_ended: Arc::clone(&thread_ended),
        changes: Arc::clone(&backend.platform.changes),
    };
    let callback = move |micros, bytes: &[u8], _: &mut ()| handler.receive(micros, bytes);
    let connect = |client: MidiInput, port: Option<_>, name: &str| match port {
        Some(port) => client
            .connect(&port, name, callback, ())
            .map_err(|error| connect_failed(client_name, error)),
        None => virtual_ports::create_input(client, client_name, name, callback),
    };
    let (midir, connection, info) = backend.open_with_midir(target, client_name, connect)?;
    timestamps.lock().record_opening(Instant::now());
    let input = MidirAlsaInput { midir: Some(midir), thread_ended, connection };
    Ok(OpenedPort { info, connection: Box::new(input) })
}

/// The state of midir's callback, which midir's thread owns.
struct MidirInputHandler {
    sink: Arc<dyn Sink>,
    timestamps: Arc<Mutex<TimestampConverter>>,
    thread_ended: Arc<AtomicBool>,
    changes: Arc<dyn PortChanges>,
}

impl MidirInputHandler {
    fn receive(&self, micros: u64, bytes: &[u8]) {
        let at = self.timestamps.lock().convert(Duration::from_micros(micros), Instant::now());
        // midir does not identify the sender, so all bytes have the same source.
        self.sink.feed(0, at, bytes);
    }
}

impl Drop for MidirInputHandler {
    /// This also runs when midir's thread panics, as it does on an empty SysEx event. The port is
    /// then disconnected, and does not just fall silent.
    fn drop(&mut self) {
        self.thread_ended.store(true, Relaxed);
        self.changes.notify();
    }
}

/// An input that is open in midir. Dropping it closes the port.
struct MidirAlsaInput {
    /// This is `None` only during `drop`.
    midir: Option<MidiInputConnection<()>>,
    thread_ended: Arc<AtomicBool>,
    connection: PlatformConnection,
}

impl Connection for MidirAlsaInput {
    fn is_alive(&self) -> bool {
        let is_alive = !self.thread_ended.load(Relaxed) && self.connection.is_alive();
        if !is_alive {
            std::thread::sleep(DELIVERY_GRACE_PERIOD);
        }
        is_alive
    }
}

impl Drop for MidirAlsaInput {
    fn drop(&mut self) {
        // Closing joins midir's thread, and panics if that thread has panicked.
        let _ = panics::catch(|| self.midir = None);
    }
}
