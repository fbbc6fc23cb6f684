//! One client of the sequencer.

use std::ffi::CString;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};
use std::sync::Arc;

use alsa::PollDescriptors;
use alsa::seq::{Addr, PortCap, PortInfo, PortSubscribe, PortType, Seq};
use parking_lot::{Mutex, RwLock, RwLockReadGuard};

use super::kernel::{self, Address};
use super::stopwatch::Stopwatch;
use crate::error::{Error, Result};
use crate::poller::{self, Reading};
use crate::port_info::cut;

/// In bytes, for clients and ports.
pub const MAX_NAME: usize = 63;
const LARGEST_POOL: u32 = 2000;

pub struct Sequencer {
    seq: Mutex<Seq>,
    fd: RawFd,
    number: u8,
    /// The kernel makes a client's writes wait while it connects or disconnects a device.
    reconfiguring: RwLock<()>,
}

impl Sequencer {
    pub fn open(name: &str) -> Result<Arc<Self>> {
        // Catches what alsa-lib would print on stderr.
        let _quiet = alsa::Output::local_error_handler();
        let open = || {
            let seq = Seq::open(None, None, true)?;
            seq.set_client_name(&c_name(name))?;
            let fd = (&seq, Some(alsa::Direction::Capture)).get()?.first().map(|poll| poll.fd);
            let fd = fd.ok_or(alsa::Error::new("snd_seq_poll_descriptors", libc::EBADF))?;
            Ok(Self {
                number: seq.client_id()? as u8,
                seq: Mutex::new(seq),
                fd,
                reconfiguring: RwLock::new(()),
            })
        };
        let sequencer = open().map_err(unavailable)?;
        // From the first use on, the number of threads stays the same.
        poller::start().map_err(cannot_read)?;
        Ok(Arc::new(sequencer))
    }

    pub fn enlarge_input_pool(&self) -> Result<()> {
        self.configure("enlarge the input pool", |seq| seq.set_client_pool_input(LARGEST_POOL))
    }

    pub fn carry_packets(&self) -> Result<()> {
        kernel::ask_for_packets(self.as_fd(), self.number).map_err(|error| {
            Error::BackendUnavailable(format!(
                "this kernel's sequencer has no MIDI 2.0; that takes Linux 6.5 or later, built with \
                 CONFIG_SND_SEQ_UMP (the kernel said: {error})"
            ))
        })
    }

    pub fn start_stopwatch(&self) -> Option<Stopwatch> {
        Stopwatch::start(&self.seq.lock(), self.as_fd())
    }

    pub fn create_port(
        &self,
        name: &str,
        capability: PortCap,
        stopwatch: Option<Stopwatch>,
    ) -> Result<Address> {
        let kind = PortType::MIDI_GENERIC | PortType::SOFTWARE | PortType::APPLICATION;
        let port = self.configure("create a port", |seq| {
            let mut port = PortInfo::empty()?;
            port.set_name(&c_name(name));
            port.set_capability(capability);
            port.set_type(kind);
            port.set_midi_channels(16);
            port.set_timestamping(stopwatch.is_some());
            port.set_timestamp_real(stopwatch.is_some());
            port.set_timestamp_queue(stopwatch.map_or(0, |stopwatch| stopwatch.queue.into()));
            seq.create_port(&port).map(|()| port.get_port())
        })?;
        Ok(Address { client: self.number, port: port as u8 })
    }

    pub fn delete_port(&self, address: Address) {
        // It fails only for a port that is not there.
        let _ = self.configure("delete a port", |seq| seq.delete_port(address.port.into()));
    }

    pub fn connect(&self, from: Address, to: Address) -> Result<()> {
        let addr =
            |address: Address| Addr { client: address.client.into(), port: address.port.into() };
        self.configure("connect to the port", |seq| {
            let subscription = PortSubscribe::empty()?;
            subscription.set_sender(addr(from));
            subscription.set_dest(addr(to));
            seq.subscribe_port(&subscription)
        })
    }

    fn configure<T>(&self, what: &str, work: impl FnOnce(&Seq) -> alsa::Result<T>) -> Result<T> {
        let _writers_keep_out = self.reconfiguring.write();
        work(&self.seq.lock())
            .map_err(|error| Error::OpenFailed(format!("ALSA could not {what}: {}", cause(error))))
    }

    /// While this is held, no call on the descriptor waits.
    pub fn try_use(&self) -> Option<RwLockReadGuard<'_, ()>> {
        self.reconfiguring.try_read()
    }

    pub fn on_input(
        self: &Arc<Self>,
        read: impl FnMut() -> bool + Send + 'static,
    ) -> Result<Reading> {
        Reading::start(self.clone(), read).map_err(cannot_read)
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
    CString::new(cut(name, MAX_NAME)).unwrap_or_default()
}

fn cause(error: alsa::Error) -> io::Error {
    io::Error::from_raw_os_error(error.errno().abs())
}

unsafe extern "C" {
    /// A configuration that was read only in part, for lack of descriptors, would else be kept.
    fn snd_config_update_free_global() -> libc::c_int;
}

fn unavailable(error: alsa::Error) -> Error {
    const DEVICE: &str = "/dev/snd/seq";
    // SAFETY: it takes no arguments, and alsa-lib locks and counts the users of what it frees.
    unsafe { snd_config_update_free_global() };
    let Err(cause) = std::fs::File::open(DEVICE) else {
        let text = format!(
            "alsa-lib cannot open the sequencer: {}; check it with `aconnect -l`",
            cause(error)
        );
        return Error::BackendUnavailable(text);
    };
    let cure = match cause.raw_os_error() {
        Some(libc::ENOENT | libc::ENODEV | libc::ENXIO) => {
            "load it with `modprobe snd-seq`, pass /dev/snd into the container, or use the loopback backend"
        }
        Some(libc::EACCES | libc::EPERM) => "add this user to the group `audio`, and log in again",
        Some(libc::EMFILE | libc::ENFILE) => "close some files, or raise `ulimit -n`",
        Some(libc::ENOMEM) => "the machine is out of ALSA clients, so close another MIDI program",
        _ => "check it with `aconnect -l`",
    };
    Error::BackendUnavailable(format!("cannot open the ALSA sequencer, {DEVICE}: {cause}; {cure}"))
}

fn cannot_read(error: io::Error) -> Error {
    Error::OpenFailed(format!("could not wait for ALSA's input: {error}"))
}
