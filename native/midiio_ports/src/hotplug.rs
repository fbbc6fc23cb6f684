//! Finds out which ports have come and gone.
//!
//! A backend only says that something may have changed. A scan then lists the ports, compares them
//! with the previous list, and notifies the watchers of the differences.
//!
//! The scan also asks each open port's connection whether it is alive. The list is not enough for
//! that, because a device that left and came back under the same id looks unchanged there.

use std::collections::HashSet;
use std::sync::{Arc, Weak};
use std::time::Duration;

use midiio_backends::{Backend, Direction, HotplugMonitor, PortChanges, PortInfo, Result};
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::port::Port;
use crate::runtime;

/// How often a scan is repeated while the ports can't be listed, as when a sound server has gone.
const RESCAN_INTERVAL: Duration = Duration::from_millis(500);
/// At most this many departures are remembered between two scans. Any others are found only by
/// comparing the lists.
const MAX_DEPARTURES: usize = 4096;

/// What has happened to a port.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HotplugEvent {
    Added,
    Removed,
}

/// A subscriber to hot-plug events. See [`crate::MidiSystem::watch`].
pub trait PortWatcher: Send + Sync {
    /// Called once for each change, with the scanner's lock held.
    fn changed(&self, change: HotplugEvent, port: &PortInfo);
}

/// Collects a backend's requests for a scan. Any number of them lead to one scan.
#[derive(Default)]
pub(crate) struct ScanRequests {
    wake: Notify,
    /// The ids of the ports that the backend has seen leave since the last scan.
    departed: Mutex<HashSet<String>>,
}

impl PortChanges for ScanRequests {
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

impl ScanRequests {
    /// Calls `scan` on a blocking thread after each request, for as long as the system lives.
    pub async fn run_scans<S: Send + Sync + 'static>(
        self: Arc<Self>,
        system: Weak<S>,
        scan: fn(&S),
    ) {
        while system.strong_count() > 0 {
            self.wake.notified().await;
            let system = system.clone();
            runtime::unblock(move || {
                if let Some(system) = system.upgrade() {
                    scan(&system);
                }
            })
            .await;
        }
    }

    /// Requests a scan after each `period`, until the task is dropped.
    fn request_periodically(self: Arc<Self>, period: Duration) -> runtime::AbortOnDrop {
        runtime::AbortOnDrop::spawn(async move {
            loop {
                tokio::time::sleep(period).await;
                self.notify();
            }
        })
    }
}

/// The backend's monitor, with the task that requests scans if the backend needs polling.
struct ActiveMonitor {
    hotplug_monitor: Box<dyn HotplugMonitor>,
    _polling: Option<runtime::AbortOnDrop>,
}

/// The hot-plug state of one [`crate::MidiSystem`]: its open ports and its watchers.
///
/// Monitoring starts with the first watcher or the first open of a port that is not virtual, and
/// lasts as long as the system. Lists are compared and watchers are notified under one lock, so
/// each watcher sees every change once and in order. The methods that take the backend may block.
pub(crate) struct HotplugScanner {
    scan_requests: Arc<ScanRequests>,
    monitor: Mutex<Option<ActiveMonitor>>,
    ports: Mutex<Vec<Weak<Port>>>,
    watcher_state: Mutex<WatcherState>,
}

/// The watchers, and what they have been notified of.
#[derive(Default)]
struct WatcherState {
    watchers: Vec<Arc<dyn PortWatcher>>,
    /// The ports in the last list.
    known: Vec<PortInfo>,
    /// Requests scans while the ports can't be listed.
    retry: Option<runtime::AbortOnDrop>,
}

impl HotplugScanner {
    pub fn new(scan_requests: Arc<ScanRequests>) -> Self {
        Self {
            scan_requests,
            monitor: Mutex::default(),
            ports: Mutex::default(),
            watcher_state: Mutex::default(),
        }
    }

    /// Starts the backend's monitor, unless one is running that still works.
    pub fn ensure_monitoring(&self, backend: &dyn Backend) -> Result<()> {
        let mut monitor = self.monitor.lock();
        monitor.take_if(|monitor| !monitor.hotplug_monitor.is_alive());
        if monitor.is_none() {
            let hotplug_monitor = backend.monitor_hotplug()?;
            let polling = hotplug_monitor
                .poll_interval()
                .map(|period| Arc::clone(&self.scan_requests).request_periodically(period));
            *monitor = Some(ActiveMonitor { hotplug_monitor, _polling: polling });
        }
        Ok(())
    }

