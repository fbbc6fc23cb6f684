//! Replaces `virtual_unix.rs` on Windows. WinMM has no virtual ports, so opening one is an error.

use midir::{MidiOutput, MidiOutputConnection};

use crate::error::{Error, Result};

pub fn create_output(_: MidiOutput, _: &str, _: &str) -> Result<MidiOutputConnection> {
    Err(unsupported_error())
}

pub fn unsupported_error() -> Error {
    Error::OpenFailed(
        "WinMM has no virtual ports; open a loopback port of Windows MIDI Services or of a \
         loopback driver by name, or use the loopback backend inside one VM"
            .into(),
    )
}
