//! What each process owns. This keeps a resource alive, and so its monitor, when no term does.

use std::collections::HashMap;
use std::sync::LazyLock;

use parking_lot::RwLock;
use rustler::{LocalPid, Resource, ResourceArc};

type Owned<T> = HashMap<LocalPid, Vec<ResourceArc<T>>>;

pub struct Owners<T: Resource>(LazyLock<RwLock<Owned<T>>>);

impl<T: Resource> Owners<T> {
    pub const fn new() -> Self {
        Self(LazyLock::new(RwLock::default))
    }

    pub fn remember(&self, owner: LocalPid, resource: &ResourceArc<T>) {
        self.0.write().entry(owner).or_default().push(resource.clone());
    }

    pub fn forget(&self, owner: LocalPid, resource: &T) -> Option<ResourceArc<T>> {
        self.edit(owner, |resources| {
            let at =
                resources.iter().position(|other| std::ptr::eq(&raw const **other, resource))?;
            Some(resources.swap_remove(at))
        })
    }

    pub fn forget_unless(&self, owner: LocalPid, keep: impl Fn(&T) -> bool) {
        self.edit(owner, |resources| resources.retain(|resource| keep(resource)));
    }

    fn edit<R>(&self, owner: LocalPid, edit: impl FnOnce(&mut Vec<ResourceArc<T>>) -> R) -> R {
        let mut owned = self.0.write();
        let resources = owned.entry(owner).or_default();
        let result = edit(resources);
        if resources.is_empty() {
            owned.remove(&owner);
        }
        result
    }

    pub fn with<R>(&self, owner: LocalPid, look: impl FnOnce(&[ResourceArc<T>]) -> R) -> R {
        look(self.0.read().get(&owner).map_or(&[], Vec::as_slice))
    }
}
