%% @private The state and the logic of a `midiio_clock' that leads an output.
%%
%% It keeps the next five seconds of ticks scheduled on a track, and a timer tops that up. Each
%% tick's time is worked out from the last start or change of tempo, and never from the tick before
%% it, so no rounding error adds up.
-module(midiio_clock_leader).

-export([new/2, handle_command/2, handle_info/2, tempo/1, position/1, is_running/1, beat_time/2]).

-export_type([leader/0]).

-define(LOOK_AHEAD_NS, 5000000000).
-define(REFILL_MS, 500).
%% Receivers need at least a millisecond between a Start and its first tick.
-define(START_DELAY_NS, 2000000).
-define(TICKS_PER_BEAT, 24).
-define(TICKS_PER_SIXTEENTH, 6).
-define(NS_PER_MINUTE, 60.0e9).

-record(leader, {
    track :: midiio:track(),
    tempo :: number(),
    %% While the clock runs: a time, and the song's position at that time in ticks, with a fraction.
    anchor = none :: {midiio:time(), number()} | none,
    %% The first tick that is not scheduled. Ticks count from the start of the song.
    next_tick = 0 :: non_neg_integer(),
    timer = none :: reference() | none
}).

-opaque leader() :: #leader{}.

-spec new(midiio:track(), number()) -> leader().
new(Track, Tempo) -> #leader{track = Track, tempo = Tempo}.

-spec handle_command(term(), leader()) -> {ok | {error, midiio:reason()}, leader()}.
handle_command(start, Leader) ->
    run(start, (take_back(Leader))#leader{next_tick = 0});
handle_command(continue, #leader{anchor = none} = Leader) ->
    run(continue, Leader);
handle_command(continue, Leader) ->
    {ok, Leader};
handle_command(stop, #leader{track = Track} = Leader) ->
    Stopped = (take_back(Leader))#leader{anchor = none, timer = none},
    {midiio:send(Track, stop), Stopped};
handle_command({song_position, Sixteenths} = Message, #leader{anchor = none} = Leader) ->
    Moved = Leader#leader{next_tick = Sixteenths * ?TICKS_PER_SIXTEENTH},
    {midiio:send(Leader#leader.track, Message), Moved};
%% A receiver accepts a position only while it is stopped. If the output fails, the last of the
%% three messages fails too, so its result stands for all.
handle_command({song_position, _} = Command, Leader) ->
    {_, Stopped} = handle_command(stop, Leader),
    {_, Moved} = handle_command(Command, Stopped),
    handle_command(continue, Moved);
handle_command({tempo, Tempo}, #leader{anchor = none} = Leader) ->
    {ok, Leader#leader{tempo = Tempo}};
handle_command({tempo, Tempo}, #leader{anchor = {AnchorTime, _}} = Leader) ->
    Unscheduled = take_back(Leader),
    Now = max(AnchorTime, now_ns()),
    {ok, refill(Unscheduled#leader{tempo = Tempo, anchor = {Now, tick_at(Now, Leader)}})}.

-spec handle_info(term(), leader()) -> leader().
handle_info({timeout, Timer, refill}, #leader{timer = Timer, next_tick = Next} = Leader) ->
    case midiio:info(Leader#leader.track) of
        %% A `cancel' on the output has dropped the scheduled ticks.
        #{scheduled := 0} ->
            refill(Leader#leader{next_tick = min(Next, ceil(tick_at(now_ns(), Leader)))});
        #{} ->
            refill(Leader)
    end;
handle_info({midi_event, _, connected}, #leader{anchor = {_, _}, track = Track} = Leader) ->
    %% The old schedule was lost with the device, and a refill since then has left a hole before it.
    _ = midiio:unschedule(Track),
    refill(Leader#leader{next_tick = ceil(tick_at(now_ns(), Leader))});
handle_info(_, Leader) ->
    Leader.

-spec tempo(leader()) -> float().
tempo(#leader{tempo = Tempo}) -> float(Tempo).

-spec position(leader()) -> float().
position(#leader{anchor = none, next_tick = Next}) -> Next / ?TICKS_PER_BEAT;
position(Leader) -> tick_at(now_ns(), Leader) / ?TICKS_PER_BEAT.

-spec is_running(leader()) -> boolean().
is_running(#leader{anchor = Anchor}) -> Anchor =/= none.

-spec beat_time(number(), leader()) -> midiio:time() | undefined.
beat_time(_, #leader{anchor = none}) -> undefined;
beat_time(Beat, Leader) -> time_of(Beat * ?TICKS_PER_BEAT, Leader).

%% Sends a Start or a Continue, and begins to tick.
run(Message, #leader{track = Track, next_tick = Next} = Leader) ->
    Result = midiio:send(Track, Message),
    {Result, refill(Leader#leader{anchor = {now_ns() + ?START_DELAY_NS, Next}})}.

%% Unschedules the ticks that have not been sent.
take_back(#leader{anchor = none} = Leader) ->
    Leader;
take_back(#leader{track = Track, next_tick = Next} = Leader) ->
    FirstFutureTick = floor(tick_at(now_ns(), Leader)) + 1,
    case midiio:unschedule(Track) of
        {ok, Count} when Count > 0 -> Leader#leader{next_tick = Next - Count};
        %% The schedule has been cancelled or lost with the device, so only the time can tell.
        _ -> Leader#leader{next_tick = min(Next, FirstFutureTick)}
    end.

%% A tick that the output refuses is left out, and the clock keeps its time.
refill(#leader{track = Track, next_tick = Next} = Leader) ->
    Last = max(Next - 1, floor(tick_at(now_ns() + ?LOOK_AHEAD_NS, Leader))),
    Schedule = fun(Tick) -> midiio:send_at(Track, time_of(Tick, Leader), clock) end,
    lists:foreach(Schedule, lists:seq(Next, Last)),
    Leader#leader{next_tick = Last + 1, timer = erlang:start_timer(?REFILL_MS, self(), refill)}.

tick_at(Time, #leader{anchor = {AnchorTime, AnchorTick}} = Leader) ->
    AnchorTick + max(0, Time - AnchorTime) / tick_length(Leader).

time_of(Tick, #leader{anchor = {AnchorTime, AnchorTick}} = Leader) ->
    AnchorTime + round((Tick - AnchorTick) * tick_length(Leader)).

tick_length(#leader{tempo = Tempo}) -> ?NS_PER_MINUTE / (Tempo * ?TICKS_PER_BEAT).

now_ns() -> erlang:monotonic_time(nanosecond).
