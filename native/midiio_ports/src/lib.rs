//! MIDI ports on any backend: queues, flow control, pacing, scheduling and hot-plug.
//!
//! This crate lies between `midiio_backends`, which talks to the operating system, and
//! `midiio_nif`, which talks to Erlang. It knows nothing of the Erlang VM, so it can be tested
//! without one. Nothing here blocks unless its documentation says so. Waits are futures, which run
//! on the [`runtime`].
//!
//! # Concepts
//!
//! The words backend, port, virtual port, SysEx, packet and piece are defined in
//! [`midiio_backends`]. This crate adds the following.
//!
//! - The **host** is the program that uses this crate, which is the Erlang VM outside of tests. The
//!   times of messages are on the host's [`clock`].
//! - A port's **owner** gets its messages and events, through the port's [`PortListener`].
//! - An **engine** is a state machine that makes all of a port's decisions. It has no threads,
//!   timers or clock. Its **driver** locks it, passes it the time, and polls it by its
//!   **deadline**.
//! - A port's **pump** is the tokio task that does that polling. The **fine timer** is one thread
//!   that polls outputs when a scheduled message is due, more precisely than tokio can.
//! - An input's **inbox** holds the messages that the owner has not asked for yet. The owner asks
//!   with an [`ActiveMode`], as with `gen_tcp`'s option `active`.
//! - A **request** takes the SysEx replies that match its patterns, so the owner doesn't get them.
//! - An output's **schedule** holds messages until their time, and its **queue** holds those that
//!   are due until the backend takes them. **Pacing** slows SysEx to a rate that a device can take.
//! - A **track** is one sender's share of an output, with its own scheduled messages and its own
//!   record of sounding notes. A **release** sends the messages that end those notes.
//! - A **loss** is a message that had to be dropped. Losses are counted, and are reported to the
//!   owner as [`PortEvent::Dropped`].
//!
//! # A tour
//!
//! 1. [`MidiSystem`] is the entry point. It lists one backend's ports, matches a [`PortTarget`]
//!    against them, and opens a [`Port`], which is an [`Input`] or an [`Output`].
//! 2. The backend passes what it receives to the [`Input`]. Its `InputEngine` frames the bytes into
//!    messages, filters them, and delivers them to the listener or keeps them in the inbox.
//! 3. [`Output::send`] and [`Output::send_at`] pass messages to the `OutputEngine`. It writes them
//!    at once if it can, and otherwise keeps them in its schedule or its queue.
//! 4. When the backend says that ports may have changed, the `hotplug` module disconnects the open
//!    ports whose devices have gone, and notifies each [`PortWatcher`].
//! 5. [`Port::close`] lets an output's last messages leave, and then frees the device. The
//!    `at_exit` module does the same for the outputs that are open when the process exits.

mod at_exit;
pub mod clock;
mod deadline;
mod hotplug;
mod input;
mod listener;
mod output;
mod phase;
mod port;
mod reporter;
pub mod runtime;
mod system;
mod target;
#[cfg(test)]
mod test_support;

pub use hotplug::{HotplugEvent, PortWatcher};
pub use input::{
    ActiveMode, Input, InputChange, InputOptions, InputStatus, Replies, ReplyPattern, RequestHandle,
};
pub use listener::{PortEvent, PortListener, Received, ReceivedContent, Traffic};
pub use midiio_backends::{
    AllowList, BACKENDS, BackendKind, BackendOptions, Credentials, DeviceInfo, Direction,
    Discovery, Error, NetworkOptions, NetworkStatus, PeerChange, PeerInfo, PortInfo, Result,
    SerialOptions, WireFormat, exit, panics, threads,
};
pub use output::{
    Acceptance, LatePolicy, MAX_BATCH, Output, OutputOptions, OutputStatus, ReleaseScope,
    SysexRate, TrackId, TrackOptions, WriteMode,
};
pub use phase::CloseMode;
pub use port::Port;
pub use system::{BackendId, MidiSystem, OpenOptions, PortWatch};
pub use target::{MatchQuality, PortQuery, PortTarget};
