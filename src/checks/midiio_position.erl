%% @private Checks a `midiio_file:position()', and converts it to the form that the NIFs take.
-module(midiio_position).

-export([is_valid/1, description/0, to_native/1, min_range_ns/0]).

-export_type([native/0]).

-type native() ::
    non_neg_integer()
    | {tick, non_neg_integer()}
    | {beat, float()}
    | {bar, pos_integer(), float()}
    | {marker, binary()}.

%% The NIFs count in 64 bits, so they get this in place of a larger time or tick.
-define(MAX_NATIVE, ((1 bsl 64) - 1)).
%% A float can still tell apart the ticks of a beat or a bar with this number.
-define(MAX_COUNT, (1 bsl 32)).

-spec is_valid(term()) -> boolean().
is_valid({tick, Tick}) -> is_integer(Tick) andalso Tick >= 0;
is_valid({beat, Beat}) -> is_count(Beat, 0);
is_valid({bar, Bar}) -> is_valid({bar, Bar, 1});
is_valid({bar, Bar, Beat}) -> is_integer(Bar) andalso is_count(Bar, 1) andalso is_count(Beat, 1);
is_valid({marker, Text}) -> is_binary(marker_bytes(Text));
is_valid(Time) -> is_integer(Time) andalso Time >= 0.

%% Completes the sentence "the position must be".
-spec description() -> string().
description() ->
    "a number of nanoseconds, {tick, Tick} or {beat, Quarters}, all from 0; "
    "{bar, Bar} or {bar, Bar, Beat}, from 1; or {marker, Text}".

%% The shortest stretch of a song that can be played or looped. A shorter loop would flood the
%% output.
-spec min_range_ns() -> pos_integer().
min_range_ns() -> 1000000.

-spec to_native(midiio_file:position()) -> native().
to_native({tick, Tick}) -> {tick, min(Tick, ?MAX_NATIVE)};
to_native({beat, Beat}) -> {beat, float(Beat)};
to_native({bar, Bar}) -> {bar, Bar, 1.0};
to_native({bar, Bar, Beat}) -> {bar, Bar, float(Beat)};
to_native({marker, Text}) -> {marker, marker_bytes(Text)};
to_native(Time) -> min(Time, ?MAX_NATIVE).

is_count(Number, First) -> is_number(Number) andalso Number >= First andalso Number =< ?MAX_COUNT.

%% A binary is taken as it is, because the text in a file need not be UTF-8.
marker_bytes(Bytes) when is_binary(Bytes) ->
    Bytes;
marker_bytes(Text) ->
    try
        unicode:characters_to_binary(Text)
    catch
        error:badarg -> invalid
    end.
