//! The crate's entry point, which lists, opens and watches the ports of one backend.
//!
//! The methods here call the backend, so they may block.

use std::collections::HashMap;
use std::sync::{Arc, LazyLock, Weak};
use std::time::{Duration, Instant};

use midiio_backends::{
    Backend, BackendOptions, Direction, Discovery, Error, OpenRequest, OpenedPort, PortInfo,
    ResolvedTarget, Result, WireFormat,
};
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use crate::hotplug::{HotplugScanner, PortWatcher, ScanRequests};
use crate::input::{Input, InputOptions};
use crate::listener::PortListener;
use crate::output::{Output, OutputOptions};
use crate::port::{InputOrOutput, ParentSystem, Port};
use crate::reporter::Reporter;
use crate::target::{PortQuery, PortTarget};
use crate::{at_exit, runtime};

static SYSTEMS: LazyLock<Mutex<HashMap<BackendId, Weak<MidiSystem>>>> =
    LazyLock::new(Mutex::default);

/// How many of one backend's ports may be torn down at once. With this limit, a driver that hangs
/// while closing can't take the blocking threads that other backends and scans need.
const MAX_CONCURRENT_TEARDOWNS: usize = 3;

/// How long an open waits while one of our own ports that is closing holds the device or the name.
const WAIT_FOR_CLOSING_PORT: Duration = Duration::from_secs(10);
/// How long an open is retried while one of our own open ports holds the device. That port's owner
/// may just have exited, and the notification takes a moment to arrive.
const WAIT_FOR_OPEN_PORT: Duration = Duration::from_millis(100);
const OPEN_RETRY_INTERVAL: Duration = Duration::from_millis(5);

/// Names one instance of a backend.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct BackendId {
    /// One of the names in [`crate::BACKENDS`].
    pub name: &'static str,
    /// An opaque key, which is empty for the default instance. Each key gets an instance of its
    /// own, so loopback ports on different buses can't see each other.
    pub bus: Vec<u8>,
    /// The instances of a network backend share their listeners, and differ only in this.
    pub discovery: Discovery,
}

impl BackendId {
    /// The default instance of a backend.
    pub const fn named(name: &'static str) -> Self {
        Self { name, bus: Vec::new(), discovery: Discovery::Off }
    }
}

/// The options that inputs and outputs have in common.
#[derive(Clone, Debug)]
pub struct OpenOptions {
    pub target: PortTarget,
    /// The name under which this program appears in the MIDI system.
    pub client: String,
    pub wire_format: WireFormat,
    pub backend_options: BackendOptions,
}

impl OpenOptions {
    fn request<'a>(&'a self, target: &'a ResolvedTarget) -> OpenRequest<'a> {
        OpenRequest {
            target,
            client: &self.client,
            wire_format: self.wire_format,
            options: &self.backend_options,
        }
    }
}

/// One backend instance that is in use, with its open ports and its watchers.
///
/// Get it with [`MidiSystem::get`]. Each open [`Port`] and each [`PortWatch`] keeps it alive. When
/// the last of them has gone it is dropped with its backend, so an idle program holds nothing in
/// the MIDI system.
pub struct MidiSystem {
    teardown_permits: Arc<Semaphore>,
    hotplug: HotplugScanner,
    backend: Box<dyn Backend>,
}

impl MidiSystem {
    /// Returns the system for this id, and creates it if it is not in use. The first call starts
    /// the runtime.
    pub fn get(id: &BackendId) -> Result<Arc<Self>> {
        runtime::start()?;
        let mut systems = SYSTEMS.lock();
        if let Some(system) = systems.get(id).and_then(Weak::upgrade) {
            return Ok(system);
        }
        let scan_requests = Arc::<ScanRequests>::default();
        let backend = (midiio_backends::kind(id.name)?.make)(scan_requests.clone(), &id.discovery);
        let system = Arc::new(Self {
            teardown_permits: Arc::new(Semaphore::new(MAX_CONCURRENT_TEARDOWNS)),
            hotplug: HotplugScanner::new(scan_requests.clone()),
            backend,
        });
        runtime::spawn(scan_requests.run_scans(Arc::downgrade(&system), Self::scan));
        systems.retain(|_, system| system.strong_count() > 0);
        systems.insert(id.clone(), Arc::downgrade(&system));
        Ok(system)
    }

