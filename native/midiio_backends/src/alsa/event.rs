//! Converts between MIDI messages and the sequencer events that the kernel reads and writes.
//!
//! The libraries are not used for this. alsa-lib's buffers hide how much of a batch was written,
//! and the `alsa` crate follows a pointer that another program can put into an event.
//!
//! An event is `struct snd_seq_event` of `<sound/asequencer.h>`. It is handled here as words of
//! four bytes, in native byte order:
//!
//! | words | contents |
//! |---|---|
//! | 0 | type, flags, tag and queue |
//! | 1 and 2 | the timestamp, as seconds and nanoseconds |
//! | 3 | the source's client and port, and the destination's client and port |
//! | 4 to 6 | the data, whose layout depends on the type |
//!
//! The bytes of a SysEx follow its event as a *payload*. A MIDI 2.0 client's events have one more
//! word of data, so that any Universal MIDI Packet fits.

use std::fmt;
use std::time::Duration;

use midiio_core::message::Message;
use midiio_core::range::split14;
use midiio_core::raw_message::ShortMessage;
use midiio_core::ump::{Fragment, Packet};

use self::event_type::*;
use super::kernel::SeqAddress;
use crate::WireFormat;

/// The types of events, named as in the header without `SNDRV_SEQ_EVENT_`.
pub mod event_type {
    /// A note with a duration, which only a queue can play.
    pub const NOTE: u8 = 5;
    pub const NOTEON: u8 = 6;
    pub const NOTEOFF: u8 = 7;
    pub const KEYPRESS: u8 = 8;
    pub const CONTROLLER: u8 = 10;
    pub const PGMCHANGE: u8 = 11;
    pub const CHANPRESS: u8 = 12;
    pub const PITCHBEND: u8 = 13;
    pub const CONTROL14: u8 = 14;
    pub const NONREGPARAM: u8 = 15;
    pub const REGPARAM: u8 = 16;
    pub const SONGPOS: u8 = 20;
    pub const SONGSEL: u8 = 21;
    pub const QFRAME: u8 = 22;
    pub const START: u8 = 30;
    pub const CONTINUE: u8 = 31;
    pub const STOP: u8 = 32;
    pub const CLOCK: u8 = 36;
    /// This stands for the status byte F9, which MIDI leaves undefined.
    pub const TICK: u8 = 37;
    pub const TUNE_REQUEST: u8 = 40;
    pub const RESET: u8 = 41;
    pub const SENSING: u8 = 42;
    pub const PORT_EXIT: u8 = 64;
    pub const SYSEX: u8 = 130;
}

/// The size of an event, and of a cell in a client's pool.
pub const CELL_BYTES: usize = 28;
/// The size of every event that a MIDI 2.0 client reads or writes.
const PACKET_CELL_BYTES: usize = 32;
/// The destination that stands for all the subscribers of the source.
pub const ALL_SUBSCRIBERS: SeqAddress = SeqAddress { client: 254, port: 253 };
/// The queue number that asks for immediate delivery.
const QUEUE_DIRECT: u8 = 253;

// The bits of an event's flags.
const FLAG_TIMESTAMP_REAL: u8 = 0x01;
const FLAG_LENGTH_MASK: u8 = 0x0C;
const FLAG_LENGTH_VARIABLE: u8 = 0x04;
const FLAG_UMP: u8 = 0x20;

// The message types of packets, which are the high four bits of the first byte.
const UMP_SYSEX7: u8 = 0x3;
const UMP_MIDI2_VOICE: u8 = 0x4;
// The opcodes of MIDI 2.0 voice packets, which are the high four bits of the second byte.
const UMP_RPN: u8 = 0x2;
const UMP_NRPN: u8 = 0x3;
const UMP_PROGRAM_CHANGE: u8 = 0xC;

/// The sequencer's pitch bend is signed, and MIDI's has its centre at this value.
const PITCH_BEND_CENTER: i32 = 8192;
pub const MIDI_CHANNELS: u8 = 16;
/// Each controller below this number has its low seven bits in the controller this much higher.
const CONTROLLER_LSB_OFFSET: u8 = 32;

