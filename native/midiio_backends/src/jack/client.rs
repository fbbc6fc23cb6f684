//! One running JACK client, shared by all ports with its name.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use jack::Client;
use parking_lot::Mutex;
use rtrb::{Consumer, Producer, RingBuffer};

use super::callbacks::Active;
use super::dialect::MOST_BYTES_PER_PERIOD;
use super::dropouts::Dropouts;
use super::process::{PortEnd, Process, Shared, Slot};
use super::reader::Reading;
use super::signals::Signals;
use super::{library, pipewire};
use crate::error::{Error, Result};

const MAX_PORTS: usize = 1024;
/// For what takes the server a period or two, unless it is waiting for a client that has died.
const SERVER_PATIENCE: Duration = Duration::from_secs(15);
/// A patchbay may link a port again at once.
const UNLINK_PATIENCE: Duration = Duration::from_secs(1);

struct Running {
    jack: Active,
    added: Producer<Slot>,
    retired: Consumer<Slot>,
    ports: usize,
}

/// What must be closed before JACK is opened again, even while its owner is being dropped.
#[derive(Default)]
pub struct Session {
    /// `None` once it has been closed.
    running: Mutex<Option<Running>>,
    signals: Arc<Signals>,
}

pub struct JackClient {
    pub session: Arc<Session>,
    reader: Option<JoinHandle<()>>,
    _elders: Vec<Arc<Self>>,
}

impl JackClient {
    /// It hears of changes itself, unless one of the `elders` that it keeps open does that for it.
    pub fn start(client: Client, elders: Vec<Arc<Self>>) -> Result<Arc<Self>> {
        let signals = Arc::<Signals>::default();
        let shared = Arc::clone(&signals);
        let reader =
            thread::Builder::new().name("midiio JACK".into()).spawn(move || shared.serve());
        let reader = reader.map_err(|error| Error::OpenFailed(error.to_string()))?;
        let (added, added_end) = RingBuffer::new(MAX_PORTS);
        let (retired_end, retired) = RingBuffer::new(MAX_PORTS);
        signals.reader.get_or_init(|| reader.thread().clone());
        let process = Process {
            slots: Vec::with_capacity(MAX_PORTS),
            added: added_end,
            retired: retired_end,
            reader: reader.thread().clone(),
            scratch: vec![0; MOST_BYTES_PER_PERIOD],
            dropouts: pipewire::is_loaded().then(Dropouts::default),
        };
        let session =
            Arc::new(Session { running: Mutex::new(None), signals: Arc::clone(&signals) });
        let hears = elders.is_empty();
        let started = Self { session, reader: Some(reader), _elders: elders };
        let jack = Active::new(client, process, signals, hears)?;
        *started.session.running.lock() = Some(Running { jack, added, retired, ports: 0 });
        Ok(Arc::new(started))
    }

    pub fn is_alive(&self) -> bool {
        self.session.is_alive()
    }

    /// All calls into JACK go through here, so none is made on a client that has been closed.
    pub fn with<T>(&self, call: impl FnOnce(&Client) -> T) -> Result<T> {
        let running = self.session.running.lock();
        let running = running.as_ref().filter(|_| self.is_alive()).ok_or_else(library::absent)?;
        Ok(call(running.jack.client()))
    }

    pub fn add(
        &self,
        register: impl FnOnce(&Client) -> Result<PortEnd>,
        shared: &Arc<Shared>,
        reading: Option<Reading>,
    ) -> Result<()> {
        let mut running = self.session.running.lock();
        let running = running.as_mut().filter(|_| self.is_alive()).ok_or_else(library::absent)?;
        if running.ports == MAX_PORTS {
            return Err(Error::OpenFailed(format!(
                "a JACK client is limited to {MAX_PORTS} ports"
            )));
        }
        let slot = Slot { end: register(running.jack.client())?, shared: Arc::clone(shared) };
        self.session
            .signals
            .readings
            .lock()
            .extend(reading.map(|reading| (Arc::clone(shared), reading)));
        running.ports += usize::from(running.added.push(slot).is_ok());
        Ok(())
    }

    pub fn remove(&self, shared: &Arc<Shared>) {
        shared.closing.store(true, SeqCst);
        self.session.signals.readings.lock().retain(|(other, _)| !Arc::ptr_eq(other, shared));
        // The slot holds the only other reference. If the server hangs, a later call frees it.
        self.wait_until(|| {
            let retired = self.session.running.lock().as_mut().map(Running::take_retired);
            retired.into_iter().flatten().for_each(|slot| self.unregister(slot));
            Arc::strong_count(shared) == 1
        });
    }

    fn unregister(&self, slot: Slot) {
        let (port, is_output) = match &slot.end {
            PortEnd::Input { port, .. } => (port.clone_unowned(), false),
            PortEnd::Output { port, .. } => (port.clone_unowned(), true),
        };
        let is_linked = || matches!(self.with(|_| port.connected_count()), Ok(Ok(1..)));
        // PipeWire leaves a client the memory of a link that goes with its port. 0.3 may later take
        // that for another link's buffers, and the client crashes as it reads them. JACK 2 keeps
        // the link to the period's end, and mixes nothing into an input whose source has gone.
        if (is_output || pipewire::is_loaded())
            && is_linked()
            && matches!(self.with(|jack| jack.disconnect(&port)), Ok(Ok(())))
        {
            let deadline = Instant::now() + UNLINK_PATIENCE;
            self.wait_until(|| !is_linked() || Instant::now() > deadline);
        }
        let _ = self.with(|jack| self.session.signals.notifier.unregister(jack, port));
    }

    /// JACK's thread can't signal a condition variable, so its progress is polled.
    pub fn wait_until(&self, mut done: impl FnMut() -> bool) -> bool {
        let deadline = Instant::now() + SERVER_PATIENCE;
        while self.is_alive() && Instant::now() < deadline {
            if done() {
                return true;
            }
            thread::sleep(Duration::from_millis(1));
        }
        false
    }

    pub fn catch_up(&self) {
        self.session.signals.catch_up();
    }
}

impl Session {
    pub fn is_alive(&self) -> bool {
        self.signals.is_alive()
    }

    pub fn close(&self) {
        let Some(running) = self.running.lock().take() else { return };
        if !self.is_alive() && pipewire::is_loaded() {
            // Closing a client whose server has gone can crash there, so it is left asleep.
            return std::mem::forget(running);
        }
        if !self.is_alive() {
            // libjack cancels its threads wherever they are, and that aborts the program if one
            // is still in the callback that told us of the server's end.
            thread::sleep(Duration::from_millis(100));
        }
        let _ = crate::panics::catch(|| drop(running));
    }
}

impl Drop for JackClient {
    fn drop(&mut self) {
        library::exclusively(|| self.session.close());
        self.session.signals.stop_serving();
        if let Some(reader) = self.reader.take() {
            let _ = reader.join();
        }
    }
}

impl Running {
    fn take_retired(&mut self) -> Vec<Slot> {
        let retired: Vec<Slot> = std::iter::from_fn(|| self.retired.pop().ok()).collect();
        self.ports -= retired.len();
        retired
    }
}
