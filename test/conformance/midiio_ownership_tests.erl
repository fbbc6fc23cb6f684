%% Tests port ownership: closing a port, passing it to another process, and releasing its notes when
%% its owner exits. The cases run on every backend except WinMM.
-module(midiio_ownership_tests).
-include("../support/midiio_test.hrl").

conformance_test_() -> midiio_test:cases(?MODULE).

%% Returns another process, an output that it owns, and the caller's own output to the same input.
open_with_other_owner(Backend, Options) ->
    {_, Ours} = open_pair(Backend),
    {Owner, Out} = midiio_test:run_in_process(fun() -> open_another(Ours, Options) end),
    {Owner, Out, Ours}.

await_closed(Port) ->
    midiio_test:await_info(Port, open, false),
    ok = midiio:close(Port).

what_is_sent_before_close_arrives_and_nothing_is_added_case(Backend) ->
    {_, Out, Ours} = open_with_other_owner(Backend, #{}),
    Sent = [hex("903E64"), hex("903C64")] ++ [numbered_message(N) || N <- lists:seq(1, 3000)] ++
        [hex("803C00")],
    ok = midiio:send_many(Out, Sent),
    ok = midiio:send_at(Out, now_ns() + 60000000000, hex("FA")),
    [ok = midiio:close(Out) || _ <- [1, 2]],
    ?assertEqual(Sent, take_midi(length(Sent))),
    ?assertEqual({error, not_open}, midiio:send(Out, hex("F8"))),
    ?assertEqual({error, not_open}, midiio:drain(Out, 0)),
    ?assertMatch(#{open := false, messages := 3003}, midiio:info(Out)),
    assert_no_more(Ours).

nothing_arrives_after_closing_under_a_flood_case(Backend) ->
    {In, Out} = open_pair(Backend),
    {Flooder, Monitor} = spawn_monitor(fun() -> midiio_test:flood(Out) end),
    take_midi(1000),
    ok = midiio:close(In),
    #{messages := Count} = midiio:info(In),
    ?assertEqual(
        Count - 1000, length([M || {midi, M} <- element(2, process_info(self(), messages))])
    ),
    ?await({'DOWN', Monitor, _, Flooder, normal}),
    ?assertEqual(Count - 1000, length([M || {midi, M} <- midiio_test:flush_mailbox()])).

closing_inside_a_sysex_delivers_no_part_of_it_case(Backend) ->
    {In, Out} = open_pair(Backend, #{}, #{sysex_rate => 1000}),
    ok = midiio:send(Out, sysex(100000)),
    eventually(fun() -> maps:get(sysex_progress, midiio:info(Out)) > {100, 0} end),
    ok = midiio:close(In),
    ?assertMatch({midi_event, Out, {dropped, send_failed, _}}, next_message()),
    ?assertEqual({midi_event, Out, disconnected}, next_message()).

exactly_the_notes_and_pedals_of_a_dead_owner_are_released_case(Backend) ->
    {Owner, Out, Ours} = open_with_other_owner(Backend, #{}),
    Played = [
        hex(M)
     || M <- [
         "903C64", "903E64", "903E00", "954064", "954164", "854100", "B2407F", "B3407F", "B34000"
     ]
    ],
    ok = midiio:send_many(Out, Played),
    ok = midiio:send_at(Out, now_ns() + 60000000000, hex("854000")),
    exit(Owner, kill),
    ?assertEqual(Played ++ [hex("803C00"), hex("B24000"), hex("854000")], take_midi(12)),
    await_closed(Out),
    assert_no_more(Ours).

release_can_be_turned_off_case(Backend) ->
    {Owner, Out, Ours} = open_with_other_owner(Backend, #{release_notes => false}),
    ok = midiio:send(Out, hex("903C64")),
    exit(Owner, kill),
    await_closed(Out),
    ?assertEqual([hex("903C64")], take_midi(1)),
    assert_no_more(Ours).

a_short_sysex_in_flight_is_finished_before_the_release_case(Backend) ->
    {Owner, Out, _} = open_with_other_owner(Backend, #{sysex_rate => 3125}),
    ok = midiio:send_many(Out, [hex("903C64"), sysex(1000)]),
    exit(Owner, kill),
    ?assertEqual([hex("903C64"), sysex(1000), hex("803C00")], take_midi(3)).

a_long_sysex_in_flight_is_ended_before_the_release_case(Backend) ->
    {Owner, Out, _} = open_with_other_owner(Backend, #{sysex_rate => 3125}),
    ok = midiio:send_many(Out, [hex("903C64"), sysex(500000), sysex(10), hex("903E64")]),
    eventually(fun() -> maps:get(sysex_progress, midiio:info(Out)) > {100, 0} end),
    exit(Owner, kill),
    [_, Ended | Rest] = take_midi(5),
    ?assertEqual(<<(binary:part(sysex(500000), 0, byte_size(Ended) - 1))/binary, 16#F7>>, Ended),
    ?assertEqual([hex("903E64"), hex("803C00"), hex("803E00")], Rest).

a_port_outlives_its_term_but_not_its_owner_case(Backend) ->
    Before = midiio_usage:settled_handles(),
    Name = unique_name(),
    {Owner, ok} = midiio_test:run_in_process(fun() ->
        element(1, midiio:open_input({virtual, Name}, #{backend => Backend}))
    end),
    true = erlang:garbage_collect(Owner),
    ?assert(lists:member(Name, midiio_test:port_names(outputs, Backend))),
    exit(Owner, kill),
    eventually(fun() -> not lists:member(Name, midiio_test:port_names(outputs, Backend)) end),
    midiio_usage:await_handles(Before).

a_handover_under_traffic_loses_and_reorders_nothing_case(Backend) ->
    Name = unique_name(),
    Test = self(),
    Sent = [numbered_message(N) || N <- lists:seq(1, 5000)],
    {OldOwner, In} = midiio_test:run_in_process(fun() ->
        {ok, In} = midiio:open_input({virtual, Name}, #{backend => Backend}),
        spawn(fun() ->
            {ok, Out} = midiio:open_output(Name, #{backend => Backend}),
            [ok = midiio:send(Out, Message) || Message <- Sent]
        end),
        eventually(fun() -> maps:get(messages, midiio:info(In)) > 100 end),
        ok = midiio:controlling_process(In, Test),
        {error, not_owner} = midiio:controlling_process(In, self()),
        In
    end),
    midiio_test:kill(OldOwner),
    ?assertEqual(Sent, take_midi(5000)),
    ?assertMatch(#{owner := Test, open := true}, midiio:info(In)),
    ?assertEqual({error, noproc}, midiio:controlling_process(In, OldOwner)),
    ?assertEqual(ok, midiio:controlling_process(In, Test)),
    ok = midiio:close(In),
    ?assertEqual({error, not_open}, midiio:controlling_process(In, Test)).

a_handover_takes_no_message_of_another_port_case(Backend) ->
    [{Transferred, _}, {Kept, Out}] = [open_pair(Backend) || _ <- [1, 2]],
    ok = midiio:send(Out, hex("F8")),
    midiio_test:await_info(Kept, messages, 1),
    {NewOwner, _} = midiio_test:run_in_process(fun() -> ok end),
    ok = midiio:controlling_process(Transferred, NewOwner),
    ?assertEqual([{midi, hex("F8")}], midiio_test:flush_mailbox()),
    exit(NewOwner, kill),
    await_closed(Transferred).
