//! Converts between a [`Song`] and the map that `midiio_file` documents.

use midiio_core::message::Message;
use midiio_core::raw_message::RawMessage;
use midiio_core::smf::{
    Division, KeyMode, MetaEvent, SendableMessage, Song, SongDamage, SongEvent,
};
use rustler::{Atom, Binary, Encoder, Env, ListIterator, NifResult, Resource, ResourceArc, Term};

use crate::error::badarg;
use crate::fields::{DeferredRangeError, TermField, tagged, tuple_elements};
use crate::{atoms, message, terms};

/// [`shared_binary`] copies up to this many bytes.
const MAX_COPIED_BYTES: usize = 4096;

tagged!(MetaEvent<'a> {
    SequenceNumber => sequence_number(number),
    Text => text(text),
    Copyright => copyright(text),
    TrackName => track_name(text),
    InstrumentName => instrument_name(text),
    Lyric => lyric(text),
    Marker => marker(text),
    CuePoint => cue_point(text),
    ProgramName => program_name(text),
    DeviceName => device_name(text),
    ChannelPrefix => channel_prefix(channel),
    Port => port(port),
    EndOfTrack => end_of_track,
    Tempo => tempo(microseconds),
    SmpteOffset => smpte_offset(hours, minutes, seconds, frames, hundredths),
    TimeSignature => time_signature(numerator, denominator, clocks, thirty_seconds),
    KeySignature => key_signature(sharps, mode),
    SequencerSpecific => sequencer_specific(data),
    Other => meta(kind, data),
});

tagged!(KeyMode { Major => major, Minor => minor });

/// Builds a list from its end, which needs no second copy of the items.
pub fn list<'a, T>(
    env: Env<'a>,
    items: impl DoubleEndedIterator<Item = T>,
    to_term: impl Fn(T) -> Term<'a>,
) -> Term<'a> {
    items.rev().fold(Term::list_new_empty(env), |list, item| list.list_prepend(to_term(item)))
}

/// A binary of bytes that belong to a resource. A large one points into the resource, so that no
/// scheduler is held by copying it. `find` must return the same bytes.
pub fn shared_binary<'a, T: Resource>(
    env: Env<'a>,
    bytes: &[u8],
    owner: &ResourceArc<T>,
    find: impl FnOnce(&T) -> &[u8],
) -> Term<'a> {
    if bytes.len() <= MAX_COPIED_BYTES {
        terms::binary(env, bytes)
    } else {
        owner.make_binary(env, find).encode(env)
    }
}

/// The `{Fault, Offset}` of an error or a warning.
pub fn damage_tuple(env: Env, damage: SongDamage) -> (Atom, usize) {
    (terms::atom(env, damage.fault.name()), damage.offset)
}

/// The messages that end what is sounding, as a list of binaries.
pub fn releases_to_term(env: Env<'_>, releases: Vec<RawMessage>) -> Term<'_> {
    list(env, releases.into_iter(), |message| terms::raw_message(env, message))
}

pub fn warnings_to_term<'a>(env: Env<'a>, warnings: &[SongDamage]) -> Term<'a> {
    list(env, warnings.iter(), |&warning| damage_tuple(env, warning).encode(env))
}

pub fn division_to_term(env: Env<'_>, division: Division) -> Term<'_> {
    match division {
        Division::TicksPerQuarter(ticks) => ticks.encode(env),
        Division::Smpte { frames, ticks } => (atoms::smpte(), frames, ticks).encode(env),
    }
}

pub fn song_to_term<'a>(env: Env<'a>, song: &Song, warnings: &[SongDamage]) -> NifResult<Term<'a>> {
    let map = terms::map(
        env,
        &[
            (atoms::format(), &song.format),
            (atoms::division(), &division_to_term(env, song.division)),
            (atoms::tracks(), &tracks_to_term(env, song)),
            (atoms::warnings(), &warnings_to_term(env, warnings)),
        ],
    );
    if song.other_chunks.is_empty() {
        return Ok(map);
    }
    let chunks = list(env, song.other_chunks.iter(), |(chunk_type, data)| {
        (terms::binary(env, chunk_type), terms::binary(env, data)).encode(env)
    });
    map.map_put(atoms::chunks(), chunks)
}

pub fn tracks_to_term<'a>(env: Env<'a>, song: &Song) -> Term<'a> {
    list(env, 0..song.track_count(), |track| {
        list(env, song.track(track), |(tick, event)| (tick, event_to_term(env, event)).encode(env))
    })
}

