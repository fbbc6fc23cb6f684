//! Detects ports that appear and disappear, by subscribing to the sequencer's announcements.
//!
//! Any announcement triggers a scan, which finds out what changed. A port's exit is also reported
//! by its id, because the port may be back before the scan runs.

use std::os::fd::AsFd;
use std::sync::Arc;

use alsa::seq::PortCap;
use parking_lot::Mutex;

use super::event::{self, event_type};
use super::kernel::{self, SYSTEM_CLIENT, SeqAddress};
use super::reader::READ_BUFFER_SIZE;
use super::sequencer::Sequencer;
use super::{CREATING_PORT, listing};
use crate::error::Result;
use crate::poller::PollRegistration;
use crate::{HotplugMonitor, PortChanges, WireFormat};

const ANNOUNCE_PORT: SeqAddress = SeqAddress { client: SYSTEM_CLIENT, port: 1 };

/// Reports the announcements until it is dropped.
pub struct AlsaMonitor {
    _registration: PollRegistration,
    reader: Arc<AnnouncementReader>,
}

impl AlsaMonitor {
    pub fn start(observer: Arc<Sequencer>, changes: Arc<dyn PortChanges>) -> Result<Self> {
        observer.enlarge_input_pool()?;
        let port = {
            let _creating = CREATING_PORT.lock();
            observer.create_port("announcements", PortCap::WRITE | PortCap::NO_EXPORT, None)?
        };
        observer.connect(ANNOUNCE_PORT, port)?;
        let buffer = Mutex::new(vec![0; READ_BUFFER_SIZE]);
        let reader = Arc::new(AnnouncementReader { observer, changes, buffer });
        let polled = Arc::clone(&reader);
        let registration = reader.observer.on_input(move || polled.read())?;
        Ok(Self { _registration: registration, reader })
    }
}

impl HotplugMonitor for AlsaMonitor {
    /// One read is enough, because the whole pool fits in the buffer.
    fn deliver_pending(&self) {
        self.reader.read();
    }
}

/// Reads the announcements, on the poller thread or for a scan.
struct AnnouncementReader {
    observer: Arc<Sequencer>,
    changes: Arc<dyn PortChanges>,
    /// This stays locked until its events have been reported, so a scan that finds nothing to read
    /// knows that the poller thread is holding nothing back.
    buffer: Mutex<Vec<u8>>,
}

impl AnnouncementReader {
    /// Returns whether there may be more to read.
    fn read(&self) -> bool {
        let mut buffer = self.buffer.lock();
        let len = match kernel::read(self.observer.as_fd(), &mut buffer) {
            Ok(len) => len,
            // Announcements were lost, but the scan finds the changes that they described.
            Err(error) if kernel::is_pool_overflow(&error) => 0,
            Err(_) => return false,
        };
        for event in event::parse(buffer.get(..len).unwrap_or_default(), WireFormat::Bytes) {
            if event.kind == event_type::PORT_EXIT {
                self.changes.departed(listing::id(event.announced_port()));
            }
        }
        self.changes.notify();
        true
    }
}
