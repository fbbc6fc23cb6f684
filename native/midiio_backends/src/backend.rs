//! What a MIDI system must provide.

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use crate::error::Result;
use crate::port_info::{Direction, PortInfo};
use crate::upstream::{Changes, Report, Sink};
use crate::writer::Writer;

pub struct Kind {
    /// Touches nothing of the machine's yet.
    pub make: fn(Arc<dyn Changes>) -> Box<dyn Backend>,
    pub options: &'static [OwnOption],
}

/// An option that only this backend's ports take.
pub struct OwnOption {
    pub name: &'static str,
    pub default: u32,
    pub range: RangeInclusive<u32>,
}

/// These calls may block.
pub trait Backend: Send + Sync {
    fn list(&self, direction: Direction) -> Result<Vec<PortInfo>>;

    fn open_input(&self, request: Request, input: Arc<dyn Sink>) -> Result<Opened>;

    fn open_output(
        &self,
        request: Request,
        reporter: Arc<dyn Report>,
    ) -> Result<(Opened, Box<dyn Writer>)>;

    /// While the result lives, [`Changes`] hears whenever ports may have come or gone.
    fn announce(&self) -> Result<Box<dyn Announcer>>;

    /// A port that is opened by its path, whether or not it is listed.
    fn at_path(&self, _path: &str, _direction: Direction) -> Option<PortInfo> {
        None
    }

    /// Whether its ports can be asked for [`Cargo::Packets`].
    fn carries_packets(&self) -> bool {
        false
    }

    /// Whether only this program's own openings and closings change the ports.
    fn is_private(&self) -> bool {
        false
    }
}

#[derive(Clone, Copy)]
pub struct Request<'a> {
    pub endpoint: &'a Endpoint,
    pub client: &'a str,
    pub cargo: Cargo,
    /// A value for each of [`Kind::options`].
    pub options: &'a [u32],
}

/// What a port carries. With packets, each of an output's pieces is one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Cargo {
    #[default]
    Bytes,
    Packets,
}

pub enum Endpoint {
    Virtual(String),
    Link(PortInfo),
}

pub struct Opened {
    pub info: PortInfo,
    pub connection: Box<dyn Connection>,
}

/// Dropping it closes the port. Both that and the question may block.
pub trait Connection: Send {
    /// Before it says no, an input hands over all that the device had sent.
    fn is_alive(&self) -> bool;
}

pub trait Announcer: Send {
    /// One whose server has gone is replaced.
    fn is_alive(&self) -> bool {
        true
    }

    /// How often to scan, where the system announces nothing.
    fn polling(&self) -> Option<Duration> {
        None
    }
}
