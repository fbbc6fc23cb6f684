//! Reaching the JACK server, and doing so again after it has gone.

use std::ffi::CStr;
use std::fs::File;
use std::sync::{Arc, Once, Weak, mpsc};

use jack::{Client, ClientOptions, ClientStatus, LoggerType};
use parking_lot::Mutex;

use super::client::{JackClient, Session};
use super::dialect::Dialect;
use super::library::{LIBRARY, OPENING_OR_CLOSING, absent, exclusively};
use super::pipewire;
use crate::error::{Error, Result};
use crate::port_info::cut;
use crate::{exit, panics};

/// JACK 2 allows 63 bytes, and adds "-01" to a name that is taken.
const MAX_CLIENT_NAME: usize = 60;
/// Well above what a new client takes.
const SPARE_DESCRIPTORS: usize = 32;

static CLIENTS: Mutex<Vec<Known>> = Mutex::new(Vec::new());

#[derive(Clone)]
struct Known {
    /// `None` for the listener.
    name: Option<String>,
    client: Weak<JackClient>,
    session: Weak<Session>,
}

/// The oldest running client with this name, or with any name.
pub fn running(name: Option<&str>) -> Option<Arc<JackClient>> {
    oldest(|known| known.is_some() && (name.is_none() || name == known))
}

fn oldest(is_wanted: impl Fn(Option<&str>) -> bool) -> Option<Arc<JackClient>> {
    let known = CLIENTS.lock().clone();
    let wanted = known.into_iter().filter(|known| is_wanted(known.name.as_deref()));
    wanted.filter_map(|known| known.client.upgrade()).find(|client| client.is_alive())
}

pub fn client(name: &str) -> Result<Arc<JackClient>> {
    exclusively(|| {
        if let Some(client) = running(Some(name)) {
            return Ok(client);
        }
        load_library()?;
        let mut elders = Vec::new();
        if pipewire::is_loaded() {
            // Ids are the oldest client's names, so it stays for as long as any other.
            elders.extend(running(None));
            elders.push(listener()?);
        }
        Ok(remember(Some(name), JackClient::start(open(name)?, elders)?))
    })
}

/// A client of PipeWire 1.4 that is told of changes keeps each dead object until it has been told.
/// Meanwhile it takes that for whatever gets its number: it misses links, and destroys others'
/// objects. So one client that has no ports is told, for all the rest.
fn listener() -> Result<Arc<JackClient>> {
    match oldest(|name| name.is_none()) {
        Some(listener) => Ok(listener),
        None => Ok(remember(None, JackClient::start(open("midiio listener")?, Vec::new())?)),
    }
}

fn remember(name: Option<&str>, client: Arc<JackClient>) -> Arc<JackClient> {
    let mut clients = CLIENTS.lock();
    clients.retain(|known| known.session.strong_count() > 0);
    let session = Arc::downgrade(&client.session);
    clients.push(Known { name: name.map(Into::into), client: Arc::downgrade(&client), session });
    client
}

/// Asks through a running client, or else one that lives only for the question.
pub fn ask<T>(question: impl FnOnce(&Client) -> T) -> Result<T> {
    match running(None) {
        Some(client) => client.with(question),
        None => exclusively(|| open("midiio list").map(|client| question(&client))),
    }
}

/// For a library that a running client has loaded.
pub fn dialect() -> Result<Dialect> {
    exclusively(|| pipewire::dialect(|| open("midiio trial")))
}

fn sessions() -> Vec<Arc<Session>> {
    CLIENTS.lock().iter().filter_map(|known| known.session.upgrade()).collect()
}

/// A synchronous server stops all its clients for seconds when one vanishes in mid-period.
extern "C" fn leave() {
    exit::run_hook();
    let (done, left) = mpsc::channel();
    // On a thread, since a server that hangs never answers.
    let close_all = move || {
        // No client may start between now and the end of the process.
        std::mem::forget(OPENING_OR_CLOSING.lock());
        sessions().iter().filter(|session| session.is_alive()).for_each(|session| session.close());
        let _ = done.send(());
    };
    if std::thread::Builder::new().spawn(close_all).is_ok() {
        let _ = left.recv_timeout(exit::time_left());
    }
}

/// The `jack` crate would remember a failure for good, so it is only called once this has worked.
fn load_library() -> Result<()> {
    check_descriptors()?;
    // SAFETY: the name is a C string. The handle is kept for the life of the process.
    if !unsafe { libc::dlopen(LIBRARY.as_ptr(), libc::RTLD_LAZY) }.is_null() {
        return Ok(());
    }
    // SAFETY: after a failure, `dlerror` gives a C string that lasts until this thread's next call.
    let cause = unsafe { CStr::from_ptr(libc::dlerror()) }.to_string_lossy();
    Err(Error::BackendUnavailable(format!(
        "cannot load JACK: {cause}; install jackd2 or pipewire-jack"
    )))
}

/// JACK 2 crashes if descriptors run out while it opens its metadata store.
fn check_descriptors() -> Result<()> {
    let spare: std::io::Result<Vec<File>> =
        (0..SPARE_DESCRIPTORS).map(|_| File::open("/dev/null")).collect();
    spare.map(drop).map_err(|error| {
        Error::BackendUnavailable(format!(
            "JACK needs {SPARE_DESCRIPTORS} free file descriptors: {error}; close some, or raise \
             `ulimit -n`"
        ))
    })
}

fn open(name: &str) -> Result<Client> {
    load_library()?;
    // With a new client, JACK 2 frees all those of a server that has gone, under their owners.
    sessions().iter().filter(|session| !session.is_alive()).for_each(|session| session.close());
    let opened = panics::catch(|| {
        static FIRST: Once = Once::new();
        FIRST.call_once(|| {
            jack::set_logger(LoggerType::None);
            exit::register(leave);
        });
        if pipewire::is_loaded() {
            pipewire::keep_bytes_unchanged();
        }
        let connect = || Client::new(cut(name, MAX_CLIENT_NAME), ClientOptions::NO_START_SERVER);
        let retries = if pipewire::is_loaded() { pipewire::OPENING_RETRIES } else { 0 };
        (0..retries).fold(connect(), |opened, _| match opened {
            Err(jack::Error::ClientError(status))
                if !status.contains(ClientStatus::SERVER_FAILED) =>
            {
                connect()
            }
            settled => settled,
        })
    });
    let opened = opened.map_err(|text| {
        Error::BackendUnavailable(format!("the JACK library is too old: {text}"))
    })?;
    opened.map(|(client, _)| client).map_err(|_| absent())
}
