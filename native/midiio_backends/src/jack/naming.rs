//! Translates port names between our clients on PipeWire.
//!
//! Each PipeWire client has its own copy of the graph, which its own thread updates. It numbers
//! programs of the same name in the order in which it met them, so two clients can have different
//! names for one port. We list ports through our oldest client, the *listing client*, and a port's
//! id is its name there. Another client finds the same port by its UUID. All names here are in the
//! form that [`super::ids`] gives them.

use std::sync::Arc;
use std::time::Instant;

use jack::{Client, PortFlags};

use super::client::JackClient;
use super::{graph, pipewire, server};

/// The identifier of a port on which all clients of one PipeWire server agree.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct PipeWirePortUuid(u64);

impl PipeWirePortUuid {
    /// The UUID of the port that `client` calls `name`. It is `None` on other servers, whose
    /// clients agree on names.
    pub fn of(client: &JackClient, name: &str) -> Option<Self> {
        if !pipewire::is_loaded() {
            return None;
        }
        client.with(|jack| Self::look_up(jack, name)).ok()?
    }

    /// Waits until the listing client agrees with the port's `owner` on whether the port exists,
    /// and returns the port's id. Returns `None` at once if the owner is the listing client.
    pub fn wait_for_listed_id(self, owner: &JackClient) -> Option<String> {
        let listing_client = other_listing_client(owner)?;
        self.wait_for_name(owner, &listing_client)
    }

    /// Waits until `lagging` agrees with `current` on whether the port exists, and returns the
    /// name that `lagging` has for it.
    fn wait_for_name(self, current: &JackClient, lagging: &JackClient) -> Option<String> {
        let deadline = Instant::now() + pipewire::GRAPH_UPDATE_TIMEOUT;
        let mut name = None;
        // The wait must end if the server of `current` has gone, because the next server gives the
        // same UUIDs to other ports.
        current.wait_until(|| {
            name = self.name_in(lagging);
            name.is_some() == self.name_in(current).is_some() || Instant::now() > deadline
        });
        name
    }

    fn name_in(self, client: &JackClient) -> Option<String> {
        let find = |jack: &Client| {
            let names = graph::midi_ports(jack, PortFlags::empty());
            names.into_iter().rfind(|name| Self::look_up(jack, name) == Some(self))
        };
        client.with(find).ok()?
    }

    fn look_up(jack: &Client, name: &str) -> Option<Self> {
        graph::port_uuid(jack, name).map(Self)
    }
}

/// The name that `client` has for the listed port `id`, or `None` if that port is known to be gone.
pub fn name_in_client(client: &JackClient, id: &str) -> Option<String> {
    let Some(listing_client) = other_listing_client(client) else { return Some(id.into()) };
    PipeWirePortUuid::of(&listing_client, id)?.wait_for_name(&listing_client, client)
}

/// The listing client, if its names may differ from those of `client`.
fn other_listing_client(client: &JackClient) -> Option<Arc<JackClient>> {
    if !pipewire::is_loaded() {
        return None;
    }
    server::oldest_client().filter(|oldest| !std::ptr::eq(&**oldest, client))
}
