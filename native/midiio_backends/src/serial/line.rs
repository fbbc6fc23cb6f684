//! One open serial line, which all inputs and outputs on the same device share.

use std::collections::BTreeMap;
use std::ffi::c_int;
use std::io::{ErrorKind, Read};
use std::num::NonZeroU32;
use std::os::fd::{AsRawFd, RawFd};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Instant;

use parking_lot::Mutex;

use super::arbiter::SerialWriteArbiter;
use super::exclusive::ExclusiveTty;
use crate::error::Result;
use crate::rate_limiter::ByteRate;
use crate::{PortChanges, Sink};

/// Each byte takes a start bit, eight data bits and a stop bit.
const BITS_PER_BYTE: u32 = 10;
const READ_BUFFER_BYTES: usize = 4096;

/// An open device, with the inputs that receive from it and the arbiter of its outputs.
///
/// The poller thread calls [`Self::read`], and the writers write to `tty` while they hold
/// `arbiter`. A line that has failed stays gone, and a later port on its path opens a new one.
pub struct SerialLine {
    pub tty: ExclusiveTty,
    pub baud: u32,
    pub rate: ByteRate,
    pub arbiter: Mutex<SerialWriteArbiter>,
    /// The inputs' sinks, by the ids of their connections.
    inputs: Mutex<BTreeMap<u64, Arc<dyn Sink>>>,
    /// The driver's count of errors at the last read.
    last_error_count: Mutex<Option<c_int>>,
    is_gone: AtomicBool,
    changes: Arc<dyn PortChanges>,
}

impl SerialLine {
    pub fn open(path: &Path, baud: u32, changes: Arc<dyn PortChanges>) -> Result<Self> {
        let tty = ExclusiveTty::open(path, baud)?;
        let bytes_per_second = NonZeroU32::new(baud / BITS_PER_BYTE).unwrap_or(NonZeroU32::MIN);
        Ok(Self {
            last_error_count: Mutex::new(tty.error_count()),
            tty,
            baud,
            rate: ByteRate::new(bytes_per_second),
            arbiter: Mutex::default(),
            inputs: Mutex::default(),
            is_gone: AtomicBool::new(false),
            changes,
        })
    }

    pub fn add_input(&self, id: u64, sink: Arc<dyn Sink>) {
        self.inputs.lock().insert(id, sink);
    }

    pub fn remove_input(&self, id: u64) {
        self.inputs.lock().remove(&id);
    }

    pub fn is_gone(&self) -> bool {
        self.is_gone.load(SeqCst)
    }

    /// Records that the device has failed, and asks for a scan, which disconnects its ports.
    pub fn mark_gone(&self) {
        self.is_gone.store(true, SeqCst);
        self.changes.notify();
    }

    /// Reads once and delivers the bytes to every input. Returns whether there may be more to read.
    pub fn read(&self) -> bool {
        let mut buffer = [0; READ_BUFFER_BYTES];
        match self.tty.file().read(&mut buffer) {
            Ok(len @ 1..) => {
                self.deliver(buffer.get(..len).unwrap_or_default());
                true
            }
            Err(error) if error.kind() == ErrorKind::WouldBlock => false,
            Err(error) if error.kind() == ErrorKind::Interrupted => true,
            Ok(0) | Err(_) => {
                self.mark_gone();
                false
            }
        }
    }

    fn deliver(&self, bytes: &[u8]) {
        let now = Instant::now();
        let error_count = self.tty.error_count();
        let last_error_count = std::mem::replace(&mut *self.last_error_count.lock(), error_count);
        for input in self.inputs.lock().values() {
            if error_count == last_error_count {
                input.feed_stream(now, bytes);
            } else {
                // The driver doesn't say where in these bytes the damage is, so all are dropped.
                input.overrun(1);
            }
        }
    }
}

impl AsRawFd for SerialLine {
    fn as_raw_fd(&self) -> RawFd {
        self.tty.file().as_raw_fd()
    }
}
