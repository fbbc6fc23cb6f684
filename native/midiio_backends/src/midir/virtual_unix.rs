//! Virtual ports, where the system has them.

use midir::os::unix::VirtualOutput;
#[cfg(not(target_os = "macos"))]
use midir::{MidiInput, MidiInputConnection, os::unix::VirtualInput};
use midir::{MidiOutput, MidiOutputConnection};

use super::refused;
use crate::error::Result;

#[cfg(not(target_os = "macos"))]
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
