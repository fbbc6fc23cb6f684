//! Connects ports to lines. The first port on a device opens its line, later ports share that line,
//! and the last one closes it.

use std::fs;
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::line::SerialLine;
use crate::error::{Error, Result};
use crate::poller::PollRegistration;
use crate::{Connection, PortChanges, Sink};

/// The open lines, by canonical path, so that all links to one device lead to the same line.
static OPEN_LINES: Mutex<Vec<(PathBuf, Weak<PolledSerialLine>)>> = Mutex::new(Vec::new());
static NEXT_ID: AtomicU64 = AtomicU64::new(0);

/// One input or output on a line.
pub struct SerialConnection {
    /// This distinguishes the port from the others on its line.
    pub id: u64,
    polled: Arc<PolledSerialLine>,
}

/// A line that the poller thread is reading. A line is read even if it has no input, because a
/// failed read is how a hang-up shows.
///
/// The registration is not part of the line, because its callback holds a reference to the line.
struct PolledSerialLine {
    _registration: PollRegistration,
    line: Arc<SerialLine>,
}

impl SerialConnection {
    /// Connects a port to the line at `path`. The port is an input if it has a `sink`.
    pub fn open(
        path: &str,
        baud: u32,
        sink: Option<Arc<dyn Sink>>,
        changes: &Arc<dyn PortChanges>,
    ) -> Result<Self> {
        let id = NEXT_ID.fetch_add(1, SeqCst);
        let polled = find_or_open_line(path, baud, changes)?;
        if let Some(sink) = sink {
            polled.line.add_input(id, sink);
        }
        Ok(Self { id, polled })
    }

    pub fn line(&self) -> Arc<SerialLine> {
        Arc::clone(&self.polled.line)
    }
}

impl Connection for SerialConnection {
    fn is_alive(&self) -> bool {
        !self.polled.line.is_gone()
    }
}

impl Drop for SerialConnection {
    fn drop(&mut self) {
        self.polled.line.remove_input(self.id);
    }
}

fn find_or_open_line(
    path: &str,
    baud: u32,
    changes: &Arc<dyn PortChanges>,
) -> Result<Arc<PolledSerialLine>> {
    let real_path = fs::canonicalize(path).map_err(|_| Error::Disconnected)?;
    let mut open_lines = OPEN_LINES.lock();
    open_lines.retain(|(_, polled)| polled.strong_count() > 0);
    for (other_path, polled) in open_lines.iter() {
        if *other_path == real_path
            && let Some(polled) = polled.upgrade()
            && !polled.line.is_gone()
        {
            let open_baud = polled.line.baud;
            if open_baud != baud {
                let text = format!("{path} is open at {open_baud} baud; give its ports one rate");
                return Err(Error::OpenFailed(text));
            }
            return Ok(polled);
        }
    }
    let line = Arc::new(SerialLine::open(&real_path, baud, Arc::clone(changes))?);
    let line_to_read = Arc::clone(&line);
    let registration = PollRegistration::start(line.clone(), move || line_to_read.read())
        .map_err(|error| Error::OpenFailed(format!("could not wait for {path}: {error}")))?;
    let polled = Arc::new(PolledSerialLine { _registration: registration, line });
    open_lines.push((real_path, Arc::downgrade(&polled)));
    Ok(polled)
}
