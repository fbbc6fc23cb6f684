//! Detects PipeWire's libjack, and holds the facts about PipeWire that several modules need.
//!
//! PipeWire reaches MIDI hardware through its *bridge* to the ALSA sequencer. The bridge drops long
//! SysEx, so this module also works out the longest one that an output may accept.

use std::ffi::{CStr, c_char};
use std::sync::OnceLock;
use std::time::Duration;

use super::dialect::JackDialect;
use super::library;

/// The name of the JACK client that holds the bridge's ports.
pub const BRIDGE_CLIENT: &str = "Midi-Bridge";
/// The longest that we expect one client to take to learn of another client's port.
pub const GRAPH_UPDATE_TIMEOUT: Duration = Duration::from_secs(3);
/// Ports are also polled, because the listener client can mistake a new object for a dead one with
/// the same number, and then reports nothing about it.
pub const POLL_INTERVAL: Duration = Duration::from_secs(1);

/// The bridge's limit on SysEx when it writes Universal MIDI Packets to the kernel.
const UMP_BRIDGE_SYSEX_LIMIT: usize = 1024;
/// Only PipeWire's libjack can resolve this function.
const VERSION_FUNCTION: &CStr = c"pw_get_library_version";

/// Whether the loaded libjack is PipeWire's. The answer is cached, so libjack must be loaded first.
pub fn is_loaded() -> bool {
    static LOADED: OnceLock<bool> = OnceLock::new();
    *LOADED.get_or_init(|| library::symbol(VERSION_FUNCTION).is_some())
}

/// The size of the largest SysEx that the bridge passes on.
pub fn bridge_sysex_limit(dialect: JackDialect) -> usize {
    if bridge_uses_ump() { UMP_BRIDGE_SYSEX_LIMIT } else { midi1_sysex_limit(dialect, version()) }
}

/// Whether the kernel lists the bridge's sequencer client as one that uses Universal MIDI Packets.
fn bridge_uses_ump() -> bool {
    let clients = std::fs::read("/proc/asound/seq/clients").unwrap_or_default();
    String::from_utf8_lossy(&clients)
        .lines()
        .any(|line| line.contains("\"PipeWire-RT-Event\"") && line.contains("UMP"))
}

/// The bridge's limit on SysEx when it writes MIDI 1.0 events to the kernel.
fn midi1_sysex_limit(dialect: JackDialect, version: Option<[u32; 3]>) -> usize {
    if dialect == JackDialect::PipeWireBytes {
        // This is the size of the encoder's buffer in 0.3. In 1.6 the bridge has no such limit.
        1024
    } else if version >= Some([1, 4, 3]) {
        // The bridge joins the packets of one SysEx, in a buffer of this size.
        256
    } else {
        // The bridge encodes each packet separately, so only a SysEx of one packet survives.
        8
    }
}

/// The version of PipeWire's client library. JACK's interface can't give the server's version,
/// which is the same unless the two come from different packages.
pub fn version() -> Option<[u32; 3]> {
    let symbol = library::symbol(VERSION_FUNCTION)?;
    // SAFETY: the function has this signature in every version, and returns a static C string.
    let text = unsafe {
        let function: extern "C" fn() -> *const c_char = std::mem::transmute(symbol);
        CStr::from_ptr(function())
    };
    let mut parts = text.to_str().ok()?.split('.');
    let mut next_number = || parts.next()?.parse().ok();
    Some([next_number()?, next_number()?, next_number()?])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_bridges_sysex_limit_depends_on_the_version() {
        let versions = [None, Some([1, 4, 2]), Some([1, 4, 3]), Some([1, 4, 10]), Some([1, 6, 0])];
        let limits = |dialect| versions.map(|version| midi1_sysex_limit(dialect, version));
        assert_eq!(limits(JackDialect::PipeWirePackets), [8, 8, 256, 256, 256]);
        assert_eq!(limits(JackDialect::PipeWireBytes), [1024; 5]);
    }
}
