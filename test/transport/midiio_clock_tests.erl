%% Tests `midiio_clock' as a leader and as a follower on `loopback'.
-module(midiio_clock_tests).
-include("../support/midiio_test.hrl").

clock_test_() -> midiio_test:cases(?MODULE, [loopback]).

a_leader_counts_its_ticks_through_changes_and_does_not_drift_case(Backend) ->
    {_, Out} = open_pair(Backend),
    {ok, Clock} = midiio_clock:start_link(#{output => Out, tempo => 133}),
    ok = midiio_clock:start(Clock),
    [First, Hour] = [midiio_clock:beat_time(Clock, Beat) || Beat <- [0, 133 * 60]],
    ?assertEqual(3600000000000, Hour - First),
    ?assertEqual([hex("FA")], take_midi(1)),
    _ = [
        {midiio_clock:set_tempo(Clock, 900 + N), [<<16#F8>>] = take_midi(1)}
     || N <- lists:seq(1, 48)
    ],
    ok = midiio_clock:stop(Clock),
    Rest = round(24 * midiio_clock:position(Clock)) - 48,
    ?assertEqual(lists:duplicate(Rest, hex("F8")) ++ [hex("FC")], take_midi(Rest + 1)),
    ok = midiio_clock:song_position(Clock, 16),
    ?assertEqual(4.0, midiio_clock:position(Clock)),
    ok = midiio_clock:continue(Clock),
    ?assertEqual([hex("F21000"), hex("FB"), hex("F8")], take_midi(3)),
    ok = midiio_clock:close(Clock),
    ?await({midi, <<16#FC>>}).

a_follower_follows_a_leader_case(Backend) ->
    {In, Out} = open_pair(Backend),
    {ok, Follower} = midiio_clock:start_link(#{input => In}),
    {ok, Leader} = midiio_clock:start_link(#{output => Out, tempo => 900}),
    ?assertEqual({error, following}, midiio_clock:start(Follower)),
    ok = midiio_clock:start(Leader),
    eventually(fun() -> midiio_clock:position(Follower) > 2 end),
    ?assertMatch({Beat, Time} when Beat > 2 andalso is_integer(Time),
        midiio_clock:next_beat(Follower)),
    ok = midiio_clock:stop(Leader),
    eventually(fun() -> not midiio_clock:is_running(Follower) end),
    ?assertEqual(midiio_clock:position(Leader), midiio_clock:position(Follower)),
    ok = midiio_clock:close(Follower),
    assert_no_more(Out).

a_follower_stops_when_its_device_goes_case(Backend) ->
    {ok, Drums} = midiio:open_output({virtual, unique_name()}, #{backend => Backend}),
    {ok, Follower} = midiio_clock:start_link(#{input => midiio:info(Drums)}),
    ok = midiio:send_many(Drums, [start, clock, clock]),
    ?assert(midiio_clock:is_running(Follower)),
    ok = midiio:close(Drums),
    ?assertNot(midiio_clock:is_running(Follower)).

a_leader_ticks_on_after_a_cancel_on_its_output_case(Backend) ->
    {_, Out} = open_pair(Backend),
    {ok, Clock} = midiio_clock:start_link(#{output => Out, tempo => 900}),
    ok = midiio_clock:start(Clock),
    ?assertEqual([hex("FA"), hex("F8")], take_midi(2)),
    ok = midiio:cancel(Out),
    ok = midiio:send(Out, tune_request),
    Ticks = fun Ticks() ->
        case take_midi(1) of
            [<<16#F8>>] -> Ticks();
            [Other] -> Other
        end
    end,
    ?assertEqual(hex("F6"), Ticks()),
    ?assertEqual(lists:duplicate(24, hex("F8")), take_midi(24)).

events(Clock, Count) -> [next_event(Clock) || _ <- lists:seq(1, Count)].

next_event(Clock) ->
    {midi_clock, _, Event} = ?await({midi_clock, Clock, _}),
    Event.

an_internal_clock_starts_at_its_time_and_keeps_its_past_case(_) ->
    {ok, Clock} = midiio_clock:start_link(#{tempo => 600}),
    ?assertEqual(undefined, midiio_clock:beat_at(Clock, now_ns())),
    Hour = now_ns() + 3600000000000,
    ok = midiio_clock:start(Clock, #{at => Hour}),
    ?assertEqual({0, Hour}, midiio_clock:next_beat(Clock)),
    ?assertEqual(-10.0, midiio_clock:beat_at(Clock, Hour - 1000000000)),
    ok = midiio_clock:subscribe(Clock),
    Start = now_ns(),
    ok = midiio_clock:start(Clock, #{at => Start}),
    ?assertEqual([start, {beat, 0, Start}, {beat, 1, Start + 100000000}], events(Clock, 3)),
    ok = midiio_clock:set_tempo(Clock, 5),
    ?await({midi_clock, Clock, {tempo, 5.0}}),
    ?assertEqual(Start + 100000000, midiio_clock:beat_time(Clock, 1)),
    ?assertEqual(1.0, midiio_clock:beat_at(Clock, Start + 100000000)),
    ok = midiio_clock:unsubscribe(Clock),
    _ = midiio_test:flush_mailbox(),
    ok = midiio_clock:stop(Clock),
    ?assertEqual([], midiio_test:flush_mailbox()).

every_output_gets_the_clock_even_while_it_is_stopped_case(Backend) ->
    Pairs = [open_pair(Backend, #{active => false}, #{}) || _ <- [1, 2]],
    Spec = #{output => [Out || {_, Out} <- Pairs], tempo => 900, tick_when_stopped => true},
    {ok, Clock} = midiio_clock:start_link(Spec),
    Next = fun(In) ->
        {ok, Message, _} = midiio:recv(In, ?TIMEOUT),
        Message
    end,
    ExpectOnAll = fun(Text) ->
        [?assertEqual(hex(Text), midiio_player_option_tests:next_but_ticks(In)) || {In, _} <- Pairs]
    end,
    ExpectTicks = fun() ->
        [?assertEqual(hex("F8"), Next(In)) || {In, _} <- Pairs, _ <- [1, 2, 3]]
    end,
    ExpectTicks(),
    ?assertEqual(0.0, midiio_clock:position(Clock)),
    ok = midiio_clock:start(Clock),
    ExpectOnAll("FA"),
    ok = midiio_clock:stop(Clock),
    ExpectOnAll("FC"),
    Position = midiio_clock:position(Clock),
    ExpectTicks(),
    ?assertEqual(Position, midiio_clock:position(Clock)).

a_leader_on_a_closed_output_is_not_running_case(Backend) ->
    {_, Out} = open_pair(Backend),
    {ok, Clock} = midiio_clock:start_link(#{output => Out}),
    midiio_test:with_log(fun() ->
        ok = midiio_clock:subscribe(Clock),
        ok = midiio_clock:start(Clock),
        ok = midiio:close(Out),
        ?await({midi_clock, Clock, {error, not_open}}),
        ?await({midi_clock, Clock, stop}),
        ?await({logged, _}),
        ?assertEqual({error, not_open}, midiio_clock:start(Clock)),
        ?assertMatch(#{running := false, outputs := #{Out := closed}}, midiio_clock:info(Clock))
    end).

a_message_on_a_beat_moves_with_the_tempo_and_ends_with_the_clock_case(Backend) ->
    {_, Out} = open_pair(Backend),
    {ok, Clock} = midiio_clock:start_link(#{tempo => 5}),
    Send = fun(Beat, Text) -> ok = midiio_clock:send_at_beat(Clock, Out, Beat, hex(Text)) end,
    [Send(Beat, Text) || {Beat, Text} <- [{9, "903E01"}, {0, "C001"}, {0, "903C01"}, {9999, "F6"}]],
    assert_no_more(Out),
    ok = midiio_clock:start(Clock),
    ?assertEqual([hex("C001"), hex("903C01")], take_midi(2)),
    ok = midiio_clock:set_tempo(Clock, 1000),
    ?assertEqual([hex("903E01")], take_midi(1)),
    ?assert(now_ns() >= midiio_clock:beat_time(Clock, 9)),
    ok = midiio_clock:stop(Clock),
    ?assertEqual([hex("803C00"), hex("803E00")], take_midi(2)),
    [ok, ok] = [midiio_clock:continue(Clock), midiio_clock:send_at_beat(Clock, Out, -1, start)],
    ?assertEqual([hex("FA")], take_midi(1)),
    ?assertMatch(#{scheduled := 0}, midiio:info(Out)),
    ?assertError(badarg, midiio_clock:send_at_beat(Clock, Out, 0, <<16#90>>)),
    ?assertEqual({error, not_open}, midiio_clock:send_at_beat(Clock, nobody, 0, start)).

what_is_sent_on_a_beat_belongs_to_its_caller_case(Backend) ->
    {_, Out} = open_pair(Backend),
    {ok, Clock} = midiio_clock:start_link(#{}),
    ok = midiio_clock:start(Clock),
    Play = fun(Key) -> midiio_clock:send_at_beat(Clock, Out, 0, {note_on, 0, Key, 1}) end,
    {Caller, ok} = midiio_test:run_in_process(fun() -> Play(60) end),
    ok = Play(62),
    ?assertEqual([hex("903C01"), hex("903E01")], lists:sort(take_midi(2))),
    midiio_test:kill(Caller),
    ?assertEqual([hex("803C00")], take_midi(1)),
    ok = midiio_clock:close(Clock),
    ?assertEqual([hex("803E00")], take_midi(1)).

a_follower_reports_what_it_receives_and_pauses_when_the_ticks_cease_case(Backend) ->
    {In, Cable} = open_pair(Backend),
    {_, Out} = open_pair(Backend),
    {ok, Clock} = midiio_clock:start_link(#{input => In}),
    ok = midiio_clock:subscribe(Clock),
    ok = midiio_clock:send_at_beat(Clock, Out, 4, {note_on, 0, 60, 1}),
    ok = midiio:send_many(Cable, [stop, {song_position, 16}, continue, clock]),
    Events = events(Clock, 5),
    ?assertMatch([stop, {song_position, 16}, continue, {beat, 4, _}, {error, timeout}], Events),
    ?assertEqual([hex("903C01"), hex("803C00")], take_midi(2)),
    ?assert(midiio_clock:is_running(Clock)).

a_beat_that_has_passed_is_not_late_case(Backend) ->
    {_, Out} = open_pair(Backend),
    {ok, Clock} = midiio_clock:start_link(#{late => skip}),
    ok = midiio_clock:start(Clock, #{at => now_ns() - 60000000000}),
    ok = midiio_clock:send_at_beat(Clock, Out, 0, {note_on, 0, 60, 1}),
    ?assertEqual([hex("903C01")], take_midi(1)).

a_call_to_the_wrong_kind_of_server_is_an_error_case(Backend) ->
    {_, Out} = open_pair(Backend),
    {ok, Clock} = midiio_clock:start_link(#{}),
    Song = #{format => 0, division => 96, tracks => [[]]},
    {ok, Player} = midiio_player:start_link(#{song => Song, output => Out}),
    ?assertEqual({error, not_a_clock}, midiio_clock:stop(Player)),
    ?assertEqual({error, not_a_player}, midiio_player:set_song(Clock, Song, now)).
