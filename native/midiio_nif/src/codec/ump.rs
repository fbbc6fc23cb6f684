//! The NIFs behind `midiio_ump`. They split, decode and encode Universal MIDI Packets, and convert
//! whole buffers between packets and MIDI 1.0 bytes. They keep no state between calls; the
//! converters that do are in [`super::streaming`].

use midiio_core::framer::{Frame, Framer};
use midiio_core::loss::Loss;
use midiio_core::message::Message;
use midiio_core::raw_message::{RawMessage, ShortMessage};
use midiio_core::status;
use midiio_core::ump::{
    FragmentPosition, Fragments, Midi2Voice, Packer, Packet, Packets, SysexStream, TruncatedPacket,
    Ump, Unpacker,
};
use rustler::{Atom, Binary, Encoder, Env, NifResult, Term};

use crate::error::{badarg, error_tuple};
use crate::fields::{DeferredRangeError, TermField, tagged, tuple_elements};
use crate::terms::OptionMap;
use crate::{atoms, terms};

tagged!(Midi2Voice {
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

tagged!(FragmentPosition {
    Complete => complete,
    Start => start,
    Continue => continue_,
    End => end,
});

/// Counts the losses of one call by reason. It encodes as a list with one `{dropped, Reason,
/// Count}` for each reason, in the order of first occurrence.
#[derive(Default)]
pub struct DropCounts(pub Vec<(Loss, usize)>);

impl DropCounts {
    pub fn add(&mut self, loss: Loss) {
        match self.0.iter_mut().find(|(counted, _)| *counted == loss) {
            Some((_, count)) => *count += 1,
            None => self.0.push((loss, 1)),
        }
    }

    /// Appends the frame to `messages` if it is a message, and counts it if it is a loss.
    pub fn collect_frame<'a>(&mut self, env: Env<'a>, frame: Frame, messages: &mut Vec<Term<'a>>) {
        match frame {
            Ok(message) => messages.push(terms::raw_message(env, message)),
            Err(loss) => self.add(loss),
        }
    }
}

impl Encoder for DropCounts {
    fn encode<'a>(&self, env: Env<'a>) -> Term<'a> {
        let drops: Vec<_> =
            self.0.iter().map(|&(loss, count)| terms::dropped(env, loss, count as u64)).collect();
        drops.encode(env)
    }
}

fn truncated_error(TruncatedPacket { offset }: TruncatedPacket) -> rustler::Error {
    error_tuple((atoms::truncated(), offset))
}

/// Fails with `badarg` if the last packet is truncated. An operation that changes state calls this
/// first, so that it takes either all of its input or none.
pub fn check_whole_packets(bytes: &[u8]) -> NifResult<()> {
    match Packets::new(bytes).find_map(Result::err) {
        Some(TruncatedPacket { offset }) => {
            Err(badarg(format!("the packet at offset {offset} is truncated")))
        }
        None => Ok(()),
    }
}

pub fn check<'a>(env: Env<'a>, packets: Binary) -> NifResult<Term<'a>> {
    check_whole_packets(&packets)?;
    Ok(atoms::ok().encode(env))
}

pub fn split<'a>(env: Env<'a>, bytes: Binary) -> NifResult<Term<'a>> {
    let mut packets = Vec::new();
    for packet in Packets::new(&bytes) {
        packets.push(terms::binary(env, &packet.map_err(truncated_error)?));
    }
    Ok((atoms::ok(), packets).encode(env))
}

fn exactly_one_packet(bytes: &[u8]) -> NifResult<Packet> {
    match Packets::new(bytes).next() {
        Some(Ok(packet)) if packet.len() == bytes.len() => Ok(packet),
        Some(Ok(packet)) => Err(error_tuple((atoms::wrong_length(), packet.len()))),
        Some(Err(truncated)) => Err(truncated_error(truncated)),
        None => Err(truncated_error(TruncatedPacket { offset: 0 })),
    }
}

/// UMP has one message type for MIDI 1.0 channel messages and another for system messages.
fn short_message_tag(message: ShortMessage) -> Atom {
    if message.status() >= status::SYSEX_START { atoms::system() } else { atoms::midi1() }
}

pub fn decode<'a>(env: Env<'a>, bytes: Binary) -> NifResult<Term<'a>> {
    let term = match Ump::decode(&exactly_one_packet(&bytes)?) {
        Ump::Midi1 { group, message } => {
            (short_message_tag(message), group, Message::from(&message).to_term(env)).encode(env)
        }
        Ump::Midi2 { group, message } => (atoms::midi2(), group, message.to_term(env)).encode(env),
        Ump::SysEx { stream: SysexStream::SysEx7 { group }, position, data } => {
            (atoms::sysex7(), group, position.to_term(env), data.to_term(env)).encode(env)
        }
        Ump::SysEx { stream: SysexStream::SysEx8 { group, id }, position, data } => {
            (atoms::sysex8(), group, id, position.to_term(env), data.to_term(env)).encode(env)
        }
        Ump::Raw(packet) => (atoms::raw(), terms::binary(env, &packet)).encode(env),
    };
    Ok((atoms::ok(), term).encode(env))
}

pub fn encode<'a>(env: Env<'a>, term: Term<'a>) -> NifResult<Term<'a>> {
    let mut overflow = DeferredRangeError::default();
    let ump = ump_from_term(term, &mut overflow)?;
    let packet = overflow.check(ump.encode())?;
    Ok(terms::binary(env, &packet))
}

