//! Inputs on macOS.
//!
//! midir's CoreMIDI input drops running status, holds a cut-off SysEx without limit, and either
//! leaks its client or can panic in the system's thread when it closes. So packets are taken from
//! the `coremidi` crate, which midir is built on, and go to our own framer.

use std::any::Any;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use coremidi::{AnyObject, Client, PacketList};
use parking_lot::Mutex;

use super::{MAX_NAME, Tie, endpoints};
use crate::error::{Error, Result};
use crate::midir::{LAST_DELIVERIES, Midir};
use crate::port_info::{Direction, cut};
use crate::{Connection, Endpoint, Opened, Sink, panics};

/// A client is never freed, so there is one for each name.
static CLIENTS: Mutex<BTreeMap<String, Client>> = Mutex::new(BTreeMap::new());

struct CoreMidiInput {
    /// Dropping the system's port closes it.
    _port: Box<dyn Any + Send>,
    tie: Tie,
}

impl Connection for CoreMidiInput {
    fn is_alive(&self) -> bool {
        let is_alive = self.tie.is_alive();
        if !is_alive {
            std::thread::sleep(LAST_DELIVERIES);
        }
        is_alive
    }
}

pub fn open(
    backend: &Midir,
    endpoint: &Endpoint,
    client: &str,
    input: Arc<dyn Sink>,
) -> Result<Opened> {
    backend.platform.prepare()?;
    let (port, tie, info) =
        backend.platform.connect(endpoint, Direction::Input, || listen(endpoint, client, input))?;
    Ok(Opened { info, connection: Box::new(CoreMidiInput { _port: port, tie }) })
}

fn listen(endpoint: &Endpoint, name: &str, input: Arc<dyn Sink>) -> Result<Box<dyn Any + Send>> {
    let refused = |status| Error::OpenFailed(format!("CoreMIDI refused with status {status}"));
    let callback = move |packets: &PacketList| receive(&*input, packets);
    let mut clients = CLIENTS.lock();
    let client = clients.remove(name).map_or_else(|| Client::new(name), Ok).map_err(refused)?;
    let client = clients.entry(name.into()).or_insert(client);
    match endpoint {
        Endpoint::Virtual(name) => {
            let destination = client.virtual_destination(cut(name, MAX_NAME), callback);
            Ok(Box::new(destination.map_err(refused)?))
        }
        Endpoint::Link(info) => {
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

/// Runs on CoreMIDI's thread, where a panic would end the VM.
fn receive(input: &dyn Sink, packets: &PacketList) {
    for packet in packets.iter() {
        panics::feed(input, || input.feed(0, instant_of(packet.timestamp()), packet.data()));
    }
}

/// A packet's time. 0 means now, and one that is still to come is taken as now too.
fn instant_of(timestamp: u64) -> Instant {
    // SAFETY: these are the declarations in <mach/mach_time.h>. The second writes only its argument.
    unsafe extern "C" {
        safe fn mach_absolute_time() -> u64;
        safe fn mach_timebase_info(fraction: &mut [u32; 2]) -> std::ffi::c_int;
    }
    let (now, mut fraction) = (Instant::now(), [1, 1]);
    if timestamp == 0 || mach_timebase_info(&mut fraction) != 0 {
        return now;
    }
    let [numerator, denominator] = fraction.map(u64::from);
    let ticks = mach_absolute_time().saturating_sub(timestamp);
    let age = Duration::from_nanos(ticks.saturating_mul(numerator) / denominator.max(1));
    now.checked_sub(age).unwrap_or(now)
}
