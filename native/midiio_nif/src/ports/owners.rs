//! The open ports of each process.

use std::collections::HashMap;
use std::sync::LazyLock;

use parking_lot::RwLock;
use rustler::{Encoder, Env, LocalPid, ResourceArc, Term};

use super::handle::Handle;

static OWNED: LazyLock<RwLock<HashMap<LocalPid, Vec<ResourceArc<Handle>>>>> =
    LazyLock::new(RwLock::default);

pub fn remember(owner: LocalPid, handle: &ResourceArc<Handle>) {
    OWNED.write().entry(owner).or_default().push(handle.clone());
}

pub fn forget(owner: LocalPid, handle: &ResourceArc<Handle>) {
    let mut owned = OWNED.write();
    let handles = owned.entry(owner).or_default();
    handles.retain(|other| other.as_c_arg() != handle.as_c_arg());
    if handles.is_empty() {
        owned.remove(&owner);
    }
}

/// The port of a `midiio_port` process, so that a send need not pass through it.
#[rustler::nif]
fn served_by(env: Env<'_>, server: LocalPid) -> Term<'_> {
    let is_current = |handle: &&ResourceArc<Handle>| {
        handle.served && handle.port.get().is_some_and(|port| port.is_open())
    };
    OWNED.read().get(&server).and_then(|handles| handles.iter().find(is_current)).encode(env)
}

/// How many of the caller's inputs send messages that don't name their port.
#[rustler::nif]
fn untagged_inputs(env: Env) -> usize {
    let owned = OWNED.read().get(&env.pid()).cloned().unwrap_or_default();
    let is_input = |handle: &Handle| handle.port.get().is_some_and(|port| port.input().is_ok());
    owned.iter().filter(|handle| is_input(handle) && !handle.route.lock().full).count()
}