pub fn event_to_term<'a>(env: Env<'a>, event: SongEvent) -> Term<'a> {
    match event {
        SongEvent::Message(SendableMessage::Short(short)) => Message::from(&short).to_term(env),
        SongEvent::Message(SendableMessage::SysEx([_, payload @ .., _] | payload)) => {
            Message::SysEx { payload }.to_term(env)
        }
        SongEvent::Meta(meta) => meta.to_term(env),
        SongEvent::SysExStart(bytes) => (atoms::sysex_start(), bytes.to_term(env)).encode(env),
        SongEvent::Escape(bytes) => (atoms::escape(), bytes.to_term(env)).encode(env),
    }
}

/// The events of a track may be in any order.
pub fn song_from_term(map: Term) -> NifResult<Song> {
    let field = |key| {
        map.map_get(key).map_err(|_| badarg("a song is a map with a format, a division and tracks"))
    };
    let Ok(format @ 0..=2) = field(atoms::format())?.decode::<u16>() else {
        return Err(badarg("the format is 0, 1 or 2"));
    };
    let mut song = Song::new(format, division_from_term(field(atoms::division())?)?);
    for track in list_items(field(atoms::tracks())?, "the tracks")? {
        song.start_track().map_err(badarg)?;
        for item in list_items(track, "a track")? {
            let Ok((tick, event)) = item.decode() else {
                return Err(badarg(
                    "each item of a track is {Tick, Event}, with a tick of 0 or more",
                ));
            };
            push_event(&mut song, tick, event)?;
        }
    }
    if let Ok(chunks) = map.map_get(atoms::chunks()) {
        for chunk in list_items(chunks, "the chunks")? {
            song.other_chunks.push(chunk_from_term(chunk)?);
        }
    }
    song.sort_tracks();
    Ok(song)
}

pub fn list_items<'a>(list: Term<'a>, description: &str) -> NifResult<ListIterator<'a>> {
    // Iterating over an improper list would panic. Only a proper list has a length.
    if list.list_length().is_err() {
        return Err(badarg(format!("{description} must be a list")));
    }
    list.decode()
}

fn division_from_term(term: Term) -> NifResult<Division> {
    let division = match term.decode::<(Atom, u8, u8)>() {
        Ok((tag, frames, ticks)) if tag == atoms::smpte() => Ok(Division::Smpte { frames, ticks }),
        _ => term.decode().map(Division::TicksPerQuarter),
    };
    match division {
        Ok(division) if division.is_valid() => Ok(division),
        _ => Err(badarg(
            "the division is 1..32767 ticks for a quarter note, \
             or {smpte, 24 | 25 | 29 | 30, 1..255}",
        )),
    }
}

fn chunk_from_term(term: Term) -> NifResult<([u8; 4], Vec<u8>)> {
    if let Ok((chunk_type, data)) = term.decode::<(Binary, Binary)>()
        && let Ok(chunk_type) = chunk_type.as_slice().try_into()
    {
        return Ok((chunk_type, data.to_vec()));
    }
    Err(badarg("a chunk is {Type, Data}, with a type of four bytes"))
}

fn push_event(song: &mut Song, tick: u64, term: Term) -> NifResult<()> {
    const NOT_A_MESSAGE: &str = "a binary in a track is one whole message";
    let mut overflow = DeferredRangeError::default();
    let raw;
    let event = match *tuple_elements(&term) {
        [tag, bytes] if atoms::sysex_start() == tag => {
            SongEvent::SysExStart(TermField::from_term(bytes, "part", &mut overflow)?)
        }
        [tag, bytes] if atoms::escape() == tag => {
            SongEvent::Escape(TermField::from_term(bytes, "escape", &mut overflow)?)
        }
        [tag, ..] if term.is_binary() || Message::has_tag(tag) => {
            raw = match message::from_bytes_or_term(term) {
                Err(_) if term.is_binary() => return Err(badarg(NOT_A_MESSAGE)),
                result => result?,
            };
            SongEvent::Message(SendableMessage::of(&raw).ok_or_else(|| badarg(NOT_A_MESSAGE))?)
        }
        _ => SongEvent::Meta(MetaEvent::from_term(term, "event", &mut overflow)?),
    };
    song.push(tick, overflow.check(Ok(event))?).map_err(badarg)
}
