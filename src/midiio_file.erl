-module(midiio_file).
-include("midiio_public.hrl").

?MODULEDOC("Reads and writes Standard MIDI Files. It also reads RMID and .kar files.

A song is a map with these keys:

| key | meaning |
|---|---|
| `format` | 0 for one track, 1 for tracks that play together, or 2 for tracks that follow each other |
| `division` | the number of ticks in a quarter note, or `{smpte, FramesPerSecond, TicksPerFrame}` |
| `tracks` | for each track, a list of `{Tick, Event}`, where the tick counts from the track's start |
| `warnings` | the damage that was repaired in reading; see `decode/2` |
| `chunks` | the file's chunks of unknown types, as `{Type, Data}`, if it has any |

An event is a term of `midiio_message`, or one of these:

| event | meaning |
|---|---|
| `{tempo, Microseconds}` | the length of a quarter note |
| `{time_signature, Numerator, Denominator, Clocks, ThirtySeconds}` | the last two are the MIDI clocks in a metronome click, and the 32nd notes in a quarter note |
| `{key_signature, Sharps, Mode}` | -7..7, where a negative number counts flats, and `major` or `minor` |
| `{Kind, Bytes}` | the kind is `text`, `copyright`, `track_name`, `instrument_name`, `lyric`, `marker`, `cue_point`, `program_name`, `device_name` or `sequencer_specific` |
| `{Kind, Number}` | the kind is `sequence_number`, `channel_prefix` or `port` |
| `{smpte_offset, Hours, Minutes, Seconds, Frames, Hundredths}` | the time code at which the track starts |
| `{meta, Type, Bytes}` | any other meta event, or a known one that is malformed |
| `{sysex_start, Bytes}` | the first part of a SysEx that the file holds in several parts |
| `{escape, Bytes}` | a later part of such a SysEx, or any other bytes to send |
| `end_of_track` | the last event of a track |").

-export([read/1, read/2, decode/1, decode/2, write/2, encode/1]).
-export([timeline/1, tempo_map/1, duration/1, locate/2, notes/1, quantize/2]).

-export_type([song/0, track/0, event/0, damage/0, read_options/0]).
-export_type([position/0, location/0, note/0, tempo_change/0]).

-type song() :: #{
    format := 0..2,
    division := 1..32767 | {smpte, 24 | 25 | 29 | 30, 1..255},
    tracks := [track()],
    chunks => [{Type :: binary(), Data :: binary()}],
    warnings => [damage()]
}.
-type track() :: [{Tick :: non_neg_integer(), event()}].
-type event() ::
    midiio_message:message()
    | {tempo | sequence_number | channel_prefix | port, non_neg_integer()}
    | {text | copyright | track_name | instrument_name | lyric | marker | cue_point, binary()}
    | {program_name | device_name | sequencer_specific | sysex_start | escape, binary()}
    | {time_signature, byte(), pos_integer(), byte(), byte()}
    | {key_signature, -7..7, major | minor}
    | {smpte_offset, byte(), byte(), byte(), byte(), byte()}
    | {meta, byte(), binary()}
    | end_of_track.
-type damage() :: {Fault :: atom(), Offset :: non_neg_integer()}.
-type read_options() :: #{max_events => 1..8388608}.
-type position() ::
    (Nanoseconds :: non_neg_integer())
    | {tick, non_neg_integer()}
    | {beat, Quarters :: number()}
    | {bar, pos_integer()}
    | {bar, pos_integer(), Beat :: number()}
    | {marker, unicode:chardata()}.
-type location() :: #{
    time := non_neg_integer(),
    tick := non_neg_integer(),
    beat := float(),
    bar := pos_integer(),
    beat_in_bar := float()
}.
-type note() :: #{
    track := pos_integer(),
    channel := midiio_message:channel(),
    note := 0..127,
    velocity := 1..127,
    tick := non_neg_integer(),
    length := non_neg_integer()
}.
-type tempo_change() ::
    {Tick :: non_neg_integer(), Time :: non_neg_integer(), Microseconds :: non_neg_integer()}.
