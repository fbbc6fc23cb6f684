%% @private Makes the tempo and time signature events of a take from the meters of its
%% `midiio_take_map'. The ticks of the take's messages don't depend on these events.
-module(midiio_conductor).

-export([events/3]).

%% The tempo of a take whose timeline has never run is MIDI's default, 120 beats a minute.
-define(DEFAULT_MICROSECONDS, 500000).
%% A file has 24 bits for the microseconds of a beat.
-define(MAX_MICROSECONDS, 16#FFFFFF).
%% An estimate that differs from the average so far by less than this fraction is the same tempo.
-define(MIN_TEMPO_CHANGE, 0.01).
%% The metronome clicks on quarter notes.
-define(CLOCKS_PER_CLICK, 24).
-define(THIRTY_SECONDS_PER_BEAT, 8).

%% The settings are the recorder's options. There is always a tempo at tick 0.
-spec events([midiio_take_map:meter()], IsEstimate :: boolean(), map()) -> midiio_file:track().
events(Meters, IsEstimate, #{division := Division} = Settings) ->
    Tempos = [{Beat, microseconds(Length)} || {Beat, Length} <- beat_lengths(Meters, IsEstimate)],
    TempoChanges =
        case changes(Tempos, Division) of
            [] -> [{0, ?DEFAULT_MICROSECONDS}];
            Changes -> Changes
        end,
    Signatures = [{Beat, Each} || #{beat := Beat, time_signature := {_, _} = Each} <- Meters],
    SignatureChanges =
        case Settings of
            #{time_signature := Given} ->
                lists:keystore(0, 1, changes(Signatures, Division), {0, Given});
            #{} ->
                changes(Signatures, Division)
        end,
    lists:keymerge(1, [{Tick, {tempo, Each}} || {Tick, Each} <- TempoChanges], [
        {Tick, signature_event(Each)}
     || {Tick, Each} <- SignatureChanges
    ]).

signature_event({Numerator, Denominator}) ->
    {time_signature, Numerator, Denominator, ?CLOCKS_PER_CLICK, ?THIRTY_SECONDS_PER_BEAT}.

microseconds(BeatLength) -> max(1, min(?MAX_MICROSECONDS, round(BeatLength / 1000))).

%% Puts values on ticks, the first on tick 0. Only the last at each tick counts, and only if it
%% changes something.
changes([], _) ->
    [];
changes([{_, First} | Later], Division) ->
    Add = fun({Beat, Value}, [{Previous, _} | _] = Changes) ->
        Tick = min(midiio_take_map:max_tick(), round(Beat * Division)),
        add_change(max(Previous, Tick), Value, Changes)
    end,
    lists:reverse(lists:foldl(Add, [{0, First}], Later)).

add_change(Tick, Value, [{Tick, _} | Older]) -> add_change(Tick, Value, Older);
add_change(_, Value, [{_, Value} | _] = Changes) -> Changes;
add_change(Tick, Value, Changes) -> [{Tick, Value} | Changes].

%% An estimate wobbles, so it is averaged over stretches of at least a beat, and neighbours with
%% nearly the same tempo are joined. Averages keep the take as long as it was heard.
beat_lengths(Meters, false) ->
    [{Beat, Length} || #{beat := Beat, beat_length := Length} <- Meters];
beat_lengths(Meters, true) ->
    Heard = [{Beat, Beats, Time} || #{beat := Beat, heard := {Beats, Time}} <- Meters],
    Stretches = [Each || {_, Beats, _} = Each <- whole_beats(Heard), Beats > 0],
    [{Beat, Time / Beats} || {Beat, Beats, Time} <- join_alike(Stretches)].

whole_beats([{_, Beats, _} = Short, Next | Rest]) when Beats < 1 ->
    whole_beats([join(Short, Next) | Rest]);
whole_beats([Stretch | Rest]) ->
    [Stretch | whole_beats(Rest)];
whole_beats([]) ->
    [].

join_alike([{_, Beats, Time} = Stretch, {_, NextBeats, NextTime} = Next | Rest]) ->
    Length = Time / Beats,
    case NextBeats < 1 orelse abs(NextTime / NextBeats - Length) < ?MIN_TEMPO_CHANGE * Length of
        true -> join_alike([join(Stretch, Next) | Rest]);
        false -> [Stretch | join_alike([Next | Rest])]
    end;
join_alike(Stretches) ->
    Stretches.

join({Beat, Beats, Time}, {_, MoreBeats, MoreTime}) -> {Beat, Beats + MoreBeats, Time + MoreTime}.
