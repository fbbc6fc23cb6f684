-module(midiio_message).
-include("midiio_public.hrl").

?MODULEDOC("MIDI 1.0 messages as terms, which ports take and give. Channels are 0..15, and other
values 0..127 unless the table says otherwise.

| term | |
|---|---|
| `{note_on, Channel, Note, Velocity}`, `{note_off, Channel, Note, Velocity}` | middle C is 60 |
| `{poly_pressure, Channel, Note, Value}` | |
| `{control_change, Channel, Controller, Value}` | |
| `{program_change, Channel, Program}`, `{channel_pressure, Channel, Value}` | |
| `{pitch_bend, Channel, Value}` | 0..16383, and the centre is 8192 |
| `{sysex, Payload}` | a binary, without F0 and F7 |
| `{quarter_frame, Piece, Value}` | 0..7 and 0..15 |
| `{song_position, Sixteenths}`, `{song_select, Song}` | the position is 0..16383 |
| `tune_request`, `clock`, `start`, `continue`, `stop`, `active_sensing`, `reset` | |").

-export([decode/1, encode/1]).

-export_type([message/0, channel/0, reason/0]).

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

?DOC("Reads exactly one complete message. A note-on with velocity 0 stays a note-on.

It fails with `empty`, `{no_status, Byte}`, `{unsupported_status, Byte}`,
`{wrong_length, Expected}`, `{bad_data_byte, Offset}` or `{unterminated_sysex, Offset}`.

```erlang
{ok, {note_on, 0, 60, 100}} = midiio_message:decode(<<16#90, 60, 100>>).
```").
-spec decode(midiio:message()) -> {ok, message()} | {error, reason()}.
decode(Bytes) -> ?BLAMING([Bytes], midiio_codec:run(decode, midiio_codec:message(Bytes))).

?DOC("A term's bytes. A field that is out of its range raises `badarg`.

```erlang
<<16#E0, 0, 64>> = midiio_message:encode({pitch_bend, 0, 8192}).
```").
-spec encode(message()) -> binary().
encode(Message) -> ?BLAMING([Message], midiio_codec:encode(encode, Message)).
