//! The backend for RTP-MIDI. The protocol is in [`midiio_network::rtpmidi`], and all that it shares
//! with the other network backend is in [`crate::network`].

use std::time::Instant;

use midiio_network::MAX_SEND;
use midiio_network::rtpmidi::{Caller, Identity, Listener};

use crate::network::{Directory, EndpointSettings, NetworkBackend, NetworkProtocol, random_bytes};
use crate::{BackendKind, BackendOptions, NetworkOptions, Result, WireFormat};

pub const KIND: BackendKind = BackendKind {
    make: |changes, discovery| Box::new(NetworkBackend::new(&PROTOCOL, changes, discovery)),
    default_options: BackendOptions::RtpMidi(NetworkOptions::DEFAULT),
};

static PROTOCOL: NetworkProtocol = NetworkProtocol {
    wire_format: WireFormat::Bytes,
    has_data_port: true,
    max_sysex_piece: MAX_SEND,
    service_type: "_apple-midi._udp.local.",
    name_property: None,
    properties: |_| Vec::new(),
    listener: |settings, allow| Ok(Box::new(Listener::new(identity(settings)?, allow))),
    caller: |settings, peer, timeout| {
        Ok(Box::new(Caller::new(identity(settings)?, peer, timeout, Instant::now())))
    },
    directory: Directory::new(),
};

fn identity(settings: &EndpointSettings) -> Result<Identity> {
    Ok(Identity::new(settings.name, u128::from_ne_bytes(random_bytes()?), Instant::now()))
}