/// A short message fits inside its event. Any other piece is sent as a payload.
fn payload_len(piece: &[u8]) -> usize {
    if ShortMessage::from_slice(piece).is_some() { 0 } else { piece.len() }
}

/// Returns how many cells a piece may take in a receiver's pool.
#[inline(always)]
pub fn cells(wire_format: WireFormat, piece: &[u8]) -> usize {
    if wire_format == WireFormat::Bytes {
        return 1 + payload_len(piece).div_ceil(CELL_BYTES);
    }
    // The kernel converts packets for a MIDI 1.0 receiver. A SysEx packet becomes an event with a
    // payload, and a parameter or a program change with its bank becomes up to four events.
    match *piece {
        [first, ..] if first >> 4 == UMP_SYSEX7 => 2,
        [first, second, ..]
            if first >> 4 == UMP_MIDI2_VOICE
                && matches!(second >> 4, UMP_RPN | UMP_NRPN | UMP_PROGRAM_CHANGE) =>
        {
            4
        }
        _ => 1,
    }
}

/// Returns how many bytes [`encode`] produces for a piece.
pub fn encoded_len(wire_format: WireFormat, piece: &[u8]) -> usize {
    match wire_format {
        WireFormat::Packets => PACKET_CELL_BYTES,
        WireFormat::Bytes => CELL_BYTES + payload_len(piece),
    }
}

/// Appends the event for a piece to `out`, together with its payload.
#[inline]
pub fn encode(
    wire_format: WireFormat,
    piece: &[u8],
    from: SeqAddress,
    to: SeqAddress,
    out: &mut Vec<u8>,
) {
    if wire_format == WireFormat::Packets {
        let mut event = [[0; 4]; PACKET_CELL_BYTES / 4];
        let [header, _, _, addresses, words @ ..] = &mut event;
        *header = [0, FLAG_UMP, 0, QUEUE_DIRECT];
        *addresses = [from.client, from.port, to.client, to.port];
        for (word, bytes) in words.iter_mut().zip(piece.as_chunks().0) {
            *word = u32::from_be_bytes(*bytes).to_ne_bytes();
        }
        out.extend_from_slice(event.as_flattened());
    } else if let Some(message) = ShortMessage::from_slice(piece) {
        let event = encode_cell(Message::from(&message), from, to);
        out.extend_from_slice(event.as_flattened());
    } else {
        let event = encode_cell(Message::SysEx { payload: piece }, from, to);
        out.extend_from_slice(event.as_flattened());
        out.extend_from_slice(piece);
    }
}

