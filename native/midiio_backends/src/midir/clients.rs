//! Creates and reuses midir's clients, and finds their ports by id.
//!
//! midir has one type of client for inputs and another for outputs. [`MidirClient`] lets the rest
//! of the backend treat them alike. A CoreMIDI client is never freed, so on macOS the client of a
//! closed port is kept in a pool for the next port with the same client name.

use midir::{InitError, MidiIO, MidiInput, MidiOutput};
use parking_lot::Mutex;

use super::MAX_RELISTINGS;
use crate::error::{Error, Result};
use crate::port_info::Direction;

const POOL_CAPACITY: usize = if cfg!(target_os = "macos") { 64 } else { 0 };

/// Idle clients, each with its name.
type MidirClientPool<C> = Mutex<Vec<(String, C)>>;

/// One of midir's two types of client, [`MidiInput`] or [`MidiOutput`].
pub trait MidirClient: MidiIO + Sized + 'static {
    const DIRECTION: Direction;

    fn create(name: &str) -> std::result::Result<Self, InitError>;

    fn pool() -> &'static MidirClientPool<Self>;

    /// Returns the id that midir gives the port.
    fn midir_id(port: &Self::Port) -> String;

    /// Takes a client with this name from the pool, or else creates one.
    fn acquire(name: &str) -> Result<Self> {
        let mut pool = Self::pool().lock();
        if let Some(index) = pool.iter().position(|(idle_name, _)| idle_name == name) {
            let (_, client) = pool.swap_remove(index);
            return Ok(client);
        }
        drop(pool);
        Self::create(name).map_err(|error| {
            Error::BackendUnavailable(format!(
                "{error}; close other MIDI programs, or restart the MIDI service"
            ))
        })
    }

    /// Returns the client to the pool, or drops it if the pool is full.
    fn recycle(self, name: &str) {
        let mut pool = Self::pool().lock();
        if pool.len() != POOL_CAPACITY {
            pool.push((name.into(), self));
        }
    }

    /// Returns the id under which midiio lists the port.
    fn listed_id(&self, port: &Self::Port) -> String {
        // On Windows, midir gives all ports of one device the same id, so the name is added.
        if cfg!(windows)
            && let Ok(name) = self.port_name(port)
        {
            return format!("{}#{name}", Self::midir_id(port));
        }
        Self::midir_id(port)
    }

    /// The caller has just listed this port, so if it is missing, midir may have skipped it.
    fn find_port(&self, listed_id: &str) -> Option<Self::Port> {
        for _ in 0..=MAX_RELISTINGS {
            let found = self.ports().into_iter().find(|port| self.listed_id(port) == listed_id);
            if found.is_some() {
                return found;
            }
        }
        None
    }
}

impl MidirClient for MidiInput {
    const DIRECTION: Direction = Direction::Input;

    fn create(name: &str) -> std::result::Result<Self, InitError> {
        Self::new(name)
    }

    fn pool() -> &'static MidirClientPool<Self> {
        static POOL: MidirClientPool<MidiInput> = Mutex::new(Vec::new());
        &POOL
    }

    fn midir_id(port: &Self::Port) -> String {
        port.id()
    }
}

impl MidirClient for MidiOutput {
    const DIRECTION: Direction = Direction::Output;

    fn create(name: &str) -> std::result::Result<Self, InitError> {
        Self::new(name)
    }

    fn pool() -> &'static MidirClientPool<Self> {
        static POOL: MidirClientPool<MidiOutput> = Mutex::new(Vec::new());
        &POOL
    }

    fn midir_id(port: &Self::Port) -> String {
        port.id()
    }
}
