//! One backend in use: listing, opening and watching. These calls block.
//!
//! A system lives while a port or a watch holds it, and holds nothing of the machine's after that.

use std::collections::HashMap;
use std::sync::{Arc, LazyLock, Weak};

use midiio_backends::{Backend, Direction, Endpoint, Opened, PortInfo, Request, Result};
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use crate::input::{Input, InputOptions};
use crate::listener::Listener;
use crate::output::{Output, OutputOptions};
use crate::port::{End, Home, Port};
use crate::presence::{Pending, Presence, Watcher};
use crate::reporter::Reporter;
use crate::target::Target;
use crate::{ending, runtime};

static IN_USE: LazyLock<Mutex<HashMap<BackendId, Weak<System>>>> = LazyLock::new(Mutex::default);

/// A driver that hangs while closing then holds up no other backend, and no scan.
const TEARDOWNS_AT_ONCE: usize = 3;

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
    /// A value for each of the backend's own options.
    pub own_options: Vec<u32>,
}

impl Opening {
    fn request<'a>(&'a self, endpoint: &'a Endpoint) -> Request<'a> {
        Request { endpoint, client: &self.client, options: &self.own_options }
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

    pub fn open_input(
        self: Arc<Self>,
        opening: &Opening,
        options: InputOptions,
        listener: Arc<dyn Listener>,
    ) -> Result<Arc<Port>> {
        let endpoint = self.endpoint(&opening.target, Direction::Input)?;
        let reporter = Reporter::new(Arc::clone(&listener));
        let input = Input::new(options, listener, Arc::clone(&reporter));
        let opened = self.backend.open_input(opening.request(&endpoint), input.clone());
        let opened = self.explain(&opening.target, Direction::Input, opened)?;
        Ok(self.adopt(End::Input(input), opened, reporter))
    }

    pub fn open_output(
        self: Arc<Self>,
        opening: &Opening,
        options: OutputOptions,
        listener: Arc<dyn Listener>,
    ) -> Result<Arc<Port>> {
        let endpoint = self.endpoint(&opening.target, Direction::Output)?;
        let reporter = Reporter::new(listener);
        let opened = self.backend.open_output(opening.request(&endpoint), reporter.clone());
        let (opened, writer) = self.explain(&opening.target, Direction::Output, opened)?;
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

    fn endpoint(&self, target: &Target, direction: Direction) -> Result<Endpoint> {
        let wanted = match target {
            Target::Virtual(name) => return Ok(Endpoint::Virtual(name.clone())),
            Target::Existing(wanted) => wanted,
        };
        // Listening starts first, so that a device that goes during the opening is noticed.
        self.presence.listen(&*self.backend)?;
        wanted.find(&self.list(direction)?).map(Endpoint::Link)
    }

    /// An opening that failed because the device went meanwhile is told as that.
    fn explain<T>(&self, target: &Target, direction: Direction, opened: Result<T>) -> Result<T> {
        if opened.is_err() {
            self.endpoint(target, direction)?;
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
