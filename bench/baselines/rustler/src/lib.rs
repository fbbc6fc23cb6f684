//! The least that a Rustler NIF with ports can do to send: take a resource and a binary, and write.

use std::error::Error;
use std::sync::Mutex;

use alsa::seq::{Addr, PortCap, PortSubscribe, PortType, Seq};
use alsa::{Direction, PollDescriptors};
use rustler::{Binary, NifResult, Resource, ResourceArc};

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

/// To a port's id, or with `nil` to nobody.
#[rustler::nif]
fn open(target: Option<String>) -> NifResult<ResourceArc<Output>> {
    let raise = |error: Box<dyn Error>| rustler::Error::RaiseTerm(Box::new(error.to_string()));
    connect(target).map(ResourceArc::new).map_err(raise)
}

fn connect(target: Option<String>) -> Result<Output, Box<dyn Error>> {
    let seq = Seq::open(None, Some(Direction::Playback), true)?;
    let port = seq.create_simple_port(c"least", PortCap::READ, PortType::MIDI_GENERIC)?;
    if let Some(target) = target {
        let link = PortSubscribe::empty()?;
        link.set_sender(Addr { client: seq.client_id()?, port });
        link.set_dest(target.parse()?);
        seq.subscribe_port(&link)?;
    }
    let descriptors = (&seq, Some(Direction::Playback)).get()?;
    let descriptor = descriptors.first().ok_or("the sequencer has no descriptor")?.fd;
    Ok(Output { _open: Mutex::new(seq), descriptor, port: port.try_into()? })
}

/// Whether the note was written.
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
