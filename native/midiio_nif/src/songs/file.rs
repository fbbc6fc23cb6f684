//! The NIFs that take or return a whole song as a term.

use std::num::NonZeroU64;

use midiio_core::raw_message::{RawMessage, ShortMessage};
use midiio_core::smf;
use midiio_core::sounding::SoundingNotes;
use rustler::{Binary, Encoder, Env, NifResult, Term};

use super::terms::{
    damage_tuple, list_items, releases_to_term, song_from_term, song_to_term, tracks_to_term,
};
use crate::error::{badarg, error_tuple};
use crate::{atoms, terms};

/// The whole file is read into its compact form first, so a song with too many events is refused
/// before any term is built.
#[rustler::nif(schedule = "DirtyCpu")]
fn decode_song<'a>(env: Env<'a>, file: Binary, max_events: usize) -> NifResult<Term<'a>> {
    let (song, warnings) =
        smf::read(&file, max_events).map_err(|damage| error_tuple(damage_tuple(env, damage)))?;
    Ok((atoms::ok(), song_to_term(env, &song, &warnings)?).encode(env))
}

#[rustler::nif(schedule = "DirtyCpu")]
fn encode_song<'a>(env: Env<'a>, song: Term) -> NifResult<Term<'a>> {
    let file = smf::write(&song_from_term(song)?).map_err(badarg)?;
    Ok(terms::owned_binary(env, file))
}

#[rustler::nif(schedule = "DirtyCpu")]
fn song_notes<'a>(env: Env<'a>, song: Term) -> NifResult<Term<'a>> {
    let notes = smf::notes(&song_from_term(song)?);
    let keys = [
        atoms::track(),
        atoms::channel(),
        atoms::note(),
        atoms::velocity(),
        atoms::tick(),
        atoms::length(),
    ];
    let mut maps = Term::list_new_empty(env);
    for note in notes.iter().rev() {
        let [channel, key, velocity] = [note.channel, note.key, note.velocity].map(u64::from);
        let values = [note.track as u64 + 1, channel, key, velocity, note.tick, note.length];
        maps = maps.list_prepend(Term::map_from_arrays(env, &keys, &values)?);
    }
    Ok(maps)
}

/// Returns the song's new tracks.
#[rustler::nif(schedule = "DirtyCpu")]
fn quantize_song<'a>(env: Env<'a>, song: Term, grid: u64) -> NifResult<Term<'a>> {
    let mut song = song_from_term(song)?;
    song.check_writable().map_err(badarg)?;
    smf::quantize(&mut song, NonZeroU64::new(grid).ok_or(rustler::Error::BadArg)?);
    Ok(tracks_to_term(env, &song))
}

/// The messages that end the notes and pedals which a list of messages leaves on.
#[rustler::nif(schedule = "DirtyCpu")]
fn releases_after<'a>(env: Env<'a>, messages: Term) -> NifResult<Term<'a>> {
    let mut sounding = SoundingNotes::default();
    for message in list_items(messages, "the messages")? {
        if let Some(short) = ShortMessage::from_slice(&message.decode::<Binary>()?) {
            sounding.observe(&RawMessage::Short(short));
        }
    }
    Ok(releases_to_term(env, sounding.releases()))
}
