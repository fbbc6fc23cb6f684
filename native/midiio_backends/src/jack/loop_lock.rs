//! Locks the *thread loop* of a PipeWire client, which is the thread that updates its graph.
//!
//! That thread wipes and reuses the records of removed ports. libjack's queries don't take its
//! lock: `jack_get_ports` sorts records that may be wiped meanwhile, and then crashes, and every
//! query returns pointers into such records. So we take the lock ourselves.
//!
//! JACK's interface doesn't give the loop, so it is read from the start of libjack's private
//! `struct client`. That has the same layout in every version that was checked, from 0.3.65 to 1.4.
//! The layout is verified before it is used, and a library with another one is left unlocked.

use std::ffi::{CStr, c_void};
use std::io::{self, Read};
use std::marker::PhantomData;
use std::os::fd::AsRawFd;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use jack::{Client, jack_sys};

use super::library;

type PipeWireLoopFn = unsafe extern "C" fn(*mut c_void);

/// The two fields that follow the name in libjack's `struct client`.
#[repr(C)]
struct PipeWireLoops {
    /// A `struct pw_loop`.
    event_loop: *mut c_void,
    /// A `struct pw_thread_loop`, whose first field points to the same `struct pw_loop`.
    thread_loop: *mut c_void,
}

/// While this exists, the client's copy of the graph does not change.
///
/// The holder must not make a call that waits for the server, because the locked thread is the one
/// that would receive the reply. The process callback runs on another thread, and is not held up.
pub struct PipeWireLoopLock<'a> {
    thread_loop: *mut c_void,
    unlock: PipeWireLoopFn,
    _client: PhantomData<&'a Client>,
}

impl<'a> PipeWireLoopLock<'a> {
    /// Returns `None` if libjack is not PipeWire's, or has an unknown layout.
    pub fn acquire(client: &'a Client) -> Option<Self> {
        static FUNCTIONS: OnceLock<Option<(PipeWireLoopFn, PipeWireLoopFn)>> = OnceLock::new();
        let look_up = || function(c"pw_thread_loop_lock").zip(function(c"pw_thread_loop_unlock"));
        let (lock, unlock) = (*FUNCTIONS.get_or_init(look_up))?;
        let thread_loop = thread_loop(client)?;
        // SAFETY: this is the client's loop, which lasts until the client is closed.
        unsafe { lock(thread_loop) };
        Some(Self { thread_loop, unlock, _client: PhantomData })
    }
}

impl Drop for PipeWireLoopLock<'_> {
    fn drop(&mut self) {
        // SAFETY: the client is still open, and this thread locked the loop, since the raw pointer
        // keeps this type from being sent to another.
        unsafe { (self.unlock)(self.thread_loop) };
    }
}

fn function(name: &CStr) -> Option<PipeWireLoopFn> {
    let address = library::symbol(name)?.as_ptr();
    // SAFETY: both functions have this signature in <pipewire/thread-loop.h>, and libjack is never
    // unloaded.
    Some(unsafe { std::mem::transmute::<*mut c_void, PipeWireLoopFn>(address) })
}

/// Finds the `struct pw_thread_loop` of a PipeWire client.
fn thread_loop(client: &Client) -> Option<*mut c_void> {
    // Only success is remembered, because the check also fails when file descriptors run out.
    static IS_VERIFIED: AtomicBool = AtomicBool::new(false);
    // SAFETY: the client is open.
    let (name, name_size) = unsafe {
        (jack_sys::jack_get_client_name(client.raw()), jack_sys::jack_client_name_size())
    };
    if name.addr() != client.raw().addr() {
        return None;
    }
    let offset = usize::try_from(name_size).ok()?.next_multiple_of(align_of::<PipeWireLoops>());
    // SAFETY: the structure begins with the name, and has far more than two words after it.
    let loops = unsafe { name.byte_add(offset).cast::<PipeWireLoops>().read() };
    if !IS_VERIFIED.load(SeqCst) {
        if !loops.are_consistent() {
            return None;
        }
        IS_VERIFIED.store(true, SeqCst);
    }
    Some(loops.thread_loop)
}

impl PipeWireLoops {
    /// Whether the two fields are what we take them for. They may hold any values.
    fn are_consistent(&self) -> bool {
        !self.event_loop.is_null()
            && read_word(self.thread_loop).is_ok_and(|word| word == self.event_loop.addr())
    }
}

/// Reads a word through a pipe, so that an invalid address gives an error instead of a crash.
fn read_word(address: *const c_void) -> io::Result<usize> {
    let (mut reader, writer) = io::pipe()?;
    let mut word = [0; size_of::<usize>()];
    // SAFETY: the pipe is open, and the kernel checks the address.
    if unsafe { libc::write(writer.as_raw_fd(), address, word.len()) } < 0 {
        return Err(io::Error::last_os_error());
    }
    drop(writer);
    reader.read_exact(&mut word)?;
    Ok(usize::from_ne_bytes(word))
}

#[cfg(test)]
mod tests {
    use std::ptr::{from_mut, null_mut, without_provenance_mut};

    use super::*;

    #[test]
    fn only_a_thread_loop_that_points_to_the_event_loop_is_accepted() {
        let accepts =
            |event_loop, thread_loop| PipeWireLoops { event_loop, thread_loop }.are_consistent();
        let event_loop: *mut c_void = without_provenance_mut(0x1000);
        let (mut right, mut zero) = (event_loop.addr(), 0_usize);
        assert!(accepts(event_loop, from_mut(&mut right).cast()));
        assert!(!accepts(event_loop, from_mut(&mut zero).cast()));
        assert!(!accepts(null_mut(), from_mut(&mut zero).cast()));
        assert!(!accepts(event_loop, null_mut()));
        assert!(!accepts(event_loop, without_provenance_mut(8)));
    }
}
