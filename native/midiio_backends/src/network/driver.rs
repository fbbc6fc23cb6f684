//! Shares one [`Endpoint`] between the ports that use it and the task that runs it.
//!
//! Senders call the endpoint on their own threads. All else happens in the [`DriverTask`], which
//! receives, polls, and is the only one to call the ports. It calls them without the endpoint's
//! lock, so a slow delivery never holds up a sender.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use midiio_network::{Actions, CallError, Endpoint, EndpointEvent, SocketRole};
use parking_lot::{Condvar, Mutex};
use tokio::sync::Notify;

use super::Directory;
use super::arbiter::SessionArbiter;
use super::local_address::LocalAddressTable;
use super::sockets::Sockets;
use super::task::DriverTask;
use crate::{Direction, Error, NetworkPort, NetworkStatus, OutputEvents, Result, Sink};

/// How the driver reaches one port.
#[derive(Clone)]
pub(super) enum PortCallbacks {
    Input(Arc<dyn Sink>),
    Output(Arc<dyn OutputEvents>),
}

impl PortCallbacks {
    pub const fn direction(&self) -> Direction {
        match self {
            Self::Input(_) => Direction::Input,
            Self::Output(_) => Direction::Output,
        }
    }
}

/// An endpoint with its sockets and its ports.
///
/// Its task ends, and frees the sockets, when the endpoint has ended.
pub(super) struct EndpointDriver {
    pub udp_port: u16,
    /// The address that a caller invites. It is `None` for a listener.
    pub callee: Option<SocketAddr>,
    pub locked: Mutex<LockedEndpoint>,
    /// Signals a change of [`LockedEndpoint::stage`].
    stage_changed: Condvar,
    pub task_wakeup: Notify,
    /// The ports, each with the id of its connection.
    pub ports: Mutex<Vec<(u64, PortCallbacks)>>,
}

/// What the driver's lock protects.
pub(super) struct LockedEndpoint {
    pub endpoint: Box<dyn Endpoint>,
    pub actions: DriverActions,
    pub arbiter: SessionArbiter,
    /// Whether an output has been refused for lack of capacity, and has not been woken yet.
    pub has_blocked_writer: bool,
    stage: DriverStage,
    /// When the task will next poll the endpoint.
    pub poll_at: Instant,
}

/// The stage of the endpoint's life. It changes only after the ports have had the earlier events.
#[derive(Clone, Copy, PartialEq, Eq)]
enum DriverStage {
    Inviting,
    Running,
    /// The sockets are closed, and the ports have had all events. A call may have failed.
    Ended(Option<CallError>),
}

pub(super) struct DriverActions {
    sockets: Option<Arc<Sockets>>,
    pub local_addresses: LocalAddressTable,
    /// The events of the latest calls. The task takes them after each datagram and each poll.
    pub events: Vec<EndpointEvent>,
    /// Why the latest datagram could not be sent.
    send_error: Option<io::Error>,
}

impl Actions for DriverActions {
    /// A datagram that the system refuses is like one that the network loses, and both protocols
    /// notice and report that. The error is kept to explain a call that gets no answer.
    fn transmit(&mut self, socket: SocketRole, to: SocketAddr, datagram: &[u8]) {
        if let Some(sockets) = &self.sockets {
            self.send_error =
                sockets.send(socket, self.local_addresses.source_for(to), to, datagram).err();
        }
    }

    fn emit(&mut self, event: EndpointEvent) {
        self.events.push(event);
    }
}

