//! The NIFs that make a [`Score`] and answer questions about it.
//!
//! A score is a song with the messages of all its tracks in playing order. A message is addressed
//! by its index in that order, which counts from 0. Tracks count from 1 in Erlang, and from 0 in
//! `midiio_core`. Times are nanoseconds from the start of the song.

use std::sync::OnceLock;
use std::thread;

use midiio_core::chase::Checkpoints;
use midiio_core::smf::{MetaEvent, Position, Score};
use rustler::{Atom, Binary, Decoder, Encoder, Env, NifResult, Resource, ResourceArc, Term};

use super::terms::{
    damage_tuple, division_to_term, event_to_term, list, shared_binary, song_from_term,
    warnings_to_term,
};
use crate::error::{badarg, error_tuple};
use crate::fields::tuple_elements;
use crate::{atoms, terms};

/// Freeing a score takes time in proportion to its size. Above this many bytes, that is too long
/// for a scheduler.
const MAX_SIZE_FREED_IN_PLACE: usize = 1 << 20;

pub struct ScoreResource {
    pub score: Score,
    /// Only a score that is played needs these.
    checkpoints: OnceLock<Checkpoints>,
}

impl ScoreResource {
    fn new(score: Score) -> ScoreRef {
        ResourceArc::new(Self { score, checkpoints: OnceLock::new() })
    }

    /// The first call reads the whole score, so call this only on a dirty scheduler.
    pub fn checkpoints(&self) -> &Checkpoints {
        self.checkpoints.get_or_init(|| Checkpoints::new(&self.score))
    }
}

impl Drop for ScoreResource {
    fn drop(&mut self) {
        if self.score.song_size() > MAX_SIZE_FREED_IN_PLACE {
            let contents = (std::mem::take(&mut self.score), self.checkpoints.take());
            // The tokio runtime exists only once a port has been used. If no thread can be started,
            // the closure is dropped here, and that frees the score too.
            drop(thread::Builder::new().name("midiio_free".into()).spawn(move || drop(contents)));
        }
    }
}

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
    let score = ScoreResource::new(score);
    Ok((atoms::ok(), score, warnings_to_term(env, &warnings)).encode(env))
}

#[rustler::nif(schedule = "DirtyCpu")]
fn song_to_score(song: Term) -> NifResult<ScoreRef> {
    let score = Score::new(song_from_term(song)?).map_err(badarg)?;
    Ok(ScoreResource::new(score))
}

/// Makes the checkpoints that keep every chase quick. Otherwise the first selection makes them.
#[rustler::nif(schedule = "DirtyCpu")]
fn score_prepare(resource: ScoreRef) -> Atom {
    resource.checkpoints();
    atoms::ok()
}

/// Returns `{Format, Division, TrackCount, EndTick}`.
#[rustler::nif]
fn score_header(env: Env<'_>, resource: ScoreRef) -> (u16, Term<'_>, usize, u64) {
    let score = &resource.score;
    (score.format(), division_to_term(env, score.division()), score.track_count(), score.end_tick())
}

/// Returns a part of a track as `{Tick, Event}`; see [`Score::track_events`].
#[rustler::nif(schedule = "DirtyCpu")]
fn score_track_events(
    env: Env<'_>,
    resource: ScoreRef,
    track: u16,
    first: usize,
    count: usize,
) -> Term<'_> {
    let events = resource.score.track_events(track.saturating_sub(1).into(), first, count);
    list(env, events, |(tick, event)| (tick, event_to_term(env, event)).encode(env))
}

#[rustler::nif]
fn score_duration(resource: ScoreRef) -> u64 {
    resource.score.duration()
}

/// Returns the index of the first message at or after `time`.
#[rustler::nif]
fn score_index_at(resource: ScoreRef, time: SongTime) -> usize {
    resource.score.index_at(time.0)
}

#[rustler::nif]
fn score_beat_at(resource: ScoreRef, time: SongTime) -> f64 {
    resource.score.beat_at(time.0)
}

#[rustler::nif]
fn score_time_at_beat(resource: ScoreRef, beat: f64) -> u64 {
    resource.score.time_at_beat(beat)
}

/// Returns `{BeatLength, {Numerator, Denominator}, NextChange | nil}`.
#[rustler::nif]
fn score_meter_at(resource: ScoreRef, time: SongTime) -> (f64, (u8, u32), Option<u64>) {
    let meter = resource.score.meter_at(time.0);
    (meter.beat_length as f64, meter.time_signature, meter.next_change)
}

/// Returns `{Time, Bar, BeatInBar}` or `nil`.
#[rustler::nif]
fn score_next_beat(resource: ScoreRef, time: SongTime) -> Option<(u64, u64, u8)> {
    resource.score.next_beat(time.0).map(|beat| (beat.time, beat.bar, beat.beat_in_bar))
}

#[rustler::nif]
fn score_cue_index_at(resource: ScoreRef, time: SongTime) -> usize {
    resource.score.cue_index_at(time.0)
}

/// Returns `{Time, Kind, Bytes}`, or `nil` after the last cue.
#[rustler::nif]
fn score_cue(env: Env<'_>, resource: ScoreRef, index: usize) -> Option<(u64, Atom, Term<'_>)> {
    let (tick, kind, text) = cue(&resource.score, index)?;
    let text = shared_binary(env, text, &resource, |resource| {
        cue(&resource.score, index).map_or(&[], |(_, _, text)| text)
    });
    Some((resource.score.time_at(tick), kind, text))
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
fn score_merges_ports(resource: ScoreRef) -> bool {
    resource.score.merges_ports()
}

/// Returns every message as `{Time, Bytes}`.
#[rustler::nif(schedule = "DirtyCpu")]
fn score_timeline(env: Env<'_>, resource: ScoreRef) -> Term<'_> {
    let score = &resource.score;
    list(env, score.messages(0..score.message_count()), |next| {
        (score.time_at(next.tick), terms::binary(env, &next.message)).encode(env)
    })
}

/// Returns each tempo change as `{TickInItsTrack, Time, MicrosecondsPerQuarterNote}`.
#[rustler::nif(schedule = "DirtyCpu")]
fn score_tempo_map(env: Env<'_>, resource: ScoreRef) -> Term<'_> {
    list(env, resource.score.tempo_changes().into_iter(), |change| {
        (change.track_tick, change.time, change.microseconds).encode(env)
    })
}

/// Returns `nil` for a position that is not in the song.
#[rustler::nif]
fn score_locate<'a>(
    env: Env<'a>,
    resource: ScoreRef,
    position: Term,
) -> NifResult<Option<Term<'a>>> {
    const MICROSECONDS_PER_MINUTE: f64 = 60e6;
    let Some(location) = resource.score.locate(position_from_term(position)?) else {
        return Ok(None);
    };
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
