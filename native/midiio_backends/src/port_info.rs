//! The description of a port, and the rules by which ports are named.
//!
//! Backends return a [`PortInfo`] for each port that they list or open. The names are made here, so
//! that they have the same form on every backend.

/// The default client name. It says nothing about a port, so [`PortInfo::name`] leaves it out.
const DEFAULT_CLIENT: &str = "midiio";
/// The suffix of a port that exists only as our end of a link. Backends don't list such ports.
pub(crate) const LINK_MARK: &str = " (midiio link)";

/// A port's direction as this program sees it: we receive from an input, and send to an output.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Direction {
    Input,
    Output,
}

impl Direction {
    pub(crate) const fn opposite(self) -> Self {
        match self {
            Self::Input => Self::Output,
            Self::Output => Self::Input,
        }
    }
}

/// What the system knows about the hardware behind a port. For a port that belongs to a program,
/// every field is `None`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct DeviceInfo {
    pub manufacturer: Option<String>,
    pub product: Option<String>,
    /// The serial number.
    pub serial: Option<String>,
    /// The USB vendor id.
    pub vendor_id: Option<u16>,
    /// The USB product id.
    pub product_id: Option<u16>,
    /// The system's name for the place where the device is plugged in.
    pub socket: Option<String>,
}

/// Describes one port in one direction.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct PortInfo {
    /// Identifies the port within its backend. The system may reuse the id once the port has gone.
    pub id: String,
    pub direction: Direction,
    /// Whether the port belongs to a device rather than a program, or `None` if that is unknown.
    pub hardware: Option<bool>,
    pub device: DeviceInfo,
    /// Whether the port sends and receives MIDI 2.0 packets.
    pub midi2: bool,
    /// The group, from 0 to 15, if the port represents only one group of a MIDI 2.0 endpoint.
    pub group: Option<u8>,
    /// The name of the port's client. It is empty on a system that has no clients.
    pub client: String,
    /// The port's own name, without its client's.
    pub port: String,
}

impl PortInfo {
    /// Describes a MIDI 1.0 port with no details of its device.
    pub(crate) fn new(
        id: String,
        direction: Direction,
        hardware: Option<bool>,
        client: &str,
        port: &str,
    ) -> Self {
        let device = DeviceInfo::default();
        Self {
            id,
            direction,
            hardware,
            device,
            midi2: false,
            group: None,
            client: client.into(),
            port: port.into(),
        }
    }

    /// The name that users see. It is the full name, unless the client has the default name.
    pub fn name(&self) -> String {
        if self.client == DEFAULT_CLIENT { self.port.clone() } else { self.full_name() }
    }

    /// The name in the form `client:port`, or only `port` if there is no client.
    pub fn full_name(&self) -> String {
        if self.client.is_empty() {
            self.port.clone()
        } else {
            format!("{}:{}", self.client, self.port)
        }
    }

    /// The name for our end of a link to this port, in at most `max` bytes.
    pub(crate) fn link_name(&self, max: usize) -> String {
        let preposition = match self.direction {
            Direction::Input => "from",
            Direction::Output => "to",
        };
        let name = format!("{preposition} {}", self.port);
        format!("{}{LINK_MARK}", truncate_name(&name, max.saturating_sub(LINK_MARK.len())))
    }

    /// Whether this port is the end of a link that midiio made, in this process or another.
    pub(crate) fn is_link(&self) -> bool {
        self.port.ends_with(LINK_MARK)
    }
}

/// Shortens a name to at most `max` bytes without splitting a character.
pub(crate) fn truncate_name(name: &str, max: usize) -> &str {
    name.get(..name.floor_char_boundary(max)).unwrap_or(name)
}
