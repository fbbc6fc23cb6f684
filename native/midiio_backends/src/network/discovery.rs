//! Finds peers and advertises listeners with multicast DNS (mDNS), through the `mdns-sd` crate.
//!
//! The crate's daemon is a thread with sockets of its own. It is started when it is first needed,
//! and stopped when neither a backend nor an advertisement holds it any more.

use std::collections::BTreeMap;
use std::net::{SocketAddr, SocketAddrV6};
use std::sync::{Arc, LazyLock, Weak};
use std::time::{Duration, Instant};

use if_addrs::Interface;
use mdns_sd::{
    IfKind, IfPredicate, ResolvedService, ScopedIp, ServiceDaemon, ServiceEvent, ServiceInfo,
};
use midiio_network::{AllowList, printable_name};
use parking_lot::Mutex;

use super::{EndpointSettings, NetworkProtocol, address, random_bytes};
use crate::port_info::truncate_name;
use crate::{Discovery, Error, PortChanges, Result};

/// Peers that are announced beyond this number are not listed.
const MAX_DISCOVERED: usize = 256;
/// The first listing waits this long for answers. A responder that has sent its records in the last
/// second ignores a query (RFC 6762, section 6), so this includes the second query, a second later.
const FIRST_SEARCH_TIME: Duration = Duration::from_millis(1500);
/// How long others may remember our records, in seconds. Network MIDI 2.0 asks for no more.
const RECORD_LIFETIME: u32 = 60;
/// DNS allows no longer name for a service.
const MAX_INSTANCE_NAME: usize = 63;
/// How long a close waits for the daemon to withdraw an advertisement.
const WITHDRAWAL_WAIT: Duration = Duration::from_millis(250);
const SEARCH_RESTART_DELAY: Duration = Duration::from_secs(1);

/// The host name in our advertisements. The machine's own name belongs to its own mDNS responder,
/// and a name of this process alone also tells our advertisements from those of others.
static OWN_HOST: LazyLock<Result<String>> =
    LazyLock::new(|| Ok(format!("midiio-{:08x}.local.", u32::from_ne_bytes(random_bytes()?))));

/// A listener that another program advertises.
#[derive(Clone, PartialEq, Eq)]
pub(super) struct DiscoveredPeer {
    /// The full name of its service, which stays the same when its addresses change.
    pub id: String,
    pub name: String,
    host: String,
    /// The likeliest address comes first.
    pub addresses: Vec<SocketAddr>,
}

impl DiscoveredPeer {
    fn new(service: &ResolvedService, name_property: Option<&str>) -> Self {
        let instance_name = mdns_sd::instance_name_unescaped(&service.fullname);
        let given_name = name_property.and_then(|key| service.get_property_val(key)?);
        let name = given_name.filter(|name| !name.is_empty()).unwrap_or(instance_name.as_bytes());
        let with_port = |ip: &ScopedIp| match ip {
            ScopedIp::V6(ip) if ip.addr().is_unicast_link_local() => {
                SocketAddrV6::new(*ip.addr(), service.port, 0, ip.scope_id().index).into()
            }
            _ => SocketAddr::new(ip.to_ip_addr(), service.port),
        };
        Self {
            id: printable_name(service.fullname.as_bytes()),
            name: printable_name(name),
            host: service.host.clone(),
            addresses: address::likeliest(service.addresses.iter().map(with_port).collect()),
        }
    }

    pub fn is_on_host(&self, host: &str) -> bool {
        self.host.trim_end_matches('.').eq_ignore_ascii_case(host.trim_end_matches('.'))
    }
}

/// Stops the daemon when it is dropped.
struct MdnsDaemon(ServiceDaemon);

impl Drop for MdnsDaemon {
    fn drop(&mut self) {
        // This fails only if the daemon has stopped already, or is 100 commands behind.
        let _ = self.0.shutdown();
    }
}

fn unavailable(error: impl std::fmt::Display) -> Error {
    Error::BackendUnavailable(format!("mDNS could not be started: {error}"))
}

/// The peers by the full names of their services.
type PeerTable = Mutex<BTreeMap<String, DiscoveredPeer>>;

