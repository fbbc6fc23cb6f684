//! Processes that watch ports come and go. Each has one watch for each backend.

use std::collections::HashMap;
use std::sync::{Arc, LazyLock};

use midiio_ports::{BackendId, Change, PortInfo, Watch, Watcher, runtime};
use parking_lot::Mutex;
use rustler::{Atom, Encoder, Env, LocalPid, Monitor, NifResult, Resource, ResourceArc, Term};

use super::options;
use super::system::system;
use crate::fault::failed;
use crate::{atoms, mail};

#[derive(Clone, PartialEq, Eq, Hash)]
struct Subscriber {
    pid: LocalPid,
    backend: BackendId,
}

/// The monitor lasts as long as this resource.
struct Monitored(Subscriber);

type Watches = HashMap<Subscriber, (Watch, ResourceArc<Monitored>)>;

static WATCHES: LazyLock<Mutex<Watches>> = LazyLock::new(Mutex::default);

impl Watcher for Subscriber {
    fn changed(&self, change: Change, port: &PortInfo) {
        let change = if change == Change::Added { atoms::added() } else { atoms::removed() };
        mail::send(&self.pid, |env| {
            (atoms::midi_ports(), change, options::port_info(env, &self.backend, port)).encode(env)
        });
    }
}

impl Subscriber {
    /// Blocks.
    fn leave(&self) {
        let watch = WATCHES.lock().remove(self);
        drop(watch);
    }
}

#[rustler::resource_impl]
impl Resource for Monitored {
    fn down<'a>(&'a self, _: Env<'a>, _: LocalPid, _: Monitor) {
        let subscriber = self.0.clone();
        runtime::spawn(runtime::unblock(move || subscriber.leave()));
    }
}

#[rustler::nif(schedule = "DirtyIo")]
fn watch(env: Env, backend: Term) -> NifResult<Atom> {
    let subscriber = Subscriber { pid: env.pid(), backend: options::backend(backend)? };
    let system = system(&subscriber.backend)?;
    subscriber.leave();
    let watch = system.watch(Arc::new(subscriber.clone())).map_err(failed)?;
    let monitored = ResourceArc::new(Monitored(subscriber.clone()));
    WATCHES.lock().insert(subscriber.clone(), (watch, monitored.clone()));
    if monitored.monitor(Some(env), &subscriber.pid).is_none() {
        // The caller was killed meanwhile.
        subscriber.leave();
    }
    Ok(atoms::ok())
}

#[rustler::nif(schedule = "DirtyIo")]
fn unwatch(env: Env, backend: Term) -> NifResult<Atom> {
    Subscriber { pid: env.pid(), backend: options::backend(backend)? }.leave();
    Ok(atoms::ok())
}
