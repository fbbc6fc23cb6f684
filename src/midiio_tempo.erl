-module(midiio_tempo).
-include("midiio_public.hrl").

?MODULEDOC("Follows a MIDI clock, on given times: the plain value inside `midiio_clock`.

It fits a line to the last eight beats of ticks, or to those since the tempo jumped.").

-export([new/0, feed/3, tempo/1, position/1, is_running/1, beat_time/2]).

-export_type([state/0]).

-define(TICKS_IN_A_BEAT, 24).
-define(TICKS_IN_A_SIXTEENTH, 6).
-define(WINDOW, 192).
%% Fewer ticks tell less than the tempo before them.
-define(FEWEST, 12).
%% Two lines must leave this many variances less unexplained than one. Jitter alone gives about 10.
-define(JUMP, 40).
-define(LEAST_VARIANCE, 1.0e8).
%% After this pause the clock has stopped, and is not just slow.
-define(LONGEST_TICK, 600000000).

-record(midiio_tempo, {
    %% Newest first.
    times = [] :: [midiio:time()],
    former_period = none :: float() | none,
    running = false :: boolean(),
    %% The song's tick that the next clock will be.
    next = 0 :: non_neg_integer(),
    %% Whether the newest time is that of the tick before it.
    counted = false :: boolean()
}).

-opaque state() :: #midiio_tempo{}.

?DOC("A state that has heard nothing.

```erlang
undefined = midiio_tempo:tempo(midiio_tempo:new()).
```").
-spec new() -> state().
new() -> #midiio_tempo{}.

?DOC("Takes a message with its time in nanoseconds. It heeds clock, start, stop, continue and song
position.

```erlang
_State = midiio_tempo:feed(clock, 0, midiio_tempo:new()).
```").
-spec feed(midiio:message(), midiio:time(), state()) -> state().
feed(Message, Time, State) ->
    ?BLAMING([Message, Time, State], begin
        is_integer(Time) orelse midiio_error:badarg(Time, <<"a time is a number of nanoseconds">>),
        case midiio_message:decode(Message) of
            {ok, Term} -> hear(Term, Time, checked(State));
            {error, Reason} -> midiio_error:badarg(Message, midiio_words:text(Reason))
        end
    end).

hear(clock, Time, #midiio_tempo{times = [Last | _]} = State) when Time - Last > ?LONGEST_TICK ->
    hear(clock, Time, new_phase(State));
hear(clock, Time, #midiio_tempo{times = Times, running = Running, next = Next} = State) ->
    State#midiio_tempo{
        times = lists:sublist([Time | Times], ?WINDOW),
        next = Next + length([tick || Running]),
        counted = Running
    };
hear(start, Time, State) ->
    hear(continue, Time, State#midiio_tempo{next = 0});
hear(continue, _, State) ->
    (new_phase(State))#midiio_tempo{running = true};
hear(stop, _, State) ->
    State#midiio_tempo{running = false, counted = false};
hear({song_position, Sixteenths}, _, State) ->
    State#midiio_tempo{next = Sixteenths * ?TICKS_IN_A_SIXTEENTH, counted = false};
hear(_, _, State) ->
    State.

new_phase(State) -> State#midiio_tempo{times = [], counted = false, former_period = period(State)}.

?DOC("Beats a minute, or `undefined` before two ticks.

```erlang
First = midiio_tempo:feed(clock, 0, midiio_tempo:new()),
100.0 = midiio_tempo:tempo(midiio_tempo:feed(clock, 25000000, First)).
```").
-spec tempo(state()) -> float() | undefined.
tempo(State) ->
    case period(?BLAMING([State], checked(State))) of
        none -> undefined;
        Period -> 60.0e9 / (?TICKS_IN_A_BEAT * Period)
    end.

?DOC("Beats from the song's start: at the last tick, or before a run's first tick where that will
be.

```erlang
4.0 = midiio_tempo:position(midiio_tempo:feed({song_position, 16}, 0, midiio_tempo:new())).
```").
-spec position(state()) -> float().
position(State) ->
    #midiio_tempo{next = Next, counted = Counted} = ?BLAMING([State], checked(State)),
    (Next - length([tick || Counted])) / ?TICKS_IN_A_BEAT.

?DOC("Whether a start or a continue has come, and no stop since.

```erlang
true = midiio_tempo:is_running(midiio_tempo:feed(start, 0, midiio_tempo:new())).
```").
-spec is_running(state()) -> boolean().
is_running(State) -> (?BLAMING([State], checked(State)))#midiio_tempo.running.

?DOC("The time in nanoseconds of a beat, which may be a fraction; `undefined` unless the song runs
and its tempo is known.

```erlang
undefined = midiio_tempo:beat_time(4, midiio_tempo:new()).
```").
-spec beat_time(number(), state()) -> midiio:time() | undefined.
beat_time(Beat, State) ->
    _ = ?BLAMING([Beat, State], {midiio_options:argument(beat, Beat), checked(State)}),
    case {State, fit(State)} of
        {#midiio_tempo{counted = true, times = [Last | _], next = Next}, {Offset, Period}} ->
            Last + round(Offset + (Beat * ?TICKS_IN_A_BEAT - (Next - 1)) * Period);
        _ ->
            undefined
    end.

checked(#midiio_tempo{} = State) -> State;
checked(Other) -> midiio_error:badarg(Other, <<"not a state from midiio_tempo:new">>).

period(State) ->
    case fit(State) of
        {_, Period} -> Period;
        none -> none
    end.

%% How far the newest tick should have been from where it was, and the period.
fit(#midiio_tempo{times = Times, former_period = Former}) when
    Former =/= none, length(Times) < ?FEWEST
->
    {0.0, Former};
fit(#midiio_tempo{times = [Last, _ | _] = Times}) ->
    case line(since_jump(sums([Last - Time || Time <- Times]))) of
        {Age, Period, _} when Period > 0 -> {-Age, Period};
        _ -> none
    end;
fit(_) ->
    none.

%% For each count of the newest ticks, most first, the sums of least squares: of 1, X, Y, XX, XY and
%% YY, where X is a tick's number and Y its age. They are integers, so differences of them are
%% exact.
sums(Ages) ->
    Add = fun(Y, [{X, SX, SY, SXX, SXY, SYY} | _] = Sums) ->
        [{X + 1, SX + X, SY + Y, SXX + X * X, SXY + X * Y, SYY + Y * Y} | Sums]
    end,
    lists:foldl(Add, [{0, 0, 0, 0, 0, 0}], Ages).

since_jump([All | Fewer]) ->
    Count = element(1, All),
    Splits = [
        {misfit(Newer) + misfit(minus(All, Newer)), Newer}
     || {N, _, _, _, _, _} = Newer <- Fewer, N >= ?FEWEST, Count - N >= 3
    ],
    case Splits =/= [] andalso lists:min(Splits) of
        {Misfit, Newer} ->
            case misfit(All) - Misfit > ?JUMP * max(Misfit / (Count - 4), ?LEAST_VARIANCE) of
                true -> since_jump(lists:dropwhile(fun(Sums) -> Sums =/= Newer end, Fewer));
                false -> All
            end;
        false ->
            All
    end.

minus(All, Part) ->
    list_to_tuple(lists:zipwith(fun erlang:'-'/2, tuple_to_list(All), tuple_to_list(Part))).

misfit(Sums) -> element(3, line(Sums)).

%% The value at X = 0, the slope, and the sum of the squares that are left.
line({N, SX, SY, SXX, SXY, SYY}) ->
    {XX, XY, YY} = {N * SXX - SX * SX, N * SXY - SX * SY, N * SYY - SY * SY},
    Slope = XY / XX,
    {(SY - Slope * SX) / N, Slope, (YY * XX - XY * XY) / (XX * N)}.
