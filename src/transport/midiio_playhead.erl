%% @private The logic of `midiio_player': it turns commands, and the timeline of a clock that the
%% player follows, into a `midiio_plan'. It is a plain value, and the time is given as an argument.
%%
%% The waiting songs are on the timeline ahead of time, so a song begins without any call. Every
%% change therefore has three steps: `note_begun_songs/2', the change itself, and `append_songs/2'.
-module(midiio_playhead).

-export([new/4, plan/1, state/1, info/2]).
-export([handle_command/3, follow/3, lose_clock/2, finish/2]).

-export_type([playhead/0, command/0]).

-include("midiio_transport.hrl").

%% Playing starts this much later than it is asked for, so that the first chord can be scheduled
%% whole before it is due.
-define(PLAY_DELAY_NS, 10000000).

-type song() :: midiio_setlist:song().
-type command() ::
    {play, midiio:time() | now}
    | pause
    | {seek, midiio_file:position()}
    | {loop, midiio_player:loop()}
    | {speed, number()}
    | {transpose, integer()}
    | {mute | unmute, midiio_player:part()}
    | {set_song, song(), now | next_loop | at_end}.

-record(playhead, {
    plan :: midiio_plan:plan(),
    state = paused :: paused | playing | finished,
    speed :: number(),
    warnings :: [midiio_file:damage()],
    setlist :: midiio_setlist:setlist(),
    %% From a jump until playing starts, this is what the synths had received before the jump.
    history = nothing :: midiio_song_sequence:history() | played_since_jump,
    %% Only a player that follows a clock has this.
    sync :: midiio_song_sync:sync() | none
}).

-opaque playhead() :: #playhead{}.

%% The settings are the player's options.
-spec new(midiio_arrangement:arrangement(), [midiio_file:damage()], map(), midiio:time()) ->
    playhead().
new(Arrangement, Warnings, #{speed := Speed, transpose := Semitones} = Settings, Now) ->
    Position = wrap(midiio_arrangement:first_position(Arrangement), Arrangement),
    Plan = midiio_plan:new(Now, midiio_timeline:new(Now, Position, Arrangement)),
    Sync =
        case Settings of
            #{follow := _} -> midiio_song_sync:new({0, Position});
            #{} -> none
        end,
    #playhead{
        plan = Plan#{transpose := Semitones},
        speed = Speed,
        warnings = Warnings,
        setlist = midiio_setlist:new(),
        sync = Sync
    }.

