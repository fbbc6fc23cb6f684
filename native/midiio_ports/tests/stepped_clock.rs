//! Checks the times for a host whose clock moves in steps, as the VM's does on Windows.
//!
//! The clock's state is global, so this test has an executable of its own.

use std::time::Instant;

use midiio_ports::clock;

/// The step of the simulated host's clock, in nanoseconds.
const STEP: i64 = 102_400;

#[test]
fn measuring_again_never_sets_back_a_host_that_moves_in_steps() {
    let start = Instant::now();
    let host = || start.elapsed().as_nanos() as i64 / STEP * STEP - 576_460_751_000_000_007;
    clock::learn_steps(host);
    let mut last = clock::time_of(Instant::now());
    for _ in 0..20_000 {
        let before = host();
        clock::align(host);
        let time = clock::time_of(Instant::now());
        assert!(last.max(before) <= time, "{time} is before {last} or {before}");
        assert!(time <= host());
        assert_eq!((time - before) % STEP, 0);
        last = time;
    }
}
