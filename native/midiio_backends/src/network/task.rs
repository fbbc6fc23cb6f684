//! The task on the network thread that receives for one endpoint, polls it, and calls its ports.

use std::future::poll_fn;
use std::io;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::{Duration, Instant};

use midiio_core::loss::Loss;
use midiio_network::{CallError, Content, EndpointEvent, PeerInfo, SocketRole};

use super::Directory;
use super::driver::{EndpointDriver, LockedEndpoint, PortCallbacks};
use super::local_address::{self, Arrival};
use super::sockets::{BoundSocket, Sockets};
use crate::{PeerChange, Sink};

/// UDP carries no larger datagram.
const LARGEST_DATAGRAM: usize = 1 << 16;
/// How many datagrams are read from one socket before the others get their turn.
const READ_BATCH: usize = 64;
/// How many datagrams of data may be read ahead of one on the control port.
const MAX_CATCH_UP: usize = 1024;
/// With no deadline, the task still wakes after this long.
const LONGEST_SLEEP: Duration = Duration::from_secs(3600);

/// The task's state. Dropping it marks the endpoint as ended, even after a panic.
pub(super) struct DriverTask {
    driver: Arc<EndpointDriver>,
    directory: &'static Directory,
    /// The events that are being delivered. The buffer is swapped with the endpoint's.
    events: Vec<EndpointEvent>,
    call_error: Option<CallError>,
}

impl DriverTask {
    pub fn spawn(
        driver: Arc<EndpointDriver>,
        directory: &'static Directory,
        sockets: Arc<Sockets>,
    ) {
        let mut task = Self { driver, directory, events: Vec::new(), call_error: None };
        let runtime = sockets.thread.runtime.clone();
        runtime.spawn(async move { task.run(sockets).await });
    }

    async fn run(&mut self, sockets: Arc<Sockets>) {
        let driver = Arc::clone(&self.driver);
        let mut buffer = vec![0; LARGEST_DATAGRAM];
        let mut timer = pin!(tokio::time::sleep(Duration::ZERO));
        while let Some(poll_at) = self.poll_endpoint() {
            if timer.deadline() != poll_at.into() {
                timer.as_mut().reset(poll_at.into());
            }
            let mut wakeup = pin!(driver.task_wakeup.notified());
            poll_fn(|context| {
                let has_work =
                    sockets.all.iter().any(|it| it.udp.poll_recv_ready(context).is_ready())
                        || wakeup.as_mut().poll(context).is_ready()
                        || timer.as_mut().poll(context).is_ready();
                if has_work { Poll::Ready(()) } else { Poll::Pending }
            })
            .await;
            for socket in &sockets.all {
                self.read_batch(socket, &sockets, &mut buffer).await;
            }
        }
    }

    /// Polls the endpoint if that is due. Returns when to do so again, or `None` if it has ended.
    fn poll_endpoint(&mut self) -> Option<Instant> {
        self.call_endpoint(|locked, now| {
            if locked.endpoint.deadline().is_some_and(|deadline| deadline <= now) {
                locked.endpoint.poll(&mut locked.actions, now);
            }
            locked.poll_at = locked.endpoint.deadline().unwrap_or(now + LONGEST_SLEEP);
            (!locked.endpoint.has_ended()).then_some(locked.poll_at)
        })
    }

    async fn read_batch(&mut self, socket: &BoundSocket, sockets: &Sockets, buffer: &mut [u8]) {
        for _ in 0..READ_BATCH {
            let arrival = match local_address::receive(&socket.udp, buffer) {
                Ok(arrival) => arrival,
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return,
                // Windows reports here that an earlier datagram of ours was refused. The protocols
                // find that out by themselves.
                Err(_) => continue,
            };
            if socket.role == SocketRole::Control && sockets.waiting_data().is_some() {
                let datagram = buffer.get(..arrival.len).unwrap_or_default().to_vec();
                self.catch_up_on_data(sockets, buffer).await;
                self.receive(socket.role, arrival, &datagram);
            } else {
                self.receive(socket.role, arrival, buffer);
            }
        }
        tokio::task::yield_now().await;
    }

