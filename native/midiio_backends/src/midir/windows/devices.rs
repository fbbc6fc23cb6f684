//! Lists WinMM's devices, with three calls for each.
//!
//! This bypasses midir for two reasons.
//!
//! - [`super::input`] opens a device by its number, which midir does not reveal. So the tests that
//!   are named there depend on this module too.
//! - midir searches all devices again for each name that it is asked for, so its listing takes
//!   quadratic time. The ports are polled, and under Windows MIDI Services every call takes a lock
//!   that sends need too. This reason comes from the source of both, and no test covers it.

use windows_sys::Win32::Media::Audio::{self as winmm, MIDIINCAPSW, MIDIOUTCAPSW};
use windows_sys::Win32::Media::MMSYSERR_NOERROR;

use crate::error::Result;
use crate::midir::{MAX_RELISTINGS, no_interface_name_error};
use crate::port_info::{Direction, PortInfo};

// These two driver messages are defined in <mmddk.h>.
const DRV_QUERYDEVICEINTERFACE: u32 = 0x80C;
const DRV_QUERYDEVICEINTERFACESIZE: u32 = 0x80D;

/// Returns each device with its number.
///
/// midir opens the outputs, so this agrees with it. It leaves out a device that cannot be read, and
/// fails if any device has no interface name, because midir then panics at every opening.
pub fn list(direction: Direction) -> Result<Vec<(u32, PortInfo)>> {
    let mut count = device_count(direction);
    for _ in 0..MAX_RELISTINGS {
        let devices = read_by_index(count, direction)?;
        let count_afterwards = device_count(direction);
        if count_afterwards == count {
            return Ok(devices);
        }
        count = count_afterwards;
    }
    read_by_index(count, direction)
}

fn device_count(direction: Direction) -> u32 {
    // SAFETY: these calls have no arguments and no preconditions.
    unsafe {
        match direction {
            Direction::Input => winmm::midiInGetNumDevs(),
            Direction::Output => winmm::midiOutGetNumDevs(),
        }
    }
}

fn read_by_index(count: u32, direction: Direction) -> Result<Vec<(u32, PortInfo)>> {
    let mut devices = Vec::new();
    for number in 0..count {
        let Some(name) = device_name(number, direction) else { continue };
        let Some(interface) = interface_name(number, direction) else { continue };
        let Some(interface) = interface.strip_suffix(&[0]) else {
            return Err(no_interface_name_error());
        };
        // All ports of one device have the same interface, so the name is added. The result must
        // equal `MidirClient::listed_id`, by which an output is found in midir.
        let id = format!("{}#{name}", String::from_utf16_lossy(interface));
        devices.push((number, PortInfo::new(id, direction, None, "", &name)));
    }
    Ok(devices)
}

fn device_name(number: u32, direction: Direction) -> Option<String> {
    let (result, name) = match direction {
        Direction::Input => {
            let (mut caps, size) = (MIDIINCAPSW::default(), size_of::<MIDIINCAPSW>() as u32);
            // SAFETY: the driver writes at most `size` bytes.
            let result = unsafe { winmm::midiInGetDevCapsW(number as usize, &raw mut caps, size) };
            (result, caps.szPname)
        }
        Direction::Output => {
            let (mut caps, size) = (MIDIOUTCAPSW::default(), size_of::<MIDIOUTCAPSW>() as u32);
            // SAFETY: the driver writes at most `size` bytes.
            let result = unsafe { winmm::midiOutGetDevCapsW(number as usize, &raw mut caps, size) };
            (result, caps.szPname)
        }
    };
    if result != MMSYSERR_NOERROR {
        return None;
    }
    let before_terminator = name.split(|&unit| unit == 0).next()?;
    Some(String::from_utf16_lossy(before_terminator))
}

/// Returns the device's interface name in UTF-16, with its terminating 0. The result is empty if
/// the driver reports no name.
fn interface_name(number: u32, direction: Direction) -> Option<Vec<u16>> {
    let mut size = 0_u32;
    // SAFETY: the first query writes one 32-bit number, and the second at most that many bytes.
    unsafe {
        query_driver(number, direction, DRV_QUERYDEVICEINTERFACESIZE, (&raw mut size).cast(), 0)?;
        let mut name = vec![0_u16; size.div_ceil(2) as usize];
        query_driver(number, direction, DRV_QUERYDEVICEINTERFACE, name.as_mut_ptr().cast(), size)?;
        Some(name)
    }
}

/// Sends a message to the device's driver. Returns `None` if the driver reports an error.
///
/// # Safety
/// `answer` must point to as many writable bytes as the driver writes for this message.
unsafe fn query_driver(
    number: u32,
    direction: Direction,
    message: u32,
    answer: *mut u8,
    size: u32,
) -> Option<()> {
    // For these messages, WinMM takes a device's number in place of a handle.
    let device = std::ptr::without_provenance_mut(number as usize);
    let (answer, size) = (answer.expose_provenance(), size as usize);
    // SAFETY: the caller guarantees that the answer fits.
    let result = unsafe {
        match direction {
            Direction::Input => winmm::midiInMessage(device, message, answer, size),
            Direction::Output => winmm::midiOutMessage(device, message, answer, size),
        }
    };
    if result == MMSYSERR_NOERROR { Some(()) } else { None }
}
