//! Inputs on WinMM. midir frees what its callback uses as it closes the device, and Wine's driver
//! still calls back after that. Here the callback has only a key, which then finds nothing.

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
    MMSYSERR_INVALHANDLE, MMSYSERR_NODRIVER,
};

use super::{Tie, devices};
use crate::error::{Error, Result};
use crate::midir::stamps::Stamps;
use crate::midir::{Midir, in_use, virtual_ports};
use crate::port_info::Direction;
use crate::{Connection, Endpoint, Opened, Sink, panics};

/// The driver drops SysEx while it has no buffer, and each SysEx takes at least one.
const BUFFERS: usize = 32;
const BUFFER_BYTES: usize = 1024;
const HEADER_BYTES: u32 = size_of::<MIDIHDR>() as u32;

/// A callback holds the lock while it runs, so none is under way for an input that has been removed.
static INLETS: RwLock<BTreeMap<usize, Inlet>> = RwLock::new(BTreeMap::new());

struct Inlet {
    input: Arc<dyn Sink>,
    stamps: Mutex<Stamps>,
}

struct Buffer {
    header: MIDIHDR,
    bytes: [u8; BUFFER_BYTES],
}

struct Device {
    key: usize,
    handle: HMIDIIN,
    /// Each is from a box, and is the driver's to write to until it has been unprepared.
    buffers: Vec<*mut Buffer>,
}

// SAFETY: WinMM's handles serve any thread, and the buffers are touched only by `start` and `drop`.
unsafe impl Send for Device {}

struct WinMmInput {
    device: Device,
    tie: Tie,
}

impl Connection for WinMmInput {
    fn is_alive(&self) -> bool {
        if self.device.has_failed() {
            self.tie.mark_failed();
        }
        self.tie.is_alive()
    }
}

pub fn open(backend: &Midir, endpoint: &Endpoint, _: &str, input: Arc<dyn Sink>) -> Result<Opened> {
    let Endpoint::Link(wanted) = endpoint else { return Err(virtual_ports::impossible()) };
    let (device, tie, info) = backend.platform.connect(endpoint, Direction::Input, || {
        let listed = devices::list(Direction::Input)?;
        let found = listed.into_iter().find(|(_, info)| info.id == wanted.id);
        Device::open(found.ok_or(Error::Disconnected)?.0, input)
    })?;
    Ok(Opened { info, connection: Box::new(WinMmInput { device, tie }) })
}

fn check(result: u32) -> Result<()> {
    match result {
        0 => Ok(()),
        MMSYSERR_ALLOCATED => Err(in_use()),
        code => Err(Error::OpenFailed(format!("WinMM could not open the input: error {code}"))),
    }
}

impl Device {
    fn open(number: u32, input: Arc<dyn Sink>) -> Result<Self> {
        static KEYS: AtomicUsize = AtomicUsize::new(0);
        let (key, mut handle) = (KEYS.fetch_add(1, Relaxed), std::ptr::null_mut());
        let callback = called_back as *const () as usize;
        // SAFETY: the callback has the signature of a `MidiInProc`.
        check(unsafe {
            winmm::midiInOpen(&raw mut handle, number, callback, key, winmm::CALLBACK_FUNCTION)
        })?;
        let mut device = Self { key, handle, buffers: Vec::new() };
        INLETS.write().insert(key, Inlet { input, stamps: Mutex::default() });
        device.start()?;
        INLETS.read().get(&key).inspect(|inlet| inlet.stamps.lock().begin(Instant::now()));
        Ok(device)
    }

    fn start(&mut self) -> Result<()> {
        for _ in 0..BUFFERS {
            let header = MIDIHDR { dwBufferLength: BUFFER_BYTES as u32, ..MIDIHDR::default() };
            let buffer = Box::into_raw(Box::new(Buffer { header, bytes: [0; BUFFER_BYTES] }));
            self.buffers.push(buffer);
            // SAFETY: the device is open, and the buffer stays until the driver has given it up.
            unsafe {
                (*buffer).header.lpData = (&raw mut (*buffer).bytes).cast();
                let header = &raw mut (*buffer).header;
                check(winmm::midiInPrepareHeader(self.handle, header, HEADER_BYTES))?;
                check(winmm::midiInAddBuffer(self.handle, header, HEADER_BYTES))?;
            }
        }
        // SAFETY: the device is open.
        check(unsafe { winmm::midiInStart(self.handle) })
    }

