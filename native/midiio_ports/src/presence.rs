//! Hot-plug. A backend only says that something may have changed; a scan finds out what.
//!
//! Each open port asks its own connection whether it still stands, since a device that left and
//! came back under the same id looks unchanged in a listing.

use std::collections::HashSet;
use std::sync::{Arc, Weak};
use std::time::Duration;

use midiio_backends::{Announcer, Backend, Changes, Direction, PortInfo, Result};
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::port::Port;
use crate::runtime;

/// How often watchers look for a sound server that has gone.
const RETRY: Duration = Duration::from_millis(500);
/// More departures than this between two scans are found by comparing lists alone.
const MAX_DEPARTURES: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    Added,
    Removed,
}

pub trait Watcher: Send + Sync {
    fn changed(&self, change: Change, port: &PortInfo);
}

/// A backend's requests for a scan, which are merged.
#[derive(Default)]
pub(crate) struct Pending {
    wake: Notify,
    departed: Mutex<HashSet<String>>,
}

impl Changes for Pending {
    fn notify(&self) {
        self.wake.notify_one();
    }

    fn departed(&self, id: String) {
        let mut departed = self.departed.lock();
        if departed.len() < MAX_DEPARTURES {
            departed.insert(id);
        }
        self.notify();
    }
}

impl Pending {
    /// Scans for as long as the system lives.
    pub async fn follow<S: Send + Sync + 'static>(self: Arc<Self>, system: Weak<S>, scan: fn(&S)) {
        while system.strong_count() > 0 {
            self.wake.notified().await;
            let system = system.clone();
            runtime::unblock(move || system.upgrade().iter().for_each(|system| scan(system))).await;
        }
    }

    fn poll(self: Arc<Self>, period: Duration) -> runtime::Task {
        runtime::Task::spawn(async move {
            loop {
                tokio::time::sleep(period).await;
                self.notify();
            }
        })
    }
}

struct Listening {
    announcer: Box<dyn Announcer>,
    _polling: Option<runtime::Task>,
}

pub(crate) struct Presence {
    changes: Arc<Pending>,
    listening: Mutex<Option<Listening>>,
    ports: Mutex<Vec<Weak<Port>>>,
    watch: Mutex<Watching>,
}

#[derive(Default)]
struct Watching {
    watchers: Vec<Arc<dyn Watcher>>,
    known: Vec<PortInfo>,
    retry: Option<runtime::Task>,
}

impl Presence {
    pub fn new(changes: Arc<Pending>) -> Self {
        Self {
            changes,
            listening: Mutex::default(),
            ports: Mutex::default(),
            watch: Mutex::default(),
        }
    }

    pub fn listen(&self, backend: &dyn Backend) -> Result<()> {
        let mut listening = self.listening.lock();
        listening.take_if(|listening| !listening.announcer.is_alive());
        if listening.is_none() {
            let announcer = backend.announce()?;
            let polling = announcer.polling().map(|period| Arc::clone(&self.changes).poll(period));
            *listening = Some(Listening { announcer, _polling: polling });
        }
        Ok(())
    }

    pub fn add_port(&self, port: &Arc<Port>) {
        let mut ports = self.ports.lock();
        ports.retain(|port| port.upgrade().is_some_and(|port| !port.has_let_go()));
        ports.push(Arc::downgrade(port));
    }

    /// Those of ours that hold this device.
    pub fn ports_on(&self, id: &str) -> Vec<Arc<Port>> {
        let ports = self.ports.lock();
        let alive = ports.iter().filter_map(Weak::upgrade);
        alive.filter(|port| port.info().id == id && !port.has_let_go()).collect()
    }

    pub fn add_watcher(&self, backend: &dyn Backend, watcher: Arc<dyn Watcher>) -> Result<()> {
        let mut watch = self.watch.lock();
        let departed = self.take_departed();
        watch.update(self.list(backend)?, &departed);
        watch.known.iter().for_each(|port| watcher.changed(Change::Added, port));
        watch.watchers.push(watcher);
        Ok(())
    }

    pub fn remove_watcher(&self, watcher: &Arc<dyn Watcher>) {
        self.watch.lock().watchers.retain(|other| !Arc::ptr_eq(other, watcher));
    }

    pub fn scan(&self, backend: &dyn Backend) {
        let ports = self.ports.lock().clone();
        ports.iter().filter_map(Weak::upgrade).for_each(|port| port.check_device());

        let mut watch = self.watch.lock();
        let departed = self.take_departed();
        watch.retry = None;
        if watch.watchers.is_empty() {
            return;
        }
        let listed = self.list(backend);
        watch.retry = listed.is_err().then(|| Arc::clone(&self.changes).poll(RETRY));
        watch.update(listed.unwrap_or_default(), &departed);
    }

    fn take_departed(&self) -> HashSet<String> {
        std::mem::take(&mut self.changes.departed.lock())
    }

    fn list(&self, backend: &dyn Backend) -> Result<Vec<PortInfo>> {
        self.listen(backend)?;
        Ok([backend.list(Direction::Input)?, backend.list(Direction::Output)?].concat())
    }
}

impl Drop for Presence {
    fn drop(&mut self) {
        // Lets the task in `follow` see that its system has gone.
        self.changes.notify();
    }
}

impl Watching {
    fn update(&mut self, listed: Vec<PortInfo>, departed: &HashSet<String>) {
        let there: HashSet<&PortInfo> = listed.iter().collect();
        let stayed: HashSet<&PortInfo> = self
            .known
            .iter()
            .filter(|port| there.contains(port) && !departed.contains(&port.id))
            .collect();
        for (change, ports) in [(Change::Removed, &self.known), (Change::Added, &listed)] {
            for port in ports.iter().filter(|port| !stayed.contains(port)) {
                self.watchers.iter().for_each(|watcher| watcher.changed(change, port));
            }
        }
        self.known = listed;
    }
}
