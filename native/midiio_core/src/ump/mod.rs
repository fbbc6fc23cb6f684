//! Universal MIDI Packets, and the way between them and MIDI 1.0 bytes.

mod assembler;
mod fragment;
mod narrow;
mod packer;
mod packet;
mod run;
mod scale;
mod typed;
mod unpacker;
mod voice;
mod widen;

pub use assembler::{Assembled, Assembler, Limits};
pub use fragment::{Fragment, Fragments, Framing, Place, Stream};
pub(crate) use narrow::narrow;
pub use packer::{Packer, Protocol, Translator};
pub use packet::{Packet, Packets, Truncated};
pub use run::Run;
pub use typed::Ump;
pub use unpacker::Unpacker;
pub use voice::Voice;
