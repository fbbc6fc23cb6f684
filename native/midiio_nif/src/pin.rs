//! Keeps the library loaded, because its threads run for as long as the VM does. Unloading it when
//! the Erlang module is purged would remove the code that they run.

use rustler::{Atom, ResourceArc};

use crate::clock::{self, ClockProbe};
use crate::terms::BinaryResource;

/// Pins the library and starts the clock. `midiio_nif` calls this each time it is loaded, which
/// happens again after `init:restart/0`.
///
/// The VM doesn't unload a library, or free a resource type, while a resource of it is alive. So
/// this leaks one resource of each type that the library's own threads create.
#[rustler::nif]
fn start() -> Atom {
    std::mem::forget((ResourceArc::new(ClockProbe), ResourceArc::new(BinaryResource::default())));
    clock::start();
    crate::atoms::ok()
}
