//! Which port a user means.

use crate::error::{Error, Result};
use crate::port_info::PortInfo;

#[derive(Clone, Debug)]
pub enum Target {
    Virtual(String),
    Id(String),
    /// From a listing. Ids are reused, so the name must still be the same.
    Listed {
        id: String,
        name: String,
    },
    Name(String),
}

/// ALSA keeps 63 bytes of a name, less what would split a character.
const SHORTEST_CUT_NAME: usize = 60;

fn was_cut_to(name: &str, kept: &str) -> bool {
    kept.len() >= SHORTEST_CUT_NAME && name.starts_with(kept)
}

impl Target {
    pub(crate) fn find(&self, ports: &[PortInfo]) -> Result<PortInfo> {
        let matching = |test: &dyn Fn(&PortInfo) -> bool| {
            ports.iter().filter(|port| test(port)).collect::<Vec<_>>()
        };
        let found = match self {
            Self::Virtual(_) => Vec::new(),
            Self::Id(id) => matching(&|port| port.id == *id),
            Self::Listed { id, name } => matching(&|port| port.id == *id && port.name() == *name),
            Self::Name(name) => {
                let lowercase = name.to_lowercase();
                let closest_first: [&dyn Fn(&PortInfo) -> bool; 3] = [
                    &|port| port.name() == *name,
                    &|port| {
                        port.port == *name
                            || port.full_name() == *name
                            || was_cut_to(name, &port.port)
                    },
                    &|port| port.name().to_lowercase().contains(&lowercase),
                ];
                closest_first
                    .into_iter()
                    .map(matching)
                    .find(|found| !found.is_empty())
                    .unwrap_or_default()
            }
        };
        match found.as_slice() {
            [] => Err(Error::NotFound(ports.iter().map(PortInfo::name).collect())),
            [one] => Ok((*one).clone()),
            several => Err(Error::Ambiguous(several.iter().map(|port| port.name()).collect())),
        }
    }
}
