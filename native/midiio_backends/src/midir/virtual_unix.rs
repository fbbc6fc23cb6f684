//! Creates virtual ports through midir, which offers them only on Unix systems.
//!
//! Inputs on macOS bypass midir, so only Linux creates a virtual input here.

use midir::os::unix::VirtualOutput;
#[cfg(not(target_os = "macos"))]
use midir::{MidiInput, MidiInputConnection, os::unix::VirtualInput};
use midir::{MidiOutput, MidiOutputConnection};

use super::connect_failed;
use crate::error::Result;

#[cfg(not(target_os = "macos"))]
pub fn create_input(
    client: MidiInput,
    client_name: &str,
    port_name: &str,
    callback: impl FnMut(u64, &[u8], &mut ()) + Send + 'static,
) -> Result<MidiInputConnection<()>> {
    client
        .create_virtual(port_name, callback, ())
        .map_err(|error| connect_failed(client_name, error))
}

pub fn create_output(
    client: MidiOutput,
    client_name: &str,
    port_name: &str,
) -> Result<MidiOutputConnection> {
    client.create_virtual(port_name).map_err(|error| connect_failed(client_name, error))
}
