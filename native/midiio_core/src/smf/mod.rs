//! Standard MIDI Files (SMF): reading them, writing them, and finding one's way through a song.
//!
//! [`read()`] turns a file into a [`Song`], and [`write()`] does the reverse. A song holds the
//! events as the file does: track by track, and timed in *ticks*, whose length depends on the
//! tempo.
//!
//! A [`Score`] is a song with an index for playing it. It has the messages of all tracks in the
//! order in which they are sent, and it converts between the kinds of [`Position`]: nanoseconds,
//! ticks, beats, bars and markers. A [`Selection`] picks the messages of a score that one output
//! gets.

mod bars;
mod damage;
mod lane;
mod meta;
mod meter;
mod notes;
mod position;
mod read;
mod score;
mod selection;
mod song;
mod tempo_map;
mod track_reader;
mod write;

pub use damage::{SongDamage, SongFault};
pub use lane::Lane;
pub use meta::{KeyMode, MetaEvent};
pub use meter::{BarBeat, Meter};
pub use notes::{Note, notes, quantize};
pub use position::{Location, Position};
pub use read::{MAX_FILE_BYTES, is_song, read};
pub use score::{Score, ScoreMessage};
pub use selection::{NextMessage, Selection, Selector};
pub use song::{Division, MAX_EVENTS, SendableMessage, Song, SongEvent, SongTooLarge};
pub use tempo_map::TempoChange;
pub use write::write;
