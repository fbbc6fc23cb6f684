%% @private A plan is all that an output's scheduler needs to know of a player or a clock: the
%% timeline, and the settings that decide what is sent.
%%
%% A plan describes a state, not a change. So a scheduler that was held up, perhaps by a frozen
%% node, needs only the newest plan. It finds out what has happened by comparing the counters.
-module(midiio_plan).

-export([new/2, set_timeline/3, announce/2, release/1, shut_down/2]).
-export([is_running/1, join_place/1, has_turn/3, return_place/2, jump_target/4]).

-export_type([plan/0, announcement/0]).

%% What the receivers of MIDI clock are to be told. `continue' goes on from the tick at which they
%% stopped, whereas `resume' first gives them the position. `locate' gives it to them at once.
-type announcement() :: start | stop | continue | resume | locate.
-type plan() :: #{
    %% When the timeline was last changed.
    time := midiio:time(),
    timeline := midiio_timeline:timeline(),
    %% How many announcements there have been, and the last of them.
    announcement := {non_neg_integer(), announcement() | none},
    %% How many times all notes and controllers were to be released.
    release_count := non_neg_integer(),
    muted := ordsets:ordset(midiio_player:part()),
    transpose := integer(),
    %% The tempo of the ticks that are sent while the timeline is stopped.
    idle_tempo := number() | none
}.

-spec new(midiio:time(), midiio_timeline:timeline()) -> plan().
new(Now, Timeline) ->
    #{
        time => Now,
        timeline => Timeline,
        announcement => {0, none},
        release_count => 0,
        muted => [],
        transpose => 0,
        idle_tempo => none
    }.

-spec set_timeline(midiio:time(), midiio_timeline:timeline(), plan()) -> plan().
set_timeline(Now, Timeline, Plan) -> Plan#{time := Now, timeline := Timeline}.

-spec announce(announcement(), plan()) -> plan().
announce(Announcement, #{announcement := {Count, _}} = Plan) ->
    Plan#{announcement := {Count + 1, Announcement}}.

%% Makes the outputs release all notes and controllers, and drop what `send_at_beat/4' has queued.
-spec release(plan()) -> plan().
release(#{release_count := Count} = Plan) -> Plan#{release_count := Count + 1}.

-spec is_running(plan()) -> boolean().
is_running(#{timeline := Timeline}) -> midiio_timeline:is_running(Timeline).

%% Returns the place from which to play after a start or a jump. It doesn't depend on when the plan
%% arrives, so a feeder that is held up has late messages, which are counted, and skips none.
-spec join_place(plan()) -> midiio_arrangement:place().
join_place(#{time := Time, timeline := Timeline}) -> midiio_timeline:join_place(Time, Timeline).

%% See `midiio_timeline:has_turn/4'.
-spec has_turn(Entered :: midiio_arrangement:place(), SongId :: term(), plan()) -> boolean().
has_turn(Entered, SongId, #{time := Time, timeline := Timeline}) ->
    midiio_timeline:has_turn(Entered, SongId, Time, Timeline).

%% Returns the place from which to play for a sender whose turn the plan no longer has. If it had
%% run ahead of the present turn, it has played the beginning of that turn, and must not repeat it.
-spec return_place(Entered :: midiio_arrangement:place(), plan()) -> midiio_arrangement:place().
return_place({EnteredTurn, _}, #{time := Time, timeline := Timeline} = Plan) ->
    case midiio_timeline:place_at(Time, Timeline) of
        {Turn, _} = Present when Turn < EnteredTurn -> Present;
        _ -> join_place(Plan)
    end.

%% Returns where a sender must jump to, if the plan doesn't go on from where it is. `LastJump' is
%% the last jump that the sender knows of.
-spec jump_target(midiio_arrangement:place(), term(), midiio_arrangement:turn(), plan()) ->
    {ok, midiio_arrangement:place()} | none.
jump_target(Entered, SongId, LastJump, #{timeline := Timeline} = Plan) ->
    HasJumped = midiio_timeline:last_jump(Timeline) =/= LastJump,
    case {HasJumped, has_turn(Entered, SongId, Plan)} of
        {true, _} -> {ok, join_place(Plan)};
        {false, false} -> {ok, return_place(Entered, Plan)};
        {false, true} -> none
    end.

%% Returns the last plan of a player or a clock that is ending.
-spec shut_down(midiio:time(), plan()) -> plan().
shut_down(Now, #{timeline := Timeline} = Plan) ->
    Stopped = set_timeline(Now, midiio_timeline:stop(Now, Timeline), Plan#{idle_tempo := none}),
    case is_running(Plan) of
        true -> release(announce(stop, Stopped));
        false -> Stopped
    end.
