//! The resource that stands for a port, and the messages that its owner gets.

use std::sync::{Arc, OnceLock};

use midiio_core::loss::Loss;
use midiio_core::ump::{Framing, Unpacker};
use midiio_ports::{
    BackendId, Closing, Content, Error, Event, Input, Listener, Port, Received, TrackId, runtime,
};
use parking_lot::{Mutex, RwLock};
use rustler::{
    Atom, Decoder, Encoder, Env, LocalPid, Monitor, NifResult, Resource, ResourceArc, Term,
};

use super::owners::Owners;
use super::share::Share;
use crate::fault::{failed, not_ours};
use crate::terms::Options;
use crate::{atoms, mail, message, terms};

pub static PORTS: Owners<Handle> = Owners::new();

/// The open port of each `midiio_port` process, by its name.
pub static SERVED: RwLock<Vec<(Atom, ResourceArc<Handle>)>> = RwLock::new(Vec::new());

pub struct Handle {
    /// Set when the opening has succeeded.
    pub port: OnceLock<Arc<Port>>,
    /// Set with it, for an output.
    pub own_share: OnceLock<Share>,
    pub backend: BackendId,
    /// The name of the `midiio_port` process that owns it.
    pub server: Option<Atom>,
    /// The process through which the emulator logs, which needs no application of ours.
    pub logger: Option<LocalPid>,
    /// An owner whose exit closes nothing, since another process sees to that.
    pub script: Option<LocalPid>,
    pub framing: Framing,
    pub max_sysex: usize,
    pub route: Mutex<Route>,
}

impl Handle {
    pub fn share(&self, port: &Arc<Port>, track: TrackId) -> Share {
        let unpacker = Mutex::new(Unpacker::new(None, self.framing, self.max_sysex));
        Share { port: Arc::clone(port), track, unpacker }
    }

    pub fn is_open(&self) -> bool {
        self.port.get().is_some_and(|port| port.is_open())
    }

    #[inline]
    pub fn served(name: Atom) -> Option<ResourceArc<Self>> {
        let served = SERVED.read();
        served
            .iter()
            .find(|(server, handle)| *server == name && handle.is_open())
            .map(|(_, handle)| handle.clone())
    }
}

/// How an input's messages look.
#[derive(Clone, Copy, Default)]
pub struct Form {
    pub full: bool,
    pub decode: bool,
}

impl Form {
    pub fn change(&mut self, settings: Options) {
        self.full = settings
            .find::<Atom>(atoms::format())
            .map_or(self.full, |format| format == atoms::full());
        self.decode = settings.find(atoms::decode()).unwrap_or(self.decode);
    }

    pub fn content(self, env: Env<'_>, content: Content) -> Term<'_> {
        match content {
            Content::Message(wire) if self.decode => message::decoded(env, wire),
            Content::Message(wire) => terms::wire(env, wire),
            Content::Packet(packet) => terms::binary(env, &packet),
        }
    }
}

pub struct Route {
    pub owner: LocalPid,
    /// `None` before the opening ends, and after closing.
    pub monitor: Option<Monitor>,
    /// During a handover: on the old owner, who is moving its waiting messages.
    pub giver: Option<Monitor>,
    pub form: Form,
    /// A `midiio_relay` process. Once there, all goes through it, to stay in order.
    pub relay: Option<LocalPid>,
    pub sysex: Atom,
}

#[rustler::resource_impl]
impl Resource for Handle {
    fn down<'a>(&'a self, _: Env<'a>, pid: LocalPid, _: Monitor) {
        let Some(port) = self.port.get().filter(|port| port.is_open()) else { return };
        let mut route = self.route.lock();
        if route.relay.take_if(|relay| *relay == pid).is_some() {
            // Messages go on as bytes. How many the relay still held is not known.
            let port = Arc::clone(port);
            runtime::spawn(async move { port.report(Loss::Overrun, 1) });
        } else if pid == route.owner {
            if self.script != Some(pid) {
                runtime::spawn(port.close(Closing::Abandoned));
            }
        } else if let Ok(input) = port.input().cloned() {
            runtime::spawn(async move { input.pause(false) });
        }
    }
}

