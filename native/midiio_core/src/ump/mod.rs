//! Universal MIDI Packets, and the way between them and MIDI 1.0 bytes.

mod assembler;
mod fragment;
mod narrow;
mod packer;
mod packet;
mod scale;
mod typed;
mod unpacker;
mod voice;
mod widen;

pub use assembler::{Assembled, Assembler, Limits};
pub use fragment::{Fragment, Fragments, Framing, Place, Stream};
pub use packer::{Packer, Protocol, Translator};
pub use packet::{Packet, Packets, Truncated};
pub use typed::Ump;
pub use unpacker::Unpacker;
pub use voice::Voice;
