//! One backend in use: listing, opening and watching. These calls block.
//!
//! A system lives while a port or a watch holds it, and holds nothing of the machine's after that.

use std::collections::HashMap;
use std::sync::{Arc, LazyLock, Weak};

use std::time::{Duration, Instant};

use midiio_backends::{
    Backend, Cargo, Direction, Endpoint, Error, Opened, PortInfo, Request, Result,
};
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use crate::input::{Input, InputOptions};
use crate::listener::Listener;
use crate::output::{Output, OutputOptions};
use crate::port::{End, Home, Port};
use crate::presence::{Pending, Presence, Watcher};
use crate::reporter::Reporter;
use crate::target::{Target, Wanted};
use crate::{ending, runtime};

static IN_USE: LazyLock<Mutex<HashMap<BackendId, Weak<System>>>> = LazyLock::new(Mutex::default);

/// A driver that hangs while closing then holds up no other backend, and no scan.
const TEARDOWNS_AT_ONCE: usize = 3;

/// How long an opening waits for one of our own ports that holds the device: for one that is closing,
/// and for the news that its owner has exited.
const CLOSING_WAIT: Duration = Duration::from_secs(10);
const NEWS_WAIT: Duration = Duration::from_millis(100);
const REOPEN_PAUSE: Duration = Duration::from_millis(5);

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct BackendId {
    /// One of [`crate::BACKENDS`].
    pub name: &'static str,
    /// Each value has a backend of its own, whose ports only it can see if they are private.
    pub bus: Vec<u8>,
}

impl BackendId {
    pub const fn named(name: &'static str) -> Self {
        Self { name, bus: Vec::new() }
    }
}

/// What inputs and outputs alike are opened with.
#[derive(Clone, Debug)]
pub struct Opening {
    pub target: Target,
    pub client: String,
    pub cargo: Cargo,
    /// A value for each of the backend's own options.
    pub own_options: Vec<u32>,
}

impl Opening {
    fn request<'a>(&'a self, endpoint: &'a Endpoint) -> Request<'a> {
        Request { endpoint, client: &self.client, cargo: self.cargo, options: &self.own_options }
    }
}

pub struct System {
    teardowns: Arc<Semaphore>,
    presence: Presence,
    backend: Box<dyn Backend>,
}

impl System {
    pub fn get(id: &BackendId) -> Result<Arc<Self>> {
        runtime::start()?;
        let mut in_use = IN_USE.lock();
        if let Some(system) = in_use.get(id).and_then(Weak::upgrade) {
            return Ok(system);
        }
        let changes = Arc::<Pending>::default();
        let backend = (midiio_backends::kind(id.name)?.make)(changes.clone());
        let system = Arc::new(Self {
            teardowns: Arc::new(Semaphore::new(TEARDOWNS_AT_ONCE)),
            presence: Presence::new(changes.clone()),
            backend,
        });
        runtime::spawn(changes.follow(Arc::downgrade(&system), Self::scan));
        in_use.retain(|_, system| system.strong_count() > 0);
        in_use.insert(id.clone(), Arc::downgrade(&system));
        Ok(system)
    }

    pub fn list(&self, direction: Direction) -> Result<Vec<PortInfo>> {
        self.backend.list(direction)
    }

    /// The ports among which `wanted` chooses.
    pub fn candidates(
        &self,
        wanted: &Wanted,
        direction: Direction,
        cargo: Cargo,
    ) -> Result<Vec<PortInfo>> {
        let mut ports = self.list(direction)?;
        let path = wanted.id.as_ref().or(wanted.name.as_ref().map(|(name, _)| name));
        let unlisted = path.filter(|path| !ports.iter().any(|port| port.id == **path));
        ports.extend(unlisted.and_then(|path| self.backend.at_path(path, direction)));
        if cargo == Cargo::Packets {
            wanted.prefer_endpoints(&mut ports);
        }
        Ok(ports)
    }

