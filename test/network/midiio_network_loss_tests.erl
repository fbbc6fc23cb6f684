%% Tests what is on the wire, and what an input gets when a proxy drops some of it. The cases mostly
%% wait for the protocols' timers, so they run in parallel.
-module(midiio_network_loss_tests).
-include("../support/midiio_test.hrl").

-import(midiio_network_test, [listen/2, call_through_proxy/2, peers/1]).
-import(midiio_udp_proxy, [drop/3, take_datagrams/1]).

%% Both protocols carry these three bytes as they are.
-define(VOLUME, <<16#B0, 7, 85>>).

loss_test_() -> {inparallel, midiio_network_test:cases(?MODULE)}.

only() ->
    #{
        without_a_journal_a_loss_is_only_reported_case => [rtpmidi],
        without_fec_nothing_is_repeated_until_it_is_asked_for_case => [netmidi2]
    }.

open_through_proxy(Backend, Options) ->
    In = listen(Backend, #{}),
    {Proxy, Out} = call_through_proxy(In, Options),
    assert_no_more(Out),
    {In, Proxy, Out}.

%% Nothing follows the lost message, so the sender must bring the repair about by itself.
the_loss_of_the_last_message_is_repaired_case(Backend) ->
    {In, Proxy, Out} = open_through_proxy(Backend, #{}),
    %% A `netmidi2' input can count such a repair only once it has seen how often its peer repeats.
    lists:foreach(fun midiio_test:assert_no_more/1, [Out, Out, Out]),
    ok = drop(Proxy, ?VOLUME, 1),
    ok = midiio:send(Out, ?VOLUME),
    ?assertEqual([?VOLUME], take_midi(1)),
    assert_no_more(Out),
    ?assertMatch([#{lost := 1, recovered := 1}], peers(In)),
    ?assertMatch(#{drops := 0}, midiio:info(In)).

a_sysex_with_a_hole_is_reported_and_not_delivered_case(Backend) ->
    {In, Proxy, Out} = open_through_proxy(Backend, #{}),
    Filler = binary:copy(<<1>>, 6000),
    ok = drop(Proxy, binary:copy(<<85>>, 6), infinity),
    ok = midiio:send(Out, [16#F0, Filler, binary:copy(<<85>>, 18), Filler, 16#F7]),
    ?await({midi_event, In, {dropped, packet_lost, _}}),
    ok = midiio_udp_proxy:stop_dropping(Proxy),
    ok = midiio:send(Out, sysex(3000)),
    ?assertEqual({midi, sysex(3000)}, ?await({midi, _})),
    ?assertMatch([#{lost := Lost, recovered := Recovered}] when Lost > Recovered, peers(In)).

under_random_loss_each_sysex_is_whole_or_reported_case(Backend) ->
    {In, Proxy, Out} = open_through_proxy(Backend, #{}),
    Sent = [sysex(Size) || Size <- lists:seq(100, 5000, 100)],
    Counter = atomics:new(1, []),
    IsLost = fun(_) -> erlang:phash2(atomics:add_get(Counter, 1, 1), 6) =:= 0 end,
    ok = drop(Proxy, IsLost, infinity),
    ok = midiio:send_many(Out, Sent),
    ok = midiio:drain(Out, ?TIMEOUT),
    ok = midiio_udp_proxy:stop_dropping(Proxy),
    ok = midiio:send(Out, ?VOLUME),
    ?await({midi, ?VOLUME}),
    Received = [Bytes || {midi, Bytes} <- midiio_test:flush_mailbox()],
    ?assert(Received =:= [Dump || Dump <- Sent, lists:member(Dump, Received)]),
    #{drops_by_reason := Drops, peers := [#{lost := Lost}]} = midiio:info(In),
    ?assert(Lost > 0),
    ?assert(Received =:= Sent orelse is_map_key(packet_lost, Drops)).

without_a_journal_a_loss_is_only_reported_case(Backend) ->
    {In, Proxy, Out} = open_through_proxy(Backend, #{journal => false}),
    ok = drop(Proxy, ?VOLUME, 1),
    ok = midiio:send(Out, ?VOLUME),
    ok = midiio:drain(Out, ?TIMEOUT),
    ok = midiio:send(Out, start),
    ?assertEqual({midi_event, In, {dropped, packet_lost, 1}}, next_message()),
    ?assertEqual([hex("FA")], take_midi(1)),
    ?assertMatch([#{lost := 1, recovered := 0}], peers(In)),
    JournalFlags = [Flag || <<2:2, _:94, _:1, Flag:1, _/bits>> <- take_datagrams(Proxy)],
    ?assertEqual([0], lists:usort(JournalFlags)).

without_fec_nothing_is_repeated_until_it_is_asked_for_case(Backend) ->
    {In, Proxy, Out} = open_through_proxy(Backend, #{fec => false}),
    Sent = lists:map(fun midiio_test:numbered_message/1, lists:seq(1, 20)),
    [ok = midiio:send(Out, Message) || Message <- Sent],
    ?assertEqual(Sent, take_midi(20)),
    ?assertEqual(20, length(binary:matches(iolist_to_binary(take_datagrams(Proxy)), Sent))),
    ok = drop(Proxy, ?VOLUME, 1),
    ok = midiio:send(Out, ?VOLUME),
    ?assertEqual([?VOLUME], take_midi(1)),
    ?assertMatch([#{lost := 1, recovered := 1}], peers(In)).

%% Many different controllers make the journal as large as it gets.
no_datagram_needs_fragmentation_case(Backend) ->
    {_, Proxy, Out} = open_through_proxy(Backend, #{}),
    Controllers = [<<11:4, Channel:4, N, 1>> || Channel <- lists:seq(0, 15), N <- lists:seq(7, 63)],
    Sent = Controllers ++ [sysex(50000) | Controllers],
    ok = midiio:send_many(Out, Sent),
    ?assert(Sent =:= take_midi(length(Sent))),
    Largest = lists:max(lists:map(fun erlang:byte_size/1, take_datagrams(Proxy))),
    ?assert(Largest > 500 andalso Largest =< 1400, Largest).
