//! The resource behind a port's reference, and the tables through which open ports are found.

use std::sync::{Arc, OnceLock};

use midiio_core::loss::Loss;
use midiio_core::ump::{SysexFraming, Unpacker};
use midiio_ports::{BackendId, CloseMode, Error, Input, Port, TrackId, runtime};
use parking_lot::{Mutex, RwLock};
use rustler::{Atom, Decoder, Env, LocalPid, Monitor, NifResult, Resource, ResourceArc, Term};

use super::delivery_format::DeliveryFormat;
use super::registry::OwnerRegistry;
use super::send_context::SendContext;
use crate::error::{bad_resource, port_error};

/// The ports that each process owns.
pub static PORTS: OwnerRegistry<PortResource> = OwnerRegistry::new();

/// The open port of each `midiio_port` process, under that process's name.
pub static SUPERVISED_PORTS: RwLock<Vec<(Atom, ResourceArc<PortResource>)>> =
    RwLock::new(Vec::new());

/// What a port's reference points to.
///
/// The `open` NIF creates this before it opens the port, because an input can deliver messages,
/// which may contain the reference, before the opening returns. The port stays open until it is
/// closed or its owner exits, even if no term refers to it. After that the resource lives for as
/// long as a term does, so that `info` can still describe the port.
pub struct PortResource {
    /// This is set once the port has opened.
    pub port: OnceLock<Arc<Port>>,
    /// The context for sends that use no track. It is set with `port`, and only for an output.
    pub send_context: OnceLock<SendContext>,
    pub backend: BackendId,
    /// The name of the `midiio_port` process that opened the port, if one did.
    pub supervised_name: Option<Atom>,
    /// The emulator's system logger. Logging through it needs no application of ours to be running.
    pub logger: Option<LocalPid>,
    /// The metadata of the port's log reports, from `midiio_log`, in the external term format.
    pub log_metadata: Box<[u8]>,
    /// The Elixir script that opened the port, if one did. Its exit doesn't close the port, because
    /// a process from `midiio_script` decides when to do that.
    pub script: Option<LocalPid>,
    pub framing: SysexFraming,
    pub max_sysex: usize,
    /// An input delivers with its own lock held, so that lock must never be taken after this one.
    pub route: Mutex<OwnerRoute>,
}

impl PortResource {
    pub fn new_send_context(&self, port: &Arc<Port>, track: TrackId) -> SendContext {
        let unpacker = Mutex::new(Unpacker::new(None, self.framing, self.max_sysex));
        SendContext { port: Arc::clone(port), track, unpacker }
    }

    pub fn is_open(&self) -> bool {
        self.port.get().is_some_and(|port| port.is_open())
    }

    /// Returns the open port of the `midiio_port` process that has this name.
    #[inline]
    pub fn find_supervised(name: Atom) -> Option<ResourceArc<Self>> {
        let supervised = SUPERVISED_PORTS.read();
        supervised
            .iter()
            .find(|(server, resource)| *server == name && resource.is_open())
            .map(|(_, resource)| resource.clone())
    }
}

#[rustler::resource_impl]
impl Resource for PortResource {
    /// A port monitors its relay, its owner and, during a transfer, its previous owner.
    fn down<'a>(&'a self, _: Env<'a>, pid: LocalPid, _: Monitor) {
        let Some(port) = self.port.get().filter(|port| port.is_open()) else { return };
        let mut route = self.route.lock();
        if route.relay == Some(pid) {
            // Messages go straight to the owner from here on. The number that were lost with the
            // relay is unknown, and is reported as one.
            route.relay = None;
            let port = Arc::clone(port);
            runtime::spawn(async move { port.report(Loss::Overrun, 1) });
        } else if pid == route.owner {
            if self.script != Some(pid) {
                runtime::spawn(port.close(CloseMode::Abandoned));
            }
        } else if let Ok(input) = port.input().cloned() {
            // The previous owner has exited before it could end the transfer.
            runtime::spawn(async move { input.pause(false) });
        }
    }
}

/// Where a port's messages go, and in which format.
pub struct OwnerRoute {
    pub owner: LocalPid,
    /// This is `None` until the port has opened, and again after it has closed.
    pub owner_monitor: Option<Monitor>,
    /// This is set during a transfer, while the previous owner forwards the messages that it holds.
    pub previous_owner_monitor: Option<Monitor>,
    pub format: DeliveryFormat,
    /// A `midiio_relay` process. Once a port has one, every message goes through it, so that they
    /// all stay in order.
    pub relay: Option<LocalPid>,
    /// The module with which the relay decodes SysEx, or the atom `none`.
    pub sysex_decoder: Atom,
}

impl OwnerRoute {
    /// Monitors the relay and routes through it, unless it has already exited. The monitor is never
    /// removed: it ends with the relay, which ends when the port closes.
    pub fn adopt_relay(
        &mut self,
        env: Option<Env>,
        resource: &ResourceArc<PortResource>,
        relay: Option<LocalPid>,
    ) {
        self.relay = relay.filter(|relay| resource.monitor(env, relay).is_some());
    }
}

/// A NIF argument that must be a port. Any other term gives a `badarg` with an explanation.
pub struct PortArgument {
    pub resource: ResourceArc<PortResource>,
}

impl<'a> Decoder<'a> for PortArgument {
    fn decode(term: Term<'a>) -> NifResult<Self> {
        match term.decode() {
            Ok(resource) => Ok(Self { resource }),
            Err(_) => Err(not_a_port()),
        }
    }
}

impl PortArgument {
    /// Returns the port, even if it has closed.
    pub fn port(&self) -> NifResult<&Arc<Port>> {
        self.resource.port.get().ok_or_else(|| port_error(Error::NotOpen))
    }

    /// Returns the input. A closed port or an output gives `not_open`.
    pub fn input(&self) -> NifResult<&Arc<Input>> {
        match self.resource.port.get() {
            Some(port) if port.is_open() => port.input().map_err(port_error),
            _ => Err(port_error(Error::NotOpen)),
        }
    }
}

pub fn not_a_port() -> rustler::Error {
    bad_resource("not a port that was opened on this node")
}
