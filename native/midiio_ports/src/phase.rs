//! The states that a port goes through, and the two ways in which it can be closed.
//!
//! Inputs and outputs share these types.

use midiio_backends::{Error, Result};

/// Whether a port can be used. A port only moves forward through these states.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Phase {
    Open,
    /// The device has gone, but the port has not been closed.
    Disconnected,
    Closed,
}

impl Phase {
    /// The error that a call on a port in this state returns, if any.
    pub const fn check(self) -> Result<()> {
        match self {
            Self::Open => Ok(()),
            Self::Disconnected => Err(Error::Disconnected),
            Self::Closed => Err(Error::NotOpen),
        }
    }
}

/// Why a port is closed. For an output, this decides which notes are ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CloseMode {
    /// The owner asked for the close. The notes of tracks are released, but the output's own notes
    /// are ended only by note-offs that it had scheduled.
    Orderly,
    /// The owner has exited, and may have left notes sounding. All of them are released, unless
    /// [`crate::OutputOptions::release_notes`] is off.
    Abandoned,
}
