//! Queries a client's view of the *graph*, which is the server's ports and their connections.
//!
//! libjack answers with pointers into its own records, which PipeWire's may reuse at any time. Each
//! query therefore holds the [`PipeWireLoopLock`] until it has copied its answer, and no pointer
//! leaves this module. Ports are named by their [`ids`].

use std::ffi::{CStr, c_char, c_ulong};
use std::ptr::{self, NonNull};
use std::time::Duration;

use jack::jack_sys::{self, jack_port_t};
use jack::{Client, PortFlags};

use super::ids;
use super::loop_lock::PipeWireLoopLock;

const MIDI_TYPE: &CStr = c"8 bit raw midi";
/// How often, and after what pause, the ports are listed again while one is being renamed.
const RENAME_RETRIES: usize = 5;
const RENAME_PAUSE: Duration = Duration::from_millis(1);

/// The MIDI ports that have all of `flags`, in libjack's order.
pub fn midi_ports(jack: &Client, flags: PortFlags) -> Vec<String> {
    let flags = c_ulong::from(flags.bits());
    list_between_renames(|| {
        let _lock = PipeWireLoopLock::acquire(jack);
        // SAFETY: the client is open, the type is a C string, and a null pattern matches any name.
        unsafe {
            take_ids(jack_sys::jack_get_ports(jack.raw(), ptr::null(), MIDI_TYPE.as_ptr(), flags))
        }
    })
}

/// JACK 2 renames a port in shared memory with no lock, and the name is empty meanwhile. A list
/// from that moment would make the port seem to go and come back. This is not rare, because
/// [`super::unregister`] renames each port that midiio closes.
fn list_between_renames(mut list: impl FnMut() -> Vec<String>) -> Vec<String> {
    let has_empty_name = |id: &String| id.split_once(':').is_some_and(|(_, name)| name.is_empty());
    for _ in 0..RENAME_RETRIES {
        let ids = list();
        if !ids.iter().any(has_empty_name) {
            return ids;
        }
        std::thread::sleep(RENAME_PAUSE);
    }
    list()
}

pub fn has_port(jack: &Client, id: &str) -> bool {
    with_port(jack, id, |_| ()).is_some()
}

pub fn port_uuid(jack: &Client, id: &str) -> Option<u64> {
    // SAFETY: the handle is valid during the call.
    with_port(jack, id, |port| unsafe { jack_sys::jack_port_uuid(port) })
}

/// The number of connections that one of the client's own ports has.
pub fn connection_count(jack: &Client, id: &str) -> usize {
    // SAFETY: the handle is valid during the call.
    let count = with_port(jack, id, |port| unsafe { jack_sys::jack_port_connected(port) });
    count.and_then(|count| count.try_into().ok()).unwrap_or(0)
}

/// The ports that are connected to one of the client's own.
pub fn peers(jack: &Client, id: &str) -> Vec<String> {
    // SAFETY: the handle is valid during the call, and so are the names in the list.
    with_port(jack, id, |port| unsafe { take_ids(jack_sys::jack_port_get_connections(port)) })
        .unwrap_or_default()
}

/// Calls `read` with libjack's handle of the port, if the port exists.
fn with_port<T>(jack: &Client, id: &str, read: impl FnOnce(*mut jack_port_t) -> T) -> Option<T> {
    let name = ids::to_name(id)?;
    let _lock = PipeWireLoopLock::acquire(jack);
    // SAFETY: the client is open, and the name is a C string.
    let port = NonNull::new(unsafe { jack_sys::jack_port_by_name(jack.raw(), name.as_ptr()) })?;
    Some(read(port.as_ptr()))
}

/// Converts a list of port names to ids, and frees it.
///
/// # Safety
/// `names` must be null, or a list that libjack has just returned for its caller to free.
unsafe fn take_ids(names: *mut *const c_char) -> Vec<String> {
    let mut ids = Vec::new();
    if names.is_null() {
        return ids;
    }
    // SAFETY: the list ends with a null entry, and the loop stops there.
    while let Some(name) = NonNull::new(unsafe { *names.add(ids.len()) }.cast_mut()) {
        // SAFETY: each entry is a C string.
        ids.push(ids::from_name(unsafe { CStr::from_ptr(name.as_ptr()) }.to_bytes()));
    }
    // SAFETY: the list is ours to free, and nothing refers to it now.
    unsafe { jack_sys::jack_free(names.cast()) };
    ids
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_port_type_is_jacks() {
        assert_eq!(MIDI_TYPE.to_str(), Ok(jack_sys::RAW_MIDI_TYPE));
    }

    #[test]
    fn a_list_that_was_made_during_a_rename_is_made_again() {
        let mut names = ["synth:", "synth:in:", "synth:too late"].into_iter();
        let list = || names.next().map(String::from).into_iter().collect();
        assert_eq!(list_between_renames(list), ["synth:in:"]);
    }

    #[test]
    fn a_port_whose_name_stays_empty_is_listed() {
        assert_eq!(list_between_renames(|| vec!["synth:".into()]), ["synth:"]);
    }
}
