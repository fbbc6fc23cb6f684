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
