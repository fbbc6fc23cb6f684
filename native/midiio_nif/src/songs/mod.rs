//! The NIFs for Standard MIDI Files and their playback.
//!
//! [`mod@file`] works on songs that Erlang holds as terms. [`score`] keeps a song in Rust, as a
//! resource, so that the player needs no terms for it. [`selection`] picks the messages of a score
//! for one output. A NIF whose work can grow with the song runs on a dirty CPU scheduler.
//!
//! Tracks count from 1 in Erlang and from 0 in Rust. These modules convert between the two.

mod file;
mod score;
mod selection;
mod terms;
