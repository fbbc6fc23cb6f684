//! Matches a user's description of a port against the ports that exist.
//!
//! A user may give a part of a name, an id, or details of the device. The best match is opened. If
//! several ports match equally well, the open fails and lists them.

use midiio_backends::{DeviceInfo, Error, PortInfo, Result};

/// A port name of at least this many bytes may have been truncated. ALSA keeps 63 bytes of a name,
/// or up to three fewer so that no character is split.
const MIN_TRUNCATED_NAME: usize = 60;

/// The port that a user asks to open.
#[derive(Clone, Debug)]
pub enum PortTarget {
    /// Create a port with this name, for other programs to connect to.
    Virtual(String),
    /// Connect to the port that matches best.
    Existing(PortQuery),
}

/// A description of a port. A port matches if it agrees with every field that is set.
#[derive(Clone, Debug, Default)]
pub struct PortQuery {
    pub id: Option<String>,
    /// A name, with the weakest kind of match that is accepted for it.
    pub name: Option<(String, MatchQuality)>,
    pub device: DeviceInfo,
}

/// How well a name matches a port. The best match comes first, so a smaller value is better.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum MatchQuality {
    /// The name is the one under which the port is listed.
    Exact,
    /// The name is another complete form: with or without the client, as it was before the system
    /// truncated it, or with the details that an [`Error::Ambiguous`] adds.
    Whole,
    /// The name is all that follows a colon in the listed name. When ports are ranked, this is no
    /// better than a substring.
    Suffix,
    /// The name occurs in the listed name, ignoring case.
    Substring,
}

impl MatchQuality {
    fn of(name: &str, port: &PortInfo) -> Option<Self> {
        let listed = port.name();
        let was_truncated = port.port.len() >= MIN_TRUNCATED_NAME && name.starts_with(&port.port);
        if listed == name {
            Some(Self::Exact)
        } else if port.port == name
            || port.full_name() == name
            || was_truncated
            || detailed_name(port) == name
        {
            Some(Self::Whole)
        } else if listed.strip_suffix(name).is_some_and(|rest| rest.ends_with(':')) {
            Some(Self::Suffix)
        } else {
            listed.to_lowercase().contains(&name.to_lowercase()).then_some(Self::Substring)
        }
    }
}

impl PortQuery {
    /// A query for any port whose name contains `name`.
    pub fn named(name: &str) -> Self {
        Self { name: Some((name.into(), MatchQuality::Substring)), ..Self::default() }
    }

    /// How well the port matches, or `None` if it does not. A query with no name matches exactly or
    /// not at all.
    pub fn match_quality(&self, port: &PortInfo) -> Option<MatchQuality> {
        fn agrees<T: PartialEq>(wanted: &Option<T>, found: &Option<T>) -> bool {
            wanted.is_none() || wanted == found
        }
        let (wanted, found) = (&self.device, &port.device);
        let details_match = self.id.as_ref().is_none_or(|id| *id == port.id)
            && agrees(&wanted.manufacturer, &found.manufacturer)
            && agrees(&wanted.product, &found.product)
            && agrees(&wanted.serial, &found.serial)
            && agrees(&wanted.vendor_id, &found.vendor_id)
            && agrees(&wanted.product_id, &found.product_id)
            && agrees(&wanted.socket, &found.socket);
        if !details_match {
            return None;
        }
        match &self.name {
            Some((name, weakest)) => MatchQuality::of(name, port).filter(|found| found <= weakest),
            None => Some(MatchQuality::Exact),
        }
    }

    /// Removes the ports for single groups of a MIDI 2.0 device, if the port for its whole endpoint
    /// matches at least as well.
    pub(crate) fn prefer_endpoints(&self, ports: &mut Vec<PortInfo>) {
        let endpoints: Vec<_> = ports
            .iter()
            .filter(|port| port.midi2 && port.group.is_none())
            .filter_map(|port| Some((port.client.clone(), self.match_quality(port)?)))
            .collect();
        ports.retain(|port| {
            let outranks = |(client, match_quality): &(String, MatchQuality)| {
                *client == port.client && Some(*match_quality) <= self.match_quality(port)
            };
            port.group.is_none() || !endpoints.iter().any(outranks)
        });
    }

    /// The one port that matches best. It is an error if there is none, or more than one.
    pub(crate) fn find(&self, ports: &[PortInfo]) -> Result<PortInfo> {
        let rank = |port| {
            self.match_quality(port).map(|match_quality| match_quality.min(MatchQuality::Suffix))
        };
        let Some(best) = ports.iter().filter_map(rank).min() else {
            return Err(Error::NotFound(ports.iter().map(PortInfo::name).collect()));
        };
        let best_ports: Vec<_> = ports.iter().filter(|port| rank(port) == Some(best)).collect();
        match best_ports.as_slice() {
            [one] => Ok((*one).clone()),
            several => Err(Error::Ambiguous(distinct_names(several))),
        }
    }
}

/// A port's name with the details that distinguish its device from others of the same name.
fn detailed_name(port: &PortInfo) -> String {
    let mut details = Vec::new();
    if let Some(serial) = &port.device.serial {
        details.push(format!("serial {serial}"));
    }
    if let Some(socket) = &port.device.socket {
        details.push(format!("socket {socket}"));
    }
    if details.is_empty() {
        port.name()
    } else {
        format!("{} ({})", port.name(), details.join(", "))
    }
}

/// The ports' names, with details added to those that occur more than once.
fn distinct_names(ports: &[&PortInfo]) -> Vec<String> {
    let mut names = Vec::new();
    for port in ports {
        let is_shared = ports.iter().filter(|other| other.name() == port.name()).count() > 1;
        names.push(if is_shared { detailed_name(port) } else { port.name() });
    }
    names
}
