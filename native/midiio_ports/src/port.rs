//! An open port, and the steps by which it closes.
//!
//! This module has what inputs and outputs share: the backend's connection, the count of losses,
//! and the check that the device is still there.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use midiio_backends::{
    Connection, Error, NetworkPort, NetworkStatus, OpenedPort, PortInfo, Result, exit,
};
use midiio_core::loss::Loss;
use parking_lot::Mutex;
use tokio::sync::{OnceCell, Semaphore};

use crate::input::Input;
use crate::output::Output;
use crate::phase::CloseMode;
use crate::reporter::Reporter;
use crate::runtime;

/// How long a close waits for the backend to free the device. A driver that takes longer, as midir
/// does under a flood of input, finishes in the background.
const TEARDOWN_WAIT: Duration = Duration::from_millis(750);

/// What a port needs of the [`crate::MidiSystem`] that opened it. The port keeps that system alive
/// until it has closed.
pub(crate) trait ParentSystem: Send + Sync {
    /// The semaphore that limits how many of the system's ports are torn down at once.
    fn teardown_permits(&self) -> Arc<Semaphore>;

    /// Notifies the system that one of our ports has opened or closed. This may block.
    fn own_ports_changed(&self);
}

/// The part of a port that depends on its direction.
pub(crate) enum InputOrOutput {
    Input(Arc<Input>),
    Output(Arc<Output>),
}

/// An open input or output, with its connection to the backend.
///
/// A [`crate::MidiSystem`] opens it, and [`Port::input`] or [`Port::output`] gives the side that
/// carries messages. The port holds its device until [`Port::close`] is called, even if the device
/// has been disconnected. The value can outlive the close, and still answers questions then.
pub struct Port {
    info: PortInfo,
    /// The name that a virtual port was given, which a backend may have changed in `info`.
    virtual_name: Option<String>,
    side: InputOrOutput,
    network: Option<Arc<dyn NetworkPort>>,
    reporter: Arc<Reporter>,
    /// `None` once the port has stopped sending and receiving.
    resources: Mutex<Option<PortResources>>,
    /// Set by the first call of [`Port::close`].
    closing: OnceLock<CloseMode>,
    is_disconnected: AtomicBool,
    /// Set when the close is complete.
    closed: OnceCell<()>,
}

/// What a port gives up when it closes.
struct PortResources {
    /// This has a lock of its own, because [`Connection::is_alive`] may block.
    connection: Arc<Mutex<Option<Box<dyn Connection>>>>,
    system: Arc<dyn ParentSystem>,
}

impl Port {
    pub(crate) fn new(
        side: InputOrOutput,
        opened: OpenedPort,
        virtual_name: Option<String>,
        reporter: Arc<Reporter>,
        system: Arc<dyn ParentSystem>,
    ) -> Arc<Self> {
        let network = opened.connection.network();
        let connection = Arc::new(Mutex::new(Some(opened.connection)));
        Arc::new(Self {
            info: opened.info,
            virtual_name,
            side,
            network,
            reporter,
            resources: Mutex::new(Some(PortResources { connection, system })),
            closing: OnceLock::new(),
            is_disconnected: AtomicBool::new(false),
            closed: OnceCell::new(),
        })
    }

    /// The port that this one is connected to or, for a virtual port, the port as others list it.
    pub const fn info(&self) -> &PortInfo {
        &self.info
    }

    /// The port's UDP port and peers, if it is on a network.
    pub fn network_status(&self) -> Option<NetworkStatus> {
        self.network.as_ref().map(|network| network.status())
    }

    pub(crate) fn virtual_name(&self) -> Option<&str> {
        self.virtual_name.as_deref()
    }

    /// True until [`Port::close`] is called, even if the device has gone.
    pub fn is_open(&self) -> bool {
        self.closing().is_none()
    }

    /// How the port was closed, or `None` if it is open.
    pub fn closing(&self) -> Option<CloseMode> {
        self.closing.get().copied()
    }

    /// Whether the close has got so far that nothing more will be sent.
    pub(crate) fn has_stopped(&self) -> bool {
        self.resources.lock().is_none()
    }

    /// Whether the close is complete. The device is then free, unless its driver took longer than
    /// [`TEARDOWN_WAIT`].
    pub(crate) fn is_fully_closed(&self) -> bool {
        self.closed.initialized()
    }

    /// The input, or an error for an output. A closed input is returned too, and its own methods
    /// then return errors.
    pub const fn input(&self) -> Result<&Arc<Input>> {
        match &self.side {
            InputOrOutput::Input(input) => Ok(input),
            InputOrOutput::Output(_) => Err(Error::NotOpen),
        }
    }

    /// The output, or an error for an input.
    pub const fn output(&self) -> Result<&Arc<Output>> {
        match &self.side {
            InputOrOutput::Output(output) => Ok(output),
            InputOrOutput::Input(_) => Err(Error::NotOpen),
        }
    }

    /// Counts and reports messages that a layer above this crate had to drop.
    pub fn report(&self, why: Loss, count: usize) {
        self.reporter.lost(why, count);
    }

    /// How many messages have been lost since the port opened, for each reason.
    pub fn drops(&self) -> Vec<(Loss, u64)> {
        self.reporter.totals()
    }

    /// Disconnects the port if its device has gone. This may block.
    pub(crate) fn check_device(&self) {
        if self.is_disconnected.load(SeqCst) {
            return;
        }
        let Some(connection) =
            self.resources.lock().as_ref().map(|resources| Arc::clone(&resources.connection))
        else {
            return;
        };
        if connection.lock().as_ref().is_some_and(|connection| !connection.is_alive()) {
            self.is_disconnected.store(true, SeqCst);
            match &self.side {
                InputOrOutput::Input(input) => input.disconnect(),
                InputOrOutput::Output(output) => output.disconnect(),
            }
        }
    }

    /// Marks the port as closed, and returns the future that does the work of closing.
    ///
    /// It may be called more than once. The first call's mode counts, and all of the futures end
    /// together.
    pub fn close(self: &Arc<Self>, mode: CloseMode) -> impl Future<Output = ()> + use<> {
        let mode = *self.closing.get_or_init(|| mode);
        let port = Arc::clone(self);
        async move {
            port.closed.get_or_init(|| port.shut_down(mode)).await;
        }
    }

    /// Stops the input or output, notifies the listener, and frees the device.
    async fn shut_down(&self, mode: CloseMode) {
        let writer = match &self.side {
            InputOrOutput::Input(input) => {
                input.close();
                None
            }
            InputOrOutput::Output(output) => Some(output.close(mode).await),
        };
        self.reporter.close();
        let Some(PortResources { connection, system }) = self.resources.lock().take() else {
            return;
        };
        if exit::began().is_some()
            && !self.drops().iter().any(|(why, _)| *why == Loss::ReceiverStalled)
        {
            // The operating system frees the device sooner than a teardown would. The exception is
            // a device that has stalled, for which the system waits 10 s. A teardown avoids that,
            // because the exit interrupts a thread that is already waiting for the device.
            std::mem::forget((writer, connection, system));
            return;
        }
        let permit = system.teardown_permits().acquire_owned();
        let free_device = move || {
            drop(writer);
            let connection = connection.lock().take();
            drop(connection);
            system.own_ports_changed();
        };
        let teardown = tokio::spawn(async move {
            let _permit = permit.await;
            runtime::unblock(free_device).await;
        });
        let _ = runtime::within(Some(TEARDOWN_WAIT), teardown).await;
    }
}
