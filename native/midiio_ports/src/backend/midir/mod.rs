//! The portable backend: CoreMIDI, WinMM and ALSA, through midir.
//!
//! midir unwraps what the system returns, so every call into it is made under `panics::catch`.

mod clients;
mod offload;
#[cfg_attr(target_os = "linux", path = "linux.rs")]
#[cfg_attr(not(target_os = "linux"), path = "portable.rs")]
mod platform;
#[cfg(target_os = "macos")]
mod run_loop;
#[cfg_attr(unix, path = "virtual_unix.rs")]
#[cfg_attr(not(unix), path = "virtual_none.rs")]
mod virtual_ports;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use midir::{ConnectError, MidiInput, MidiInputConnection, MidiOutput, MidiOutputConnection};

use self::clients::Client;
use self::platform::{Platform, Tie};
use super::{Announcer, Backend, Connection, Endpoint, Opened, Writer};
use crate::error::{Error, Result};
use crate::input::Input;
use crate::panics;
use crate::port_info::{Direction, PortInfo, cut};
use crate::presence::Changes;
use crate::reporter::Reporter;
use crate::runtime::Task;

/// midir announces nothing.
const POLL: Duration = Duration::from_millis(250);

pub struct Midir {
    changes: Changes,
    platform: Arc<Platform>,
}

struct Polling {
    _task: Task,
}

impl Announcer for Polling {}

impl Midir {
    pub fn new(changes: Changes) -> Self {
        Self { changes, platform: Arc::default() }
    }

    fn connect<C: Client, T>(
        &self,
        endpoint: &Endpoint,
        client: &str,
        connect: impl FnOnce(C, Option<C::Port>, &str) -> Result<T>,
    ) -> Result<(T, Tie, PortInfo)> {
        self.platform.prepare()?;
        let midir = guarded(|| C::get(cut(client, platform::MAX_NAME)))?;
        let (name, port) = match endpoint {
            Endpoint::Virtual(name) => (cut(name, platform::MAX_NAME).to_owned(), None),
            Endpoint::Link(info) => {
                let port = guarded(|| midir.find(&info.id).ok_or(Error::Disconnected))?;
                (info.link_name(platform::MAX_NAME), Some(port))
            }
        };
        self.platform.connect(endpoint, C::DIRECTION, || guarded(|| connect(midir, port, &name)))
    }
}

fn guarded<T>(call: impl FnOnce() -> Result<T>) -> Result<T> {
    panics::catch(call).map_err(|text| Error::OpenFailed(format!("midir failed: {text}")))?
}

/// Keeps the client that midir hands back with its error.
fn refused<C: Client>(client: &str, error: ConnectError<C>) -> Error {
    let text = error.to_string();
    error.into_inner().recycle(client);
    Error::OpenFailed(text)
}

impl Backend for Midir {
    fn list(&self, direction: Direction) -> Result<Vec<PortInfo>> {
        self.platform.prepare()?;
        let ports = guarded(|| clients::list(direction))?;
        let described =
            ports.into_iter().filter_map(|(id, name)| self.platform.describe(id, name, direction));
        Ok(described.filter(|info| !info.is_link()).collect())
    }

    fn open_input(&self, endpoint: &Endpoint, client: &str, input: Arc<Input>) -> Result<Opened> {
        let deaf = Arc::new(AtomicBool::new(false));
        let callback = Callback { input, deaf: Arc::clone(&deaf), changes: self.changes.clone() };
        let callback = move |_, bytes: &[u8], _: &mut ()| callback.feed(bytes);
        let (midir, tie, info) =
            self.connect(endpoint, client, |midir: MidiInput, port, name| match port {
                Some(port) => {
                    midir.connect(&port, name, callback, ()).map_err(|error| refused(client, error))
                }
                None => virtual_ports::input(midir, client, name, callback),
            })?;
        Ok(Opened {
            info,
            connection: Box::new(Listening {
                midir: Some(midir),
                client: client.into(),
                deaf,
                tie,
            }),
        })
    }

    fn open_output(
        &self,
        endpoint: &Endpoint,
        client: &str,
        reporter: Arc<Reporter>,
    ) -> Result<(Opened, Box<dyn Writer>)> {
        let (midir, tie, info) =
            self.connect(endpoint, client, |midir: MidiOutput, port, name| match port {
                Some(port) => midir.connect(&port, name).map_err(|error| refused(client, error)),
                None => virtual_ports::output(midir, client, name),
            })?;
        let writer = tie.writer(Sending { midir: Some(midir), client: client.into() }, reporter)?;
        Ok((Opened { info, connection: Box::new(tie) }, writer))
    }

    fn announce(&self) -> Result<Box<dyn Announcer>> {
        let changes = self.changes.clone();
        let task = Task::spawn(async move {
            loop {
                tokio::time::sleep(POLL).await;
                changes.notify();
            }
        });
        Ok(Box::new(Polling { _task: task }))
    }
}

/// Lives on midir's thread.
struct Callback {
    input: Arc<Input>,
    deaf: Arc<AtomicBool>,
    changes: Changes,
}

impl Callback {
    fn feed(&self, bytes: &[u8]) {
        // midir's own times start from another zero on each port, so they are not used.
        self.input.feed(0, Instant::now(), bytes);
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
    client: String,
    deaf: Arc<AtomicBool>,
    tie: Tie,
}

impl Connection for Listening {
    fn is_alive(&self) -> bool {
        !self.deaf.load(Relaxed) && self.tie.is_alive()
    }
}

impl Drop for Listening {
    fn drop(&mut self) {
        let Some(midir) = self.midir.take() else { return };
        // On CoreMIDI, `close` takes the callback's data before it stops the callback, which would
        // panic in the system's thread. So a client is only taken back from a device that has gone.
        let quiet = !self.tie.is_alive();
        let _ =
            panics::catch(
                || if quiet { midir.close().0.recycle(&self.client) } else { drop(midir) },
            );
    }
}

struct Sending {
    midir: Option<MidiOutputConnection>,
    client: String,
}

impl Sending {
    fn send(&mut self, bytes: &[u8]) -> bool {
        self.midir
            .as_mut()
            .is_some_and(|midir| panics::catch(|| midir.send(bytes).is_ok()) == Ok(true))
    }
}

impl Drop for Sending {
    fn drop(&mut self) {
        let _ =
            panics::catch(|| self.midir.take().map(|midir| midir.close().recycle(&self.client)));
    }
}
