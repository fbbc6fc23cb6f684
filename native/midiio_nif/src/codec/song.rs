//! `midiio_file`.

use midiio_core::message::Message;
use midiio_core::smf::{
    self, Damage, Division, Event, MAX_EVENTS, Meta, Mode, Song, Timeline, Track,
};
use rustler::{Atom, Binary, Encoder, Env, ListIterator, NifResult, Term};

use crate::fault::{badarg, fault};
use crate::fields::{Field, Misfit, parts, tagged};
use crate::{atoms, message, terms};

tagged!(Meta<'a> {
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

tagged!(Mode { Major => major, Minor => minor });

fn damage(env: Env, Damage { fault, offset }: Damage) -> (Atom, usize) {
    (terms::atom(env, fault.name()), offset)
}

/// Built from its end, so that no second copy is held.
fn list<'a, T>(
    env: Env<'a>,
    items: impl DoubleEndedIterator<Item = T>,
    term: impl Fn(T) -> Term<'a>,
) -> Term<'a> {
    items.rev().fold(Term::list_new_empty(env), |list, item| list.list_prepend(term(item)))
}

pub fn decode<'a>(env: Env<'a>, file: &[u8]) -> NifResult<Term<'a>> {
    let (song, warnings) = smf::read(file).map_err(|error| fault(damage(env, error)))?;
    let event = |event: &Event| match *event {
        Event::Message(ref wire) => Message::of(wire)
            .map_or_else(|| terms::binary(env, wire), |message| message.to_term(env)),
        Event::Meta(meta) => meta.to_term(env),
        Event::SysExStart(bytes) => (atoms::sysex_start(), bytes.to_term(env)).encode(env),
        Event::Escape(bytes) => (atoms::escape(), bytes.to_term(env)).encode(env),
    };
    let track =
        |track: Track| list(env, track.iter(), |(tick, each)| (tick, event(each)).encode(env));
    let division = match song.division {
        Division::TicksPerQuarter(ticks) => ticks.encode(env),
        Division::Smpte { frames, ticks } => (atoms::smpte(), frames, ticks).encode(env),
    };
    let chunks = list(env, song.chunks.iter(), |(id, data)| {
        (id.to_term(env), data.to_term(env)).encode(env)
    });
    let fields: [(Atom, &dyn Encoder); 5] = [
        (atoms::format(), &song.format),
        (atoms::division(), &division),
        (atoms::tracks(), &list(env, song.tracks.into_iter(), track)),
        (
            atoms::warnings(),
            &list(env, warnings.into_iter(), |warning| damage(env, warning).encode(env)),
        ),
        (atoms::chunks(), &chunks),
    ];
    let fields =
        fields.get(..fields.len() - usize::from(song.chunks.is_empty())).unwrap_or_default();
    Ok((atoms::ok(), terms::map(env, fields)).encode(env))
}

pub fn encode(song: Term<'_>) -> NifResult<Term<'_>> {
    let file = smf::write(&from_term(song)?).map_err(badarg)?;
    Ok(terms::owned_binary(song.get_env(), file))
}

pub fn timeline<'a>(env: Env<'a>, (song, part): (Term<'a>, Atom)) -> NifResult<Term<'a>> {
    let Timeline { moments, tempos, duration } = Timeline::of(&from_term(song)?);
    Ok(match part {
        _ if part == atoms::tempo_map() => tempos.encode(env),
        _ if part == atoms::duration() => duration.encode(env),
        _ => list(env, moments.into_iter(), |moment| match terms::wire(env, moment.wire) {
            bytes if part == atoms::tracks() => (moment.time, moment.track + 1, bytes).encode(env),
            bytes => (moment.time, bytes).encode(env),
        }),
    })
}

fn from_term(song: Term<'_>) -> NifResult<Song<'_>> {
    let get = |key| {
        song.map_get(key)
            .map_err(|_| badarg("a song is a map with a format, a division and tracks"))
    };
    let format = get(atoms::format())?.decode().ok().filter(|&format| format <= 2);
    let mut room = MAX_EVENTS;
    let tracks = items(get(atoms::tracks())?, "the tracks")?.map(|events| track(events, &mut room));
    let chunks = get(atoms::chunks()).ok().map(|chunks| items(chunks, "the chunks")).transpose()?;
    Ok(Song {
        format: format.ok_or_else(|| badarg("the format is 0, 1 or 2"))?,
        division: division(get(atoms::division())?)?,
        tracks: tracks.collect::<NifResult<_>>()?,
        chunks: chunks.into_iter().flatten().map(chunk).collect::<NifResult<_>>()?,
    })
}

fn items<'a>(list: Term<'a>, what: &str) -> NifResult<ListIterator<'a>> {
    // The length is known only of a proper list.
    list.list_length()
        .and_then(|_| list.decode())
        .map_err(|_| badarg(format!("{what} must be a list")))
}

fn division(term: Term) -> NifResult<Division> {
    let smpte = term.decode::<(Atom, u8, u8)>().ok().filter(|(tag, ..)| *tag == atoms::smpte());
    let division = smpte
        .map(|(_, frames, ticks)| Division::Smpte { frames, ticks })
        .or(term.decode().ok().map(Division::TicksPerQuarter));
    division.filter(|division| division.is_valid()).ok_or_else(|| {
        badarg("the division is 1..32767 ticks for a quarter note, or {smpte, 24 | 25 | 29 | 30, 1..255}")
    })
}

fn chunk(term: Term<'_>) -> NifResult<([u8; 4], &[u8])> {
    let chunk = term.decode::<(Binary, Binary)>().ok();
    let chunk =
        chunk.and_then(|(id, data)| Some((id.as_slice().try_into().ok()?, data.as_slice())));
    chunk.ok_or_else(|| badarg("a chunk is {Type, Data}, with a type of four bytes"))
}

fn track<'a>(events: Term<'a>, room: &mut usize) -> NifResult<Track<'a>> {
    let mut track = Track::new();
    for term in items(events, "a track")? {
        *room = room
            .checked_sub(1)
            .ok_or_else(|| badarg(format!("a song has at most {MAX_EVENTS} events")))?;
        let (tick, term) = term.decode().map_err(|_| {
            badarg("each item of a track is {Tick, Event}, with a tick of 0 or more")
        })?;
        track.push((tick, event(term)?));
    }
    track.sort_by_key(|&(tick, _)| tick);
    Ok(track)
}

fn event(term: Term<'_>) -> NifResult<Event<'_>> {
    let mut misfit = Misfit::default();
    let event = match *parts(&term) {
        [tag, bytes] if atoms::sysex_start() == tag => {
            Event::SysExStart(Field::from_term(bytes, "part", &mut misfit)?)
        }
        [tag, bytes] if atoms::escape() == tag => {
            Event::Escape(Field::from_term(bytes, "escape", &mut misfit)?)
        }
        [tag, ..] if term.is_binary() || Message::has_tag(tag) => {
            Event::Message(message::sendable(term).map_err(|error| {
                if term.is_binary() {
                    badarg("a binary in a track is one whole message")
                } else {
                    error
                }
            })?)
        }
        _ => Event::Meta(Meta::from_term(term, "event", &mut misfit)?),
    };
    misfit.or(Ok(event))
}
