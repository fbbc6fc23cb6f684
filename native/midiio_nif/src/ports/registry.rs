//! Records which resources each process owns.

use std::collections::HashMap;
use std::sync::LazyLock;

use parking_lot::RwLock;
use rustler::{LocalPid, Resource, ResourceArc};

type ResourcesByOwner<T> = HashMap<LocalPid, Vec<ResourceArc<T>>>;

/// A global table from a process to the resources of one type that it owns.
///
/// The VM removes a resource's monitors when it frees the resource. The table keeps each resource
/// alive when no term refers to it, so that its owner's exit is still noticed.
pub struct OwnerRegistry<T: Resource>(LazyLock<RwLock<ResourcesByOwner<T>>>);

impl<T: Resource> OwnerRegistry<T> {
    pub const fn new() -> Self {
        Self(LazyLock::new(RwLock::default))
    }

    pub fn insert(&self, owner: LocalPid, resource: &ResourceArc<T>) {
        self.0.write().entry(owner).or_default().push(resource.clone());
    }

    /// Removes the resource and returns it, if it is listed under this owner.
    pub fn remove(&self, owner: LocalPid, resource: &T) -> Option<ResourceArc<T>> {
        self.edit(owner, |resources| {
            let index =
                resources.iter().position(|other| std::ptr::eq(&raw const **other, resource))?;
            Some(resources.swap_remove(index))
        })
    }

    pub fn retain(&self, owner: LocalPid, keep: impl Fn(&T) -> bool) {
        self.edit(owner, |resources| resources.retain(|resource| keep(resource)));
    }

    /// Calls `read` with the owner's resources, while the table is locked.
    pub fn with_owned<R>(&self, owner: LocalPid, read: impl FnOnce(&[ResourceArc<T>]) -> R) -> R {
        read(self.0.read().get(&owner).map_or(&[], Vec::as_slice))
    }

    fn edit<R>(&self, owner: LocalPid, edit: impl FnOnce(&mut Vec<ResourceArc<T>>) -> R) -> R {
        let mut table = self.0.write();
        let resources = table.entry(owner).or_default();
        let result = edit(resources);
        if resources.is_empty() {
            table.remove(&owner);
        }
        result
    }
}
