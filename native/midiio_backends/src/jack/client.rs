//! One running JACK client, which all ports with the same client name share.
//!
//! JACK runs the client's [process callback](super::process) on a real-time thread, once in each
//! period (one audio buffer). The callback must not take a lock or free memory, so ports are handed
//! to it through one lock-free queue, and come back through another to be unregistered here.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use jack::Client;
use parking_lot::Mutex;
use rtrb::{Consumer, Producer, RingBuffer};

use super::callbacks::ActivatedJackClient;
use super::dialect::MAX_BYTES_PER_PERIOD;
use super::dispatcher::JackDispatcher;
use super::dropouts::DropoutDetector;
use super::process::{JackPortIo, JackPortSlot, JackPortState, JackProcessor};
use super::reader::JackInputReader;
use super::{library, pipewire, repairs};
use crate::error::{Error, Result};

const MAX_PORTS: usize = 1024;
/// The longest wait for a change to a port to take effect. The server usually needs a period or
/// two, but much longer while it waits for a dead client.
const SERVER_TIMEOUT: Duration = Duration::from_secs(15);
/// The wait for a port to be disconnected has a limit, because a patchbay may reconnect it at once.
const DISCONNECT_TIMEOUT: Duration = Duration::from_secs(1);
/// The time that libjack's thread gets to return from our shutdown callback.
const SHUTDOWN_GRACE: Duration = Duration::from_millis(100);

/// A client and its [dispatcher thread](super::dispatcher), which delivers what its inputs receive.
///
/// Ports and hot-plug monitors hold it in an `Arc`, and the last of them closes it. A client whose
/// server has gone stays dead, and [`super::server`] starts a new one for later ports.
pub struct JackClient {
    pub session: Arc<JackSession>,
    dispatcher_thread: Option<JoinHandle<()>>,
    /// The clients that must stay open for as long as this one. Only PipeWire needs any, and
    /// [`super::server::client`] chooses them.
    _dependencies: Vec<Arc<Self>>,
}

/// The part of a client that holds libjack's resources.
///
/// A dead client must be closed before another is opened, even if its [`JackClient`] is still in
/// use or is being dropped. The session has an `Arc` of its own so that [`super::server`] can
/// still reach it and close it.
#[derive(Default)]
pub struct JackSession {
    /// This is `None` once the session has been closed.
    open: Mutex<Option<OpenJackSession>>,
    dispatcher: Arc<JackDispatcher>,
}

/// The activated client, and our ends of the two queues to its process callback.
struct OpenJackSession {
    jack: ActivatedJackClient,
    added: Producer<JackPortSlot>,
    retired: Consumer<JackPortSlot>,
    /// The ports that have been added and not yet taken back.
    port_count: usize,
}

impl JackClient {
    /// Starts the dispatcher thread and activates `client`.
    ///
    /// The new client keeps its `dependencies` open, and relies on one of them to watch the graph
    /// (the server's ports and connections) for changes. If it has none, it watches the graph
    /// itself.
    pub fn start(client: Client, dependencies: Vec<Arc<Self>>) -> Result<Arc<Self>> {
        let dispatcher = Arc::<JackDispatcher>::default();
        let handle = dispatcher.spawn().map_err(|error| Error::OpenFailed(error.to_string()))?;
        let (added_producer, added_consumer) = RingBuffer::new(MAX_PORTS);
        let (retired_producer, retired_consumer) = RingBuffer::new(MAX_PORTS);
        let processor = JackProcessor {
            slots: Vec::with_capacity(MAX_PORTS),
            added: added_consumer,
            retired: retired_producer,
            dispatcher_thread: handle.thread().clone(),
            scratch: vec![0; MAX_BYTES_PER_PERIOD],
            dropouts: pipewire::is_loaded().then(DropoutDetector::default),
        };
        let watches_graph = dependencies.is_empty();
        let session = JackSession { open: Mutex::new(None), dispatcher: Arc::clone(&dispatcher) };
        // This value is built first so that its `drop` stops the thread if the activation fails.
        let started = Self {
            session: Arc::new(session),
            dispatcher_thread: Some(handle),
            _dependencies: dependencies,
        };
        let jack = ActivatedJackClient::new(client, processor, dispatcher, watches_graph)?;
        *started.session.open.lock() = Some(OpenJackSession {
            jack,
            added: added_producer,
            retired: retired_consumer,
            port_count: 0,
        });
        Ok(Arc::new(started))
    }

    pub fn is_alive(&self) -> bool {
        self.session.is_alive()
    }

    /// Runs `call` under the session's lock, unless the client is closed or its server has gone.
    /// The lock keeps the client from being closed while `call` uses libjack.
    pub fn with<T>(&self, call: impl FnOnce(&Client) -> T) -> Result<T> {
        match &*self.session.open.lock() {
            Some(open) if self.is_alive() => Ok(call(open.jack.client())),
            _ => Err(library::no_server()),
        }
    }