    /// Includes an open port in later scans.
    pub fn add_port(&self, port: &Arc<Port>) {
        let mut ports = self.ports.lock();
        ports.retain(|port| port.upgrade().is_some_and(|port| !port.is_fully_closed()));
        ports.push(Arc::downgrade(port));
    }

    /// The ports that this program has opened and has not finished closing, and that pass the test.
    pub fn find_ports(&self, test: impl Fn(&Port) -> bool) -> Vec<Arc<Port>> {
        let ports = self.ports.lock();
        let alive = ports.iter().filter_map(Weak::upgrade);
        alive.filter(|port| test(port) && !port.is_fully_closed()).collect()
    }

    /// Brings the other watchers up to date, and then notifies the new one of every port.
    pub fn add_watcher(&self, backend: &dyn Backend, watcher: Arc<dyn PortWatcher>) -> Result<()> {
        let mut state = self.watcher_state.lock();
        let departed = self.take_departed();
        match self.monitor_and_list(backend) {
            Ok(listed) => state.update(listed, &departed),
            Err(error) => {
                // The other watchers learn of these departures from the next scan.
                for id in departed {
                    self.scan_requests.departed(id);
                }
                return Err(error);
            }
        }
        for port in &state.known {
            watcher.changed(HotplugEvent::Added, port);
        }
        state.watchers.push(watcher);
        Ok(())
    }

    pub fn remove_watcher(&self, watcher: &Arc<dyn PortWatcher>) {
        self.watcher_state.lock().watchers.retain(|other| !Arc::ptr_eq(other, watcher));
    }

    /// Disconnects the open ports whose devices have gone, and notifies the watchers of all
    /// changes. If the ports can't be listed, they all count as removed.
    pub fn scan(&self, backend: &dyn Backend) {
        let ports = self.ports.lock().clone();
        for port in ports.iter().filter_map(Weak::upgrade) {
            port.check_device();
        }

        let mut state = self.watcher_state.lock();
        let departed = self.take_departed();
        state.retry = None;
        if state.watchers.is_empty() {
            return;
        }
        let listed = self.monitor_and_list(backend);
        if listed.is_err() {
            state.retry =
                Some(Arc::clone(&self.scan_requests).request_periodically(RESCAN_INTERVAL));
        }
        state.update(listed.unwrap_or_default(), &departed);
    }

    fn take_departed(&self) -> HashSet<String> {
        self.deliver_pending();
        std::mem::take(&mut self.scan_requests.departed.lock())
    }

    fn deliver_pending(&self) {
        if let Some(monitor) = &*self.monitor.lock() {
            monitor.hotplug_monitor.deliver_pending();
        }
    }

    /// Lists the inputs and outputs. The monitor starts first, so that no later change is missed.
    ///
    /// If a port leaves during the listing, an entry with its id may be a new port that has taken
    /// the id over. That entry is left to the next scan, which would otherwise apply the departure
    /// to the new port, and announce it a second time.
    fn monitor_and_list(&self, backend: &dyn Backend) -> Result<Vec<PortInfo>> {
        self.ensure_monitoring(backend)?;
        let mut listed =
            [backend.list(Direction::Input)?, backend.list(Direction::Output)?].concat();
        self.deliver_pending();
        let departed = self.scan_requests.departed.lock();
        listed.retain(|port| !departed.contains(&port.id));
        Ok(listed)
    }
}

impl Drop for HotplugScanner {
    fn drop(&mut self) {
        // This wakes the task in `run_scans`, which then sees that its system has gone and ends.
        self.scan_requests.notify();
    }
}

