%% @private The leading clock. Each tick's time is worked out from the last change of tempo, never
%% from the tick before, so no error adds up.
-module(midiio_pulse).

-export([new/2, obey/2, hear/2, tempo/1, position/1, is_running/1, beat_time/2]).

-export_type([pulse/0]).

-define(LOOK_AHEAD, 5000000000).
-define(REFILL_MS, 500).
%% Receivers want a millisecond between a start and its first tick.
-define(LEAD, 2000000).
-define(TICKS_IN_A_BEAT, 24).
-define(TICKS_IN_A_SIXTEENTH, 6).

-record(pulse, {
    track :: midiio:track(),
    tempo :: number(),
    %% While it runs: a time, and the tick that the song is at then, with its fraction.
    anchor = none :: {midiio:time(), number()} | none,
    %% The first tick that is not scheduled.
    next = 0 :: non_neg_integer(),
    timer = none :: reference() | none
}).

-opaque pulse() :: #pulse{}.

-spec new(midiio:track(), number()) -> pulse().
new(Track, Tempo) -> #pulse{track = Track, tempo = Tempo}.

-spec obey(term(), pulse()) -> {ok | {error, midiio:reason()}, pulse()}.
obey(start, Pulse) ->
    run(start, (retract(Pulse))#pulse{next = 0});
obey(continue, #pulse{anchor = none} = Pulse) ->
    run(continue, Pulse);
obey(continue, Pulse) ->
    {ok, Pulse};
obey(stop, #pulse{track = Track} = Pulse) ->
    Stopped = (retract(Pulse))#pulse{anchor = none, timer = none},
    {midiio:send(Track, stop), Stopped};
obey({sixteenths, Count}, #pulse{anchor = none, track = Track} = Pulse) ->
    {midiio:send(Track, {song_position, Count}), Pulse#pulse{next = Count * ?TICKS_IN_A_SIXTEENTH}};
obey({sixteenths, _} = Locate, Pulse) ->
    lists:foldl(fun(Step, {_, Last}) ->
        obey(Step, Last) end, {ok, Pulse}, [stop, Locate, continue]);
obey({tempo, Tempo}, #pulse{anchor = none} = Pulse) ->
    {ok, Pulse#pulse{tempo = Tempo}};
obey({tempo, Tempo}, #pulse{anchor = {Since, _}} = Pulse) ->
    Retracted = retract(Pulse),
    Now = max(Since, now_ns()),
    {ok, fill(Retracted#pulse{tempo = Tempo, anchor = {Now, tick_at(Now, Pulse)}})}.

-spec hear(term(), pulse()) -> pulse().
hear({timeout, Timer, fill}, #pulse{timer = Timer, track = Track, next = Next} = Pulse) ->
    case midiio:info(Track) of
        %% A `cancel' on the output has dropped the ticks.
        #{scheduled := 0} -> fill(Pulse#pulse{next = min(Next, ceil(tick_at(now_ns(), Pulse)))});
        #{} -> fill(Pulse)
    end;
hear({midi_event, _, connected}, #pulse{anchor = {_, _}, track = Track} = Pulse) ->
    %% The schedule went with the device.
    _ = midiio:unschedule(Track),
    fill(Pulse#pulse{next = ceil(tick_at(now_ns(), Pulse))});
hear(_, Pulse) ->
    Pulse.

-spec tempo(pulse()) -> float().
tempo(#pulse{tempo = Tempo}) -> float(Tempo).

-spec position(pulse()) -> float().
position(#pulse{anchor = none, next = Next}) -> Next / ?TICKS_IN_A_BEAT;
position(Pulse) -> tick_at(now_ns(), Pulse) / ?TICKS_IN_A_BEAT.

-spec is_running(pulse()) -> boolean().
is_running(#pulse{anchor = Anchor}) -> Anchor =/= none.

-spec beat_time(number(), pulse()) -> midiio:time() | undefined.
beat_time(_, #pulse{anchor = none}) -> undefined;
beat_time(Beat, Pulse) -> time_of(Beat * ?TICKS_IN_A_BEAT, Pulse).

run(Message, #pulse{track = Track, next = Next} = Pulse) ->
    Result = midiio:send(Track, Message),
    {Result, fill(Pulse#pulse{anchor = {now_ns() + ?LEAD, Next}})}.

retract(#pulse{anchor = none} = Pulse) ->
    Pulse;
retract(#pulse{track = Track, next = Next} = Pulse) ->
    Coming = floor(tick_at(now_ns(), Pulse)) + 1,
    case midiio:unschedule(Track) of
        %% With none left, the schedule may have been cancelled or gone with the device.
        {ok, Count} when Count > 0 -> Pulse#pulse{next = Next - Count};
        _ -> Pulse#pulse{next = min(Next, Coming)}
    end.

fill(#pulse{track = Track, next = Next} = Pulse) ->
    Last = max(Next - 1, floor(tick_at(now_ns() + ?LOOK_AHEAD, Pulse))),
    _ = [midiio:send_at(Track, time_of(Tick, Pulse), clock) || Tick <- lists:seq(Next, Last)],
    Pulse#pulse{next = Last + 1, timer = erlang:start_timer(?REFILL_MS, self(), fill)}.

tick_at(Time, #pulse{anchor = {Since, Tick}} = Pulse) ->
    Tick + max(0, Time - Since) / period(Pulse).

time_of(Tick, #pulse{anchor = {Since, Then}} = Pulse) ->
    Since + round((Tick - Then) * period(Pulse)).

period(#pulse{tempo = Tempo}) -> 60.0e9 / (Tempo * ?TICKS_IN_A_BEAT).

now_ns() -> erlang:monotonic_time(nanosecond).
