//! Registers a client's C callbacks and activates it.
//!
//! The `jack` crate's own activation registers every callback. This module registers only those
//! that a client needs, because on PipeWire a client with ports must not subscribe to changes of
//! the graph. The listener client in [`super::server`] explains why.

use std::cell::UnsafeCell;
use std::ffi::{c_char, c_int, c_void};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::ptr::NonNull;
use std::sync::Arc;

use jack::{Client, ProcessHandler, ProcessScope, jack_sys as sys};

use super::dispatcher::JackDispatcher;
use super::process::JackProcessor;
use crate::error::{Error, Result};

/// The data that JACK passes to every callback.
struct JackCallbackContext {
    /// This field comes first so that the client is closed before the others are dropped.
    client: Client,
    processor: UnsafeCell<JackProcessor>,
    dispatcher: Arc<JackDispatcher>,
}

/// A client whose callbacks are running. Dropping it deactivates and closes the client.
///
/// It owns its context through a raw pointer, because JACK's threads use the context too.
pub struct ActivatedJackClient(NonNull<JackCallbackContext>);

// SAFETY: this type owns the context, and every field of the context may move between threads.
unsafe impl Send for ActivatedJackClient {}

impl ActivatedJackClient {
    /// With `watches_graph`, the dispatcher is notified of each change of ports and connections.
    pub fn new(
        client: Client,
        processor: JackProcessor,
        dispatcher: Arc<JackDispatcher>,
        watches_graph: bool,
    ) -> Result<Self> {
        let context = JackCallbackContext { client, processor: processor.into(), dispatcher };
        let activated = Self(Box::leak(Box::new(context)).into());
        let JackCallbackContext { client, dispatcher, .. } = activated.context();
        let (raw, context) = (client.raw(), activated.0.as_ptr().cast());
        // SAFETY: the client is open and not yet active. The context, and the dispatcher that it
        // holds, stay in place until the client is closed.
        let failed = unsafe {
            dispatcher.unregistrar.install_callback(client);
            // PipeWire 0.3 calls only the first of the two shutdown callbacks.
            sys::jack_on_shutdown(raw, Some(on_shutdown), context);
            sys::jack_on_info_shutdown(raw, Some(on_info_shutdown), context);
            if watches_graph {
                sys::jack_set_port_registration_callback(raw, Some(on_port_registration), context);
                sys::jack_set_port_connect_callback(raw, Some(on_port_connect), context);
                sys::jack_set_graph_order_callback(raw, Some(on_graph_order), context);
            }
            sys::jack_set_process_callback(raw, Some(on_process), context) != 0
                || sys::jack_activate(raw) != 0
        };
        if failed {
            // The client is leaked, because its server may have gone and closing it can then crash.
            std::mem::forget(activated);
            return Err(Error::OpenFailed("JACK could not start a client".into()));
        }
        Ok(activated)
    }

    pub const fn client(&self) -> &Client {
        &self.context().client
    }

    const fn context(&self) -> &JackCallbackContext {
        // SAFETY: only `drop` frees the context.
        unsafe { self.0.as_ref() }
    }
}

impl Drop for ActivatedJackClient {
    fn drop(&mut self) {
        // SAFETY: the client is still open.
        unsafe { sys::jack_deactivate(self.client().raw()) };
        // SAFETY: the pointer came from a box. The process callback has stopped, and the other
        // callbacks use only the dispatcher, which is dropped after the client is closed.
        drop(unsafe { Box::from_raw(self.0.as_ptr()) });
    }
}

/// # Safety
/// `context` must be the pointer that [`ActivatedJackClient::new`] gave to JACK. Every callback
/// below has the same requirement.
unsafe fn dispatcher<'a>(context: *mut c_void) -> &'a JackDispatcher {
    // SAFETY: the caller passes a context, and that stays valid until its client is closed.
    unsafe { &(*context.cast::<JackCallbackContext>()).dispatcher }
}

unsafe extern "C" fn on_process(frames: u32, context: *mut c_void) -> c_int {
    // SAFETY: JACK passes back the context that was registered with this callback.
    let JackCallbackContext { client, processor, .. } =
        unsafe { &*context.cast::<JackCallbackContext>() };
    // SAFETY: only the client's one process thread uses the cell.
    let processor = unsafe { &mut *processor.get() };
    // SAFETY: this is the process callback of that client, and `frames` is the period's length.
    let scope = unsafe { ProcessScope::from_raw(frames, client.raw()) };
    let result = catch_unwind(AssertUnwindSafe(|| processor.process(client, &scope)));
    c_int::from(result.is_err())
}

unsafe extern "C" fn on_shutdown(context: *mut c_void) {
    // SAFETY: JACK passes back the context that was registered with this callback.
    unsafe { dispatcher(context) }.notify_shutdown();
}

unsafe extern "C" fn on_info_shutdown(
    _status: sys::jack_status_t,
    _reason: *const c_char,
    context: *mut c_void,
) {
    // SAFETY: JACK passes back the context that was registered with this callback.
    unsafe { dispatcher(context) }.notify_shutdown();
}

unsafe extern "C" fn on_port_registration(_port: u32, _added: c_int, context: *mut c_void) {
    // SAFETY: JACK passes back the context that was registered with this callback.
    unsafe { dispatcher(context) }.notify_graph_change();
}

unsafe extern "C" fn on_port_connect(_from: u32, _to: u32, _added: c_int, context: *mut c_void) {
    // SAFETY: JACK passes back the context that was registered with this callback.
    unsafe { dispatcher(context) }.notify_graph_change();
}

/// JACK may call the two callbacks above before their change is visible. It calls this one after.
unsafe extern "C" fn on_graph_order(context: *mut c_void) -> c_int {
    // SAFETY: JACK passes back the context that was registered with this callback.
    unsafe { dispatcher(context) }.notify_graph_change();
    0
}
