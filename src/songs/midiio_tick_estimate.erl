%% @private Estimates the length and the phase of a MIDI clock's ticks, for `midiio_tempo'.
%%
%% At every tick, `midiio_tick_judgement' judges the last eight beats afresh, so a tick that was
%% misjudged at first does no lasting harm. It needs to know what length to expect. That is the
%% length so far, unless the newest ticks agree on a clearly different one. This module makes that
%% choice, and decides whether the result is better than the length so far.
-module(midiio_tick_estimate).

-export([new/0, add_tick/2, restart/1, tick_length/1, time_after/2]).

-export_type([estimate/0]).

-define(MAX_TICKS, 192).
%% The tempo so far is a better estimate than one from fewer ticks than this.
-define(MIN_TICKS, 12).
%% After a longer pause the clock has stopped, and is not just slow.
-define(MAX_TICK_LENGTH_NS, 600000000).
%% Shorter ticks, above 1,250 beats a minute, are a flood unless the clock has never been slower.
-define(MIN_TICK_LENGTH_NS, 2000000).
%% The newest ticks have a new tempo if they have drifted from the old one by this many tolerances.
-define(NEW_TEMPO_DRIFT, 4.5).
%% How many of the newest ticks are tried. On a coarse grid it takes longer to drift that far.
-define(NEW_TEMPO_TICKS, [?MIN_TICKS, 40]).
%% A jump among fewer ticks than this may be noise that is not yet known, so they are all kept.
-define(MIN_TICKS_TO_FORGET, 48).

-record(estimate, {
    %% The times of the ticks since the last pause or jump, newest first.
    times = [] :: [midiio:time()],
    grid = midiio_tick_grid:new() :: midiio_tick_grid:grid(),
    length = none :: float() | none,
    %% How many ticks a fit needs to replace `length'.
    ticks_needed = 2 :: 2..?MIN_TICKS,
    %% Whether `length' is still the one from before the last pause.
    is_inherited = false :: boolean(),
    %% How much later than its own time the newest tick was due.
    shift = 0 :: number()
}).

-opaque estimate() :: #estimate{}.

-spec new() -> estimate().
new() -> #estimate{}.

%% Keeps only the length, because the ticks after a pause need not be in step with those before it.
-spec restart(estimate()) -> estimate().
restart(#estimate{length = none}) ->
    new();
restart(#estimate{length = Length, grid = Grid}) ->
    Restarted = midiio_tick_grid:restart(Grid),
    #estimate{length = Length, grid = Restarted, ticks_needed = ?MIN_TICKS, is_inherited = true}.

-spec tick_length(estimate()) -> float() | none.
tick_length(#estimate{length = Length}) -> Length.

%% Returns the time that is a number of ticks after the newest one was due.
-spec time_after(number(), estimate()) -> midiio:time() | undefined.
time_after(Ticks, #estimate{times = [Newest | _], length = Length, shift = Shift}) when
    Length =/= none
->
    Newest + round(Shift + Ticks * Length);
time_after(_, _) ->
    undefined.

-spec add_tick(midiio:time(), estimate()) -> estimate().
add_tick(Time, #estimate{times = []} = Estimate) ->
    Estimate#estimate{times = [Time]};
add_tick(Time, #estimate{times = [Last | _]} = Estimate) when
    abs(Time - Last) > ?MAX_TICK_LENGTH_NS
->
    add_tick(Time, restart(Estimate));
add_tick(Time, #estimate{times = [Last | _] = Earlier} = Estimate) ->
    Times = lists:sublist([Time | Earlier], ?MAX_TICKS),
    Grid = midiio_tick_grid:add_interval(Time - Last, Estimate#estimate.grid),
    Noise = midiio_tick_noise:measure(Times, midiio_tick_grid:size_ns(Grid)),
    Added = Estimate#estimate{times = Times, grid = Grid},
    case expect(Added, Noise) of
        {Expected, Recent} ->
            Needed = Estimate#estimate.ticks_needed,
            #{shift := Shift} =
                Judgement = midiio_tick_judgement:judge(Recent, Expected, Needed, Noise),
            Judged = Added#estimate{times = forget_before_jump(Judgement, Recent), shift = Shift},
            set_length(Judgement, Judged);
        none ->
            Added
    end.

%%% Choosing the length to expect

%% Returns the length, and the times that it applies to. At first the newest ticks are as good a
%% guide as the length so far, which may come from a fault.
expect(#estimate{ticks_needed = Needed, times = Times} = Estimate, Noise) when
    Needed < ?MIN_TICKS
->
    case {steady_length(lists:sublist(Times, ?MIN_TICKS), Estimate, Noise), Estimate} of
        {none, #estimate{length = none}} -> none;
        {none, #estimate{length = Length}} -> {round(Length), Times};
        {Steady, _} -> {Steady, Times}
    end;
expect(Estimate, Noise) ->
    look_for_new_tempo(?NEW_TEMPO_TICKS, Estimate, Noise).

look_for_new_tempo([Count | Counts], #estimate{times = Times} = Estimate, Noise) when
    length(Times) >= Count
->
    Newest = lists:sublist(Times, Count),
    Length = round(Estimate#estimate.length),
    Tolerance = midiio_tick_noise:tolerance(Length, Noise),
    Steady = steady_length(Newest, Estimate, Noise),
    IsNew =
        Steady =/= none andalso
            abs(Steady - Length) * (Count - 1) > ?NEW_TEMPO_DRIFT * Tolerance andalso
            (Steady > Length orelse not is_catching_up(Times, Count, Length, Tolerance)),
    case IsNew of
        true -> {Steady, Newest};
        false -> look_for_new_tempo(Counts, Estimate, Noise)
    end;
look_for_new_tempo(_, #estimate{length = Length, times = Times}, _) ->
    {round(Length), Times}.

%% Returns the mean of the intervals, if they agree with each other.
steady_length(Times, Estimate, Noise) ->
    Intervals = midiio_tick_noise:intervals(Times),
    Mean = lists:sum(Intervals) div length(Intervals),
    Tolerance = midiio_tick_noise:tolerance(Mean, Noise),
    IsSteady = lists:all(fun(Interval) -> abs(Interval - Mean) =< Tolerance end, Intervals),
    case IsSteady andalso is_plausible(Mean, Estimate) of
        true -> Mean;
        false -> none
    end.

%% Returns whether the ticks since the last gap have done no more than make up for it. A gap counts
%% if it ended shortly before the time in which the newest `Count' ticks were due.
is_catching_up([Newest | _] = Times, Count, Length, Tolerance) ->
    Earliest = Newest - (Count + ?MIN_TICKS) * Length,
    case last_gap(Times, 1, Earliest, Length + Tolerance) of
        {Start, TicksSince} -> Newest - Start > TicksSince * Length - Tolerance;
        none -> false
    end.