    /// The ports that can be opened in this direction.
    pub fn list(&self, direction: Direction) -> Result<Vec<PortInfo>> {
        self.backend.list(direction)
    }

    /// The ports that `query` is matched against. They are the listed ports, and an unlisted one if
    /// the query gives its path.
    pub fn candidates(
        &self,
        query: &PortQuery,
        direction: Direction,
        wire_format: WireFormat,
    ) -> Result<Vec<PortInfo>> {
        let mut ports = self.list(direction)?;
        let path = query.id.as_ref().or(query.name.as_ref().map(|(name, _)| name));
        if let Some(path) = path
            && !ports.iter().any(|port| port.id == *path)
            && let Some(unlisted) = self.backend.at_path(path, direction)
        {
            ports.push(unlisted);
        }
        if wire_format == WireFormat::Packets {
            query.prefer_endpoints(&mut ports);
        }
        Ok(ports)
    }

    /// Opens an input, whose messages and events go to `listener`.
    pub fn open_input(
        self: Arc<Self>,
        open_options: &OpenOptions,
        options: InputOptions,
        listener: Arc<dyn PortListener>,
    ) -> Result<Arc<Port>> {
        let target = self.resolve_target(open_options, Direction::Input)?;
        let reporter = Reporter::new(Arc::clone(&listener));
        let input = Input::new(options, listener, Arc::clone(&reporter));
        let open = || self.backend.open_input(open_options.request(&target), input.clone());
        let result = self.open_with_retry(&target, open);
        let opened = self.clarify_error(open_options, Direction::Input, result)?;
        input.start_pump();
        Ok(self.register_port(InputOrOutput::Input(input), target, opened, reporter))
    }

    /// Opens an output, whose events go to `listener`.
    pub fn open_output(
        self: Arc<Self>,
        open_options: &OpenOptions,
        options: OutputOptions,
        listener: Arc<dyn PortListener>,
    ) -> Result<Arc<Port>> {
        let target = self.resolve_target(open_options, Direction::Output)?;
        let reporter = Reporter::new(listener);
        let open = || self.backend.open_output(open_options.request(&target), reporter.clone());
        let result = self.open_with_retry(&target, open);
        let (opened, writer) = self.clarify_error(open_options, Direction::Output, result)?;
        // A port that represents one group of a MIDI 2.0 device overrides the option `group`.
        let packing =
            options.packing.map(|(group, framing)| (opened.info.group.unwrap_or(group), framing));
        let options = OutputOptions { packing, ..options };
        let output = Output::start(options, writer, Arc::clone(&reporter));
        let port = self.register_port(InputOrOutput::Output(output), target, opened, reporter);
        at_exit::register(&port, options.at_exit);
        Ok(port)
    }

    /// Subscribes `watcher` to hot-plug events. It first gets a [`crate::HotplugEvent::Added`] for
    /// each port that exists.
    pub fn watch(self: Arc<Self>, watcher: Arc<dyn PortWatcher>) -> Result<PortWatch> {
        self.hotplug.add_watcher(&*self.backend, Arc::clone(&watcher))?;
        Ok(PortWatch { system: self, watcher })
    }

    /// Finds the port that the options describe.
    fn resolve_target(
        &self,
        open_options: &OpenOptions,
        direction: Direction,
    ) -> Result<ResolvedTarget> {
        if open_options.wire_format == WireFormat::Packets && !self.backend.carries_packets() {
            let text = "only the alsa, netmidi2 and loopback backends carry packets; leave out \
                        wire => ump, and they are converted";
            return Err(Error::BackendUnavailable(text.into()));
        }
        let query = match &open_options.target {
            PortTarget::Virtual(name) => return Ok(ResolvedTarget::Virtual(name.clone())),
            PortTarget::Existing(query) => query,
        };
        // Monitoring starts first, so that a device that goes during the open is noticed.
        self.hotplug.ensure_monitoring(&*self.backend)?;
        let candidates = self.candidates(query, direction, open_options.wire_format)?;
        query.find(&candidates).map(ResolvedTarget::Link)
    }

