//! MIDI as data: parsing, validation and translation of messages, with no I/O and no `unsafe`.
//!
//! This is the lowest of midiio's four crates. The backends, the port engines and the NIF rely on
//! it for the rules of the protocol. Nothing here reads a clock or starts a thread, so the caller
//! decides when a time-out has passed.
//!
//! # Messages
//!
//! A MIDI 1.0 message is a *status byte* (hexadecimal 80 to FF) followed by *data bytes* (00 to
//! 7F). [`status`] names the status bytes. There are three sorts of message:
//!
//! - A *channel message*, such as a note-on, addresses one of 16 channels.
//! - A *system message* addresses the whole device. The *real-time* ones, such as clock, are one
//!   byte long and may appear in the middle of any other message.
//! - A *SysEx* (system exclusive) message is a system message of any length. It consists of F0, a
//!   *payload* of data bytes, and F7.
//!
//! This crate calls every message other than SysEx a *short message*, because it has at most three
//! bytes. A message has two representations. [`RawMessage`](raw_message::RawMessage) holds its
//! exact bytes, known to be valid, and is what ports queue and deliver.
//! [`Message`](message::Message) is a view of it with named fields.
//!
//! ```
//! use midiio_core::{message::Message, raw_message::RawMessage};
//!
//! let raw = RawMessage::parse(&[0x90, 60, 100])?;
//! assert_eq!(Message::of(&raw), Some(Message::NoteOn { channel: 0, note: 60, velocity: 100 }));
//! # Ok::<(), midiio_core::message::ParseError>(())
//! ```
//!
//! # Byte streams
//!
//! A driver delivers bytes in chunks that need not match the boundaries of messages. A sender may
//! also use *running status*, which omits a status byte that repeats the previous one. *Framing*
//! recovers whole messages from such a stream. [`scanner`] is the state machine that does it, and
//! [`framer`] adds the buffer for SysEx.
//!
//! Streaming types all work the same way. Their `feed` method takes input, and calls an `emit`
//! closure once for each result. Invalid input never stops a stream: it is reported as a
//! [`Loss`](loss::Loss), and parsing continues with the next message.
//!
//! ```
//! use midiio_core::framer::Framer;
//!
//! let mut framer = Framer::new(1024);
//! let mut messages = Vec::new();
//! // Two notes in running status, with a clock byte inside the first.
//! for chunk in [&[0x90, 60, 0xF8][..], &[100, 64, 100]] {
//!     framer.feed(chunk, &mut |frame| messages.extend(frame.map(|message| message.to_vec())));
//! }
//! assert_eq!(messages, [vec![0xF8], vec![0x90, 60, 100], vec![0x90, 64, 100]]);
//! ```
//!
//! # Packets
//!
//! MIDI 2.0 replaces the byte stream with *Universal MIDI Packets* (UMP) of 4 to 16 bytes. A
//! connection has 16 *groups*, each with its own 16 channels. [`ump`] decodes packets, and converts
//! between them and MIDI 1.0 messages.
//!
//! # State that builds up over many messages
//!
//! - [`sounding`] tracks the notes and pedals that a sender has left on, and makes the messages
//!   that *release* them.
//! - [`controller`] joins and splits values that take several control changes.
//! - [`chase`] restores programs and controllers when playback starts in the middle of a song.
//!
//! # The other modules
//!
//! - [`smf`] reads and writes Standard MIDI Files.
//! - [`sysex`] decodes universal SysEx messages and reads SysEx files.
//! - [`filter`] selects the messages that an input delivers.
//! - [`range`] checks that a value fits its field when a message is encoded.

#![forbid(unsafe_code)]

pub mod chase;
pub mod controller;
pub mod filter;
pub mod framer;
pub mod loss;
pub mod message;
pub mod range;
pub mod raw_message;
pub mod scanner;
mod short_message;
pub mod smf;
pub mod sounding;
pub mod status;
mod syntax;
pub mod sysex;
pub mod ump;