    /// Registers a port and hands it to the process callback. Only an input has a `reader`.
    pub fn add_port(
        &self,
        register: impl FnOnce(&Client) -> Result<JackPortIo>,
        state: &Arc<JackPortState>,
        reader: Option<JackInputReader>,
    ) -> Result<()> {
        let mut guard = self.session.open.lock();
        let open = match &mut *guard {
            Some(open) if self.is_alive() => open,
            _ => return Err(library::no_server()),
        };
        if open.port_count == MAX_PORTS {
            let text = format!("a JACK client is limited to {MAX_PORTS} ports");
            return Err(Error::OpenFailed(text));
        }
        let slot = JackPortSlot { io: register(open.jack.client())?, state: Arc::clone(state) };
        if let Some(reader) = reader {
            self.session.dispatcher.add_input(Arc::clone(state), reader);
        }
        if open.added.push(slot).is_ok() {
            open.port_count += 1;
        }
        Ok(())
    }

    /// Takes a port back from the process callback and unregisters it. If the server hangs, the
    /// wait times out, and a later call unregisters the port.
    pub fn remove_port(&self, state: &Arc<JackPortState>) {
        state.is_closing.store(true, SeqCst);
        self.session.dispatcher.remove_input(state);
        self.wait_until(|| {
            for slot in self.session.take_retired() {
                self.unregister(slot);
            }
            // The port's slot holds the only other reference, whichever thread unregisters it.
            Arc::strong_count(state) == 1
        });
    }

    fn unregister(&self, slot: JackPortSlot) {
        let (port, is_output) = match &slot.io {
            JackPortIo::Input(input) => (input.port.clone_unowned(), false),
            JackPortIo::Output(output) => (output.port.clone_unowned(), true),
        };
        // Both kinds of server mishandle a port that is unregistered while it is connected.
        // - PipeWire leaves the connection's memory with the client. Version 0.3 may later mistake
        //   it for another connection's buffers, and the client crashes when it reads them.
        // - JACK 2 keeps an output's connection until the period ends. The input at the other end
        //   then gets nothing in that period, not even from its other sources.
        let must_disconnect = is_output || pipewire::is_loaded();
        let is_connected = || matches!(self.with(|_| port.connected_count()), Ok(Ok(1..)));
        if must_disconnect
            && is_connected()
            && let Ok(Ok(())) = self.with(|jack| jack.disconnect(&port))
        {
            let deadline = Instant::now() + DISCONNECT_TIMEOUT;
            self.wait_until(|| !is_connected() || Instant::now() > deadline);
        }
        let _ = self.with(|jack| {
            repairs::prevent_double_free(jack, &port);
            self.session.dispatcher.unregistrar.unregister(jack, port)
        });
    }

    /// Waits for `is_done`, and returns false if the server goes or the wait times out. It has to
    /// poll, because the process callback must not signal a condition variable.
    pub fn wait_until(&self, mut is_done: impl FnMut() -> bool) -> bool {
        let deadline = Instant::now() + SERVER_TIMEOUT;
        while self.is_alive() && Instant::now() < deadline {
            if is_done() {
                return true;
            }
            thread::sleep(Duration::from_millis(1));
        }
        false
    }

    /// Delivers the events that the process callback has queued for inputs, on the caller's thread.
    pub fn flush_inputs(&self) {
        self.session.dispatcher.flush_inputs();
    }
}

impl Drop for JackClient {
    fn drop(&mut self) {
        library::with_lifecycle_lock(|| self.session.close());
        self.session.dispatcher.stop();
        if let Some(handle) = self.dispatcher_thread.take() {
            let _ = handle.join();
        }
    }
}

impl JackSession {
    /// Whether the server has not shut the client down.
    pub fn is_alive(&self) -> bool {
        self.dispatcher.is_server_alive()
    }

    /// Closes the client if it is still open. The caller must hold [`library::LIFECYCLE_LOCK`].
    pub fn close(&self) {
        let Some(open) = self.open.lock().take() else { return };
        if !self.is_alive() && pipewire::is_loaded() {
            // Closing a PipeWire client whose server has gone can crash, so the client is leaked.
            std::mem::forget(open);
            return;
        }
        if !self.is_alive() {
            // Closing makes libjack cancel its threads wherever they are, which aborts the program
            // if one of them is still inside our shutdown callback.
            thread::sleep(SHUTDOWN_GRACE);
        }
        let _ = crate::panics::catch(|| drop(open));
    }

    /// Takes the ports that the process callback has finished with.
    fn take_retired(&self) -> Vec<JackPortSlot> {
        let mut retired = Vec::new();
        if let Some(open) = &mut *self.open.lock() {
            while let Ok(slot) = open.retired.pop() {
                open.port_count -= 1;
                retired.push(slot);
            }
        }
        retired
    }
}