/// Returns the event for a message. For a SysEx it holds only the length of the payload, which the
/// caller must append.
#[inline]
pub fn encode_cell(message: Message, from: SeqAddress, to: SeqAddress) -> [[u8; 4]; 7] {
    let note_event =
        |kind, channel, note, velocity| (kind, [[channel, note, velocity, 0], [0; 4], [0; 4]]);
    let control_event = |kind, channel, parameter: u8, value: i32| {
        (kind, [[channel, 0, 0, 0], u32::from(parameter).to_ne_bytes(), value.to_ne_bytes()])
    };
    let empty_event = |kind| (kind, [[0; 4]; 3]);
    let (kind, data) = match message {
        Message::NoteOn { channel, note, velocity } => note_event(NOTEON, channel, note, velocity),
        Message::NoteOff { channel, note, velocity } => {
            note_event(NOTEOFF, channel, note, velocity)
        }
        Message::PolyPressure { channel, note, value } => {
            note_event(KEYPRESS, channel, note, value)
        }
        Message::ControlChange { channel, controller, value } => {
            control_event(CONTROLLER, channel, controller, value.into())
        }
        Message::ProgramChange { channel, program } => {
            control_event(PGMCHANGE, channel, 0, program.into())
        }
        Message::ChannelPressure { channel, value } => {
            control_event(CHANPRESS, channel, 0, value.into())
        }
        Message::PitchBend { channel, value } => {
            control_event(PITCHBEND, channel, 0, i32::from(value) - PITCH_BEND_CENTER)
        }
        Message::SongPosition { beats } => control_event(SONGPOS, 0, 0, beats.into()),
        Message::SongSelect { song } => control_event(SONGSEL, 0, 0, song.into()),
        Message::QuarterFrame { piece, value } => {
            control_event(QFRAME, 0, 0, (piece << 4 | value).into())
        }
        Message::Start => empty_event(START),
        Message::Continue => empty_event(CONTINUE),
        Message::Stop => empty_event(STOP),
        Message::Clock => empty_event(CLOCK),
        Message::TuneRequest => empty_event(TUNE_REQUEST),
        Message::Reset => empty_event(RESET),
        Message::ActiveSensing => empty_event(SENSING),
        Message::SysEx { payload } => {
            (SYSEX, [(payload.len() as u32).to_ne_bytes(), [0; 4], [0; 4]])
        }
    };
    let flags = if kind == SYSEX { FLAG_LENGTH_VARIABLE } else { 0 };
    let header = [kind, flags, 0, QUEUE_DIRECT];
    let addresses = [from.client, from.port, to.client, to.port];
    let [first, second, third] = data;
    [header, [0; 4], [0; 4], addresses, first, second, third]
}

/// An event that was read from the kernel. It borrows its payload from the read buffer.
pub struct SeqEvent<'a> {
    /// One of the constants in [`event_type`], or a type that we ignore.
    pub kind: u8,
    pub from: SeqAddress,
    pub to_port: u8,
    /// An event that holds a packet needs no decoding.
    pub packet: Option<Packet>,
    /// The number of the queue that stamped the event, and that queue's time.
    pub timestamp: Option<(u8, Duration)>,
    data: [[u8; 4]; 3],
    payload: Option<&'a [u8]>,
}

/// The error for a MIDI event that no valid MIDI message can represent.
pub struct InvalidSeqEvent;

impl fmt::Display for InvalidSeqEvent {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("the sequencer event is not a valid MIDI message")
    }
}

/// Splits the result of one read into events. It stops at an event that is incomplete.
pub fn parse(mut bytes: &[u8], wire_format: WireFormat) -> impl Iterator<Item = SeqEvent<'_>> {
    let cell_bytes = match wire_format {
        WireFormat::Packets => PACKET_CELL_BYTES,
        WireFormat::Bytes => CELL_BYTES,
    };
    std::iter::from_fn(move || {
        let (cell, rest) = bytes.split_at_checked(cell_bytes)?;
        let (words, _) = cell.as_chunks::<4>();
        let (&[header, seconds, nanos, addresses], body) = words.split_first_chunk::<4>()?;
        let [kind, flags, _tag, queue] = header;
        let [client, port, _to_client, to_port] = addresses;
        let data = *body.first_chunk::<3>()?;

        let payload = if flags & FLAG_LENGTH_MASK == FLAG_LENGTH_VARIABLE {
            let len = u32::from_ne_bytes(data[0]) as usize;
            // When it is read, a payload is padded to a whole number of cells.
            bytes = rest.get(len.next_multiple_of(cell_bytes)..)?;
            rest.get(..len)
        } else {
            bytes = rest;
            None
        };

        let packet = match body.first_chunk::<4>() {
            Some(words) if flags & FLAG_UMP != 0 => {
                let big_endian = words.map(|word| u32::from_ne_bytes(word).to_be_bytes());
                Packet::first_of(big_endian.as_flattened())
            }
            _ => None,
        };
        let timestamp = (flags & FLAG_TIMESTAMP_REAL != 0).then(|| {
            (queue, Duration::new(u32::from_ne_bytes(seconds).into(), u32::from_ne_bytes(nanos)))
        });
        let from = SeqAddress { client, port };
        Some(SeqEvent { kind, from, to_port, packet, timestamp, data, payload })
    })
}

