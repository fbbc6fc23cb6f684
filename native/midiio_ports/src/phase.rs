//! Where a port is in its life, and how that ends.

use midiio_backends::{Error, Result};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Phase {
    Open,
    Disconnected,
    Closed,
}

impl Phase {
    pub const fn check(self) -> Result<()> {
        match self {
            Self::Open => Ok(()),
            Self::Disconnected => Err(Error::Disconnected),
            Self::Closed => Err(Error::NotOpen),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Closing {
    /// The owner asked. Its own notes end only by what it had scheduled.
    Orderly,
    /// The owner has gone, and may have left notes on.
    Abandoned,
}
