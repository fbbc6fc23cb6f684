%% @private Places the times of a take on ticks, at a fixed tempo or by a `midiio_timeline'. It is a
%% plain value, and every time is given as an argument.
%%
%% A timeline repeats, jumps and stops, but a take only goes forwards. So the map unrolls the
%% timeline into runs. A run is a stretch of time in which the take advances at one tempo, and the
%% time between two runs is a pause. Beats are counted in the take unless a name says otherwise.
-module(midiio_take_map).

-export([fixed/3, from_timeline/4, max_spans/0, max_tick/0]).
-export([place/2, tick_at/2, time_of/2, meters/1]).

-export_type([take_map/0, origin/0, part/1, meter/0]).

%% After this many changes, turns and tempos of a song, the map goes on at the last pace.
-define(MAX_SPANS, (1 bsl 18)).
%% Later ticks count as this one, so that a `start' option far in the past can't need endless
%% filler events. At the default tempo and division it is reached after 18 years.
-define(MAX_TICK, (1 bsl 40)).
%% Positions that differ by less than this many beats count as the same at a jump. A player that
%% follows a clock jumps to its own position when its song is replaced.
-define(JUMP_TOLERANCE, 0.01).
%% The correction of an estimate ends a turn at most this many beats early.
-define(MAX_CORRECTION, 0.5).
-define(FIRST_LOOK_BACK_NS, 100000000).

-type tick() :: non_neg_integer().
%% Tick 0 is the beat at the time `start', or else beat 0 of the pass in which the first message
%% came. What the timeline did before the time `Since' is not looked at.
-type origin() :: {start, midiio:time()} | {first_message, midiio:time(), Since :: midiio:time()}.
%% The items of a run with their ticks, or those of a pause with the ticks at which it began and
%% ended. `waiting' is the pause before the first run, if there is a run.
-type part(Item) :: {running, [{tick(), Item}]} | {waiting | paused, tick(), tick(), [Item]}.
%% The tempo and the time signature from a beat on. `heard' is the beats and the nanoseconds that
%% passed until the next meter. Both are 0 for a stretch of the song that was jumped over. The last
%% run has no end, and counts as one beat.
-type meter() :: #{
    beat := float(),
    beat_length := number(),
    time_signature := {pos_integer(), pos_integer()} | none,
    heard := {Beats :: number(), Nanoseconds :: number()}
}.

-record(run, {
    time :: midiio:time(),
    until = infinity :: midiio:time() | infinity,
    beat = 0.0 :: float(),
    end_beat = infinity :: float() | infinity,
    %% It is an integer only at a fixed tempo.
    beat_length :: number(),
    time_signature = none :: {pos_integer(), pos_integer()} | none,
    %% If a jump led here: the song's meters in the stretch that was jumped over.
    skipped = none :: [meter()] | none
}).

