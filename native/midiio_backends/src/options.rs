//! The options that only one backend's ports take.
//!
//! To give a backend options, add a struct here and a variant of [`BackendOptions`]. The compiler
//! then points to the two matches in `midiio_nif` that describe the options to Erlang and decode
//! them. The types exist on every system, even where their backend is not built.

use std::ops::RangeInclusive;

use midiio_core::ump::SysexFraming;
use midiio_network::{AllowList, Credentials};

/// The backend-specific options of one port. A backend is given its own variant.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum BackendOptions {
    /// The backend has no options of its own.
    None,
    Serial(SerialOptions),
    RtpMidi(NetworkOptions),
    NetMidi2(NetworkOptions),
}

impl BackendOptions {
    /// The options of a network backend, or `None` for any other.
    pub const fn network(&self) -> Option<&NetworkOptions> {
        match self {
            Self::RtpMidi(options) | Self::NetMidi2(options) => Some(options),
            Self::None | Self::Serial(_) => None,
        }
    }
}

/// The options of the network backends. Ports can share a listener or a session, so `None` stands
/// for an option that was not given, which leaves that of an earlier port in force.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NetworkOptions {
    /// The port of a listener. By default it takes a free one.
    pub udp_port: Option<u16>,
    /// Who may join a listener. By default only this machine may.
    pub allow: Option<AllowList>,
    /// Whether the journal or the FEC is sent, as it is by default.
    pub redundancy: Option<bool>,
    pub credentials: Credentials,
    /// The name of this machine, from which Network MIDI 2.0's product instance id is made.
    pub host_name: String,
    /// The group and the SysEx framing of the packets that are made from bytes.
    pub group: u8,
    pub framing: SysexFraming,
}

impl NetworkOptions {
    pub const DEFAULT: Self = Self {
        udp_port: None,
        allow: None,
        redundancy: None,
        credentials: Credentials::NONE,
        host_name: String::new(),
        group: 0,
        framing: SysexFraming::Standard,
    };
}

/// Where a network backend finds peers and advertises its listeners with mDNS.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Discovery {
    Off,
    Everywhere,
    /// Only on the network interfaces with these names.
    OnInterfaces(Vec<String>),
}

/// The options of the `serial` backend.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SerialOptions {
    /// The speed of the line, in bits a second.
    pub baud: u32,
}

impl SerialOptions {
    /// The speed of a five-pin DIN cable, as the MIDI 1.0 standard sets it.
    pub const DEFAULT: Self = Self { baud: 31_250 };
    /// The speeds that a user may ask for.
    pub const BAUD_RANGE: RangeInclusive<u32> = 300..=12_000_000;
}
