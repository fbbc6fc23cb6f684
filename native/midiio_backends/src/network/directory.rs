//! The listeners and callers of one protocol in this process, and the ports that share them.
//!
//! A listener has at most one input and one output, which have the same name. A caller serves all
//! ports that invite one address with the same credentials. An endpoint closes with its last port.

use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Once, Weak};
use std::time::{Duration, Instant};

use midiio_network::{AllowList, Credentials, Endpoint};
use parking_lot::Mutex;

use super::discovery::{Advertisement, Discoverer};
use super::driver::{EndpointDriver, PortCallbacks};
use super::sockets::{self, Sockets};
use super::{EndpointSettings, NetworkProtocol};
use crate::{Connection, Error, NetworkOptions, NetworkPort, PortChanges, PortInfo, Result, exit};

/// How long a peer has to answer an invitation. Its addresses share this time, but each gets at
/// least [`MIN_CALL_TIMEOUT`].
const CALL_TIMEOUT: Duration = Duration::from_secs(3);
const MIN_CALL_TIMEOUT: Duration = Duration::from_secs(1);
/// How long a close waits for the goodbyes. An endpoint needs at most half a second for them.
const GOODBYE_WAIT: Duration = Duration::from_secs(2);

/// How long a listener waits for a UDP port that one of ours holds. That covers its goodbyes.
const WAIT_FOR_UDP_PORT: Duration = Duration::from_millis(600);
const BIND_RETRY_INTERVAL: Duration = Duration::from_millis(5);

/// The next connection's id. Ids are never reused, so a stale id can't open a different port.
static NEXT_ID: AtomicU64 = AtomicU64::new(1);
/// All endpoints that have been started, for the goodbyes at the process's exit.
static ALL_DRIVERS: Mutex<Vec<Weak<EndpointDriver>>> = Mutex::new(Vec::new());

pub(crate) struct Directory {
    /// Ports are attached and detached only with this lock held, so none can join an endpoint that
    /// has begun to close.
    entries: Mutex<Vec<DirectoryEntry>>,
    /// The backends that list these ports.
    subscribers: Mutex<Vec<Weak<dyn PortChanges>>>,
}

struct DirectoryEntry {
    driver: Arc<EndpointDriver>,
    credentials: Credentials,
    /// The remaining fields are used only by a listener.
    allow: AllowList,
    /// Its ports as they are listed.
    listed: Vec<PortInfo>,
    advertisement: Option<Advertisement>,
}

impl Directory {
    pub const fn new() -> Self {
        Self { entries: Mutex::new(Vec::new()), subscribers: Mutex::new(Vec::new()) }
    }

    pub(super) fn subscribe(&self, changes: &Arc<dyn PortChanges>) {
        let mut subscribers = self.subscribers.lock();
        subscribers.retain(|subscriber| subscriber.strong_count() > 0);
        subscribers.push(Arc::downgrade(changes));
    }

    pub(super) fn notify_subscribers(&self) {
        for subscriber in self.subscribers.lock().iter().filter_map(Weak::upgrade) {
            subscriber.notify();
        }
    }

    pub(super) fn listed_ports(&self) -> Vec<PortInfo> {
        self.entries.lock().iter().flat_map(|entry| entry.listed.clone()).collect()
    }

    /// The UDP port of the listener that is listed with this id.
    pub(super) fn udp_port_of(&self, id: &str) -> Option<u16> {
        let entries = self.entries.lock();
        let entry = entries.iter().find(|entry| entry.listed.iter().any(|port| port.id == id))?;
        Some(entry.driver.udp_port)
    }

    /// Advertises a listener, unless its other port has done so.
    fn advertise(
        &self,
        driver: &Arc<EndpointDriver>,
        discoverer: &Discoverer,
        settings: &EndpointSettings,
    ) -> Result<()> {
        let mut entries = self.entries.lock();
        let (own, others): (Vec<_>, Vec<_>) =
            entries.iter_mut().partition(|entry| Arc::ptr_eq(&entry.driver, driver));
        if let Some(entry) = own.into_iter().find(|entry| entry.advertisement.is_none()) {
            let others = others.iter().filter_map(|other| other.advertisement.as_ref());
            entry.advertisement =
                discoverer.advertise(settings, driver.udp_port, &entry.allow, others)?;
        }
        Ok(())
    }
}

/// One port's share of an endpoint.
pub(super) struct NetworkConnection {
    pub id: u64,
    pub protocol: &'static NetworkProtocol,
    pub driver: Arc<EndpointDriver>,
}

fn listed_id(connection_id: u64) -> String {
    format!("listener {connection_id}")
}

