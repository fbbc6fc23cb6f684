//! Ends the outputs that are still open or closing when the process exits.

use std::io::Write;
use std::sync::{Arc, Weak, mpsc};

use midiio_backends::exit;
use parking_lot::Mutex;

use crate::phase::Closing;
use crate::port::Port;
use crate::runtime;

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
    let drops =
        || ports.iter().flat_map(|(port, _)| port.drops()).map(|(_, count)| count).sum::<u64>();
    let (before, (running, all_ended)) = (drops(), mpsc::channel::<()>());
    for (port, how) in &ports {
        let (port, closing, running) = (Arc::clone(port), port.close(*how), running.clone());
        runtime::spawn(async move {
            port.output().iter().for_each(|output| output.hurry());
            closing.await;
            drop(running);
        });
    }
    drop(running);
    let _ = all_ended.recv_timeout(exit::time_left());
    if let cut @ 1.. = drops() - before {
        let _ = writeln!(
            std::io::stderr(),
            "midiio: the VM ended before all could be sent: {cut} cut off; call drain/2 first to wait"
        );
    }
}
