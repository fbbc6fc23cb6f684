//! Reads the VM's clock for the ports, which only a scheduler can do.

use rustler::sys::{ErlNifTimeUnit, enif_monotonic_time};
use rustler::{Env, Resource, ResourceArc};

use crate::mail;

/// The VM runs a resource's destructor on a scheduler, whichever thread let go of it.
pub struct Probe;

#[rustler::resource_impl]
impl Resource for Probe {
    fn destructor(self, _: Env<'_>) {
        align();
    }
}

pub fn start() {
    align();
    midiio_ports::clock::follow_host(|| {
        if mail::on_scheduler() { align() } else { drop(ResourceArc::new(Probe)) }
    });
}

fn align() {
    if mail::on_scheduler() {
        // SAFETY: it takes a plain value, and this is a scheduler thread.
        midiio_ports::clock::align(|| unsafe { enif_monotonic_time(ErlNifTimeUnit::ERL_NIF_NSEC) });
    }
}
