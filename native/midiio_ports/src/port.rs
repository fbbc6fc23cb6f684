//! An open port, from its opening to its closing.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use midiio_backends::{Connection, Error, Opened, PortInfo, Result, exit};
use midiio_core::loss::Loss;
use parking_lot::Mutex;
use tokio::sync::{OnceCell, Semaphore};

use crate::input::Input;
use crate::output::Output;
use crate::phase::Closing;
use crate::reporter::Reporter;
use crate::runtime;

/// A driver that takes longer to let go (midir under a flood) finishes in the background.
const TEARDOWN_WAIT: Duration = Duration::from_millis(750);

/// What a port keeps alive while it is open.
pub(crate) trait Home: Send + Sync {
    /// Limits how many ports are let go at once.
    fn teardowns(&self) -> Arc<Semaphore>;

    /// Blocks.
    fn own_ports_changed(&self);
}

pub(crate) enum End {
    Input(Arc<Input>),
    Output(Arc<Output>),
}

/// Holds its device until [`Port::close`] is called.
pub struct Port {
    info: PortInfo,
    end: End,
    reporter: Arc<Reporter>,
    held: Mutex<Option<Held>>,
    closing: OnceLock<Closing>,
    lost: AtomicBool,
    closed: OnceCell<()>,
}

struct Held {
    /// Locked while the backend is asked about it, which may take time.
    connection: Arc<Mutex<Option<Box<dyn Connection>>>>,
    system: Arc<dyn Home>,
}

impl Port {
    pub(crate) fn new(
        end: End,
        opened: Opened,
        reporter: Arc<Reporter>,
        system: Arc<dyn Home>,
    ) -> Arc<Self> {
        let held = Mutex::new(Some(Held {
            connection: Arc::new(Mutex::new(Some(opened.connection))),
            system,
        }));
        let (closing, lost, closed) = Default::default();
        Arc::new(Self { info: opened.info, end, reporter, held, closing, lost, closed })
    }

    /// The device it was opened to or, for a virtual port, the port as others list it.
    pub const fn info(&self) -> &PortInfo {
        &self.info
    }

    pub fn is_open(&self) -> bool {
        self.closing().is_none()
    }

    pub fn closing(&self) -> Option<Closing> {
        self.closing.get().copied()
    }

    /// Whether all has been sent that ever will be.
    pub(crate) fn has_finished(&self) -> bool {
        self.held.lock().is_none()
    }

    pub(crate) fn has_let_go(&self) -> bool {
        self.closed.initialized()
    }

    /// Also after closing, when its calls return errors.
    pub const fn input(&self) -> Result<&Arc<Input>> {
        match &self.end {
            End::Input(input) => Ok(input),
            End::Output(_) => Err(Error::NotOpen),
        }
    }

    pub const fn output(&self) -> Result<&Arc<Output>> {
        match &self.end {
            End::Output(output) => Ok(output),
            End::Input(_) => Err(Error::NotOpen),
        }
    }

    pub fn report(&self, why: Loss, count: usize) {
        self.reporter.lost(why, count);
    }

    pub fn drops(&self) -> Vec<(Loss, u64)> {
        self.reporter.totals()
    }

    /// Blocks.
    pub(crate) fn check_device(&self) {
        if self.lost.load(SeqCst) {
            return;
        }
        let Some(connection) = self.held.lock().as_ref().map(|held| Arc::clone(&held.connection))
        else {
            return;
        };
        if connection.lock().as_ref().is_some_and(|connection| !connection.is_alive()) {
            self.lost.store(true, SeqCst);
            match &self.end {
                End::Input(input) => input.disconnect(),
                End::Output(output) => output.disconnect(),
            }
        }
    }

    /// The port counts as closed from this call on. The future does the work, and may be
    /// asked for again: all end together.
    pub fn close(self: &Arc<Self>, how: Closing) -> impl Future<Output = ()> + use<> {
        let how = *self.closing.get_or_init(|| how);
        let port = Arc::clone(self);
        async move {
            port.closed.get_or_init(|| port.shut(how)).await;
        }
    }

    async fn shut(&self, how: Closing) {
        let writer = match &self.end {
            End::Input(input) => {
                input.close();
                None
            }
            End::Output(output) => Some(output.close(how).await),
        };
        self.reporter.close();
        let Some(Held { connection, system }) = self.held.lock().take() else { return };
        if exit::began().is_some()
            && !self.drops().iter().any(|(why, _)| *why == Loss::ReceiverStalled)
        {
            // The system lets go of it sooner. But it would wait 10 s for a device that has
            // stalled, unless a thread is waiting already, which the exit interrupts.
            return std::mem::forget((writer, connection, system));
        }
        let turn = system.teardowns().acquire_owned();
        let release = move || {
            drop(writer);
            let connection = connection.lock().take();
            drop(connection);
            system.own_ports_changed();
        };
        let teardown = tokio::spawn(async move {
            let _turn = turn.await;
            runtime::unblock(release).await;
        });
        let _ = runtime::within(Some(TEARDOWN_WAIT), teardown).await;
    }
}
