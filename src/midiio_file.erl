-module(midiio_file).
-include("midiio_public.hrl").

?MODULEDOC("Standard MIDI Files, also as RMID and .kar.

A song is a map. `format` is 0, 1 or 2. `division` is the ticks in a quarter note, or
`{smpte, Frames, TicksInAFrame}`. `tracks` holds a list of `{Tick, Event}` for each track, with
ticks that count from the start. `chunks`, if there are any, holds unknown ones as `{Id, Data}`.

| event | |
|---|---|
| a term of `midiio_message` | |
| `{tempo, Microseconds}` | of a quarter note |
| `{time_signature, Numerator, Denominator, Clocks, ThirtySeconds}` | |
| `{key_signature, Sharps, Mode}` | -7..7, and `major` or `minor` |
| `{Kind, Bytes}` | `text`, `copyright`, `track_name`, `instrument_name`, `lyric`, `marker`, `cue_point`, `program_name`, `device_name`, `sequencer_specific` |
| `{Kind, Number}` | `sequence_number`, `channel_prefix`, `port` |
| `{smpte_offset, Hours, Minutes, Seconds, Frames, Hundredths}` | |
| `{meta, Type, Bytes}` | any other meta event, or a known one that is malformed |
| `{sysex_start, Bytes}`, `{escape, Bytes}` | a SysEx without its end; and its later parts, or any bytes |
| `end_of_track` | |").

-export([read/1, decode/1, write/2, encode/1, timeline/1, tempo_map/1, duration/1]).

-export_type([song/0, event/0, damage/0]).

-type song() :: #{
    format := 0..2,
    division := 1..32767 | {smpte, 24 | 25 | 29 | 30, 1..255},
    tracks := [[{Tick :: non_neg_integer(), event()}]],
    chunks => [{Id :: binary(), Data :: binary()}],
    warnings => [damage()]
}.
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

-define(MAX_FILE, 256 bsl 20).

?DOC("Reads a file or a pipe, as `decode/1` does.

```erlang
{error, enoent} = midiio_file:read(\"no such song.mid\").
```").
-spec read(file:name_all()) -> {ok, song()} | {error, damage() | file:posix() | badarg}.
read(Path) ->
    case ?BLAMING([Path], midiio_disk:read(Path, ?MAX_FILE)) of
        {ok, Contents} -> decode(Contents);
        {error, efbig} -> {error, {song_too_large, ?MAX_FILE}};
        {error, _} = Error -> Error
    end.

?DOC("Reads a song of up to 256 MiB, 8,388,608 events and 65,535 tracks.

What players commonly accept is read, and listed under `warnings` as `{Fault, Offset}`, up to 100
of a kind: `wrong_track_length`, `wrong_track_count`, `missing_end`, `cut_short`, `skipped_bytes`,
`stray_message`, `unterminated_sysex` and `unsendable`. All else is `{error, {Fault, Offset}}`:
`not_midi`, `bad_header`, `bad_length`, `missing_status`, `bad_data_byte` or `song_too_large`.

```erlang
{ok, #{warnings := []}} = midiio_file:decode(midiio_file:encode(Song)).
```").
-spec decode(iodata()) -> {ok, song()} | {error, damage()}.
decode(Contents) -> ?BLAMING([Contents], midiio_codec:run(decode_song, Contents)).

?DOC("Writes what `encode/1` gives. If that fails, a file that was there stays as it was.

```erlang
ok = midiio_file:write(\"song.mid\", Song).
```").
-spec write(file:name_all(), song()) -> ok | {error, file:posix() | badarg}.
write(Path, Song) -> ?BLAMING([Path, Song], midiio_disk:write(Path, encode(Song))).

?DOC("A song's file. A track that lacks `end_of_track` gets one, and events are put in the order of
their ticks. What a file can't hold raises `badarg`.

```erlang
Track = [{0, {note_on, 0, 60, 100}}, {96, {note_off, 0, 60, 0}}],
_File = midiio_file:encode(#{format => 0, division => 96, tracks => [Track]}).
```").
-spec encode(song()) -> binary().
encode(Song) -> ?BLAMING([Song], midiio_codec:encode(encode_song, Song)).

?DOC("What a port would send, as `{Nanoseconds, Bytes}`. Equal ticks keep the tracks' order. A SysEx
in parts is one message, and the tracks of format 2 follow each other.

```erlang
[{0, <<16#90, 60, 100>>} | _] = midiio_file:timeline(Song).
```").
-spec timeline(song()) -> [{non_neg_integer(), binary()}].
timeline(Song) -> ?BLAMING([Song], midiio_codec:run(timeline, <<>>, {Song, messages})).

?DOC("Each change of tempo, as `{Tick, Nanoseconds, MicrosecondsOfAQuarter}`.

```erlang
_Changes = midiio_file:tempo_map(Song).
```").
-spec tempo_map(song()) -> [{non_neg_integer(), non_neg_integer(), non_neg_integer()}].
tempo_map(Song) -> ?BLAMING([Song], midiio_codec:run(timeline, <<>>, {Song, tempo_map})).

?DOC("The nanoseconds until the last track's end.

```erlang
500000000 = midiio_file:duration(Song).
```").
-spec duration(song()) -> non_neg_integer().
duration(Song) -> ?BLAMING([Song], midiio_codec:run(timeline, <<>>, {Song, duration})).
