//! What a MIDI system must provide. Framing, queues, pacing and hot-plug are shared, above this.

#[cfg(target_os = "linux")]
mod alsa;
pub(crate) mod cable;
#[cfg(target_os = "linux")]
mod jack;
mod loopback;
mod midir;
mod registry;

use std::sync::Arc;
use std::time::Instant;

use midiio_core::wire::Short;

use crate::error::Result;
use crate::input::Input;
use crate::port_info::{Direction, PortInfo};
use crate::presence::Changes;
use crate::reporter::Reporter;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum BackendId {
    Alsa,
    Jack,
    Midir,
    /// Ports see each other only on the same bus.
    Loopback {
        bus: Vec<u8>,
    },
}

/// Touches nothing of the machine's yet.
pub(crate) fn new(id: &BackendId, changes: Changes) -> Result<Box<dyn Backend>> {
    Ok(match id {
        #[cfg(target_os = "linux")]
        BackendId::Alsa => Box::new(alsa::Alsa::new(changes)),
        #[cfg(target_os = "linux")]
        BackendId::Jack => Box::new(jack::Jack::new(changes)),
        #[cfg(not(target_os = "linux"))]
        BackendId::Alsa | BackendId::Jack => {
            let text = "the alsa and jack backends are built on Linux only; use the midir backend";
            return Err(crate::Error::BackendUnavailable(text.into()));
        }
        BackendId::Midir => Box::new(midir::Midir::new(changes)),
        BackendId::Loopback { .. } => Box::new(loopback::Loopback::default()),
    })
}

/// These calls may block.
pub(crate) trait Backend: Send + Sync {
    fn list(&self, direction: Direction) -> Result<Vec<PortInfo>>;

    /// The backend calls [`Input::feed`] with all that arrives.
    fn open_input(&self, endpoint: &Endpoint, client: &str, input: Arc<Input>) -> Result<Opened>;

    fn open_output(
        &self,
        endpoint: &Endpoint,
        client: &str,
        reporter: Arc<Reporter>,
    ) -> Result<(Opened, Box<dyn Writer>)>;

    /// While the result lives, [`Changes`] hears whenever ports may have come or gone.
    fn announce(&self) -> Result<Box<dyn Announcer>>;

    /// Whether only this program's own openings and closings change the ports.
    fn is_private(&self) -> bool {
        false
    }
}

pub(crate) enum Endpoint {
    Virtual(String),
    Link(PortInfo),
}

pub(crate) struct Opened {
    pub info: PortInfo,
    pub connection: Box<dyn Connection>,
}

/// Dropping it closes the port. Both that and the question may block.
pub(crate) trait Connection: Send {
    /// Before it says no, an input hands over all that the device had sent.
    fn is_alive(&self) -> bool;
}

pub(crate) trait Announcer: Send {
    /// One whose server has gone is replaced.
    fn is_alive(&self) -> bool {
        true
    }
}

/// A short message, or a part of a SysEx.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Piece<'a> {
    pub bytes: &'a [u8],
    /// When it was sent, or was due.
    #[cfg_attr(
        not(target_os = "linux"),
        expect(dead_code, reason = "only JACK places events in time")
    )]
    pub time: Instant,
}

/// How a writer takes SysEx.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Cutting {
    AtMost(usize),
    /// Only the last piece may be shorter.
    #[cfg_attr(not(target_os = "linux"), expect(dead_code, reason = "only midir on ALSA needs it"))]
    Exactly(usize),
    /// In one piece, of at most this size.
    Whole(usize),
}

/// What happened to the first piece that was not taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Stop {
    /// There is no room yet.
    Full,
    /// It is lost, and must not be tried again.
    Failed,
    Gone,
}

/// Never blocks: it runs on the BEAM's schedulers.
pub(crate) trait Writer: Send {
    /// Takes pieces in order, and returns how many.
    fn write(
        &mut self,
        pieces: &mut dyn Iterator<Item = Piece>,
        now: Instant,
    ) -> (usize, Option<Stop>);

    /// A quick way for the usual send. `false` means that nothing was done, and `write` is needed.
    /// It is not for hardware, whose pace the output must keep.
    fn write_quickly(&mut self, _short: Short, _now: Instant) -> bool {
        false
    }

    fn cutting(&self) -> Cutting;

    /// `None` where the system doesn't tell.
    fn reaches_hardware(&mut self, now: Instant) -> Option<bool>;

    /// The model of a device whose room the writer doesn't mind itself.
    fn cable(&self) -> Option<&cable::Cable> {
        None
    }

    /// Whether all that was taken has left the system too.
    fn is_flushed(&mut self, _now: Instant) -> bool {
        self.unsent() == 0
    }

    /// Whether some receiver missed a part of the last write.
    fn left_someone_out(&self) -> bool {
        false
    }

    /// Pieces that were taken and have not left yet.
    fn unsent(&self) -> usize {
        0
    }
}

/// For writers that take one piece at a time.
fn write_each<'a>(
    pieces: &mut dyn Iterator<Item = Piece<'a>>,
    mut write: impl FnMut(Piece) -> std::result::Result<(), Stop>,
) -> (usize, Option<Stop>) {
    let mut taken = 0;
    for piece in pieces {
        match write(piece) {
            Ok(()) => taken += 1,
            Err(stop) => return (taken, Some(stop)),
        }
    }
    (taken, None)
}
