//! Hot-plug. A backend only says that something may have changed; a scan finds out what.
//!
//! Each open port asks its own connection whether it still stands, since a device that left and
//! came back under the same id looks unchanged in a listing.

use std::collections::HashSet;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::backend::{Announcer, Backend};
use crate::error::Result;
use crate::port::Port;
use crate::port_info::{Direction, PortInfo};
use crate::runtime;
use crate::system::System;

/// How often watchers look for a sound server that has gone.
const RETRY: Duration = Duration::from_millis(500);
/// More departures than this between two scans are found by comparing lists alone.
#[cfg(target_os = "linux")]
const MAX_DEPARTURES: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    Added,
    Removed,
}

pub trait Watcher: Send + Sync {
    fn changed(&self, change: Change, port: &PortInfo);
}

/// How a backend asks for a scan. It never blocks, and requests are merged.
#[derive(Clone, Default)]
pub(crate) struct Changes(Arc<Pending>);

#[derive(Default)]
struct Pending {
    wake: Notify,
    departed: Mutex<HashSet<String>>,
}

impl Changes {
    pub fn notify(&self) {
        self.0.wake.notify_one();
    }

    /// Watchers hear of this even if the port is back before the scan.
    #[cfg(target_os = "linux")]
    pub fn departed(&self, id: String) {
        let mut departed = self.0.departed.lock();
        if departed.len() < MAX_DEPARTURES {
            departed.insert(id);
        }
        self.notify();
    }

    pub async fn follow(self, system: Weak<System>) {
        while system.strong_count() > 0 {
            self.0.wake.notified().await;
            let system = system.clone();
            runtime::unblock(move || system.upgrade().iter().for_each(|system| system.scan()))
                .await;
        }
    }
}

pub(crate) struct Presence {
    changes: Changes,
    announcer: Mutex<Option<Box<dyn Announcer>>>,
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
    pub fn new(changes: Changes) -> Self {
        Self {
            changes,
            announcer: Mutex::default(),
            ports: Mutex::default(),
            watch: Mutex::default(),
        }
    }

    pub fn listen(&self, backend: &dyn Backend) -> Result<()> {
        let mut announcer = self.announcer.lock();
        announcer.take_if(|announcer| !announcer.is_alive());
        if announcer.is_none() {
            *announcer = Some(backend.announce()?);
        }
        Ok(())
    }

    pub fn add_port(&self, port: &Arc<Port>) {
        let mut ports = self.ports.lock();
        ports.retain(|port| port.upgrade().is_some_and(|port| port.is_open()));
        ports.push(Arc::downgrade(port));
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
        if listed.is_err() {
            let changes = self.changes.clone();
            watch.retry = Some(runtime::Task::spawn(async move {
                tokio::time::sleep(RETRY).await;
                changes.notify();
            }));
        }
        watch.update(listed.unwrap_or_default(), &departed);
    }

    fn take_departed(&self) -> HashSet<String> {
        std::mem::take(&mut self.changes.0.departed.lock())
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
