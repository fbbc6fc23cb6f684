//! Says which addresses may join a listener.

use std::net::IpAddr;

use ipnet::IpNet;

/// The addresses from which a listener accepts datagrams.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum AllowList {
    /// Only this machine.
    #[default]
    Loopback,
    /// This machine, and the private and link-local ranges, which the internet doesn't route.
    LocalNetwork,
    Any,
    /// Only these ranges. This machine is not included unless it is listed.
    Ranges(Vec<IpNet>),
}

impl AllowList {
    /// Parses addresses and CIDR ranges. The error is the first text that is neither.
    pub fn from_ranges(texts: &[String]) -> Result<Self, &str> {
        let mut ranges = Vec::new();
        for text in texts {
            let range = text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
            ranges.push(range.map_err(|_| text.as_str())?.trunc());
        }
        ranges.sort();
        Ok(Self::Ranges(ranges))
    }

    pub fn allows(&self, address: IpAddr) -> bool {
        let address = address.to_canonical();
        match (self, address) {
            (Self::Any, _) => true,
            (Self::Ranges(ranges), _) => ranges.iter().any(|range| range.contains(&address)),
            _ if address.is_loopback() => true,
            (Self::Loopback, _) => false,
            (Self::LocalNetwork, IpAddr::V4(v4)) => v4.is_private() || v4.is_link_local(),
            (Self::LocalNetwork, IpAddr::V6(v6)) => {
                v6.is_unique_local() || v6.is_unicast_link_local()
            }
        }
    }

    /// Whether no other machine is allowed, so that a listener need only be bound to loopback.
    pub fn is_only_loopback(&self) -> bool {
        let is_loopback =
            |range: &IpNet| range.network().is_loopback() && range.broadcast().is_loopback();
        match self {
            Self::Loopback => true,
            Self::LocalNetwork | Self::Any => false,
            Self::Ranges(ranges) => ranges.iter().all(is_loopback),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ADDRESSES: [&str; 11] = [
        "127.0.0.2",
        "::1",
        "10.1.2.3",
        "::ffff:192.168.1.9",
        "169.254.0.1",
        "fe80::1",
        "fd00::1",
        "172.31.0.1",
        "172.32.0.1",
        "203.0.113.5",
        "2001:db8::1",
    ];

    fn allowed(list: &AllowList) -> Vec<&'static str> {
        ADDRESSES.into_iter().filter(|text| list.allows(text.parse().unwrap())).collect()
    }

    fn ranges(texts: &[&str]) -> AllowList {
        let texts: Vec<_> = texts.iter().map(|text| text.to_string()).collect();
        AllowList::from_ranges(&texts).unwrap()
    }

    #[test]
    fn each_list_allows_its_own_addresses() {
        assert_eq!(allowed(&AllowList::Loopback), ADDRESSES[..2]);
        assert_eq!(allowed(&AllowList::LocalNetwork), ADDRESSES[..8]);
        assert_eq!(allowed(&AllowList::Any), ADDRESSES);
        assert_eq!(
            allowed(&ranges(&["192.168.1.77/24", "10.1.2.3", "2001:db8::/32"])),
            ["10.1.2.3", "::ffff:192.168.1.9", "2001:db8::1"]
        );
        assert!(allowed(&ranges(&[])).is_empty());
    }

    #[test]
    fn a_bad_range_is_named() {
        let texts = ["10.0.0.0/8".to_string(), "10.0.0.0/33".to_string()];
        assert_eq!(AllowList::from_ranges(&texts), Err("10.0.0.0/33"));
    }

    #[test]
    fn only_a_list_within_loopback_stays_on_loopback() {
        assert!(ranges(&["127.0.0.2", "127.0.0.0/8", "::1"]).is_only_loopback());
        assert!(!ranges(&["127.0.0.1", "127.0.0.0/7"]).is_only_loopback());
    }
}
