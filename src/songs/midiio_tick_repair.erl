%% @private Takes the faults out of the times of a MIDI clock's ticks, so that a line can be fitted.
%%
%% It splits the ticks into runs, in which each interval is about the expected length of a tick.
%% Ticks that were held up belong to no run, and are left out. It then moves each run into line with
%% the next, which closes the gaps that lost ticks have left.
-module(midiio_tick_repair).

-export([points/2, repair/3]).

-export_type([point/0]).

%% X is a tick's number, which is 0 for the newest and negative for the others. Y is how many
%% nanoseconds late it is, compared with ticks of the expected length that end with the newest.
-type point() :: {X :: integer(), Y :: integer()}.

%% Two runs are compared by this many ticks of each. More would average out more noise, but would
%% also multiply any error in the expected length.
-define(TICKS_COMPARED, 4).

%% Takes the times and returns their points, both newest first.
-spec points([midiio:time(), ...], pos_integer()) -> [point(), ...].
points([Newest | _] = Times, Length) -> points(Times, 0, Newest, Length).

points([], _, _, _) -> [];
points([Time | Older], X, Due, Length) ->
    [{X, Time - Due} | points(Older, X - 1, Due - Length, Length)].

%% Returns the points that remain, and each step between two runs that is not just lost ticks or
%% just a bunch. An interval may differ from `Length' by `Tolerance'.
-spec repair([point(), ...], pos_integer(), non_neg_integer()) ->
    {[point()], [{X :: integer(), Size :: non_neg_integer()}]}.
repair([Newest | Older] = Points, Length, Tolerance) ->
    %% A tolerance can be longer than a tick. It then takes several intervals to recognise a bunch.
    Span = max(ceil(2 * Tolerance / Length), 1),
    SpanEnds = lists:duplicate(Span - 1, Newest) ++ Points,
    Runs = split(Older, SpanEnds, Tolerance, [Newest]),
    join([Run || Run <- Runs, length(Run) > Span], Length, Tolerance).

%% Returns the runs, newest first. Within a run the oldest point comes first. A run ends where an
%% interval is wrong, or where the span of intervals that follows is too short.
split([], _, _, Run) ->
    [Run];
split([{_, Y} = Point | Older], [{_, SpanEnd} | SpanEnds], Tolerance, [{_, Next} | _] = Run) ->
    case abs(Next - Y) =< Tolerance andalso Y - SpanEnd =< Tolerance of
        true -> split(Older, SpanEnds, Tolerance, [Point | Run]);
        false -> [Run | split(Older, SpanEnds, Tolerance, [Point])]
    end.

join([], _, _) ->
    {[], []};
join([Run], _, _) ->
    {lists:reverse(Run), []};
join([[{First, _} | _] = Newer, Older | Rest], Length, Tolerance) ->
    [{Last, _} | _] = Before = lists:reverse(Older),
    Step = level(Newer) - level(Before),
    {Move, Steps} =
        case count_lost(Step, First - Last - 1, Length, Tolerance) of
            {lost, Count} -> {Count * Length, []};
            {lost_in_bunch, Count} -> {Count * Length, [{First, abs(Step)}]};
            unknown -> {Step, [{First, abs(Step)}]}
        end,
    Moved = [{X, Y + Move} || {X, Y} <- Older],
    {Points, OlderSteps} = join([Moved | Rest], Length, Tolerance),
    {lists:reverse(Newer, Points), Steps ++ OlderSteps}.

%% Ticks that were left out explain a gap by themselves, so noise after them is not a lost tick.
count_lost(Step, LeftOut, _, Tolerance) when LeftOut > 1, abs(Step) =< Tolerance ->
    {lost, 0};
count_lost(Step, LeftOut, Length, Tolerance) ->
    Count = max(round(Step / Length), 0),
    case abs(Step - Count * Length) =< Tolerance of
        true when LeftOut > 1 -> {lost_in_bunch, Count};
        true -> {lost, Count};
        false -> unknown
    end.

level(Points) ->
    Nearest = [Y || {_, Y} <- lists:sublist(Points, ?TICKS_COMPARED)],
    lists:sum(Nearest) div length(Nearest).
