//! WinMM has no virtual ports.

use midir::{MidiOutput, MidiOutputConnection};

use crate::error::{Error, Result};

pub fn output(_: MidiOutput, _: &str, _: &str) -> Result<MidiOutputConnection> {
    Err(impossible())
}

pub fn impossible() -> Error {
    Error::OpenFailed(
        "WinMM has no virtual ports; open a loopback port of Windows MIDI Services or of a loopback \
         driver by name, or use the loopback backend inside one VM"
            .into(),
    )
}