    /// A goodbye on the control port must not overtake the last messages on the data port.
    async fn catch_up_on_data(&mut self, sockets: &Sockets, buffer: &mut [u8]) {
        for _ in 0..MAX_CATCH_UP {
            let Some(socket) = sockets.waiting_data() else { return };
            if socket.udp.readable().await.is_ok()
                && let Ok(arrival) = local_address::receive(&socket.udp, buffer)
            {
                self.receive(SocketRole::Data, arrival, buffer);
            }
        }
    }

    fn receive(&mut self, socket: SocketRole, arrival: Arrival, buffer: &[u8]) {
        let (datagram, mut from) = (buffer.get(..arrival.len).unwrap_or_default(), arrival.from);
        if let SocketAddr::V6(from) = &mut from {
            // The flow label may change, and is no part of a peer's address.
            from.set_flowinfo(0);
        }
        self.call_endpoint(|locked, now| {
            if let Some(to) = arrival.to {
                locked.actions.local_addresses.note_arrival(from, to, || locked.endpoint.peers());
            }
            locked.endpoint.receive(socket, from, datagram, &mut locked.actions, now);
        });
    }

    /// Calls the endpoint, and then passes its events to the ports.
    fn call_endpoint<T>(&mut self, call: impl FnOnce(&mut LockedEndpoint, Instant) -> T) -> T {
        let mut locked = self.driver.locked.lock();
        let now = Instant::now();
        let result = call(&mut locked, now);
        let has_new_space = locked.has_blocked_writer && locked.endpoint.capacity(now) > 0;
        locked.has_blocked_writer &= !has_new_space;
        std::mem::swap(&mut self.events, &mut locked.actions.events);
        drop(locked);
        if has_new_space || !self.events.is_empty() {
            self.notify_ports(has_new_space);
        }
        result
    }

    fn notify_ports(&mut self, has_new_space: bool) {
        let is_listener = self.driver.callee.is_none();
        for (_, port) in self.driver.ports.lock().iter() {
            for event in &self.events {
                match (port, peer_change(event)) {
                    // A caller has one peer, whose leaving is the port's disconnection.
                    (_, Some(_)) if !is_listener => {}
                    (PortCallbacks::Input(sink), Some((change, peer))) => {
                        sink.peer_changed(change, peer);
                    }
                    (PortCallbacks::Output(events), Some((change, peer))) => {
                        events.peer_changed(change, peer);
                    }
                    (PortCallbacks::Input(sink), None) => feed(&**sink, event),
                    (PortCallbacks::Output(_), None) => {}
                }
            }
            if has_new_space && let PortCallbacks::Output(events) = port {
                events.space_available();
            }
        }
        for event in self.events.drain(..) {
            match event {
                EndpointEvent::PeerJoined(_) => self.driver.mark_running(),
                EndpointEvent::CallFailed(error) => self.call_error = Some(error),
                _ => {}
            }
        }
    }
}

impl Drop for DriverTask {
    fn drop(&mut self) {
        self.driver.mark_ended(self.call_error);
        self.directory.notify_subscribers();
    }
}

const fn peer_change(event: &EndpointEvent) -> Option<(PeerChange, &PeerInfo)> {
    match event {
        EndpointEvent::PeerJoined(peer) => Some((PeerChange::Joined, peer)),
        EndpointEvent::PeerLeft(peer) => Some((PeerChange::Left, peer)),
        _ => None,
    }
}

/// Passes on an event that concerns only inputs.
fn feed(sink: &dyn Sink, event: &EndpointEvent) {
    match event {
        EndpointEvent::Received { peer, at, content } => match content {
            Content::Short(short) => sink.feed(peer.0, *at, short),
            Content::SysexPart(part) => sink.feed(peer.0, *at, part),
            Content::Packet(packet) => sink.feed_packet(peer.0, *at, *packet),
        },
        EndpointEvent::Interrupted(peer) => sink.interrupt_source(peer.0),
        EndpointEvent::PacketsLost(count) => sink.packets_lost(*count),
        EndpointEvent::Malformed => sink.report(Loss::Malformed),
        EndpointEvent::PeerJoined(_)
        | EndpointEvent::PeerLeft(_)
        | EndpointEvent::CallFailed(_) => {}
    }
}