/// The input size of [`encode`]. A SysEx inside a `midi1` or `system` tuple is refused, but only
/// after its payload has been read.
pub fn payload_size(packet: Term) -> usize {
    match *tuple_elements(&packet) {
        [_, _, message] => super::message::payload_size(message),
        _ => 0,
    }
}

fn ump_from_term<'a>(term: Term<'a>, overflow: &mut DeferredRangeError) -> NifResult<Ump<'a>> {
    match *tuple_elements(&term) {
        [tag, packet] if atoms::raw() == tag => {
            let bytes = TermField::from_term(packet, "packet", overflow)?;
            exactly_one_packet(bytes).map(Ump::Raw).map_err(|_| badarg("not exactly one packet"))
        }
        [tag, group, message] if atoms::midi2() == tag => Ok(Ump::Midi2 {
            group: TermField::from_term(group, "group", overflow)?,
            message: TermField::from_term(message, "MIDI 2.0 message", overflow)?,
        }),
        [tag, group, message] if atoms::midi1() == tag || atoms::system() == tag => {
            let message = short_message_from_term(tag, message)?;
            Ok(Ump::Midi1 { group: TermField::from_term(group, "group", overflow)?, message })
        }
        [tag, group, position, data] if atoms::sysex7() == tag => {
            let group = TermField::from_term(group, "group", overflow)?;
            sysex_from_terms(SysexStream::SysEx7 { group }, position, data, overflow)
        }
        [tag, group, id, position, data] if atoms::sysex8() == tag => {
            let group = TermField::from_term(group, "group", overflow)?;
            let id = TermField::from_term(id, "stream id", overflow)?;
            sysex_from_terms(SysexStream::SysEx8 { group, id }, position, data, overflow)
        }
        _ => Err(badarg("not a known packet")),
    }
}

fn short_message_from_term(tag: Term, message: Term) -> NifResult<ShortMessage> {
    match crate::message::to_raw(message)? {
        RawMessage::Short(short) if short_message_tag(short) == tag => Ok(short),
        _ => Err(badarg(
            "`midi1` is for channel messages, `system` for the others, and `sysex7` for SysEx",
        )),
    }
}

fn sysex_from_terms<'a>(
    stream: SysexStream,
    position: Term<'a>,
    data: Term<'a>,
    overflow: &mut DeferredRangeError,
) -> NifResult<Ump<'a>> {
    Ok(Ump::SysEx {
        stream,
        position: TermField::from_term(position, "place", overflow)?,
        data: TermField::from_term(data, "data", overflow)?,
    })
}

/// Converts a whole MIDI 1.0 byte stream, and returns `{Packets, Drops}`. No more input will
/// follow, so whatever is unfinished at the end counts as a drop.
pub fn from_bytes<'a>(env: Env<'a>, bytes: Binary, options: OptionMap) -> NifResult<Term<'a>> {
    let protocol = options.protocol(atoms::protocol()).unwrap_or_default();
    let mut packer = Packer::new(options.get(atoms::group())?, protocol, options.framing());
    let mut framer = Framer::new(options.get(atoms::max_sysex())?);
    let mut packets = Vec::new();
    let mut drops = DropCounts::default();
    let mut append = |packet: Packet| packets.extend_from_slice(&packet);
    let mut pack = |frame| match frame {
        Ok(RawMessage::Short(short)) => packer.pack_short(short, &mut append),
        Ok(sysex) => packer.pack_sysex(sysex.to_vec()).for_each(&mut append),
        Err(loss) => drops.add(loss),
    };
    framer.feed(&bytes, &mut pack);
    framer.abandon(Loss::SysexAborted, &mut pack);
    if options.get(atoms::flush())? {
        packer.flush(&mut append);
    }
    for _ in 0..packer.pending_count() {
        drops.add(Loss::Incomplete);
    }
    Ok((terms::owned_binary(env, packets), drops).encode(env))
}

/// Converts a whole buffer of packets to MIDI 1.0, and returns `{Messages, Drops}`.
pub fn to_bytes<'a>(env: Env<'a>, packets: Binary, options: OptionMap) -> NifResult<Term<'a>> {
    let only_group = options.find(atoms::group());
    let max_sysex = options.get(atoms::max_sysex())?;
    let mut unpacker = Unpacker::new(only_group, options.framing(), max_sysex);
    let mut messages = Vec::new();
    let mut drops = DropCounts::default();
    let mut collect = |frame| drops.collect_frame(env, frame, &mut messages);
    for packet in Packets::new(&packets) {
        match packet {
            Ok(packet) => unpacker.feed(packet, &mut collect),
            Err(_) => collect(Err(Loss::Malformed)),
        }
    }
    unpacker.finish(&mut |loss| drops.add(loss));
    Ok((messages, drops).encode(env))
}

/// Splits a payload into SysEx8 packets, and returns them as one binary.
pub fn sysex8<'a>(env: Env<'a>, payload: Binary, group: u8, stream_id: u8) -> NifResult<Term<'a>> {
    let mut packets = Vec::new();
    for packet in Fragments::sysex8(group, stream_id, payload.as_slice()) {
        packets.extend_from_slice(&packet);
    }
    Ok(terms::owned_binary(env, packets))
}