-type read_result() :: {ok, song()} | {error, damage() | file:posix() | badarg}.

?DOC("As `read/2`, with no options.").
-spec read(file:name_all()) -> read_result().
read(Path) -> ?BLAMING([Path], read(Path, #{})).

?DOC("Reads a song from a file or a pipe. The options and the results are those of `decode/2`.

```erlang
{error, enoent} = midiio_file:read(\"no such song.mid\", #{max_events => 100000}).
```").
-spec read(file:name_all(), read_options()) -> read_result().
read(Path, Options) ->
    ?BLAMING([Path, Options], begin
        MaxEvents = max_events(Options),
        case midiio_score:read_bytes(Path) of
            {ok, Contents} -> midiio_nif:decode_song(Contents, MaxEvents);
            {error, _} = Error -> Error
        end
    end).

?DOC("As `decode/2`, with no options.").
-spec decode(iodata()) -> {ok, song()} | {error, damage()}.
decode(Contents) -> ?BLAMING([Contents], decode(Contents, #{})).

?DOC("Reads a song from the bytes of a file, which may have up to 256 MiB, 8,388,608 events and
65,535 tracks.

The song's terms take 80 bytes for each event, and twice that during a garbage collection. The
option `max_events` sets a lower limit, and a longer song is refused before any term is built.

Damage that common players accept is repaired, and listed under `warnings` as `{Fault, Offset}`, up
to 100 times for each fault. The offset counts bytes of the file.

| warning | what was done |
|---|---|
| `bad_data_byte` | A value above 127 became 127. An event with such a key or controller number was skipped. |
| `missing_status` | Data before the track's first status byte was skipped. |
| `stray_message` | A system message that was not in an escape was skipped. |
| `unterminated_sysex` | A SysEx got the F7 that it lacked. |
| `unsendable` | An `escape` event or a part of a SysEx didn't form a whole message. It was kept, but is not played. |
| `missing_end` | A track got the `end_of_track` that it lacked. |
| `cut_short` | The file or a track ends inside an event, which was left out. |
| `wrong_track_length` | A track was read up to its real end. |
| `wrong_track_count` | The intact tracks were read, although the header gives another number. |
| `skipped_bytes` | Junk, the leftovers of another file, or a second song was skipped. |

A file that can't be read gives `{error, {Fault, Offset}}`, where the fault is `not_midi`,
`bad_header`, `bad_length` (a number of more than four bytes) or `song_too_large`.

```erlang
{ok, #{warnings := []}} = midiio_file:decode(midiio_file:encode(Song)).
```").
-spec decode(iodata(), read_options()) -> {ok, song()} | {error, damage()}.
decode(Contents, Options) ->
    ?BLAMING(
        [Contents, Options],
        midiio_nif:decode_song(midiio_argument:bytes(Contents), max_events(Options))
    ).

max_events(Options) -> maps:get(max_events, midiio_options:check(song_file, Options)).

?DOC("Writes a song to a file, as `encode/1` makes it. An existing file stays whole until the new
one is whole and on the disk, and the new one gets its permissions. A symbolic link is followed.

```erlang
ok = midiio_file:write(\"song.mid\", Song).
```").
-spec write(file:name_all(), song()) -> ok | {error, file:posix() | badarg}.
write(Path, Song) -> ?BLAMING([Path, Song], midiio_disk:write(Path, encode(Song))).

?DOC("Returns the bytes of a song's file. Events are put in the order of their ticks, and a track
that lacks `end_of_track` gets one. A song of format 0 that does not have exactly one track is
written as format 1. A value that a file can't hold raises `badarg`.

```erlang
Track = [{0, {note_on, 0, 60, 100}}, {96, {note_off, 0, 60, 0}}],
_File = midiio_file:encode(#{format => 0, division => 96, tracks => [Track]}).
```").
-spec encode(song()) -> binary().
encode(Song) -> ?BLAMING([Song], midiio_error:check_result(midiio_nif:encode_song(Song), Song)).

?DOC("Returns the messages that a player sends, as `{Nanoseconds, Bytes}`. Messages with equal ticks
keep the order of their tracks. A SysEx in parts becomes one message, at the time of its last part.

```erlang
[{0, <<16#90, 60, 100>>} | _] = midiio_file:timeline(Song).
```").
-spec timeline(song()) -> [{non_neg_integer(), binary()}].
timeline(Song) -> midiio_nif:score_timeline(?BLAMING([Song], midiio_score:from_song(Song))).

?DOC("Returns each change of tempo as `{Tick, Nanoseconds, Microseconds}`, where the last is the new
length of a quarter note. The first change is at tick 0.

```erlang
[{0, 0, 500000}] = midiio_file:tempo_map(Song).
```").
-spec tempo_map(song()) -> [tempo_change()].
tempo_map(Song) -> midiio_nif:score_tempo_map(?BLAMING([Song], midiio_score:from_song(Song))).

?DOC("Returns the nanoseconds from the start of the song to the end of its last track.

```erlang
500000000 = midiio_file:duration(Song).
```").
-spec duration(song()) -> non_neg_integer().
duration(Song) -> midiio_nif:score_duration(?BLAMING([Song], midiio_score:from_song(Song))).

?DOC("Converts a position to a map of `time` (in nanoseconds), `tick`, `beat`, `bar` and
`beat_in_bar`. Both kinds of beat are floats, and the tick is rounded down.

| position | meaning |
|---|---|
| an integer | nanoseconds from the start |
| `{tick, Tick}` | ticks from the start |
| `{beat, Quarters}` | quarter notes from the start, which may be a float |
| `{bar, Bar}` | the start of a bar, counting from 1 |
| `{bar, Bar, Beat}` | a beat of that bar, counting from 1; a bar of 6/8 has six beats |
| `{marker, Text}` | the first marker with exactly this text |

Bars follow the song's time signatures, and are in 4/4 before the first. Each time signature begins
a new bar. In format 2 all positions count on through the tracks. Beyond the song's end, the last
tempo and time signature go on. A marker that the song lacks, or a beat that its bar lacks, gives
`{error, {not_in_song, Position}}`.

```erlang
{ok, #{time := 2000000000, beat := 4.0}} = midiio_file:locate(Song, {bar, 2}).
```").
-spec locate(song(), position()) -> {ok, location()} | {error, {not_in_song, position()}}.
locate(Song, Position) ->
    Result = ?BLAMING(
        [Song, Position],
        midiio_score:locate(
            midiio_score:from_song(Song), midiio_options:argument(position, Position)
        )
    ),
    case Result of
        {ok, Location} -> {ok, maps:remove(tempo, Location)};
        {error, _} = Error -> Error
    end.

?DOC("Returns the song's notes in the order of their ticks. Each is a map of `track` (from 1),
`channel`, `note`, `velocity`, `tick` and `length` (in ticks).

A note-off ends the oldest sounding note of its key and channel in its own track. A note that has no
note-off lasts until the end of its track.

```erlang
[#{note := 60, tick := 0}] = midiio_file:notes(Song).
```").
-spec notes(song()) -> [note()].
notes(Song) -> ?BLAMING([Song], midiio_error:check_result(midiio_nif:song_notes(Song), Song)).

?DOC("Moves each note to the nearest multiple of a number of ticks, and keeps its length. A note
that lies halfway moves later. Other events stay where they are, but a track grows if it must.

```erlang
#{tracks := [_]} = midiio_file:quantize(Song, 24).
```").
-spec quantize(song(), pos_integer()) -> song().
quantize(Song, GridTicks) ->
    ?BLAMING([Song, GridTicks], begin
        Result = midiio_nif:quantize_song(Song, midiio_options:argument(grid, GridTicks)),
        Tracks = midiio_error:check_result(Result, Song),
        Song#{tracks := Tracks}
    end).
