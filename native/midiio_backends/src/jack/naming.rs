//! One port under the names that our clients have for it.
//!
//! Each client of PipeWire has its own copy of the graph, which its own thread updates, and numbers
//! namesakes in the order in which it met them. A port's id is its name in the oldest client.

use std::sync::Arc;
use std::time::Instant;

use jack::jack_sys::jack_port_uuid;
use jack::{Client, PortFlags};

use super::client::JackClient;
use super::library::midi_ports;
use super::{pipewire, server};

/// What all clients of one PipeWire agree on.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Uuid(u64);

impl Uuid {
    /// `None` on other servers, whose clients agree on names.
    pub fn of(client: &JackClient, name: &str) -> Option<Self> {
        if !pipewire::is_loaded() {
            return None;
        }
        client.with(|jack| Self::ask(jack, name)).ok()?
    }

    /// Waits until the listing has the owner's port, or no longer has one that has gone.
    /// Returns its id, where that is another client's name for it.
    pub fn await_id(self, owner: &JackClient) -> Option<String> {
        self.await_name(owner, &*other_lister(owner)?)
    }

    /// What `late` calls the port, once it has caught up with `informed`.
    fn await_name(self, informed: &JackClient, late: &JackClient) -> Option<String> {
        let deadline = Instant::now() + pipewire::NEWS_PATIENCE;
        let mut name = None;
        // The next server gives the numbers of one that has gone to other ports.
        informed.wait_until(|| {
            name = self.name(late);
            name.is_some() == self.name(informed).is_some() || Instant::now() > deadline
        });
        name
    }

    fn name(self, client: &JackClient) -> Option<String> {
        let find = |jack: &Client| {
            let names = midi_ports(jack, PortFlags::empty());
            names.into_iter().rfind(|name| Self::ask(jack, name) == Some(self))
        };
        client.with(find).ok()?
    }

    fn ask(jack: &Client, name: &str) -> Option<Self> {
        // SAFETY: PipeWire keeps a port's memory for as long as the client is open.
        jack.port_by_name(name).map(|port| Self(unsafe { jack_port_uuid(port.raw()) }))
    }
}

/// What the client calls a listed port, unless that has gone.
pub fn name_in(client: &JackClient, id: &str) -> Option<String> {
    match other_lister(client) {
        Some(lister) => Uuid::of(&lister, id)?.await_name(&lister, client),
        None => Some(id.into()),
    }
}

/// The client that lists the ports, if its names may differ from this one's.
fn other_lister(client: &JackClient) -> Option<Arc<JackClient>> {
    pipewire::is_loaded().then(|| server::running(None))?.filter(|it| !std::ptr::eq(&**it, client))
}
