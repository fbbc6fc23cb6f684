%% @private The logic of `midiio_player': it turns commands, and the timeline of a clock that the
%% player follows, into a `midiio_plan'. It is a plain value, and the time is given as an argument.
-module(midiio_playhead).

-export([new/4, plan/1, state/1, info/2]).
-export([handle_command/3, follow/3, halt/2, finish/2]).

-export_type([playhead/0, command/0]).

%% Playing starts this much later than it is asked for, so that the first chord can be scheduled
%% whole before it is due.
-define(START_DELAY_NS, 10000000).
%% A start that lies further in the past joins the song where it would be by now.
-define(MAX_LATE_START_NS, 250000000).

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

-record(following, {
    %% The clock's timeline, while the clock is there.
    clock = none :: midiio_timeline:timeline() | none,
    %% A beat of the clock, and the place in the song that belongs to it. Every other place is
    %% worked out from these, so the song never drifts from the clock.
    anchor :: {number(), midiio_arrangement:place()},
    %% A player that has been paused stays silent, whatever the clock does.
    is_armed = true :: boolean()
}).

-record(playhead, {
    plan :: midiio_plan:plan(),
    state = paused :: paused | playing | finished,
    speed :: number(),
    warnings :: [midiio_file:damage()],
    setlist :: midiio_setlist:setlist(),
    %% From a jump until playing starts: what the synths had received before the jump.
    cued = {history, nothing} :: {history, midiio_song_sequence:history()} | none,
    following :: #following{} | none
}).

-opaque playhead() :: #playhead{}.

%% The settings are the player's options.
-spec new(midiio_arrangement:arrangement(), [midiio_file:damage()], map(), midiio:time()) -> playhead().
new(Arrangement, Warnings, #{speed := Speed, transpose := Semitones} = Settings, Now) ->
    Position = wrap(midiio_arrangement:first_position(Arrangement), Arrangement),
    Plan = midiio_plan:new(Now, midiio_timeline:new(Now, Position, Arrangement)),
    Following =
        case Settings of
            #{follow := _} -> #following{anchor = {0, {0, Position}}};
            #{} -> none
        end,
    #playhead{
        plan = Plan#{transpose := Semitones},
        speed = Speed,
        warnings = Warnings,
        setlist = midiio_setlist:new(),
        following = Following
    }.

