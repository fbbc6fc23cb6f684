//! PipeWire's libjack: knowing it, configuring it, and finding out how it carries SysEx.

use std::ffi::{CStr, CString, c_char};
use std::sync::atomic::{AtomicPtr, Ordering::SeqCst};
use std::sync::{Once, OnceLock};
use std::time::{Duration, Instant};

use jack::contrib::ClosureProcessHandler;
use jack::{Client, Control, MidiIn, MidiOut, ProcessScope, RawMidi};
use rtrb::RingBuffer;

use super::dialect::Dialect;
use super::library;
use crate::error::{Error, Result};
use crate::port_info::LINK_MARK;

/// Without the first, a note-on with velocity 0 arrives as a note-off. Without the second, a period
/// is skipped while a notification runs: its input is lost, and the last output is played again.
const PROPERTIES: &[u8] = b"jack.fix-midi-events=false jack.locked-process=false";
const VARIABLE: &[u8] = b"PIPEWIRE_PROPS=";
/// The client through which PipeWire reaches the ALSA sequencer's ports.
pub const BRIDGE: &str = "Midi-Bridge";
/// Well above the exchanges that a new link needs, and the time that another client has for each.
pub const LINK_STEPS: usize = 12;
pub const LINK_STEP_TIME: Duration = Duration::from_millis(2);
/// For the graph to take the link in, with a margin for periods that a busy machine misses.
pub const LINK_PERIODS: usize = 6;
/// 0.3 refuses a new client if some object is destroyed while it is being told of them.
pub const OPENING_RETRIES: usize = 5;
/// For a client to hear of another's port.
pub const NEWS_PATIENCE: Duration = Duration::from_secs(3);
/// The listener can take a new object for a dead one with its number, and then tells nothing of it.
pub const POLLING: Duration = Duration::from_secs(1);
const PROBE_PATIENCE: Duration = Duration::from_secs(15);

static DIALECT: OnceLock<Dialect> = OnceLock::new();

/// Whether the library that has been loaded is PipeWire's.
pub fn is_loaded() -> bool {
    static LOADED: OnceLock<bool> = OnceLock::new();
    *LOADED.get_or_init(|| library::symbol(c"pw_get_library_version").is_some())
}

/// The environment is the only way to give a client a property. The user's own come after ours.
pub fn keep_bytes_unchanged() {
    static SET: Once = Once::new();
    SET.call_once(|| {
        let theirs = std::env::var_os("PIPEWIRE_PROPS").unwrap_or_default();
        let theirs = theirs.as_encoded_bytes().trim_ascii();
        let theirs =
            theirs.strip_prefix(b"{").and_then(|rest| rest.strip_suffix(b"}")).unwrap_or(theirs);
        if let Ok(entry) =
            CString::new([VARIABLE, b"{ ", PROPERTIES, b" ", theirs, b"\n}"].concat())
        {
            put_first(entry);
        }
    });
}

/// Adds a variable to the process's environment, ahead of any other of its name.
///
/// `setenv` may free the list of variables while another thread reads it, so it can't be used in a
/// running VM. This swaps in a copy of the list and frees nothing, which no reader notices. Like
/// every `getenv`, it is not safe while another thread calls `setenv`. The VM never does that,
/// since `os:putenv/2` changes only the VM's own copy of the environment.
fn put_first(entry: CString) {
    unsafe extern "C" {
        static environ: AtomicPtr<*mut c_char>;
    }
    // SAFETY: `environ` is a pointer, which has an atomic one's layout.
    let current = unsafe { &environ };
    let entry = entry.into_raw();
    // The copy is made again if the list was replaced meanwhile, so that no variable is lost.
    loop {
        let old = current.load(SeqCst);
        // SAFETY: the list ends with a null entry, and nothing is read beyond that.
        let entries = (0..).map_while(|at| (!old.is_null()).then(|| unsafe { *old.add(at) }));
        let mut copy = vec![entry];
        copy.extend(entries.take_while(|entry| !entry.is_null()).chain([std::ptr::null_mut()]));
        if current.compare_exchange(old, copy.leak().as_mut_ptr(), SeqCst, SeqCst).is_ok() {
            return;
        }
    }
}

/// The largest SysEx that the bridge to the ALSA sequencer passes on.
pub fn bridge_limit(dialect: Dialect) -> usize {
    let takes_packets = || {
        let clients = std::fs::read("/proc/asound/seq/clients").unwrap_or_default();
        String::from_utf8_lossy(&clients)
            .lines()
            .any(|line| line.contains("\"PipeWire-RT-Event\"") && line.contains("UMP"))
    };
    if takes_packets() { 1024 } else { limit_as_bytes(dialect, version()) }
}

