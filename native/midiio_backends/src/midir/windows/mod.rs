//! The `midir` backend on Windows, where the system is WinMM.
//!
//! On current Windows 11, Windows MIDI Services provides WinMM. There a handle fails for good once
//! its device has been removed, even if the same name is listed again. So a port is disconnected when
//! its device is not listed, and also when its handle has failed.

mod devices;
pub mod input;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::offload::{Offload, SendResult};
use super::{POLL, Sending};
use crate::error::{Error, Result};
use crate::port_info::{Direction, PortInfo};
use crate::{Backend, Changes, Connection, Endpoint, Report, Writer};

pub const MAX_NAME: usize = 255;
/// midir takes no pieces on WinMM, and frees a message after waiting 2 s, even if the driver is
/// still reading it. A DIN cable carries this much in less.
const MAX_SYSEX: usize = 6144;

/// The last listing, so that the ports of one scan share it.
static SEEN: Mutex<Vec<(Instant, Direction, String)>> = Mutex::new(Vec::new());
const ONE_SCAN: Duration = Duration::from_millis(100);

pub struct Platform {
    changes: Arc<dyn Changes>,
}

/// The device that a port is connected to.
#[derive(Clone)]
pub struct Tie {
    device: PortInfo,
    has_failed: Arc<AtomicBool>,
    changes: Arc<dyn Changes>,
}

impl Platform {
    pub fn new(changes: Arc<dyn Changes>) -> Self {
        Self { changes }
    }

    pub const fn bypass(&self, _: &Endpoint) -> Option<&dyn Backend> {
        None
    }

    pub const fn prepare(&self) -> Result<()> {
        Ok(())
    }

    /// WinMM announces nothing.
    pub const fn polling(&self) -> Option<Duration> {
        Some(POLL)
    }

    pub fn list(&self, direction: Direction) -> Result<Vec<PortInfo>> {
        Ok(devices::list(direction)?.into_iter().map(|(_, info)| info).collect())
    }

    pub fn connect<T>(
        &self,
        endpoint: &Endpoint,
        _: Direction,
        connect: impl FnOnce() -> Result<T>,
    ) -> Result<(T, Tie, PortInfo)> {
        let Endpoint::Link(info) = endpoint else { return Err(super::virtual_ports::impossible()) };
        let changes = Arc::clone(&self.changes);
        let tie = Tie { device: info.clone(), has_failed: Arc::default(), changes };
        Ok((connect()?, tie, info.clone()))
    }
}

impl Tie {
    pub fn writer(&self, mut midir: Sending, reporter: Arc<dyn Report>) -> Result<Box<dyn Writer>> {
        let tie = self.clone();
        let send = move |bytes: &[u8]| match midir.send(bytes) {
            Ok(()) => SendResult::Sent,
            // midir hides WinMM's error code, and names it only for a driver that stayed busy.
            Err(text) if text.contains("NOTREADY") || text.contains("STILLPLAYING") => {
                SendResult::Refused
            }
            Err(_) => {
                tie.mark_failed();
                SendResult::DeviceFailed
            }
        };
        let writer = Offload::start(MAX_SYSEX, send, reporter);
        Ok(Box::new(writer.map_err(|error| Error::OpenFailed(error.to_string()))?))
    }

    /// Watchers hear that the device has left and come back, so a supervised port opens it again.
    fn mark_failed(&self) {
        if !self.has_failed.swap(true, Relaxed) {
            self.changes.departed(self.device.id.clone());
        }
    }

    fn is_listed(&self) -> bool {
        let device = &self.device;
        let mut seen = SEEN.lock();
        let is_device = |(at, direction, id): &(Instant, Direction, String)| {
            at.elapsed() < ONE_SCAN && *direction == device.direction && *id == device.id
        };
        if seen.iter().any(is_device) {
            return true;
        }
        // A listing that fails says nothing about the device.
        let Ok(ports) = devices::list(device.direction) else { return true };
        let is_listed = ports.iter().any(|(_, info)| info.id == device.id);
        seen.retain(|(_, direction, _)| *direction != device.direction);
        seen.extend(ports.into_iter().map(|(_, info)| (Instant::now(), info.direction, info.id)));
        is_listed
    }
}

impl Connection for Tie {
    fn is_alive(&self) -> bool {
        !self.has_failed.load(Relaxed) && self.is_listed()
    }
}
