//! Keeps JACK 2's notification thread still while a port is unregistered.
//!
//! At each change of the graph that thread walks the client's list of ports, and unregistering
//! frees an entry of that list with no lock. The thread can only be held in one of our callbacks,
//! so the port is first given the name that it has, which calls one.

use std::ffi::{CStr, CString, c_char, c_int, c_void};
use std::sync::LazyLock;
use std::time::Duration;

use jack::jack_sys::{jack_client_t, jack_port_t, jack_set_port_rename_callback};
use jack::{Client, Port, Unowned};
use parking_lot::{Condvar, Mutex};

use super::{library, pipewire};

/// For either thread to get a CPU.
const PATIENCE: Duration = Duration::from_secs(2);
/// The entry is freed as the call begins. Its answer may need the held thread, so that goes on.
const LONGEST_HOLD: Duration = Duration::from_millis(2);

type Rename = unsafe extern "C" fn(*mut jack_client_t, *mut jack_port_t, *const c_char) -> c_int;

/// `None` on PipeWire, which has no such list, and on JACK 1, which frees no entry of it before the
/// client closes. Only JACK 1 has no version string.
static RENAME: LazyLock<Option<Rename>> = LazyLock::new(|| {
    library::symbol(c"jack_get_version_string").filter(|_| !pipewire::is_loaded())?;
    let rename = library::symbol(c"jack_port_rename")?.as_ptr();
    // SAFETY: this is its signature in <jack/jack.h>, and the library is never unloaded.
    Some(unsafe { std::mem::transmute::<*mut c_void, Rename>(rename) })
});

#[derive(Default, PartialEq, Eq)]
enum State {
    #[default]
    Free,
    /// For the port of this name. Held for another client's, the thread could keep the server from
    /// ever getting to our request.
    Wanted(String),
    Held,
    Unregistering,
    Done,
}

#[derive(Default)]
pub struct Notifier {
    state: Mutex<State>,
    changed: Condvar,
}

impl Notifier {
    /// # Safety
    /// The client is not active yet, and `self` stays where it is until the client is closed.
    pub unsafe fn listen(&self, client: &Client) {
        extern "C" fn renamed(
            _: u32,
            _: *const c_char,
            name: *const c_char,
            me: *mut c_void,
        ) -> c_int {
            // SAFETY: the contract of `listen`, and the name is the C string in JACK's own port.
            let (me, name) = unsafe { (me.cast::<Notifier>().as_ref(), CStr::from_ptr(name)) };
            me.inspect(|notifier| notifier.stand_still(&name.to_string_lossy()));
            0
        }
        if RENAME.is_some() {
            let me = std::ptr::from_ref(self).cast_mut().cast();
            // SAFETY: the client is open, and the rest is this function's contract.
            unsafe { jack_set_port_rename_callback(client.raw(), Some(renamed), me) };
        }
    }

    /// One call at a time. Returns whether the thread was held for it.
    pub fn unregister(&self, client: &Client, port: Port<Unowned>) -> bool {
        *self.state.lock() = State::Wanted(port.name().unwrap_or_default());
        let is_called = Self::call(client, &port);
        let mut state = self.state.lock();
        if is_called {
            let is_wanted = |state: &mut State| matches!(state, State::Wanted(_));
            self.changed.wait_while_for(&mut state, is_wanted, PATIENCE);
        }
        let is_held = *state == State::Held;
        // Nobody is woken here, since that could cost this thread its CPU.
        *state = if is_held { State::Unregistering } else { State::Free };
        drop(state);
        // It fails only when the server has gone, and the port with it.
        let _ = client.unregister_port(port);
        let mut state = self.state.lock();
        if *state == State::Unregistering {
            *state = State::Done;
            self.changed.notify_all();
            // Closing the client cancels that thread, which must not be in our code then.
            self.changed.wait_while_for(&mut state, |state| *state == State::Done, PATIENCE);
        }
        is_held
    }

    fn call(client: &Client, port: &Port<Unowned>) -> bool {
        let name = || CString::new(port.short_name().ok()?).ok();
        RENAME.and_then(|rename| Some((rename, name()?))).is_some_and(|(rename, name)| {
            // SAFETY: the client is open, the port is its own, and the name is a C string.
            unsafe { rename(client.raw(), port.raw(), name.as_ptr()) == 0 }
        })
    }

    fn stand_still(&self, renamed: &str) {
        let mut state = self.state.lock();
        if !matches!(&*state, State::Wanted(name) if name == renamed) {
            return;
        }
        *state = State::Held;
        self.changed.notify_all();
        for _ in 0..PATIENCE.as_millis() / LONGEST_HOLD.as_millis() {
            let had_begun = *state == State::Unregistering;
            self.changed.wait_for(&mut state, LONGEST_HOLD);
            if had_begun || *state == State::Done {
                break;
            }
        }
        *state = State::Free;
        self.changed.notify_all();
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

    use jack::jack_sys::jack_recompute_total_latencies;
    use jack::{ClientOptions, MidiIn};

    use super::*;

    #[test]
    #[ignore = "needs a JACK server; `make test-all` runs it"]
    fn each_port_goes_while_the_walking_thread_is_held() {
        let open = |name| Client::new(name, ClientOptions::NO_START_SERVER).unwrap().0;
        let (notifier, done) = (Notifier::default(), AtomicBool::new(false));
        let (client, other) = (open("walked"), open("walker"));
        // SAFETY: the notifier was made before the client, and so outlives it.
        unsafe { notifier.listen(&client) };
        let running = client.activate_async((), ()).unwrap();
        let client = running.as_client();
        let failed = std::thread::scope(|scope| {
            scope.spawn(|| {
                let theirs = other.register_port("theirs", MidiIn::default()).unwrap();
                while !done.load(SeqCst) {
                    // Every client is told of this too.
                    assert!(Notifier::call(&other, &theirs.clone_unowned()));
                    // SAFETY: the client is open. It has all clients walk their lists.
                    unsafe { jack_recompute_total_latencies(other.raw()) };
                }
            });
            let fails = |round: &u32| {
                let port = client.register_port(&round.to_string(), MidiIn::default());
                !port.is_ok_and(|port| notifier.unregister(client, port.clone_unowned()))
                    || client.port_by_name(&format!("{}:{round}", client.name())).is_some()
            };
            let failed = (0..200).find(fails);
            done.store(true, SeqCst);
            failed
        });
        assert_eq!(failed, None);
    }
}