impl EndpointDriver {
    /// Starts to run the endpoint, with one port attached so that it misses nothing.
    pub fn start(
        directory: &'static Directory,
        endpoint: Box<dyn Endpoint>,
        sockets: Sockets,
        callee: Option<SocketAddr>,
        first_port: (u64, PortCallbacks),
    ) -> Arc<Self> {
        let sockets = Arc::new(sockets);
        let actions = DriverActions {
            sockets: Some(sockets.clone()),
            local_addresses: LocalAddressTable::default(),
            events: Vec::new(),
            send_error: None,
        };
        let driver = Arc::new(Self {
            udp_port: sockets.udp_port,
            callee,
            locked: Mutex::new(LockedEndpoint {
                endpoint,
                actions,
                arbiter: SessionArbiter::default(),
                has_blocked_writer: false,
                stage: if callee.is_some() { DriverStage::Inviting } else { DriverStage::Running },
                poll_at: Instant::now(),
            }),
            stage_changed: Condvar::new(),
            task_wakeup: Notify::new(),
            ports: Mutex::new(vec![first_port]),
        });
        DriverTask::spawn(Arc::clone(&driver), directory, sockets);
        driver
    }

    pub fn attach(&self, id: u64, callbacks: PortCallbacks) {
        self.ports.lock().push((id, callbacks));
    }

    /// Removes a port, and returns whether it was the last one.
    pub fn detach(&self, id: u64) -> bool {
        self.locked.lock().arbiter.remove_output(id);
        let mut ports = self.ports.lock();
        ports.retain(|(other, _)| *other != id);
        ports.is_empty()
    }

    /// Calls the endpoint, and wakes the task if that has brought its work forward.
    pub fn with_endpoint<T>(&self, call: impl FnOnce(&mut LockedEndpoint) -> T) -> T {
        let mut locked = self.locked.lock();
        let result = call(&mut locked);
        let is_due_sooner = locked.endpoint.deadline().is_some_and(|at| at < locked.poll_at);
        let must_wake = is_due_sooner || !locked.actions.events.is_empty();
        drop(locked);
        if must_wake {
            self.task_wakeup.notify_one();
        }
        result
    }

    /// Blocks until a caller has its session, or has failed. The endpoint limits that time.
    pub fn wait_for_session(&self) -> Result<()> {
        let mut locked = self.locked.lock();
        self.stage_changed.wait_while(&mut locked, |it| it.stage == DriverStage::Inviting);
        let DriverStage::Ended(Some(error)) = locked.stage else { return Ok(()) };
        Err(match (error, &locked.actions.send_error) {
            (CallError::Refused(why), _) => Error::OpenFailed(format!("the peer {why}")),
            (CallError::NoAnswer, None) => Error::Timeout,
            (CallError::NoAnswer, Some(error)) => {
                Error::OpenFailed(format!("the invitation could not be sent: {error}"))
            }
        })
    }

    pub fn was_refused(&self) -> bool {
        matches!(self.locked.lock().stage, DriverStage::Ended(Some(CallError::Refused(_))))
    }

    pub fn has_ended(&self) -> bool {
        self.locked.lock().has_ended()
    }

    /// Begins to say goodbye to all peers.
    pub fn close(&self) {
        self.with_endpoint(|locked| locked.endpoint.close(&mut locked.actions, Instant::now()));
        self.task_wakeup.notify_one();
    }

    /// Blocks until the sockets are closed, but not beyond the deadline.
    pub fn wait_for_end(&self, deadline: Instant) {
        let mut locked = self.locked.lock();
        self.stage_changed.wait_while_until(&mut locked, |it| !it.has_ended(), deadline);
    }

    /// Called by the task when a peer has joined.
    pub fn mark_running(&self) {
        self.locked.lock().stage = DriverStage::Running;
        self.stage_changed.notify_all();
    }

    /// Called by the task as it ends, after it has dropped its own reference to the sockets.
    pub fn mark_ended(&self, call_error: Option<CallError>) {
        let mut locked = self.locked.lock();
        locked.actions.sockets = None;
        locked.stage = DriverStage::Ended(call_error);
        self.stage_changed.notify_all();
    }
}

impl LockedEndpoint {
    pub const fn has_ended(&self) -> bool {
        matches!(self.stage, DriverStage::Ended(_))
    }
}

impl NetworkPort for EndpointDriver {
    fn status(&self) -> NetworkStatus {
        NetworkStatus { udp_port: self.udp_port, peers: self.locked.lock().endpoint.peers() }
    }
}
