//! `midiio_ump`.

use midiio_core::framer::{Frame, Framer};
use midiio_core::loss::Loss;
use midiio_core::message::Message;
use midiio_core::ump::{
    Fragments, Packer, Packet, Packets, Place, Stream, Truncated, Ump, Unpacker, Voice,
};
use midiio_core::wire::Wire;
use rustler::{Encoder, Env, NifResult, Term};

use crate::fault::{badarg, fault};
use crate::fields::{Field, Misfit, parts, tagged};
use crate::terms::Options;
use crate::{atoms, terms};

tagged!(Voice {
    NoteOff => note_off(channel, note, velocity, attribute_type, attribute),
    NoteOn => note_on(channel, note, velocity, attribute_type, attribute),
    PolyPressure => poly_pressure(channel, note, value),
    ControlChange => control_change(channel, controller, value),
    ProgramChange => program_change(channel, program, bank),
    ChannelPressure => channel_pressure(channel, value),
    PitchBend => pitch_bend(channel, value),
    Registered => registered_controller(channel, bank, index, value),
    Assignable => assignable_controller(channel, bank, index, value),
    RelativeRegistered => relative_registered_controller(channel, bank, index, change),
    RelativeAssignable => relative_assignable_controller(channel, bank, index, change),
    PerNoteRegistered => per_note_registered_controller(channel, note, index, value),
    PerNoteAssignable => per_note_assignable_controller(channel, note, index, value),
    PerNotePitchBend => per_note_pitch_bend(channel, note, value),
    PerNoteManagement => per_note_management(channel, note, detach, reset),
});

tagged!(Place { Complete => complete, Start => start, Continue => continue_, End => end });

/// Counts each kind once, in the order in which it first came.
#[derive(Default)]
pub struct Drops(pub Vec<(Loss, usize)>);

impl Drops {
    pub fn add(&mut self, why: Loss) {
        match self.0.iter_mut().find(|(kind, _)| *kind == why) {
            Some((_, count)) => *count += 1,
            None => self.0.push((why, 1)),
        }
    }

    /// Keeps a message, or counts its loss.
    pub fn sort<'a>(&mut self, env: Env<'a>, frame: Frame, messages: &mut Vec<Term<'a>>) {
        match frame {
            Ok(wire) => messages.push(terms::wire(env, wire)),
            Err(why) => self.add(why),
        }
    }
}

impl Encoder for Drops {
    fn encode<'a>(&self, env: Env<'a>) -> Term<'a> {
        self.0
            .iter()
            .map(|&(why, count)| terms::dropped(env, why, count as u64))
            .collect::<Vec<_>>()
            .encode(env)
    }
}

fn truncated(Truncated { offset }: Truncated) -> rustler::Error {
    fault((atoms::truncated(), offset))
}

/// For calls that change state, and so take all of their input or none.
pub fn check(bytes: &[u8]) -> NifResult<()> {
    let cut_off = Packets::new(bytes).find_map(Result::err);
    cut_off.map_or(Ok(()), |Truncated { offset }| {
        Err(badarg(format!("the packet at offset {offset} is truncated")))
    })
}

pub fn split<'a>(env: Env<'a>, bytes: &[u8]) -> NifResult<Term<'a>> {
    let packets =
        Packets::new(bytes).map(|packet| packet.map(|packet| terms::binary(env, &packet)));
    Ok((atoms::ok(), packets.collect::<Result<Vec<_>, _>>().map_err(truncated)?).encode(env))
}

fn single(bytes: &[u8]) -> NifResult<Packet> {
    let packet =
        Packets::new(bytes).next().unwrap_or(Err(Truncated { offset: 0 })).map_err(truncated)?;
    if packet.len() == bytes.len() {
        Ok(packet)
    } else {
        Err(fault((atoms::wrong_length(), packet.len())))
    }
}

pub fn decode<'a>(env: Env<'a>, bytes: &[u8]) -> NifResult<Term<'a>> {
    let term = match Ump::decode(&single(bytes)?) {
        Ump::Midi1 { group, message } => {
            let tag = if message.status() >= 0xF0 { atoms::system() } else { atoms::midi1() };
            (tag, group, Message::from(&message).to_term(env)).encode(env)
        }
        Ump::Midi2 { group, message } => (atoms::midi2(), group, message.to_term(env)).encode(env),
        Ump::SysEx { stream: Stream::SysEx7 { group }, place, data } => {
            (atoms::sysex7(), group, place.to_term(env), data.to_term(env)).encode(env)
        }
        Ump::SysEx { stream: Stream::SysEx8 { group, id }, place, data } => {
            (atoms::sysex8(), group, id, place.to_term(env), data.to_term(env)).encode(env)
        }
        Ump::Raw(packet) => (atoms::raw(), terms::binary(env, &packet)).encode(env),
    };
    Ok((atoms::ok(), term).encode(env))
}

