//! One open line, which all inputs and outputs on its path share.

use std::collections::BTreeMap;
use std::fs;
use std::io::{ErrorKind, Read};
use std::num::NonZeroU32;
use std::os::fd::{AsRawFd, RawFd};
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Weak};
use std::time::Instant;

use parking_lot::Mutex;

use super::access::Access;
use super::writer::Turns;
use crate::cable::Rate;
use crate::error::{Error, Result};
use crate::poller::Reading;
use crate::{Changes, Connection, Sink};

/// With the start bit and the stop bit.
const BITS_IN_A_BYTE: u32 = 10;

static OPEN: Mutex<Vec<(PathBuf, Weak<Tap>)>> = Mutex::new(Vec::new());
static NEXT_ID: AtomicU64 = AtomicU64::new(0);

pub struct Line {
    pub access: Access,
    pub rate: Rate,
    pub turns: Mutex<Turns>,
    baud: u32,
    inputs: Mutex<BTreeMap<u64, Arc<dyn Sink>>>,
    faults: Mutex<Option<i32>>,
    gone: AtomicBool,
    changes: Arc<dyn Changes>,
}

/// A line is read even with no input, since that is how a hang-up shows.
struct Tap {
    _reading: Reading,
    line: Arc<Line>,
}

/// One port on a line.
pub struct Plug {
    pub id: u64,
    tap: Arc<Tap>,
}

impl Line {
    pub fn is_gone(&self) -> bool {
        self.gone.load(SeqCst)
    }

    pub fn hang_up(&self) {
        self.gone.store(true, SeqCst);
        self.changes.notify();
    }

    /// Returns whether there may be more.
    fn read(&self) -> bool {
        let mut buffer = [0; 4096];
        match (&self.access.0).read(&mut buffer) {
            Ok(len @ 1..) => {
                let (now, bytes) = (Instant::now(), buffer.get(..len).unwrap_or_default());
                let faults = self.access.faults();
                // Nothing tells where in these bytes the hole is, so none of them can be trusted.
                let damaged = std::mem::replace(&mut *self.faults.lock(), faults) != faults;
                self.inputs.lock().values().for_each(|input| {
                    if damaged { input.overrun(1) } else { input.feed_stream(now, bytes) }
                });
                true
            }
            Err(error) if error.kind() == ErrorKind::WouldBlock => false,
            Err(error) if error.kind() == ErrorKind::Interrupted => true,
            Ok(0) | Err(_) => {
                self.hang_up();
                false
            }
        }
    }
}

impl AsRawFd for Line {
    fn as_raw_fd(&self) -> RawFd {
        self.access.0.as_raw_fd()
    }
}

impl Tap {
    fn get(path: &str, baud: u32, changes: &Arc<dyn Changes>) -> Result<Arc<Self>> {
        let real = fs::canonicalize(path).map_err(|_| Error::Disconnected)?;
        let mut open = OPEN.lock();
        open.retain(|(_, tap)| tap.strong_count() > 0);
        let on_path = open.iter().filter(|(other, _)| *other == real);
        match on_path.filter_map(|(_, tap)| tap.upgrade()).find(|tap| !tap.line.is_gone()) {
            Some(tap) if tap.line.baud == baud => return Ok(tap),
            Some(tap) => {
                let text =
                    format!("{path} is open at {} baud; give its ports one rate", tap.line.baud);
                return Err(Error::OpenFailed(text));
            }
            None => {}
        }
        let access = Access::take(&real, baud)?;
        let line = Arc::new(Line {
            faults: Mutex::new(access.faults()),
            access,
            rate: Rate::new(NonZeroU32::new(baud / BITS_IN_A_BYTE).unwrap_or(NonZeroU32::MIN)),
            turns: Mutex::default(),
            baud,
            inputs: Mutex::default(),
            gone: AtomicBool::new(false),
            changes: Arc::clone(changes),
        });
        let read = Arc::clone(&line);
        let reading = Reading::start(line.clone(), move || read.read())
            .map_err(|error| Error::OpenFailed(format!("could not wait for {path}: {error}")))?;
        let tap = Arc::new(Self { _reading: reading, line });
        open.push((real, Arc::downgrade(&tap)));
        Ok(tap)
    }
}

impl Plug {
    pub fn new(
        path: &str,
        baud: u32,
        input: Option<Arc<dyn Sink>>,
        changes: &Arc<dyn Changes>,
    ) -> Result<Self> {
        let plug = Self { id: NEXT_ID.fetch_add(1, SeqCst), tap: Tap::get(path, baud, changes)? };
        plug.tap.line.inputs.lock().extend(input.map(|input| (plug.id, input)));
        Ok(plug)
    }

    pub fn line(&self) -> Arc<Line> {
        Arc::clone(&self.tap.line)
    }
}

impl Connection for Plug {
    fn is_alive(&self) -> bool {
        !self.tap.line.is_gone()
    }
}

impl Drop for Plug {
    fn drop(&mut self) {
        self.tap.line.inputs.lock().remove(&self.id);
    }
}
