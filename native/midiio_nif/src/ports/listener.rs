//! Turns a MIDI port's messages and events into terms, and sends them to the process that owns it.
//!
//! If the port has a relay, they go through that. A relay is a `midiio_relay` process, which keeps
//! them in order and runs the input's SysEx decoder module, if there is one.

use midiio_core::raw_message::RawMessage;
use midiio_ports::{PeerChange, PeerInfo, PortEvent, PortListener, Received, ReceivedContent};
use rustler::{Atom, Encoder, Env, ResourceArc, Term};

use super::network::PeerTerm;
use super::resource::{OwnerRoute, PORTS, PortResource, SUPERVISED_PORTS};
use crate::{atoms, mail, terms};

/// The listener that a port calls, from any thread, with what it has for its owner.
///
/// An open port holds its listener. That keeps the resource alive, even if no Erlang term refers
/// to the port.
pub struct OwnerListener {
    pub resource: ResourceArc<PortResource>,
}

impl OwnerListener {
    /// The caller holds the route's lock while this sends, so nothing is sent to a previous owner
    /// after `controlling_process` has changed the route.
    fn send_to_owner(&self, route: &OwnerRoute, message: impl for<'a> FnOnce(Env<'a>) -> Term<'a>) {
        let (owner, decoder) = (route.owner, route.sysex_decoder);
        match route.relay {
            None => mail::send(&owner, message),
            Some(relay) => mail::send(&relay, |env| {
                (atoms::relay(), owner, decoder, &self.resource, message(env)).encode(env)
            }),
        }
    }

    fn send_event(&self, event: &(dyn Encoder + Sync)) {
        self.send_to_owner(&self.resource.route.lock(), |env| {
            (atoms::midi_event(), &self.resource, event.encode(env)).encode(env)
        });
    }

    /// Sends the system logger a `{log, Level, Report, Metadata}`, with a report of the form that
    /// `midiio_log` makes.
    fn log_warning(&self, event: Atom, advice: &str) {
        let (Some(logger), Some(port)) = (self.resource.logger, self.resource.port.get()) else {
            return;
        };
        let text = format!("{}: {advice}", port.info().name());
        mail::send(&logger, |env| {
            let mut fields: Vec<(Atom, &dyn Encoder)> =
                vec![(atoms::event(), &event), (atoms::text(), &text)];
            if let Some(name) = &self.resource.supervised_name {
                fields.push((atoms::port(), name));
            }
            let metadata = match env.binary_to_term(&self.resource.log_metadata) {
                Some((metadata, _)) => metadata,
                None => Term::map_new(env),
            };
            (atoms::log(), atoms::warning(), terms::map(env, &fields), metadata).encode(env)
        });
    }
}

impl PortListener for OwnerListener {
    fn message(&self, received: Received) {
        let tag = match received.content {
            ReceivedContent::Message(_) => atoms::midi(),
            ReceivedContent::Packet(_) => atoms::ump(),
        };
        let route = self.resource.route.lock();
        let format = route.format;
        // A full message and a relayed one both refer to the port's resource.
        if !format.full
            && route.relay.is_none()
            && let ReceivedContent::Message(RawMessage::Short(short)) = received.content
        {
            return mail::send_small(&route.owner, |env| {
                (tag, format.encode_short(env, short)).encode(env)
            });
        }
        self.send_to_owner(&route, |env| {
            let content = format.encode_content(env, received.content);
            if format.full {
                (tag, &self.resource, content, received.time).encode(env)
            } else {
                (tag, content).encode(env)
            }
        });
    }

    fn event(&self, event: PortEvent) {
        match event {
            PortEvent::Passive => self.send_event(&atoms::passive()),
            PortEvent::Disconnected => self.send_event(&atoms::disconnected()),
            PortEvent::Dropped(loss, count) => self.send_event(&terms::DroppedEvent(loss, count)),
            PortEvent::ReadWhileActive => self.log_warning(
                atoms::read_while_active(),
                "recv waits on an active input, whose messages go to its owner's mailbox; \
                 receive them there, or set active => false",
            ),
            PortEvent::HeldBySysex => self.log_warning(
                atoms::held_by_sysex(),
                "a message has waited 250 ms behind SysEx, which goes at a DIN cable's pace; \
                 if the device is faster, open it with sysex_rate => infinity",
            ),
        }
    }

    fn peer_changed(&self, change: PeerChange, peer: &PeerInfo) {
        let tag = match change {
            PeerChange::Joined => atoms::peer_joined(),
            PeerChange::Left => atoms::peer_left(),
        };
        self.send_event(&(tag, PeerTerm(peer)));
    }

    /// This runs on a thread of [`midiio_ports::runtime`]. It must not run on a scheduler, where
    /// `demonitor` panics without an environment.
    fn closed(&self) {
        if self.resource.supervised_name.is_some() {
            SUPERVISED_PORTS.write().retain(|(_, resource)| resource.is_open());
        }
        let mut route = self.resource.route.lock();
        PORTS.remove(route.owner, &self.resource);
        let monitors = [route.owner_monitor.take(), route.previous_owner_monitor.take()];
        for monitor in monitors.iter().flatten() {
            self.resource.demonitor(None, monitor);
        }
        if let Some(relay) = route.relay {
            mail::send(&relay, |env| atoms::closed().encode(env));
        }
    }
}
