//! The `midir` backend on Windows, where the system is WinMM.
//!
//! Outputs are opened and written through midir. The modules [`input`] and [`devices`] call WinMM
//! directly, and each of them says why.
//!
//! On current Windows 11, Windows MIDI Services provides WinMM. There a handle fails permanently
//! once its device has been removed, even if the same name is listed again. So a port is
//! disconnected when its device is not listed, and also when its handle has failed.

mod devices;
pub mod input;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::threaded_writer::{BlockingSendResult, ThreadedWriter};
use super::{MidirOutputHandle, POLL_INTERVAL, virtual_ports};
use crate::error::{Error, Result};
use crate::port_info::{Direction, PortInfo};
use crate::{Backend, Connection, OutputEvents, PortChanges, ResolvedTarget, Writer};

pub const MAX_NAME: usize = 255;
/// midir sends a SysEx only whole on WinMM. It frees the bytes after waiting 2 s, even if the
/// driver is still reading them. A MIDI cable carries this many bytes in less than that.
const MAX_SYSEX: usize = 6144;

/// The devices of the last listing. A scan checks every open port, and they share this listing.
static LISTING_CACHE: Mutex<Vec<WinMmCachedDevice>> = Mutex::new(Vec::new());
/// This is long enough for one scan, and shorter than the interval between scans.
const LISTING_CACHE_LIFETIME: Duration = Duration::from_millis(100);

struct WinMmCachedDevice {
    listed_at: Instant,
    direction: Direction,
    id: String,
}

/// The state that the backend's ports share on Windows.
pub struct MidirPlatform {
    changes: Arc<dyn PortChanges>,
}

impl MidirPlatform {
    pub fn new(changes: Arc<dyn PortChanges>) -> Self {
        Self { changes }
    }

    /// No other backend opens ports for this one on Windows.
    pub const fn delegate_for(&self, _: &ResolvedTarget) -> Option<&dyn Backend> {
        None
    }

    /// WinMM needs no preparation.
    pub const fn prepare(&self) -> Result<()> {
        Ok(())
    }

    /// WinMM has no notifications, so the ports are polled.
    pub const fn poll_interval(&self) -> Option<Duration> {
        Some(POLL_INTERVAL)
    }

    pub fn list(&self, direction: Direction) -> Result<Vec<PortInfo>> {
        Ok(devices::list(direction)?.into_iter().map(|(_, info)| info).collect())
    }

    /// Calls `open`, which must open `target`. A virtual target is an error.
    pub fn connect<T>(
        &self,
        target: &ResolvedTarget,
        _: Direction,
        open: impl FnOnce() -> Result<T>,
    ) -> Result<(T, PlatformConnection, PortInfo)> {
        let ResolvedTarget::Link(info) = target else {
            return Err(virtual_ports::unsupported_error());
        };
        let connection = PlatformConnection {
            device: info.clone(),
            has_failed: Arc::default(),
            changes: Arc::clone(&self.changes),
        };
        Ok((open()?, connection, info.clone()))
    }
}

/// WinMM's view of an open port. The port is connected while its device is listed and its handle
/// has not failed. An output's thread has a clone, through which it reports a failed handle.
#[derive(Clone)]
pub struct PlatformConnection {
    device: PortInfo,
    has_failed: Arc<AtomicBool>,
    changes: Arc<dyn PortChanges>,
}

impl PlatformConnection {
    pub fn writer(
        &self,
        mut output: MidirOutputHandle,
        events: Arc<dyn OutputEvents>,
    ) -> Result<Box<dyn Writer>> {
        let connection = self.clone();
        let send = move |bytes: &[u8]| match output.send(bytes) {
            Ok(()) => BlockingSendResult::Sent,
            // midir's text includes WinMM's error code only when the driver stayed busy. Any other
            // error is taken to mean that the handle has failed.
            Err(text) if text.contains("NOTREADY") || text.contains("STILLPLAYING") => {
                BlockingSendResult::Refused
            }
            Err(_) => {
                connection.mark_failed();
                BlockingSendResult::DeviceFailed
            }
        };
        match ThreadedWriter::start(MAX_SYSEX, send, events) {
            Ok(writer) => Ok(Box::new(writer)),
            Err(error) => Err(Error::OpenFailed(error.to_string())),
        }
    }

    /// Records that the handle has failed. Watchers see the device leave and return, so a
    /// supervised port opens it again.
    fn mark_failed(&self) {
        if !self.has_failed.swap(true, Relaxed) {
            self.changes.departed(self.device.id.clone());
        }
    }

    fn is_listed(&self) -> bool {
        let PortInfo { direction, ref id, .. } = self.device;
        let mut cache = LISTING_CACHE.lock();
        let is_cached = cache.iter().any(|cached| {
            cached.listed_at.elapsed() < LISTING_CACHE_LIFETIME
                && cached.direction == direction
                && cached.id == *id
        });
        if is_cached {
            return true;
        }
        // A listing that fails does not prove that the device has gone.
        let Ok(listed) = devices::list(direction) else { return true };
        let is_listed = listed.iter().any(|(_, info)| info.id == *id);
        cache.retain(|cached| cached.direction != direction);
        for (_, info) in listed {
            cache.push(WinMmCachedDevice { listed_at: Instant::now(), direction, id: info.id });
        }
        is_listed
    }
}

impl Connection for PlatformConnection {
    fn is_alive(&self) -> bool {
        !self.has_failed.load(Relaxed) && self.is_listed()
    }
}
