//! Finds out which [`JackDialect`] the server has.
//!
//! PipeWire has changed from bytes to packets and back again, so its version number is a poor
//! guide. Instead, a temporary client sends itself a SysEx in two pieces and sees what arrives.

use std::sync::OnceLock;
use std::time::{Duration, Instant};

use jack::contrib::ClosureProcessHandler;
use jack::{Client, Control, MidiIn, MidiOut, ProcessScope, RawMidi};
use midiio_core::status::{SYSEX_END, SYSEX_START};
use rtrb::RingBuffer;

use super::dialect::JackDialect;
use super::{library, pipewire};
use crate::error::{Error, Result};
use crate::port_info::LINK_MARK;

/// The probe uses this one-byte message to mark the end of each period's events.
const TUNE_REQUEST: u8 = 0xF6;
/// The probe sends these in every period. The second piece of the SysEx starts with the F7 that
/// [`JackDialect::PipeWirePackets`] requires and removes.
const EVENTS: [&[u8]; 3] = [&[SYSEX_START, 1], &[SYSEX_END, 2, SYSEX_END], &[TUNE_REQUEST]];
/// This many received bytes include a whole period's events between two tune requests.
const ENOUGH_BYTES: usize = 16;
const MAX_BYTES: usize = 64;
const TIMEOUT: Duration = Duration::from_secs(15);

static PIPEWIRE_DIALECT: OnceLock<JackDialect> = OnceLock::new();

/// Returns the server's dialect. On PipeWire the first call runs the probe, on a client that it
/// gets from `open_client`.
pub fn dialect(open_client: impl FnOnce() -> Result<Client>) -> Result<JackDialect> {
    if !pipewire::is_loaded() {
        return Ok(JackDialect::Native);
    }
    if let Some(&dialect) = PIPEWIRE_DIALECT.get() {
        return Ok(dialect);
    }
    let received = send_to_self(open_client()?)?;
    // The bytes between the first two tune requests are those of one whole period.
    let sysex = received.split(|&byte| byte == TUNE_REQUEST).nth(1);
    let dialect = match sysex {
        Some([SYSEX_START, 1, SYSEX_END, 2, SYSEX_END]) => JackDialect::PipeWireBytes,
        Some([SYSEX_START, 1, 2, SYSEX_END]) => JackDialect::PipeWirePackets,
        _ => JackDialect::PipeWireWholeSysex,
    };
    Ok(*PIPEWIRE_DIALECT.get_or_init(|| dialect))
}

/// Sends [`EVENTS`] from one port of `client` to another for a few periods, and returns the bytes
/// that arrived.
fn send_to_self(client: Client) -> Result<Vec<u8>> {
    let failed = |error| Error::OpenFailed(format!("PipeWire could not be tried: {error}"));
    let mut output =
        client.register_port(&format!("out{LINK_MARK}"), MidiOut::default()).map_err(failed)?;
    let input =
        client.register_port(&format!("in{LINK_MARK}"), MidiIn::default()).map_err(failed)?;
    let (from, to) = (output.name().map_err(failed)?, input.name().map_err(failed)?);
    let (mut producer, mut consumer) = RingBuffer::new(MAX_BYTES);
    let handler = ClosureProcessHandler::new(move |_: &Client, scope: &ProcessScope| {
        let mut buffer = output.writer(scope);
        for bytes in EVENTS {
            let _ = buffer.write(&RawMidi { time: 0, bytes });
        }
        for &byte in input.iter(scope).flat_map(|event| event.bytes) {
            let _ = producer.push(byte);
        }
        Control::Continue
    });
    let running = client.activate_async((), handler).map_err(failed)?;
    // A user's settings may forbid a client to connect to itself, so a refusal is not an error.
    let is_connected = running.as_client().connect_ports_by_name(&from, &to).is_ok();
    let deadline = Instant::now() + TIMEOUT;
    while is_connected && consumer.slots() < ENOUGH_BYTES && Instant::now() < deadline {
        std::thread::sleep(Duration::from_millis(1));
    }
    let received: Vec<u8> = std::iter::from_fn(|| consumer.pop().ok()).take(MAX_BYTES).collect();
    if is_connected && received.is_empty() {
        // The client is leaked, because its server may have gone and closing it can then crash.
        std::mem::forget(running);
        return Err(library::server_stalled());
    }
    Ok(received)
}
