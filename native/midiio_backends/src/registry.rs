//! A map of shared values that doesn't keep them alive.
//!
//! Backends use it for state that all ports to one device must share, such as a rate limiter.

use std::sync::{Arc, Weak};

use parking_lot::Mutex;

/// Gives the same value to everyone who asks for a key, for as long as any of them holds it.
pub struct WeakRegistry<K, V>(Mutex<Vec<(K, Weak<V>)>>);

impl<K: PartialEq, V> WeakRegistry<K, V> {
    pub const fn new() -> Self {
        Self(Mutex::new(Vec::new()))
    }

    /// Returns the key's value, and calls `make` to create it if there is none. `make` runs with
    /// the registry locked.
    pub fn get_or_create(&self, key: K, make: impl FnOnce() -> V) -> Arc<V> {
        let mut entries = self.0.lock();
        entries.retain(|(_, value)| value.strong_count() > 0);
        for (other, value) in entries.iter() {
            if *other == key
                && let Some(value) = value.upgrade()
            {
                return value;
            }
        }
        let value = Arc::new(make());
        entries.push((key, Arc::downgrade(&value)));
        value
    }
}
