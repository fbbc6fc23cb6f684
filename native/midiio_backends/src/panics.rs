//! Turns a panic in another library into an error.

use std::cell::Cell;
use std::panic::{self, AssertUnwindSafe};
use std::sync::Once;

use crate::Sink;

thread_local! {
    static EXPECTED: Cell<bool> = const { Cell::new(false) };
}

/// The error is the panic's message, which is not printed.
pub fn catch<T>(work: impl FnOnce() -> T) -> Result<T, String> {
    static QUIET_HOOK: Once = Once::new();
    QUIET_HOOK.call_once(|| {
        let usual = panic::take_hook();
        panic::set_hook(Box::new(move |info| {
            if !EXPECTED.get() {
                usual(info);
            }
        }));
    });
    let outer = EXPECTED.replace(true);
    let result = panic::catch_unwind(AssertUnwindSafe(work));
    EXPECTED.set(outer);
    result.map_err(|payload| match payload.downcast::<String>() {
        Ok(text) => *text,
        Err(other) => {
            other.downcast_ref::<&str>().unwrap_or(&"a panic with no message").to_string()
        }
    })
}

/// For a callback that the system makes, which a panic must not leave. If `work` panics, what it was
/// passing to the input is reported as lost.
pub fn feed(input: &dyn Sink, work: impl FnOnce()) {
    if catch(work).is_err() {
        // If even the report panics, there is nobody left to tell.
        catch(|| input.overrun(1)).unwrap_or_default();
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
    use std::time::Instant;

    use midiio_core::loss::Loss;
    use midiio_core::ump::Packet;

    use super::*;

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
        fn report(&self, _: Loss) {}
    }

    #[test]
    fn a_panic_in_a_callback_is_reported_as_a_loss_and_goes_no_further() {
        let sink = BrokenSink::default();
        feed(&sink, || sink.interrupt());
        feed(&sink, || sink.feed(0, Instant::now(), &[0xF8]));
        assert_eq!(sink.lost.load(Relaxed), 1);
    }
}
