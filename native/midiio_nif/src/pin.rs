//! Keeps the library loaded, since its threads run for as long as the VM does.

use rustler::{Atom, ResourceArc};

use crate::clock::{self, Probe};
use crate::terms::Blob;

/// Called once for each load, as after `init:restart/0`.
///
/// The VM unloads no library, and frees no resource type, while a resource of it lives. These are
/// the types that our own threads make.
#[rustler::nif]
fn start() -> Atom {
    std::mem::forget((ResourceArc::new(Probe), ResourceArc::new(Blob::default())));
    clock::start();
    crate::atoms::ok()
}
