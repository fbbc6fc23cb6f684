//! What CoreMIDI tells of an endpoint beyond midir's name for it.

use std::time::{Duration, Instant};

use coremidi::{Destinations, Object, Properties, Sources};

use crate::port_info::{Direction, PortInfo};

/// Their buses have no cable, but drop what comes much faster than one.
const SOFTWARE_DRIVERS: [&str; 2] = ["IACDriver", "RTPDriver"];

fn with<T>(id: &str, direction: Direction, work: impl FnOnce(&Object) -> T) -> Option<T> {
    let id = id.parse().ok();
    match direction {
        Direction::Input => {
            Sources.into_iter().find(|end| end.unique_id() == id).map(|end| work(&end))
        }
        Direction::Output => {
            Destinations.into_iter().find(|end| end.unique_id() == id).map(|end| work(&end))
        }
    }
}

/// A program's endpoint has no driver.
pub fn describe(info: &mut PortInfo) {
    with(&info.id.clone(), info.direction, |end| {
        let text =
            |property| end.get_property::<String>(&property).ok().filter(|text| !text.is_empty());
        info.hardware = match text(Properties::driver_owner()) {
            None => Some(false),
            Some(driver) if SOFTWARE_DRIVERS.iter().any(|name| driver.contains(name)) => None,
            Some(_) => Some(true),
        };
        if info.hardware == Some(true) {
            info.device.manufacturer = text(Properties::manufacturer());
            info.device.product = text(Properties::model());
        }
    });
}

/// Gives a virtual port the same id in each run, by which other programs remember it. CoreMIDI
/// refuses an id that is in use, and then the port keeps its own.
pub fn make_id_stable(info: &mut PortInfo) {
    let text = format!("midiio {:?} {}", info.direction, info.port);
    // FNV-1a, since the standard library's hash may change between releases.
    let hash = text
        .bytes()
        .fold(0x811C_9DC5_u32, |hash, byte| (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193));
    let id = (hash >> 1).max(1) as i32;
    let set = with(&info.id, info.direction, |end| end.set_property(&Properties::unique_id(), id));
    if set == Some(Ok(())) {
        info.id = id.to_string();
    }
}

/// A packet's time. 0 means now, and one that is still to come is taken as now too.
pub fn instant(stamp: u64) -> Instant {
    unsafe extern "C" {
        safe fn mach_absolute_time() -> u64;
        safe fn mach_timebase_info(fraction: &mut [u32; 2]) -> std::ffi::c_int;
    }
    let (now, mut fraction) = (Instant::now(), [1, 1]);
    mach_timebase_info(&mut fraction);
    let [numerator, denominator] = fraction.map(u64::from);
    let ticks = if stamp == 0 { 0 } else { mach_absolute_time().saturating_sub(stamp) };
    let age = Duration::from_nanos(ticks.saturating_mul(numerator) / denominator.max(1));
    now.checked_sub(age).unwrap_or(now)
}
