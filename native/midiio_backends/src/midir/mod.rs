//! The portable backend, which reaches CoreMIDI on macOS, WinMM on Windows and the ALSA sequencer
//! on Linux. It is named after the `midir` crate, and is the default on macOS and Windows.
//!
//! # What goes through the midir crate
//!
//! The backend calls midir unless that would cause a fault. The module that bypasses midir names
//! the fault and the test that shows it, and `docs/backends.md` summarises them.
//!
//! | | Linux | macOS | Windows |
//! |---|---|---|---|
//! | output | midir, or the `alsa` backend for hardware | midir | midir |
//! | input | midir, or the `alsa` backend for hardware | the `coremidi` crate | WinMM |
//! | listing | midir, with details from the kernel | the `coremidi` crate | WinMM |
//! | hot-plug | polling | the `coremidi` crate | polling |
//!
//! midir panics when some system calls fail, so every call into it is made under
//! [`panics::catch`].
//!
//! # The platform modules
//!
//! This file holds what all systems share. One of the folders `linux`, `macos` and `windows` is
//! compiled as [`platform`], and each of them defines the same items:
//!
//! - [`MidirPlatform`] lists the ports, and wraps each opening to find out what was opened.
//! - [`PlatformConnection`] checks that an open port is still connected, and makes an output's
//!   [`Writer`].
//! - [`platform::input::open`] opens an input.
//! - [`platform::MAX_NAME`] is the longest name of a client or a port, in bytes.

mod clients;
#[cfg_attr(target_os = "linux", path = "linux/mod.rs")]
#[cfg_attr(target_os = "macos", path = "macos/mod.rs")]
#[cfg_attr(windows, path = "windows/mod.rs")]
mod platform;
#[cfg(any(windows, test))]
mod threaded_writer;
#[cfg(not(target_os = "macos"))]
mod timestamps;
#[cfg_attr(unix, path = "virtual_unix.rs")]
#[cfg_attr(not(unix), path = "virtual_unsupported.rs")]
mod virtual_ports;

use std::sync::Arc;
use std::time::Duration;

use midir::{ConnectError, MidiOutput, MidiOutputConnection};

use self::clients::MidirClient;
use self::platform::{MAX_NAME, MidirPlatform, PlatformConnection};
use crate::error::{Error, Result};
use crate::panics;
use crate::port_info::{Direction, PortInfo, truncate_name};
use crate::{
    Backend, BackendKind, BackendOptions, HotplugMonitor, OpenRequest, OpenedPort, OutputEvents,
    PortChanges, ResolvedTarget, Sink, Writer,
};

/// How often the ports are scanned where no notifications of changes are available.
const POLL_INTERVAL: Duration = Duration::from_millis(250);
/// CoreMIDI and WinMM list their ports by index. If a port leaves meanwhile, the later ones move up
/// and one is skipped. A listing that may have skipped a port is repeated, at most this many times.
const MAX_RELISTINGS: usize = 16;
/// An input must deliver all that its device sent before it reports a disconnection. The thread
/// that feeds it is midir's or CoreMIDI's and cannot be flushed, so it is given this long.
#[cfg(unix)]
const DELIVERY_GRACE_PERIOD: Duration = Duration::from_millis(20);

pub const KIND: BackendKind = BackendKind {
    make: |changes, _| Box::new(MidirBackend::new(changes)),
    default_options: BackendOptions::None,
};

/// The `midir` backend.
///
/// midir consumes a client for each connection, so every port that is opened through it has a
/// client of its own. All state that outlives a port is in the platform.
pub struct MidirBackend {
    platform: MidirPlatform,
}

impl MidirBackend {
    pub fn new(changes: Arc<dyn PortChanges>) -> Self {
        Self { platform: MidirPlatform::new(changes) }
    }

    /// Opens a port through midir.
    ///
    /// `connect` makes the call into midir. It is given a client, the port to connect to (`None`
    /// for a virtual port), and the name for our own port.
    fn open_with_midir<C: MidirClient, T>(
        &self,
        target: &ResolvedTarget,
        client_name: &str,
        connect: impl FnOnce(C, Option<C::Port>, &str) -> Result<T>,
    ) -> Result<(T, PlatformConnection, PortInfo)> {
        self.platform.prepare()?;
        let client = catch_midir_panic(|| C::acquire(truncate_name(client_name, MAX_NAME)))?;
        let open = || match target {
            ResolvedTarget::Virtual(name) => connect(client, None, truncate_name(name, MAX_NAME)),
            ResolvedTarget::Link(info) => match client.find_port(&info.id) {
                Some(port) => connect(client, Some(port), &info.link_name(MAX_NAME)),
                None => {
                    client.recycle(client_name);
                    Err(Error::Disconnected)
                }
            },
        };
        self.platform.connect(target, C::DIRECTION, || catch_midir_panic(open))
    }
}

