//! The NIFs that make a [`Score`] and answer questions about it.
//!
//! A score is a song with the messages of all its tracks in playing order. A message is addressed
//! by its index in that order, which counts from 0. Tracks count from 1 in Erlang, and from 0 in
//! `midiio_core`. Times are nanoseconds from the start of the song.
//!
//! A *chase* is the messages that put a synth into the state that the song has at some position.
//! Each `chase_` NIF calls the function of that name in [`chase`], which explains it.

use std::collections::BTreeSet;

use midiio_core::chase::{self, SynthHistory};
use midiio_core::smf::{Position, Score, SendableMessage};
use rustler::{Binary, Decoder, Encoder, Env, NifResult, Resource, ResourceArc, Term};

use super::terms::{
    damage_tuple, list, list_items, releases_to_term, song_from_term, warnings_to_term,
};
use crate::error::{badarg, error_tuple};
use crate::fields::tuple_elements;
use crate::{atoms, terms};

/// `score_message` copies a SysEx of up to this many bytes. For a larger one, it returns a binary
/// that points into the score.
const MAX_COPIED_SYSEX: usize = 4096;

pub struct ScoreResource(Score);

#[rustler::resource_impl]
impl Resource for ScoreResource {}

type ScoreRef = ResourceArc<ScoreResource>;

#[rustler::nif(schedule = "DirtyCpu")]
fn decode_score<'a>(env: Env<'a>, file: Binary) -> NifResult<Term<'a>> {
    let (score, warnings) =
        Score::read(&file).map_err(|damage| error_tuple(damage_tuple(env, damage)))?;
    let score = ResourceArc::new(ScoreResource(score));
    Ok((atoms::ok(), score, warnings_to_term(env, &warnings)).encode(env))
}

#[rustler::nif(schedule = "DirtyCpu")]
fn song_to_score(song: Term) -> NifResult<ScoreRef> {
    let score = Score::new(song_from_term(song)?).map_err(badarg)?;
    Ok(ResourceArc::new(ScoreResource(score)))
}

#[rustler::nif]
fn score_duration(score: ScoreRef) -> u64 {
    score.0.duration()
}

/// Returns the index of the first message at or after `time`.
#[rustler::nif]
fn score_index_at(score: ScoreRef, time: u64) -> usize {
    score.0.index_at(time)
}

/// Returns `{Time, Track, Bytes}`, or `nil` after the last message.
#[rustler::nif]
fn score_message(env: Env<'_>, score: ScoreRef, index: usize) -> Option<(u64, u32, Term<'_>)> {
    let next = score.0.message(index)?;
    let bytes = if next.message.len() <= MAX_COPIED_SYSEX {
        terms::binary(env, &next.message)
    } else {
        score.make_binary(env, |score| sysex_at(&score.0, index)).encode(env)
    };
    Some((score.0.time_at(next.tick), u32::from(next.track) + 1, bytes))
}

fn sysex_at(score: &Score, index: usize) -> &[u8] {
    match score.message(index).map(|next| next.message) {
        Some(SendableMessage::SysEx(sysex)) => sysex,
        _ => &[],
    }
}

/// Returns every message as `{Time, Bytes}`.
#[rustler::nif(schedule = "DirtyCpu")]
fn score_timeline(env: Env<'_>, score: ScoreRef) -> Term<'_> {
    let score = &score.0;
    list(env, score.messages(0..score.message_count()), |next| {
        (score.time_at(next.tick), terms::binary(env, &next.message)).encode(env)
    })
}

/// Returns each tempo change as `{TickInItsTrack, Time, MicrosecondsPerQuarterNote}`.
#[rustler::nif(schedule = "DirtyCpu")]
fn score_tempo_map(env: Env<'_>, score: ScoreRef) -> Term<'_> {
    list(env, score.0.tempo_changes().into_iter(), |change| {
        (change.track_tick, change.time, change.microseconds).encode(env)
    })
}

/// Returns `nil` for a position that is not in the song.
#[rustler::nif]
fn score_locate<'a>(env: Env<'a>, score: ScoreRef, position: Term) -> NifResult<Option<Term<'a>>> {
    const MICROSECONDS_PER_MINUTE: f64 = 60e6;
    let Some(location) = score.0.locate(position_from_term(position)?) else { return Ok(None) };
    let beats_per_minute = MICROSECONDS_PER_MINUTE / f64::from(location.tempo_microseconds.max(1));
    Ok(Some(terms::map(
        env,
        &[
            (atoms::time(), &location.time),
            (atoms::tick(), &location.tick),
            (atoms::beat(), &location.beat),
            (atoms::bar(), &location.bar),
            (atoms::beat_in_bar(), &location.beat_in_bar),
            (atoms::tempo(), &beats_per_minute),
        ],
    )))
}

