//! Keeps the ports' clock aligned with the VM's monotonic clock.
//!
//! Timestamps and scheduled times are Erlang monotonic times, but only a scheduler thread can read
//! that clock. [`midiio_ports::clock`] therefore keeps an offset from the system's clock, and asks
//! this module to measure the offset again when it gets old.

use std::time::Instant;

use midiio_ports::clock::{Time, time_of};
use rustler::sys::{ErlNifTimeUnit, enif_monotonic_time};
use rustler::{Env, Resource, ResourceArc};

use crate::mail;

/// Lets any thread have the offset measured. The VM runs a resource's destructor on a scheduler,
/// whichever thread drops the resource, so it is enough to create a probe and drop it.
pub struct ClockProbe;

#[rustler::resource_impl]
impl Resource for ClockProbe {
    fn destructor(self, _: Env<'_>) {
        align();
    }
}

/// Takes the first measurement, and registers the way to ask for later ones.
pub fn start() {
    if mail::on_scheduler() {
        midiio_ports::clock::learn_steps(vm_time);
    }
    align();
    midiio_ports::clock::follow_host(|| {
        if mail::on_scheduler() { align() } else { drop(ResourceArc::new(ClockProbe)) }
    });
}

/// Realigns the clocks if `time` has passed in the VM but not yet for the ports, which happens when
/// the VM's clock has just taken a step. A message for a time that has passed must be sent at once.
///
/// Call this only on a scheduler.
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
    // SAFETY: The function takes no pointers, and returns an error value if this thread is not a
    // scheduler.
    unsafe { enif_monotonic_time(ErlNifTimeUnit::ERL_NIF_NSEC) }
}