    /// Nothing tells an input that its handle has failed, so this makes a call that changes nothing.
    fn has_failed(&self) -> bool {
        let mut bytes = [0_u8; 4];
        let mut header =
            MIDIHDR { lpData: bytes.as_mut_ptr(), dwBufferLength: 4, ..MIDIHDR::default() };
        // SAFETY: the device is open. The buffer is never queued, so the driver doesn't write to it.
        let result = unsafe {
            match winmm::midiInPrepareHeader(self.handle, &raw mut header, HEADER_BYTES) {
                0 => winmm::midiInUnprepareHeader(self.handle, &raw mut header, HEADER_BYTES),
                error => error,
            }
        };
        result == MMSYSERR_NODRIVER || result == MMSYSERR_INVALHANDLE
    }
}

impl Drop for Device {
    fn drop(&mut self) {
        let _inlet = INLETS.write().remove(&self.key);
        // SAFETY: the device is open, and no callback touches its buffers any more. One that the
        // driver won't give up is left to it.
        unsafe {
            winmm::midiInStop(self.handle);
            winmm::midiInReset(self.handle);
            for &buffer in &self.buffers {
                let header = &raw mut (*buffer).header;
                if winmm::midiInUnprepareHeader(self.handle, header, HEADER_BYTES) == 0 {
                    drop(Box::from_raw(buffer));
                }
            }
            winmm::midiInClose(self.handle);
        }
    }
}

/// # Safety
/// Only WinMM may call it, for a device that `Device::open` has opened.
unsafe extern "system" fn called_back(
    handle: HMIDIIN,
    kind: u32,
    key: usize,
    content: usize,
    milliseconds: usize,
) {
    if ![MM_MIM_DATA, MM_MIM_ERROR, MM_MIM_LONGDATA, MM_MIM_LONGERROR].contains(&kind) {
        return;
    }
    // A driver may call back from inside the call that returns a buffer to it.
    let inlets = INLETS.read_recursive();
    let Some(inlet) = inlets.get(&key) else { return };
    let stamp = Duration::from_millis((milliseconds as u32).into());
    panics::feed(&*inlet.input, || {
        if kind == MM_MIM_DATA || kind == MM_MIM_ERROR {
            let bytes @ [first, ..] = (content as u32).to_le_bytes();
            let message = status::message_len(first).and_then(|len| bytes.get(..len));
            return inlet.take(message.filter(|_| kind == MM_MIM_DATA), stamp);
        }
        let header = content as *mut MIDIHDR;
        // SAFETY: it is one of this open device's buffers, which the driver has handed back.
        let bytes = unsafe {
            let len = BUFFER_BYTES.min((*header).dwBytesRecorded as usize);
            std::slice::from_raw_parts((*header).lpData, len)
        };
        // An empty one comes from a device that is going, which would hand it back at once again.
        let is_empty = bytes.is_empty();
        inlet.take((kind == MM_MIM_LONGDATA).then_some(bytes), stamp);
        if !is_empty {
            // SAFETY: the device is open, and the header is still prepared.
            unsafe { winmm::midiInAddBuffer(handle, header, HEADER_BYTES) };
        }
    });
}

impl Inlet {
    /// `None` for what WinMM found damaged.
    fn take(&self, bytes: Option<&[u8]>, stamp: Duration) {
        match bytes {
            Some([]) => {}
            Some(bytes) => {
                let at = self.stamps.lock().instant(stamp, Instant::now());
                self.input.feed(0, at, bytes);
            }
            None => {
                self.input.report(Loss::Malformed);
                self.input.interrupt();
            }
        }
    }
}