    pub fn open_input(
        self: Arc<Self>,
        opening: &Opening,
        options: InputOptions,
        listener: Arc<dyn Listener>,
    ) -> Result<Arc<Port>> {
        let endpoint = self.endpoint(opening, Direction::Input)?;
        let reporter = Reporter::new(Arc::clone(&listener));
        let input = Input::new(options, listener, Arc::clone(&reporter));
        let open = || self.backend.open_input(opening.request(&endpoint), input.clone());
        let opened = self.explain(opening, Direction::Input, self.when_free(&endpoint, open))?;
        input.start_pump();
        Ok(self.adopt(End::Input(input), opened, reporter))
    }

    pub fn open_output(
        self: Arc<Self>,
        opening: &Opening,
        options: OutputOptions,
        listener: Arc<dyn Listener>,
    ) -> Result<Arc<Port>> {
        let endpoint = self.endpoint(opening, Direction::Output)?;
        let reporter = Reporter::new(listener);
        let open = || self.backend.open_output(opening.request(&endpoint), reporter.clone());
        let (opened, writer) =
            self.explain(opening, Direction::Output, self.when_free(&endpoint, open))?;
        let packing =
            options.packing.map(|(group, framing)| (opened.info.group.unwrap_or(group), framing));
        let options = OutputOptions { packing, ..options };
        let output = Output::start(options, writer, Arc::clone(&reporter));
        let port = self.adopt(End::Output(output), opened, reporter);
        ending::enrol(&port, options.at_exit);
        Ok(port)
    }

    /// The watcher first hears of each port that is already there.
    pub fn watch(self: Arc<Self>, watcher: Arc<dyn Watcher>) -> Result<Watch> {
        self.presence.add_watcher(&*self.backend, Arc::clone(&watcher))?;
        Ok(Watch { system: self, watcher })
    }

    fn endpoint(&self, opening: &Opening, direction: Direction) -> Result<Endpoint> {
        if opening.cargo == Cargo::Packets && !self.backend.carries_packets() {
            let text = "only the alsa and loopback backends carry packets; leave out wire => ump, \
                        and they are converted";
            return Err(Error::BackendUnavailable(text.into()));
        }
        let wanted = match &opening.target {
            Target::Virtual(name) => return Ok(Endpoint::Virtual(name.clone())),
            Target::Existing(wanted) => wanted,
        };
        // Listening starts first, so that a device that goes during the opening is noticed.
        self.presence.listen(&*self.backend)?;
        wanted.find(&self.candidates(wanted, direction, opening.cargo)?).map(Endpoint::Link)
    }

    /// Some systems give a device to one port at a time, and ours may be about to let it go.
    fn when_free<T>(&self, endpoint: &Endpoint, open: impl Fn() -> Result<T>) -> Result<T> {
        let Endpoint::Link(device) = endpoint else { return open() };
        let began = Instant::now();
        loop {
            let holders = self.presence.ports_on(&device.id);
            let opened = open();
            let patience = |port: &Arc<Port>| if port.is_open() { NEWS_WAIT } else { CLOSING_WAIT };
            if !matches!(opened, Err(Error::OpenFailed(_)))
                || holders.iter().all(|port| began.elapsed() >= patience(port))
            {
                return opened;
            }
            std::thread::sleep(REOPEN_PAUSE);
        }
    }

    /// An opening that failed because the device went meanwhile is told as that.
    fn explain<T>(&self, opening: &Opening, direction: Direction, opened: Result<T>) -> Result<T> {
        if opened.is_err() {
            self.endpoint(opening, direction)?;
        }
        opened
    }

    fn adopt(self: Arc<Self>, end: End, opened: Opened, reporter: Arc<Reporter>) -> Arc<Port> {
        let port = Port::new(end, opened, reporter, self.clone());
        self.presence.add_port(&port);
        port.check_device();
        self.own_ports_changed();
        port
    }

    fn scan(&self) {
        self.presence.scan(&*self.backend);
    }
}

impl Home for System {
    fn teardowns(&self) -> Arc<Semaphore> {
        Arc::clone(&self.teardowns)
    }

    fn own_ports_changed(&self) {
        if self.backend.is_private() {
            self.scan();
        }
    }
}

/// Dropping it ends the watch, and blocks. The watcher hears nothing after that.
pub struct Watch {
    system: Arc<System>,
    watcher: Arc<dyn Watcher>,
}

impl Drop for Watch {
    fn drop(&mut self) {
        self.system.presence.remove_watcher(&self.watcher);
    }
}