impl WatcherState {
    /// Notifies the watchers of the removals and then of the additions. A port in `departed` that
    /// is listed again is both removed and added.
    fn update(&mut self, listed: Vec<PortInfo>, departed: &HashSet<String>) {
        let present: HashSet<&PortInfo> = listed.iter().collect();
        let stayed: HashSet<&PortInfo> = self
            .known
            .iter()
            .filter(|port| present.contains(port) && !departed.contains(&port.id))
            .collect();
        for (change, ports) in
            [(HotplugEvent::Removed, &self.known), (HotplugEvent::Added, &listed)]
        {
            for port in ports.iter().filter(|port| !stayed.contains(port)) {
                for watcher in &self.watchers {
                    watcher.changed(change, port);
                }
            }
        }
        self.known = listed;
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

    use midiio_backends::{DeviceInfo, Error, OpenRequest, OpenedPort, OutputEvents, Sink, Writer};

    use super::*;

    /// Has one input, and can be made to fail its next listing or to lose a port during it.
    #[derive(Default)]
    struct FlakyBackend {
        fails_next: AtomicBool,
        /// During the next listing, an earlier port with the input's id leaves.
        departs_next: AtomicBool,
        monitor: LateMonitor,
    }

    /// Reports a departure only when it is asked to, like a monitor whose thread is delayed.
    #[derive(Clone, Default)]
    struct LateMonitor {
        requests: Arc<ScanRequests>,
        has_departure: Arc<AtomicBool>,
    }

    impl HotplugMonitor for LateMonitor {
        fn deliver_pending(&self) {
            if self.has_departure.swap(false, SeqCst) {
                self.requests.departed("keys".into());
            }
        }
    }

    impl Backend for FlakyBackend {
        fn list(&self, direction: Direction) -> Result<Vec<PortInfo>> {
            if self.departs_next.swap(false, SeqCst) {
                self.monitor.has_departure.store(true, SeqCst);
            }
            if self.fails_next.swap(false, SeqCst) {
                return Err(Error::Timeout);
            }
            let port = PortInfo {
                id: "keys".into(),
                direction,
                hardware: None,
                device: DeviceInfo::default(),
                midi2: false,
                group: None,
                client: String::new(),
                port: "Keys".into(),
            };
            Ok(if direction == Direction::Input { vec![port] } else { Vec::new() })
        }

        fn open_input(&self, _: OpenRequest, _: Arc<dyn Sink>) -> Result<OpenedPort> {
            Err(Error::NotOpen)
        }

        fn open_output(
            &self,
            _: OpenRequest,
            _: Arc<dyn OutputEvents>,
        ) -> Result<(OpenedPort, Box<dyn Writer>)> {
            Err(Error::NotOpen)
        }

        fn monitor_hotplug(&self) -> Result<Box<dyn HotplugMonitor>> {
            Ok(Box::new(self.monitor.clone()))
        }
    }

    impl PortWatcher for Mutex<Vec<HotplugEvent>> {
        fn changed(&self, change: HotplugEvent, _: &PortInfo) {
            self.lock().push(change);
        }
    }

    #[test]
    fn a_watcher_that_fails_to_start_hides_no_replug_from_the_others() {
        let (backend, requests) = (FlakyBackend::default(), Arc::<ScanRequests>::default());
        let scanner = HotplugScanner::new(Arc::clone(&requests));
        let [first, second] = [(); 2].map(|()| Arc::<Mutex<Vec<HotplugEvent>>>::default());
        scanner.add_watcher(&backend, first.clone()).unwrap();
        requests.departed("keys".into());
        backend.fails_next.store(true, SeqCst);
        assert_eq!(scanner.add_watcher(&backend, second), Err(Error::Timeout));
        scanner.scan(&backend);
        let replug = [HotplugEvent::Added, HotplugEvent::Removed, HotplugEvent::Added];
        assert_eq!(*first.lock(), replug);
    }

    #[test]
    fn a_port_that_takes_over_an_id_during_a_listing_is_added_once() {
        let backend = FlakyBackend::default();
        let scanner = HotplugScanner::new(Arc::clone(&backend.monitor.requests));
        let watcher = Arc::<Mutex<Vec<HotplugEvent>>>::default();
        backend.departs_next.store(true, SeqCst);
        scanner.add_watcher(&backend, watcher.clone()).unwrap();
        backend.monitor.deliver_pending();
        scanner.scan(&backend);
        assert_eq!(*watcher.lock(), [HotplugEvent::Added]);
    }

    #[test]
    fn a_departure_before_a_watch_does_not_delay_the_port_that_has_its_id() {
        let backend = FlakyBackend::default();
        let scanner = HotplugScanner::new(Arc::clone(&backend.monitor.requests));
        let watcher = Arc::<Mutex<Vec<HotplugEvent>>>::default();
        scanner.ensure_monitoring(&backend).unwrap();
        backend.monitor.has_departure.store(true, SeqCst);
        scanner.add_watcher(&backend, watcher.clone()).unwrap();
        assert_eq!(*watcher.lock(), [HotplugEvent::Added]);
    }
}
