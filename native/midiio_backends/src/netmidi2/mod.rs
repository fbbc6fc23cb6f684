//! The backend for Network MIDI 2.0. The protocol is in [`midiio_network::netmidi2`], and all that
//! it shares with the other network backend is in [`crate::network`].

use std::time::Instant;

use midiio_network::netmidi2::{Caller, Identity, Listener};

use crate::network::{Directory, EndpointSettings, NetworkBackend, NetworkProtocol};
use crate::{BackendKind, BackendOptions, NetworkOptions, WireFormat};

const NAME_PROPERTY: &str = "UMPEndpointName";
const PRODUCT_ID_PROPERTY: &str = "ProductInstanceId";

pub const KIND: BackendKind = BackendKind {
    make: |changes, discovery| Box::new(NetworkBackend::new(&PROTOCOL, changes, discovery)),
    default_options: BackendOptions::NetMidi2(NetworkOptions::DEFAULT),
};

static PROTOCOL: NetworkProtocol = NetworkProtocol {
    wire_format: WireFormat::Packets,
    has_data_port: false,
    // These are 40 packets. Without FEC each is a datagram, and a larger burst could overflow.
    max_sysex_piece: 240,
    service_type: "_midi2._udp.local.",
    name_property: Some(NAME_PROPERTY),
    properties: |settings| {
        let Identity { name, product_id } = identity(settings);
        vec![(NAME_PROPERTY, name), (PRODUCT_ID_PROPERTY, product_id)]
    },
    listener: |settings, allow| {
        let entropy = Box::new(|buffer: &mut [u8]| getrandom::fill(buffer).is_ok());
        let credentials = settings.options.credentials.clone();
        Ok(Box::new(Listener::new(identity(settings), allow, credentials, entropy)))
    },
    caller: |settings, peer, timeout| {
        let credentials = settings.options.credentials.clone();
        Ok(Box::new(Caller::new(identity(settings), peer, credentials, timeout, Instant::now())))
    },
    directory: Directory::new(),
};

/// Peers remember a device by its name and product id, so the id must survive a restart.
fn identity(settings: &EndpointSettings) -> Identity {
    Identity::new(settings.name, &format!("midiio-{}", settings.options.host_name))
}
