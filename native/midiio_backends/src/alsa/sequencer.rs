//! A handle to one sequencer client, opened through alsa-lib.
//!
//! alsa-lib opens the client, and configures its ports, subscriptions and timestamp queue. Events
//! and queries use the descriptor directly, through [`kernel`].

use std::ffi::CString;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};
use std::sync::Arc;

use alsa::PollDescriptors;
use alsa::seq::{Addr, PortCap, PortInfo, PortSubscribe, PortType, Seq};
use parking_lot::{Mutex, RwLock, RwLockReadGuard};

use super::event::MIDI_CHANNELS;
use super::kernel::{self, SeqAddress};
use super::timestamp_queue::TimestampQueue;
use crate::error::{Error, Result};
use crate::poller::{self, PollRegistration};
use crate::port_info::truncate_name;

/// The longest name of a client or a port, in bytes.
pub const MAX_NAME: usize = 63;
/// The largest pool that the kernel allows.
const MAX_POOL_CELLS: u32 = 2000;

/// An open sequencer client, in non-blocking mode. Dropping it closes the client and its ports.
///
/// Its methods that change the client may block. A caller that must not block holds the guard from
/// [`try_nonblocking`](Self::try_nonblocking) while it uses the descriptor.
pub struct Sequencer {
    seq: Mutex<Seq>,
    fd: RawFd,
    client_number: u8,
    /// Write-locked during each change to the client, because the kernel blocks a client's writes
    /// while it connects or disconnects a device.
    reconfiguring: RwLock<()>,
}

impl Sequencer {
    pub fn open(name: &str) -> Result<Arc<Self>> {
        // This captures the messages that alsa-lib would print on stderr.
        let _quiet = alsa::Output::local_error_handler();
        let open = || {
            let seq = Seq::open(None, None, true)?;
            seq.set_client_name(&c_name(name))?;
            let fd = (&seq, Some(alsa::Direction::Capture)).get()?.first().map(|poll| poll.fd);
            let fd = fd.ok_or(alsa::Error::new("snd_seq_poll_descriptors", libc::EBADF))?;
            Ok(Self {
                client_number: seq.client_id()? as u8,
                seq: Mutex::new(seq),
                fd,
                reconfiguring: RwLock::new(()),
            })
        };
        let sequencer = open().map_err(unavailable)?;
        // Even a client that reads nothing starts the poller, so that the number of threads stays
        // the same after the backend's first use.
        poller::start().map_err(cannot_read)?;
        Ok(Arc::new(sequencer))
    }

    pub fn enlarge_input_pool(&self) -> Result<()> {
        self.configure("enlarge the input pool", |seq| seq.set_client_pool_input(MAX_POOL_CELLS))
    }

    /// Makes this a MIDI 2.0 client.
    pub fn enable_packets(&self) -> Result<()> {
        kernel::enable_packets(self.as_fd(), self.client_number).map_err(|error| {
            Error::BackendUnavailable(format!(
                "this kernel's sequencer has no MIDI 2.0; that takes Linux 6.5 or later, built \
                 with CONFIG_SND_SEQ_UMP (the kernel said: {error})"
            ))
        })
    }

    pub fn start_timestamp_queue(&self) -> Option<TimestampQueue> {
        TimestampQueue::start(&self.seq.lock(), self.as_fd())
    }

    /// Creates a port. If there is a queue, the kernel stamps the port's incoming events with it.
    pub fn create_port(
        &self,
        name: &str,
        capability: PortCap,
        queue: Option<TimestampQueue>,
    ) -> Result<SeqAddress> {
        let kind = PortType::MIDI_GENERIC | PortType::SOFTWARE | PortType::APPLICATION;
        let port = self.configure("create a port", |seq| {
            let mut port = PortInfo::empty()?;
            port.set_name(&c_name(name));
            port.set_capability(capability);
            port.set_type(kind);
            port.set_midi_channels(MIDI_CHANNELS.into());
            port.set_timestamping(queue.is_some());
            port.set_timestamp_real(queue.is_some());
            port.set_timestamp_queue(queue.map_or(0, |queue| queue.id.into()));
            seq.create_port(&port).map(|()| port.get_port())
        })?;
        Ok(SeqAddress { client: self.client_number, port: port as u8 })
    }

