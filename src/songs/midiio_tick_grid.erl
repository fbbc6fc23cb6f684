%% @private Detects that a MIDI clock's ticks are timestamped on a grid, such as the periods of an
%% audio server or the interrupts of a coarse timer.
%%
%% The intervals of a steady clock are then two neighbouring multiples of the grid's size, and the
%% rarer of the two always comes alone. This module calls such an interval a slip. It differs from
%% the intervals on both sides by the size of the grid.
%%
%% If a tick is just longer than the grid, a slip is a double interval, which is also what a lost
%% tick leaves. Only their spacing tells them apart: slips come evenly, and go on coming.
-module(midiio_tick_grid).

-export([new/0, add_interval/2, restart/1, size_ns/1]).

-export_type([grid/0]).

%% The usual grids that are as long as a tick: 512, 1,024 and 2,048 frames at 48 and 44.1 kHz, and
%% the timers of Windows and of USB serial adapters. They need less proof than others.
-define(USUAL_SIZES_NS, [
    10666667, 11609977, 21333333, 23219955, 42666667, 46439909, 15625000, 16000000
]).
%% A finer grid does no harm, and a coarser one is more likely a fault.
-define(MIN_SIZE_NS, 200000).
-define(MAX_SIZE_NS, 47000000).
%% If ticks are longer than this, and no usual size, a double interval is always a lost tick.
-define(MAX_DOUBLE_SIZE_NS, 25000000).
%% The ticks of one period are stamped at most this far apart.
-define(MAX_SAME_PERIOD_NS, 2000000).
%% The neighbours of a slip must be typical of this many intervals.
-define(RECENT_INTERVALS, 16).
%% A grid is forgotten after this many intervals without a slip.
-define(MAX_AGE, 384).
%% An interval that is off the grid adds to the doubt, and any other takes 1 away.
-define(DOUBT_PER_MISFIT, 4).
-define(MAX_DOUBT, 16).
%% Evenly spaced double intervals prove a grid once there are many, or a few over a long time.
-define(MANY_DOUBLES, 6).
-define(FEW_DOUBLES, 4).
-define(LONG_TIME_INTERVALS, 192).

%% Jitter moves a slip by a few ticks.
-define(IS_SAME_SPACING(Spacing, Earlier), abs(Spacing - Earlier) =< 1 + Earlier div 8).

-record(grid, {
    %% The last few intervals, newest first.
    recent = [] :: [integer()],
    size = 0 :: non_neg_integer(),
    %% The number of intervals since the last slip.
    age = 0 :: non_neg_integer(),
    doubt = 0 :: non_neg_integer(),
    %% The number of intervals since the last double one, or since the first tick.
    since_double = 0 :: non_neg_integer(),
    %% The series of evenly spaced double intervals that ends with the last one. `Lead' counts the
    %% intervals up to the very first, and `Spacing' those from one to the next.
    doubles = none ::
        none
        | {first, Lead :: non_neg_integer()}
        | {from_start, Spacing :: non_neg_integer(), Size :: pos_integer()}
        | {series, Spacing :: non_neg_integer(), Count :: pos_integer()}
}).

-opaque grid() :: #grid{}.

-spec new() -> grid().
new() -> #grid{}.

%% Forgets the intervals after a pause. The size is kept, because the route is still the same.
-spec restart(grid()) -> grid().
restart(Grid) -> #grid{size = size_ns(Grid)}.

