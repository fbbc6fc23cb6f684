//! The protocols that carry MIDI over UDP, as state machines with no sockets, threads or clock.
//!
//! `midiio_backends` runs them on real sockets, and the tests run them on a simulated network.
//! Everything that arrives here may come from a stranger, so all state has a stated limit.
//!
//! # Concepts
//!
//! - A **peer** is a program or device at the other end of the network. A **session** is our
//!   connection with one peer, and carries MIDI in both directions.
//! - A **caller** invites one peer to a session. A **listener** accepts invitations, and may have
//!   many sessions. Both are an [`Endpoint`], which is the one interface that a driver needs.
//! - A **datagram** is what UDP carries. Each protocol numbers its units of data, so that the
//!   receiver notices a loss. A [`PeerInfo`] counts those units as **packets**.
//! - A **release** is the batch of messages that ends the notes and pedals that a peer left on.
//!
//! Each protocol has a module of its own, behind a Cargo feature of the same name. The other
//! modules hold what they share.

#![forbid(unsafe_code)]
// A build that leaves out a protocol doesn't use all of the shared code.
#![cfg_attr(not(all(feature = "rtpmidi", feature = "netmidi2")), allow(dead_code))]

mod admission;
mod allow;
mod credentials;
mod cursor;
mod endpoint;
#[cfg(feature = "netmidi2")]
pub mod netmidi2;
mod peer;
#[cfg(feature = "rtpmidi")]
pub mod rtpmidi;
#[cfg(test)]
mod simulation;
mod window;

pub use admission::{MAX_PEERS, MAX_PEERS_PER_ADDRESS};
pub use allow::AllowList;
pub use credentials::Credentials;
pub use endpoint::{
    Actions, CallError, Content, Endpoint, EndpointEvent, MAX_DATAGRAM, MAX_SEND, SocketRole,
};
pub use peer::{PeerId, PeerInfo, printable_name};
