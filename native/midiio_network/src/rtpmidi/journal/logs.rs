//! A list of the latest value for each key, in the order in which they were last set.

use super::format::MAX_LOGS;

/// A value, with the number of the packet that carried it.
#[derive(Clone, Copy)]
pub struct Log<K, V> {
    pub key: K,
    pub value: V,
    pub packet: u64,
}

/// At most [`MAX_LOGS`] logs, the oldest first. Only parameters have more keys than that, and the
/// oldest one is then forgotten.
pub struct Logs<K, V>(Vec<Log<K, V>>);

impl<K, V> Default for Logs<K, V> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<K: Copy + PartialEq, V: Copy> Logs<K, V> {
    pub fn get(&self, key: K) -> Option<V> {
        self.0.iter().rfind(|log| log.key == key).map(|log| log.value)
    }

    pub fn set(&mut self, key: K, value: V, packet: u64) {
        if let Some(index) = self.0.iter().rposition(|log| log.key == key) {
            self.0.remove(index);
        } else if self.0.len() == MAX_LOGS {
            self.0.remove(0);
        }
        self.0.push(Log { key, value, packet });
    }

    pub fn all(&self) -> &[Log<K, V>] {
        &self.0
    }

    /// The logs of this packet and of later ones.
    pub fn since(&self, packet: u64) -> &[Log<K, V>] {
        self.0.get(self.0.partition_point(|log| log.packet < packet)..).unwrap_or_default()
    }

    pub fn values_mut(&mut self) -> impl Iterator<Item = &mut V> {
        self.0.iter_mut().map(|log| &mut log.value)
    }

    pub fn clear(&mut self) {
        self.0.clear();
    }
}
