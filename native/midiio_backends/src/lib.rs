//! Access to each MIDI system, behind a few small traits.
//!
//! This crate moves bytes to and from the operating system. Framing, queues, pacing and scheduling
//! are in `midiio_ports`, which is its only caller. Nothing here knows about the Erlang VM.
//!
//! # Concepts
//!
//! - A **backend** drives one MIDI system, such as the ALSA sequencer or JACK. Each has a folder of
//!   its own, implements [`Backend`], and is listed in [`BACKENDS`].
//! - A **port** is a place to receive from (an **input**) or to send to (an **output**).
//!   [`PortInfo`] describes one. Directions are always seen from this program.
//! - A **virtual port** is one that we create for other programs to connect to. A **link** is our
//!   connection to a port that exists already. [`ResolvedTarget`] says which of them to open.
//! - A **client** is a named group of ports in the MIDI system, usually one program or one device.
//! - A **SysEx** is a System Exclusive message, which may have any length. Every other MIDI 1.0
//!   message is a **short message** of one to three bytes. A **real-time message**, such as a clock
//!   tick, is a short message of one byte that may appear inside a SysEx.
//! - A **packet** is a Universal MIDI Packet (UMP), the format of MIDI 2.0. A port carries either
//!   bytes or packets, which is its [`WireFormat`].
//! - A [`Piece`] is the unit of writing: one short message, one packet, or a part of a SysEx.
//! - **Hot-plug** is the coming and going of ports while the program runs.
//!
//! # How a backend is used
//!
//! 1. [`kind`] finds the [`BackendKind`] by its name, and that makes the [`Backend`].
//! 2. The caller chooses a port from [`Backend::list`], and opens it with an [`OpenRequest`].
//! 3. For an input, the backend passes all that arrives to the caller's [`Sink`]. For an output,
//!    the caller offers pieces to the backend's [`Writer`], which never blocks, and the backend
//!    reports losses to the caller's [`OutputEvents`].
//! 4. While a [`HotplugMonitor`] lives, the backend calls [`PortChanges`] when ports may have
//!    changed. The caller then lists them again, and asks each [`Connection`] whether it is alive.
//! 5. The caller closes a port by dropping its writer and then its connection.
//!
//! The `loopback` backend is the smallest, and the best one to read first. The modules beside the
//! backends' folders hold what several of them share, such as [`rate_limiter`], [`panics`] and
//! [`exit`]. The two network backends are thin, and share the `network` folder.

mod backend;
mod callbacks;
mod error;
pub mod exit;
#[cfg(feature = "network")]
mod network;
mod options;
pub mod panics;
#[cfg(any(target_os = "linux", feature = "network"))]
mod piece_kind;
#[cfg(target_os = "linux")]
mod poller;
mod port_info;
pub mod rate_limiter;
mod registry;
pub mod threads;
mod writer;

pub use backend::{
    Backend, BackendKind, Connection, HotplugMonitor, NetworkPort, NetworkStatus, OpenRequest,
    OpenedPort, ResolvedTarget, WireFormat,
};
pub use callbacks::{OutputEvents, PeerChange, PortChanges, Sink};
pub use error::{Error, Result};
pub use midiio_network::{AllowList, Credentials, PeerInfo};
pub use options::{BackendOptions, Discovery, NetworkOptions, SerialOptions};
pub use port_info::{DeviceInfo, Direction, PortInfo};
pub use writer::{Fragmentation, MAX_PIECES, Piece, StopReason, WriteOutcome, Writer};

/// Declares the backends' modules and lists them in [`BACKENDS`]. Each name is a folder that
/// defines a constant `KIND`, and that is compiled only where its condition holds.
macro_rules! backends {
    ($($name:ident: $condition:meta,)*) => {
        $(#[cfg($condition)] mod $name;)*

        /// Every backend by its name, with `None` for one that is not built on this system. The
        /// first one that is built is the default.
        pub static BACKENDS: &[(&str, Option<BackendKind>)] = &[$(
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
    rtpmidi: feature = "rtpmidi",
    netmidi2: feature = "netmidi2",
}

/// Finds a backend by its name. It is an error if that backend is not built on this system.
pub fn kind(name: &str) -> Result<&'static BackendKind> {
    match BACKENDS.iter().find(|(other, _)| *other == name) {
        Some((_, Some(kind))) => Ok(kind),
        _ if matches!(name, "rtpmidi" | "netmidi2") => Err(Error::BackendUnavailable(format!(
            "the {name} backend was left out of this build; build midiio without MIDIIO_WITHOUT"
        ))),
        _ => Err(Error::BackendUnavailable(format!(
            "the {name} backend is not built on this system; use the midir backend"
        ))),
    }
}
