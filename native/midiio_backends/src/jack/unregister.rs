//! Unregisters ports without a use-after-free in JACK 2's library.
//!
//! On each change of the graph, libjack's notification thread walks the client's list of ports.
//! `jack_port_unregister` frees an entry of that list without a lock, so the notification thread
//! must be paused during the call. We can pause that thread only inside one of our callbacks. To
//! get it there, we rename the port to the name that it already has.

use std::ffi::{CStr, CString, c_char, c_int, c_void};
use std::sync::LazyLock;
use std::time::Duration;

use jack::jack_sys::{jack_client_t, jack_port_t, jack_set_port_rename_callback};
use jack::{Client, Port, Unowned};
use parking_lot::{Condvar, Mutex};

use super::{library, pipewire};

/// How long either thread waits for the other one to be scheduled.
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(2);
/// How long the pause goes on once unregistering is seen to have begun. libjack frees the entry at
/// the start of the call, but the server's reply may need the paused thread, so the pause can't
/// last until the call returns.
const PAUSE_INTERVAL: Duration = Duration::from_millis(2);

type JackPortRenameFn =
    unsafe extern "C" fn(*mut jack_client_t, *mut jack_port_t, *const c_char) -> c_int;

/// `jack_port_rename`, or `None` where no pause is needed. PipeWire has no such list of ports, and
/// JACK 1 frees none of its entries before the client closes.
static PORT_RENAME: LazyLock<Option<JackPortRenameFn>> = LazyLock::new(|| {
    let is_jack_1 = library::symbol(c"jack_get_version_string").is_none();
    if is_jack_1 || pipewire::is_loaded() {
        return None;
    }
    let rename = library::symbol(c"jack_port_rename")?.as_ptr();
    // SAFETY: this is the function's signature in <jack/jack.h>, and libjack is never unloaded.
    Some(unsafe { std::mem::transmute::<*mut c_void, JackPortRenameFn>(rename) })
});

/// The steps of the handshake between the unregistering thread and the notification thread.
#[derive(Default, PartialEq, Eq)]
enum UnregisterPhase {
    #[default]
    Idle,
    /// The notification thread should pause when it reports the renaming of the port with this
    /// name. If it paused for another client's port, the server might never get to our request.
    PauseRequested(String),
    Paused,
    Unregistering,
    /// The port is unregistered, and the notification thread has yet to resume.
    Done,
}

/// Unregisters the ports of one client while its notification thread is paused.
///
/// Call [`Self::install_callback`] before the client is activated, and then [`Self::unregister`]
/// for one port at a time.
#[derive(Default)]
pub struct JackPortUnregistrar {
    phase: Mutex<UnregisterPhase>,
    phase_changed: Condvar,
}

impl JackPortUnregistrar {
    /// # Safety
    /// The client must not be active yet, and `self` must stay in place until the client is closed.
    pub unsafe fn install_callback(&self, client: &Client) {
        if PORT_RENAME.is_some() {
            let context = std::ptr::from_ref(self).cast_mut().cast();
            // SAFETY: the client is open, and the caller keeps the context valid.
            unsafe { jack_set_port_rename_callback(client.raw(), Some(on_port_rename), context) };
        }
    }

    /// Unregisters `port` in any case, and returns whether the notification thread was paused.
    pub fn unregister(&self, client: &Client, port: Port<Unowned>) -> bool {
        *self.phase.lock() = UnregisterPhase::PauseRequested(port.name().unwrap_or_default());
        let is_renamed = rename_to_same_name(client, &port);
        let mut phase = self.phase.lock();
        if is_renamed {
            let is_pending = |phase: &mut _| matches!(phase, UnregisterPhase::PauseRequested(_));
            self.phase_changed.wait_while_for(&mut phase, is_pending, HANDSHAKE_TIMEOUT);
        }
        let is_paused = *phase == UnregisterPhase::Paused;
        // The paused thread is not woken for this change, since it could take this thread's CPU.
        *phase = if is_paused { UnregisterPhase::Unregistering } else { UnregisterPhase::Idle };
        drop(phase);
        // This fails only when the server has gone, and the port has then gone with it.
        let _ = client.unregister_port(port);
        let mut phase = self.phase.lock();
        if *phase == UnregisterPhase::Unregistering {
            *phase = UnregisterPhase::Done;
            self.phase_changed.notify_all();
            // Closing the client cancels the notification thread, so that must first leave our
            // callback.
            let is_pending = |phase: &mut _| *phase == UnregisterPhase::Done;
            self.phase_changed.wait_while_for(&mut phase, is_pending, HANDSHAKE_TIMEOUT);
        }
        is_paused
    }

