//! Repairs two faults of the libjack in PipeWire 0.3.65, which is the version in Debian 12.
//!
//! JACK's interface offers no way around either fault, so each repair changes one field of a
//! private structure. It does so only in exactly that version, and only if the structure points
//! back to its client where it should. PipeWire 1.4 has neither fault.

use std::ffi::{c_char, c_int, c_void};
use std::sync::OnceLock;

use jack::jack_sys::jack_client_t;
use jack::{Client, Port, Unowned};

use super::loop_lock::PipeWireLoopLock;
use super::pipewire;

const VERSION: [u32; 3] = [0, 3, 65];
/// `PW_ID_CORE`, the object in whose name the server reports a message that it could not deliver.
const CORE_ID: u32 = 0;
/// `SPA_ID_INVALID`, which the server gives to no object.
const INVALID_ID: u32 = u32::MAX;

/// Fields of this many pointers, which we don't use.
type Skipped<const WORDS: usize> = [usize; WORDS];

/// The start of libjack's `struct object`, to which a port's handle points.
#[repr(C)]
struct PipeWireObjectHead {
    _list_entry: Skipped<2>,
    client: *mut jack_client_t,
    _kind: u32,
    /// The number by which the server announces the object's removal.
    id: u32,
}

/// The start of libjack's `struct client`, up to the hook through which it gets the core's events.
#[repr(C)]
struct PipeWireClientHead {
    _name: [c_char; 257],
    _loops_and_thread_utilities: Skipped<8>,
    _lock: libc::pthread_mutex_t,
    _objects_and_names: Skipped<6>,
    _session: u64,
    _data_loop_to_hook: Skipped<5>,
    core_events: *const PipeWireCoreEvents,
    core_events_context: *mut jack_client_t,
}

type PipeWireErrorFn = unsafe extern "C" fn(*mut c_void, u32, c_int, c_int, *const c_char);

/// `struct pw_core_events` of <pipewire/core.h>, a table of event handlers.
#[repr(C)]
#[derive(Clone, Copy)]
struct PipeWireCoreEvents {
    _version: u32,
    _earlier_handlers: Skipped<3>,
    error: Option<PipeWireErrorFn>,
    _later_handlers: Skipped<4>,
}

/// libjack's table, which all of its clients share, and our copy of it with [`on_error`].
static ORIGINAL_EVENTS: OnceLock<PipeWireCoreEvents> = OnceLock::new();
static FILTERED_EVENTS: OnceLock<PipeWireCoreEvents> = OnceLock::new();

/// Keeps libjack from freeing the record of `port` twice. Call it just before unregistering.
///
/// libjack frees the record when the server announces the removal, and again when
/// `jack_port_unregister` ends. From a client's 65th port on, the record may have been reused in
/// between, and another object is then destroyed. Without its id, the announcement finds nothing.
pub fn prevent_double_free(client: &Client, port: &Port<Unowned>) {
    let Some(_lock) = lock_if_affected(client) else { return };
    let object = port.raw().cast::<PipeWireObjectHead>();
    // SAFETY: a handle has this layout in this version, which never returns records to the heap.
    // The lock keeps libjack's thread from using the id.
    unsafe {
        if (*object).client == client.raw() {
            (*object).id = INVALID_ID;
        }
    }
}

/// Keeps a new client from mistaking a harmless error for the end of its server.
///
/// libjack asks the server about every new port, and gets `ENOENT` if the port has gone by then. It
/// treats any error as a shutdown, and fails the call that is in progress.
pub fn ignore_errors_about_removed_objects(client: &Client) {
    let Some(_lock) = lock_if_affected(client) else { return };
    let head = client.raw().cast::<PipeWireClientHead>();
    // SAFETY: a client has this layout in this version, and its table is a constant. The lock keeps
    // libjack's thread from reading the hook, and our table is never freed.
    unsafe {
        if (*head).core_events_context == client.raw() {
            let original = ORIGINAL_EVENTS.get_or_init(|| *(*head).core_events);
            let filter = || PipeWireCoreEvents { error: Some(on_error), ..*original };
            (*head).core_events = FILTERED_EVENTS.get_or_init(filter);
        }
    }
}

fn lock_if_affected(client: &Client) -> Option<PipeWireLoopLock<'_>> {
    if pipewire::version() == Some(VERSION) { PipeWireLoopLock::acquire(client) } else { None }
}

/// # Safety
/// Only PipeWire may call this, in place of libjack's handler.
unsafe extern "C" fn on_error(
    context: *mut c_void,
    id: u32,
    sequence: c_int,
    result: c_int,
    message: *const c_char,
) {
    let is_harmless = id == CORE_ID && result == -libc::ENOENT;
    if !is_harmless && let Some(original) = ORIGINAL_EVENTS.get().and_then(|events| events.error) {
        // SAFETY: these are the arguments that were meant for that handler.
        unsafe { original(context, id, sequence, result, message) };
    }
}