impl Backend for MidirBackend {
    fn list(&self, direction: Direction) -> Result<Vec<PortInfo>> {
        self.platform.prepare()?;
        let mut ports = self.platform.list(direction)?;
        ports.retain(|info| !info.is_link());
        Ok(ports)
    }

    fn open_input(&self, request: OpenRequest, sink: Arc<dyn Sink>) -> Result<OpenedPort> {
        match self.platform.delegate_for(request.target) {
            Some(backend) => backend.open_input(request, sink),
            None => platform::input::open(self, request.target, request.client, sink),
        }
    }

    fn open_output(
        &self,
        request: OpenRequest,
        events: Arc<dyn OutputEvents>,
    ) -> Result<(OpenedPort, Box<dyn Writer>)> {
        let OpenRequest { target, client: client_name, .. } = request;
        if let Some(backend) = self.platform.delegate_for(target) {
            return backend.open_output(request, events);
        }
        let connect = |client: MidiOutput, port: Option<_>, name: &str| match port {
            Some(port) => {
                client.connect(&port, name).map_err(|error| connect_failed(client_name, error))
            }
            None => virtual_ports::create_output(client, client_name, name),
        };
        let (midir, connection, info) = self.open_with_midir(target, client_name, connect)?;
        let output = MidirOutputHandle { midir: Some(midir), client_name: client_name.into() };
        let writer = connection.writer(output, events)?;
        Ok((OpenedPort { info, connection: Box::new(connection) }, writer))
    }

    fn monitor_hotplug(&self) -> Result<Box<dyn HotplugMonitor>> {
        Ok(Box::new(MidirHotplugMonitor { poll_interval: self.platform.poll_interval() }))
    }
}

/// Only says how often to poll. Where there are notifications, the platform subscribes to them.
struct MidirHotplugMonitor {
    poll_interval: Option<Duration>,
}

impl HotplugMonitor for MidirHotplugMonitor {
    fn poll_interval(&self) -> Option<Duration> {
        self.poll_interval
    }
}

/// An output that is open in midir. Each platform's writer sends through one of these. It catches
/// midir's panics, and recycles the client when it is dropped.
struct MidirOutputHandle {
    /// This is `None` only during `drop`, because closing consumes the connection.
    midir: Option<MidiOutputConnection>,
    client_name: String,
}

impl MidirOutputHandle {
    /// The error is midir's description of what went wrong.
    fn send(&mut self, bytes: &[u8]) -> std::result::Result<(), String> {
        let midir = self.midir.as_mut().ok_or("the port is closed")?;
        panics::catch(|| midir.send(bytes))?.map_err(|error| error.to_string())
    }
}

impl Drop for MidirOutputHandle {
    fn drop(&mut self) {
        if let Some(midir) = self.midir.take() {
            let _ = panics::catch(|| midir.close().recycle(&self.client_name));
        }
    }
}

/// Runs a call into midir, and turns a panic into an error.
fn catch_midir_panic<T>(call: impl FnOnce() -> Result<T>) -> Result<T> {
    match panics::catch(call) {
        Ok(result) => result,
        // This is the text of midir's assertion that a WinMM device has an interface name.
        Err(text) if text.contains("buffer.last()") => Err(no_interface_name_error()),
        Err(text) => Err(Error::OpenFailed(format!("midir failed: {text}"))),
    }
}

/// Converts midir's error, and recycles the client that midir returns inside it.
fn connect_failed<C: MidirClient>(client_name: &str, error: ConnectError<C>) -> Error {
    let text = error.to_string();
    error.into_inner().recycle(client_name);
    if text.contains("MMSYSERR_ALLOCATED") {
        device_in_use_error()
    } else {
        Error::OpenFailed(text)
    }
}

fn no_interface_name_error() -> Error {
    Error::BackendUnavailable(
        "a MIDI device's driver tells no interface name, and midir can then open none; unplug that \
         device, or disable it in the Device Manager"
            .into(),
    )
}

fn device_in_use_error() -> Error {
    Error::OpenFailed(
        "the device is in use, and without Windows MIDI Services it serves one port at a time; \
         close it in the other program, or share this one's output through tracks"
            .into(),
    )
}
