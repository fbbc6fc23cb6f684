//! CoreMIDI's sources and destinations, which it calls endpoints.
//!
//! An endpoint is identified by its object here. Its unique id is what users see, but a program can
//! give a new endpoint the id of an old one.

use coremidi::{AnyObject, Destinations, Object, Properties, Sources};

use crate::port_info::{Direction, PortInfo};

/// The drivers of the IAC bus and of network sessions, which have no cable behind them.
const SOFTWARE_DRIVERS: [&str; 2] = ["IACDriver", "RTPDriver"];

/// The endpoints that are online.
pub fn all(direction: Direction) -> Vec<AnyObject> {
    match direction {
        Direction::Input => Sources.into_iter().map(AnyObject::Source).collect(),
        Direction::Output => Destinations.into_iter().map(AnyObject::Destination).collect(),
    }
}

pub fn find(id: &str, direction: Direction) -> Option<AnyObject> {
    let id = id.parse().ok()?;
    all(direction).into_iter().find(|endpoint| endpoint.as_ref().unique_id() == Some(id))
}

/// Leaves out an endpoint that goes away while it is being described.
pub fn list(direction: Direction) -> Vec<(AnyObject, PortInfo)> {
    let with_info = |endpoint: AnyObject| {
        let info = describe(endpoint.as_ref(), direction)?;
        Some((endpoint, info))
    };
    all(direction).into_iter().filter_map(with_info).collect()
}

fn describe(endpoint: &Object, direction: Direction) -> Option<PortInfo> {
    let text =
        |property| endpoint.get_property::<String>(&property).ok().filter(|text| !text.is_empty());
    // A program's endpoint has no driver.
    let hardware = match text(Properties::driver_owner()) {
        None => Some(false),
        Some(driver) if SOFTWARE_DRIVERS.iter().any(|name| driver.contains(name)) => None,
        Some(_) => Some(true),
    };
    let name = endpoint.display_name();
    // The id is read last, so that the endpoint is known to have existed for the other readings.
    let id = endpoint.unique_id()?.to_string();
    let name = name.unwrap_or_else(|| id.clone());
    let mut info = PortInfo::new(id, direction, hardware, "", &name);
    if hardware == Some(true) {
        info.device.manufacturer = text(Properties::manufacturer());
        info.device.product = text(Properties::model());
    }
    Some(info)
}

/// Gives a virtual port the same id in each run, by which other programs remember it. CoreMIDI
/// refuses an id that is in use, and then the port keeps its own. Returns the id that it has now.
pub fn make_id_stable(endpoint: &AnyObject, direction: Direction, name: &str) -> Option<String> {
    // FNV-1a, since the standard library's hash may change between releases.
    let hash = format!("midiio {direction:?} {name}")
        .bytes()
        .fold(0x811C_9DC5_u32, |hash, byte| (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193));
    let id = (hash >> 1).max(1) as i32;
    match endpoint.as_ref().set_property(&Properties::unique_id(), id) {
        Ok(()) => Some(id.to_string()),
        Err(_) => endpoint.as_ref().unique_id().map(|own| own.to_string()),
    }
}