    /// Runs on the notification thread, and blocks it if a pause was requested for this port.
    fn pause_if_requested(&self, port_name: &str) {
        let mut phase = self.phase.lock();
        if !matches!(&*phase, UnregisterPhase::PauseRequested(name) if name == port_name) {
            return;
        }
        *phase = UnregisterPhase::Paused;
        self.phase_changed.notify_all();
        for _ in 0..HANDSHAKE_TIMEOUT.as_millis() / PAUSE_INTERVAL.as_millis() {
            let had_begun = *phase == UnregisterPhase::Unregistering;
            self.phase_changed.wait_for(&mut phase, PAUSE_INTERVAL);
            if had_begun || *phase == UnregisterPhase::Done {
                break;
            }
        }
        *phase = UnregisterPhase::Idle;
        self.phase_changed.notify_all();
    }
}

/// Makes JACK 2 call every client's rename callback. Returns whether it will.
fn rename_to_same_name(client: &Client, port: &Port<Unowned>) -> bool {
    let Some(rename) = *PORT_RENAME else { return false };
    let Ok(name) = port.short_name() else { return false };
    let Ok(name) = CString::new(name) else { return false };
    // SAFETY: the client is open, the port is its own, and the name is a C string.
    unsafe { rename(client.raw(), port.raw(), name.as_ptr()) == 0 }
}

/// # Safety
/// Only JACK may call this, with the context that it got from
/// [`JackPortUnregistrar::install_callback`].
unsafe extern "C" fn on_port_rename(
    _port: u32,
    _old_name: *const c_char,
    new_name: *const c_char,
    context: *mut c_void,
) -> c_int {
    // SAFETY: the unregistrar stays in place until the client is closed.
    if let Some(unregistrar) = unsafe { context.cast::<JackPortUnregistrar>().as_ref() } {
        // SAFETY: the new name is the C string in JACK's own record of the port.
        let name = unsafe { CStr::from_ptr(new_name) };
        unregistrar.pause_if_requested(&name.to_string_lossy());
    }
    0
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

    use jack::jack_sys::jack_recompute_total_latencies;
    use jack::{ClientOptions, MidiIn};

    use super::*;

    #[test]
    #[ignore = "needs a JACK server; `make test-all` runs it"]
    fn each_port_is_unregistered_while_the_notification_thread_is_paused() {
        let open = |name| Client::new(name, ClientOptions::NO_START_SERVER).unwrap().0;
        let (unregistrar, done) = (JackPortUnregistrar::default(), AtomicBool::new(false));
        let (client, other) = (open("unregistering"), open("interfering"));
        // SAFETY: the unregistrar was made before the client, and so outlives it.
        unsafe { unregistrar.install_callback(&client) };
        let running = client.activate_async((), ()).unwrap();
        let client = running.as_client();
        let failed = std::thread::scope(|scope| {
            scope.spawn(|| {
                let theirs = other.register_port("theirs", MidiIn::default()).unwrap();
                while !done.load(SeqCst) {
                    // This calls our client's rename callback too, which must not pause for it.
                    assert!(rename_to_same_name(&other, &theirs.clone_unowned()));
                    // This makes every client walk its list of ports.
                    // SAFETY: the client is open.
                    unsafe { jack_recompute_total_latencies(other.raw()) };
                }
            });
            let fails = |round: &u32| {
                let port = client.register_port(&round.to_string(), MidiIn::default());
                !port.is_ok_and(|port| unregistrar.unregister(client, port.clone_unowned()))
                    || client.port_by_name(&format!("{}:{round}", client.name())).is_some()
            };
            let failed = (0..200).find(fails);
            done.store(true, SeqCst);
            failed
        });
        assert_eq!(failed, None);
    }
}