/// The discovery of one backend. With [`Discovery::Off`] it finds and advertises nothing.
pub(super) struct Discoverer {
    protocol: &'static NetworkProtocol,
    discovery: Discovery,
    changes: Arc<dyn PortChanges>,
    daemon: Mutex<Option<Arc<MdnsDaemon>>>,
    search_began_at: Mutex<Option<Instant>>,
    peers: Arc<PeerTable>,
}

impl Discoverer {
    pub fn new(
        protocol: &'static NetworkProtocol,
        discovery: Discovery,
        changes: Arc<dyn PortChanges>,
    ) -> Self {
        let (daemon, search_began_at, peers) = Default::default();
        Self { protocol, discovery, changes, daemon, search_began_at, peers }
    }

    fn daemon(&self) -> Result<Arc<MdnsDaemon>> {
        let mut current = self.daemon.lock();
        if let Some(daemon) = &*current {
            return Ok(Arc::clone(daemon));
        }
        let daemon = MdnsDaemon(ServiceDaemon::new().map_err(unavailable)?);
        // The daemon has joined the multicast group on every interface, but it sends no mDNS packet
        // until it is asked to search or to advertise.
        if let Discovery::OnInterfaces(names) = &self.discovery {
            daemon.0.disable_interface(IfKind::All).map_err(unavailable)?;
            let interfaces: Vec<_> = names.iter().cloned().map(IfKind::Name).collect();
            daemon.0.enable_interface(interfaces).map_err(unavailable)?;
        }
        Ok(Arc::clone(current.insert(Arc::new(daemon))))
    }

    /// The peers that have been found. The first call starts the search, and waits for answers.
    pub fn peers(&self) -> Result<Vec<DiscoveredPeer>> {
        if self.discovery == Discovery::Off {
            return Ok(Vec::new());
        }
        let began_at = {
            let mut began_at = self.search_began_at.lock();
            if began_at.is_none() {
                self.start_search()?;
            }
            *began_at.get_or_insert_with(Instant::now)
        };
        std::thread::sleep(FIRST_SEARCH_TIME.saturating_sub(began_at.elapsed()));
        Ok(self.peers.lock().values().cloned().collect())
    }

    fn start_search(&self) -> Result<()> {
        let search = PeerSearch {
            protocol: self.protocol,
            daemon: self.daemon()?.0.clone(),
            peers: Arc::downgrade(&self.peers),
            changes: Arc::clone(&self.changes),
            own_host: OWN_HOST.clone()?,
        };
        let events = search.daemon.browse(self.protocol.service_type).map_err(unavailable)?;
        let thread = std::thread::Builder::new().name("midiio mDNS".into());
        thread.spawn(move || search.run(events)).map_err(unavailable)?;
        Ok(())
    }

    /// Advertises a listener for as long as the result lives. `others` are this process's other
    /// advertisements, whose names it must not take.
    pub fn advertise<'a>(
        &self,
        settings: &EndpointSettings,
        udp_port: u16,
        allow: &AllowList,
        mut others: impl Iterator<Item = &'a Advertisement>,
    ) -> Result<Option<Advertisement>> {
        if self.discovery == Discovery::Off {
            return Ok(None);
        }
        let mut name = truncate_name(settings.name, MAX_INSTANCE_NAME).to_string();
        if others.any(|other| other.name.eq_ignore_ascii_case(&name)) {
            let suffix = format!(" ({udp_port})");
            name = format!("{}{suffix}", truncate_name(&name, MAX_INSTANCE_NAME - suffix.len()));
        }
        let properties = (self.protocol.properties)(settings);
        let (service_type, host) = (self.protocol.service_type, OWN_HOST.clone()?);
        let mut service = ServiceInfo::new(service_type, &name, &host, (), udp_port, &*properties)
            .map_err(unavailable)?
            .enable_addr_auto();
        service.set_interfaces(self.advertised_interfaces(allow)?);
        service.set_host_ttl(RECORD_LIFETIME).map_err(unavailable)?;
        service.set_other_ttl(RECORD_LIFETIME).map_err(unavailable)?;
        let (daemon, full_name) = (self.daemon()?, service.get_fullname().to_string());
        daemon.0.register(service).map_err(unavailable)?;
        Ok(Some(Advertisement { daemon, name, full_name }))
    }

    /// Chooses, among the daemon's interfaces, those on which a listener is advertised.
    fn advertised_interfaces(&self, allow: &AllowList) -> Result<Vec<IfKind>> {
        // Such a listener is not bound to any other address.
        if allow.is_only_loopback() {
            return Ok(vec![IfKind::LoopbackV4, IfKind::LoopbackV6]);
        }
        // A name is unique only on one interface. On loopback a listener would keep a name that it
        // has lost to another machine, and programs here would confuse the two. They hear what is
        // sent on the other interfaces too, so loopback is needed only if there are none.
        let is_network = |it: &Interface| it.is_oper_up() && !it.is_loopback() && !it.is_p2p();
        if self.discovery == Discovery::Everywhere
            && if_addrs::get_if_addrs().map_err(unavailable)?.iter().any(is_network)
        {
            return Ok(vec![IfKind::Predicate(IfPredicate::new(|it| !it.is_loopback()))]);
        }
        Ok(vec![IfKind::All])
    }
}

