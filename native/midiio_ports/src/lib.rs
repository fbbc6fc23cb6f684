//! MIDI ports on four backends, with no knowledge of the BEAM.
//!
//! [`System`] lists, opens and watches. A [`Port`] is an [`Input`] or an [`Output`], and tells its
//! [`Listener`] what happens. Nothing here blocks unless its documentation says so.

mod backend;
pub mod clock;
mod error;
mod input;
mod listener;
mod output;
mod panics;
mod port;
mod port_info;
mod presence;
#[cfg(target_os = "linux")]
mod priority;
mod reporter;
pub mod runtime;
mod system;
mod target;

pub use backend::BackendId;
pub use error::{Error, Result};
pub use input::{Active, Claim, Input, InputChange, InputOptions, InputStatus};
pub use listener::{Content, Event, Listener, Received};
pub use output::{Acceptance, MAX_BATCH, Output, OutputOptions, OutputStatus, SysexRate, Writing};
pub use port::{Closing, Port, Traffic};
pub use port_info::{DeviceInfo, Direction, PortInfo};
pub use presence::{Change, Watcher};
pub use system::{System, Watch};
pub use target::{Closeness, Target, Wanted};
