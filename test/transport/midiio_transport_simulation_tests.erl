%% Properties of the playhead, the clock's leader and the scheduler, under random commands and
%% faults on simulated time. Each property tries a fixed range of seeds, and a failure names its
%% seed.
-module(midiio_transport_simulation_tests).
-include("../support/midiio_test.hrl").

-import(midiio_simulated_chain, [tick_feeder/1]).
-import(midiio_simulated_feeder, [run_until/2, freeze_until/2, set_plan/2]).

-define(MS, 1000000).
-define(SECOND, (1000 * ?MS)).
-define(DIVISION, 96).
-define(SONG_BEATS, 16).
%% No note of a song is longer than this many ticks.
-define(MAX_NOTE_TICKS, 48).
%% The longest note takes 300 ms, and a start may be put off by as much again.
-define(MAX_HELD_NS, (700 * ?MS)).

%% A server, and the feeders of its outputs. `plans' has each plan with its time, newest first.
-record(rig, {now = 0, server, feeders, plans = []}).

for_seeds(Count, Property) ->
    {name, Name} = erlang:fun_info(Property, name),
    Runs = midiio_test:soak_size(Count, 50 * Count),
    {atom_to_list(Name), midiio_test:check_seeds(Runs, Property)}.

pick(List) -> lists:nth(rand:uniform(length(List)), List).

between(Low, High) -> Low + rand:uniform(High - Low + 1) - 1.

%%% Songs

%% The song has tempos from 100 to 200, and notes on two tracks. The velocity of a note is its
%% number in its track, so a note-on tells at which tick it was written.
song() ->
    Tempo = fun(Beat) -> {Beat * ?DIVISION + pick([0, 7]), {tempo, between(300000, 600000)}} end,
    Tempos = [Tempo(Beat) || Beat <- [0, 3, 9]],
    End = {?SONG_BEATS * ?DIVISION, end_of_track},
    #{format => 1, division => ?DIVISION, tracks => [Tempos ++ [End], notes(0), notes(1)]}.

notes(Channel) ->
    Note = fun(Number) ->
        {Tick, Key} = {tick_of(Number), between(60, 63)},
        Length = min(between(1, ?MAX_NOTE_TICKS), ?SONG_BEATS * ?DIVISION - Tick),
        [{Tick, {note_on, Channel, Key, Number}}, {Tick + Length, {note_off, Channel, Key, 0}}]
    end,
    lists:keysort(1, lists:flatmap(Note, lists:seq(1, 4 * ?SONG_BEATS))).

tick_of(Number) -> (Number - 1) * ?DIVISION div 4.

random_loop() ->
    From = between(0, 12 * ?DIVISION),
    pick([true, false, {{tick, From}, {tick, From + between(12, 400)}}, {{bar, 2}, {bar, 3}}]).

%%% The rig

player_rig(Song, Options) ->
    Playhead = midiio_simulated_chain:playhead(Song, Options),
    Plan = midiio_playhead:plan(Playhead),
    Notes = midiio_simulated_chain:song_feeder(maps:with([chase_notes], Options), Plan),
    #rig{server = {player, Playhead}, feeders = [Notes, tick_feeder(Plan)], plans = [{0, Plan}]}.

each_feeder(Change, #rig{feeders = Feeders} = Rig) -> Rig#rig{feeders = lists:map(Change, Feeders)}.

wait(Time, #rig{now = Now} = Rig) ->
    each_feeder(fun(Feeder) -> run_until(Now + Time, Feeder) end, Rig#rig{now = Now + Time}).

%% The feeders get the plan after the delay, and meanwhile their tracks go on sending.
command(Command, Delay, #rig{now = Now, server = Server, plans = Plans} = Rig) ->
    {Changed, Plan} = handle_command(Command, Now, Server),
    Apply = fun(Feeder) -> set_plan(Plan, freeze_until(Now + Delay, Feeder)) end,
    each_feeder(Apply, Rig#rig{now = Now + Delay, server = Changed, plans = [{Now, Plan} | Plans]}).

handle_command(Command, Now, {player, Before}) ->
    {ok, Playhead} = midiio_playhead:handle_command(Command, Now, Before),
    {{player, Playhead}, midiio_playhead:plan(Playhead)};
handle_command(Command, Now, {leader, Before}) ->
    {_, Leader} = midiio_clock_leader:handle_command(Command, Now, Before),
    {{leader, Leader}, midiio_clock_leader:plan(Leader)}.

%% Takes random steps. A step is a command, or a function that changes each feeder.
take_steps(0, _, _, Rig) ->
    Rig;
take_steps(Count, MakeStep, MaxDelay, Rig) ->
    Stepped =
        case MakeStep(Rig) of
            Fault when is_function(Fault) -> each_feeder(Fault, Rig);
            Command -> command(Command, between(0, MaxDelay), Rig)
        end,
    Waited = wait(between(0, pick([1, 20, 300, 1500]) * ?MS), Stepped),
    take_steps(Count - 1, MakeStep, MaxDelay, Waited).

replug(Rig) -> each_feeder(fun midiio_simulated_feeder:replug/1, Rig).

logs(#rig{feeders = Feeders}) -> lists:map(fun midiio_simulated_feeder:log/1, Feeders).

wake_times(#rig{feeders = Feeders}) -> lists:map(fun midiio_simulated_feeder:wake_time/1, Feeders).

newest_timeline(#rig{plans = [{_, #{timeline := Timeline}} | _]}) -> Timeline.

messages(Log) -> [Message || {_, <<_/binary>> = Message} <- Log].

%% Returns the beat that was sounding at a time, by each plan that was in force at that moment.
beats_at(Time, #rig{plans = Plans}) ->
    Earlier = lists:dropwhile(fun({Made, _}) -> Made > Time end, Plans),
    [{_, #{timeline := Newest}} | _] = Earlier,
    Simultaneous = [Timeline || {Made, #{timeline := Timeline}} <- Earlier, Made =:= Time],
    Beat = fun(Each) -> midiio_timeline:beat(midiio_timeline:place_at(Time, Each), Each) end,
    lists:map(Beat, [Newest | Simultaneous]).

assert_on_beat(Beat, Time, Tolerance, Rig) ->
    Beats = beats_at(Time, Rig) ++ beats_at(Time + 1, Rig),
    ?assert(lists:any(fun(Each) -> abs(Each - Beat) =< Tolerance end, Beats), {Time, Beat, Beats}).

any_player_command(#rig{now = Now}) ->
    Score = fun() -> {midiio_score:from_song(song()), []} end,
    Make = pick([
        fun() -> {play, now} end,
        fun() -> {play, now} end,
        fun() -> {play, Now + between(5, 300) * ?MS} end,
        fun() -> pause end,
        fun() -> {seek, {tick, between(0, ?SONG_BEATS * ?DIVISION)}} end,
        fun() -> {loop, random_loop()} end,
        fun() -> {speed, pick([1, 1.37, 2, 4])} end,
        fun() -> {transpose, between(-2, 2)} end,
        fun() -> {pick([mute, unmute]), pick([2, 3, {channel, 0}])} end,
        fun() -> {set_song, Score(), pick([now, next_loop, at_end])} end
    ]),
    Make().

with_faults(MakeCommand) ->
    fun(Rig) ->
        case rand:uniform(8) of
            1 -> fun midiio_simulated_feeder:unplug/1;
            Draw when Draw =< 3 -> fun midiio_simulated_feeder:replug/1;
            _ -> MakeCommand(Rig)
        end
    end.

%%% The player

no_message_is_lost_or_doubled_test_() ->
    for_seeds(60, fun() ->
        Song = song(),
        Step = fun(_) ->
            pick([
                pause, {play, now}, {play, now}, {speed, 0.5}, {speed, 1}, {mute, 1}, {unmute, 1},
                fun(Feeder) -> midiio_simulated_feeder:set_capacity(between(0, 5), Feeder) end
            ])
        end,
        Stepped = take_steps(12, Step, 3 * ?MS, player_rig(Song, #{})),
        [Log, _] = logs(wait(30 * ?SECOND, command({play, now}, 0, Stepped))),
        ?assertEqual([Message || {_, Message} <- midiio_file:timeline(Song)], messages(Log)),
        ?assertMatch({_, {report, finished}}, lists:last(Log))
    end).

every_note_is_at_its_place_on_the_timeline_test_() ->
    for_seeds(100, fun() ->
        Started = command({play, now}, 0, player_rig(song(), #{loop => random_loop()})),
        Rig = take_steps(40, with_faults(fun any_player_command/1), 0, Started),
        [Log, _] = logs(Rig),
        [
            assert_on_beat(tick_of(Number) / ?DIVISION, Time, 1.0e-6, Rig)
         || {Time, <<9:4, _:4, _, Number>>} <- Log
        ]
    end).

no_note_is_left_sounding_test_() ->
    for_seeds(150, fun() ->
        Options = #{loop => random_loop(), chase_notes => pick([true, false])},
        Started = command({play, now}, 0, player_rig(song(), Options)),
        Stepped = take_steps(40, with_faults(fun any_player_command/1), 3 * ?MS, Started),
        Rig = wait(?SECOND, Stepped),
        [Log, _] = logs(Rig),
        assert_none_stuck(Rig#rig.now, lists:foldl(fun play_on_synth/2, #{}, Log))
    end).

%% The synth ends a key at its first note-off, and fails if a key has been held for too long.
play_on_synth({Time, <<9:4, Channel:4, Key, _>>}, Held) ->
    assert_none_stuck(Time, Held#{{Channel, Key} => Time});
play_on_synth({Time, <<8:4, Channel:4, Key, _>>}, Held) ->
    maps:remove({Channel, Key}, assert_none_stuck(Time, Held));
play_on_synth({Time, {release, _}}, Held) ->
    assert_none_stuck(Time, Held),
    #{};
play_on_synth(_, Held) ->
    Held.

assert_none_stuck(Time, Held) ->
    Stuck = maps:filter(fun(_, Since) -> Time - Since > ?MAX_HELD_NS end, Held),
    ?assertEqual({Time, #{}}, {Time, Stuck}),
    Held.

a_receiver_of_the_songs_clock_is_on_its_beat_test_() ->
    for_seeds(100, fun() ->
        Started = command({play, now}, 0, player_rig(song(), #{loop => random_loop()})),
        Stepped = take_steps(40, with_faults(fun any_player_command/1), 0, Started),
        Rig = wait(?SECOND, command(pause, 0, wait(?SECOND, replug(Stepped)))),
        [_, Log] = logs(Rig),
        %% A Start that is late delays its first tick by up to a millisecond.
        ?assertMatch({stopped, _}, receive_clock(Log, 0.02, Rig))
    end).

%% A drum machine, which keeps its state while its cable is out. It checks that each tick comes on
%% the beat that it has counted to.
receive_clock(Log, Tolerance, Rig) ->
    Receive = fun
        ({_, <<16#FA>>}, _) -> {running, 0};
        ({_, <<16#FB>>}, {_, Tick}) -> {running, Tick};
        ({_, <<16#FC>>}, {_, Tick}) -> {stopped, Tick};
        ({_, <<16#F2, Lsb, Msb>>}, {stopped, _}) -> {stopped, 6 * (Msb * 128 + Lsb)};
        ({_, <<16#F8>>}, {stopped, _} = Stopped) -> Stopped;
        ({Time, <<16#F8>>}, {running, Tick}) ->
            assert_on_beat(Tick / 24, Time, Tolerance, Rig),
            {running, Tick + 1};
        ({_, Other}, State) when is_tuple(Other) -> State
    end,
    lists:foldl(Receive, {stopped, 0}, Log).

a_setlist_has_no_gap_test_() ->
    for_seeds(20, fun() ->
        [First | Others] = Songs = [song() || _ <- [1, 2, 3]],
        Queue = fun(Song, Rig) ->
            Command = {set_song, {midiio_score:from_song(Song), []}, at_end},
            wait(between(0, 2 * ?SECOND), command(Command, between(0, ?MS), Rig))
        end,
        Started = command({play, ?SECOND}, 0, player_rig(First, #{})),
        [Log, _] = logs(wait(60 * ?SECOND, lists:foldl(Queue, Started, Others))),
        Append = fun(Song, Start) ->
            Timed = [{Start + Time, Message} || {Time, Message} <- midiio_file:timeline(Song)],
            {Timed, Start + midiio_file:duration(Song)}
        end,
        {Expected, _} = lists:mapfoldl(Append, ?SECOND, Songs),
        ?assertEqual(lists:append(Expected), [Entry || {_, <<_/binary>>} = Entry <- Log])
    end).

a_cancel_on_the_output_costs_at_most_half_a_second_test() ->
    rand:seed(exsss, 1),
    Playing = wait(?SECOND, command({play, now}, 0, player_rig(song(), #{loop => true}))),
    Rig = wait(2 * ?SECOND, each_feeder(fun midiio_simulated_feeder:cancel/1, Playing)),
    [_, Ticks] = logs(Rig),
    [Resumed | _] = [Time || {Time, <<16#F8>>} <- Ticks, Time > ?SECOND],
    ?assert(Resumed < ?SECOND + 530 * ?MS).

a_full_schedule_is_reported_once_and_loses_nothing_test() ->
    rand:seed(exsss, 1),
    Song = song(),
    Fill = fun(Feeder) -> midiio_simulated_feeder:set_capacity(0, Feeder) end,
    Full = each_feeder(Fill, player_rig(Song, #{})),
    [Log, _] = logs(wait(30 * ?SECOND, command({play, now}, 0, Full))),
    ?assertEqual([Message || {_, Message} <- midiio_file:timeline(Song)], messages(Log)),
    ?assertEqual([{error, schedule_full}, finished], [Report || {_, {report, Report}} <- Log]).

commands_before_the_start_keep_its_time_and_are_kept_test() ->
    rand:seed(exsss, 1),
    Run = fun(Commands, First) ->
        lists:foldl(fun(Command, Rig) -> command(Command, 0, Rig) end, First, Commands)
    end,
    Waiting = Run([{play, ?SECOND}, {loop, true}, {seek, 0}], player_rig(song(), #{})),
    [Notes, _] = logs(wait(2 * ?SECOND, Waiting)),
    ?assertMatch([?SECOND | _], [Time || {Time, <<_/binary>>} <- Notes]),
    Paused = Run([{play, ?SECOND}, {loop, true}, pause, {play, now}], player_rig(song(), #{})),
    [Looped, _] = logs(wait(30 * ?SECOND, Paused)),
    ?assertNot(lists:keymember({report, finished}, 2, Looped)),
    Located = Run([{start, ?SECOND}, {song_position, 4}], leader_rig(#{})),
    [Ticks] = logs(wait(2 * ?SECOND, Located)),
    ?assertMatch([?SECOND | _], [Time || {Time, <<16#F8>>} <- Ticks]).

%% The loop is ended just before its turn, but the feeders learn of that just after the turn.
ending_a_short_loop_does_not_repeat_its_last_turn_test() ->
    Track = [{0, {program_change, 0, 5}}, {12, {note_on, 0, 60, 100}}, {96, {note_off, 0, 60, 0}}],
    Options = #{loop => {{tick, 0}, {tick, 40}}},
    Idle = player_rig(#{format => 0, division => 96, tracks => [Track]}, Options),
    Started = command({play, ?SECOND}, 0, Idle),
    Turn = ?SECOND + 40 * 500 * ?MS div 96,
    Ended = command({loop, false}, 2 * ?MS, wait(Turn - ?MS, Started)),
    [Notes, Ticks] = logs(wait(?SECOND, Ended)),
    ?assertEqual([60], [Key || <<16#90, Key, _>> <- messages(Notes)]),
    Positions = [Sixteenths || <<16#F2, Sixteenths, 0>> <- messages(Ticks)],
    ?assertEqual(2, lists:last(Positions)).

a_paused_player_needs_no_timer_test() ->
    rand:seed(exsss, 1),
    Paused = command(pause, 0, wait(?SECOND, command({play, now}, 0, player_rig(song(), #{})))),
    Idle = wait(?SECOND, Paused),
    ?assertEqual([infinity, infinity], wake_times(Idle)),
    Unplugged = each_feeder(fun midiio_simulated_feeder:unplug/1, Idle),
    ?assertEqual([infinity, infinity], wake_times(Unplugged)).

a_tempo_of_zero_sends_no_flood_of_ticks_test() ->
    Tempos = [{96, {tempo, 0}}, {96000000, {tempo, 500000}}, {96000096, {tempo, 0}}],
    Track = Tempos ++ [{99000000, end_of_track}],
    Rig = player_rig(#{format => 0, division => 96, tracks => [Track]}, #{}),
    [_, Log] = logs(wait(5 * ?SECOND, command({play, now}, 0, Rig))),
    ?assert(length([tick || <<16#F8>> <- messages(Log)]) =< 48),
    ?assertEqual(<<16#FC>>, lists:last(messages(Log))).

%%% The clock

leader_rig(Options) ->
    Leader = midiio_clock_leader:new(midiio_options:check(clock, Options), 0),
    Plan = midiio_clock_leader:plan(Leader),
    #rig{server = {leader, Leader}, feeders = [tick_feeder(Plan)], plans = [{0, Plan}]}.

any_clock_command(#rig{now = Now}) ->
    pick([
        {start, now}, {start, Now + between(3, 300) * ?MS}, stop, continue, continue,
        {song_position, between(0, 100)}, {tempo, between(60, 300)}, {tempo, 97.3}
    ]).

a_receiver_of_a_leader_is_on_its_beat_test_() ->
    for_seeds(150, fun() ->
        Idle = leader_rig(#{tick_when_stopped => pick([true, false])}),
        Stepped = take_steps(40, with_faults(fun any_clock_command/1), 0, Idle),
        Rig = command(stop, 0, wait(?SECOND, command(continue, 0, replug(Stepped)))),
        #rig{server = {leader, Leader}, now = Now} = Rig,
        [Log] = logs(Rig),
        Tick = round(24 * midiio_clock_leader:position(Now, Leader)),
        ?assertEqual({stopped, Tick}, receive_clock(Log, 0.01, Rig))
    end).

%% An earlier leader has been killed, so the receiver is still running.
a_receiver_that_misses_the_first_start_is_stopped_before_it_gets_a_position_test() ->
    Unplugged = each_feeder(fun midiio_simulated_feeder:unplug/1, leader_rig(#{})),
    Missed = wait(?SECOND, command({start, now}, 0, Unplugged)),
    Restarted = wait(?SECOND, command(continue, 0, command(stop, 0, Missed))),
    Check = fun(Rig) ->
        [Log] = logs(wait(?SECOND, replug(Rig))),
        ?assertMatch([<<16#FC>>, <<16#F2, _, _>>, <<16#FB>>, <<16#F8>> | _], messages(Log))
    end,
    lists:foreach(Check, [Missed, Restarted]).

a_past_beat_keeps_its_time_and_beat_at_is_the_inverse_test_() ->
    for_seeds(50, fun() ->
        Command = fun(_) -> pick([stop, continue, {tempo, between(5, 1000)}]) end,
        Change = fun(_, {Before, Seen}) ->
            Rig = take_steps(1, Command, 0, Before),
            Timeline = newest_timeline(Rig),
            Past = Rig#rig.now - 1000,
            HasStarted = Past > midiio_timeline:start_time(Timeline),
            case midiio_timeline:is_running(Timeline) andalso HasStarted of
                true ->
                    Beat = midiio_timeline:beat_at(Past, Timeline),
                    Time = midiio_timeline:beat_time(Beat, Timeline),
                    ?assert(abs(Time - Past) < 100),
                    {Rig, [{Beat, Time} | Seen]};
                false ->
                    {Rig, Seen}
            end
        end,
        Started = wait(?SECOND, command({start, now}, 0, leader_rig(#{}))),
        {Changed, Seen} = lists:foldl(Change, {Started, []}, lists:seq(1, 30)),
        Final = newest_timeline(Changed),
        ?assertEqual(Seen, [{Beat, midiio_timeline:beat_time(Beat, Final)} || {Beat, _} <- Seen])
    end).

messages_stay_on_their_beats_when_the_tempo_changes_test_() ->
    for_seeds(50, fun() ->
        #rig{plans = [{_, Plan}]} = Idle = leader_rig(#{}),
        Empty = midiio_beat_sequence:new(Plan),
        Feeder = midiio_simulated_feeder:new(midiio_beat_sequence, Empty, Plan),
        Beats = [{between(0, 80) / 4, numbered_message(Number)} || Number <- lists:seq(1, 60)],
        Add = fun({Beat, Message}, Each) ->
            Edit = fun(Cursor) -> midiio_beat_sequence:add(Beat, Message, 0, Cursor) end,
            midiio_simulated_feeder:edit_cursor(Edit, Each)
        end,
        Started = command({start, now}, 0, Idle#rig{feeders = [lists:foldl(Add, Feeder, Beats)]}),
        Changed = take_steps(20, fun(_) -> {tempo, between(60, 300)} end, 0, Started),
        Rig = wait(30 * ?SECOND, Changed),
        [Log] = logs(Rig),
        Sorted = lists:keysort(1, Beats),
        ?assertEqual([Message || {_, Message} <- Sorted], messages(Log)),
        Check = fun({{Beat, _}, {Time, _}}) -> assert_on_beat(Beat, Time, 1.0e-6, Rig) end,
        lists:foreach(Check, lists:zip(Sorted, Log))
    end).

%%% A player that follows another

a_following_player_does_not_drift_test_() ->
    for_seeds(3, fun() ->
        Song = song(),
        TempoTrack = [{0, {tempo, between(300000, 900000)}}, {1536, end_of_track}],
        Steady = Song#{tracks := [TempoTrack, notes(0)]},
        Distances = midiio_simulated_chain:distances({Steady, #{loop => true}}, 60, ?MS),
        ?assert(length(Distances) > 200),
        IsFar = fun({Time, Distance}) -> Time > 2 * ?SECOND andalso abs(Distance) > 3 * ?MS end,
        ?assertEqual([], lists:filter(IsFar, Distances))
    end).

a_following_player_plays_every_note_through_changes_of_tempo_test_() ->
    for_seeds(10, fun() ->
        Loop = pick([true, {{bar, 2}, {bar, 4}}]),
        ?assert(length(midiio_simulated_chain:distances({song(), #{loop => Loop}}, 20, ?MS)) > 100)
    end).

a_follower_predicts_only_from_a_plausible_tempo_test() ->
    ValidAfterLastTick = fun(Interval) ->
        Receive = fun({Message, Time}, Before) ->
            {_, After} = midiio_clock_follower:handle_message(Message, Time, Before),
            After
        end,
        Messages = [{<<16#FA>>, 0} | [{<<16#F8>>, N * Interval} || N <- lists:seq(1, 12)]],
        Follower = lists:foldl(Receive, midiio_clock_follower:new(0), Messages),
        #{timeline := Timeline} = midiio_clock_follower:plan(Follower),
        midiio_timeline:valid_until(Timeline) - 12 * Interval
    end,
    ?assertEqual(0, ValidAfterLastTick(1000)),
    ?assert(ValidAfterLastTick(20 * ?MS) >= 300 * ?MS).
