%% @private The logic of a `midiio_clock' that leads: it turns commands into a `midiio_plan', and
%% into the events for the clock's subscribers. It is a plain value, and the time is an argument.
-module(midiio_clock_leader).

-export([new/2, handle_command/3, correct_position/3, take_beats/2]).
-export([plan/1, tempo/1, position/2, is_running/1, timeline/1]).

-export_type([leader/0, command/0]).

-include("midiio_transport.hrl").

%% Of the beats that have passed unreported, all but this many are skipped. That bounds the work
%% after a start in the distant past, or after a long time with no subscriber.
-define(MAX_OVERDUE_BEATS, 256).

-type command() ::
    {start, midiio:time() | now} | stop | continue | {song_position, 0..16383} | {tempo, number()}.

-record(leader, {
    plan :: midiio_plan:plan(),
    tempo :: number(),
    %% The first beat of which the subscribers have not been told.
    next_beat = 0 :: integer()
}).

-opaque leader() :: #leader{}.

%% The settings are the clock's options.
-spec new(map(), midiio:time()) -> leader().
new(#{tempo := Tempo, tick_when_stopped := TicksWhenStopped}, Now) ->
    Plan = midiio_plan:new(Now, midiio_timeline:new(Now, 0, midiio_arrangement:blank())),
    case TicksWhenStopped of
        true -> #leader{plan = Plan#{idle_tempo := Tempo}, tempo = Tempo};
        false -> #leader{plan = Plan, tempo = Tempo}
    end.

-spec plan(leader()) -> midiio_plan:plan().
plan(#leader{plan = Plan}) -> Plan.

-spec tempo(leader()) -> float().
tempo(#leader{tempo = Tempo}) -> float(Tempo).

%% Returns the position in beats. A clock that is stopped waits at a whole tick.
-spec position(midiio:time(), leader()) -> float().
position(Now, Leader) ->
    case is_running(Leader) of
        true -> beat(Now, Leader);
        false -> next_tick(Now, Leader) / ?TICKS_PER_BEAT
    end.

-spec is_running(leader()) -> boolean().
is_running(#leader{plan = Plan}) -> midiio_plan:is_running(Plan).

%% Returns the timeline by which to tell the times of beats, if the clock is running.
-spec timeline(leader()) -> midiio_timeline:timeline() | undefined.
timeline(#leader{plan = #{timeline := Timeline}}) ->
    case midiio_timeline:is_running(Timeline) of
        true -> Timeline;
        false -> undefined
    end.

-spec handle_command(command(), midiio:time(), leader()) -> {[midiio_clock:event()], leader()}.
handle_command({start, now}, Now, Leader) ->
    handle_command({start, Now + ?START_LEAD_NS}, Now, Leader);
handle_command({start, Time}, Now, Leader) ->
    {[start], announce(start, run(Time, Now, jump(0, Now, Leader)))};
handle_command(stop, Now, Leader) ->
    {[stop], announce(stop, stop_at(next_tick(Now, Leader), Now, release(Leader)))};
handle_command(continue, Now, Leader) ->
    case is_running(Leader) of
        true -> {[], Leader};
        false -> {[continue], announce(continue, run_soon(Now, Leader))}
    end;
handle_command({song_position, Sixteenths} = Event, Now, Leader) ->
    Located = announce(locate, jump(Sixteenths / ?SIXTEENTHS_PER_BEAT, Now, Leader)),
    case is_running(Leader) of
        true ->
            %% A start that is still to come keeps its time.
            Time = max(midiio_timeline:start_time(timeline(Leader)), Now + ?START_LEAD_NS),
            {[stop, Event, continue], run(Time, Now, Located)};
        false ->
            {[Event], Located}
    end;
handle_command({tempo, Tempo}, Now, Leader) ->
    {[{tempo, float(Tempo)}], apply_tempo(Now, set_tempo(Tempo, Leader))}.

set_tempo(Tempo, #leader{plan = #{idle_tempo := none}} = Leader) ->
    Leader#leader{tempo = Tempo};
set_tempo(Tempo, #leader{plan = Plan} = Leader) ->
    Leader#leader{tempo = Tempo, plan = Plan#{idle_tempo := Tempo}}.

%% If the start is still to come, the tempo takes effect with it.
apply_tempo(Now, Leader) ->
    case timeline(Leader) of
        undefined -> Leader;
        Timeline -> set_pace(max(Now, midiio_timeline:start_time(Timeline)), Now, Leader)
    end.

%% A tick that is due just when the clock is stopped may or may not have left. Given the ticks that
%% the receivers expect next, this makes the position agree with them.
-spec correct_position([non_neg_integer()], midiio:time(), leader()) -> leader().
correct_position(Ticks, Now, Leader) ->
    Expected = next_tick(Now, Leader),
    case [Tick || Tick <- Ticks, abs(Tick - Expected) =< ?TICKS_PER_BEAT] of
        [] -> Leader;
        Near -> stop_at(lists:max(Near), Now, Leader)
    end.

%% Returns the beats whose time has come, and the time of the next.
-spec take_beats(midiio:time(), leader()) ->
    {[midiio_clock:event()], midiio:time() | infinity, leader()}.
take_beats(Now, #leader{next_beat = Next} = Leader) ->
    case timeline(Leader) of
        undefined ->
            {[], infinity, Leader};
        Timeline ->
            First = max(Next, floor(beat(Now, Leader)) - ?MAX_OVERDUE_BEATS),
            take_beats(Now, Timeline, Leader#leader{next_beat = First}, [])
    end.

take_beats(Now, Timeline, #leader{next_beat = Beat} = Leader, Events) ->
    case midiio_timeline:beat_time(Beat, Timeline) of
        Time when Time =< Now ->
            Event = {beat, Beat, Time},
            take_beats(Now, Timeline, Leader#leader{next_beat = Beat + 1}, [Event | Events]);
        Time ->
            {lists:reverse(Events), Time, Leader}
    end.

jump(Beat, Now, #leader{plan = #{timeline := Timeline}} = Leader) ->
    Blank = midiio_arrangement:blank(),
    Position = midiio_arrangement:position_at(Beat, Blank),
    Jumped = set_timeline(Now, midiio_timeline:jump(Now, Position, Blank, Timeline), Leader),
    case is_running(Leader) of
        true -> release(Jumped);
        false -> Jumped
    end.

run_soon(Now, Leader) -> run(Now + ?START_LEAD_NS, Now, Leader).

run(Time, Now, Leader) ->
    set_pace(Time, Now, Leader#leader{next_beat = ceil(position(Now, Leader))}).

set_pace(Time, Now, #leader{plan = #{timeline := Timeline}, tempo = Tempo} = Leader) ->
    set_timeline(Now, midiio_timeline:run(Time, {tempo, Tempo}, Timeline), Leader).

stop_at(Tick, Now, #leader{plan = #{timeline := Timeline}} = Leader) ->
    Place = midiio_timeline:beat_place(Tick / ?TICKS_PER_BEAT, Timeline),
    set_timeline(Now, midiio_timeline:stop_at(Now, Place, Timeline), Leader).

next_tick(Now, Leader) -> midiio_tick_sequence:first_tick(beat(Now, Leader)).

beat(Now, #leader{plan = #{timeline := Timeline}}) ->
    midiio_timeline:beat(midiio_timeline:place_at(Now, Timeline), Timeline).

announce(Announcement, #leader{plan = Plan} = Leader) ->
    Leader#leader{plan = midiio_plan:announce(Announcement, Plan)}.

release(#leader{plan = Plan} = Leader) -> Leader#leader{plan = midiio_plan:release(Plan)}.

set_timeline(Now, Timeline, #leader{plan = Plan} = Leader) ->
    Leader#leader{plan = midiio_plan:set_timeline(Now, Timeline, Plan)}.
