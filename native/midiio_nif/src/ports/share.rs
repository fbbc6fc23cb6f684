//! One player's share of an output: a track's, or the output's own.

use std::sync::Arc;

use midiio_core::ump::Unpacker;
use midiio_ports::{Error, Output, Port, Result, TrackId};
use parking_lot::Mutex;

pub struct Share {
    pub port: Arc<Port>,
    pub track: TrackId,
    /// Holds a SysEx that `send_ump` has begun.
    pub unpacker: Mutex<Unpacker>,
}

impl Share {
    #[inline]
    pub fn output(&self) -> Result<&Arc<Output>> {
        if self.port.is_open() { self.port.output() } else { Err(Error::NotOpen) }
    }

    /// For one that closes: reports each SysEx that `send_ump` began and did not end. A call that
    /// is unpacking just now gets `not_open` instead.
    pub fn abort_packets(&self) {
        if let Some(mut unpacker) = self.unpacker.try_lock() {
            unpacker.finish(&mut |why| self.port.report(why, 1));
        }
    }
}
