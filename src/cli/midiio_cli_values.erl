%% @private Parses the values of the flags of `play', `clock' and `record' into the terms that the
%% library takes. A wrong value is a usage error, whose text names the wrong word.
-module(midiio_cli_values).

-export([position/2, parts/1, route/1, time_signature/1, number/4, integer/4]).

-import(midiio_cli_terminal, [usage_error/2]).

-define(NS_PER_SECOND, 1000000000).
%% These are the limits of the fields of a MIDI file.
-define(MAX_TRACK, 16#FFFF).
-define(MAX_PORT, 255).
-define(MAX_BEATS_IN_BAR, 255).
-define(BEAT_UNITS, [1, 2, 4, 8, 16, 32, 64]).

-spec position(Flag :: atom(), string()) -> midiio_file:position().
position(_, "marker:" ++ Text) ->
    {marker, Text};
position(Flag, Text) ->
    Position = to_position(fields(Text, ":")),
    case midiio_position:is_valid(Position) of
        true ->
            Position;
        false ->
            usage_error(
                "--~s needs seconds, 1:30, bar:9, bar:9:3, beat:32, tick:960 or marker:TEXT, "
                "not '~ts'",
                [Flag, Text]
            )
    end.

to_position(["bar", Bar]) -> {bar, Bar};
to_position(["bar", Bar, Beat]) -> {bar, Bar, Beat};
to_position(["beat", Beat]) -> {beat, Beat};
to_position(["tick", Tick]) -> {tick, Tick};
to_position([Seconds]) -> to_position([0, Seconds]);
to_position([Minutes, Seconds]) when is_integer(Minutes), is_number(Seconds) ->
    round((Minutes * 60 + Seconds) * ?NS_PER_SECOND);
to_position(_) -> invalid.

%% Parses the list of `--mute', such as `track:2,channel:10'.
-spec parts(string()) -> [midiio_player:part()].
parts(Text) -> lists:map(fun part/1, string:split(Text, ",", all)).

part("track:" ++ Number) -> track(Number);
part("channel:" ++ Number) -> {channel, midiio_cli_parse:channel(Number)};
part(Word) -> usage_error("--mute takes track:N or channel:N, not '~ts'", [Word]).

%% Parses `SELECTOR=PORT'. The port's name may contain further equals signs.
-spec route(string()) -> {midiio_player:selector(), Port :: string()}.
route(Text) ->
    case string:split(Text, "=") of
        [Selector, [_ | _] = Port] -> {selector(Selector), Port};
        _ -> usage_error("--route needs SELECTOR=PORT, as channel:10=drums, not '~ts'", [Text])
    end.

selector("track:" ++ Number) ->
    {track, track(Number)};
selector("channel:" ++ Number) ->
    {channel, midiio_cli_parse:channel(Number)};
selector("port:" ++ Number) ->
    {port, integer("a song's port", 0, ?MAX_PORT, Number)};
selector("device:" ++ Name) when Name =/= "" ->
    {device_name, unicode:characters_to_binary(Name)};
selector(Word) ->
    usage_error("--route selects track:N, channel:N, port:N or device:NAME, not '~ts'", [Word]).

track(Word) -> integer("a track", 1, ?MAX_TRACK, Word).

-spec time_signature(string()) -> {pos_integer(), pos_integer()}.
time_signature(Text) ->
    case fields(Text, "/") of
        [Beats, Unit] when is_integer(Beats), Beats >= 1, Beats =< ?MAX_BEATS_IN_BAR ->
            case lists:member(Unit, ?BEAT_UNITS) of
                true -> {Beats, Unit};
                false -> reject_time_signature(Text)
            end;
        _ ->
            reject_time_signature(Text)
    end.

-spec reject_time_signature(string()) -> no_return().
reject_time_signature(Text) ->
    usage_error(
        "--time-signature is like 3/4 or 7/8: 1 to ~B over a power of 2 up to ~B, not '~ts'",
        [?MAX_BEATS_IN_BAR, lists:last(?BEAT_UNITS), Text]
    ).

%% Parses a number that has no sign, and may have a fraction. `Subject' begins the error's text.
-spec number(Subject :: string(), Min :: number(), Max :: number(), string()) -> number().
number(Subject, Min, Max, Word) ->
    case to_number(Word) of
        Number when is_number(Number), Number >= Min, Number =< Max -> Number;
        _ -> usage_error("~s is a number from ~w to ~w, not '~ts'", [Subject, Min, Max, Word])
    end.

-spec integer(Subject :: string(), Min :: integer(), Max :: integer(), string()) -> integer().
integer(Subject, Min, Max, Word) ->
    case string:to_integer(Word) of
        {Number, ""} when Number >= Min, Number =< Max -> Number;
        _ -> usage_error("~s is a whole number from ~B to ~B, not '~ts'", [Subject, Min, Max, Word])
    end.

fields(Text, Separator) -> lists:map(fun to_number/1, string:split(Text, Separator, all)).

%% Returns the text itself unless it is a number of up to 15 digits, with or without a fraction.
to_number(Text) ->
    case re:run(Text, "^[0-9]{1,15}(\\.[0-9]{1,15})?\\z", [unicode]) of
        {match, [_]} -> list_to_integer(Text);
        {match, [_, _Fraction]} -> list_to_float(Text);
        nomatch -> Text
    end.
