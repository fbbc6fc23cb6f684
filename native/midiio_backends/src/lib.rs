//! The MIDI systems, each in a folder behind the traits of [`Backend`] and [`Writer`].
//!
//! A backend knows its callers only as a [`Sink`], a [`Report`] and [`Changes`]. Framing, queues,
//! pacing, schedules and owners are above it.

mod backend;
pub mod cable;
mod error;
pub mod exit;
pub mod panics;
#[cfg(target_os = "linux")]
mod part;
#[cfg(target_os = "linux")]
mod poller;
mod port_info;
mod registry;
mod upstream;
mod writer;

pub use backend::{
    Announcer, Backend, Cargo, Connection, Endpoint, Kind, Opened, OwnOption, Request,
};
pub use error::{Error, Result};
pub use port_info::{DeviceInfo, Direction, PortInfo};
pub use upstream::{Changes, Report, Sink};
pub use writer::{Cutting, MAX_PIECES, Piece, Stop, Writer, Written};

/// Each name is a folder with a `KIND`, which is built where the condition holds.
macro_rules! backends {
    ($($name:ident: $condition:meta,)*) => {
        $(#[cfg($condition)] mod $name;)*

        /// With `None` for one that is not built here. The first that is built is the default.
        pub static BACKENDS: &[(&str, Option<Kind>)] = &[$(
            #[cfg($condition)] (stringify!($name), Some($name::KIND)),
            #[cfg(not($condition))] (stringify!($name), None),
        )*];
    };
}

backends! {
    alsa: target_os = "linux",
    jack: target_os = "linux",
    midir: all(),
    loopback: all(),
    serial: target_os = "linux",
}

pub fn kind(name: &str) -> Result<&'static Kind> {
    let listed = BACKENDS.iter().find(|(other, _)| *other == name);
    listed.and_then(|(_, kind)| kind.as_ref()).ok_or_else(|| {
        Error::BackendUnavailable(format!(
            "the {name} backend is not built on this system; use the midir backend"
        ))
    })
}
