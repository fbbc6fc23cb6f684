//! A minimal Rustler NIF with ports, as a baseline for the benchmarks. To send, it takes a resource
//! and a binary, and writes one event. To receive, a thread reads events that the kernel has
//! timestamped, and sends each to a process. `bench/bench_rustler.erl` loads it.

use std::error::Error;
use std::sync::Mutex;

use alsa::seq::{Addr, EventType, PortCap, PortInfo, PortSubscribe, PortType, Seq};
use alsa::{Direction, PollDescriptors};
use rustler::{
    Binary, Encoder, Env, LocalPid, NewBinary, NifResult, OwnedEnv, Resource, ResourceArc, Term,
};

rustler::atoms!(midi);

const NOTE_ON: u8 = 6;
const DIRECT: u8 = 253;
const SUBSCRIBERS: u8 = 254;

struct Output {
    _open: Mutex<Seq>,
    descriptor: i32,
    port: u8,
}

#[rustler::resource_impl]
impl Resource for Output {}

/// Opens an output to the port with this id, or an unconnected one for `nil`.
#[rustler::nif]
fn open(target: Option<String>) -> NifResult<ResourceArc<Output>> {
    connect(target).map(ResourceArc::new).map_err(raise)
}

fn raise(error: Box<dyn Error>) -> rustler::Error {
    rustler::Error::RaiseTerm(Box::new(error.to_string()))
}

fn connect(target: Option<String>) -> Result<Output, Box<dyn Error>> {
    let seq = Seq::open(None, Some(Direction::Playback), true)?;
    let port = seq.create_simple_port(c"minimal", PortCap::READ, PortType::MIDI_GENERIC)?;
    if let Some(target) = target {
        let link = PortSubscribe::empty()?;
        link.set_sender(Addr { client: seq.client_id()?, port });
        link.set_dest(target.parse()?);
        seq.subscribe_port(&link)?;
    }
    Ok(Output { descriptor: descriptor(&seq)?, _open: Mutex::new(seq), port: port.try_into()? })
}

fn descriptor(seq: &Seq) -> Result<i32, Box<dyn Error>> {
    Ok((seq, Some(Direction::Playback)).get()?.first().ok_or("the sequencer has no descriptor")?.fd)
}

/// Creates a port and returns its id. The caller gets `{midi, _}` for each note sent there.
#[rustler::nif]
fn listen(env: Env) -> NifResult<String> {
    start_reader(env.pid()).map_err(raise)
}

fn start_reader(owner: LocalPid) -> Result<String, Box<dyn Error>> {
    let seq = Seq::open(None, None, false)?;
    let queue = seq.alloc_queue()?;
    seq.control_queue(queue, EventType::Start, 0, None)?;
    seq.drain_output()?;
    let mut port = PortInfo::empty()?;
    port.set_name(c"minimal");
    port.set_capability(PortCap::WRITE | PortCap::SUBS_WRITE);
    port.set_timestamping(true);
    port.set_timestamp_real(true);
    port.set_timestamp_queue(queue);
    seq.create_port(&port)?;
    let (id, descriptor) = (format!("{}:{}", seq.client_id()?, port.get_port()), descriptor(&seq)?);
    std::thread::spawn(move || {
        let (_open, mut env, mut event) = (seq, OwnedEnv::new(), [0; 28]);
        // SAFETY: the kernel writes no more than the event.
        while unsafe { libc::read(descriptor, event.as_mut_ptr().cast(), event.len()) } > 0 {
            let _ = env.send_and_clear(&owner, |env| {
                (midi(), Term::from(NewBinary::from_slice(env, &event[16..19]))).encode(env)
            });
        }
    });
    Ok(id)
}

/// Returns whether the note was written.
#[rustler::nif]
fn send(output: &Output, note: Binary) -> bool {
    let &[status, key, velocity] = note.as_slice() else { return false };
    let mut event = [0; 28];
    event[..4].copy_from_slice(&[NOTE_ON, 0, 0, DIRECT]);
    event[13..19].copy_from_slice(&[output.port, SUBSCRIBERS, 0, status & 15, key, velocity]);
    // SAFETY: the kernel reads no more than the event.
    unsafe { libc::syscall(libc::SYS_write, output.descriptor, event.as_ptr(), event.len()) > 0 }
}

rustler::init!("bench_rustler");
