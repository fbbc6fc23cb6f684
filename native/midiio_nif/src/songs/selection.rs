//! The NIFs that make a [`Selection`], step through it, and chase it.
//!
//! A *chase* is the messages that put a synth into the state that the song has at some position.
//! The methods of [`Chaser`] explain each kind.

use midiio_core::chase::{Chaser, SynthHistory};
use midiio_core::smf::{NextMessage, Score, Selection, Selector, SendableMessage};
use midiio_core::sounding::SoundingNotes;
use rustler::{Atom, Binary, Encoder, Env, Error, NifResult, Resource, ResourceArc, Term};

use super::score::{ScoreRef, SongTime};
use super::terms::{list, list_items, releases_to_term, shared_binary};
use crate::fields::tuple_elements;
use crate::{atoms, terms};

pub struct SelectionResource {
    source: ScoreRef,
    selection: Selection,
}

impl SelectionResource {
    fn score(&self) -> &Score {
        &self.source.score
    }

    fn chaser(&self) -> Chaser<'_> {
        Chaser {
            score: self.score(),
            checkpoints: self.source.checkpoints(),
            selection: &self.selection,
        }
    }
}

#[rustler::resource_impl]
impl Resource for SelectionResource {}

type SelectionRef = ResourceArc<SelectionResource>;

/// For a prepared score, the work does not grow with the song. But the lists can name every track.
#[rustler::nif(schedule = "DirtyCpu")]
fn score_select(
    source: ScoreRef,
    routes: Term,
    output: Term,
    muted: Term,
) -> NifResult<SelectionRef> {
    let mut selection = if atoms::all() == output {
        Selection::default()
    } else {
        let routes = list_items(routes, "the routes")?.map(route_from_term);
        Selection::routed(&routes.collect::<NifResult<Vec<_>>>()?, output.decode()?)
    };
    for item in list_items(muted, "what is muted")? {
        match *tuple_elements(&item) {
            [tag, channel] if atoms::channel() == tag => {
                selection.mute_channel(byte_from_term(channel)?)
            }
            _ => selection.mute_track(track_from_term(item)?),
        }
    }
    source.checkpoints();
    Ok(ResourceArc::new(SelectionResource { source, selection }))
}

fn route_from_term(route: Term<'_>) -> NifResult<(Selector<'_>, u32)> {
    let (selector, output): (Term, u32) = route.decode()?;
    let selector = match *tuple_elements(&selector) {
        [tag, track] if atoms::track() == tag => Selector::Track(track_from_term(track)?),
        [tag, channel] if atoms::channel() == tag => Selector::Channel(byte_from_term(channel)?),
        [tag, port] if atoms::port() == tag => Selector::Port(byte_from_term(port)?),
        [tag, name] if atoms::device_name() == tag => {
            Selector::DeviceName(name.decode::<Binary>()?.as_slice())
        }
        _ => return Err(Error::BadArg),
    };
    Ok((selector, output))
}

/// Rustler's own decoder for `u8` would keep the low bits of a larger number.
fn byte_from_term(number: Term) -> NifResult<u8> {
    u8::try_from(number.decode::<u32>()?).map_err(|_| Error::BadArg)
}

/// An integer that is out of range stands for a track that no song has.
fn track_from_term(number: Term) -> NifResult<usize> {
    match number.decode::<usize>() {
        Ok(number @ 1..) => Ok(number - 1),
        _ if number.is_integer() => Ok(usize::MAX),
        _ => Err(Error::BadArg),
    }
}

/// Returns `{message, Index, Time, Bytes}` or `{skipped, NextIndex, Time}`.
#[rustler::nif]
fn selection_next(
    env: Env<'_>,
    resource: SelectionRef,
    index: usize,
    end: usize,
) -> NifResult<Term<'_>> {
    let score = resource.score();
    Ok(match resource.selection.next(score, index..end).ok_or(Error::BadArg)? {
        NextMessage::Selected(next) => {
            let bytes = shared_binary(env, &next.message, &resource, |resource| {
                sysex_at(resource.score(), next.index)
            });
            (atoms::message(), next.index, score.time_at(next.tick), bytes).encode(env)
        }
        NextMessage::Skipped(last) => {
            (atoms::skipped(), last.index + 1, score.time_at(last.tick)).encode(env)
        }
    })
}

fn sysex_at(score: &Score, index: usize) -> &[u8] {
    match score.message(index).map(|next| next.message) {
        Some(SendableMessage::SysEx(sysex)) => sysex,
        _ => &[],
    }
}

/// Returns `{Resets, Settings}`, the chase for a jump to `index`. `history` says what the synth has
/// already received; see [`SynthHistory`].
#[rustler::nif(schedule = "DirtyCpu")]
fn chase_seek<'a>(
    env: Env<'a>,
    resource: SelectionRef,
    index: usize,
    history: Term,
) -> NifResult<(Term<'a>, Term<'a>)> {
    let history = match *tuple_elements(&history) {
        [tag, index] if atoms::up_to() == tag => SynthHistory::UpTo(index.decode()?),
        _ if atoms::nothing() == history => SynthHistory::Nothing,
        _ => SynthHistory::Unknown,
    };
    let chase = resource.chaser().seek(index, history);
    Ok((binaries(env, &chase.resets), binaries(env, &chase.settings)))
}

/// The loop starts at the time `from`, and ends before the message at the index `end`.
#[rustler::nif(schedule = "DirtyCpu")]
fn chase_loop_turn(env: Env<'_>, resource: SelectionRef, from: SongTime, end: usize) -> Term<'_> {
    let score = resource.score();
    let (start, after_first_tick) = (score.index_at(from.0), score.index_after(from.0));
    binaries(env, &resource.chaser().loop_turn(start..end, after_first_tick))
}

#[rustler::nif(schedule = "DirtyCpu")]
fn chase_resume(env: Env<'_>, resource: SelectionRef, index: usize) -> Term<'_> {
    binaries(env, &resource.chaser().resume(index))
}

#[rustler::nif(schedule = "DirtyCpu")]
fn chase_unmute(env: Env<'_>, before: SelectionRef, after: SelectionRef, index: usize) -> Term<'_> {
    binaries(env, &after.chaser().unmute(&before.selection, index))
}

#[rustler::nif(schedule = "DirtyCpu")]
fn chase_notes(
    env: Env<'_>,
    resource: SelectionRef,
    except: Option<SelectionRef>,
    index: usize,
    time: SongTime,
) -> Term<'_> {
    let except = except.as_ref().map(|except| &except.selection);
    binaries(env, &resource.chaser().held_notes(except, index, time.0))
}

/// `scope` is `notes_and_pedals` or `everything`.
#[rustler::nif(schedule = "DirtyCpu")]
fn selection_releases(
    env: Env<'_>,
    resource: SelectionRef,
    except: Option<SelectionRef>,
    index: usize,
    scope: Atom,
) -> NifResult<Term<'_>> {
    let followed = if scope == atoms::everything() {
        SoundingNotes::with_controllers()
    } else if scope == atoms::notes_and_pedals() {
        SoundingNotes::default()
    } else {
        return Err(Error::BadArg);
    };
    let except = except.as_ref().map(|except| &except.selection);
    Ok(releases_to_term(env, resource.chaser().releases(except, index, &followed)))
}

fn binaries<'a>(env: Env<'a>, messages: &[SendableMessage]) -> Term<'a> {
    list(env, messages.iter(), |message| terms::binary(env, message))
}