/// The limit where the bridge writes MIDI 1.0 events to the kernel.
fn limit_as_bytes(dialect: Dialect, version: Option<[u32; 3]>) -> usize {
    if dialect == Dialect::Bytes {
        // This is the size of the encoder's buffer in 0.3. In 1.6 the bridge has no such limit.
        1024
    } else if version >= Some([1, 4, 3]) {
        // The bridge joins the packets of one SysEx, in a buffer of this size.
        256
    } else {
        // The bridge encodes each packet afresh, so only a SysEx of one packet survives.
        8
    }
}

/// The version of the client library. The server's can't be asked through JACK, and is the same
/// unless the two come from different packages.
fn version() -> Option<[u32; 3]> {
    let symbol = library::symbol(c"pw_get_library_version")?;
    // SAFETY: the function has this signature in every version, and returns a static C string.
    let text = unsafe {
        let function: extern "C" fn() -> *const c_char = std::mem::transmute(symbol);
        CStr::from_ptr(function())
    };
    let mut numbers = text.to_str().ok()?.split('.').map(|number| number.parse().ok());
    Some([numbers.next()??, numbers.next()??, numbers.next()??])
}

/// Versions differ in both directions, so it is tried once and not read off their numbers.
pub fn dialect(open: impl FnOnce() -> Result<Client>) -> Result<Dialect> {
    if !is_loaded() {
        return Ok(Dialect::Jack);
    }
    if let Some(&known) = DIALECT.get() {
        return Ok(known);
    }
    let heard = echo(open()?, &[&[0xF0, 1], &[0xF7, 2, 0xF7], &[0xF6]])?;
    Ok(*DIALECT.get_or_init(|| match heard.as_slice() {
        [0xF0, 1, 0xF7, 2, 0xF7] => Dialect::Bytes,
        [0xF0, 1, 2, 0xF7] => Dialect::Packets,
        _ => Dialect::WholeOnly,
    }))
}

/// What a port hears of the events, between two rounds that each end with F6.
fn echo(client: Client, events: &'static [&[u8]]) -> Result<Vec<u8>> {
    let failed = |error| Error::OpenFailed(format!("PipeWire could not be tried: {error}"));
    let mut from =
        client.register_port(&format!("out{LINK_MARK}"), MidiOut::default()).map_err(failed)?;
    let to = client.register_port(&format!("in{LINK_MARK}"), MidiIn::default()).map_err(failed)?;
    let names = (from.name().map_err(failed)?, to.name().map_err(failed)?);
    let (mut ear, mut heard) = RingBuffer::new(64);
    let play = move |_: &Client, scope: &ProcessScope| {
        let mut buffer = from.writer(scope);
        events.iter().for_each(|bytes| _ = buffer.write(&RawMidi { time: 0, bytes }));
        to.iter(scope).flat_map(|event| event.bytes).for_each(|&byte| _ = ear.push(byte));
        Control::Continue
    };
    let running = client.activate_async((), ClosureProcessHandler::new(play)).map_err(failed)?;
    // A user's settings may forbid a client to connect itself.
    let connected = running.as_client().connect_ports_by_name(&names.0, &names.1).is_ok();
    let deadline = Instant::now() + PROBE_PATIENCE;
    while connected && heard.slots() < 16 && Instant::now() < deadline {
        std::thread::sleep(Duration::from_millis(1));
    }
    let bytes: Vec<u8> = std::iter::from_fn(|| heard.pop().ok()).take(64).collect();
    if connected && bytes.is_empty() {
        // Its server may have gone, and closing such a client can crash.
        std::mem::forget(running);
        return Err(Error::OpenFailed("the JACK server does not run its periods".into()));
    }
    Ok(bytes.split(|&byte| byte == 0xF6).nth(1).unwrap_or_default().to_vec())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_bridges_limit_follows_the_version() {
        let versions = [None, Some([1, 4, 2]), Some([1, 4, 3]), Some([1, 4, 10]), Some([1, 6, 0])];
        assert_eq!(versions.map(|it| limit_as_bytes(Dialect::Packets, it)), [8, 8, 256, 256, 256]);
        assert_eq!(versions.map(|it| limit_as_bytes(Dialect::Bytes, it)), [1024; 5]);
    }
}
