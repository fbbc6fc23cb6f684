%% @private Fits a straight line to the points of a MIDI clock's ticks, by least squares.
%%
%% If two lines fit much better than one, the tempo has jumped, and only the newer ticks are used.
-module(midiio_tick_fit).

-export([fit/2]).

%% A jump needs this many ticks after it, and this many before it.
-define(MIN_TICKS_AFTER_JUMP, 12).
-define(MIN_TICKS_BEFORE_JUMP, 3).
%% The places where a jump is looked for are one tick further apart for each so many ticks of age.
-define(THINNING, 24).
%% Two lines must reduce the squared error by this many variances. Jitter alone gives about 10.
-define(JUMP_THRESHOLD, 40).
%% The jitter is taken to be at least 10 microseconds, so that rounding is never taken for a jump.
-define(MIN_VARIANCE, 1.0e8).
%% Two lines have four parameters, which an estimate of the variance must allow for.
-define(PARAMETERS, 4).
%% A systematic error can tilt a line through N ticks by 1.5 times its bound over N. This is twice
%% that, because a grid can also hide a lost tick.
-define(MAX_TILT, 3).

%% The sums over some points, and the X of the oldest.
-record(sums, {count, x, y, xx, xy, yy, oldest}).

%% Takes at least two points, newest first, and the bound of their systematic error. Returns the
%% line's value at X = 0, its slope, and the X of the oldest point since the last jump.
-spec fit([midiio_tick_repair:point(), ...], non_neg_integer()) -> {float(), float(), integer()}.
fit(Points, Bound) ->
    None = #sums{count = 0, x = 0, y = 0, xx = 0, xy = 0, yy = 0.0},
    Sums = since_last_jump(running_sums(Points, ?MIN_TICKS_AFTER_JUMP, None, []), Bound),
    {Intercept, Slope, _} = line(Sums),
    {Intercept, Slope, Sums#sums.oldest}.

%% Returns the sums over all points, and then over fewer and fewer of the newest, for each place
%% where a jump is looked for. The places thin out with age, as a jump is found while it is new.
running_sums([{X, Y} | Older], Place, Newer, Fewer) ->
    #sums{count = Count, x = SumX, y = SumY, xx = XX, xy = XY, yy = YY} = Newer,
    Sums = #sums{
        count = Count + 1,
        x = SumX + X,
        y = SumY + Y,
        xx = XX + X * X,
        xy = XY + X * Y,
        yy = YY + float(Y) * Y,
        oldest = X
    },
    case Older of
        [] -> [Sums | Fewer];
        _ when Count + 1 < Place -> running_sums(Older, Place, Sums, Fewer);
        _ -> running_sums(Older, Place + 1 + Place div ?THINNING, Sums, [Sums | Fewer])
    end.

since_last_jump([#sums{count = Count} = All | Fewer], Bound) ->
    Splits = [
        {squared_error(Newer) + squared_error(subtract(All, Newer)), Newer}
     || #sums{count = After} = Newer <- Fewer, Count - After >= ?MIN_TICKS_BEFORE_JUMP
    ],
    case Splits of
        [] ->
            All;
        [_ | _] ->
            {_, Best} = lists:min(Splits),
            case is_jump(Best, All, Bound) of
                true -> since_last_jump(lists:dropwhile(fun(S) -> S =/= Best end, Fewer), Bound);
                false -> All
            end
    end.

is_jump(Newer, #sums{count = Count} = All, Bound) ->
    Older = subtract(All, Newer),
    {_, NewSlope, NewError} = line(Newer),
    {_, OldSlope, OldError} = line(Older),
    Variance = max((NewError + OldError) / (Count - ?PARAMETERS), ?MIN_VARIANCE),
    Tilt = ?MAX_TILT * Bound * (1 / Newer#sums.count + 1 / Older#sums.count),
    squared_error(All) - NewError - OldError > ?JUMP_THRESHOLD * Variance andalso
        abs(NewSlope - OldSlope) >= Tilt.

subtract(#sums{} = A, #sums{} = B) ->
    #sums{
        count = A#sums.count - B#sums.count,
        x = A#sums.x - B#sums.x,
        y = A#sums.y - B#sums.y,
        xx = A#sums.xx - B#sums.xx,
        xy = A#sums.xy - B#sums.xy,
        yy = A#sums.yy - B#sums.yy
    }.

squared_error(Sums) ->
    {_, _, Error} = line(Sums),
    Error.

%% Returns the line's value at X = 0, its slope, and the sum of the squares of its errors.
line(#sums{count = N, x = X, y = Y, xx = XX, xy = XY, yy = YY}) ->
    {MeanX, MeanY} = {X / N, Y / N},
    Covariance = XY - MeanX * Y,
    Slope = Covariance / (XX - MeanX * X),
    {MeanY - Slope * MeanX, Slope, YY - MeanY * Y - Slope * Covariance}.
