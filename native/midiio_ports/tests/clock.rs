//! Checks that times follow a host whose clock drifts from the system's.
//!
//! The clock's state is global, so this test has an executable of its own.

use std::sync::atomic::{AtomicI64, Ordering::SeqCst};
use std::time::Instant;

use midiio_ports::clock;

#[test]
fn times_follow_a_host_whose_clock_slews() {
    static HOST: AtomicI64 = AtomicI64::new(0);
    for host in [-576_460_751_000_000_000, -576_460_741_000_000_000, 5] {
        HOST.store(host, SeqCst);
        let before = Instant::now();
        clock::align(|| HOST.load(SeqCst));
        assert!(clock::time_of(before) <= host && host <= clock::time_of(Instant::now()));
    }
}
