//! The sequencer's events, as the bytes that the kernel reads and writes.
//!
//! alsa-lib's buffers hide how much of a batch was written, and the `alsa` crate follows a pointer
//! that another program can put into an event. So events are made and read here.

use std::time::Duration;

use midiio_core::message::Message;
use midiio_core::range::split14;
use midiio_core::ump::{Fragment, Packet};
use midiio_core::wire::{Short, Wire};

use super::kernel::Address;
use crate::Cargo;

/// The size of an event, and of a cell in a client's pool.
pub const CELL: usize = 28;
/// For a client that takes packets, every event has this size.
const PACKET_CELL: usize = 32;
pub const SUBSCRIBERS: Address = Address { client: 254, port: 253 };
pub const PORT_EXIT: u8 = 64;
const SYSEX: u8 = 130;
const DIRECT_QUEUE: u8 = 253;
const LENGTH_MASK: u8 = 0x0C;
const VARIABLE_LENGTH: u8 = 0x04;
const REAL_TIME_STAMP: u8 = 0x01;
const HOLDS_PACKET: u8 = 0x20;
const BEND_CENTER: i32 = 8192;

/// The bytes that follow a piece's event: none of one short message, and all of any other piece.
fn attached_len(piece: &[u8]) -> usize {
    if Short::from_slice(piece).is_some() { 0 } else { piece.len() }
}

/// The cells that a piece takes up in a receiver's pool.
#[inline(always)]
pub fn cells(cargo: Cargo, piece: &[u8]) -> usize {
    match (cargo, piece) {
        (Cargo::Bytes, _) => 1 + attached_len(piece).div_ceil(CELL),
        // For a receiver of MIDI 1.0, a SysEx packet is two, and a parameter four.
        (Cargo::Packets, [0x30..0x40, ..]) => 2,
        (Cargo::Packets, [0x40..0x50, 0x20..0x40 | 0xC0..0xD0, ..]) => 4,
        (Cargo::Packets, _) => 1,
    }
}

pub fn encoded_len(cargo: Cargo, piece: &[u8]) -> usize {
    if cargo == Cargo::Packets { PACKET_CELL } else { CELL + attached_len(piece) }
}

#[inline]
pub fn encode(cargo: Cargo, piece: &[u8], from: Address, to: Address, out: &mut Vec<u8>) {
    if cargo == Cargo::Packets {
        let mut event = [[0; 4]; PACKET_CELL / 4];
        let [head, _, _, route, words @ ..] = &mut event;
        *head = [0, HOLDS_PACKET, 0, DIRECT_QUEUE];
        *route = [from.client, from.port, to.client, to.port];
        for (word, bytes) in words.iter_mut().zip(piece.as_chunks().0) {
            *word = u32::from_be_bytes(*bytes).to_ne_bytes();
        }
        return out.extend_from_slice(event.as_flattened());
    }
    match Short::from_slice(piece) {
        Some(short) => out.extend_from_slice(cell(Message::from(&short), from, to).as_flattened()),
        None => {
            out.extend_from_slice(cell(Message::SysEx { payload: piece }, from, to).as_flattened());
            out.extend_from_slice(piece);
        }
    }
}

/// Of a SysEx it holds only the length of the bytes that follow it.
#[inline]
pub fn cell(message: Message, from: Address, to: Address) -> [[u8; 4]; 7] {
    let note =
        |kind, channel, note, velocity| (kind, [[channel, note, velocity, 0], [0; 4], [0; 4]]);
    let control = |kind, channel, parameter: u8, value: i32| {
        (kind, [[channel, 0, 0, 0], u32::from(parameter).to_ne_bytes(), value.to_ne_bytes()])
    };
    let bare = |kind| (kind, [[0; 4]; 3]);
    let (kind, data) = match message {
        Message::NoteOn { channel, note: key, velocity } => note(6, channel, key, velocity),
        Message::NoteOff { channel, note: key, velocity } => note(7, channel, key, velocity),
        Message::PolyPressure { channel, note: key, value } => note(8, channel, key, value),
        Message::ControlChange { channel, controller, value } => {
            control(10, channel, controller, value.into())
        }
        Message::ProgramChange { channel, program } => control(11, channel, 0, program.into()),
        Message::ChannelPressure { channel, value } => control(12, channel, 0, value.into()),
        Message::PitchBend { channel, value } => {
            control(13, channel, 0, i32::from(value) - BEND_CENTER)
        }
        Message::SongPosition { beats } => control(20, 0, 0, beats.into()),
        Message::SongSelect { song } => control(21, 0, 0, song.into()),
        Message::QuarterFrame { piece, value } => control(22, 0, 0, (piece << 4 | value).into()),
        Message::Start => bare(30),
        Message::Continue => bare(31),
        Message::Stop => bare(32),
        Message::Clock => bare(36),
        Message::TuneRequest => bare(40),
        Message::Reset => bare(41),
        Message::ActiveSensing => bare(42),
        Message::SysEx { payload } => {
            (SYSEX, [(payload.len() as u32).to_ne_bytes(), [0; 4], [0; 4]])
        }
    };
    let flags = if kind == SYSEX { VARIABLE_LENGTH } else { 0 };
    let [first, second, third] = data;
    [
        [kind, flags, 0, DIRECT_QUEUE],
        [0; 4],
        [0; 4],
        [from.client, from.port, to.client, to.port],
        first,
        second,
        third,
    ]
}