    pub fn delete_port(&self, address: SeqAddress) {
        // The call fails only if the port does not exist.
        let _ = self.configure("delete a port", |seq| seq.delete_port(address.port.into()));
    }

    pub fn connect(&self, from: SeqAddress, to: SeqAddress) -> Result<()> {
        let addr =
            |address: SeqAddress| Addr { client: address.client.into(), port: address.port.into() };
        self.configure("connect to the port", |seq| {
            let subscription = PortSubscribe::empty()?;
            subscription.set_sender(addr(from));
            subscription.set_dest(addr(to));
            seq.subscribe_port(&subscription)
        })
    }

    /// Makes a change to the client. `what` describes the change for the error message.
    fn configure<T>(&self, what: &str, work: impl FnOnce(&Seq) -> alsa::Result<T>) -> Result<T> {
        let _reconfiguring = self.reconfiguring.write();
        work(&self.seq.lock()).map_err(|error| {
            Error::OpenFailed(format!("ALSA could not {what}: {}", to_io_error(error)))
        })
    }

    /// Returns a guard under which no call on the descriptor blocks, or `None` if the client is
    /// being changed.
    pub fn try_nonblocking(&self) -> Option<RwLockReadGuard<'_, ()>> {
        self.reconfiguring.try_read()
    }

    /// Has the poller thread call `read` whenever the client has events.
    pub fn on_input(
        self: &Arc<Self>,
        read: impl FnMut() -> bool + Send + 'static,
    ) -> Result<PollRegistration> {
        PollRegistration::start(self.clone(), read).map_err(cannot_read)
    }
}

impl AsRawFd for Sequencer {
    fn as_raw_fd(&self) -> RawFd {
        self.fd
    }
}

impl AsFd for Sequencer {
    fn as_fd(&self) -> BorrowedFd<'_> {
        // SAFETY: `seq` owns the descriptor and lives as long as `self`.
        unsafe { BorrowedFd::borrow_raw(self.fd) }
    }
}

fn c_name(name: &str) -> CString {
    CString::new(truncate_name(name, MAX_NAME)).unwrap_or_default()
}

fn to_io_error(error: alsa::Error) -> io::Error {
    io::Error::from_raw_os_error(error.errno().abs())
}

unsafe extern "C" {
    /// Frees alsa-lib's cached configuration.
    fn snd_config_update_free_global() -> libc::c_int;
}

/// Explains why the sequencer could not be opened, and what the user can do about it.
fn unavailable(error: alsa::Error) -> Error {
    const DEVICE: &str = "/dev/snd/seq";
    // If the process ran out of descriptors, alsa-lib may have read only part of its configuration,
    // and would keep using that part.
    // SAFETY: The call takes no arguments, and alsa-lib locks and reference-counts what it frees.
    unsafe { snd_config_update_free_global() };
    let Err(cause) = std::fs::File::open(DEVICE) else {
        let text = format!(
            "alsa-lib cannot open the sequencer: {}; check it with `aconnect -l`",
            to_io_error(error)
        );
        return Error::BackendUnavailable(text);
    };
    let remedy = match cause.raw_os_error() {
        Some(libc::ENOENT | libc::ENODEV | libc::ENXIO) => {
            "load it with `modprobe snd-seq`, pass /dev/snd into the container, or use the \
             loopback backend"
        }
        Some(libc::EACCES | libc::EPERM) => "add this user to the group `audio`, and log in again",
        Some(libc::EMFILE | libc::ENFILE) => "close some files, or raise `ulimit -n`",
        Some(libc::ENOMEM) => "the machine is out of ALSA clients, so close another MIDI program",
        _ => "check it with `aconnect -l`",
    };
    Error::BackendUnavailable(format!(
        "cannot open the ALSA sequencer, {DEVICE}: {cause}; {remedy}"
    ))
}

fn cannot_read(error: io::Error) -> Error {
    Error::OpenFailed(format!("could not wait for ALSA's input: {error}"))
}
