//! The errors of listing, opening and using ports.
//!
//! `midiio_ports` uses the same type, and `midiio_nif` turns each variant into the reason of an
//! `{error, Reason}`. A bad argument is not among them, because it is refused before it gets here.

use std::fmt;

/// Why a port could not be listed, opened or used.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Error {
    /// The MIDI system can't be used. The text gives the cause and says what to do about it.
    BackendUnavailable(String),
    /// No port matches. The list holds the names of the ports that exist.
    NotFound(Vec<String>),
    /// Several ports match equally well. The list holds their names.
    Ambiguous(Vec<String>),
    /// The MIDI system refused to open the port, for the reason in the text.
    OpenFailed(String),
    /// The port or track is closed, or the port has the wrong direction for the call.
    NotOpen,
    /// The port's device has gone.
    Disconnected,
    /// A SysEx is too large. The number is the largest size allowed, in bytes.
    TooLarge(usize),
    /// The output can't hold any more scheduled messages.
    ScheduleFull,
    /// The call's time limit passed.
    Timeout,
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::BackendUnavailable(text) => write!(f, "the backend is unavailable: {text}"),
            Self::NotFound(names) if names.is_empty() => f.write_str("there are no ports"),
            Self::NotFound(names) => write!(f, "no port matches among: {}", names.join(", ")),
            Self::Ambiguous(names) => write!(f, "several ports match: {}", names.join(", ")),
            Self::OpenFailed(text) => write!(f, "the port could not be opened: {text}"),
            Self::NotOpen => f.write_str("the port is not open"),
            Self::Disconnected => f.write_str("the device is disconnected"),
            Self::TooLarge(max) => write!(f, "the message is larger than {max} bytes"),
            Self::ScheduleFull => f.write_str("the schedule is full"),
            Self::Timeout => f.write_str("the operation timed out"),
        }
    }
}

impl std::error::Error for Error {}

/// The result of an operation on ports.
pub type Result<T> = std::result::Result<T, Error>;
