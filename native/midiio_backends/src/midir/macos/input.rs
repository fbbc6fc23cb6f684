//! Opens inputs on macOS, and passes CoreMIDI's packets to the sink unchanged.
//!
//! This bypasses midir and uses the `coremidi` crate, on which midir is built. midir frames the
//! packets itself, and after the start of a SysEx it buffers every packet until one ends in F7.
//!
//! - A SysEx that is cut off is never reported, and the buffer grows without limit. See
//!   `a_stalled_sysex_times_out_case` in `midiio_receiving_tests`.
//! - A clock that arrives inside a SysEx is delayed until the SysEx ends. See
//!   `a_clock_inside_a_sysex_is_delivered_at_once_case` in `midiio_coremidi_tests`.
//!
//! midir's source shows two more faults, which no test covers. It drops the rest of a packet that
//! uses running status. Its `close` can also make a concurrent callback panic on CoreMIDI's thread,
//! and dropping the connection instead leaks its client.

use std::any::Any;
use std::collections::btree_map::{BTreeMap, Entry};
use std::sync::Arc;
use std::time::{Duration, Instant};

use coremidi::{AnyObject, Client, PacketList};
use parking_lot::Mutex;

use super::{MAX_NAME, PlatformConnection, endpoints};
use crate::error::{Error, Result};
use crate::midir::{DELIVERY_GRACE_PERIOD, MidirBackend};
use crate::port_info::{Direction, truncate_name};
use crate::{Connection, OpenedPort, ResolvedTarget, Sink, panics};

/// The inputs' clients by name. A client is never freed, so all inputs with one name share it.
static CLIENTS: Mutex<BTreeMap<String, Client>> = Mutex::new(BTreeMap::new());

/// An open input. Dropping it closes the port.
struct CoreMidiInput {
    /// CoreMIDI's input port or virtual destination.
    _port: Box<dyn Any + Send>,
    connection: PlatformConnection,
}

impl Connection for CoreMidiInput {
    fn is_alive(&self) -> bool {
        let is_alive = self.connection.is_alive();
        if !is_alive {
            std::thread::sleep(DELIVERY_GRACE_PERIOD);
        }
        is_alive
    }
}

pub fn open(
    backend: &MidirBackend,
    target: &ResolvedTarget,
    client_name: &str,
    sink: Arc<dyn Sink>,
) -> Result<OpenedPort> {
    backend.platform.prepare()?;
    let open = || create_port(target, client_name, sink);
    let (port, connection, info) = backend.platform.connect(target, Direction::Input, open)?;
    Ok(OpenedPort { info, connection: Box::new(CoreMidiInput { _port: port, connection }) })
}

fn create_port(
    target: &ResolvedTarget,
    client_name: &str,
    sink: Arc<dyn Sink>,
) -> Result<Box<dyn Any + Send>> {
    let refused = |status| Error::OpenFailed(format!("CoreMIDI refused with status {status}"));
    let callback = move |packets: &PacketList| receive(&*sink, packets);
    let mut clients = CLIENTS.lock();
    let client = match clients.entry(client_name.into()) {
        Entry::Occupied(entry) => entry.into_mut(),
        Entry::Vacant(entry) => entry.insert(Client::new(client_name).map_err(refused)?),
    };
    match target {
        ResolvedTarget::Virtual(name) => {
            let destination = client.virtual_destination(truncate_name(name, MAX_NAME), callback);
            Ok(Box::new(destination.map_err(refused)?))
        }
        ResolvedTarget::Link(info) => {
            let Some(AnyObject::Source(source)) = endpoints::find(&info.id, Direction::Input)
            else {
                return Err(Error::Disconnected);
            };
            let port = client.input_port(&info.link_name(MAX_NAME), callback).map_err(refused)?;
            port.connect_source(&source).map_err(refused)?;
            Ok(Box::new(port))
        }
    }
}

/// Runs on CoreMIDI's thread, where an uncaught panic would abort the VM.
fn receive(sink: &dyn Sink, packets: &PacketList) {
    for packet in packets.iter() {
        // A packet does not identify its sender, so all bytes have the same source.
        panics::feed(sink, || sink.feed(0, to_instant(packet.timestamp()), packet.data()));
    }
}

/// Converts a packet's timestamp, which counts ticks of the Mach clock. In CoreMIDI, 0 means the
/// present. A time in the future is also converted to the present.
fn to_instant(timestamp: u64) -> Instant {
    // SAFETY: these match the declarations in <mach/mach_time.h>. The first function has no
    // preconditions, and the second writes only the two numbers of its argument.
    unsafe extern "C" {
        safe fn mach_absolute_time() -> u64;
        safe fn mach_timebase_info(nanos_per_tick: &mut [u32; 2]) -> std::ffi::c_int;
    }
    const KERN_SUCCESS: std::ffi::c_int = 0;

    let now = Instant::now();
    let mut nanos_per_tick = [1, 1];
    if timestamp == 0 || mach_timebase_info(&mut nanos_per_tick) != KERN_SUCCESS {
        return now;
    }
    let [numerator, denominator] = nanos_per_tick.map(u64::from);
    let ticks = mach_absolute_time().saturating_sub(timestamp);
    let age = Duration::from_nanos(ticks.saturating_mul(numerator) / denominator.max(1));
    now.checked_sub(age).unwrap_or(now)
}