pub fn encode(term: Term<'_>) -> NifResult<Term<'_>> {
    let mut misfit = Misfit::default();
    let packet = from_term(term, &mut misfit)?.encode();
    misfit.or(packet).map(|packet| terms::binary(term.get_env(), &packet))
}

fn from_term<'a>(term: Term<'a>, misfit: &mut Misfit) -> NifResult<Ump<'a>> {
    let parts = parts(&term);
    let (stream, place, data) = match *parts {
        [tag, packet] if atoms::raw() == tag => {
            let bytes = Field::from_term(packet, "packet", misfit)?;
            return single(bytes).map(Ump::Raw).map_err(|_| badarg("not exactly one packet"));
        }
        [tag, group, message] if atoms::midi2() == tag => {
            let group = Field::from_term(group, "group", misfit)?;
            return Ok(Ump::Midi2 {
                group,
                message: Field::from_term(message, "MIDI 2.0 message", misfit)?,
            });
        }
        [tag, group, message] if atoms::midi1() == tag || atoms::system() == tag => {
            return match crate::message::to_wire(message)? {
                Wire::Short(message) if (message.status() >= 0xF0) == (atoms::system() == tag) => {
                    Ok(Ump::Midi1 { group: Field::from_term(group, "group", misfit)?, message })
                }
                _ => Err(badarg(
                    "`midi1` is for channel messages, `system` for the others, and `sysex7` for SysEx",
                )),
            };
        }
        [tag, group, place, data] if atoms::sysex7() == tag => {
            (Stream::SysEx7 { group: Field::from_term(group, "group", misfit)? }, place, data)
        }
        [tag, group, id, place, data] if atoms::sysex8() == tag => {
            let (group, id) = (
                Field::from_term(group, "group", misfit)?,
                Field::from_term(id, "stream id", misfit)?,
            );
            (Stream::SysEx8 { group, id }, place, data)
        }
        _ => return Err(badarg("not a known packet")),
    };
    Ok(Ump::SysEx {
        stream,
        place: Field::from_term(place, "place", misfit)?,
        data: Field::from_term(data, "data", misfit)?,
    })
}

pub fn from_bytes<'a>(env: Env<'a>, bytes: &[u8], options: Options) -> NifResult<Term<'a>> {
    let protocol = options.protocol(atoms::protocol()).unwrap_or_default();
    let mut packer = Packer::new(options.get(atoms::group())?, protocol, options.framing());
    let mut framer = Framer::new(options.get(atoms::max_sysex())?);
    let (mut packets, mut drops) = (Vec::new(), Drops::default());
    let mut keep = |packet: Packet| packets.extend_from_slice(&packet);
    let mut pack = |frame| match frame {
        Ok(Wire::Short(short)) => packer.short(short, &mut keep),
        Ok(sysex) => packer.sysex(sysex.to_vec()).for_each(&mut keep),
        Err(why) => drops.add(why),
    };
    framer.feed(bytes, &mut pack);
    framer.abandon(Loss::SysexAborted, &mut pack);
    if options.get(atoms::flush())? {
        packer.flush(&mut keep);
    }
    (0..packer.held()).for_each(|_| drops.add(Loss::Incomplete));
    Ok((terms::owned_binary(env, packets), drops).encode(env))
}

pub fn to_bytes<'a>(env: Env<'a>, bytes: &[u8], options: Options) -> NifResult<Term<'a>> {
    let mut unpacker = Unpacker::new(
        options.find(atoms::group()),
        options.framing(),
        options.get(atoms::max_sysex())?,
    );
    let (mut messages, mut drops) = (Vec::new(), Drops::default());
    let mut sort = |frame| drops.sort(env, frame, &mut messages);
    for packet in Packets::new(bytes) {
        match packet {
            Ok(packet) => unpacker.feed(packet, &mut sort),
            Err(_) => sort(Err(Loss::Malformed)),
        }
    }
    unpacker.finish(&mut |why| drops.add(why));
    Ok((messages, drops).encode(env))
}

pub fn sysex8<'a>(env: Env<'a>, payload: &[u8], (group, id): (u8, u8)) -> Term<'a> {
    let mut packets = Vec::new();
    Fragments::sysex8(group, id, payload).for_each(|packet| packets.extend_from_slice(&packet));
    terms::owned_binary(env, packets)
}
