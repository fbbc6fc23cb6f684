//! Opens inputs on Windows, and passes what WinMM (the system's MIDI API) delivers to the input's
//! [`Sink`].
//!
//! This module bypasses the `midir` crate and calls WinMM directly, for the reasons below. The
//! tests named here are in `midiio_windows_tests`.
//!
//! - midir frees its callback's data when it closes a device. Wine's driver still calls back after
//!   that, which can crash the VM. Here the callback is given only a key into [`HANDLERS`],
//!   and does nothing once that entry has been removed.
//!   See `an_input_closes_safely_in_the_middle_of_a_burst_case`.
//! - midir hides the device's handle, so an input could not detect that the handle has failed, as
//!   it does permanently on Windows 11 when the device is unplugged. See
//!   `a_handle_that_has_failed_is_disconnected_though_its_device_is_listed_case`.
//! - midir gives the driver only four buffers for SysEx, so a burst can exhaust them.
//!   `sysex_up_to_the_stated_limit_comes_back_case` sends a burst of 30.
//!
//! midir's source also shows that it discards damaged messages with no report. No test covers that.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use midiio_core::loss::Loss;
use midiio_core::status;
use parking_lot::{Mutex, RwLock};
use windows_sys::Win32::Media::Audio::{self as winmm, HMIDIIN, MIDIHDR};
use windows_sys::Win32::Media::{
    MM_MIM_DATA, MM_MIM_ERROR, MM_MIM_LONGDATA, MM_MIM_LONGERROR, MMSYSERR_ALLOCATED,
    MMSYSERR_INVALHANDLE, MMSYSERR_NODRIVER, MMSYSERR_NOERROR,
};

use super::{PlatformConnection, devices};
use crate::error::{Error, Result};
use crate::midir::timestamps::TimestampConverter;
use crate::midir::{MidirBackend, device_in_use_error, virtual_ports};
use crate::port_info::Direction;
use crate::{Connection, OpenedPort, ResolvedTarget, Sink, panics};

/// The driver drops SysEx while it has no buffer, and each SysEx takes at least one.
const BUFFER_COUNT: usize = 32;
const BUFFER_SIZE: usize = 1024;
const HEADER_SIZE: u32 = size_of::<MIDIHDR>() as u32;

/// The handler of each open input, by the key that its callback is given. A callback holds the read
/// lock while it runs, so none is running for an input once its handler has been removed.
static HANDLERS: RwLock<BTreeMap<usize, WinMmInputHandler>> = RwLock::new(BTreeMap::new());

/// An open input. Dropping it closes the device.
struct WinMmInput {
    device: WinMmInputDevice,
    connection: PlatformConnection,
}

impl Connection for WinMmInput {
    fn is_alive(&self) -> bool {
        if self.device.has_failed() {
            self.connection.mark_failed();
        }
        self.connection.is_alive()
    }
}

/// Opens an input. WinMM has no clients, so the client name is ignored.
pub fn open(
    backend: &MidirBackend,
    target: &ResolvedTarget,
    _client_name: &str,
    sink: Arc<dyn Sink>,
) -> Result<OpenedPort> {
    let ResolvedTarget::Link(wanted) = target else {
        return Err(virtual_ports::unsupported_error());
    };
    let (device, connection, info) = backend.platform.connect(target, Direction::Input, || {
        let listed = devices::list(Direction::Input)?;
        match listed.into_iter().find(|(_, info)| info.id == wanted.id) {
            Some((number, _)) => WinMmInputDevice::open(number, sink),
            None => Err(Error::Disconnected),
        }
    })?;
    Ok(OpenedPort { info, connection: Box::new(WinMmInput { device, connection }) })
}

/// Converts the result code of a call that is part of opening an input.
fn check(result: u32) -> Result<()> {
    match result {
        MMSYSERR_NOERROR => Ok(()),
        MMSYSERR_ALLOCATED => Err(device_in_use_error()),
        code => Err(Error::OpenFailed(format!("WinMM could not open the input: error {code}"))),
    }
}

