//! Inputs on macOS.
//!
//! midir's CoreMIDI input drops running status, holds a cut-off SysEx without limit, and either
//! leaks its client or can panic in the system's thread when it closes. So packets are taken from
//! the `coremidi` crate, which midir is built on, and go to our own framer.

use std::any::Any;
use std::collections::BTreeMap;
use std::sync::Arc;

use coremidi::{Client, PacketList, Source};
use parking_lot::Mutex;

use super::platform::MAX_NAME;
use super::{Midir, endpoints};
use crate::error::{Error, Result};
use crate::port_info::{Direction, cut};
use crate::{Endpoint, Opened, Sink};

/// A client is never freed, so there is one for each name.
static CLIENTS: Mutex<BTreeMap<String, Client>> = Mutex::new(BTreeMap::new());

pub fn open(
    backend: &Midir,
    endpoint: &Endpoint,
    client: &str,
    input: Arc<dyn Sink>,
) -> Result<Opened> {
    backend.platform.prepare()?;
    let (port, tie, info) =
        backend.platform.connect(endpoint, Direction::Input, || listen(endpoint, client, input))?;
    Ok(Opened { info, connection: tie.with_port(port) })
}

fn listen(endpoint: &Endpoint, name: &str, input: Arc<dyn Sink>) -> Result<Box<dyn Any + Send>> {
    let refused = |status| Error::OpenFailed(format!("CoreMIDI refused with status {status}"));
    let feed = move |packets: &PacketList| {
        packets
            .iter()
            .for_each(|packet| input.feed(0, endpoints::instant(packet.timestamp()), packet.data()))
    };
    let mut clients = CLIENTS.lock();
    let client = clients.remove(name).map_or_else(|| Client::new(name), Ok).map_err(refused)?;
    let client = clients.entry(name.into()).or_insert(client);
    match endpoint {
        Endpoint::Virtual(name) => {
            Ok(Box::new(client.virtual_destination(cut(name, MAX_NAME), feed).map_err(refused)?))
        }
        Endpoint::Link(info) => {
            let source =
                info.id.parse().ok().and_then(Source::from_unique_id).ok_or(Error::Disconnected)?;
            let port = client.input_port(&info.link_name(MAX_NAME), feed).map_err(refused)?;
            port.connect_source(&source).map_err(refused)?;
            Ok(Box::new(port))
        }
    }
}
