//! Closes the outputs that are still open or closing when the operating-system process exits.
//!
//! A script that sends a few messages and halts would otherwise lose them, or leave notes sounding.
//! The work is limited to [`exit::time_left`], and a warning says how many messages were cut off.

use std::io::Write;
use std::sync::{Arc, Weak, mpsc};
use std::time::{Duration, Instant};

use midiio_backends::exit;
use parking_lot::Mutex;

use crate::output::EXIT_FLUSH;
use crate::phase::CloseMode;
use crate::port::Port;
use crate::runtime;

/// How long to wait for the locks of all outputs together, after the exit's time limit has passed.
const LOCK_WAIT: Duration = Duration::from_millis(50);

static OUTPUTS: Mutex<Vec<(Weak<Port>, CloseMode)>> = Mutex::new(Vec::new());

/// An output that had not finished when the exit began, with its state at that time.
struct ExitingOutput {
    port: Arc<Port>,
    mode: CloseMode,
    was_open: bool,
    earlier_losses: u64,
}

/// Has an output closed with `mode` if it is still open at the exit.
pub(crate) fn register(port: &Arc<Port>, mode: CloseMode) {
    exit::on_exit(close_outputs);
    let mut outputs = OUTPUTS.lock();
    outputs.retain(|(port, _)| port.upgrade().is_some_and(|port| !port.has_stopped()));
    outputs.push((Arc::downgrade(port), mode));
}

/// The exit hook.
fn close_outputs() {
    let outputs = take_unfinished_outputs();
    close_and_wait(&outputs);
    // On a machine that has stalled, the workers may not have run, so what is left is counted here.
    let lock_deadline = Instant::now() + LOCK_WAIT;
    for ExitingOutput { port, .. } in &outputs {
        if let Ok(output) = port.output() {
            output.abort(lock_deadline);
        }
    }
    warn_of_losses(&outputs);
}

fn take_unfinished_outputs() -> Vec<ExitingOutput> {
    let registered = std::mem::take(&mut *OUTPUTS.lock());
    let mut outputs = Vec::new();
    for (port, mode) in registered {
        if let Some(port) = port.upgrade()
            && !port.has_stopped()
        {
            let (was_open, earlier_losses) = (port.is_open(), total_losses(&port));
            outputs.push(ExitingOutput { port, mode, was_open, earlier_losses });
        }
    }
    outputs
}

/// Closes the outputs concurrently, and blocks until all have closed or the exit's time is up.
fn close_and_wait(outputs: &[ExitingOutput]) {
    // Nothing is sent on this channel. The wait ends when every task has dropped its sender.
    let (running, all_ended) = mpsc::channel::<()>();
    for ExitingOutput { port, mode, .. } in outputs {
        let (port, closing, running) = (Arc::clone(port), port.close(*mode), running.clone());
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
}

/// Writes to standard error, because the VM can no longer deliver an event or log a message.
fn warn_of_losses(outputs: &[ExitingOutput]) {
    // The losses of a port that was closing already are due to the exit only if the time ran out.
    let time_ran_out = exit::began().is_some_and(|began| began.elapsed() >= EXIT_FLUSH);
    let lost: u64 = outputs
        .iter()
        .filter(|output| output.was_open || time_ran_out)
        .map(|output| total_losses(&output.port) - output.earlier_losses)
        .sum();
    if lost > 0 {
        let _ = writeln!(
            std::io::stderr(),
            "midiio: the VM ended before all could be sent: {lost} cut off; \
             call drain/2 first to wait"
        );
    }
}

fn total_losses(port: &Port) -> u64 {
    port.drops().iter().map(|(_, count)| count).sum()
}
