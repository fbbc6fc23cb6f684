//! Universal MIDI Packets (UMP), and their conversion to and from MIDI 1.0 messages.
//!
//! A [`Packet`] is one to four 32-bit words. Its first four bits are its *message type*, which
//! fixes its length. For most types the next four bits are its *group*. [`Packets`] splits bytes
//! into packets, and [`Ump`] decodes one.
//!
//! Packets carry channel messages, which UMP calls *channel voice* messages, in either
//! [`Protocol`]. The MIDI 1.0 protocol wraps the usual three bytes. The MIDI 2.0 protocol has
//! larger values and more kinds of message; see [`Midi2Voice`]. Translating from MIDI 1.0 to
//! MIDI 2.0 is called *widening*, and the reverse is *narrowing*.
//!
//! A SysEx is divided among packets, each of which is a [`Fragment`]. *SysEx7* is ordinary SysEx
//! with seven bits in each byte. *SysEx8* uses all eight bits, and has no MIDI 1.0 equivalent.
//!
//! | to convert | to | use |
//! |---|---|---|
//! | MIDI 1.0 messages | packets | [`Packer`] |
//! | packets | MIDI 1.0 messages | [`Unpacker`] |
//! | packets of one protocol | packets of the other | [`Translator`] |
//! | a SysEx | fragments | [`Fragments`] |
//! | fragments | SysEx payloads | [`Assembler`] |

mod assembler;
mod fragment;
mod narrow;
mod packer;
mod packet;
mod scale;
mod sysex_packets;
mod translator;
mod typed;
mod unpacker;
mod voice;
mod widen;

pub use assembler::{AssembledSysex, Assembler, AssemblerLimits};
pub use fragment::{Fragment, FragmentPosition, Fragments, SysexFraming, SysexStream};
pub(crate) use narrow::narrow;
pub use packer::{Packer, Protocol};
pub use packet::{Packet, Packets, TruncatedPacket};
pub use sysex_packets::SysexPackets;
pub use translator::Translator;
pub use typed::Ump;
pub use unpacker::Unpacker;
pub use voice::Midi2Voice;
