//! Turns panics into errors.
//!
//! Some libraries that the backends use panic when the system refuses a call. A panic must also
//! never unwind out of a callback that C code has called, because that aborts the whole VM.

use std::cell::Cell;
use std::panic::{self, AssertUnwindSafe};
use std::sync::Once;

use crate::Sink;

thread_local! {
    /// Whether this thread is inside [`catch`].
    static IS_CATCHING: Cell<bool> = const { Cell::new(false) };
}

/// Runs `work`, and returns the panic's message as the error if it panics. That message is not
/// printed. Panics outside this function are printed as usual.
pub fn catch<T>(work: impl FnOnce() -> T) -> Result<T, String> {
    static QUIET_HOOK: Once = Once::new();
    QUIET_HOOK.call_once(|| {
        let previous_hook = panic::take_hook();
        panic::set_hook(Box::new(move |info| {
            if !IS_CATCHING.get() {
                previous_hook(info);
            }
        }));
    });
    let was_catching = IS_CATCHING.replace(true);
    let result = panic::catch_unwind(AssertUnwindSafe(work));
    IS_CATCHING.set(was_catching);
    result.map_err(|payload| match payload.downcast::<String>() {
        Ok(text) => *text,
        Err(other) => {
            other.downcast_ref::<&str>().unwrap_or(&"a panic with no message").to_string()
        }
    })
}

/// Runs the body of a callback in which the system delivers MIDI for `input`. If `work` panics,
/// the panic goes no further, and what it was passing on is reported as lost.
pub fn feed(input: &dyn Sink, work: impl FnOnce()) {
    if catch(work).is_err() {
        // If the report panics too, there is no other way to report the loss.
        let _ = catch(|| input.overrun(1));
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
    use std::time::Instant;

    use midiio_core::loss::Loss;
    use midiio_core::ump::Packet;

    use super::*;
    use crate::{PeerChange, PeerInfo};

    /// A sink in which everything panics, the report of an overrun too.
    #[derive(Default)]
    struct BrokenSink {
        lost: AtomicUsize,
    }

    impl Sink for BrokenSink {
        fn feed(&self, _: u64, _: Instant, _: &[u8]) {
            panic!("feed");
        }

        fn overrun(&self, count: usize) {
            self.lost.fetch_add(count, Relaxed);
            panic!("overrun");
        }

        fn feed_stream(&self, _: Instant, _: &[u8]) {}
        fn feed_packet(&self, _: u64, _: Instant, _: Packet) {}
        fn interrupt(&self) {}
        fn interrupt_source(&self, _: u64) {}
        fn report(&self, _: Loss) {}
        fn packets_lost(&self, _: usize) {}
        fn peer_changed(&self, _: PeerChange, _: &PeerInfo) {}
    }

    #[test]
    fn a_panic_in_a_callback_is_reported_as_a_loss_and_goes_no_further() {
        let sink = BrokenSink::default();
        feed(&sink, || sink.interrupt());
        feed(&sink, || sink.feed(0, Instant::now(), &[0xF8]));
        assert_eq!(sink.lost.load(Relaxed), 1);
    }
}