-spec plan(playhead()) -> midiio_plan:plan().
plan(#playhead{plan = Plan}) -> Plan.

-spec state(playhead()) -> paused | playing | finished.
state(#playhead{state = State}) -> State.

-spec info(midiio:time(), playhead()) -> #{atom() => term()}.
info(Now, Before) ->
    #playhead{plan = #{transpose := Semitones, muted := Muted}} = Playhead = settle(Now, Before),
    {{_, Reached}, Arrangement} = present(Now, Playhead),
    Position = min(Reached, midiio_arrangement:turn_end(Arrangement)),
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
    case apply_command(Command, Now, settle(Now, Playhead)) of
        {error, _} = Error -> Error;
        Changed -> {ok, plan_songs(Now, present_turn(Now, Changed), Changed)}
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
    {_, Arrangement} = present(Now, Playhead),
    case midiio_setlist:add(Song, Moment, Arrangement, Setlist) of
        {ok, Longer} -> Playhead#playhead{setlist = Longer};
        {error, _} = Error -> Error
    end;
apply_command(pause, Now, Playhead) ->
    pause(Now, Playhead);
apply_command({play, _}, _, #playhead{state = playing} = Playhead) ->
    Playhead;
apply_command({play, now}, Now, #playhead{following = #following{} = Following} = Playhead) ->
    {_, Arrangement} = present(Now, Playhead),
    join_clock(Arrangement, Now, Playhead#playhead{following = Following#following{is_armed = true}});
apply_command(_, _, #playhead{following = #following{}}) ->
    {error, following};
apply_command({play, Time}, Now, #playhead{state = finished} = Playhead) ->
    {_, Arrangement} = present(Now, Playhead),
    start(Time, Now, rewind(Arrangement, Now, Playhead));
apply_command({play, Time}, Now, Playhead) when Time =/= now, Now - Time > ?MAX_LATE_START_NS ->
    {{_, Position}, Arrangement} = present(Now, Playhead),
    start(Time, Now, jump(Position, Arrangement, Now, Playhead));
apply_command({play, Time}, Now, Playhead) ->
    start(Time, Now, Playhead);
apply_command({seek, Position}, Now, Playhead) ->
    {_, Arrangement} = present(Now, Playhead),
    case midiio_score:time_at(midiio_arrangement:score(Arrangement), Position) of
        {ok, Time} -> seek(min(Time, midiio_arrangement:last_position(Arrangement)), Arrangement, Now, Playhead);
        {error, _} = Error -> Error
    end;
apply_command({speed, Speed}, Now, #playhead{state = playing} = Playhead) ->
    Timeline = midiio_timeline:run(change_time(Now, Playhead), {speed, Speed}, timeline(Playhead)),
    set_timeline(Now, Timeline, Playhead#playhead{speed = Speed});
apply_command({speed, Speed}, _, Playhead) ->
    Playhead#playhead{speed = Speed}.

pause(Now, #playhead{following = #following{} = Following} = Playhead) ->
    stop(Now, Playhead#playhead{following = Following#following{is_armed = false}});
pause(Now, Playhead) ->
    stop(Now, Playhead).

%% Stops playing because the clock has gone. The player goes on when it is given a timeline again.
-spec halt(midiio:time(), playhead()) -> playhead().
halt(Now, #playhead{following = #following{} = Following} = Playhead) ->
    Stopped = stop(Now, settle(Now, Playhead#playhead{following = Following#following{clock = none}})),
    plan_songs(Now, present_turn(Now, Stopped), Stopped).

%% Call this when the last song's time is over, and all its messages have been sent.
-spec finish(midiio:time(), playhead()) -> playhead().
finish(Now, Before) ->
    Playhead = settle(Now, Before),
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
    Time = change_time(Now, Playhead),
    {{_, Position}, Before} = present(Time, Playhead),
    case midiio_arrangement:set_loop(Loop, Before) of
        {ok, Arrangement} ->
            Anchored = move_anchor(Time, Playhead),
            case midiio_arrangement:loop(Arrangement) of
                {From, To} when Position > To; Position =:= To, Loop =/= true ->
                    enter_loop(From, Arrangement, Now, Anchored);
                _ ->
                    Timeline = midiio_timeline:rearrange(Time, Arrangement, timeline(Playhead)),
                    set_timeline(Now, Timeline, Anchored)
            end;
        {error, _} = Error ->
            Error
    end.

enter_loop(From, Arrangement, Now, #playhead{following = none} = Playhead) ->
    seek(From, Arrangement, Now, Playhead);
enter_loop(_, Arrangement, Now, Playhead) ->
    join_clock(Arrangement, Now, Playhead).

replace_song({Score, Warnings}, Now, #playhead{setlist = Setlist} = Before) ->
    {{Turn, Position}, Playing} = present(Now, Before),
    Arrangement = midiio_setlist:arrange_whole(Score, Playing),
    Playhead = release(move_anchor(Now, Before#playhead{
        warnings = Warnings, setlist = midiio_setlist:drop_next_loop(Setlist)
    })),
    case Playhead of
        #playhead{following = none} ->
            seek(0, Arrangement, Now, Playhead);
        #playhead{state = finished, following = #following{clock = Clock} = Following} ->
            Anchor = {ceil(clock_beat(Now, Clock)), {Turn, 0}},
            join_clock(Arrangement, Now, Playhead#playhead{following = Following#following{anchor = Anchor}});
        #playhead{following = #following{anchor = {ClockBeat, _}} = Following} ->
            Beat = midiio_arrangement:beat_at(Position, Playing),
            Anchor = {ClockBeat, {Turn, midiio_arrangement:position_at(Beat, Arrangement)}},
            join_clock(Arrangement, Now, Playhead#playhead{following = Following#following{anchor = Anchor}})
    end.

%%% Starting, stopping and jumping

start(now, Now, Playhead) ->
    start(Now + ?START_DELAY_NS + preparation_time(Now, Playhead), Now, Playhead);
start(Time, Now, #playhead{speed = Speed} = Playhead) ->
    Timeline = midiio_timeline:run(Time, {speed, Speed}, timeline(Playhead)),
    mark_playing(set_timeline(Now, Timeline, Playhead)).

mark_playing(#playhead{state = playing} = Playhead) ->
    Playhead;
mark_playing(#playhead{plan = Plan} = Playhead) ->
    Command =
        case midiio_timeline:latest(timeline(Playhead)) of
            {_, {_, 0}, _} -> start;
            _ -> resume
        end,
    Playhead#playhead{plan = midiio_plan:announce(Command, Plan), state = playing, cued = none}.

preparation_time(Now, #playhead{cued = {history, History}, plan = #{muted := Muted}} = Playhead) ->
    {{_, Position}, Arrangement} = present(Now, Playhead),
    midiio_song_sequence:preparation_time(midiio_arrangement:score(Arrangement), Position, History, Muted);
preparation_time(_, #playhead{cued = none}) ->
    0.

stop(Now, #playhead{state = playing} = Playhead) ->
    {Place, _} = present(Now, Playhead),
    stop_at(Place, Now, Playhead);
stop(_, Playhead) ->
    release(Playhead).

stop_at(Place, Now, #playhead{plan = Plan} = Playhead) ->
    Stopped = Playhead#playhead{plan = midiio_plan:announce(stop, Plan), state = paused},
    release(set_timeline(Now, midiio_timeline:stop_at(Now, Place, timeline(Playhead)), Stopped)).

release(#playhead{plan = Plan} = Playhead) -> Playhead#playhead{plan = midiio_plan:count_stop(Plan)}.

seek(Position, Arrangement, Now, #playhead{state = playing} = Playhead) ->
    start(now, Now, jump(Position, Arrangement, Now, Playhead));
seek(Position, Arrangement, Now, Playhead) ->
    jump(Position, Arrangement, Now, Playhead).

%% From its very start a song gets no chase, so that only its own messages are sent.
rewind(Arrangement, Now, Playhead) ->
    case midiio_arrangement:first_position(Arrangement) of
        0 -> jump(0, midiio_arrangement:as_new_song(Arrangement), Now, release(Playhead));
        Position -> jump(Position, Arrangement, Now, release(Playhead))
    end.

%% Leaves the player paused at the position.
jump(Position, Arrangement, Now, #playhead{plan = Plan, cued = Cued} = Playhead) ->
    {{_, Left}, Before} = present(Now, Playhead),
    History =
        case {is_same_song(Before, Arrangement), Cued} of
            {false, _} -> nothing;
            {true, {history, Unchanged}} -> Unchanged;
            {true, none} -> {up_to, midiio_score:index_at(midiio_arrangement:score(Before), Left)}
        end,
    Timeline = midiio_timeline:jump(Now, wrap(Position, Arrangement), Arrangement, timeline(Playhead)),
    Located = Playhead#playhead{
        plan = midiio_plan:announce(locate, Plan), state = paused, cued = {history, History}
    },
    set_timeline(Now, Timeline, Located).

is_same_song(First, Second) -> midiio_arrangement:song_id(First) =:= midiio_arrangement:song_id(Second).

wrap(Position, Arrangement) ->
    {_, Wrapped} = midiio_arrangement:advance({0, Position}, 0, Arrangement),
    min(Wrapped, midiio_arrangement:turn_end(Arrangement)).

%%% Following a clock

%% Takes the newest timeline of the clock.
-spec follow(midiio_timeline:timeline(), midiio:time(), playhead()) -> playhead().
follow(Clock, Now, Before) ->
    #playhead{following = #following{clock = Earlier} = Following} = Settled = settle(Now, Before),
    {{Turn, _}, Arrangement} = present(Now, Settled),
    case Earlier =/= none andalso midiio_timeline:last_jump(Earlier) =:= midiio_timeline:last_jump(Clock) of
        true ->
            Playhead = Settled#playhead{following = Following#following{clock = Clock}},
            %% The next song follows this turn, even if the clock says that the turn is just over.
            plan_songs(Now, Turn, keep_pace(Now, Playhead));
        false ->
            Anchor = {0, {Turn, midiio_arrangement:first_position(Arrangement)}},
            Playhead = Settled#playhead{following = Following#following{clock = Clock, anchor = Anchor}},
            Joined = join_clock(Arrangement, Now, Playhead),
            plan_songs(Now, present_turn(Now, Joined), Joined)
    end.

%% Jumps to where the clock is, and plays if the clock is running.
join_clock(Arrangement, Now, #playhead{following = #following{clock = Clock} = Following} = Playhead) ->
    {Beat, {_, Position}} = place_of_beat(clock_beat(Now, Clock), Arrangement, Following),
    Jumped =
        case {Playhead, present(Now, Playhead)} of
            {#playhead{cued = {history, _}}, {{_, Position}, Arrangement}} -> Playhead;
            {#playhead{state = finished}, _} when Position =:= 0 ->
                jump(0, midiio_arrangement:as_new_song(Arrangement), Now, release(Playhead));
            _ -> jump(Position, Arrangement, Now, Playhead)
        end,
    {Place, _} = present(Now, Jumped),
    keep_pace(Now, Jumped#playhead{following = Following#following{anchor = {Beat, Place}}}).

clock_beat(_, none) ->
    0;
clock_beat(Now, Clock) ->
    midiio_timeline:beat(midiio_timeline:join_place(Now, Clock), Clock).

%% A beat before the anchor counts as the anchor's.
place_of_beat(Beat, Arrangement, #following{anchor = {AnchorBeat, AnchorPlace}}) ->
    Later = max(Beat, AnchorBeat),
    {Later, midiio_arrangement:advance_beats(AnchorPlace, Later - AnchorBeat, Arrangement)}.

keep_pace(_, #playhead{state = State, following = #following{clock = Clock, is_armed = IsArmed}} = Playhead) when
    State =:= finished; Clock =:= none; not IsArmed
->
    Playhead;
keep_pace(Now, #playhead{state = State, following = #following{clock = Clock} = Following} = Playhead) ->
    {ClockTime, ClockPlace, Pace} = midiio_timeline:latest(Clock),
    {{Turn, _}, Arrangement} = present(Now, Playhead),
    {Beat, Place} = place_of_beat(midiio_timeline:beat(ClockPlace, Clock), Arrangement, Following),
    case Pace of
        stopped when State =:= playing ->
            stop_at(min(Place, {Turn, midiio_arrangement:turn_end(Arrangement)}), Now, Playhead);
        stopped ->
            Playhead;
        _ ->
            Time = midiio_timeline:beat_time(Beat, Clock),
            Present = midiio_timeline:forget_future(Now, timeline(Playhead)),
            Running = midiio_timeline:run_from(max(ClockTime, Time), Place, Pace, Present),
            Limited = midiio_timeline:set_valid_until(midiio_timeline:valid_until(Clock), Running),
            mark_playing(set_timeline(Now, Limited, Playhead))
    end.

%% The anchor must be moved up to any change of the arrangement, because it holds for only one.
move_anchor(Time, Playhead) ->
    {Place, Arrangement} = present(Time, Playhead),
    move_anchor(Place, Place, Arrangement, Playhead).

%% `Reached' is a place in the arrangement, and `Place' is what that moment is to be from now on.
move_anchor(_, _, _, #playhead{following = none} = Playhead) ->
    Playhead;
move_anchor(Reached, Place, Arrangement, #playhead{following = Following} = Playhead) ->
    #following{anchor = {Beat, From}} = Following,
    Anchor = {Beat + midiio_arrangement:beat_distance(From, Reached, Arrangement), Place},
    Playhead#playhead{following = Following#following{anchor = Anchor}}.

%%% The setlist

%% Puts the songs of the setlist on the timeline, beginning after the given turn.
plan_songs(Now, Turn, #playhead{state = State, setlist = Setlist} = Playhead) ->
    Present = midiio_timeline:forget_future(change_time(Now, Playhead), timeline(Playhead)),
    {Timeline, Planned} =
        case State of
            playing -> midiio_setlist:plan(Now, Turn, Present, Setlist);
            _ -> {Present, midiio_setlist:unplan(Setlist)}
        end,
    set_timeline(Now, Timeline, Playhead#playhead{setlist = Planned}).

%% Takes note of the songs that have begun since the last call.
settle(Now, #playhead{setlist = Setlist} = Playhead) ->
    case midiio_setlist:take_begun(present_turn(Now, Playhead), Setlist) of
        {{Turn, _} = Place, Previous, Warnings, Rest} ->
            End = {Turn - 1, midiio_arrangement:turn_end(Previous)},
            settle(Now, move_anchor(End, Place, Previous, Playhead#playhead{setlist = Rest, warnings = Warnings}));
        none ->
            Playhead
    end.

%%% The timeline

timeline(#playhead{plan = #{timeline := Timeline}}) -> Timeline.

set_timeline(Now, Timeline, #playhead{plan = Plan} = Playhead) ->
    Playhead#playhead{plan = midiio_plan:set_timeline(Now, Timeline, Plan)}.

present(Time, Playhead) ->
    {Turn, _} = Place = midiio_timeline:place_at(Time, timeline(Playhead)),
    {Place, midiio_timeline:arrangement(Turn, timeline(Playhead))}.

present_turn(Now, Playhead) -> element(1, midiio_timeline:place_at(Now, timeline(Playhead))).

%% A change that is made before playing has begun takes effect when it does.
change_time(Now, #playhead{state = playing} = Playhead) ->
    max(Now, midiio_timeline:last_change_time(timeline(Playhead)));
change_time(Now, _) ->
    Now.