impl SeqEvent<'_> {
    pub fn is_sysex(&self) -> bool {
        match &self.packet {
            Some(packet) => Fragment::of(packet).is_some(),
            None => self.kind == SYSEX,
        }
    }

    /// Returns the port that an announcement is about.
    pub const fn announced_port(&self) -> SeqAddress {
        let [[client, port, ..], ..] = self.data;
        SeqAddress { client, port }
    }

    /// Calls `emit` with the bytes of each message that the event stands for. A 14-bit controller
    /// or a parameter stands for several, and an event that is not MIDI stands for none.
    pub fn decode(&self, emit: &mut impl FnMut(&[u8])) -> Result<(), InvalidSeqEvent> {
        let [[channel, note, velocity, _], parameter, value] = self.data;
        let (parameter, value) = (i32::from_ne_bytes(parameter), i32::from_ne_bytes(value));
        let to_u8 = |value: i32| u8::try_from(value).map_err(|_| InvalidSeqEvent);
        let to_u16 = |value: i32| u16::try_from(value).map_err(|_| InvalidSeqEvent);
        let to_lsb_msb = |value| split14("", to_u16(value)?).map_err(|_| InvalidSeqEvent);
        let message = match self.kind {
            SYSEX => {
                emit(self.payload.ok_or(InvalidSeqEvent)?);
                return Ok(());
            }
            NOTEON => Message::NoteOn { channel, note, velocity },
            NOTEOFF => Message::NoteOff { channel, note, velocity },
            KEYPRESS => Message::PolyPressure { channel, note, value: velocity },
            CONTROL14
                if (0..CONTROLLER_LSB_OFFSET.into()).contains(&parameter)
                    && channel < MIDI_CHANNELS =>
            {
                let ([lsb, msb], controller) = (to_lsb_msb(value)?, to_u8(parameter)?);
                emit(&ShortMessage::control_change(channel, controller, msb));
                let controller = controller + CONTROLLER_LSB_OFFSET;
                Message::ControlChange { channel, controller, value: lsb }
            }
            CONTROLLER | CONTROL14 => Message::ControlChange {
                channel,
                controller: to_u8(parameter)?,
                value: to_u8(value)?,
            },
            PGMCHANGE => Message::ProgramChange { channel, program: to_u8(value)? },
            CHANPRESS => Message::ChannelPressure { channel, value: to_u8(value)? },
            PITCHBEND => Message::PitchBend {
                channel,
                value: to_u16(value.saturating_add(PITCH_BEND_CENTER))?,
            },
            NONREGPARAM | REGPARAM if channel < MIDI_CHANNELS => {
                let [index, bank] = to_lsb_msb(parameter)?;
                // This checks that the value fits in 14 bits.
                to_lsb_msb(value)?;
                let (registered, value) = (self.kind == REGPARAM, to_u16(value)?);
                for message in &ShortMessage::parameter(channel, registered, [bank, index], value) {
                    emit(message);
                }
                return Ok(());
            }
            SONGPOS => Message::SongPosition { beats: to_u16(value)? },
            SONGSEL => Message::SongSelect { song: to_u8(value)? },
            QFRAME => {
                let byte = to_u8(value)?;
                Message::QuarterFrame { piece: byte >> 4, value: byte & 0x0F }
            }
            START => Message::Start,
            CONTINUE => Message::Continue,
            STOP => Message::Stop,
            CLOCK => Message::Clock,
            TUNE_REQUEST => Message::TuneRequest,
            RESET => Message::Reset,
            SENSING => Message::ActiveSensing,
            // A parameter only gets here if its channel is out of range.
            NOTE | TICK | NONREGPARAM | REGPARAM => return Err(InvalidSeqEvent),
            _ => return Ok(()),
        };
        emit(&message.to_raw().map_err(|_| InvalidSeqEvent)?);
        Ok(())
    }
}
