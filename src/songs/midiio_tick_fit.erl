%% @private Fits a straight line to the times of a MIDI clock's ticks, by least squares, for
%% `midiio_tempo'. X is a tick's number, counting back from 0 for the newest. Y is its age: how many
%% nanoseconds before the newest tick it came. So the slope is the length of a tick.
%%
%% If two lines fit much better than one, the tempo has jumped, and only the newer ticks are used.
-module(midiio_tick_fit).

-export([fit/1]).

%% A jump needs this many ticks after it, and this many before it.
-define(MIN_TICKS_AFTER_JUMP, 12).
-define(MIN_TICKS_BEFORE_JUMP, 3).
%% Two lines must reduce the squared error by this many variances. Jitter alone gives about 10.
-define(JUMP_THRESHOLD, 40).
%% The jitter is taken to be at least 10 microseconds, so that rounding is never taken for a jump.
-define(MIN_VARIANCE, 1.0e8).
%% Two lines have four parameters, which an estimate of the variance must allow for.
-define(PARAMETERS, 4).

%% The sums over some ticks. They are integers, so subtracting them is exact.
-record(sums, {count = 0, x = 0, y = 0, xx = 0, xy = 0, yy = 0}).

%% Takes the times, newest first. `Shift' is how much later than its own time the line puts the
%% newest tick.
-spec fit([midiio:time()]) -> {Shift :: float(), TickLength :: float()} | none.
fit([Newest, _ | _] = Times) ->
    case line(since_last_jump(running_sums([Newest - Time || Time <- Times]))) of
        {Age, Slope, _} when Slope > 0 -> {-Age, Slope};
        _ -> none
    end;
fit(_) ->
    none.

%% Returns the sums over all ticks, then over all but the oldest, and so on down to none.
running_sums(Ages) ->
    Add = fun(Y, [#sums{count = X} = Newer | _] = All) ->
        Tick = #sums{count = 1, x = X, y = Y, xx = X * X, xy = X * Y, yy = Y * Y},
        [combine(fun erlang:'+'/2, Newer, Tick) | All]
    end,
    lists:foldl(Add, [#sums{}], Ages).

since_last_jump([#sums{count = Count} = All | Fewer]) ->
    Splits = [
        {squared_error(Newer) + squared_error(combine(fun erlang:'-'/2, All, Newer)), Newer}
     || #sums{count = After} = Newer <- Fewer,
        After >= ?MIN_TICKS_AFTER_JUMP,
        Count - After >= ?MIN_TICKS_BEFORE_JUMP
    ],
    case Splits of
        [] ->
            All;
        [_ | _] ->
            {SplitError, Best} = lists:min(Splits),
            Variance = max(SplitError / (Count - ?PARAMETERS), ?MIN_VARIANCE),
            case squared_error(All) - SplitError > ?JUMP_THRESHOLD * Variance of
                true -> since_last_jump(lists:dropwhile(fun(Sums) -> Sums =/= Best end, Fewer));
                false -> All
            end
    end.

combine(Operation, #sums{} = A, #sums{} = B) ->
    #sums{
        count = Operation(A#sums.count, B#sums.count),
        x = Operation(A#sums.x, B#sums.x),
        y = Operation(A#sums.y, B#sums.y),
        xx = Operation(A#sums.xx, B#sums.xx),
        xy = Operation(A#sums.xy, B#sums.xy),
        yy = Operation(A#sums.yy, B#sums.yy)
    }.

squared_error(Sums) ->
    {_, _, Error} = line(Sums),
    Error.

%% Returns the line's value at X = 0, its slope, and the sum of the squares of its errors.
line(#sums{count = N, x = X, y = Y, xx = XX, xy = XY, yy = YY}) ->
    %% These are the variances and the covariance, each multiplied by N squared.
    {VarX, Cov, VarY} = {N * XX - X * X, N * XY - X * Y, N * YY - Y * Y},
    Slope = Cov / VarX,
    {(Y - Slope * X) / N, Slope, (VarY * VarX - Cov * Cov) / (VarX * N)}.
