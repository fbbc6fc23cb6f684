//! What can go wrong in the world.

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Error {
    /// The text names the cause and the cure.
    BackendUnavailable(String),
    /// With the names that are there.
    NotFound(Vec<String>),
    /// With the names that match.
    Ambiguous(Vec<String>),
    OpenFailed(String),
    NotOpen,
    Disconnected,
    /// With the largest size allowed.
    TooLarge(usize),
    ScheduleFull,
    Timeout,
}

pub type Result<T> = std::result::Result<T, Error>;
