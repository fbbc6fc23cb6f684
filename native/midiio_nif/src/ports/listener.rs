//! Turns a MIDI port's messages and events into terms, and sends them to the process that owns it.
//!
//! If the port has a relay, they go through that. A relay is a `midiio_relay` process, which keeps
//! them in order and runs the input's SysEx decoder module, if there is one.

use midiio_ports::{PortEvent, PortListener, Received, ReceivedContent};
use rustler::{Encoder, Env, ResourceArc, Term};

use super::delivery_format::DeliveryFormat;
use super::resource::{PORTS, PortResource, SUPERVISED_PORTS};
use crate::{atoms, mail, terms};

/// The listener that a port calls, from any thread, with what it has for its owner.
///
/// An open port holds its listener. That keeps the resource alive, even if no Erlang term refers
/// to the port.
pub struct OwnerListener {
    pub resource: ResourceArc<PortResource>,
}

impl OwnerListener {
    fn send_to_owner(
        &self,
        message: impl for<'a> FnOnce(Env<'a>, DeliveryFormat) -> Term<'a> + Send,
    ) {
        // The lock is held while sending, so nothing is sent to a previous owner after
        // `controlling_process` has changed the route.
        let route = self.resource.route.lock();
        let (owner, format, decoder) = (route.owner, route.format, route.sysex_decoder);
        match route.relay {
            None => mail::send(&owner, |env| message(env, format)),
            Some(relay) => mail::send(&relay, |env| {
                (atoms::relay(), owner, decoder, &self.resource, message(env, format)).encode(env)
            }),
        }
    }

    fn send_event(&self, event: &(dyn Encoder + Sync)) {
        self.send_to_owner(|env, _| {
            (atoms::midi_event(), &self.resource, event.encode(env)).encode(env)
        });
    }

    /// Sends the system logger a `{log, Level, Format, Arguments, Metadata}`, as the emulator does.
    fn log_warning(&self, text: &str) {
        let (Some(logger), Some(port)) = (self.resource.logger, self.resource.port.get()) else {
            return;
        };
        mail::send(&logger, |env| {
            let arguments = vec![port.info().name(), text.into()];
            (atoms::log(), atoms::warning(), "midiio: ~ts: ~ts", arguments, Term::map_new(env))
                .encode(env)
        });
    }
}

impl PortListener for OwnerListener {
    fn message(&self, received: Received) {
        let tag = match received.content {
            ReceivedContent::Message(_) => atoms::midi(),
            ReceivedContent::Packet(_) => atoms::ump(),
        };
        self.send_to_owner(|env, format| {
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
                "recv waits on an active input, whose messages go to its owner's mailbox; \
                 receive them there, or set active => false",
            ),
            PortEvent::HeldBySysex => self.log_warning(
                "a message has waited 250 ms behind SysEx, which goes at a DIN cable's pace; \
                 if the device is faster, open it with sysex_rate => infinity",
            ),
        }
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
