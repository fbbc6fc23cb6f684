//! Converters of packets that keep state between calls.

use midiio_core::loss::Loss;
use midiio_core::ump::{
    Assembled, Assembler, Fragment, Limits, Packet, Packets, Stream, Translator,
};
use midiio_core::wire::Wire;
use parking_lot::{Mutex, MutexGuard};
use rustler::{Encoder, Env, NifResult, Resource, ResourceArc, Term};

use super::ump::{self, Drops};
use super::{INLINE_HELD_BYTES, Lane};
use crate::fault::not_ours;
use crate::ports::Sender;
use crate::terms::Options;
use crate::{atoms, terms};

enum Converter {
    Assembler(Assembler),
    Translator(Box<Translator>),
}

struct Shared(Mutex<Converter>);

#[rustler::resource_impl]
impl Resource for Shared {}

fn share(env: Env<'_>, converter: Converter) -> Term<'_> {
    ResourceArc::new(Shared(Mutex::new(converter))).encode(env)
}

pub fn new_assembler<'a>(env: Env<'a>, options: Options) -> NifResult<Term<'a>> {
    let limits = Limits {
        max_streams: options.get(atoms::max_streams())?,
        max_sysex: options.get(atoms::max_sysex())?,
    };
    Ok(share(env, Converter::Assembler(Assembler::new(limits, options.framing()))))
}

pub fn new_translator<'a>(env: Env<'a>, options: Options) -> Term<'a> {
    let to = options.protocol(atoms::protocol()).unwrap_or_default();
    share(env, Converter::Translator(Box::new(Translator::new(to))))
}

/// `None` when a normal scheduler would have to wait, or to copy much.
fn lock<T>(
    state: &Mutex<T>,
    lane: Lane,
    held_bytes: impl Fn(&T) -> usize,
) -> Option<MutexGuard<'_, T>> {
    match lane {
        Lane::Inline => state.try_lock().filter(|state| held_bytes(state) <= INLINE_HELD_BYTES),
        Lane::Dirty => Some(state.lock()),
    }
}

fn convert<'a>(
    handle: Term<'a>,
    lane: Lane,
    work: impl FnOnce(&mut Converter, Env<'a>) -> Term<'a>,
) -> NifResult<Term<'a>> {
    let env = handle.get_env();
    let shared: ResourceArc<Shared> =
        handle.decode().map_err(|_| not_ours("not an assembler or translator of this node"))?;
    let held_bytes = |converter: &Converter| match converter {
        Converter::Assembler(assembler) => assembler.held_bytes(),
        Converter::Translator(_) => 0,
    };
    Ok(lock(&shared.0, lane, held_bytes)
        .map_or(atoms::large().encode(env), |mut converter| work(&mut converter, env)))
}

fn assembled<'a>(env: Env<'a>, whole: Result<Assembled, Loss>) -> Term<'a> {
    match whole.map(|whole| (whole.stream, terms::binary(env, whole.payload))) {
        Ok((Stream::SysEx7 { group }, payload)) => (atoms::sysex7(), group, payload).encode(env),
        Ok((Stream::SysEx8 { group, id }, payload)) => {
            (atoms::sysex8(), group, id, payload).encode(env)
        }
        Err(why) => terms::dropped(env, why, 1),
    }
}

pub fn feed<'a>(handle: Term<'a>, bytes: &[u8], lane: Lane) -> NifResult<Term<'a>> {
    ump::check(bytes)?;
    let packets = Packets::new(bytes).flatten();
    convert(handle, lane, |converter, env| match converter {
        Converter::Assembler(assembler) => {
            let mut items = Vec::new();
            for packet in packets {
                match Fragment::of(&packet) {
                    Some(fragment) => {
                        assembler.feed(fragment, &mut |whole| items.push(assembled(env, whole)))
                    }
                    None => items.push(terms::binary(env, &packet)),
                }
            }
            items.encode(env)
        }
        Converter::Translator(translator) => {
            let (mut out, mut drops) = (Vec::new(), Drops::default());
            let mut keep = |packet: Result<Packet, Loss>| match packet {
                Ok(packet) => out.extend_from_slice(&packet),
                Err(why) => drops.add(why),
            };
            packets.for_each(|packet| translator.feed(packet, &mut keep));
            (terms::owned_binary(env, out), drops).encode(env)
        }
    })
}

pub fn flush(handle: Term<'_>, lane: Lane) -> NifResult<Term<'_>> {
    convert(handle, lane, |converter, env| {
        let mut out = Vec::new();
        if let Converter::Translator(translator) = converter {
            translator.flush(&mut |packet| out.extend_from_slice(&packet));
        }
        terms::binary(env, &out)
    })
}

pub fn reset(handle: Term<'_>, lane: Lane) -> NifResult<Term<'_>> {
    convert(handle, lane, |converter, env| {
        let mut drops = Drops::default();
        match converter {
            Converter::Assembler(assembler) => assembler.reset(&mut |why| drops.add(why)),
            Converter::Translator(translator) => translator.reset(&mut |why| drops.add(why)),
        }
        drops.encode(env)
    })
}

/// Packets to the messages that an output will send: each packet or run of them, or else bytes. Its
/// owner is then told what has no MIDI 1.0 form.
pub fn unpack<'a>(env: Env<'a>, sender: &Sender, bytes: &[u8], lane: Lane) -> NifResult<Term<'a>> {
    ump::check(bytes)?;
    sender.with(|share| {
        if share.output()?.carries_packets() {
            let wires = Wire::of_packets(Packets::new(bytes).flatten());
            let items: Vec<_> = wires.iter().map(|wire| terms::binary(env, wire)).collect();
            return Ok((atoms::packets(), items).encode(env));
        }
        let Some(mut unpacker) = lock(&share.unpacker, lane, |unpacker| unpacker.held_bytes())
        else {
            return Ok(atoms::large().encode(env));
        };
        let (mut messages, mut drops) = (Vec::new(), Drops::default());
        for packet in Packets::new(bytes).flatten() {
            unpacker.feed(packet, &mut |frame| drops.sort(env, frame, &mut messages));
        }
        drop(unpacker);
        // The port may have closed meanwhile, and found the unpacker locked.
        share.output()?;
        drops.0.into_iter().for_each(|(why, count)| share.port.report(why, count));
        Ok((atoms::ok(), messages).encode(env))
    })
}
