//! Sets the properties that our PipeWire clients need.
//!
//! JACK's interface has no way to pass them, so they go in the environment variable
//! `PIPEWIRE_PROPS`, which PipeWire's libjack reads when a client is opened.

use std::ffi::{CString, c_char};
use std::sync::Once;
use std::sync::atomic::{AtomicPtr, Ordering::SeqCst};

/// Without the first property, a note-on with velocity 0 arrives as a note-off. Without the second,
/// PipeWire skips a period that begins while a notification callback runs. That period's input is
/// then lost, and the previous period's output is played again.
const PROPERTIES: &[u8] = b"jack.fix-midi-events=false jack.locked-process=false";
const VARIABLE: &str = "PIPEWIRE_PROPS";

/// Puts our properties in the environment, ahead of any that the user has set. Only the first call
/// has an effect.
pub fn install() {
    static INSTALL: Once = Once::new();
    INSTALL.call_once(|| {
        let value = std::env::var_os(VARIABLE).unwrap_or_default();
        let user_properties = strip_braces(value.as_encoded_bytes().trim_ascii());
        let entry = [VARIABLE.as_bytes(), b"={ ", PROPERTIES, b" ", user_properties, b"\n}"];
        if let Ok(entry) = CString::new(entry.concat()) {
            prepend_to_environment(entry);
        }
    });
}

fn strip_braces(properties: &[u8]) -> &[u8] {
    match properties {
        [b'{', inner @ .., b'}'] => inner,
        _ => properties,
    }
}

/// Adds a `NAME=value` entry to the process's environment, ahead of any other with that name.
///
/// `setenv` may free the list of variables while another thread reads it, so it can't be used in a
/// running VM. This function swaps in a copy of the list and frees nothing, which disturbs no
/// reader. Like every `getenv`, it is not safe while another thread calls `setenv`. The VM never
/// does that, since `os:putenv/2` changes only the VM's own copy of the environment.
fn prepend_to_environment(entry: CString) {
    unsafe extern "C" {
        static environ: AtomicPtr<*mut c_char>;
    }
    // SAFETY: `environ` is a pointer, and an atomic pointer has the same layout.
    let environment = unsafe { &environ };
    let entry = entry.into_raw();
    // The copy is made again if the list was replaced meanwhile, so that no variable is lost.
    loop {
        let old_list = environment.load(SeqCst);
        let mut new_list = vec![entry];
        if !old_list.is_null() {
            for index in 0.. {
                // SAFETY: the list ends with a null entry, and the loop stops there.
                let old_entry = unsafe { *old_list.add(index) };
                if old_entry.is_null() {
                    break;
                }
                new_list.push(old_entry);
            }
        }
        new_list.push(std::ptr::null_mut());
        let new_list = new_list.leak().as_mut_ptr();
        if environment.compare_exchange(old_list, new_list, SeqCst, SeqCst).is_ok() {
            return;
        }
    }
}
