//! One shared value for each key, for as long as somebody holds it.

use std::sync::{Arc, Weak};

use parking_lot::Mutex;

pub struct Registry<K, V>(Mutex<Vec<(K, Weak<V>)>>);

impl<K: PartialEq, V> Registry<K, V> {
    pub const fn new() -> Self {
        Self(Mutex::new(Vec::new()))
    }

    pub fn get(&self, key: K, make: impl FnOnce() -> V) -> Arc<V> {
        let mut entries = self.0.lock();
        entries.retain(|(_, value)| value.strong_count() > 0);
        let known = entries
            .iter()
            .filter(|(other, _)| *other == key)
            .find_map(|(_, value)| value.upgrade());
        known.unwrap_or_else(|| {
            let value = Arc::new(make());
            entries.push((key, Arc::downgrade(&value)));
            value
        })
    }
}
