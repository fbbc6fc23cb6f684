//! Standard MIDI Files.

mod chunks;
mod meta;
mod song;
mod timeline;
mod track;
mod write;

pub use chunks::{MAX_FILE_BYTES, is_song, read};
pub use meta::{Meta, Mode};
pub use song::{Damage, Division, Event, Fault, MAX_EVENTS, Song, Track};
pub use timeline::{Moment, Timeline};
pub use write::write;