/// Opens a virtual port that is listed as `info`. Returns that with its id, and the connection.
pub(super) fn listen(
    protocol: &'static NetworkProtocol,
    mut info: PortInfo,
    options: &NetworkOptions,
    discoverer: &Discoverer,
    callbacks: PortCallbacks,
) -> Result<(PortInfo, NetworkConnection)> {
    let id = NEXT_ID.fetch_add(1, Relaxed);
    info.id = listed_id(id);
    let name = info.name();
    let settings = EndpointSettings { name: &name, options };

    // One of our own listeners may hold the UDP port only because its owner has just exited.
    let began = Instant::now();
    let driver = loop {
        let may_be_closing = options.udp_port.is_some_and(is_bound_by_us);
        match find_or_start_listener(protocol, &info, &settings, (id, callbacks.clone())) {
            Err(_) if may_be_closing && began.elapsed() < WAIT_FOR_UDP_PORT => {
                std::thread::sleep(BIND_RETRY_INTERVAL);
            }
            result => break result?,
        }
    };
    // The connection is made first, so that an error closes the listener again.
    let connection = NetworkConnection::new(id, protocol, driver, options);
    protocol.directory.advertise(&connection.driver, discoverer, &settings)?;
    protocol.directory.notify_subscribers();
    Ok((info, connection))
}

fn is_bound_by_us(udp_port: u16) -> bool {
    let drivers = ALL_DRIVERS.lock();
    drivers.iter().filter_map(Weak::upgrade).any(|it| it.udp_port == udp_port && !it.has_ended())
}

/// Attaches the port to the listener of its name that lacks its direction, or starts a listener.
fn find_or_start_listener(
    protocol: &'static NetworkProtocol,
    info: &PortInfo,
    settings: &EndpointSettings,
    (id, callbacks): (u64, PortCallbacks),
) -> Result<Arc<EndpointDriver>> {
    let mut entries = protocol.directory.entries.lock();
    if let Some(entry) = entries.iter_mut().find(|entry| entry.has_only_counterpart_of(info)) {
        entry.check_agreement(settings.options)?;
        entry.driver.attach(id, callbacks);
        entry.listed.push(info.clone());
        return Ok(Arc::clone(&entry.driver));
    }

    let NetworkOptions { udp_port, allow, credentials, .. } = settings.options.clone();
    let allow = allow.unwrap_or_default();
    let sockets = bind(protocol, &local_addresses(allow.is_only_loopback()), udp_port)?;
    let endpoint = (protocol.listener)(settings, allow.clone())?;
    let driver = start_driver(protocol, endpoint, sockets, None, settings, (id, callbacks));
    entries.push(DirectoryEntry {
        driver: Arc::clone(&driver),
        credentials,
        allow,
        listed: vec![info.clone()],
        advertisement: None,
    });
    Ok(driver)
}

impl DirectoryEntry {
    fn has_only_counterpart_of(&self, info: &PortInfo) -> bool {
        let [other] = self.listed.as_slice() else { return false };
        other.full_name() == info.full_name() && other.direction != info.direction
    }

    /// The second port of a listener may leave its options out, but must not contradict them.
    fn check_agreement(&self, options: &NetworkOptions) -> Result<()> {
        let differing = if options.udp_port.is_some_and(|port| port != self.driver.udp_port) {
            "udp_port"
        } else if options.allow.as_ref().is_some_and(|allow| *allow != self.allow) {
            "allow"
        } else if options.credentials != Credentials::NONE
            && options.credentials != self.credentials
        {
            "secret or user"
        } else {
            return Ok(());
        };
        Err(Error::OpenFailed(format!(
            "a listener of this name is open with another {differing}; \
             its input and its output must agree"
        )))
    }
}

const fn local_addresses(is_only_loopback: bool) -> [IpAddr; 2] {
    if is_only_loopback { sockets::LOOPBACK } else { sockets::EVERY_INTERFACE }
}

fn bind(
    protocol: &NetworkProtocol,
    addresses: &[IpAddr],
    udp_port: Option<u16>,
) -> Result<Sockets> {
    Sockets::bind(addresses, udp_port, protocol.has_data_port).map_err(|error| {
        Error::OpenFailed(match udp_port {
            Some(port) if protocol.has_data_port => {
                format!("UDP port {port} and the next one could not be bound: {error}")
            }
            Some(port) => format!("UDP port {port} could not be bound: {error}"),
            None => format!("no UDP port could be bound: {error}"),
        })
    })
}

fn start_driver(
    protocol: &'static NetworkProtocol,
    mut endpoint: Box<dyn Endpoint>,
    sockets: Sockets,
    callee: Option<SocketAddr>,
    settings: &EndpointSettings,
    first_port: (u64, PortCallbacks),
) -> Arc<EndpointDriver> {
    endpoint.set_redundancy(settings.options.redundancy.unwrap_or(true));
    let driver = EndpointDriver::start(&protocol.directory, endpoint, sockets, callee, first_port);
    say_goodbye_at_exit(&driver);
    driver
}

