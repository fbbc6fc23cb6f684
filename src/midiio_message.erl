%% @doc MIDI 1.0 messages as terms. These are the checks that ports use, without a port.
-module(midiio_message).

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

%% @doc Reads exactly one complete message. A note-on with velocity 0 stays a note-on.
-spec decode(iodata()) -> {ok, message()} | {error, reason()}.
decode(Bytes) -> midiio_codec:run(decode, Bytes).

%% @doc Raises `badarg' for a field that is out of its range.
-spec encode(message()) -> binary().
encode(Message) -> midiio_codec:encode(encode, Message).
