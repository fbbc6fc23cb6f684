//! Activates a client with the callbacks that it needs, where the `jack` crate would set them all.

use std::cell::UnsafeCell;
use std::ffi::{c_char, c_int, c_void};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::ptr::NonNull;
use std::sync::Arc;

use jack::{Client, ProcessHandler, ProcessScope, jack_sys as sys};

use super::process::Process;
use super::signals::Signals;
use crate::error::{Error, Result};

/// What the callbacks are given. The client is its first field, and so is closed first.
struct Context {
    client: Client,
    process: UnsafeCell<Process>,
    signals: Arc<Signals>,
}

pub struct Active(NonNull<Context>);

// SAFETY: it owns the context, all of which may move between threads.
unsafe impl Send for Active {}

impl Active {
    /// With `hears`, each change of ports and links is signalled.
    pub fn new(
        client: Client,
        process: Process,
        signals: Arc<Signals>,
        hears: bool,
    ) -> Result<Self> {
        let context = Box::new(Context { client, process: process.into(), signals });
        let active = Self(Box::leak(context).into());
        let (Context { client, signals, .. }, context) =
            (active.context(), active.0.as_ptr().cast());
        // SAFETY: the client is open and not active, and the context stays until it is closed.
        let failed = unsafe {
            signals.notifier.listen(client);
            // PipeWire 0.3 calls only the plain one.
            sys::jack_on_shutdown(client.raw(), Some(ended), context);
            sys::jack_on_info_shutdown(client.raw(), Some(ended_because), context);
            if hears {
                sys::jack_set_port_registration_callback(client.raw(), Some(registered), context);
                sys::jack_set_port_connect_callback(client.raw(), Some(connected), context);
                sys::jack_set_graph_order_callback(client.raw(), Some(reordered), context);
            }
            sys::jack_set_process_callback(client.raw(), Some(period), context) != 0
                || sys::jack_activate(client.raw()) != 0
        };
        if failed {
            // Its server may have gone, and closing such a client can crash.
            std::mem::forget(active);
            return Err(Error::OpenFailed("JACK could not start a client".into()));
        }
        Ok(active)
    }

    pub const fn client(&self) -> &Client {
        &self.context().client
    }

    const fn context(&self) -> &Context {
        // SAFETY: it is freed only by `drop`.
        unsafe { self.0.as_ref() }
    }
}

impl Drop for Active {
    fn drop(&mut self) {
        // SAFETY: the client is open.
        unsafe { sys::jack_deactivate(self.client().raw()) };
        // SAFETY: it came from a box. No period runs any more, and the signals outlast the client.
        drop(unsafe { Box::from_raw(self.0.as_ptr()) });
    }
}

/// # Safety
/// For this and each callback: the pointer is the one that `Active::new` gave to JACK.
unsafe fn signals<'a>(context: *mut c_void) -> &'a Signals {
    // SAFETY: the function's contract.
    unsafe { &(*context.cast::<Context>()).signals }
}

unsafe extern "C" fn period(frames: u32, context: *mut c_void) -> c_int {
    // SAFETY: as for `signals`.
    let Context { client, process, .. } = unsafe { &*context.cast::<Context>() };
    // SAFETY: only JACK's one process thread uses the cell, and this is its client's period.
    let (process, scope) =
        unsafe { (&mut *process.get(), ProcessScope::from_raw(frames, client.raw())) };
    catch_unwind(AssertUnwindSafe(|| process.process(client, &scope))).is_err().into()
}

unsafe extern "C" fn ended(context: *mut c_void) {
    // SAFETY: the contract of `signals`.
    unsafe { signals(context) }.end();
}

unsafe extern "C" fn ended_because(_: sys::jack_status_t, _: *const c_char, context: *mut c_void) {
    // SAFETY: the contract of `signals`.
    unsafe { signals(context) }.end();
}

unsafe extern "C" fn registered(_: u32, _: c_int, context: *mut c_void) {
    // SAFETY: the contract of `signals`.
    unsafe { signals(context) }.change();
}

unsafe extern "C" fn connected(_: u32, _: u32, _: c_int, context: *mut c_void) {
    // SAFETY: the contract of `signals`.
    unsafe { signals(context) }.change();
}

/// The other two may come before their change can be seen. This one comes after.
unsafe extern "C" fn reordered(context: *mut c_void) -> c_int {
    // SAFETY: the contract of `signals`.
    unsafe { signals(context) }.change();
    0
}
