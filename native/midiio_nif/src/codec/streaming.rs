//! The UMP converters that keep state between calls: the assembler behind `midiio_ump_assembler`,
//! the translator behind `midiio_ump_translator`, and the unpacker of an output.
//!
//! Several processes may share a converter, so each is behind a lock. An operation that cannot take
//! the lock at once moves to a dirty scheduler and waits there. Every operation checks its whole
//! input first, so a truncated packet leaves the state unchanged.

use midiio_core::loss::Loss;
use midiio_core::raw_message::RawMessage;
use midiio_core::ump::{
    AssembledSysex, Assembler, AssemblerLimits, Fragment, Packet, Packets, SysexStream, Translator,
};
use parking_lot::Mutex;
use rustler::{Binary, Encoder, Env, NifResult, Resource, ResourceArc, Term};

use super::scheduling::{Attempt, lock_converter};
use super::ump::{DropCounts, check_whole_packets};
use crate::error::bad_resource;
use crate::ports::SendTarget;
use crate::terms::OptionMap;
use crate::{atoms, terms};

struct AssemblerResource(Mutex<Assembler>);

#[rustler::resource_impl]
impl Resource for AssemblerResource {}

struct TranslatorResource(Mutex<Box<Translator>>);

#[rustler::resource_impl]
impl Resource for TranslatorResource {}

fn decode_converter<T: Resource>(handle: Term) -> NifResult<ResourceArc<T>> {
    handle.decode().map_err(|_| bad_resource("not an assembler or translator of this node"))
}

fn with_assembler<'a>(
    handle: Term<'a>,
    work: impl FnOnce(&mut Assembler) -> Term<'a>,
) -> NifResult<Attempt<'a>> {
    let resource = decode_converter::<AssemblerResource>(handle)?;
    match lock_converter(&resource.0, Assembler::held_bytes) {
        Some(mut assembler) => Ok(Attempt::Done(work(&mut assembler))),
        None => Ok(Attempt::NeedsDirtyScheduler),
    }
}

fn with_translator<'a>(
    handle: Term<'a>,
    work: impl FnOnce(&mut Translator) -> Term<'a>,
) -> NifResult<Attempt<'a>> {
    let resource = decode_converter::<TranslatorResource>(handle)?;
    // A translator passes SysEx packets through, so it never holds any.
    match lock_converter(&resource.0, |_| 0) {
        Some(mut translator) => Ok(Attempt::Done(work(&mut translator))),
        None => Ok(Attempt::NeedsDirtyScheduler),
    }
}

pub fn new_assembler<'a>(env: Env<'a>, options: OptionMap) -> NifResult<Term<'a>> {
    let limits = AssemblerLimits {
        max_streams: options.get(atoms::max_streams())?,
        max_sysex: options.get(atoms::max_sysex())?,
    };
    let assembler = Assembler::new(limits, options.framing());
    Ok(ResourceArc::new(AssemblerResource(Mutex::new(assembler))).encode(env))
}

/// Returns a list of completed SysEx messages, other packets and drops, in the order of the input.
pub fn feed_assembler<'a>(
    env: Env<'a>,
    packets: Binary,
    handle: Term<'a>,
) -> NifResult<Attempt<'a>> {
    check_whole_packets(&packets)?;
    with_assembler(handle, |assembler| {
        let mut items = Vec::new();
        for packet in Packets::new(&packets).flatten() {
            match Fragment::of(&packet) {
                Some(fragment) => {
                    assembler.feed(fragment, &mut |result| items.push(assembled_term(env, result)));
                }
                None => items.push(terms::binary(env, &packet)),
            }
        }
        items.encode(env)
    })
}