%% Returns 0 if there is no sign of a grid. Two double intervals on a usual grid are no proof, but
%% they are believed for as long as they explain every tick since the first.
-spec size_ns(grid()) -> non_neg_integer().
size_ns(#grid{doubles = {from_start, Spacing, Size}, since_double = Since} = Grid) when
    Since =< Spacing + 1
->
    max(Size, Grid#grid.size);
size_ns(#grid{size = Size}) ->
    Size.

-spec add_interval(integer(), grid()) -> grid().
add_interval(Interval, #grid{recent = Recent, since_double = Since} = Grid) ->
    Last = lists:sublist([Interval | Recent], ?RECENT_INTERVALS),
    Checked = check_size(Interval, Grid#grid{recent = Last, since_double = Since + 1}),
    case classify(Last) of
        {slip, Size} -> add_slip(Size, Checked);
        {double, Size} -> add_double(Size, Checked);
        ordinary -> Checked
    end.

%% Jitter makes a slip now and then by chance, but the intervals after it are not on its grid.
check_size(_, #grid{size = 0} = Grid) ->
    Grid;
check_size(_, #grid{age = Age} = Grid) when Age > ?MAX_AGE ->
    Grid#grid{size = 0};
check_size(_, #grid{size = Size, doubt = Doubt} = Grid) when Doubt > ?MAX_DOUBT ->
    %% Jitter on top of a grid can make the first slip twice the size.
    case is_usual(Size div 2) of
        true -> Grid#grid{size = Size div 2, doubt = 0};
        false -> Grid#grid{size = 0}
    end;
check_size(Interval, #grid{size = Size, age = Age, doubt = Doubt} = Grid) ->
    case abs(Interval - Size * round(Interval / Size)) > Size / 5 of
        true -> Grid#grid{age = Age + 1, doubt = Doubt + ?DOUBT_PER_MISFIT};
        false -> Grid#grid{age = Age + 1, doubt = max(Doubt - 1, 0)}
    end.

%% A tick that is due at the edge of a period can fall on either side of it, which makes a double
%% interval and then none.
classify([After, Middle, Before | _]) when
    abs(Middle) < After / 8, abs(Before - 2 * After) < After / 8
->
    case is_usual(After) of
        true -> {slip, After};
        false -> ordinary
    end;
%% A slip that is not double is at most half as long again as its neighbours, unless they are zero.
classify([After, Middle, Before | _] = Recent) ->
    Size = abs(Middle - Before),
    IsAlone = abs(After - Before) =< Size / 4,
    IsTypical = abs(Before - lists:sum(Recent) / length(Recent)) =< Size * 3 / 5,
    if
        not IsAlone; not IsTypical; Size < ?MIN_SIZE_NS; Size > ?MAX_SIZE_NS -> ordinary;
        Middle < Before * 8 / 5 -> {slip, Size};
        Before < Size / 4, Before < ?MAX_SAME_PERIOD_NS -> {slip, Size};
        abs(Middle - 2 * Before) < Before / 3 -> classify_double((After + Middle + Before) div 4);
        true -> ordinary
    end;
classify(_) ->
    ordinary.

classify_double(Size) ->
    case Size =< ?MAX_DOUBLE_SIZE_NS orelse is_usual(Size) of
        true -> {double, Size};
        false -> ordinary
    end.

is_usual(Size) -> lists:any(fun(Usual) -> abs(Size - Usual) < Usual / 200 end, ?USUAL_SIZES_NS).

%% Jitter on top of a grid makes slips that are much smaller, or twice the size.
add_slip(Size, #grid{size = Known} = Grid) when abs(Size - 2 * Known) < Known / 8 -> Grid;
add_slip(Size, #grid{size = Known} = Grid) when Size < Known * 3 / 4 -> Grid;
add_slip(Size, #grid{size = Known} = Grid) when Size < Known * 4 / 3 ->
    Grid#grid{size = (3 * Known + Size) div 4, age = 0};
add_slip(Size, Grid) -> Grid#grid{size = Size, age = 0, doubt = 0}.

add_double(Size, #grid{size = Known, since_double = Spacing, doubles = Doubles} = Grid) ->
    {IsProof, Extended} = extend(Doubles, Spacing, Size),
    Added = Grid#grid{doubles = Extended, since_double = 0},
    case IsProof orelse abs(Size - Known) < Size / 4 of
        true -> add_slip(Size, Added);
        false -> Added
    end.

%% Returns whether the double intervals now prove a grid, and their new series. The lead also counts
%% the interval after the double one, which is needed to recognise it.
extend(none, Lead, _) ->
    {false, {first, Lead}};
extend({first, Lead}, Spacing, Size) when Lead =< Spacing + 3 ->
    case is_usual(Size) of
        true -> {false, {from_start, Spacing, Size}};
        false -> {false, {series, Spacing, 2}}
    end;
extend({from_start, Earlier, _}, Spacing, _) when ?IS_SAME_SPACING(Spacing, Earlier) ->
    {true, {series, Spacing, 3}};
extend({series, Earlier, Count}, Spacing, _) when ?IS_SAME_SPACING(Spacing, Earlier) ->
    IsLong = Count + 1 >= ?FEW_DOUBLES andalso Count * Spacing >= ?LONG_TIME_INTERVALS,
    {IsLong orelse Count + 1 >= ?MANY_DOUBLES, {series, Spacing, Count + 1}};
extend(_, Spacing, _) ->
    {false, {series, Spacing, 2}}.
