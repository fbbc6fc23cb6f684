%% @private Measures the noise in the times of a MIDI clock's ticks, to tell it from faults and from
%% changes of tempo. There are two kinds. Jitter is random, and averages out. A systematic error,
%% such as that of a grid, does not, but it stays within a bound.
-module(midiio_tick_noise).

-export([measure/2, widen/2, tolerance/2, bound/2, intervals/1]).

-export_type([noise/0]).

%% The jitter is measured over this many ticks.
-define(JITTER_TICKS, 64).
%% One bunch of ticks makes this many large changes of interval, which never count as jitter.
-define(CHANGES_PER_BUNCH, 3).

-record(noise, {
    bound :: non_neg_integer(),
    %% The upper quartile of the changes from one interval to the next, which neither a few faults
    %% nor a change of tempo can move. It is 2.8 standard deviations of a normal jitter.
    jitter :: non_neg_integer()
}).

-opaque noise() :: #noise{}.

%% Takes the times, newest first, and the size of their grid or 0.
-spec measure([midiio:time()], non_neg_integer()) -> noise().
measure(Times, Grid) ->
    Intervals = intervals(lists:sublist(Times, ?JITTER_TICKS)),
    Changes = [min(abs(Change), abs(abs(Change) - Grid)) || Change <- intervals(Intervals)],
    case min(length(Changes) * 3 div 4, length(Changes) - ?CHANGES_PER_BUNCH) of
        Rank when Rank >= 1 -> #noise{bound = Grid, jitter = lists:nth(Rank, lists:sort(Changes))};
        _ -> #noise{bound = Grid, jitter = 0}
    end.

%% Allows for a systematic error of this size.
-spec widen(non_neg_integer(), noise()) -> noise().
widen(Size, #noise{bound = Bound} = Noise) -> Noise#noise{bound = max(Size, Bound)}.

%% Returns how far an interval may be from the length of a tick. It allows five standard deviations
%% of an interval's jitter, and a margin for an error in the length itself.
-spec tolerance(integer(), noise()) -> non_neg_integer().
tolerance(Length, #noise{bound = Bound, jitter = Jitter}) ->
    max(Bound + Bound div 12 + Jitter * 5 div 2, Length div 20).

%% Returns the bound of the systematic error, or 0 if jitter drowns it. A wide tolerance lets a lost
%% tick pass for noise, and that is a systematic error too.
-spec bound(pos_integer(), noise()) -> non_neg_integer().
bound(Length, #noise{bound = Bound, jitter = Jitter} = Noise) ->
    Distinct =
        case Bound > 4 * Jitter of
            true -> Bound;
            false -> 0
        end,
    case tolerance(Length, Noise) > Length * 3 div 4 of
        true -> max(Distinct, Length div 2);
        false -> Distinct
    end.

%% Returns the differences between neighbours in a list that has the newest first.
-spec intervals([integer()]) -> [integer()].
intervals([Newer | [Older | _] = Rest]) -> [Newer - Older | intervals(Rest)];
intervals(_) -> [].
