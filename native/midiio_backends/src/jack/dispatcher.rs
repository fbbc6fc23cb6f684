//! The dispatcher thread, which does the work that a client's callbacks may not do themselves.
//!
//! A callback only sets a flag or fills a ring, and unparks this thread. The thread then delivers
//! the inputs' events, and reports changes of the graph so that the ports are scanned again.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};
use std::thread::{self, JoinHandle, Thread};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::process::JackPortState;
use super::reader::JackInputReader;
use super::unregister::JackPortUnregistrar;
use super::{library, pipewire};

/// No event is larger than a port's buffer, which is 32 KiB in JACK 2 and PipeWire.
const SCRATCH_BYTES: usize = 64 << 10;
const FIRST_REPEAT_DELAY: Duration = Duration::from_millis(2);

/// The state that one client shares with its notification callbacks and its dispatcher thread.
///
/// The client calls [`Self::spawn`] once, before it is activated, and [`Self::stop`] after it has
/// been closed. The callbacks call the `notify_` methods, which never lock or allocate.
#[derive(Default)]
pub struct JackDispatcher {
    server_has_gone: AtomicBool,
    graph_has_changed: AtomicBool,
    should_stop: AtomicBool,
    thread: OnceLock<Thread>,
    inputs: Mutex<Vec<(Arc<JackPortState>, JackInputReader)>>,
    /// This is kept here because its callback needs it to outlive the client.
    pub unregistrar: JackPortUnregistrar,
}

/// A pending repetition of the report that the graph has changed.
///
/// On PipeWire our other clients may learn of a change later than the one that reported it, so a
/// scan can come too early. The report is therefore repeated, with a delay that doubles each time.
#[derive(Clone, Copy)]
struct RepeatedGraphReport {
    due: Instant,
    delay: Duration,
}

impl JackDispatcher {
    pub fn spawn(self: &Arc<Self>) -> io::Result<JoinHandle<()>> {
        let dispatcher = Arc::clone(self);
        let handle =
            thread::Builder::new().name("midiio JACK".into()).spawn(move || dispatcher.run())?;
        self.thread.get_or_init(|| handle.thread().clone());
        Ok(handle)
    }

    pub fn stop(&self) {
        self.should_stop.store(true, SeqCst);
        self.wake();
    }

    pub fn is_server_alive(&self) -> bool {
        !self.server_has_gone.load(SeqCst)
    }

    /// JACK requires a shutdown callback to do only what a signal handler may do.
    pub fn notify_shutdown(&self) {
        self.server_has_gone.store(true, SeqCst);
        self.notify_graph_change();
    }

    pub fn notify_graph_change(&self) {
        self.graph_has_changed.store(true, SeqCst);
        self.wake();
    }

    pub fn add_input(&self, state: Arc<JackPortState>, reader: JackInputReader) {
        self.inputs.lock().push((state, reader));
    }

    /// Removes the input that has this `state`, if there is one. Its sink gets no further calls.
    pub fn remove_input(&self, state: &Arc<JackPortState>) {
        self.inputs.lock().retain(|(other, _)| !Arc::ptr_eq(other, state));
    }

    /// Delivers one batch of events from each input, on the caller's thread.
    pub fn flush_inputs(&self) {
        self.deliver(&mut vec![0; SCRATCH_BYTES]);
    }

    fn wake(&self) {
        if let Some(thread) = self.thread.get() {
            thread.unpark();
        }
    }

    fn run(&self) {
        let mut scratch = vec![0; SCRATCH_BYTES];
        let mut repeat: Option<RepeatedGraphReport> = None;
        while !self.should_stop.load(SeqCst) {
            let now = Instant::now();
            if self.graph_has_changed.swap(false, SeqCst) {
                repeat = report_graph_change(now, FIRST_REPEAT_DELAY);
            } else if let Some(RepeatedGraphReport { due, delay }) = repeat
                && due <= now
            {
                repeat = report_graph_change(now, 2 * delay);
            }
            if !self.deliver(&mut scratch) {
                match repeat {
                    Some(repeat) => thread::park_timeout(repeat.due - now),
                    None => thread::park(),
                }
            }
        }
    }

    /// Delivers one batch of events from each input, and returns whether any may have more.
    fn deliver(&self, scratch: &mut [u8]) -> bool {
        let mut has_more = false;
        for (state, reader) in self.inputs.lock().iter_mut() {
            has_more |= reader.deliver(state.has_several_peers.load(SeqCst), scratch);
        }
        has_more
    }
}

/// Reports a change, and returns the repetition that should follow after `delay`, if one is needed.
fn report_graph_change(now: Instant, delay: Duration) -> Option<RepeatedGraphReport> {
    library::notify_port_changes();
    let must_repeat = pipewire::is_loaded() && delay < pipewire::GRAPH_UPDATE_TIMEOUT;
    must_repeat.then(|| RepeatedGraphReport { due: now + delay, delay })
}
