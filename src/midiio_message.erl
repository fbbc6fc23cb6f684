-module(midiio_message).
-include("midiio_public.hrl").

?MODULEDOC("Converts MIDI 1.0 messages between bytes and terms.

You can send these terms to any output, and an input delivers them if you open it with the option
`decode`. Channels are 0..15. All other fields are 0..127, unless the table gives a range.

| term | notes |
|---|---|
| `{note_on, Channel, Note, Velocity}`, `{note_off, Channel, Note, Velocity}` | Middle C is 60. |
| `{poly_pressure, Channel, Note, Value}` | |
| `{control_change, Channel, Controller, Value}` | |
| `{program_change, Channel, Program}`, `{channel_pressure, Channel, Value}` | |
| `{pitch_bend, Channel, Value}` | The value is 0..16383, and the centre is 8192. |
| `{sysex, Payload}` | The payload is a binary without the F0 and F7. |
| `{quarter_frame, Piece, Value}` | The piece is 0..7, and the value is 0..15. |
| `{song_position, Sixteenths}`, `{song_select, Song}` | The position is 0..16383. |
| `tune_request`, `clock`, `start`, `continue`, `stop`, `active_sensing`, `reset` | |").

-export([decode/1, encode/1, note_number/1, note_name/1]).

-export_type([message/0, channel/0, reason/0]).

-define(NOTE_NAMES, {"C", "C#", "D", "D#", "E", "F", "F#", "G", "G#", "A", "A#", "B"}).
-define(SEMITONES_PER_OCTAVE, 12).
%% The octave of note 0.
-define(LOWEST_OCTAVE, -1).
-define(IS_NOTE(Note), (is_integer(Note) andalso Note >= 0 andalso Note =< 127)).

-type channel() :: 0..15.
-type message() ::
    {note_on | note_off | poly_pressure, channel(), Note :: 0..127, Value :: 0..127}
    | {control_change, channel(), Controller :: 0..127, Value :: 0..127}
    | {program_change | channel_pressure, channel(), Value :: 0..127}
    | {pitch_bend, channel(), 0..16383}
    | {sysex, PayloadWithoutF0AndF7 :: binary()}
    | {quarter_frame, Piece :: 0..7, Value :: 0..15}
    | {song_position, Beats :: 0..16383}
    | {song_select, Song :: 0..127}
    | tune_request
    | clock
    | start
    | continue
    | stop
    | active_sensing
    | reset.
-type reason() ::
    empty
    | {no_status | unsupported_status, byte()}
    | {wrong_length, Expected :: 1..3}
    | {bad_data_byte | unterminated_sysex, Offset :: non_neg_integer()}.

?DOC("Decodes exactly one complete message. A note-on with velocity 0 stays a note-on.

If the bytes are not one valid message, it returns `{error, Reason}`:

| reason | meaning |
|---|---|
| `empty` | There are no bytes. |
| `{no_status, Byte}` | The first byte is a data byte. |
| `{unsupported_status, Byte}` | No message begins with this status byte. |
| `{wrong_length, Expected}` | The message is too short or too long for its status. |
| `{bad_data_byte, Offset}` | A byte above 7F stands where data belongs. |
| `{unterminated_sysex, Offset}` | The SysEx has no F7. |

```erlang
{ok, {note_on, 0, 60, 100}} = midiio_message:decode(<<16#90, 60, 100>>).
```").
-spec decode(midiio:message()) -> {ok, message()} | {error, reason()}.
decode(Bytes) -> ?BLAMING([Bytes], midiio_nif:decode_message(midiio_codec:message(Bytes))).

?DOC("Encodes a message as bytes. It raises `badarg` if a field is out of range.

```erlang
<<16#E0, 0, 64>> = midiio_message:encode({pitch_bend, 0, 8192}).
```").
-spec encode(message()) -> binary().
encode(Message) ->
    ?BLAMING([Message], midiio_error:check_result(midiio_nif:encode_message(Message), Message)).

?DOC("Returns the number of the note with this name. Middle C is C4, which is 60.

A name is a letter in either case, an optional `#` or `b`, and an octave. It raises `badarg` for
anything but a note from C-1 to G9.

```erlang
61 = midiio_message:note_number(\"C#4\").
```").
-spec note_number(unicode:chardata()) -> 0..127.
note_number(Name) -> ?BLAMING([Name], parse_note_name(Name)).

parse_note_name(Name) ->
    try parse_note(unicode:characters_to_binary(Name)) of
        Note when ?IS_NOTE(Note) -> Note;
        _ -> bad_note_name(Name)
    catch
        error:badarg -> bad_note_name(Name)
    end.

-spec bad_note_name(term()) -> no_return().
bad_note_name(Name) ->
    midiio_error:badarg(Name, <<"not a note from C-1 to G9, such as \"C4\", \"F#2\" or \"Bb3\"">>).

parse_note(<<Letter, $#, Octave/binary>>) -> parse_note(Letter, 1, Octave);
parse_note(<<Letter, $b, Octave/binary>>) -> parse_note(Letter, -1, Octave);
parse_note(<<Letter, Octave/binary>>) -> parse_note(Letter, 0, Octave);
parse_note(_) -> error.

parse_note(Letter, Shift, OctaveText) ->
    Numbered = lists:enumerate(tuple_to_list(?NOTE_NAMES)),
    case {lists:keyfind(string:uppercase([Letter]), 2, Numbered), parse_octave(OctaveText)} of
        {{Position, _}, {ok, Octave}} ->
            (Octave - ?LOWEST_OCTAVE) * ?SEMITONES_PER_OCTAVE + Position - 1 + Shift;
        _ ->
            error
    end.

parse_octave(<<Digit>>) when Digit >= $0, Digit =< $9 -> {ok, Digit - $0};
parse_octave(<<$-, Digit>>) when Digit >= $0, Digit =< $9 -> {ok, $0 - Digit};
parse_octave(_) -> error.

?DOC("Returns the name of a note, with a sharp for a black key. It is the inverse of
`note_number/1`.

```erlang
\"C#4\" = midiio_message:note_name(61).
```").
-spec note_name(0..127) -> string().
note_name(Note) -> ?BLAMING([Note], format_note(Note)).

format_note(Note) when ?IS_NOTE(Note) ->
    Octave = Note div ?SEMITONES_PER_OCTAVE + ?LOWEST_OCTAVE,
    element(Note rem ?SEMITONES_PER_OCTAVE + 1, ?NOTE_NAMES) ++ integer_to_list(Octave);
format_note(Other) ->
    midiio_error:badarg(Other, <<"a note is in 0..127">>).
