//! midir on macOS and Windows, where it is all that we have.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::offload::Offload;
use super::{Sending, clients, guarded};
use crate::error::{Error, Result};
use crate::port_info::{Direction, PortInfo, cut};
use crate::writer::write_each;
use crate::{
    Backend, Changes, Connection, Cutting, Endpoint, Piece, Report, Stop, Writer, Written,
};

pub const MAX_NAME: usize = 255;
/// What one CoreMIDI packet is declared to hold.
const COREMIDI_PIECE: usize = 256;
/// midir takes no pieces on WinMM, and frees a message after waiting 2 s, even if the driver is
/// still reading it. A DIN cable carries this much in less.
const WINMM_MAX_SYSEX: usize = 6144;

/// The last listing, so that the ports of one scan share it.
static SEEN: Mutex<Vec<(Instant, Direction, String)>> = Mutex::new(Vec::new());
const ONE_SCAN: Duration = Duration::from_millis(100);

pub struct Platform;

/// The device that a port is connected to. A virtual port has none.
pub struct Tie(Option<PortInfo>);

impl Platform {
    pub fn new(_: Arc<dyn Changes>) -> Self {
        Self
    }

    pub const fn bypass(&self, _: &Endpoint) -> Option<&dyn Backend> {
        None
    }

    pub fn prepare(&self) -> Result<()> {
        #[cfg(target_os = "macos")]
        super::run_loop::start();
        Ok(())
    }

    pub fn describe(
        &self,
        id: String,
        name: Option<String>,
        direction: Direction,
    ) -> Option<PortInfo> {
        let port = name.unwrap_or_else(|| id.clone());
        let info = &mut PortInfo::new(id, direction, None, "", &port);
        #[cfg(target_os = "macos")]
        super::endpoints::describe(info);
        Some(info.clone())
    }

    pub fn connect<T>(
        &self,
        endpoint: &Endpoint,
        direction: Direction,
        connect: impl FnOnce() -> Result<T>,
    ) -> Result<(T, Tie, PortInfo)> {
        let connection = connect()?;
        match endpoint {
            Endpoint::Link(info) => Ok((connection, Tie(Some(info.clone())), info.clone())),
            Endpoint::Virtual(name) => {
                let (port, direction) = (cut(name, MAX_NAME).to_owned(), direction.opposite());
                let listed = guarded(|| clients::list(direction)).unwrap_or_default();
                let newest = listed.into_iter().rfind(|(_, listed)| listed.as_ref() == Some(&port));
                let id = newest.map(|(id, _)| id).unwrap_or_default();
                let info = &mut PortInfo::new(id, direction, Some(false), "", &port);
                #[cfg(target_os = "macos")]
                super::endpoints::make_id_stable(info);
                Ok((connection, Tie(None), info.clone()))
            }
        }
    }
}

/// An input. Dropping the system's port closes it.
struct Listening<P> {
    _port: P,
    tie: Tie,
}

impl<P: Send> Connection for Listening<P> {
    fn is_alive(&self) -> bool {
        self.tie.is_alive()
    }
}

impl Tie {
    pub fn with_port(self, port: impl Send + 'static) -> Box<dyn Connection> {
        Box::new(Listening { _port: port, tie: self })
    }

    pub fn writer(&self, mut midir: Sending, reporter: Arc<dyn Report>) -> Result<Box<dyn Writer>> {
        if cfg!(windows) {
            let writer = Offload::start(WINMM_MAX_SYSEX, move |bytes| midir.send(bytes), reporter);
            return Ok(Box::new(writer.map_err(|error| Error::OpenFailed(error.to_string()))?));
        }
        Ok(Box::new(Direct {
            midir,
            hardware: self.0.as_ref().map_or(Some(false), |info| info.hardware),
        }))
    }
}

impl Connection for Tie {
    fn is_alive(&self) -> bool {
        let Some(device) = &self.0 else { return true };
        let mut seen = SEEN.lock();
        let is_device = |(at, direction, id): &(Instant, Direction, String)| {
            at.elapsed() < ONE_SCAN && *direction == device.direction && *id == device.id
        };
        if seen.iter().any(is_device) {
            return true;
        }
        // A listing that fails says nothing about the device.
        let Ok(ports) = guarded(|| clients::list(device.direction)) else { return true };
        let alive = ports.iter().any(|(id, _)| *id == device.id);
        seen.retain(|(_, direction, _)| *direction != device.direction);
        seen.extend(ports.into_iter().map(|(id, _)| (Instant::now(), device.direction, id)));
        alive
    }
}

/// CoreMIDI queues what it is given, so its `send` doesn't wait.
struct Direct {
    midir: Sending,
    hardware: Option<bool>,
}

impl Writer for Direct {
    fn write(&mut self, pieces: &[Piece], _: Instant) -> Written {
        write_each(
            pieces,
            |piece| if self.midir.send(piece.bytes) { Ok(()) } else { Err(Stop::Failed) },
        )
    }

    fn cutting(&self) -> Cutting {
        Cutting::AtMost(COREMIDI_PIECE)
    }

    fn reaches_hardware(&mut self, _: Instant) -> Option<bool> {
        self.hardware
    }
}