-spec plan(playhead()) -> midiio_plan:plan().
plan(#playhead{plan = Plan}) -> Plan.

-spec state(playhead()) -> paused | playing | finished.
state(#playhead{state = State}) -> State.

-spec info(midiio:time(), playhead()) -> #{atom() => term()}.
info(Now, Before) ->
    Playhead = note_begun_songs(Now, Before),
    #{transpose := Semitones, muted := Muted} = plan(Playhead),
    {{_, Reached}, Arrangement} = present(Now, Playhead),
    Position = wrap(Reached, Arrangement),
    Score = midiio_arrangement:score(Arrangement),
    {ok, Location} = midiio_score:locate(Score, Position),
    (maps:remove(time, Location))#{
        state => Playhead#playhead.state,
        position => Position,
        duration => midiio_nif:score_duration(Score),
        speed => Playhead#playhead.speed,
        transpose => Semitones,
        muted => Muted,
        setlist => midiio_setlist:size(Playhead#playhead.setlist),
        warnings => Playhead#playhead.warnings
    }.

%%% Commands

-spec handle_command(command(), midiio:time(), playhead()) -> {ok, playhead()} | {error, term()}.
handle_command(Command, Now, Playhead) ->
    case apply_command(Command, Now, note_begun_songs(Now, Playhead)) of
        {error, _} = Error -> Error;
        Changed -> {ok, append_songs(Now, Changed)}
    end.

apply_command({mute, Part}, _, #playhead{plan = #{muted := Muted} = Plan} = Playhead) ->
    Playhead#playhead{plan = Plan#{muted := ordsets:add_element(Part, Muted)}};
apply_command({unmute, Part}, _, #playhead{plan = #{muted := Muted} = Plan} = Playhead) ->
    Playhead#playhead{plan = Plan#{muted := ordsets:del_element(Part, Muted)}};
apply_command({transpose, Semitones}, _, #playhead{plan = Plan} = Playhead) ->
    Playhead#playhead{plan = Plan#{transpose := Semitones}};
apply_command({loop, Loop}, Now, Playhead) ->
    set_loop(Loop, Now, Playhead);
apply_command({set_song, Song, Moment}, Now, #playhead{state = State} = Playhead) when
    Moment =:= now; State =:= finished
->
    replace_song(Song, Now, Playhead);
apply_command({set_song, Song, Moment}, Now, #playhead{setlist = Setlist} = Playhead) ->
    case midiio_setlist:add(Song, Moment, arrangement(Now, Playhead), Setlist) of
        {ok, Longer} -> Playhead#playhead{setlist = Longer};
        {error, _} = Error -> Error
    end;
apply_command(pause, Now, Playhead) ->
    stop(Now, set_armed(false, Playhead));
apply_command({play, Time}, _, #playhead{sync = Sync}) when Time =/= now, Sync =/= none ->
    {error, following};
apply_command({play, _}, _, #playhead{state = playing} = Playhead) ->
    Playhead;
apply_command(Command, Now, #playhead{sync = none} = Playhead) ->
    apply_timing_command(Command, Now, Playhead);
apply_command({play, now}, Now, Playhead) ->
    join_clock(arrangement(Now, Playhead), Now, move_anchor(Now, set_armed(true, Playhead)));
apply_command(_, _, _) ->
    {error, following}.

%% These commands set the time, the position or the pace, which a followed clock would decide.
apply_timing_command({play, Time}, Now, #playhead{state = finished} = Playhead) ->
    start(Time, Now, rewind(Now, Playhead));
apply_timing_command({play, Time}, Now, Playhead) when
    is_integer(Time), Now - Time > ?MAX_CATCH_UP_NS
->
    %% The jump makes the outputs join at the present place, with a chase.
    {{_, Position}, Arrangement} = present(Now, Playhead),
    start(Time, Now, jump(Position, Arrangement, Now, Playhead));
apply_timing_command({play, Time}, Now, Playhead) ->
    start(Time, Now, Playhead);
apply_timing_command({seek, Target}, Now, Playhead) ->
    Arrangement = arrangement(Now, Playhead),
    Last = midiio_arrangement:last_position(Arrangement),
    case midiio_score:time_at(midiio_arrangement:score(Arrangement), Target) of
        {ok, Position} -> seek(min(Position, Last), Arrangement, Now, Playhead);
        {error, _} = Error -> Error
    end;
apply_timing_command({speed, Speed}, Now, #playhead{state = playing} = Playhead) ->
    Timeline = midiio_timeline:run(change_time(Now, Playhead), {speed, Speed}, timeline(Playhead)),
    set_timeline(Now, Timeline, Playhead#playhead{speed = Speed});
apply_timing_command({speed, Speed}, _, Playhead) ->
    Playhead#playhead{speed = Speed}.

%% Call this when the last song's time is over, and all its messages have been sent.
-spec finish(midiio:time(), playhead()) -> playhead().
finish(Now, Before) ->
    Playhead = note_begun_songs(Now, Before),
    {{Turn, _}, Arrangement} = present(Now, Playhead),
    End = midiio_arrangement:last_position(Arrangement),
    Timeline = midiio_timeline:stop_at(Now, {Turn, End}, timeline(Playhead)),
    Finished = set_timeline(Now, Timeline, Playhead#playhead{state = finished}),
    case midiio_nif:score_duration(midiio_arrangement:score(Arrangement)) of
        End -> Finished;
        %% The option `to' has cut the song short, perhaps in the middle of its notes.
        _ -> release(Finished)
    end.

set_loop(Loop, Now, Playhead) ->
    case midiio_arrangement:set_loop(Loop, arrangement(change_time(Now, Playhead), Playhead)) of
        {ok, Arrangement} -> rearrange(Arrangement, Now, Playhead);
        {error, _} = Error -> Error
    end.

rearrange(Arrangement, Now, Before) ->
    Time = change_time(Now, Before),
    {{_, Position}, _} = present(Time, Before),
    Playhead = move_anchor(Time, Before),
    IsStretch = midiio_arrangement:loop_option(Arrangement) =/= true,
    case midiio_arrangement:loop(Arrangement) of
        %% A player at the song's end stays there if it is the whole song that is looped.
        {From, To} when Position > To; Position =:= To, IsStretch ->
            enter_loop(From, Arrangement, Now, Playhead);
        _ ->
            Timeline = midiio_timeline:rearrange(Now, Arrangement, timeline(Playhead)),
            set_timeline(Now, Timeline, Playhead)
    end.

enter_loop(From, Arrangement, Now, #playhead{sync = none} = Playhead) ->
    seek(From, Arrangement, Now, Playhead);
enter_loop(_, Arrangement, Now, Playhead) ->
    join_clock(Arrangement, Now, Playhead).

replace_song({Score, Warnings}, Now, #playhead{setlist = Setlist} = Before) ->
    Arrangement = midiio_setlist:arrange_whole(Score, arrangement(Now, Before)),
    Remaining = midiio_setlist:drop_next_loop(Setlist),
    Playhead = release(Before#playhead{warnings = Warnings, setlist = Remaining}),
    case Playhead#playhead.sync of
        none -> seek(0, Arrangement, Now, Playhead);
        _ -> join_clock(Arrangement, Now, anchor_new_song(Arrangement, Now, Playhead))
    end.

%%% Starting, stopping and jumping

start(now, Now, Playhead) ->
    start(earliest_start(Now, Playhead), Now, Playhead);
start(Time, Now, #playhead{speed = Speed} = Playhead) ->
    Timeline = midiio_timeline:run(Time, {speed, Speed}, timeline(Playhead)),
    mark_playing(set_timeline(Now, Timeline, Playhead)).

mark_playing(#playhead{state = playing} = Playhead) ->
    Playhead;
mark_playing(Playhead) ->
    Playing = Playhead#playhead{state = playing, history = played_since_jump},
    case midiio_timeline:last_change(timeline(Playhead)) of
        {_Time, {_Turn, 0}, _Pace} -> announce(start, Playing);
        _ -> announce(resume, Playing)
    end.

earliest_start(Now, Playhead) -> Now + ?PLAY_DELAY_NS + chase_lead_time(Now, Playhead).

chase_lead_time(_, #playhead{history = played_since_jump}) ->
    0;
chase_lead_time(Now, #playhead{history = History, plan = #{muted := Muted}} = Playhead) ->
    {{_, Position}, Arrangement} = present(Now, Playhead),
    Score = midiio_arrangement:score(Arrangement),
    midiio_song_sequence:chase_lead_time(Score, Position, History, Muted).

stop(Now, #playhead{state = playing} = Playhead) ->
    {Place, _} = present(Now, Playhead),
    stop_at(Place, Now, Playhead);
stop(_, Playhead) ->
    release(Playhead).

stop_at(Place, Now, Playhead) ->
    Timeline = midiio_timeline:stop_at(Now, Place, timeline(Playhead)),
    release(announce(stop, set_timeline(Now, Timeline, Playhead#playhead{state = paused}))).

%% A start that is still to come keeps its time.
seek(Position, Arrangement, Now, #playhead{state = playing} = Playhead) ->
    Jumped = jump(Position, Arrangement, Now, Playhead),
    Time = max(midiio_timeline:start_time(timeline(Playhead)), earliest_start(Now, Jumped)),
    start(Time, Now, Jumped);
seek(Position, Arrangement, Now, Playhead) ->
    jump(Position, Arrangement, Now, Playhead).

rewind(Now, Playhead) ->
    Arrangement = arrangement(Now, Playhead),
    case midiio_arrangement:first_position(Arrangement) of
        0 -> restart_song(Arrangement, Now, Playhead);
        Position -> jump(Position, Arrangement, Now, release(Playhead))
    end.

%% From its very start a song gets no chase, so that only its own messages are sent.
restart_song(Arrangement, Now, Playhead) ->
    jump(0, midiio_arrangement:as_new_song(Arrangement), Now, release(Playhead)).

%% Leaves the player paused at the position.
jump(Position, Arrangement, Now, Playhead) ->
    History = history_before_jump(Arrangement, Now, Playhead),
    Wrapped = wrap(Position, Arrangement),
    Timeline = midiio_timeline:jump(Now, Wrapped, Arrangement, timeline(Playhead)),
    Paused = Playhead#playhead{state = paused, history = History},
    announce(locate, set_timeline(Now, Timeline, Paused)).

%% Returns what the synths have received of the song that the jump leads to.
history_before_jump(Arrangement, Now, #playhead{history = History} = Playhead) ->
    {{_, Position}, Playing} = present(Now, Playhead),
    IsSameSong = midiio_arrangement:song_id(Playing) =:= midiio_arrangement:song_id(Arrangement),
    case {IsSameSong, History} of
        {false, _} ->
            nothing;
        {true, played_since_jump} ->
            {up_to, midiio_score:index_at(midiio_arrangement:score(Playing), Position)};
        {true, _} ->
            History
    end.

%% A position beyond the loop becomes the one to which the repeats would have led.
wrap(Position, Arrangement) ->
    {_, Wrapped} = midiio_arrangement:advance({0, Position}, 0, Arrangement),
    min(Wrapped, midiio_arrangement:turn_end(Arrangement)).

%%% Following a clock. `midiio_song_sync' explains the anchor.

%% Takes the newest timeline of the clock.
-spec follow(midiio_timeline:timeline(), midiio:time(), playhead()) -> playhead().
follow(Clock, Now, Before) ->
    #playhead{sync = Earlier} = Noted = note_begun_songs(Now, Before),
    Playhead = Noted#playhead{sync = midiio_song_sync:set_clock(Clock, Earlier)},
    case midiio_song_sync:has_clock_jumped(Clock, Earlier) of
        true ->
            append_songs(Now, follow_jump(midiio_timeline:beat_before_jump(Clock), Now, Playhead));
        false ->
            %% The next song follows this turn, even if the clock says that the turn is just over.
            append_songs(Now, turn(Now, Playhead), keep_pace(Now, Playhead))
    end.

%% A leader that goes on to its next song jumps just when this song ends, so that song is over.
follow_jump(LeftBeat, Now, #playhead{state = State} = Before) ->
    {Arrangement, #playhead{sync = Sync} = Playhead} =
        case State =:= playing andalso LeftBeat =/= undefined of
            true -> pass_songs(LeftBeat, arrangement(Now, Before), move_anchor(Now, Before));
            false -> {arrangement(Now, Before), Before}
        end,
    First = {turn(Now, Playhead), midiio_arrangement:first_position(Arrangement)},
    Rewound = midiio_song_sync:rewind_anchor(Now, First, Sync),
    join_clock(Arrangement, Now, Playhead#playhead{sync = Rewound}).

%% Passes the songs that are over at a beat of the clock. Returns the arrangement of the one that
%% is not, which is not on the timeline yet.
pass_songs(Beat, Arrangement, #playhead{sync = Sync, setlist = Setlist} = Playhead) ->
    HasEnded = midiio_song_sync:has_turn_ended(Beat, Arrangement, Sync),
    case midiio_setlist:take_next(Arrangement, Setlist) of
        {Next, Position, Warnings, Rest} when HasEnded ->
            Begun = midiio_song_sync:begin_song_after_turn(Position, Arrangement, Sync),
            Passed = Playhead#playhead{sync = Begun, setlist = Rest, warnings = Warnings},
            pass_songs(Beat, Next, release(Passed));
        _ ->
            {Arrangement, Playhead}
    end.

%% Stops playing because the clock has gone. The player goes on when it is given a timeline again.
-spec lose_clock(midiio:time(), playhead()) -> playhead().
lose_clock(Now, #playhead{sync = Sync} = Before) ->
    Playhead = Before#playhead{sync = midiio_song_sync:set_clock(none, Sync)},
    append_songs(Now, stop(Now, note_begun_songs(Now, Playhead))).

%% Jumps to where the clock is, and plays if the clock is running.
join_clock(Playing, Now, Before) ->
    ClockBeat = midiio_song_sync:clock_beat(Now, Before#playhead.sync),
    {Arrangement, #playhead{sync = Sync} = Playhead} = pass_songs(ClockBeat, Playing, Before),
    {Beat, {_, Position}} = midiio_song_sync:join_point(Now, Arrangement, Sync),
    Jumped = jump_if_needed(Position, Arrangement, Now, Playhead),
    %% A jump stops at the song's end, but the anchor must keep the position that the clock gives.
    Place = {turn(Now, Jumped), Position},
    keep_pace(Now, Jumped#playhead{sync = midiio_song_sync:anchor_at(Beat, Place, Sync)}).

jump_if_needed(Position, Arrangement, Now, #playhead{state = State} = Playhead) ->
    IsWaiting = Playhead#playhead.history =/= played_since_jump,
    case present(Now, Playhead) of
        {{_, Position}, Arrangement} when IsWaiting -> Playhead;
        _ when State =:= finished, Position =:= 0 -> restart_song(Arrangement, Now, Playhead);
        _ -> jump(Position, Arrangement, Now, Playhead)
    end.

keep_pace(_, #playhead{state = finished} = Playhead) ->
    Playhead;
keep_pace(Now, #playhead{state = State, sync = Sync} = Playhead) ->
    case midiio_song_sync:motion(Now, arrangement(Now, Playhead), Sync) of
        {run, _, Change, Pace, ValidUntil} when State =:= playing ->
            run_from(Change, Pace, ValidUntil, Now, Playhead);
        {run, Start, Change, Pace, ValidUntil} ->
            Started = mark_playing(run_from(Start, Pace, ValidUntil, Now, Playhead)),
            run_from(Change, Pace, ValidUntil, Now, Started);
        {stop, Beat, Place} when State =:= playing ->
            follow_stop(Beat, Place, Now, Playhead);
        _ ->
            Playhead
    end.

run_from({Time, Place}, Pace, ValidUntil, Now, Playhead) ->
    Present = midiio_timeline:forget_future(Now, timeline(Playhead)),
    Running = midiio_timeline:run_from(Time, Place, Pace, Present),
    set_timeline(Now, midiio_timeline:set_valid_until(ValidUntil, Running), Playhead).

%% If all the ticks of the song have come, it is over: the next one waits for the clock, and the
%% last one plays out and finishes.
follow_stop(Beat, Place, Now, Playhead) ->
    {{Turn, _}, Arrangement} = present(Now, Playhead),
    #playhead{sync = Sync, setlist = Setlist} = Anchored = move_anchor(Now, Playhead),
    HasEnded = midiio_song_sync:has_turn_ended(Beat, Arrangement, Sync),
    case {midiio_setlist:take_next(Arrangement, Setlist), midiio_arrangement:loop(Arrangement)} of
        {{_, _, _, _}, _} when HasEnded ->
            join_clock(Arrangement, Now, stop(Now, Anchored));
        {none, none} when HasEnded ->
            Unlimited = midiio_timeline:set_valid_until(infinity, timeline(Playhead)),
            set_timeline(Now, Unlimited, Playhead);
        _ ->
            stop_at(min(Place, {Turn, midiio_arrangement:turn_end(Arrangement)}), Now, Playhead)
    end.

%% A new song begins on the next beat if the old one has finished, and else takes over at its beat.
anchor_new_song(Arrangement, Now, Before) ->
    {{Turn, Position}, Playing} = present(Now, Before),
    #playhead{state = State, sync = Sync} = Playhead = move_anchor(Now, Before),
    Anchored =
        case State of
            finished ->
                midiio_song_sync:anchor_at_next_beat(Now, {Turn, 0}, Sync);
            _ ->
                Beat = midiio_arrangement:beat_at(Position, Playing),
                Place = {Turn, midiio_arrangement:position_at(Beat, Arrangement)},
                midiio_song_sync:set_anchor_place(Place, Sync)
        end,
    Playhead#playhead{sync = midiio_song_sync:begin_song(Anchored)}.

move_anchor(Time, Playhead) ->
    {Place, Arrangement} = present(Time, Playhead),
    update_sync(fun(Sync) -> midiio_song_sync:move_anchor(Place, Arrangement, Sync) end, Playhead).

set_armed(IsArmed, Playhead) ->
    update_sync(fun(Sync) -> midiio_song_sync:set_armed(IsArmed, Sync) end, Playhead).

update_sync(_, #playhead{sync = none} = Playhead) -> Playhead;
update_sync(Update, #playhead{sync = Sync} = Playhead) -> Playhead#playhead{sync = Update(Sync)}.

%%% The setlist

append_songs(Now, Playhead) -> append_songs(Now, turn(Now, Playhead), Playhead).

%% Puts the songs of the setlist on the timeline afresh, beginning after the given turn.
append_songs(Now, Turn, #playhead{state = State, setlist = Before} = Playhead) ->
    Present = midiio_timeline:forget_future(change_time(Now, Playhead), timeline(Playhead)),
    {Timeline, Setlist} =
        case State of
            playing -> midiio_setlist:append_to(Now, Turn, Present, Before);
            _ -> {Present, midiio_setlist:forget_starts(Before)}
        end,
    set_timeline(Now, Timeline, Playhead#playhead{setlist = Setlist}).

%% Takes the songs that have begun since the last call off the setlist.
note_begun_songs(Now, #playhead{setlist = Setlist} = Playhead) ->
    case midiio_setlist:take_begun(turn(Now, Playhead), Setlist) of
        {{Turn, Position}, Previous, Warnings, Rest} ->
            PreviousEnd = {Turn - 1, midiio_arrangement:turn_end(Previous)},
            Begin = fun(Sync) ->
                Moved = midiio_song_sync:move_anchor(PreviousEnd, Previous, Sync),
                midiio_song_sync:begin_song_after_turn(Position, Previous, Moved)
            end,
            Begun = Playhead#playhead{setlist = Rest, warnings = Warnings},
            note_begun_songs(Now, update_sync(Begin, Begun));
        none ->
            Playhead
    end.

%%% The plan and its timeline

announce(Announcement, #playhead{plan = Plan} = Playhead) ->
    Playhead#playhead{plan = midiio_plan:announce(Announcement, Plan)}.

release(#playhead{plan = Plan} = Playhead) -> Playhead#playhead{plan = midiio_plan:release(Plan)}.

timeline(#playhead{plan = #{timeline := Timeline}}) -> Timeline.

set_timeline(Now, Timeline, #playhead{plan = Plan} = Playhead) ->
    Playhead#playhead{plan = midiio_plan:set_timeline(Now, Timeline, Plan)}.

%% Returns the place at a time, and the arrangement that is being played there.
present(Time, Playhead) ->
    {Turn, _} = Place = midiio_timeline:place_at(Time, timeline(Playhead)),
    {Place, midiio_timeline:arrangement(Turn, timeline(Playhead))}.

turn(Time, Playhead) -> midiio_timeline:turn_at(Time, timeline(Playhead)).

arrangement(Time, Playhead) ->
    midiio_timeline:arrangement(turn(Time, Playhead), timeline(Playhead)).

%% A change that is made before playing has begun takes effect when it does.
change_time(Now, #playhead{state = playing} = Playhead) ->
    max(Now, midiio_timeline:last_change_time(timeline(Playhead)));
change_time(Now, _) ->
    Now.
