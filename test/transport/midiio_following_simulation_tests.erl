%% Tests a player that follows a leader, on simulated time. The leader begins at 120 beats a minute.
-module(midiio_following_simulation_tests).
-include("../support/midiio_test.hrl").

-import(midiio_transport_simulation_tests, [pick/1, between/2]).

-define(MS, 1000000).
-define(BEAT, (500 * ?MS)).

-record(rig, {now = 0, leader, playhead, feeder, heard = []}).

%% One bar of sixteenth notes. The key names the song, and the velocity counts the notes from 1.
song(Key) ->
    Note = fun(Step) ->
        [{Step, {note_on, 0, Key, Step + 1}}, {Step + 1, {note_off, 0, Key, 0}}]
    end,
    #{format => 0, division => 4, tracks => [lists:flatmap(Note, lists:seq(0, 15))]}.

set_song(Key, Moment) -> {player, {set_song, {midiio_score:from_song(song(Key)), []}, Moment}}.

%% A step is a command for one of the two, a list of commands for the leader whose effects reach the
%% player all at once, or a number of nanoseconds to wait.
run(Options, Steps) ->
    Playhead = midiio_simulated_chain:playhead(song(1), Options#{follow => clock}),
    First = #rig{
        leader = midiio_clock_leader:new(midiio_options:check(clock, #{}), 0),
        playhead = Playhead,
        feeder = midiio_simulated_chain:song_feeder(#{}, midiio_playhead:plan(Playhead))
    },
    lists:foldl(fun step/2, First, [{clock, []} | Steps]).

step({clock, Commands}, #rig{now = Now} = Rig) when is_list(Commands) ->
    Handle = fun(Command, Before) ->
        {_, Leader} = midiio_clock_leader:handle_command(Command, Now, Before),
        Leader
    end,
    Leader = lists:foldl(Handle, Rig#rig.leader, Commands),
    #{timeline := Timeline} = midiio_clock_leader:plan(Leader),
    publish(midiio_playhead:follow(Timeline, Now, Rig#rig.playhead), Rig#rig{leader = Leader});
step({clock, Command}, Rig) ->
    step({clock, [Command]}, Rig);
step({player, Command}, #rig{now = Now} = Rig) ->
    {ok, Playhead} = midiio_playhead:handle_command(Command, Now, Rig#rig.playhead),
    publish(Playhead, Rig);
step(Wait, #rig{now = Now, feeder = Before} = Rig) ->
    Feeder = midiio_simulated_feeder:run_until(Now + Wait, Before),
    listen(Rig#rig{now = Now + Wait, feeder = Feeder}).

publish(Playhead, #rig{feeder = Before} = Rig) ->
    Feeder = midiio_simulated_feeder:set_plan(midiio_playhead:plan(Playhead), Before),
    listen(Rig#rig{playhead = Playhead, feeder = Feeder}).

%% Adds each note as its song, its sixteenth in that song, and the leader's beat when it sounded.
listen(#rig{leader = Leader, feeder = Feeder, heard = Heard} = Rig) ->
    All = [Entry || {_, <<16#90, _, _>>} = Entry <- midiio_simulated_feeder:log(Feeder)],
    New = [
        {Key, Velocity - 1, midiio_clock_leader:position(Time, Leader)}
     || {Time, <<_, Key, Velocity>>} <- lists:nthtail(length(Heard), All)
    ],
    Rig#rig{heard = Heard ++ New}.

%% Returns each note as its song and the leader's sixteenth at which that song must have begun.
origins(#rig{heard = Heard}) ->
    lists:uniq([{Key, round(4 * Beat - Step)} || {Key, Step, Beat} <- Heard]).

every_note_is_on_its_beat_of_the_bar_test_() ->
    midiio_transport_simulation_tests:for_seeds(150, fun() ->
        Step = fun() ->
            pick([
                {clock, pick([{start, now}, stop, continue, continue])},
                {clock, {tempo, between(60, 300)}},
                {clock, [stop, {song_position, between(0, 64)}, continue]},
                {player, pick([pause, {play, now}, {play, now}])},
                {player, {loop, pick([true, {0, {bar, 2}}])}},
                set_song(between(2, 9), pick([now, next_loop, at_end]))
            ])
        end,
        %% A new song drops a looped stretch, and would then come to an end.
        KeepLooping = fun
            ({player, {set_song, _, now}} = Replace) -> [Replace, {player, {loop, true}}];
            (Other) -> [Other]
        end,
        Steps = lists:append([
            KeepLooping(Step()) ++ [between(1, 2000) * ?MS]
         || _ <- lists:seq(1, 30)
        ]),
        #rig{heard = Heard} = run(#{loop => true}, [{clock, {start, now}}, ?BEAT | Steps]),
        %% A player that joins catches up on 250 ms, which is up to 1.25 beats.
        Lateness = fun({_, Sixteenth, Beat}) -> math:fmod(Beat - Sixteenth / 4 + 4.001, 4) end,
        ?assertEqual([], [Note || Note <- Heard, Lateness(Note) > 1.26]),
        {OnTime, CaughtUp} = lists:partition(fun(Note) -> Lateness(Note) < 0.002 end, Heard),
        %% Each time it joins, that is at most five notes.
        Joins = [Each || {player, Each} <- Steps, Each =/= pause],
        ?assert(length(CaughtUp) =< 5 * length(Joins)),
        ?assert(length(OnTime) > length(CaughtUp))
    end).

a_player_that_returns_passes_the_songs_that_are_over_test() ->
    Setlist = [set_song(2, at_end), set_song(3, at_end)],
    Away = [?BEAT, {player, pause}, 8 * ?BEAT + 170 * ?MS, {player, {play, now}}, 2 * ?BEAT],
    Rig = run(#{}, Setlist ++ [{clock, {start, now}} | Away]),
    ?assertEqual([{1, 0}, {3, 32}], origins(Rig)).

a_song_position_counts_from_where_the_song_began_test() ->
    Relocate = fun(Sixteenths) -> {clock, [stop, {song_position, Sixteenths}, continue]} end,
    Steps = [set_song(2, at_end), {clock, {start, now}}, 5 * ?BEAT, Relocate(24), ?BEAT],
    ?assertEqual([{1, 0}, {2, 16}], origins(run(#{}, Steps))),
    ?assertEqual([{1, 0}, {2, 16}, {2, 0}], origins(run(#{}, Steps ++ [Relocate(0), ?BEAT]))).

a_leader_that_goes_to_its_next_song_takes_the_player_along_test() ->
    Commands = [stop, {song_position, 0}, continue],
    %% The leader stops 2 ms before the end of the song, which began 2 ms after the command.
    Begin = [set_song(2, at_end), {clock, {start, now}}, 4 * ?BEAT],
    [
        ?assertEqual([{1, 0}, {2, 0}], origins(run(#{}, Begin ++ Steps ++ [?BEAT])))
     || Steps <- [[{clock, Commands}], [{clock, Command} || Command <- Commands]]
    ].

a_song_plays_out_if_the_leader_stops_at_its_end_test() ->
    #rig{playhead = Playhead} = run(#{}, [{clock, {start, now}}, 4 * ?BEAT, {clock, stop}]),
    #{timeline := Timeline} = midiio_playhead:plan(Playhead),
    ?assertEqual(4 * ?BEAT + 2 * ?MS, midiio_timeline:end_time(Timeline)).

a_player_that_joins_just_after_a_turn_plays_its_first_note_test() ->
    Join = fun(Delay) ->
        Steps = [{player, pause}, {clock, {start, 0}}, 8 * ?BEAT + Delay, {player, {play, now}}],
        #rig{heard = [{_, Sixteenth, _} | _]} = run(#{loop => true}, Steps ++ [?BEAT]),
        Sixteenth
    end,
    ?assertEqual([0, 3], [Join(200 * ?MS), Join(300 * ?MS)]).

a_loop_that_is_set_before_the_start_is_kept_test() ->
    Steps = [{clock, {start, ?BEAT}}, {player, {loop, true}}, {clock, {tempo, 120}}, 7 * ?BEAT],
    ?assertEqual([{1, 0}, {1, 16}], origins(run(#{}, Steps))).
