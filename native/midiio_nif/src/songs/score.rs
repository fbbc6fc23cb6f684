//! The NIFs that make a [`Score`] and answer questions about it.
//!
//! A score is a song with the messages of all its tracks in playing order. A message is addressed
//! by its index in that order, which counts from 0. Tracks count from 1 in Erlang, and from 0 in
//! `midiio_core`. Times are nanoseconds from the start of the song.

use std::sync::Arc;

use midiio_core::smf::{MetaEvent, Position, Score};
use rustler::{Atom, Binary, Decoder, Encoder, Env, NifResult, Resource, ResourceArc, Term};

use super::terms::{
    damage_tuple, division_to_term, event_to_term, list, shared_binary, song_from_term,
    warnings_to_term,
};
use crate::error::{badarg, error_tuple};
use crate::fields::tuple_elements;
use crate::{atoms, terms};

pub struct ScoreResource(pub Arc<Score>);

#[rustler::resource_impl]
impl Resource for ScoreResource {}

pub type ScoreRef = ResourceArc<ScoreResource>;

/// A time in a song. An integer that is out of range stands for the nearest time.
pub struct SongTime(pub u64);

impl Decoder<'_> for SongTime {
    fn decode(term: Term) -> NifResult<Self> {
        match term.decode() {
            Ok(time) => Ok(Self(time)),
            Err(error) if !term.is_integer() => Err(error),
            Err(_) if term < 0.encode(term.get_env()) => Ok(Self(0)),
            Err(_) => Ok(Self(u64::MAX)),
        }
    }
}

#[rustler::nif(schedule = "DirtyCpu")]
fn decode_score<'a>(env: Env<'a>, file: Binary) -> NifResult<Term<'a>> {
    let (score, warnings) =
        Score::read(&file).map_err(|damage| error_tuple(damage_tuple(env, damage)))?;
    let score = ResourceArc::new(ScoreResource(Arc::new(score)));
    Ok((atoms::ok(), score, warnings_to_term(env, &warnings)).encode(env))
}

#[rustler::nif(schedule = "DirtyCpu")]
fn song_to_score(song: Term) -> NifResult<ScoreRef> {
    let score = Score::new(song_from_term(song)?).map_err(badarg)?;
    Ok(ResourceArc::new(ScoreResource(Arc::new(score))))
}

/// Returns `{Format, Division, TrackCount, EndTick}`.
#[rustler::nif]
fn score_header(env: Env<'_>, score: ScoreRef) -> (u16, Term<'_>, usize, u64) {
    let score = &score.0;
    (score.format(), division_to_term(env, score.division()), score.track_count(), score.end_tick())
}

/// Returns a part of a track as `{Tick, Event}`; see [`Score::track_events`].
#[rustler::nif(schedule = "DirtyCpu")]
fn score_track_events(
    env: Env<'_>,
    score: ScoreRef,
    track: u16,
    first: usize,
    count: usize,
) -> Term<'_> {
    let events = score.0.track_events(track.saturating_sub(1).into(), first, count);
    list(env, events, |(tick, event)| (tick, event_to_term(env, event)).encode(env))
}

#[rustler::nif]
fn score_duration(score: ScoreRef) -> u64 {
    score.0.duration()
}

/// Returns the index of the first message at or after `time`.
#[rustler::nif]
fn score_index_at(score: ScoreRef, time: SongTime) -> usize {
    score.0.index_at(time.0)
}

#[rustler::nif]
fn score_beat_at(score: ScoreRef, time: SongTime) -> f64 {
    score.0.beat_at(time.0)
}

#[rustler::nif]
fn score_time_at_beat(score: ScoreRef, beat: f64) -> u64 {
    score.0.time_at_beat(beat)
}

/// Returns `{BeatLength, {Numerator, Denominator}, NextChange | nil}`.
#[rustler::nif]
fn score_meter_at(score: ScoreRef, time: SongTime) -> (f64, (u8, u32), Option<u64>) {
    let meter = score.0.meter_at(time.0);
    (meter.beat_length as f64, meter.time_signature, meter.next_change)
}

/// Returns `{Time, Bar, BeatInBar}` or `nil`.
#[rustler::nif]
fn score_next_beat(score: ScoreRef, time: SongTime) -> Option<(u64, u64, u8)> {
    score.0.next_beat(time.0).map(|beat| (beat.time, beat.bar, beat.beat_in_bar))
}

#[rustler::nif]
fn score_cue_index_at(score: ScoreRef, time: SongTime) -> usize {
    score.0.cue_index_at(time.0)
}

/// Returns `{Time, Kind, Bytes}`, or `nil` after the last cue.
#[rustler::nif]
fn score_cue(env: Env<'_>, score: ScoreRef, index: usize) -> Option<(u64, Atom, Term<'_>)> {
    let (tick, kind, text) = cue(&score.0, index)?;
    let text = shared_binary(env, text, &score, |score| {
        cue(&score.0, index).map_or(&[], |(_, _, text)| text)
    });
    Some((score.0.time_at(tick), kind, text))
}

fn cue(score: &Score, index: usize) -> Option<(u64, Atom, &[u8])> {
    match score.cue(index)? {
        (tick, MetaEvent::Lyric { text }) => Some((tick, atoms::lyric(), text)),
        (tick, MetaEvent::Text { text }) => Some((tick, atoms::text(), text)),
        (tick, MetaEvent::Marker { text }) => Some((tick, atoms::marker(), text)),
        _ => None,
    }
}

#[rustler::nif(schedule = "DirtyCpu")]
fn score_merges_ports(score: ScoreRef) -> bool {
    score.0.merges_ports()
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