/// The Erlang side has checked the position, and has made its beats floats.
fn position_from_term(term: Term<'_>) -> NifResult<Position<'_>> {
    Ok(match *tuple_elements(&term) {
        [tag, tick] if atoms::tick() == tag => Position::Tick(tick.decode()?),
        [tag, beat] if atoms::beat() == tag => Position::Beat(beat.decode()?),
        [tag, bar, beat] if atoms::bar() == tag => {
            Position::Bar { bar: bar.decode()?, beat: beat.decode()? }
        }
        [tag, text] if atoms::marker() == tag => {
            Position::Marker(text.decode::<Binary>()?.as_slice())
        }
        _ => Position::Time(term.decode()?),
    })
}

/// Returns `{Resets, Settings}`, the chase for a jump to `index`. `history` says what the synth has
/// already received; see [`SynthHistory`].
#[rustler::nif(schedule = "DirtyCpu")]
fn chase_seek<'a>(
    env: Env<'a>,
    score: ScoreRef,
    index: usize,
    history: Term,
    muted: MutedTracks,
) -> NifResult<(Term<'a>, Term<'a>)> {
    let history = match *tuple_elements(&history) {
        [tag, index] if atoms::up_to() == tag => SynthHistory::UpTo(index.decode()?),
        _ if atoms::nothing() == history => SynthHistory::Nothing,
        _ => SynthHistory::Unknown,
    };
    let chase = chase::seek(&score.0, index, history, &muted.filter());
    Ok((binaries(env, &chase.resets), binaries(env, &chase.settings)))
}

/// The loop starts at the time `from`, and ends before the message at the index `end`.
#[rustler::nif(schedule = "DirtyCpu")]
fn chase_loop_turn(
    env: Env<'_>,
    score: ScoreRef,
    from: u64,
    end: usize,
    muted: MutedTracks,
) -> Term<'_> {
    let score = &score.0;
    let (start, after_first_tick) = (score.index_at(from), score.index_at(from.saturating_add(1)));
    binaries(env, &chase::loop_turn(score, start..end, after_first_tick, &muted.filter()))
}

#[rustler::nif(schedule = "DirtyCpu")]
fn chase_resume(env: Env<'_>, score: ScoreRef, index: usize, muted: MutedTracks) -> Term<'_> {
    binaries(env, &chase::resume(&score.0, index, &muted.filter()))
}

#[rustler::nif(schedule = "DirtyCpu")]
fn chase_unmute(
    env: Env<'_>,
    score: ScoreRef,
    index: usize,
    track: u16,
    muted: MutedTracks,
) -> Term<'_> {
    let track = track.saturating_sub(1);
    binaries(env, &chase::unmute(&score.0, index, track, &muted.filter()))
}

/// The messages that end the notes and pedals which the audible tracks hold just before `index`.
#[rustler::nif(schedule = "DirtyCpu")]
fn score_releases(env: Env<'_>, score: ScoreRef, index: usize, muted: MutedTracks) -> Term<'_> {
    let sounding = chase::sounding(&score.0, index, &muted.filter());
    releases_to_term(env, &sounding)
}

/// The messages that end one track's notes and pedals, except those that an audible track holds
/// too. `muted` must already include `track`.
#[rustler::nif(schedule = "DirtyCpu")]
fn track_releases(
    env: Env<'_>,
    score: ScoreRef,
    index: usize,
    track: u16,
    muted: MutedTracks,
) -> Term<'_> {
    let mut sounding = chase::sounding(&score.0, index, &|other| other == track.saturating_sub(1));
    sounding.remove(&chase::sounding(&score.0, index, &muted.filter()));
    releases_to_term(env, &sounding)
}

/// The numbers of the muted tracks, counted from 1.
struct MutedTracks(BTreeSet<u32>);

impl Decoder<'_> for MutedTracks {
    fn decode(list: Term) -> NifResult<Self> {
        let numbers = list_items(list, "the muted tracks")?.map(|number| number.decode::<u32>());
        numbers.collect::<NifResult<_>>().map(Self)
    }
}

impl MutedTracks {
    /// The `is_audible` filter that the functions of [`chase`] take.
    fn filter(&self) -> impl Fn(u16) -> bool {
        |track| !self.0.contains(&(u32::from(track) + 1))
    }
}

fn binaries<'a>(env: Env<'a>, messages: &[SendableMessage]) -> Term<'a> {
    list(env, messages.iter(), |message| terms::binary(env, message))
}