pub struct Event<'a> {
    pub kind: u8,
    pub from: Address,
    pub to_port: u8,
    pub packet: Option<Packet>,
    /// With the queue whose time it is.
    pub stamp: Option<(u8, Duration)>,
    data: [[u8; 4]; 3],
    attached: Option<&'a [u8]>,
}

/// A MIDI event with a field that no message can hold.
pub struct Invalid;

/// The events in what one read returned.
pub fn split(mut bytes: &[u8], cargo: Cargo) -> impl Iterator<Item = Event<'_>> {
    let size = if cargo == Cargo::Packets { PACKET_CELL } else { CELL };
    std::iter::from_fn(move || {
        let (cell, rest) = bytes.split_at_checked(size)?;
        let ([head, seconds, nanos, route], body) =
            cell.as_chunks::<4>().0.split_first_chunk::<4>()?;
        let ([kind, flags, _, queue], [client, port, _, to_port]) = (*head, *route);
        let data @ [first, ..] = *body.first_chunk::<3>()?;
        let len =
            (flags & LENGTH_MASK == VARIABLE_LENGTH).then(|| u32::from_ne_bytes(first) as usize);
        bytes = rest.get(len.unwrap_or(0).next_multiple_of(size)..)?;
        let words = body.first_chunk::<4>().filter(|_| flags & HOLDS_PACKET != 0);
        let words = words.map(|words| words.map(|word| u32::from_ne_bytes(word).to_be_bytes()));
        let [seconds, nanos] = [seconds, nanos].map(|word| u32::from_ne_bytes(*word));
        Some(Event {
            kind,
            from: Address { client, port },
            to_port,
            packet: words.and_then(|words| Packet::first_of(words.as_flattened())),
            stamp: (flags & REAL_TIME_STAMP != 0)
                .then(|| (queue, Duration::new(seconds.into(), nanos))),
            data,
            attached: len.and_then(|len| rest.get(..len)),
        })
    })
}

impl Event<'_> {
    pub fn is_sysex(&self) -> bool {
        self.packet.as_ref().map_or(self.kind == SYSEX, |packet| Fragment::of(packet).is_some())
    }

    /// The port that an announcement is about.
    pub const fn subject(&self) -> Address {
        let [[client, port, ..], ..] = self.data;
        Address { client, port }
    }

    /// Emits the bytes of each message that the event stands for. Events that are not MIDI have none.
    pub fn decode(&self, emit: &mut impl FnMut(&[u8])) -> Result<(), Invalid> {
        let [[channel, note, velocity, _], parameter, value] = self.data;
        let (parameter, value) = (i32::from_ne_bytes(parameter), i32::from_ne_bytes(value));
        let byte = |value: i32| u8::try_from(value).map_err(|_| Invalid);
        let word = |value: i32| u16::try_from(value).map_err(|_| Invalid);
        let halves = |value| split14("", word(value)?).map_err(|_| Invalid);
        let message = match self.kind {
            SYSEX => return self.attached.map(emit).ok_or(Invalid),
            6 => Message::NoteOn { channel, note, velocity },
            7 => Message::NoteOff { channel, note, velocity },
            8 => Message::PolyPressure { channel, note, value: velocity },
            // Only controllers below 32 have a low half.
            14 if (0..32).contains(&parameter) && channel < 16 => {
                let ([low, high], controller) = (halves(value)?, byte(parameter)?);
                emit(&Short::control_change(channel, controller, high));
                Message::ControlChange { channel, controller: controller + 32, value: low }
            }
            10 | 14 => Message::ControlChange {
                channel,
                controller: byte(parameter)?,
                value: byte(value)?,
            },
            11 => Message::ProgramChange { channel, program: byte(value)? },
            12 => Message::ChannelPressure { channel, value: byte(value)? },
            13 => Message::PitchBend { channel, value: word(value.saturating_add(BEND_CENTER))? },
            15 | 16 if channel < 16 => {
                let ([index, bank], _) = (halves(parameter)?, halves(value)?);
                Short::parameter(channel, self.kind == 16, [bank, index], word(value)?)
                    .iter()
                    .for_each(|short| emit(short));
                return Ok(());
            }
            20 => Message::SongPosition { beats: word(value)? },
            21 => Message::SongSelect { song: byte(value)? },
            22 => Message::QuarterFrame { piece: byte(value)? >> 4, value: byte(value)? & 0x0F },
            30 => Message::Start,
            31 => Message::Continue,
            32 => Message::Stop,
            36 => Message::Clock,
            40 => Message::TuneRequest,
            41 => Message::Reset,
            42 => Message::ActiveSensing,
            // A note with a length, which only a queue can play; a bad parameter; the undefined F9.
            5 | 15 | 16 | 37 => return Err(Invalid),
            _ => return Ok(()),
        };
        message.to_wire().map(|wire: Wire| emit(&wire)).map_err(|_| Invalid)
    }
}