/// A buffer that the driver fills with SysEx, and the header that describes it to the driver.
struct WinMmSysexBuffer {
    header: MIDIHDR,
    bytes: [u8; BUFFER_SIZE],
}

/// Owns the handle of an open input device, its SysEx buffers and its entry in [`HANDLERS`].
struct WinMmInputDevice {
    key: usize,
    handle: HMIDIIN,
    /// Each comes from `Box::into_raw`. The driver may write to it until `midiInUnprepareHeader`
    /// has succeeded.
    buffers: Vec<*mut WinMmSysexBuffer>,
}

// SAFETY: any thread may use a WinMM handle. This type touches the buffers only in `start` and
// `drop`, which have exclusive access to it.
unsafe impl Send for WinMmInputDevice {}

impl WinMmInputDevice {
    fn open(number: u32, sink: Arc<dyn Sink>) -> Result<Self> {
        // A key is never reused, so a late callback cannot reach a newer input.
        static NEXT_KEY: AtomicUsize = AtomicUsize::new(0);
        let key = NEXT_KEY.fetch_add(1, Relaxed);
        let mut handle = std::ptr::null_mut();
        let callback = input_callback as *const () as usize;
        // SAFETY: the callback has the signature of a `MidiInProc`.
        check(unsafe {
            winmm::midiInOpen(&raw mut handle, number, callback, key, winmm::CALLBACK_FUNCTION)
        })?;
        let mut device = Self { key, handle, buffers: Vec::new() };
        HANDLERS.write().insert(key, WinMmInputHandler { sink, timestamps: Mutex::default() });
        device.start()?;
        if let Some(handler) = HANDLERS.read().get(&key) {
            handler.timestamps.lock().record_opening(Instant::now());
        }
        Ok(device)
    }

    /// Gives the driver its SysEx buffers, and starts the input.
    fn start(&mut self) -> Result<()> {
        for _ in 0..BUFFER_COUNT {
            let header = MIDIHDR { dwBufferLength: BUFFER_SIZE as u32, ..MIDIHDR::default() };
            let buffer =
                Box::into_raw(Box::new(WinMmSysexBuffer { header, bytes: [0; BUFFER_SIZE] }));
            self.buffers.push(buffer);
            // SAFETY: the device is open, and the buffer is not freed while the driver has it.
            unsafe {
                (*buffer).header.lpData = (&raw mut (*buffer).bytes).cast();
                let header = &raw mut (*buffer).header;
                check(winmm::midiInPrepareHeader(self.handle, header, HEADER_SIZE))?;
                check(winmm::midiInAddBuffer(self.handle, header, HEADER_SIZE))?;
            }
        }
        // SAFETY: the device is open.
        check(unsafe { winmm::midiInStart(self.handle) })
    }

    /// WinMM does not notify an input that its handle has failed. This finds out by preparing and
    /// unpreparing a buffer, which has no other effect.
    fn has_failed(&self) -> bool {
        let mut bytes = [0_u8; 4];
        let mut header = MIDIHDR {
            lpData: bytes.as_mut_ptr(),
            dwBufferLength: bytes.len() as u32,
            ..MIDIHDR::default()
        };
        let header = &raw mut header;
        // SAFETY: the device is open. The buffer is never queued, so the driver never writes to it.
        let result = unsafe {
            match winmm::midiInPrepareHeader(self.handle, header, HEADER_SIZE) {
                MMSYSERR_NOERROR => winmm::midiInUnprepareHeader(self.handle, header, HEADER_SIZE),
                error => error,
            }
        };
        result == MMSYSERR_NODRIVER || result == MMSYSERR_INVALHANDLE
    }
}