last_gap([End, Start | Older], TicksSince, Earliest, MaxInterval) when End > Earliest ->
    case End - Start > MaxInterval of
        true -> {Start, TicksSince};
        false -> last_gap([Start | Older], TicksSince + 1, Earliest, MaxInterval)
    end;
last_gap(_, _, _, _) ->
    none.

%%% Using the judgement

%% Against the new length, the ticks of the old tempo would look like faults.
forget_before_jump(#{since_jump := Count, kept := Kept}, Times) when
    Count =/= no_jump, Kept >= ?MIN_TICKS_TO_FORGET
->
    lists:sublist(Times, Count);
forget_before_jump(_, Times) ->
    Times.

set_length(#{length := Length, kept := Kept}, Estimate) ->
    case is_plausible(Length, Estimate) andalso not is_inherited_better(Length, Kept, Estimate) of
        true when Length < ?MIN_TICK_LENGTH_NS ->
            Estimate#estimate{length = Length, ticks_needed = 2, is_inherited = false};
        true ->
            Needed = min(Kept, ?MIN_TICKS),
            Estimate#estimate{length = Length, ticks_needed = Needed, is_inherited = false};
        false ->
            Estimate
    end;
set_length(#{}, Estimate) ->
    Estimate.

is_plausible(Length, #estimate{length = Known}) when Known =/= none, Known >= ?MIN_TICK_LENGTH_NS ->
    Length >= ?MIN_TICK_LENGTH_NS;
is_plausible(Length, _) ->
    Length >= 1.

%% On a grid the first ticks give a rough length, so the one from before the pause is kept for as
%% long as the grid can explain the difference.
is_inherited_better(Length, Kept, #estimate{is_inherited = true} = Estimate) ->
    #estimate{length = Inherited, times = Times, grid = Grid} = Estimate,
    abs(Length - Inherited) * Kept < 2 * midiio_tick_grid:size_ns(Grid) andalso
        length(Times) < ?MAX_TICKS;
is_inherited_better(_, _, _) ->
    false.
