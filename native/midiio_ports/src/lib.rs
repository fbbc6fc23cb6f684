//! MIDI ports on any backend, with no knowledge of the BEAM.
//!
//! [`System`] lists, opens and watches. A [`Port`] is an [`Input`] or an [`Output`], and tells its
//! [`Listener`] what happens. Nothing here blocks unless its documentation says so.

pub mod clock;
mod deadline;
mod ending;
mod input;
mod listener;
mod output;
mod phase;
mod port;
mod presence;
mod reporter;
pub mod runtime;
mod system;
mod target;
#[cfg(test)]
mod test_support;

pub use input::{
    Active, Input, InputChange, InputOptions, InputStatus, Pattern, Replies, RequestHandle,
};
pub use listener::{Content, Event, Listener, Received, Traffic};
pub use midiio_backends::{
    BACKENDS, Cargo, DeviceInfo, Direction, Error, Kind, PortInfo, Result, exit,
};
pub use output::{
    Acceptance, MAX_BATCH, Output, OutputOptions, OutputStatus, ReleaseScope, SysexRate, TrackId,
    TrackOptions, Writing,
};
pub use phase::Closing;
pub use port::Port;
pub use presence::{Change, Watcher};
pub use system::{BackendId, Opening, System, Watch};
pub use target::{Closeness, Target, Wanted};
