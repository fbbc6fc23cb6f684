//! How ports are named.

/// Says nothing about a port, so it is left out of names.
const DEFAULT_CLIENT: &str = "midiio";
/// Ends the name of a port that only serves one of our connections. Such ports are not listed.
pub(crate) const LINK_MARK: &str = " (midiio link)";

/// Seen from this program: an input is a port to receive from.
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

/// What the system tells of the device behind a port. Of a program it tells nothing.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct DeviceInfo {
    pub manufacturer: Option<String>,
    pub product: Option<String>,
    pub serial: Option<String>,
    pub vendor_id: Option<u16>,
    pub product_id: Option<u16>,
    /// Where it is plugged in.
    pub socket: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct PortInfo {
    pub id: String,
    pub direction: Direction,
    pub hardware: Option<bool>,
    pub device: DeviceInfo,
    /// Whether it takes and gives MIDI 2.0 packets.
    pub midi2: bool,
    /// Where it stands for one group of an endpoint.
    pub group: Option<u8>,
    /// Empty where the system has no clients.
    pub client: String,
    pub port: String,
}

impl PortInfo {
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

    pub fn name(&self) -> String {
        if self.client == DEFAULT_CLIENT { self.port.clone() } else { self.full_name() }
    }

    pub fn full_name(&self) -> String {
        if self.client.is_empty() {
            self.port.clone()
        } else {
            format!("{}:{}", self.client, self.port)
        }
    }

    /// The name of our port that connects to this one, in at most `max` bytes.
    pub(crate) fn link_name(&self, max: usize) -> String {
        let way = match self.direction {
            Direction::Input => "from",
            Direction::Output => "to",
        };
        format!(
            "{}{LINK_MARK}",
            cut(&format!("{way} {}", self.port), max.saturating_sub(LINK_MARK.len()))
        )
    }

    pub(crate) fn is_link(&self) -> bool {
        self.port.ends_with(LINK_MARK)
    }
}

/// At most `max` bytes, cut between characters.
pub(crate) fn cut(name: &str, max: usize) -> &str {
    name.get(..name.floor_char_boundary(max)).unwrap_or(name)
}
