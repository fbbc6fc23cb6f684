//! Lists and describes CoreMIDI's sources and destinations, which it calls *endpoints*.
//!
//! This bypasses midir, which exposes only an endpoint's name and unique id. The tests named here
//! are in `midiio_coremidi_tests`.
//!
//! - Only the name of its driver shows that an endpoint is hardware or the IAC bus, and those must
//!   be paced. See `a_ports_driver_determines_whether_it_is_hardware_case` and
//!   `a_burst_to_the_iac_bus_is_paced_and_arrives_whole_case`.
//! - A program can give a new endpoint the id of an old one. midir compares ids, so a port would
//!   stay connected to an endpoint that has gone. The backend compares CoreMIDI's objects instead.
//!   See `a_port_that_is_reopened_at_once_disconnects_its_peer_case`, which also checks that a
//!   virtual port keeps its id. midir has no way to set an id.

use coremidi::{AnyObject, Destinations, Object, Properties, Sources};

use crate::midir::MAX_RELISTINGS;
use crate::port_info::{Direction, PortInfo};

/// The drivers of the IAC bus, which connects programs on one Mac, and of network sessions.
const SOFTWARE_DRIVERS: [&str; 2] = ["IACDriver", "RTPDriver"];

const FNV_OFFSET_BASIS: u32 = 0x811C_9DC5;
const FNV_PRIME: u32 = 0x0100_0193;

/// Returns the endpoints that are online. If two readings in a row agree, neither has skipped one.
pub fn all(direction: Direction) -> Vec<AnyObject> {
    let mut endpoints = read_by_index(direction);
    for _ in 0..MAX_RELISTINGS {
        let again = read_by_index(direction);
        if again == endpoints {
            break;
        }
        endpoints = again;
    }
    endpoints
}

fn read_by_index(direction: Direction) -> Vec<AnyObject> {
    match direction {
        Direction::Input => Sources.into_iter().map(AnyObject::Source).collect(),
        Direction::Output => Destinations.into_iter().map(AnyObject::Destination).collect(),
    }
}

pub fn find(id: &str, direction: Direction) -> Option<AnyObject> {
    let id = id.parse().ok()?;
    all(direction).into_iter().find(|endpoint| endpoint.as_ref().unique_id() == Some(id))
}

/// Returns each endpoint with its description. One that disappears meanwhile is left out.
pub fn list(direction: Direction) -> Vec<(AnyObject, PortInfo)> {
    let mut listed = Vec::new();
    for endpoint in all(direction) {
        if let Some(info) = describe(endpoint.as_ref(), direction) {
            listed.push((endpoint, info));
        }
    }
    listed
}

fn describe(endpoint: &Object, direction: Direction) -> Option<PortInfo> {
    let read_text =
        |property| endpoint.get_property::<String>(&property).ok().filter(|text| !text.is_empty());
    let hardware = match read_text(Properties::driver_owner()) {
        // A program's endpoint has no driver.
        None => Some(false),
        // A software driver may or may not lead to a device.
        Some(driver) if SOFTWARE_DRIVERS.iter().any(|name| driver.contains(name)) => None,
        Some(_) => Some(true),
    };
    let name = endpoint.display_name();
    // The id is read after the driver and the name. If it can be read, the endpoint still existed
    // for those, so a missing value was really missing.
    let id = endpoint.unique_id()?.to_string();
    let name = name.unwrap_or_else(|| id.clone());
    let mut info = PortInfo::new(id, direction, hardware, "", &name);
    if hardware == Some(true) {
        info.device.manufacturer = read_text(Properties::manufacturer());
        info.device.product = read_text(Properties::model());
    }
    Some(info)
}

/// Gives a virtual port the same id in every run, because other programs remember it by its id.
///
/// CoreMIDI refuses an id that is in use, and the port then keeps the one that CoreMIDI chose.
/// Returns the id that the port has afterwards.
pub fn make_id_stable(endpoint: &AnyObject, direction: Direction, name: &str) -> Option<String> {
    let hash = fnv1a(&format!("midiio {direction:?} {name}"));
    // The id is kept positive, and 0 is not a valid one.
    let id = (hash >> 1).max(1) as i32;
    match endpoint.as_ref().set_property(&Properties::unique_id(), id) {
        Ok(()) => Some(id.to_string()),
        Err(_) => endpoint.as_ref().unique_id().map(|original| original.to_string()),
    }
}

/// The 32-bit FNV-1a hash. The standard library's hash may change between Rust releases.
fn fnv1a(text: &str) -> u32 {
    let mut hash = FNV_OFFSET_BASIS;
    for byte in text.bytes() {
        hash = (hash ^ u32::from(byte)).wrapping_mul(FNV_PRIME);
    }
    hash
}