impl Drop for Discoverer {
    /// An advertisement may keep the daemon running, so the search must be stopped separately.
    fn drop(&mut self) {
        // The search's thread ends when it finds that its table has gone.
        self.peers = Arc::default();
        if let (Some(daemon), Some(_)) = (self.daemon.get_mut(), self.search_began_at.get_mut()) {
            // If this fails, the search ends with the daemon.
            let _ = daemon.0.stop_browse(self.protocol.service_type);
        }
    }
}

/// The thread that keeps a [`PeerTable`] up to date.
struct PeerSearch {
    protocol: &'static NetworkProtocol,
    daemon: ServiceDaemon,
    peers: Weak<PeerTable>,
    changes: Arc<dyn PortChanges>,
    own_host: String,
}

impl PeerSearch {
    fn run(self, mut events: mdns_sd::Receiver<ServiceEvent>) {
        loop {
            for event in events.iter() {
                let Some(peers) = self.peers.upgrade() else { return };
                if self.apply(event, &mut peers.lock()) {
                    self.changes.notify();
                }
            }
            // The daemon ends a search whose reader has fallen behind. Removals may then have been
            // missed, so the table is filled again from the daemon's cache.
            if self.peers.strong_count() > 0 {
                std::thread::sleep(SEARCH_RESTART_DELAY);
            }
            let Some(peers) = self.peers.upgrade() else { return };
            peers.lock().clear();
            self.changes.notify();
            match self.daemon.browse(self.protocol.service_type) {
                Ok(new_events) => events = new_events,
                Err(mdns_sd::Error::Again) => {}
                Err(_) => return,
            }
        }
    }

    /// Returns whether the table has changed.
    fn apply(&self, event: ServiceEvent, peers: &mut BTreeMap<String, DiscoveredPeer>) -> bool {
        match event {
            ServiceEvent::ServiceResolved(service) => {
                let peer = DiscoveredPeer::new(&service, self.protocol.name_property);
                let has_space =
                    peers.len() < MAX_DISCOVERED || peers.contains_key(&service.fullname);
                // Our own listeners are listed already.
                has_space
                    && !peer.is_on_host(&self.own_host)
                    && peers.insert(service.fullname, peer.clone()) != Some(peer)
            }
            ServiceEvent::ServiceRemoved(_, full_name) => peers.remove(&full_name).is_some(),
            _ => false,
        }
    }
}

/// A listener's advertisement. Dropping it tells the network that the listener has gone.
pub(super) struct Advertisement {
    daemon: Arc<MdnsDaemon>,
    name: String,
    full_name: String,
}

impl Drop for Advertisement {
    fn drop(&mut self) {
        // If this fails, others forget the listener when its records expire.
        if let Ok(status) = self.daemon.0.unregister(&self.full_name) {
            let _ = status.recv_timeout(WITHDRAWAL_WAIT);
        }
    }
}
