%% @private The logic of a `midiio_clock' that follows an input: it turns the messages that arrive
%% into a `midiio_plan', and into the events for the clock's subscribers. It is a plain value, and
%% every time is given as an argument.
%%
%% `midiio_tempo' estimates where the ticks are going. The timeline is corrected only when it has
%% strayed from that estimate, because each correction makes the outputs schedule again. It is valid
%% for a little while after the last tick, which bridges ticks that are lost or held up.
-module(midiio_clock_follower).

-export([new/1, handle_message/3, disconnect/2, silence_deadline/1, handle_silence/2]).
-export([plan/1, estimate/1, timeline/1]).

-export_type([follower/0]).

-include("midiio_transport.hrl").

%% A higher estimate means that the very first ticks came in a bunch, and says nothing yet.
-define(MAX_TEMPO, 1250).
%% Any tempo will do while the real one is unknown, since the timeline then ends at the last tick.
-define(PLACEHOLDER_TEMPO, 120).
%% How far the timeline may be from the estimate at the last tick, and one beat later.
-define(TOLERANCE_NS, 250000).
-define(TOLERANCE_A_BEAT_LATER_NS, 1000000).
%% The timeline is valid for at least the first of these after a tick, or until the next tick is
%% overdue. It is extended by the second at a time.
-define(MIN_VALIDITY_NS, 300000000).
-define(VALIDITY_STEP_NS, 100000000).
%% After this long without a tick, the leader has gone without a Stop.
-define(SILENCE_NS, 750000000).
%% A smaller change of the tempo, as a fraction, is not announced.
-define(MIN_TEMPO_CHANGE, 0.003).

-record(follower, {
    estimate :: midiio_tempo:state(),
    plan :: midiio_plan:plan(),
    last_tick_time :: midiio:time(),
    announced_tempo = undefined :: float() | undefined
}).

-opaque follower() :: #follower{}.

-spec new(midiio:time()) -> follower().
new(Now) ->
    Plan = midiio_plan:new(Now, midiio_timeline:new(Now, 0, midiio_arrangement:blank())),
    #follower{estimate = midiio_tempo:new(), plan = Plan, last_tick_time = Now}.

-spec plan(follower()) -> midiio_plan:plan().
plan(#follower{plan = Plan}) -> Plan.

-spec estimate(follower()) -> midiio_tempo:state().
estimate(#follower{estimate = Estimate}) -> Estimate.

%% Returns the timeline by which to tell the times of beats, if the clock is running and its tempo
%% is known. Unlike that of the plan, it agrees exactly with the newest estimate.
-spec timeline(follower()) -> midiio_timeline:timeline() | undefined.
timeline(#follower{estimate = Estimate, plan = #{timeline := Timeline}}) ->
    Beat = midiio_tempo:position(Estimate),
    case midiio_tempo:beat_time(Beat, Estimate) of
        undefined -> undefined;
        Time -> run_from(Time, Beat, midiio_tempo:tempo(Estimate), Timeline)
    end.

-spec handle_message(binary(), midiio:time(), follower()) -> {[midiio_clock:event()], follower()}.
handle_message(<<?CLOCK>>, Time, Follower) ->
    handle_tick(Time, feed(clock, Time, Follower#follower{last_tick_time = Time}));
handle_message(<<?START>>, Time, Follower) ->
    {[start], jump(Time, feed(start, Time, Follower))};
handle_message(<<?CONTINUE>>, Time, Follower) ->
    {[continue], feed(continue, Time, Follower)};
handle_message(<<?STOP>>, Time, Follower) ->
    Stopped = feed(stop, Time, Follower),
    {[stop], stop_at(midiio_tempo:position(Stopped#follower.estimate), Time, Stopped)};
handle_message(<<?SONG_POSITION, Lsb, Msb>>, Time, Follower) ->
    Event = {song_position, Msb bsl 7 bor Lsb},
    {[Event], jump(Time, feed(Event, Time, Follower))};
handle_message(_, _, Follower) ->
    {[], Follower}.

%% A leader whose device has gone can no longer send its Stop.
-spec disconnect(midiio:time(), follower()) -> {[midiio_clock:event()], follower()}.
disconnect(Now, #follower{estimate = Estimate} = Follower) ->
    case midiio_tempo:is_running(Estimate) of
        true -> handle_message(<<?STOP>>, Now, Follower);
        false -> {[], Follower}
    end.

%% Returns when to call `handle_silence/2' if no tick has come by then.
-spec silence_deadline(follower()) -> midiio:time() | infinity.
silence_deadline(#follower{plan = Plan, last_tick_time = Time}) ->
    case midiio_plan:is_running(Plan) of
        true -> Time + ?SILENCE_NS;
        false -> infinity
    end.

%% Stops the timeline, so that no note is left sounding. It runs again with the next tick.
-spec handle_silence(midiio:time(), follower()) -> {[midiio_clock:event()], follower()}.
handle_silence(Now, #follower{estimate = Estimate} = Follower) ->
    NextTick = midiio_tempo:position(midiio_tempo:feed(stop, Now, Estimate)),
    {[{error, timeout}], stop_at(NextTick, Now, Follower)}.

feed(Message, Time, #follower{estimate = Estimate} = Follower) ->
    Follower#follower{estimate = midiio_tempo:feed(Message, Time, Estimate)}.

handle_tick(Time, #follower{estimate = Estimate} = Before) ->
    Tempo = plausible(midiio_tempo:tempo(Estimate)),
    {TempoEvents, Follower} = announce_tempo(Tempo, Before),
    case midiio_tempo:is_running(Estimate) of
        true ->
            Beat = midiio_tempo:position(Estimate),
            {BeatTime, Corrected} = correct(Beat, Tempo, Time, Follower),
            {TempoEvents ++ beat_events(Beat, BeatTime), Corrected};
        false ->
            {TempoEvents, Follower}
    end.

plausible(Tempo) when is_number(Tempo), Tempo =< ?MAX_TEMPO -> Tempo;
plausible(_) -> undefined.

announce_tempo(undefined, Follower) ->
    {[], Follower};
announce_tempo(Tempo, #follower{announced_tempo = Announced} = Follower) when
    Announced =:= undefined; abs(Tempo - Announced) > ?MIN_TEMPO_CHANGE * Tempo
->
    {[{tempo, Tempo}], Follower#follower{announced_tempo = Tempo}};
announce_tempo(_, Follower) ->
    {[], Follower}.

%% A tick is an event only if it is on a whole beat. `==' compares the float with the integer.
beat_events(Beat, Time) when Beat == trunc(Beat) -> [{beat, trunc(Beat), Time}];
beat_events(_, _) -> [].

%% Corrects the timeline for a tick that has come at `Time'. Also returns the tick's estimated time.
correct(Beat, undefined, Time, #follower{plan = #{timeline := Timeline}} = Follower) ->
    Running = run_from(Time, Beat, ?PLACEHOLDER_TEMPO, Timeline),
    {Time, set_timeline(Time, midiio_timeline:set_valid_until(Time, Running), Follower)};
correct(Beat, Tempo, Time, #follower{plan = #{timeline := Timeline}} = Follower) ->
    BeatTime = midiio_tempo:beat_time(Beat, Follower#follower.estimate),
    BeatLength = round(?NS_PER_MINUTE / Tempo),
    NeededUntil = Time + max(?MIN_VALIDITY_NS, BeatLength div ?TICKS_PER_BEAT + ?VALIDITY_STEP_NS),
    IsValid = midiio_timeline:valid_until(Timeline) >= NeededUntil,
    case is_accurate(Beat, BeatTime, BeatLength, Timeline) of
        true when IsValid ->
            {BeatTime, Follower};
        true ->
            {BeatTime, set_timeline(Time, extend(NeededUntil, Timeline), Follower)};
        false ->
            Corrected = run_from(BeatTime, Beat, Tempo, Timeline),
            {BeatTime, set_timeline(Time, extend(NeededUntil, Corrected), Follower)}
    end.

is_accurate(Beat, BeatTime, BeatLength, Timeline) ->
    midiio_timeline:is_running(Timeline) andalso
        deviation(Beat, BeatTime, Timeline) =< ?TOLERANCE_NS andalso
        deviation(Beat + 1, BeatTime + BeatLength, Timeline) =< ?TOLERANCE_A_BEAT_LATER_NS.

deviation(Beat, Time, Timeline) -> abs(midiio_timeline:beat_time(Beat, Timeline) - Time).

%% The extra step saves publishing a new plan at every tick.
extend(NeededUntil, Timeline) ->
    midiio_timeline:set_valid_until(NeededUntil + ?VALIDITY_STEP_NS, Timeline).

run_from(Time, Beat, Tempo, Timeline) ->
    Place = midiio_timeline:beat_place(Beat, Timeline),
    midiio_timeline:run_from(Time, Place, {tempo, Tempo}, Timeline).

jump(Time, #follower{estimate = Estimate, plan = #{timeline := Timeline}} = Follower) ->
    Blank = midiio_arrangement:blank(),
    Position = midiio_arrangement:position_at(midiio_tempo:position(Estimate), Blank),
    Jumped = midiio_timeline:jump(change_time(Time, Timeline), Position, Blank, Timeline),
    set_timeline(Time, Jumped, release_if_running(Follower)).

stop_at(Beat, Time, #follower{plan = #{timeline := Timeline}} = Follower) ->
    Place = midiio_timeline:beat_place(Beat, Timeline),
    Stopped = midiio_timeline:stop_at(change_time(Time, Timeline), Place, Timeline),
    set_timeline(Time, Stopped, release_if_running(Follower)).

%% The last change may have a later time than a message that follows it, since it is an estimate.
change_time(Time, Timeline) -> max(Time, midiio_timeline:last_change_time(Timeline)).

%% Many leaders send a Stop just before a Start. That must not drop the messages which
%% `send_at_beat/4' has queued for the start.
release_if_running(#follower{plan = Plan} = Follower) ->
    case midiio_plan:is_running(Plan) of
        true -> Follower#follower{plan = midiio_plan:release(Plan)};
        false -> Follower
    end.

set_timeline(Time, Timeline, #follower{plan = Plan} = Follower) ->
    Follower#follower{plan = midiio_plan:set_timeline(Time, Timeline, Plan)}.
