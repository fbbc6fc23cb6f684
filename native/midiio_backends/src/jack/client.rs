//! One running JACK client, shared by all ports with its name.

use std::ffi::c_void;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};
use std::thread::{self, JoinHandle, Thread};
use std::time::{Duration, Instant};

use jack::{AsyncClient, Client, ClientStatus, Control, NotificationHandler, PortId};
use parking_lot::Mutex;
use rtrb::{Consumer, Producer, RingBuffer};

use super::dialect::MOST_BYTES_PER_PERIOD;
use super::dropouts::Dropouts;
use super::notifier::Notifier;
use super::process::{PortEnd, Process, Shared, Slot};
use super::reader::Reading;
use super::{library, pipewire};
use crate::error::{Error, Result};

const MAX_PORTS: usize = 1024;
/// No event is larger than a port's buffer, which is 32 KiB in JACK 2 and PipeWire.
const LARGEST_EVENT: usize = 64 << 10;
/// For what takes the server a period or two, unless it is waiting for a client that has died.
const SERVER_PATIENCE: Duration = Duration::from_secs(15);
/// A patchbay may link a port again at once.
const UNLINK_PATIENCE: Duration = Duration::from_secs(1);

/// Removes the links of the port with this name, and tells whether it could.
type Unlink = fn(&str) -> bool;

#[derive(Default)]
struct Signals {
    dead: AtomicBool,
    changed: AtomicBool,
    stop: AtomicBool,
    notifier: Notifier,
    reader: OnceLock<Thread>,
    readings: Mutex<Vec<(Arc<Shared>, Reading)>>,
}

struct Notifications(Arc<Signals>);

struct Running {
    jack: AsyncClient<Notifications, Process>,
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
}

impl JackClient {
    pub fn start(client: Client) -> Result<Arc<Self>> {
        let signals = Arc::<Signals>::default();
        let shared = Arc::clone(&signals);
        let reader =
            thread::Builder::new().name("midiio JACK".into()).spawn(move || shared.serve());
        let reader = reader.map_err(|error| Error::OpenFailed(error.to_string()))?;
        let (added, added_end) = RingBuffer::new(MAX_PORTS);
        let (retired_end, retired) = RingBuffer::new(MAX_PORTS);
        let notifications = Notifications(Arc::clone(&signals));
        signals.reader.get_or_init(|| reader.thread().clone());
        let process = Process {
            slots: Vec::with_capacity(MAX_PORTS),
            added: added_end,
            retired: retired_end,
            reader: reader.thread().clone(),
            scratch: vec![0; MOST_BYTES_PER_PERIOD],
            dropouts: pipewire::is_loaded().then(Dropouts::default),
        };
        let session = Arc::new(Session { running: Mutex::new(None), signals });
        let started = Self { session, reader: Some(reader) };
        started.session.signals.hear_plain_shutdown(&client);
        // SAFETY: it is activated below, and the session keeps the signals until it is closed.
        unsafe { started.session.signals.notifier.listen(&client) };
        let jack = client
            .activate_async(notifications, process)
            .map_err(|error| library::failed("start a client", &error))?;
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
        Ok(call(running.jack.as_client()))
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
        let slot = Slot { end: register(running.jack.as_client())?, shared: Arc::clone(shared) };
        self.session
            .signals
            .readings
            .lock()
            .extend(reading.map(|reading| (Arc::clone(shared), reading)));
        running.ports += usize::from(running.added.push(slot).is_ok());
        Ok(())
    }

    pub fn remove(&self, shared: &Arc<Shared>, unlink: Unlink) {
        shared.closing.store(true, SeqCst);
        self.session.signals.readings.lock().retain(|(other, _)| !Arc::ptr_eq(other, shared));
        // The slot holds the only other reference. If the server hangs, a later call frees it.
        self.wait_until(|| {
            let retired = self.session.running.lock().as_mut().map(Running::take_retired);
            retired.into_iter().flatten().for_each(|slot| self.unregister(slot, unlink));
            Arc::strong_count(shared) == 1
        });
    }

    fn unregister(&self, slot: Slot, unlink: Unlink) {
        let (port, is_output) = match &slot.end {
            PortEnd::Input { port, .. } => (port.clone_unowned(), false),
            PortEnd::Output { port, .. } => (port.clone_unowned(), true),
        };
        let is_linked = || matches!(self.with(|_| port.connected_count()), Ok(Ok(1..)));
        let is_unlinking = if pipewire::is_loaded() {
            // It leaves a client the memory of a link that goes with its port. 0.3 may later take
            // that for another link's buffers, and the client crashes as it reads them.
            is_linked() && matches!(self.with(|_| port.name()), Ok(Ok(name)) if unlink(&name))
        } else {
            // A link lasts to the period's end, and JACK 2 mixes nothing into an input that is
            // linked to a port that has gone.
            is_output
                && is_linked()
                && matches!(self.with(|jack| jack.disconnect(&port)), Ok(Ok(())))
        };
        if is_unlinking {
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
        self.session.signals.deliver(&mut vec![0; LARGEST_EVENT]);
    }
}

impl Session {
    pub fn is_alive(&self) -> bool {
        !self.signals.dead.load(SeqCst)
    }

    pub fn close(&self) {
        let Some(running) = self.running.lock().take() else { return };
        if !self.is_alive() && pipewire::is_loaded() {
            // Closing a client whose server has gone can crash there, so it is left asleep.
            return std::mem::forget((running, Arc::clone(&self.signals)));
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
        self.session.signals.stop.store(true, SeqCst);
        if let Some(reader) = self.reader.take() {
            reader.thread().unpark();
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

impl Signals {
    /// PipeWire 0.3 calls only this kind of callback, which the `jack` crate doesn't register.
    fn hear_plain_shutdown(&self, client: &Client) {
        unsafe extern "C" fn shutdown(signals: *mut c_void) {
            // SAFETY: the session keeps the signals until its client is closed, or else for good.
            unsafe { signals.cast::<Signals>().as_ref() }.inspect(|signals| signals.end());
        }
        let signals = std::ptr::from_ref(self).cast_mut().cast();
        // SAFETY: the client is open and not active yet.
        unsafe { jack::jack_sys::jack_on_shutdown(client.raw(), Some(shutdown), signals) };
    }

    /// Does only what a signal handler may do.
    fn end(&self) {
        self.dead.store(true, SeqCst);
        self.change();
    }

    fn change(&self) {
        self.changed.store(true, SeqCst);
        self.reader.get().inspect(|reader| reader.unpark());
    }

    fn serve(&self) {
        let mut scratch = vec![0; LARGEST_EVENT];
        while !self.stop.load(SeqCst) {
            if self.changed.swap(false, SeqCst) {
                library::announce();
            }
            if !self.deliver(&mut scratch) {
                thread::park();
            }
        }
    }

    fn deliver(&self, scratch: &mut [u8]) -> bool {
        self.readings.lock().iter_mut().fold(false, |more, (shared, reading)| {
            reading.deliver(shared.mixed.load(SeqCst), scratch) | more
        })
    }
}

impl NotificationHandler for Notifications {
    unsafe fn shutdown(&mut self, _: ClientStatus, _: &str) {
        self.0.end();
    }

    fn port_registration(&mut self, _: &Client, _: PortId, _: bool) {
        self.0.change();
    }

    fn ports_connected(&mut self, _: &Client, _: PortId, _: PortId, _: bool) {
        self.0.change();
    }

    /// The other two may come before their change can be seen. This one comes after.
    fn graph_reorder(&mut self, _: &Client) -> Control {
        self.0.change();
        Control::Continue
    }
}