impl Route {
    /// Keeps a relay only while it lives. The monitor ends with the relay, which ends with the port.
    pub fn adopt_relay(&mut self, env: Env, handle: &ResourceArc<Handle>, relay: Option<LocalPid>) {
        self.relay = relay.filter(|relay| handle.monitor(Some(env), relay).is_some());
    }
}

/// A port as a NIF's argument.
pub struct PortArgument {
    pub handle: ResourceArc<Handle>,
}

impl<'a> Decoder<'a> for PortArgument {
    fn decode(term: Term<'a>) -> NifResult<Self> {
        term.decode()
            .map(|handle| Self { handle })
            .map_err(|_| not_ours("not a port that was opened on this node"))
    }
}

impl PortArgument {
    pub fn port(&self) -> NifResult<&Arc<Port>> {
        self.handle.port.get().ok_or_else(|| failed(Error::NotOpen))
    }

    pub fn input(&self) -> NifResult<&Arc<Input>> {
        let port = self.handle.port.get().filter(|port| port.is_open());
        port.ok_or(Error::NotOpen).and_then(|port| port.input()).map_err(failed)
    }
}

/// Keeps the resource alive until the port closes, also when its owner has dropped the term.
pub struct Postman(pub ResourceArc<Handle>);

impl Postman {
    fn warn(&self, text: &str) {
        let (Some(logger), Some(port)) = (self.0.logger, self.0.port.get()) else { return };
        mail::send(&logger, |env| {
            let arguments = vec![port.info().name(), text.into()];
            (atoms::log(), atoms::warning(), "midiio: ~ts: ~ts", arguments, Term::map_new(env))
                .encode(env)
        });
    }

    fn post(&self, message: impl for<'a> FnOnce(Env<'a>, Form) -> Term<'a> + Send) {
        // Held while sending, so that nothing reaches an old owner after a handover.
        let route = self.0.route.lock();
        let (owner, form, sysex) = (route.owner, route.form, route.sysex);
        match route.relay {
            None => mail::send(&owner, |env| message(env, form)),
            Some(relay) => mail::send(&relay, |env| {
                (atoms::relay(), owner, sysex, &self.0, message(env, form)).encode(env)
            }),
        }
    }
}

impl Listener for Postman {
    fn message(&self, received: Received) {
        let tag = if matches!(received.content, Content::Packet(_)) {
            atoms::ump()
        } else {
            atoms::midi()
        };
        self.post(|env, form| match form.content(env, received.content) {
            bytes if form.full => (tag, &self.0, bytes, received.time).encode(env),
            bytes => (tag, bytes).encode(env),
        });
    }

    fn event(&self, event: Event) {
        let tell = |event: &(dyn Encoder + Sync)| {
            self.post(|env, _| (atoms::midi_event(), &self.0, event.encode(env)).encode(env));
        };
        match event {
            Event::Passive => tell(&atoms::passive()),
            Event::Disconnected => tell(&atoms::disconnected()),
            Event::Dropped(why, count) => tell(&terms::Dropped(why, count)),
            Event::ReadWhileActive => self.warn(
                "recv waits on an active input, whose messages go to its owner's mailbox; receive them \
                 there, or set active => false",
            ),
            Event::HeldBySysex => self.warn(
                "a message has waited 250 ms behind SysEx, which goes at a DIN cable's pace; if the \
                 device is faster, open it with sysex_rate => infinity",
            ),
        }
    }

    /// Runs on the runtime's threads, which need no environment.
    fn closed(&self) {
        if self.0.server.is_some() {
            SERVED.write().retain(|(_, handle)| handle.is_open());
        }
        let mut route = self.0.route.lock();
        PORTS.forget(route.owner, &self.0);
        for monitor in [route.monitor.take(), route.giver.take()].iter().flatten() {
            self.0.demonitor(None, monitor);
        }
        if let Some(relay) = route.relay {
            mail::send(&relay, |env| atoms::closed().encode(env));
        }
    }
}
