%% @private Judges the times of a MIDI clock's ticks against the length that a tick is expected to
%% have. `midiio_tick_repair' takes out the faults, and `midiio_tick_fit' fits a line to the rest.
-module(midiio_tick_judgement).

-export([judge/4]).

-export_type([judgement/0]).

%% This many stray ticks are no passing delay, so the phase follows them.
-define(STRAYS_TO_MOVE_PHASE, 3).
%% More unexplained steps than this are not faults, but the way the clock ticks, as with swing.
-define(MAX_STEPS, 4).

%% `shift' is how much later than its own time the newest tick was due. The other keys are there
%% only if a line was fitted. `kept' counts the ticks without a fault. `since_jump' counts the ticks
%% since the tempo jumped, if it did.
-type judgement() :: #{
    shift := number(),
    length => float(),
    kept => pos_integer(),
    since_jump => pos_integer() | no_jump
}.

%% Takes the times, newest first. It fits a line only if `Needed' of them are without a fault.
-spec judge([midiio:time(), ...], pos_integer(), pos_integer(), midiio_tick_noise:noise()) ->
    judgement().
judge(Times, Expected, Needed, Noise) ->
    Points = midiio_tick_repair:points(Times, Expected),
    case repair_and_fit(Points, Expected, Needed, Noise) of
        {_, Steps} when length(Steps) > ?MAX_STEPS ->
            Median = lists:nth(length(Steps) div 2 + 1, lists:sort(Steps)),
            Wider = midiio_tick_noise:widen(Median, Noise),
            {Judgement, _} = repair_and_fit(Points, Expected, Needed, Wider),
            Judgement;
        {Judgement, _} ->
            Judgement
    end.

%% Also returns the sizes of the unexplained steps since the last jump.
repair_and_fit(Points, Expected, Needed, Noise) ->
    Tolerance = midiio_tick_noise:tolerance(Expected, Noise),
    case midiio_tick_repair:repair(Points, Expected, Tolerance) of
        {[], _} ->
            {#{shift => 0}, []};
        {[{_, Level} | _] = Kept, _} when length(Kept) < Needed ->
            {#{shift => shift(Level, Points, Kept, Tolerance)}, []};
        {Kept, Steps} ->
            Bound = midiio_tick_noise:bound(Expected, Noise),
            {Level, Slope, Oldest} = midiio_tick_fit:fit(Kept, Bound),
            Judgement = #{
                shift => shift(Level, Points, Kept, Tolerance),
                length => Expected + Slope,
                kept => length(Kept),
                since_jump => since_jump(Oldest, lists:last(Kept))
            },
            {Judgement, [Size || {X, Size} <- Steps, X > Oldest]}
    end.

since_jump(Oldest, {Oldest, _}) -> no_jump;
since_jump(Oldest, _) -> 1 - Oldest.

%% The phase is that of the ticks that were kept, unless those after them keep straying from it.
%% A tick that is catching up after a delay does not stray.
shift(Level, Points, [{LastX, LastY} | _], Tolerance) ->
    Count = fun
        ({_, Y}, _) when abs(Y - LastY) =< Tolerance -> {Y, 0};
        ({_, Y}, {Previous, Strays}) when LastY < Y, Y < Previous -> {Y, Strays};
        ({_, Y}, {_, Strays}) -> {Y, Strays + 1}
    end,
    case lists:foldr(Count, {LastY, 0}, lists:sublist(Points, -LastX)) of
        {_, Total} when Total < ?STRAYS_TO_MOVE_PHASE -> Level;
        _ -> 0
    end.
