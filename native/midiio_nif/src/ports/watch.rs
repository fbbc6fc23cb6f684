//! The NIFs that subscribe a process to `{midi_ports, added | removed, Info}` messages.
//!
//! A process has at most one watch for each backend. The watch ends when the process calls
//! `unwatch` or exits.

use std::collections::HashMap;
use std::sync::{Arc, LazyLock};

use midiio_ports::{BackendId, HotplugEvent, PortInfo, PortWatch, PortWatcher, runtime};
use parking_lot::Mutex;
use rustler::{Atom, Encoder, Env, LocalPid, Monitor, NifResult, Resource, ResourceArc};

use super::listing;
use super::system::get_system;
use crate::error::port_error;
use crate::terms::OptionMap;
use crate::{atoms, mail};

#[derive(Clone)]
struct WatchingProcess {
    pid: LocalPid,
    backend: BackendId,
}

/// A process, with the name and the bus of a backend. It has no `mdns`, so that `unwatch` ends a
/// watch whether or not it repeats that option.
type WatchKey = (LocalPid, &'static str, Vec<u8>);

/// Holds the monitor on a watching process, since only a resource can have one. Dropping it
/// removes the monitor.
struct WatchResource(WatchingProcess);

type WatchTable = HashMap<WatchKey, (PortWatch, ResourceArc<WatchResource>)>;

static WATCHES: LazyLock<Mutex<WatchTable>> = LazyLock::new(Mutex::default);

impl PortWatcher for WatchingProcess {
    fn changed(&self, event: HotplugEvent, port: &PortInfo) {
        let change = match event {
            HotplugEvent::Added => atoms::added(),
            HotplugEvent::Removed => atoms::removed(),
        };
        mail::send(&self.pid, |env| {
            let info = listing::encode_port_info(env, &self.backend, port);
            (atoms::midi_ports(), change, info).encode(env)
        });
    }
}

impl WatchingProcess {
    fn key(&self) -> WatchKey {
        (self.pid, self.backend.name, self.backend.bus.clone())
    }

    /// Ends the watch, if there is one. Dropping a watch can block, so that is done after the table
    /// has been unlocked.
    fn unsubscribe(&self) {
        let watch = WATCHES.lock().remove(&self.key());
        drop(watch);
    }
}

#[rustler::resource_impl]
impl Resource for WatchResource {
    fn down<'a>(&'a self, _: Env<'a>, _: LocalPid, _: Monitor) {
        let process = self.0.clone();
        runtime::spawn(runtime::unblock(move || process.unsubscribe()));
    }
}

/// Starts a watch, which replaces any earlier one and first reports each port that exists.
#[rustler::nif(schedule = "DirtyIo")]
fn watch(env: Env, backend: OptionMap) -> NifResult<Atom> {
    let process = WatchingProcess { pid: env.pid(), backend: listing::decode_backend(backend)? };
    let system = get_system(&process.backend)?;
    process.unsubscribe();
    let watch = system.watch(Arc::new(process.clone())).map_err(port_error)?;
    let resource = ResourceArc::new(WatchResource(process.clone()));
    WATCHES.lock().insert(process.key(), (watch, resource.clone()));
    if resource.monitor(Some(env), &process.pid).is_none() {
        // The caller was killed during this call.
        process.unsubscribe();
    }
    Ok(atoms::ok())
}

#[rustler::nif(schedule = "DirtyIo")]
fn unwatch(env: Env, backend: OptionMap) -> NifResult<Atom> {
    WatchingProcess { pid: env.pid(), backend: listing::decode_backend(backend)? }.unsubscribe();
    Ok(atoms::ok())
}
