//! The `midir` backend on macOS, where the system is CoreMIDI.

mod endpoints;
pub mod input;
mod notifications;

use std::sync::Arc;
use std::time::{Duration, Instant};

use coremidi::AnyObject;
use parking_lot::Mutex;

use super::{POLL, Sending};
use crate::cable::Cable;
use crate::error::{Error, Result};
use crate::port_info::{Direction, PortInfo, cut};
use crate::writer::write_each;
use crate::{
    Backend, Changes, Connection, Cutting, Endpoint, Piece, Report, Stop, Writer, Written,
};

pub const MAX_NAME: usize = 255;
/// A CoreMIDI packet holds 256 bytes, and this is the largest multiple of three that fits.
const MAX_PIECE: usize = 255;
/// The IAC bus and the network driver drop what comes much faster than a cable would carry it. They
/// don't say how much they buffer, so only a short burst is allowed.
const SOFTWARE_BUS_BURST: usize = 256;

pub struct Platform {
    changes: Arc<dyn Changes>,
    /// The endpoints of the last listing, by which the next one finds those that have gone.
    listed: Mutex<Vec<(AnyObject, PortInfo)>>,
}

/// The endpoint that a port is connected to. A virtual port has none.
pub struct Tie(Option<(AnyObject, PortInfo)>);

impl Platform {
    pub fn new(changes: Arc<dyn Changes>) -> Self {
        notifications::subscribe(&changes);
        Self { changes, listed: Mutex::default() }
    }

    pub const fn bypass(&self, _: &Endpoint) -> Option<&dyn Backend> {
        None
    }

    pub fn prepare(&self) -> Result<()> {
        notifications::start();
        Ok(())
    }

    /// The ports are polled only if CoreMIDI's notifications are not to be had.
    pub fn polling(&self) -> Option<Duration> {
        (!notifications::start()).then_some(POLL)
    }

    pub fn list(&self, direction: Direction) -> Result<Vec<PortInfo>> {
        let mut listed = self.listed.lock();
        let present = endpoints::list(direction);
        // A program that reopens its port may give it the same id, so the ids alone would hide that.
        for (endpoint, info) in listed.extract_if(.., |(_, info)| info.direction == direction) {
            if !present.iter().any(|(other, _)| *other == endpoint) {
                self.changes.departed(info.id);
            }
        }
        let infos = present.iter().map(|(_, info)| info.clone()).collect();
        listed.extend(present);
        Ok(infos)
    }

    pub fn connect<T>(
        &self,
        endpoint: &Endpoint,
        direction: Direction,
        connect: impl FnOnce() -> Result<T>,
    ) -> Result<(T, Tie, PortInfo)> {
        match endpoint {
            Endpoint::Link(info) => {
                // This comes first. If the endpoint is replaced in between, the port then counts as
                // disconnected, and not as connected to something that has gone.
                let peer = endpoints::find(&info.id, direction).ok_or(Error::Disconnected)?;
                Ok((connect()?, Tie(Some((peer, info.clone()))), info.clone()))
            }
            Endpoint::Virtual(name) => {
                let (name, direction) = (cut(name, MAX_NAME), direction.opposite());
                // midir doesn't say which endpoint it has made, so we look for the new one. The lock
                // also keeps listings from seeing the endpoint before it has its lasting id.
                let _listings = self.listed.lock();
                let before = endpoints::all(direction);
                let connection = connect()?;
                let created = endpoints::all(direction)
                    .into_iter()
                    .filter(|endpoint| !before.contains(endpoint))
                    .find(|endpoint| endpoint.as_ref().name().as_deref() == Some(name));
                let id = created.and_then(|it| endpoints::make_id_stable(&it, direction, name));
                let info = PortInfo::new(id.unwrap_or_default(), direction, Some(false), "", name);
                Ok((connection, Tie(None), info))
            }
        }
    }
}

impl Tie {
    pub fn writer(&self, midir: Sending, _: Arc<dyn Report>) -> Result<Box<dyn Writer>> {
        let (hardware, cable) = match &self.0 {
            None => (Some(false), None),
            Some((_, info)) if info.hardware.is_none() => {
                (None, Some(Cable::with_buffer(&info.id, SOFTWARE_BUS_BURST)))
            }
            Some((_, info)) => (info.hardware, None),
        };
        Ok(Box::new(CoreMidiWriter { midir, hardware, cable }))
    }
}

impl Connection for Tie {
    fn is_alive(&self) -> bool {
        self.0.as_ref().is_none_or(|(peer, info)| endpoints::all(info.direction).contains(peer))
    }
}

/// CoreMIDI queues what it is given, so its `send` doesn't wait.
struct CoreMidiWriter {
    midir: Sending,
    hardware: Option<bool>,
    cable: Option<Arc<Cable>>,
}

impl Writer for CoreMidiWriter {
    fn write(&mut self, pieces: &[Piece], _: Instant) -> Written {
        write_each(pieces, |piece| self.midir.send(piece.bytes).map_err(|_| Stop::Failed))
    }

    fn cutting(&self) -> Cutting {
        Cutting::InTriples(MAX_PIECE)
    }

    fn reaches_hardware(&mut self, _: Instant) -> Option<bool> {
        self.hardware
    }

    fn cable(&self) -> Option<Arc<Cable>> {
        self.cable.clone()
    }
}
