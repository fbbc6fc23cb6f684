//! WinMM has no virtual ports.

use midir::{MidiOutput, MidiOutputConnection};

use crate::error::{Error, Result};

pub fn output(_: MidiOutput, _: &str, _: &str) -> Result<MidiOutputConnection> {
    Err(impossible())
}

pub fn impossible() -> Error {
    Error::OpenFailed(
        "WinMM has no virtual ports; install a loopback driver and open its port by name, or \
         use the loopback backend inside one VM"
            .into(),
    )
}