    /// Calls `open`, and retries for a while if it fails when one of our own ports holds the
    /// device. Some systems give a device to only one port at a time, and ours may be about to
    /// close.
    fn open_with_retry<T>(
        &self,
        target: &ResolvedTarget,
        open: impl Fn() -> Result<T>,
    ) -> Result<T> {
        let device = match target {
            ResolvedTarget::Link(device) => device,
            ResolvedTarget::Virtual(name) => {
                self.wait_for_closing_namesake(name);
                return open();
            }
        };
        let began = Instant::now();
        loop {
            let holders = self.hotplug.find_ports(|port| port.info().id == device.id);
            let opened = open();
            let retry_limit = |port: &Arc<Port>| {
                if port.is_open() { WAIT_FOR_OPEN_PORT } else { WAIT_FOR_CLOSING_PORT }
            };
            if !matches!(opened, Err(Error::OpenFailed(_)))
                || holders.iter().all(|port| began.elapsed() >= retry_limit(port))
            {
                return opened;
            }
            std::thread::sleep(OPEN_RETRY_INTERVAL);
        }
    }

    /// Waits until a virtual port of this name that is closing has gone. A process that has been
    /// restarted would otherwise create its port beside that of its predecessor, and the supervised
    /// ports that were connected to the old one would take the new one for a different device.
    fn wait_for_closing_namesake(&self, name: &str) {
        let began = Instant::now();
        let is_closing = |port: &Port| !port.is_open() && port.virtual_name() == Some(name);
        while began.elapsed() < WAIT_FOR_CLOSING_PORT
            && !self.hotplug.find_ports(is_closing).is_empty()
        {
            std::thread::sleep(OPEN_RETRY_INTERVAL);
        }
    }

    /// If an open failed and its target no longer resolves, returns that error instead. The device
    /// has then gone during the open, and the driver's own error would hide that.
    fn clarify_error<T>(
        &self,
        open_options: &OpenOptions,
        direction: Direction,
        opened: Result<T>,
    ) -> Result<T> {
        if opened.is_err() {
            self.resolve_target(open_options, direction)?;
        }
        opened
    }

    /// Makes a [`Port`] of what the backend has opened, and includes it in hot-plug scans.
    fn register_port(
        self: Arc<Self>,
        side: InputOrOutput,
        target: ResolvedTarget,
        opened: OpenedPort,
        reporter: Arc<Reporter>,
    ) -> Arc<Port> {
        let virtual_name = match target {
            ResolvedTarget::Virtual(name) => Some(name),
            ResolvedTarget::Link(_) => None,
        };
        let port = Port::new(side, opened, virtual_name, reporter, self.clone());
        self.hotplug.add_port(&port);
        // A scan that ran before the port was added has not checked its device.
        port.check_device();
        self.own_ports_changed();
        port
    }

    fn scan(&self) {
        self.hotplug.scan(&*self.backend);
    }
}

impl ParentSystem for MidiSystem {
    fn teardown_permits(&self) -> Arc<Semaphore> {
        Arc::clone(&self.teardown_permits)
    }

    fn own_ports_changed(&self) {
        if self.backend.is_private() {
            self.scan();
        }
    }
}

/// A subscription to hot-plug events. Dropping it unsubscribes, and blocks until a scan that is
/// running has ended. The watcher is not called after that.
pub struct PortWatch {
    system: Arc<MidiSystem>,
    watcher: Arc<dyn PortWatcher>,
}

impl Drop for PortWatch {
    fn drop(&mut self) {
        self.system.hotplug.remove_watcher(&self.watcher);
    }
}