/// Opens a link to the peer that has these addresses. This blocks until it is in session. If
/// every address fails, the error is that of the first, which is the likeliest.
pub(super) fn call(
    protocol: &'static NetworkProtocol,
    addresses: &[SocketAddr],
    settings: &EndpointSettings,
    callbacks: PortCallbacks,
) -> Result<NetworkConnection> {
    let timeout = (CALL_TIMEOUT / addresses.len().max(1) as u32).max(MIN_CALL_TIMEOUT);
    let mut first_error = None;
    for &address in addresses {
        let id = NEXT_ID.fetch_add(1, Relaxed);
        let port = (id, callbacks.clone());
        let error =
            match find_or_start_caller(protocol, address, addresses, timeout, settings, port) {
                Ok(driver) => {
                    let connection = NetworkConnection::new(id, protocol, driver, settings.options);
                    match connection.driver.wait_for_session() {
                        Ok(()) => return Ok(connection),
                        // A peer that has refused would do so at its other addresses too.
                        Err(refusal) if connection.driver.was_refused() => return Err(refusal),
                        Err(error) => error,
                    }
                }
                Err(error) => error,
            };
        first_error.get_or_insert(error);
    }
    Err(first_error.unwrap_or_else(|| Error::OpenFailed("the peer has no address".into())))
}

/// Attaches the port to the caller of `address`, or to one that is already in session with another
/// of the peer's addresses. If there is none, it starts one.
fn find_or_start_caller(
    protocol: &'static NetworkProtocol,
    address: SocketAddr,
    all_addresses: &[SocketAddr],
    timeout: Duration,
    settings: &EndpointSettings,
    (id, callbacks): (u64, PortCallbacks),
) -> Result<Arc<EndpointDriver>> {
    let credentials = settings.options.credentials.clone();
    let mut entries = protocol.directory.entries.lock();
    let is_usable = |DirectoryEntry { driver, .. }: &&DirectoryEntry| match driver.callee {
        Some(callee) if callee == address => !driver.has_ended(),
        Some(callee) => all_addresses.contains(&callee) && !driver.status().peers.is_empty(),
        None => false,
    };
    if let Some(entry) = entries.iter().filter(is_usable).find(|it| it.credentials == credentials) {
        entry.driver.attach(id, callbacks);
        return Ok(Arc::clone(&entry.driver));
    }

    let [ipv4, ipv6] = local_addresses(address.ip().is_loopback());
    let sockets = bind(protocol, &[if address.is_ipv4() { ipv4 } else { ipv6 }], None)?;
    let endpoint = (protocol.caller)(settings, address, timeout)?;
    let driver =
        start_driver(protocol, endpoint, sockets, Some(address), settings, (id, callbacks));
    entries.push(DirectoryEntry {
        driver: Arc::clone(&driver),
        credentials,
        allow: AllowList::Loopback,
        listed: Vec::new(),
        advertisement: None,
    });
    Ok(driver)
}

impl NetworkConnection {
    /// Wraps a port that has been attached, and detaches it when dropped. If the port gives the
    /// option `journal` or `fec`, that applies to all ports of the endpoint.
    fn new(
        id: u64,
        protocol: &'static NetworkProtocol,
        driver: Arc<EndpointDriver>,
        options: &NetworkOptions,
    ) -> Self {
        if let Some(is_on) = options.redundancy {
            driver.with_endpoint(|locked| locked.endpoint.set_redundancy(is_on));
        }
        Self { id, protocol, driver }
    }
}

impl Connection for NetworkConnection {
    fn is_alive(&self) -> bool {
        !self.driver.has_ended()
    }

    fn network(&self) -> Option<Arc<dyn NetworkPort>> {
        Some(self.driver.clone())
    }
}

impl Drop for NetworkConnection {
    fn drop(&mut self) {
        let mut entries = self.protocol.directory.entries.lock();
        for entry in entries.iter_mut() {
            entry.listed.retain(|port| port.id != listed_id(self.id));
        }
        let was_last = self.driver.detach(self.id);
        let is_unused =
            |entry: &mut DirectoryEntry| was_last && Arc::ptr_eq(&entry.driver, &self.driver);
        let unused = entries.extract_if(.., is_unused).next();
        drop(entries);
        self.protocol.directory.notify_subscribers();
        if let Some(entry) = unused {
            entry.driver.close();
            drop(entry.advertisement);
            entry.driver.wait_for_end(Instant::now() + GOODBYE_WAIT);
        }
    }
}

/// Without a goodbye, a peer would keep its session, and our notes, until its own time-out.
fn say_goodbye_at_exit(driver: &Arc<EndpointDriver>) {
    extern "C" fn close_all() {
        // The outputs must send their last messages first.
        exit::run_hook();
        let deadline = Instant::now() + exit::time_left();
        let Some(drivers) = ALL_DRIVERS.try_lock_until(deadline) else { return };
        for driver in drivers.iter().filter_map(Weak::upgrade) {
            // A panic must not unwind into the C runtime, and there is nobody to report it to.
            let _ = crate::panics::catch(|| driver.close());
        }
        for driver in drivers.iter().filter_map(Weak::upgrade) {
            driver.wait_for_end(deadline);
        }
    }
    static REGISTER: Once = Once::new();
    REGISTER.call_once(|| exit::register(close_all));
    let mut drivers = ALL_DRIVERS.lock();
    drivers.retain(|driver| driver.upgrade().is_some_and(|driver| !driver.has_ended()));
    drivers.push(Arc::downgrade(driver));
}
