//! Opens clients on the JACK server, and keeps the process-wide list of them.
//!
//! The list holds weak references, so a client closes when its last user drops it. When a server
//! has gone, its clients are passed over, and the next request opens a client on the next server.

use std::fs::File;
use std::sync::{Arc, Once, Weak, mpsc};

use jack::{Client, ClientOptions, ClientStatus, LoggerType};
use parking_lot::Mutex;

use super::client::{JackClient, JackSession};
use super::dialect::JackDialect;
use super::library::{self, LIFECYCLE_LOCK, with_lifecycle_lock};
use super::{pipewire, probe, properties, repairs};
use crate::error::{Error, Result};
use crate::port_info::truncate_name;
use crate::{exit, panics};

/// JACK 2 allows 63 bytes, and appends "-01" to a name that is taken.
const MAX_CLIENT_NAME: usize = 60;
/// This is well above the number of file descriptors that a new client uses.
const SPARE_DESCRIPTORS: usize = 32;
/// PipeWire 0.3 refuses a new client if an object is destroyed while it describes the graph to it.
const PIPEWIRE_CONNECT_RETRIES: usize = 5;

/// All clients, oldest first.
static CLIENTS: Mutex<Vec<JackClientEntry>> = Mutex::new(Vec::new());

#[derive(Clone)]
struct JackClientEntry {
    /// The client name that was asked for, or `None` for the [`listener`].
    name: Option<String>,
    client: Weak<JackClient>,
    session: Weak<JackSession>,
}

/// Returns the running client with this name, and starts one if there is none.
pub fn client(name: &str) -> Result<Arc<JackClient>> {
    with_lifecycle_lock(|| {
        if let Some(client) = find_running(|entry| entry.name.as_deref() == Some(name)) {
            return Ok(client);
        }
        load_library()?;
        let mut dependencies = Vec::new();
        if pipewire::is_loaded() {
            // Port ids are the oldest client's names, so it must stay open as long as any other.
            dependencies.extend(oldest_client());
            dependencies.push(listener()?);
        }
        let client = JackClient::start(open(name)?, dependencies)?;
        Ok(register(Some(name), client))
    })
}

/// The oldest running client other than the [`listener`].
pub fn oldest_client() -> Option<Arc<JackClient>> {
    find_running(|entry| entry.name.is_some())
}

/// Runs `call` on the oldest client, or on a temporary one if none is running.
pub fn query<T>(call: impl FnOnce(&Client) -> T) -> Result<T> {
    match oldest_client() {
        Some(client) => client.with(call),
        None => with_lifecycle_lock(|| open("midiio list").map(|client| call(&client))),
    }
}

/// The server's dialect. A client must be running, so that libjack is loaded.
pub fn dialect() -> Result<JackDialect> {
    with_lifecycle_lock(|| probe::dialect(|| open("midiio trial")))
}

/// Returns the client that watches PipeWire's graph for all the others, and starts it if necessary.
///
/// On PipeWire 1.4, a client that watches the graph keeps each dead object until its callbacks have
/// run. Meanwhile it mistakes any new object with the same number for the dead one, so it misses
/// connections and can destroy other clients' objects. The listener therefore has no ports.
fn listener() -> Result<Arc<JackClient>> {
    if let Some(listener) = find_running(|entry| entry.name.is_none()) {
        return Ok(listener);
    }
    let listener = JackClient::start(open("midiio listener")?, Vec::new())?;
    Ok(register(None, listener))
}

/// The oldest client that `is_match` accepts and whose server is still there.
fn find_running(is_match: impl Fn(&JackClientEntry) -> bool) -> Option<Arc<JackClient>> {
    // The search may drop a client's last reference, which must not happen under the list's lock.
    let entries = CLIENTS.lock().clone();
    let matching = entries.into_iter().filter(is_match);
    matching.filter_map(|entry| entry.client.upgrade()).find(|client| client.is_alive())
}

fn register(name: Option<&str>, client: Arc<JackClient>) -> Arc<JackClient> {
    let mut entries = CLIENTS.lock();
    entries.retain(|entry| entry.session.strong_count() > 0);
    entries.push(JackClientEntry {
        name: name.map(Into::into),
        client: Arc::downgrade(&client),
        session: Arc::downgrade(&client.session),
    });
    client
}

fn sessions() -> Vec<Arc<JackSession>> {
    CLIENTS.lock().iter().filter_map(|entry| entry.session.upgrade()).collect()
}

/// Opens a client without activating it. The caller must hold [`LIFECYCLE_LOCK`].
fn open(name: &str) -> Result<Client> {
    load_library()?;
    // When a client is opened, JACK 2 frees all clients of a server that has gone, although their
    // owners still point to them. They must therefore be closed first.
    for session in sessions() {
        if !session.is_alive() {
            session.close();
        }
    }
    // The `jack` crate panics if libjack lacks a function that it needs.
    let connected = panics::catch(|| {
        configure_library();
        connect(truncate_name(name, MAX_CLIENT_NAME))
    });
    match connected {
        Ok(Ok((client, _status))) => {
            repairs::ignore_errors_about_removed_objects(&client);
            Ok(client)
        }
        Ok(Err(_)) => Err(library::no_server()),
        Err(text) => Err(Error::BackendUnavailable(format!("the JACK library is too old: {text}"))),
    }
}

fn configure_library() {
    static CONFIGURE: Once = Once::new();
    CONFIGURE.call_once(|| {
        jack::set_logger(LoggerType::None);
        exit::register(close_clients_at_exit);
    });
    if pipewire::is_loaded() {
        properties::install();
    }
}

fn connect(name: &str) -> std::result::Result<(Client, ClientStatus), jack::Error> {
    let mut retries = if pipewire::is_loaded() { PIPEWIRE_CONNECT_RETRIES } else { 0 };
    loop {
        match Client::new(name, ClientOptions::NO_START_SERVER) {
            Err(jack::Error::ClientError(status))
                if retries > 0 && !status.contains(ClientStatus::SERVER_FAILED) =>
            {
                retries -= 1;
            }
            result => return result,
        }
    }
}

fn load_library() -> Result<()> {
    check_spare_descriptors()?;
    library::load()
}

/// JACK 2 crashes if file descriptors run out while it opens its metadata store.
fn check_spare_descriptors() -> Result<()> {
    let spare: std::io::Result<Vec<File>> =
        (0..SPARE_DESCRIPTORS).map(|_| File::open("/dev/null")).collect();
    match spare {
        Ok(_) => Ok(()),
        Err(error) => Err(Error::BackendUnavailable(format!(
            "JACK needs {SPARE_DESCRIPTORS} free file descriptors: {error}; close some, or raise \
             `ulimit -n`"
        ))),
    }
}

/// Closes every client when the process exits. A synchronous server would otherwise stall all its
/// other clients for seconds, because ours would vanish in the middle of a period.
extern "C" fn close_clients_at_exit() {
    // The outputs must send their last messages while the clients are still open.
    exit::run_hook();
    let (done_sender, done_receiver) = mpsc::channel();
    let close_all = move || {
        // The lock is never released, so that no client can start before the process ends.
        std::mem::forget(LIFECYCLE_LOCK.lock());
        for session in sessions() {
            if session.is_alive() {
                session.close();
            }
        }
        let _ = done_sender.send(());
    };
    // The work is done on another thread, because a server that hangs never answers.
    if std::thread::Builder::new().spawn(close_all).is_ok() {
        let _ = done_receiver.recv_timeout(exit::time_left());
    }
}