impl Drop for WinMmInputDevice {
    fn drop(&mut self) {
        // Naming the handler makes it drop after the lock has been released, and not under it.
        let _handler = HANDLERS.write().remove(&self.key);
        // SAFETY: the device is open, and with the handler gone no callback touches its buffers. A
        // buffer that the driver does not release is leaked, because the driver may still use it.
        unsafe {
            winmm::midiInStop(self.handle);
            winmm::midiInReset(self.handle);
            for &buffer in &self.buffers {
                let header = &raw mut (*buffer).header;
                let result = winmm::midiInUnprepareHeader(self.handle, header, HEADER_SIZE);
                if result == MMSYSERR_NOERROR {
                    drop(Box::from_raw(buffer));
                }
            }
            winmm::midiInClose(self.handle);
        }
    }
}

/// The `MidiInProc` of every input. `data` holds the bytes of a short (non-SysEx) message, or,
/// for the two `LONG` events, the address of the header of a SysEx buffer.
///
/// # Safety
/// Only WinMM may call this, for a device that [`WinMmInputDevice::open`] has opened.
unsafe extern "system" fn input_callback(
    handle: HMIDIIN,
    event: u32,
    key: usize,
    data: usize,
    milliseconds: usize,
) {
    if !matches!(event, MM_MIM_DATA | MM_MIM_ERROR | MM_MIM_LONGDATA | MM_MIM_LONGERROR) {
        return;
    }
    // This thread may already hold the read lock, because a driver may call back from inside the
    // `midiInAddBuffer` in `receive_sysex`.
    let handlers = HANDLERS.read_recursive();
    let Some(handler) = handlers.get(&key) else { return };
    let timestamp = Duration::from_millis((milliseconds as u32).into());
    panics::feed(&*handler.sink, || match event {
        MM_MIM_DATA => handler.receive_short(data as u32, timestamp),
        MM_MIM_ERROR => handler.report_damaged(),
        _ => {
            let is_damaged = event == MM_MIM_LONGERROR;
            // SAFETY: the handler is still registered, so the device is open. For the two long
            // events, `data` is a header that the driver has handed back.
            unsafe { handler.receive_sysex(handle, data as *mut MIDIHDR, is_damaged, timestamp) }
        }
    });
}

/// What the callback needs for one input.
struct WinMmInputHandler {
    sink: Arc<dyn Sink>,
    timestamps: Mutex<TimestampConverter>,
}

impl WinMmInputHandler {
    /// Delivers a short message, which WinMM packs into a number with the status byte lowest.
    fn receive_short(&self, packed: u32, timestamp: Duration) {
        let bytes @ [status_byte, ..] = packed.to_le_bytes();
        match status::message_len(status_byte).and_then(|len| bytes.get(..len)) {
            Some(message) => self.deliver(message, timestamp),
            None => self.report_damaged(),
        }
    }

    /// Delivers the contents of a SysEx buffer, and gives the buffer back to the driver.
    ///
    /// # Safety
    /// `handle` must be open, and `header` must be one of its buffers that the driver has returned.
    unsafe fn receive_sysex(
        &self,
        handle: HMIDIIN,
        header: *mut MIDIHDR,
        is_damaged: bool,
        timestamp: Duration,
    ) {
        // SAFETY: the driver has finished with the buffer, and the length is limited to its size.
        let bytes = unsafe {
            let len = BUFFER_SIZE.min((*header).dwBytesRecorded as usize);
            std::slice::from_raw_parts((*header).lpData, len)
        };
        if is_damaged {
            self.report_damaged();
        } else {
            self.deliver(bytes, timestamp);
        }
        // An empty buffer comes from a device that is going away. It is not given back, because
        // the driver would return it again at once.
        if !bytes.is_empty() {
            // SAFETY: the device is open, and the header is still prepared.
            unsafe { winmm::midiInAddBuffer(handle, header, HEADER_SIZE) };
        }
    }

    fn deliver(&self, bytes: &[u8], timestamp: Duration) {
        if !bytes.is_empty() {
            let at = self.timestamps.lock().convert(timestamp, Instant::now());
            // A device is one sender, so all bytes have the same source.
            self.sink.feed(0, at, bytes);
        }
    }

    fn report_damaged(&self) {
        self.sink.report(Loss::Malformed);
        self.sink.interrupt();
    }
}
