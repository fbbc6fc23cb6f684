//! Reads the VM's clock for the ports, which only a scheduler can do.

use std::time::Instant;

use midiio_ports::clock::{Time, time_of};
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
    if mail::on_scheduler() {
        midiio_ports::clock::learn_steps(vm_time);
    }
    align();
    midiio_ports::clock::follow_host(|| {
        if mail::on_scheduler() { align() } else { drop(ResourceArc::new(Probe)) }
    });
}

/// A time that has come in the VM must have come for the ports, also if the VM's clock has just
/// taken a step. Only for schedulers.
pub fn catch_up_with(time: Time) {
    if time > time_of(Instant::now()) && time <= vm_time() {
        align();
    }
}

fn align() {
    if mail::on_scheduler() {
        midiio_ports::clock::align(vm_time);
    }
}

fn vm_time() -> Time {
    // SAFETY: it takes a plain value, and on a thread that is no scheduler returns an error value.
    unsafe { enif_monotonic_time(ErlNifTimeUnit::ERL_NIF_NSEC) }
}