-record(take_map, {division :: pos_integer(), runs :: [#run{}]}).

%% The state while the spans of a timeline are turned into runs.
-record(walk, {
    origin :: origin(),
    previous :: midiio_timeline:span(),
    %% The take's beat minus the song's.
    offset = 0.0 :: float(),
    %% From a jump until the next run: the song's beat that was left. Of several jumps in one pause,
    %% only the result counts.
    jumped_from = none :: float() | none,
    %% Newest first.
    runs = [] :: [#run{}]
}).

-opaque take_map() :: #take_map{}.

%%% Making a map

-spec fixed(Start :: midiio:time(), BeatLength :: pos_integer(), pos_integer()) -> take_map().
fixed(Start, BeatLength, Division) ->
    #take_map{division = Division, runs = [#run{time = Start, beat_length = BeatLength}]}.

%% The map follows the timeline up to the time `Until', and keeps its last pace from there.
-spec from_timeline(midiio_timeline:timeline(), origin(), midiio:time(), pos_integer()) ->
    take_map().
from_timeline(Timeline, Origin, Until, Division) ->
    From = first_time(Origin, Timeline),
    Spans = midiio_timeline:spans(From, max(From, Until), ?MAX_SPANS, Timeline),
    [{#{beat := Beat} = First, FirstEnd} | Later] = with_end_times(Spans),
    Walk = #walk{origin = Origin, previous = First},
    Begun =
        case Origin of
            {start, _} -> Walk#walk{offset = -Beat};
            {first_message, _, _} -> restart(Walk)
        end,
    #walk{runs = Runs} = lists:foldl(fun step/2, enter(First, FirstEnd, Begun), Later),
    #take_map{division = Division, runs = lists:foldl(fun prepend_run/2, [], Runs)}.

-spec max_spans() -> pos_integer().
max_spans() -> ?MAX_SPANS.

-spec max_tick() -> tick().
max_tick() -> ?MAX_TICK.

first_time({start, Time}, _) ->
    Time;
first_time({first_message, Time, Since}, Timeline) ->
    {Turn, _} = midiio_timeline:place_at(Time, Timeline),
    time_before_turn(Turn, Time, ?FIRST_LOOK_BACK_NS, min(Time, Since), Timeline).

%% Looks back no further than it must, because a loop may have turned for hours.
time_before_turn(_, Time, Distance, Since, _) when Time - Distance =< Since ->
    Since;
time_before_turn(Turn, Time, Distance, Since, Timeline) ->
    case midiio_timeline:place_at(Time - Distance, Timeline) of
        {Turn, _} -> time_before_turn(Turn, Time, 2 * Distance, Since, Timeline);
        _ -> Time - Distance
    end.

%% A start in the past overrides the spans that began after it, which leaves those with no length.
with_end_times(Spans) ->
    Prepend = fun(#{time := Time} = Span, {End, Later}) ->
        {min(Time, End), [{Span#{time := min(Time, End)}, End} | Later]}
    end,
    {_, Ended} = lists:foldl(Prepend, {infinity, []}, lists:reverse(Spans)),
    Ended.

step({Span, End}, Walk) -> enter(Span, End, (cross(Span, Walk))#walk{previous = Span}).

%% Accounts for the jump or the new turn that leads to a span.
cross(#{is_jump := false, turn := Turn}, #walk{previous = #{turn := Turn}} = Walk) ->
    Walk;
cross(#{time := Time} = Span, #walk{previous = Previous, offset = Offset} = Walk) ->
    case {has_begun(Walk), Walk#walk.jumped_from, beats_between_turns(Previous, Span)} of
        {false, _, _} -> restart(Walk);
        {true, none, jump} -> Walk#walk{jumped_from = song_beat(Time, Previous)};
        {true, none, Beats} -> Walk#walk{offset = Offset + Beats};
        {true, _, _} -> Walk
    end.

has_begun(#walk{origin = {start, _}}) -> true;
has_begun(#walk{origin = {first_message, Time, _}, runs = [#run{until = End} | _]}) -> Time < End;
has_begun(#walk{runs = []}) -> false.

%% The next run is reached as if by a jump from the song's beginning.
restart(Walk) -> Walk#walk{offset = 0.0, jumped_from = 0.0, runs = []}.

%% Returns by how much the song's beats are set back from one span to the next. This is worked out
%% from the loop and not from the times, so that the corrections of an estimate don't add up. Such a
%% correction can also lead back into the turn before.
beats_between_turns(_, #{is_jump := true}) ->
    jump;
beats_between_turns(#{turn := Left} = Previous, #{turn := Entered} = Span) ->
    case {turn_beats(Previous), turn_beats(Span)} of
        {{_, End}, {From, To}} when Entered > Left ->
            %% A copy of a timeline may lack a jump, but then the turn has not reached its end.
            case song_beat(maps:get(time, Span), Previous) > End - ?MAX_CORRECTION of
                true -> End - From + (Entered - Left - 1) * (To - From);
                false -> jump
            end;
        {{From, _}, {_, End}} when Entered =:= Left - 1 ->
            From - End;
        _ ->
            jump
    end.

turn_beats(#{arrangement := Arrangement}) ->
    Beat = fun(Position) -> midiio_arrangement:beat_at(Position, Arrangement) end,
    case {midiio_arrangement:loop(Arrangement), midiio_arrangement:turn_end(Arrangement)} of
        {{From, To}, _} -> {Beat(From), Beat(To)};
        {none, infinity} -> endless;
        {none, End} -> {0.0, Beat(End)}
    end.

song_beat(_, #{beat_length := stopped, beat := Beat}) -> Beat;
song_beat(infinity, _) -> infinity;
song_beat(Time, #{time := Start, beat := Beat, beat_length := Length}) ->
    Beat + (Time - Start) / Length.

%% A stop says exactly where the run before it has ended.
enter(#{beat_length := stopped, beat := Beat}, _, #walk{jumped_from = none} = Walk) ->
    case Walk#walk.runs of
        [Run | Older] -> Walk#walk{runs = [Run#run{end_beat = Beat + Walk#walk.offset} | Older]};
        [] -> Walk
    end;
enter(#{beat_length := Length, time := Time}, End, Walk) when Length =:= stopped; Time =:= End ->
    Walk;
enter(#{time := Time, beat := Beat} = Span, End, #walk{runs = Runs} = Walk) ->
    {Offset, Skipped} = land(Span, Walk),
    Run = #run{
        time = Time,
        until = End,
        beat = Beat + Offset,
        end_beat = song_beat(End, Span#{beat := Beat + Offset}),
        beat_length = maps:get(beat_length, Span),
        time_signature = maps:get(time_signature, Span),
        skipped = Skipped
    },
    Walk#walk{offset = Offset, jumped_from = none, runs = [Run | Runs]}.

%% Returns the offset after a jump, and the meters that were jumped over.
land(_, #walk{jumped_from = none, offset = Offset}) ->
    {Offset, none};
land(#{beat := Beat}, #walk{jumped_from = Left, offset = Offset}) when
    Beat < Left - ?JUMP_TOLERANCE
->
    {float(ceil(Left + Offset - ?JUMP_TOLERANCE) - floor(Beat + ?JUMP_TOLERANCE)), []};
land(#{beat := Beat, arrangement := Song} = Span, #walk{jumped_from = Left, offset = Offset}) ->
    Target = midiio_arrangement:position_at(Beat, Song),
    {WrittenLength, _, _} = midiio_arrangement:meter_at(Target, Song),
    Stretch = maps:get(beat_length, Span) / WrittenLength,
    {Offset, [
        #{
            beat => midiio_arrangement:beat_at(Position, Song) + Offset,
            beat_length => Length * Stretch,
            time_signature => Signature,
            heard => {0, 0}
        }
     || {Position, Length, Signature} <-
            song_meters(midiio_arrangement:position_at(Left, Song), Target, Song)
    ]}.

song_meters(Position, End, _) when Position =:= nil; Position >= End ->
    [];
song_meters(Position, End, Song) ->
    {Length, Signature, Next} = midiio_arrangement:meter_at(Position, Song),
    [{Position, Length, Signature} | song_meters(Next, End, Song)].

%% An estimate that has run ahead is corrected backwards. The run before the correction then stands
%% still at its end, so that the ticks after it are exact.
prepend_run(#run{beat = Beat, end_beat = End} = Run, Later) ->
    Limit =
        case Later of
            [#run{beat = Next} | _] -> min(End, Next);
            [] -> End
        end,
    [Run#run{beat = max(0.0, min(Beat, Limit)), end_beat = max(0.0, Limit)} | Later].

%%% Using a map

%% Divides items, which are in the order of their times, among the runs and the pauses.
-spec place([{midiio:time(), Item}], take_map()) -> [part(Item)].
place(Items, #take_map{runs = []}) ->
    [{paused, 0, 0, [Item || {_, Item} <- Items]}];
place(Items, #take_map{runs = Runs, division = Division}) ->
    place(Items, waiting, 0, Runs, Division).

place([], _, _, _, _) ->
    [];
place(Items, Kind, Stop, [], _) ->
    [{Kind, Stop, Stop, [Item || {_, Item} <- Items]}];
place([{First, _} | _] = Items, Kind, Stop, [#run{time = Start} = Run | _] = Runs, Division) when
    First < Start
->
    {Early, Rest} = lists:splitwith(fun({Time, _}) -> Time < Start end, Items),
    Pause = {Kind, Stop, to_tick(Run#run.beat, Division), [Item || {_, Item} <- Early]},
    [Pause | place(Rest, Kind, Stop, Runs, Division)];
place(Items, _, _, [#run{until = Until} = Run | Later], Division) ->
    {Within, Rest} = lists:splitwith(fun({Time, _}) -> Time < Until end, Items),
    Running = {running, [{tick_in(Time, Run, Division), Item} || {Time, Item} <- Within]},
    [Running | place(Rest, paused, to_tick(Run#run.end_beat, Division), Later, Division)].

-spec tick_at(midiio:time(), take_map()) -> tick().
tick_at(Time, Map) ->
    case lists:last(place([{Time, item}], Map)) of
        {running, [{Tick, item}]} -> Tick;
        {_, Stop, _, [item]} -> Stop
    end.

tick_in(Time, #run{time = Start, beat_length = Length}, Division) when is_integer(Length) ->
    %% Rounds to the nearest tick, in whole numbers.
    min(?MAX_TICK, ((Time - Start) * Division + Length div 2) div Length);
tick_in(Time, #run{time = Start, beat = Beat, end_beat = End, beat_length = Length}, Division) ->
    to_tick(min(Beat + (Time - Start) / Length, End), Division).

to_tick(infinity, _) -> ?MAX_TICK;
to_tick(Beat, Division) -> min(?MAX_TICK, round(Beat * Division)).

%% Returns when the take reaches a tick, or jumps past it.
-spec time_of(tick(), take_map()) -> midiio:time() | infinity.
time_of(Tick, #take_map{runs = Runs, division = Division}) ->
    Reaches = fun(#run{end_beat = End}) -> to_tick(End, Division) >= Tick end,
    case lists:search(Reaches, Runs) of
        {value, #run{time = Start, until = Until, beat = Beat, beat_length = Length}} ->
            min(Until, Start + max(0, round((Tick / Division - Beat) * Length)));
        false ->
            infinity
    end.

%% Returns the meters in the order in which they were heard or jumped over.
-spec meters(take_map()) -> [meter()].
meters(#take_map{runs = Runs}) -> run_meters(Runs).

run_meters([]) ->
    [];
run_meters([#run{beat = Beat, beat_length = Length, time_signature = Signature} = Run | Later]) ->
    Meter = #{
        beat => Beat, beat_length => Length, time_signature => Signature, heard => heard(Run, Later)
    },
    case Run#run.skipped of
        none -> [Meter | run_meters(Later)];
        Skipped -> Skipped ++ [Meter | run_meters(Later)]
    end.

%% Where one run leads straight into the next, the correction between them counts too.
heard(#run{until = End} = Run, [#run{time = End, beat = Next, skipped = none} | _]) ->
    {Next - Run#run.beat, End - Run#run.time};
heard(#run{end_beat = infinity, beat_length = Length}, _) ->
    {1, Length};
heard(#run{beat = Beat, end_beat = End, beat_length = Length}, _) ->
    {End - Beat, (End - Beat) * Length}.