fn assembled_term<'a>(env: Env<'a>, result: Result<AssembledSysex, Loss>) -> Term<'a> {
    let sysex = match result {
        Ok(sysex) => sysex,
        Err(loss) => return terms::dropped(env, loss, 1),
    };
    let payload = terms::binary(env, sysex.payload);
    match sysex.stream {
        SysexStream::SysEx7 { group } => (atoms::sysex7(), group, payload).encode(env),
        SysexStream::SysEx8 { group, id } => (atoms::sysex8(), group, id, payload).encode(env),
    }
}

pub fn reset_assembler<'a>(env: Env<'a>, handle: Term<'a>) -> NifResult<Attempt<'a>> {
    with_assembler(handle, |assembler| {
        let mut drops = DropCounts::default();
        assembler.reset(&mut |loss| drops.add(loss));
        drops.encode(env)
    })
}

pub fn new_translator<'a>(env: Env<'a>, options: OptionMap) -> NifResult<Term<'a>> {
    let protocol = options.protocol(atoms::protocol()).unwrap_or_default();
    let translator = Box::new(Translator::new(protocol));
    Ok(ResourceArc::new(TranslatorResource(Mutex::new(translator))).encode(env))
}

/// Returns `{Packets, Drops}`.
pub fn feed_translator<'a>(
    env: Env<'a>,
    packets: Binary,
    handle: Term<'a>,
) -> NifResult<Attempt<'a>> {
    check_whole_packets(&packets)?;
    with_translator(handle, |translator| {
        let mut translated = Vec::new();
        let mut drops = DropCounts::default();
        let mut collect = |result: Result<Packet, Loss>| match result {
            Ok(packet) => translated.extend_from_slice(&packet),
            Err(loss) => drops.add(loss),
        };
        for packet in Packets::new(&packets).flatten() {
            translator.feed(packet, &mut collect);
        }
        (terms::owned_binary(env, translated), drops).encode(env)
    })
}

pub fn flush_translator<'a>(env: Env<'a>, handle: Term<'a>) -> NifResult<Attempt<'a>> {
    with_translator(handle, |translator| {
        let mut packets = Vec::new();
        translator.flush(&mut |packet| packets.extend_from_slice(&packet));
        terms::binary(env, &packets)
    })
}

pub fn reset_translator<'a>(env: Env<'a>, handle: Term<'a>) -> NifResult<Attempt<'a>> {
    with_translator(handle, |translator| {
        let mut drops = DropCounts::default();
        translator.reset(&mut |loss| drops.add(loss));
        drops.encode(env)
    })
}

/// Converts packets to the messages that an output will send.
///
/// For an output that carries UMP it returns `{packets, Items}`, where each item is one packet or
/// the consecutive packets of one SysEx. For any other output it returns `{ok, Messages}` as
/// MIDI 1.0 bytes, and reports the packets that have no such form to the output's owner as drops.
pub fn unpack_for_output<'a>(
    env: Env<'a>,
    packets: Binary,
    target: SendTarget,
) -> NifResult<Attempt<'a>> {
    check_whole_packets(&packets)?;
    target.with(|share| {
        if share.output()?.carries_packets() {
            let messages = RawMessage::of_packets(Packets::new(&packets).flatten());
            let items: Vec<_> = messages.iter().map(|bytes| terms::binary(env, bytes)).collect();
            return Ok(Attempt::Done((atoms::packets(), items).encode(env)));
        }
        let Some(mut unpacker) = lock_converter(&share.unpacker, |state| state.held_bytes()) else {
            return Ok(Attempt::NeedsDirtyScheduler);
        };
        let mut messages = Vec::new();
        let mut drops = DropCounts::default();
        for packet in Packets::new(&packets).flatten() {
            unpacker.feed(packet, &mut |frame| drops.collect_frame(env, frame, &mut messages));
        }
        drop(unpacker);
        // The port may have closed meanwhile. Closing skips an unpacker that is locked, so the
        // output must be checked again.
        share.output()?;
        for (loss, count) in drops.0 {
            share.port.report(loss, count);
        }
        Ok(Attempt::Done((atoms::ok(), messages).encode(env)))
    })
}
