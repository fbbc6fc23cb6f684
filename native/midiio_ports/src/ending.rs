//! Ends the outputs that are still open or closing when the process exits.

use std::io::Write;
use std::sync::{Arc, Weak, mpsc};
use std::time::{Duration, Instant};

use midiio_backends::exit;
use parking_lot::Mutex;

use crate::output::EXIT_FLUSH;
use crate::phase::Closing;
use crate::port::Port;
use crate::runtime;

/// For all ports together, beyond the exit's own limit.
const LOCK_WAIT: Duration = Duration::from_millis(50);

static OUTPUTS: Mutex<Vec<(Weak<Port>, Closing)>> = Mutex::new(Vec::new());

pub(crate) fn enrol(port: &Arc<Port>, how: Closing) {
    exit::on_exit(end_all);
    let mut outputs = OUTPUTS.lock();
    outputs.retain(|(port, _)| port.upgrade().is_some_and(|port| !port.has_finished()));
    outputs.push((Arc::downgrade(port), how));
}

fn end_all() {
    let outputs = std::mem::take(&mut *OUTPUTS.lock());
    let ports = outputs.iter().filter_map(|(port, how)| Some((port.upgrade()?, *how)));
    let ports: Vec<_> = ports.filter(|(port, _)| !port.has_finished()).collect();
    let drops = |port: &Port| port.drops().iter().map(|(_, count)| count).sum::<u64>();
    let before: Vec<_> =
        ports.iter().map(|(port, _)| (port, port.is_open(), drops(port))).collect();
    let (running, all_ended) = mpsc::channel::<()>();
    for (port, how) in &ports {
        let (port, closing, running) = (Arc::clone(port), port.close(*how), running.clone());
        runtime::spawn(async move {
            if let Ok(output) = port.output() {
                output.drop_slow_sysex();
            }
            closing.await;
            drop(running);
        });
    }
    drop(running);
    let _ = all_ended.recv_timeout(exit::time_left());
    // On a machine that stalled, the workers have had no turn to count what is left.
    let until = Instant::now() + LOCK_WAIT;
    ports.iter().flat_map(|(port, _)| port.output()).for_each(|output| output.give_up(until));
    // A port that was closing already owes its losses to the exit only if the time ran out.
    let late = exit::began().is_some_and(|began| began.elapsed() >= EXIT_FLUSH);
    let cuts = before
        .iter()
        .filter(|(_, was_open, _)| *was_open || late)
        .map(|(port, _, before)| drops(port) - before);
    if let cut @ 1.. = cuts.sum::<u64>() {
        let _ = writeln!(
            std::io::stderr(),
            "midiio: the VM ended before all could be sent: {cut} cut off; call drain/2 first to wait"
        );
    }
}
