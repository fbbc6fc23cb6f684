//! The portable backend: CoreMIDI, WinMM and ALSA, through midir.
//!
//! midir unwraps what the system returns, so every call into it is made under `panics::catch`.

mod clients;
#[cfg(any(windows, test))]
mod offload;
#[cfg_attr(target_os = "linux", path = "linux/mod.rs")]
#[cfg_attr(target_os = "macos", path = "macos/mod.rs")]
#[cfg_attr(windows, path = "windows/mod.rs")]
mod platform;
#[cfg(not(target_os = "macos"))]
mod stamps;
#[cfg_attr(unix, path = "virtual_unix.rs")]
#[cfg_attr(not(unix), path = "virtual_none.rs")]
mod virtual_ports;

use std::sync::Arc;
use std::time::Duration;

use midir::{ConnectError, MidiOutput, MidiOutputConnection};

use self::clients::Client;
use self::platform::{Platform, Tie};
use crate::error::{Error, Result};
use crate::panics;
use crate::port_info::{Direction, PortInfo, cut};
use crate::{Announcer, Backend, Changes, Endpoint, Kind, Opened, Report, Request, Sink, Writer};

/// How often the ports are scanned where the system doesn't announce changes.
const POLL: Duration = Duration::from_millis(250);
/// The thread that feeds an input can't be asked to catch up, so it gets this long before the input
/// is declared disconnected.
#[cfg(unix)]
const LAST_DELIVERIES: Duration = Duration::from_millis(20);

pub const KIND: Kind = Kind { make: |changes| Box::new(Midir::new(changes)), options: &[] };

pub struct Midir {
    platform: Platform,
}

struct Polling(Option<Duration>);

impl Announcer for Polling {
    fn polling(&self) -> Option<Duration> {
        self.0
    }
}

impl Midir {
    pub fn new(changes: Arc<dyn Changes>) -> Self {
        Self { platform: Platform::new(changes) }
    }

    fn connect<C: Client, T>(
        &self,
        endpoint: &Endpoint,
        client: &str,
        connect: impl FnOnce(C, Option<C::Port>, &str) -> Result<T>,
    ) -> Result<(T, Tie, PortInfo)> {
        self.platform.prepare()?;
        let midir = guarded(|| C::get(cut(client, platform::MAX_NAME)))?;
        let open = || match endpoint {
            Endpoint::Virtual(name) => connect(midir, None, cut(name, platform::MAX_NAME)),
            Endpoint::Link(info) => match midir.find(&info.id) {
                Some(port) => connect(midir, Some(port), &info.link_name(platform::MAX_NAME)),
                None => {
                    midir.recycle(client);
                    Err(Error::Disconnected)
                }
            },
        };
        self.platform.connect(endpoint, C::DIRECTION, || guarded(open))
    }
}

fn guarded<T>(call: impl FnOnce() -> Result<T>) -> Result<T> {
    panics::catch(call).map_err(|text| {
        // midir asserts that each of WinMM's devices has a name for its interface.
        if text.contains("buffer.last()") {
            return no_interface_name();
        }
        Error::OpenFailed(format!("midir failed: {text}"))
    })?
}

fn no_interface_name() -> Error {
    Error::BackendUnavailable(
        "a MIDI device's driver tells no interface name, and midir can then open none; unplug that \
         device, or disable it in the Device Manager"
            .into(),
    )
}

/// Keeps the client that midir hands back with its error.
fn refused<C: Client>(client: &str, error: ConnectError<C>) -> Error {
    let text = error.to_string();
    error.into_inner().recycle(client);
    if text.contains("MMSYSERR_ALLOCATED") { in_use() } else { Error::OpenFailed(text) }
}

fn in_use() -> Error {
    Error::OpenFailed(
        "the device is in use, and without Windows MIDI Services it serves one port at a time; close \
         it in the other program, or share this one's output through tracks"
            .into(),
    )
}

impl Backend for Midir {
    fn list(&self, direction: Direction) -> Result<Vec<PortInfo>> {
        self.platform.prepare()?;
        Ok(self.platform.list(direction)?.into_iter().filter(|info| !info.is_link()).collect())
    }

    fn open_input(&self, request: Request, input: Arc<dyn Sink>) -> Result<Opened> {
        let Request { endpoint, client, .. } = request;
        match self.platform.bypass(endpoint) {
            Some(other) => other.open_input(request, input),
            None => platform::input::open(self, endpoint, client, input),
        }
    }

    fn open_output(
        &self,
        request: Request,
        reporter: Arc<dyn Report>,
    ) -> Result<(Opened, Box<dyn Writer>)> {
        let Request { endpoint, client, .. } = request;
        if let Some(other) = self.platform.bypass(endpoint) {
            return other.open_output(request, reporter);
        }
        let (midir, tie, info) =
            self.connect(endpoint, client, |midir: MidiOutput, port, name| match port {
                Some(port) => midir.connect(&port, name).map_err(|error| refused(client, error)),
                None => virtual_ports::output(midir, client, name),
            })?;
        let writer = tie.writer(Sending { midir: Some(midir), client: client.into() }, reporter)?;
        Ok((Opened { info, connection: Box::new(tie) }, writer))
    }

    fn announce(&self) -> Result<Box<dyn Announcer>> {
        Ok(Box::new(Polling(self.platform.polling())))
    }
}

struct Sending {
    midir: Option<MidiOutputConnection>,
    client: String,
}

impl Sending {
    /// The error is midir's description of what went wrong.
    fn send(&mut self, bytes: &[u8]) -> std::result::Result<(), String> {
        let midir = self.midir.as_mut().ok_or("the port is closed")?;
        panics::catch(|| midir.send(bytes))?.map_err(|error| error.to_string())
    }
}

impl Drop for Sending {
    fn drop(&mut self) {
        let _ =
            panics::catch(|| self.midir.take().map(|midir| midir.close().recycle(&self.client)));
    }
}
