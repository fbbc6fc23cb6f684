//! Lists WinMM's devices, with three calls for each.
//!
//! midir searches all devices again for each name that it is asked for. That is slow under Windows
//! MIDI Services, where every call takes a lock that sends need too.

use windows_sys::Win32::Media::Audio::{self as winmm, MIDIINCAPSW, MIDIOUTCAPSW};

use crate::error::Result;
use crate::midir::no_interface_name;
use crate::port_info::{Direction, PortInfo};

/// These two messages are from <mmddk.h>.
const DRV_QUERYDEVICEINTERFACE: u32 = 0x80C;
const DRV_QUERYDEVICEINTERFACESIZE: u32 = 0x80D;

/// Each device with its number. One that can't be read is left out, as midir leaves it out.
pub fn list(direction: Direction) -> Result<Vec<(u32, PortInfo)>> {
    // SAFETY: these calls have no arguments.
    let count = unsafe {
        match direction {
            Direction::Input => winmm::midiInGetNumDevs(),
            Direction::Output => winmm::midiOutGetNumDevs(),
        }
    };
    let mut devices = Vec::new();
    for number in 0..count {
        let Some(name) = name(number, direction) else { continue };
        let Some(interface) = interface(number, direction) else { continue };
        let Some((0, interface)) = interface.split_last() else { return Err(no_interface_name()) };
        // All ports of one device have the same interface.
        let id = format!("{}#{name}", String::from_utf16_lossy(interface));
        devices.push((number, PortInfo::new(id, direction, None, "", &name)));
    }
    Ok(devices)
}

fn name(number: u32, direction: Direction) -> Option<String> {
    let (result, name) = match direction {
        Direction::Input => {
            let (mut caps, size) = (MIDIINCAPSW::default(), size_of::<MIDIINCAPSW>() as u32);
            // SAFETY: the driver writes at most `size` bytes.
            (
                unsafe { winmm::midiInGetDevCapsW(number as usize, &raw mut caps, size) },
                caps.szPname,
            )
        }
        Direction::Output => {
            let (mut caps, size) = (MIDIOUTCAPSW::default(), size_of::<MIDIOUTCAPSW>() as u32);
            // SAFETY: the driver writes at most `size` bytes.
            (
                unsafe { winmm::midiOutGetDevCapsW(number as usize, &raw mut caps, size) },
                caps.szPname,
            )
        }
    };
    name.split(|&unit| unit == 0).next().filter(|_| result == 0).map(String::from_utf16_lossy)
}

/// The device's interface name, with its terminating 0. It is empty if the driver tells none.
fn interface(number: u32, direction: Direction) -> Option<Vec<u16>> {
    let mut size = 0_u32;
    // SAFETY: the driver writes one 32-bit number, and then at most that many bytes.
    unsafe {
        query(number, direction, DRV_QUERYDEVICEINTERFACESIZE, (&raw mut size).cast(), 0)?;
        let mut name = vec![0_u16; size.div_ceil(2) as usize];
        query(number, direction, DRV_QUERYDEVICEINTERFACE, name.as_mut_ptr().cast(), size)?;
        Some(name)
    }
}

/// # Safety
/// `answer` must point to as many bytes as the message writes.
unsafe fn query(
    number: u32,
    direction: Direction,
    message: u32,
    answer: *mut u8,
    size: u32,
) -> Option<()> {
    // For these messages WinMM takes a device's number in place of a handle.
    let device = std::ptr::without_provenance_mut(number as usize);
    let (answer, size) = (answer.expose_provenance(), size as usize);
    // SAFETY: the caller has provided the space.
    let result = unsafe {
        match direction {
            Direction::Input => winmm::midiInMessage(device, message, answer, size),
            Direction::Output => winmm::midiOutMessage(device, message, answer, size),
        }
    };
    (result == 0).then_some(())
}
