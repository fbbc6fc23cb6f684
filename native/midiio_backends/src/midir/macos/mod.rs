//! The `midir` backend on macOS, where the system is CoreMIDI.
//!
//! Outputs are opened and written through midir. The modules [`input`], [`endpoints`] and
//! [`notifications`] use the `coremidi` crate directly, and each of them says why.

mod endpoints;
pub mod input;
mod notifications;

use std::sync::Arc;
use std::time::{Duration, Instant};

use coremidi::AnyObject;
use parking_lot::Mutex;

use super::{MidirOutputHandle, POLL_INTERVAL};
use crate::error::{Error, Result};
use crate::port_info::{Direction, PortInfo, truncate_name};
use crate::rate_limiter::RateLimiter;
use crate::writer::write_each;
use crate::{
    Backend, Connection, Fragmentation, OutputEvents, Piece, PortChanges, ResolvedTarget,
    StopReason, WriteOutcome, Writer,
};

pub const MAX_NAME: usize = 255;
/// A CoreMIDI packet holds 256 bytes, and this is the largest multiple of three that fits.
const MAX_PIECE_SIZE: usize = 255;
/// The IAC bus and the network driver drop what comes much faster than a MIDI cable would carry it.
/// They don't say how much they buffer, so only a burst of this many bytes is allowed.
const SOFTWARE_DRIVER_BURST: usize = 256;

/// The state that the backend's ports share on macOS.
pub struct MidirPlatform {
    changes: Arc<dyn PortChanges>,
    /// The endpoints of the last listing in each direction. The next listing compares itself with
    /// them to find the endpoints that have gone.
    last_listing: Mutex<Vec<(AnyObject, PortInfo)>>,
}

impl MidirPlatform {
    pub fn new(changes: Arc<dyn PortChanges>) -> Self {
        notifications::subscribe(&changes);
        Self { changes, last_listing: Mutex::default() }
    }

    /// No other backend opens ports for this one on macOS.
    pub const fn delegate_for(&self, _: &ResolvedTarget) -> Option<&dyn Backend> {
        None
    }

    /// This must come before any client is created, for the reason given in [`notifications`].
    pub fn prepare(&self) -> Result<()> {
        notifications::start();
        Ok(())
    }

    /// The ports are polled only if CoreMIDI's notifications could not be started.
    pub fn poll_interval(&self) -> Option<Duration> {
        if notifications::start() { None } else { Some(POLL_INTERVAL) }
    }

    /// Lists the ports, and reports each endpoint that has gone since the last listing. The caller
    /// compares only ids, so it would miss a port that was reopened with the same id.
    pub fn list(&self, direction: Direction) -> Result<Vec<PortInfo>> {
        let mut last_listing = self.last_listing.lock();
        let present = endpoints::list(direction);
        let previous = last_listing.extract_if(.., |(_, info)| info.direction == direction);
        for (endpoint, info) in previous {
            if !present.iter().any(|(other, _)| *other == endpoint) {
                self.changes.departed(info.id);
            }
        }
        let ports = present.iter().map(|(_, info)| info.clone()).collect();
        last_listing.extend(present);
        Ok(ports)
    }

    /// Calls `open`, which must open `target`, and finds the endpoint that it has opened.
    pub fn connect<T>(
        &self,
        target: &ResolvedTarget,
        direction: Direction,
        open: impl FnOnce() -> Result<T>,
    ) -> Result<(T, PlatformConnection, PortInfo)> {
        match target {
            ResolvedTarget::Link(info) => {
                // The endpoint is looked up first. If it is replaced during the opening, the port
                // then counts as disconnected, and not as connected to something that has gone.
                let endpoint = endpoints::find(&info.id, direction).ok_or(Error::Disconnected)?;
                let connection = PlatformConnection { peer: Some((endpoint, info.clone())) };
                Ok((open()?, connection, info.clone()))
            }
            ResolvedTarget::Virtual(name) => {
                let name = truncate_name(name, MAX_NAME);
                let (opened, info) = self.create_virtual(name, direction.opposite(), open)?;
                Ok((opened, PlatformConnection { peer: None }, info))
            }
        }
    }

    /// Calls `open`, which must create a virtual port, and gives that port a stable id. midir does
    /// not reveal the endpoint that it creates, so it is found by comparing two listings.
    fn create_virtual<T>(
        &self,
        name: &str,
        listed_as: Direction,
        open: impl FnOnce() -> Result<T>,
    ) -> Result<(T, PortInfo)> {
        // The lock keeps other threads from listing the endpoint before it has its stable id.
        let _last_listing = self.last_listing.lock();
        let before = endpoints::all(listed_as);
        let opened = open()?;
        let created = endpoints::all(listed_as).into_iter().find(|endpoint| {
            !before.contains(endpoint) && endpoint.as_ref().name().as_deref() == Some(name)
        });
        let id = created.and_then(|endpoint| endpoints::make_id_stable(&endpoint, listed_as, name));
        Ok((opened, PortInfo::new(id.unwrap_or_default(), listed_as, Some(false), "", name)))
    }
}

/// CoreMIDI's view of an open port. The port is connected for as long as its endpoint is online.
pub struct PlatformConnection {
    /// The endpoint that the port is connected to, or `None` if the port is virtual.
    peer: Option<(AnyObject, PortInfo)>,
}

impl PlatformConnection {
    pub fn writer(
        &self,
        output: MidirOutputHandle,
        _: Arc<dyn OutputEvents>,
    ) -> Result<Box<dyn Writer>> {
        let (hardware, rate_limiter) = match &self.peer {
            None => (Some(false), None),
            // `hardware` is unknown only for the endpoints of software drivers.
            Some((_, info)) if info.hardware.is_none() => {
                (None, Some(RateLimiter::with_buffer(&info.id, SOFTWARE_DRIVER_BURST)))
            }
            Some((_, info)) => (info.hardware, None),
        };
        Ok(Box::new(CoreMidiWriter { output, hardware, rate_limiter }))
    }
}

impl Connection for PlatformConnection {
    fn is_alive(&self) -> bool {
        match &self.peer {
            Some((endpoint, info)) => endpoints::all(info.direction).contains(endpoint),
            None => true,
        }
    }
}

/// Writes through midir on the caller's thread. CoreMIDI queues what it is given, so a send does
/// not block and the writer is never full.
struct CoreMidiWriter {
    output: MidirOutputHandle,
    hardware: Option<bool>,
    rate_limiter: Option<Arc<RateLimiter>>,
}

impl Writer for CoreMidiWriter {
    fn write(&mut self, pieces: &[Piece], _: Instant) -> WriteOutcome {
        write_each(pieces, |piece| self.output.send(piece.bytes).map_err(|_| StopReason::Failed))
    }

    fn fragmentation(&self) -> Fragmentation {
        Fragmentation::InTriples(MAX_PIECE_SIZE)
    }

    fn reaches_hardware(&mut self, _: Instant) -> Option<bool> {
        self.hardware
    }

    fn rate_limiter(&self) -> Option<Arc<RateLimiter>> {
        self.rate_limiter.clone()
    }
}
