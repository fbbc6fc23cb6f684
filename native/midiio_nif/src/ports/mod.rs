//! The NIFs that work on ports and tracks, and the resources behind them.
//!
//! Erlang sees a port or a track as a reference to a resource. Each has an owner process, which
//! the resource monitors, and closes when that process exits.
//!
//! A *supervised* port is one that a `midiio_port` process owns. That process opens a new port each
//! time its device returns, so callers use its registered name, and the NIFs look up the port that
//! is open at present.
//!
//! The NIFs are in these modules:
//!
//! - [`system`] lists and opens ports, and [`watch`] reports ports that appear and disappear.
//! - [`output`] sends, [`input`] receives, and [`info`] describes a port.
//! - [`ownership`] closes ports and transfers them, and [`track`] does the same for tracks.
//!
//! The other modules support them:
//!
//! - [`resource`] defines a port's resource, and [`listener`] sends the port's messages to its
//!   owner, in the [`delivery_format`] that the owner chose.
//! - [`registry`] records what each process owns.
//! - [`send_target`] resolves a port, a track or a name to the [`send_context`] that a send needs.
//! - [`options`] and [`listing`] convert settings and descriptions of ports.

mod delivery_format;
mod info;
mod input;
mod listener;
mod listing;
mod network;
mod options;
mod output;
mod ownership;
mod registry;
mod resource;
mod send_context;
mod send_target;
mod system;
mod track;
mod watch;

pub use send_target::SendTarget;
