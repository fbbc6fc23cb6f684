//! The `midir` backend on Linux, where the system is the ALSA sequencer.
//!
//! midir opens virtual ports and connections to other programs, and carries their messages. The
//! `alsa` backend's code describes the ports and provides flow control. It also opens hardware, for
//! the reasons given at [`MidirPlatform::delegate_for`].

pub mod input;
mod writer;

use std::collections::HashSet;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::time::Duration;

use midir::{MidiInput, MidiOutput};
use parking_lot::Mutex;

use self::writer::MidirAlsaWriter;
use super::clients::MidirClient;
use super::{MidirOutputHandle, POLL_INTERVAL, catch_midir_panic};
use crate::alsa::flow_control::AlsaFlowControl;
use crate::alsa::kernel::{SeqAddress, SeqClientInfo};
use crate::alsa::sequencer::Sequencer;
use crate::alsa::{self, Alsa, listing};
use crate::error::{Error, Result};
use crate::port_info::{Direction, PortInfo};
use crate::{Backend, Connection, OutputEvents, PortChanges, ResolvedTarget, WireFormat, Writer};

pub use alsa::sequencer::MAX_NAME;

/// Each of midir's ports takes one of the machine's 64 clients, and other programs need some too.
const MAX_PORTS: usize = 48;

/// The state that the backend's ports share on Linux.
pub struct MidirPlatform {
    alsa: Alsa,
    changes: Arc<dyn PortChanges>,
    /// The client through which the kernel is queried. It stays open after its first use.
    observer: Mutex<Option<Arc<Sequencer>>>,
    /// Each open port holds a clone, so the reference count is one more than the number of ports.
    port_counter: Arc<()>,
}

impl MidirPlatform {
    pub fn new(changes: Arc<dyn PortChanges>) -> Self {
        let alsa = Alsa::new(Arc::clone(&changes));
        Self { alsa, changes, observer: Mutex::default(), port_counter: Arc::default() }
    }

    /// Returns the backend that opens this target in place of midir, which is `alsa` for hardware.
    /// Both of the tests named here are in `midiio_usb_tests`.
    ///
    /// - **Input.** The kernel drops bytes when a device's input buffer overflows. midir does not
    ///   notice, and delivers a SysEx with a hole in it as if it were whole. See
    ///   `an_overrun_is_reported_and_no_sysex_has_a_hole_case`.
    /// - **Output.** midir sends SysEx only in pieces of 32 bytes, so a device that needs a slow
    ///   `sysex_rate` would get them in bursts. See `a_slow_rate_holds_to_the_last_byte_case`.
    pub fn delegate_for(&self, target: &ResolvedTarget) -> Option<&dyn Backend> {
        match target {
            ResolvedTarget::Link(info) if info.hardware == Some(true) => Some(&self.alsa),
            _ => None,
        }
    }

    /// Opens the observer unless it is open, and returns it.
    ///
    /// This comes before any call into midir. If the sequencer cannot be opened, midir's error does
    /// not say why, and alsa-lib prints the cause on the terminal. See
    /// `a_permission_error_suggests_the_fix_case` in `midiio_alsa_tests`.
    pub fn prepare(&self) -> Result<Arc<Sequencer>> {
        let mut observer = self.observer.lock();
        match &*observer {
            Some(open) => Ok(Arc::clone(open)),
            None => Ok(Arc::clone(observer.insert(self.alsa.observer()?))),
        }
    }

    /// midir has no notifications, so the ports are polled.
    pub const fn poll_interval(&self) -> Option<Duration> {
        Some(POLL_INTERVAL)
    }

    /// Lists the ports that midir finds, as the kernel describes them.
    ///
    /// midir gives only a name, and fails on one that is not UTF-8. See
    /// `a_port_describes_its_device_case` in `midiio_usb_tests`, and
    /// `a_name_that_is_not_utf8_is_listed_and_opens_case` in `midiio_foreign_input_tests`.
    pub fn list(&self, direction: Direction) -> Result<Vec<PortInfo>> {
        let observer = self.prepare()?;
        let ids = catch_midir_panic(|| match direction {
            Direction::Input => port_ids::<MidiInput>(),
            Direction::Output => port_ids::<MidiOutput>(),
        })?;
        let mut ports = Vec::new();
        for id in ids {
            // A port that has gone since midir listed it is left out.
            if let Some(address) = listing::address(&id)
                && let Ok(info) = listing::describe(observer.as_fd(), address, direction)
            {
                ports.push(info);
            }
        }
        Ok(ports)
    }

    /// Calls `open`, which must create exactly one port through midir.
    ///
    /// midir does not reveal that port's address, which flow control and the connection check need.
    /// It is found by comparing this thread's ports before and after the call.
    pub fn connect<T>(
        &self,
        target: &ResolvedTarget,
        direction: Direction,
        open: impl FnOnce() -> Result<T>,
    ) -> Result<(T, PlatformConnection, PortInfo)> {
        let observer = self.prepare()?;
        let fd = observer.as_fd();
        let _creating_port = alsa::CREATING_PORT.lock();
        if Arc::strong_count(&self.port_counter) > MAX_PORTS {
            return Err(Error::OpenFailed(format!(
                "midir is limited to {MAX_PORTS} ports; use the alsa backend"
            )));
        }
        let before = ports_of_this_thread(fd).map_err(listing::query_failed)?;
        let opened = open()?;
        let after = ports_of_this_thread(fd).map_err(listing::query_failed)?;
        let address = *after.difference(&before).next().ok_or(Error::Disconnected)?;
        let info = match target {
            ResolvedTarget::Link(info) => info.clone(),
            ResolvedTarget::Virtual(_) => listing::describe(fd, address, direction.opposite())?,
        };
        let connection = PlatformConnection {
            observer: Arc::clone(&observer),
            address,
            direction,
            peer: alsa::target(target),
            _port_counter: Arc::clone(&self.port_counter),
        };
        Ok((opened, connection, info))
    }
}

fn port_ids<C: MidirClient>() -> Result<Vec<String>> {
    Ok(C::acquire("midiio")?.ports().iter().map(C::midir_id).collect())
}

/// Returns the ports of all the clients that this thread has opened.
fn ports_of_this_thread(fd: BorrowedFd) -> io::Result<HashSet<SeqAddress>> {
    let mut addresses = HashSet::new();
    for client in SeqClientInfo::all(fd)? {
        if client.was_opened_by_this_thread() {
            addresses.extend(client.ports(fd)?.iter().map(|port| port.address));
        }
    }
    Ok(addresses)
}

/// The sequencer's view of a port that midir has opened. The port is connected for as long as the
/// kernel has its subscription.
pub struct PlatformConnection {
    observer: Arc<Sequencer>,
    /// The address of the port that midir created.
    address: SeqAddress,
    direction: Direction,
    /// The port that it is connected to, or `None` if it is virtual.
    peer: Option<SeqAddress>,
    _port_counter: Arc<()>,
}

impl PlatformConnection {
    pub fn writer(
        &self,
        output: MidirOutputHandle,
        events: Arc<dyn OutputEvents>,
    ) -> Result<Box<dyn Writer>> {
        let flow_control = AlsaFlowControl::new(self.address, self.peer, WireFormat::Bytes, events);
        Ok(Box::new(MidirAlsaWriter { output, observer: Arc::clone(&self.observer), flow_control }))
    }
}

impl Connection for PlatformConnection {
    fn is_alive(&self) -> bool {
        self.peer.is_none_or(|peer| {
            alsa::is_connected(self.observer.as_fd(), self.address, self.direction, peer)
        })
    }
}
