//! Detects ports that appear and disappear, by subscribing to the sequencer's announcements.
//!
//! Any announcement triggers a scan, which finds out what changed. A port's exit is also reported
//! by its id, because the port may be back before the scan runs.

use std::os::fd::AsFd;
use std::sync::Arc;

use alsa::seq::PortCap;

use super::event::{self, event_type};
use super::kernel::{self, SYSTEM_CLIENT, SeqAddress};
use super::reader::READ_BUFFER_SIZE;
use super::sequencer::Sequencer;
use super::{CREATING_PORT, listing};
use crate::error::Result;
use crate::poller::PollRegistration;
use crate::{HotplugMonitor, PortChanges, WireFormat};

const ANNOUNCE_PORT: SeqAddress = SeqAddress { client: SYSTEM_CLIENT, port: 1 };

impl HotplugMonitor for PollRegistration {}

/// Reports to `changes` until the result is dropped.
pub fn monitor(
    observer: &Arc<Sequencer>,
    changes: Arc<dyn PortChanges>,
) -> Result<PollRegistration> {
    observer.enlarge_input_pool()?;
    let port = {
        let _creating = CREATING_PORT.lock();
        observer.create_port("announcements", PortCap::WRITE | PortCap::NO_EXPORT, None)?
    };
    observer.connect(ANNOUNCE_PORT, port)?;
    let source = Arc::clone(observer);
    let mut buffer = vec![0; READ_BUFFER_SIZE];
    observer.on_input(move || read_announcements(&source, &mut buffer, &*changes))
}

/// Returns whether there may be more to read.
fn read_announcements(observer: &Sequencer, buffer: &mut [u8], changes: &dyn PortChanges) -> bool {
    let len = match kernel::read(observer.as_fd(), buffer) {
        Ok(len) => len,
        // Announcements were lost, but the scan finds the changes that they described.
        Err(error) if kernel::is_pool_overflow(&error) => 0,
        Err(_) => return false,
    };
    for event in event::parse(buffer.get(..len).unwrap_or_default(), WireFormat::Bytes) {
        if event.kind == event_type::PORT_EXIT {
            changes.departed(listing::id(event.announced_port()));
        }
    }
    changes.notify();
    true
}
