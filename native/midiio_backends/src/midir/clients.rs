//! midir's clients. CoreMIDI's are never freed, so on macOS they are used again.

use midir::{InitError, MidiIO, MidiInput, MidiOutput};
use parking_lot::Mutex;

use crate::error::{Error, Result};
use crate::port_info::Direction;

const MAX_SPARES: usize = if cfg!(target_os = "macos") { 64 } else { 0 };

type Spares<C> = Mutex<Vec<(String, C)>>;

pub trait Client: MidiIO + Sized + 'static {
    const DIRECTION: Direction;

    fn create(name: &str) -> std::result::Result<Self, InitError>;

    fn spares() -> &'static Spares<Self>;

    fn system_id(port: &Self::Port) -> String;

    fn get(name: &str) -> Result<Self> {
        let mut spares = Self::spares().lock();
        if let Some(at) = spares.iter().position(|(spare, _)| spare == name) {
            return Ok(spares.swap_remove(at).1);
        }
        drop(spares);
        Self::create(name).map_err(|error| {
            Error::BackendUnavailable(format!(
                "{error}; close other MIDI programs, or restart the MIDI service"
            ))
        })
    }

    fn recycle(self, name: &str) {
        let mut spares = Self::spares().lock();
        if spares.len() != MAX_SPARES {
            spares.push((name.into(), self));
        }
    }

    fn id(&self, port: &Self::Port) -> String {
        // WinMM gives all ports of one device the same id.
        match cfg!(windows).then(|| self.port_name(port)) {
            Some(Ok(name)) => format!("{}#{name}", Self::system_id(port)),
            _ => Self::system_id(port),
        }
    }

    fn find(&self, id: &str) -> Option<Self::Port> {
        self.ports().into_iter().find(|port| self.id(port) == id)
    }
}

impl Client for MidiInput {
    const DIRECTION: Direction = Direction::Input;

    fn create(name: &str) -> std::result::Result<Self, InitError> {
        Self::new(name)
    }

    fn spares() -> &'static Spares<Self> {
        static SPARES: Spares<MidiInput> = Mutex::new(Vec::new());
        &SPARES
    }

    fn system_id(port: &Self::Port) -> String {
        port.id()
    }
}

impl Client for MidiOutput {
    const DIRECTION: Direction = Direction::Output;

    fn create(name: &str) -> std::result::Result<Self, InitError> {
        Self::new(name)
    }

    fn spares() -> &'static Spares<Self> {
        static SPARES: Spares<MidiOutput> = Mutex::new(Vec::new());
        &SPARES
    }

    fn system_id(port: &Self::Port) -> String {
        port.id()
    }
}
