//! Virtual ports, where the system has them.

use midir::os::unix::{VirtualInput, VirtualOutput};
use midir::{MidiInput, MidiInputConnection, MidiOutput, MidiOutputConnection};

use super::refused;
use crate::error::Result;

pub fn input(
    midir: MidiInput,
    client: &str,
    name: &str,
    callback: impl FnMut(u64, &[u8], &mut ()) + Send + 'static,
) -> Result<MidiInputConnection<()>> {
    midir.create_virtual(name, callback, ()).map_err(|error| refused(client, error))
}

pub fn output(midir: MidiOutput, client: &str, name: &str) -> Result<MidiOutputConnection> {
    midir.create_virtual(name).map_err(|error| refused(client, error))
}
