//! The state through which one track sends to an output.

use std::sync::Arc;

use midiio_core::ump::Unpacker;
use midiio_ports::{Error, Output, Port, Result, TrackId};
use parking_lot::Mutex;

/// An output, and the track on it that messages are sent as. Each track has a context, and the
/// output has one of its own, with [`TrackId::OUTPUT`], for sends that use no track.
pub struct SendContext {
    pub port: Arc<Port>,
    pub track: TrackId,
    /// Converts the packets of `send_ump` to bytes. It holds an unfinished SysEx between calls.
    pub unpacker: Mutex<Unpacker>,
}

impl SendContext {
    /// Returns the output, unless the port has closed.
    #[inline]
    pub fn output(&self) -> Result<&Arc<Output>> {
        if self.port.is_open() { self.port.output() } else { Err(Error::NotOpen) }
    }

    /// Discards each SysEx that `send_ump` began and didn't finish, and reports it to the owner as
    /// a drop. This is called when the port or track closes.
    ///
    /// This doesn't wait for a call that holds the unpacker. That call returns `not_open` instead.
    pub fn drop_unfinished_sysex(&self) {
        if let Some(mut unpacker) = self.unpacker.try_lock() {
            unpacker.finish(&mut |loss| self.port.report(loss, 1));
        }
    }
}
