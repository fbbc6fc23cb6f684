//! WinMM has no virtual ports.

use midir::{MidiInput, MidiInputConnection, MidiOutput, MidiOutputConnection};

use crate::error::{Error, Result};

pub fn input(
    _: MidiInput,
    _: &str,
    _: &str,
    _: impl FnMut(u64, &[u8], &mut ()),
) -> Result<MidiInputConnection<()>> {
    Err(impossible())
}

pub fn output(_: MidiOutput, _: &str, _: &str) -> Result<MidiOutputConnection> {
    Err(impossible())
}

fn impossible() -> Error {
    Error::OpenFailed(
        "WinMM has no virtual ports; install a loopback driver and open its port by name, or \
         use the loopback backend inside one VM"
            .into(),
    )
}
