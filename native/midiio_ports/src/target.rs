//! Which port a user means.

use midiio_backends::{DeviceInfo, Error, PortInfo, Result};

/// ALSA keeps 63 bytes of a name, less what would split a character.
const SHORTEST_CUT_NAME: usize = 60;

#[derive(Clone, Debug)]
pub enum Target {
    Virtual(String),
    Existing(Wanted),
}

/// A port fits if it has all that is given here.
#[derive(Clone, Debug, Default)]
pub struct Wanted {
    pub id: Option<String>,
    /// With the loosest match that will do.
    pub name: Option<(String, Closeness)>,
    pub device: DeviceInfo,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Closeness {
    Exact,
    /// The whole name, with or without its client.
    Whole,
    /// All that follows some colon. It ranks as a part does.
    Ending,
    Part,
}

impl Closeness {
    fn of(name: &str, port: &PortInfo) -> Option<Self> {
        let listed = port.name();
        let was_cut = port.port.len() >= SHORTEST_CUT_NAME && name.starts_with(&port.port);
        if listed == name {
            Some(Self::Exact)
        } else if port.port == name || port.full_name() == name || was_cut || label(port) == name {
            Some(Self::Whole)
        } else if listed.strip_suffix(name).is_some_and(|rest| rest.ends_with(':')) {
            Some(Self::Ending)
        } else {
            listed.to_lowercase().contains(&name.to_lowercase()).then_some(Self::Part)
        }
    }
}

impl Wanted {
    pub fn named(name: &str) -> Self {
        Self { name: Some((name.into(), Closeness::Part)), ..Self::default() }
    }

    pub fn closeness(&self, port: &PortInfo) -> Option<Closeness> {
        fn fits<T: PartialEq>(wanted: &Option<T>, found: &Option<T>) -> bool {
            wanted.is_none() || wanted == found
        }
        let (wanted, found) = (&self.device, &port.device);
        let fitting = self.id.as_ref().is_none_or(|id| *id == port.id)
            && fits(&wanted.manufacturer, &found.manufacturer)
            && fits(&wanted.product, &found.product)
            && fits(&wanted.serial, &found.serial)
            && fits(&wanted.vendor_id, &found.vendor_id)
            && fits(&wanted.product_id, &found.product_id)
            && fits(&wanted.socket, &found.socket);
        let Some((name, loosest)) = &self.name else { return fitting.then_some(Closeness::Exact) };
        Closeness::of(name, port).filter(|closeness| fitting && closeness <= loosest)
    }

    /// Leaves out the groups of a MIDI 2.0 device whose endpoint fits as well as they do.
    pub(crate) fn prefer_endpoints(&self, ports: &mut Vec<PortInfo>) {
        let endpoints: Vec<_> = ports
            .iter()
            .filter(|port| port.midi2 && port.group.is_none())
            .filter_map(|port| Some((port.client.clone(), self.closeness(port)?)))
            .collect();
        ports.retain(|port| {
            let outranks = |(client, closeness): &(String, Closeness)| {
                *client == port.client && Some(*closeness) <= self.closeness(port)
            };
            port.group.is_none() || !endpoints.iter().any(outranks)
        });
    }

    /// The one port that fits best.
    pub(crate) fn find(&self, ports: &[PortInfo]) -> Result<PortInfo> {
        let rank = |port| self.closeness(port).map(|closeness| closeness.min(Closeness::Ending));
        let Some(best) = ports.iter().filter_map(rank).min() else {
            return Err(Error::NotFound(ports.iter().map(PortInfo::name).collect()));
        };
        match ports.iter().filter(|port| rank(port) == Some(best)).collect::<Vec<_>>().as_slice() {
            [one] => Ok((*one).clone()),
            several => {
                let has_twin = |port: &PortInfo| {
                    several.iter().filter(|other| other.name() == port.name()).count() > 1
                };
                let name =
                    |port: &&PortInfo| if has_twin(port) { label(port) } else { port.name() };
                Err(Error::Ambiguous(several.iter().map(name).collect()))
            }
        }
    }
}

/// The name, and what tells the device from its twins.
fn label(port: &PortInfo) -> String {
    let facts = [("serial", &port.device.serial), ("socket", &port.device.socket)];
    let facts: Vec<_> = facts
        .iter()
        .filter_map(|(key, value)| Some(format!("{key} {}", value.as_ref()?)))
        .collect();
    if facts.is_empty() { port.name() } else { format!("{} ({})", port.name(), facts.join(", ")) }
}
