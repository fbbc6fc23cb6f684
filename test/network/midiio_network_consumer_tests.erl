%% Tests the processes that own or subscribe to a network port: supervised ports, recorders and
%% following clocks. Each must cope with peer events and with `packet_lost'.
-module(midiio_network_consumer_tests).
-include("../support/midiio_test.hrl").

-import(midiio_network_test, [listen/2, call/2, address/1, udp_port/1, peers/1]).
-import(midiio_network_test, [next_of_any_kind/0]).
-import(midiio_port_tests, [with_ports/3]).

consumer_test_() -> midiio_network_test:cases(?MODULE).

%% All backends share the code that reports a loss, and `rtpmidi' gives a packet up soonest.
only() -> #{a_lost_packet_reaches_every_consumer_case => [rtpmidi]}.

with_listener(Backend, Test) ->
    Spec = #{name => stage, direction => input, target => {virtual, unique_name()}},
    with_ports(Backend, [Spec], Test).

%% Runs the test with a listener that its consumer borrows, and with one that is supervised.
with_each_source(Backend, Test) ->
    Test(listen(Backend, #{})),
    with_listener(Backend, fun() -> Test(stage) end).

subscribers_get_the_peer_events_case(Backend) ->
    with_listener(Backend, fun() ->
        Visit = fun(Options) ->
            {ok, connected} = midiio:subscribe(stage, Options),
            Out = call(stage, #{client_name => "Desk"}),
            ok = midiio:send(Out, hex("903C64")),
            ok = midiio:close(Out),
            ?assertMatch(
                [
                    {midi_event, stage, {peer_joined, #{name := <<"Desk">>}}},
                    {midi, <<16#90, 60, 100>>},
                    {midi, <<16#80, 60, 0>>},
                    {midi_event, stage, {peer_left, #{name := <<"Desk">>}}}
                ],
                [next_of_any_kind() || _ <- [1, 2, 3, 4]]
            )
        end,
        lists:foreach(Visit, [#{}, #{max_queue => 10}]),
        ?assertMatch(#{connected := true, peers := []}, midiio:info(stage))
    end).

supervised_ports_invite_their_address_again_case(Backend) ->
    {Target, Options} = {{virtual, unique_name()}, #{backend => Backend}},
    {ok, First} = midiio:open_input(Target, Options),
    {Address, UdpPort} = {address(First), udp_port(First)},
    Directions = [{synth, output}, {drums, output}, {keys, input}],
    Specs = [#{name => Name, direction => Way, target => Address} || {Name, Way} <- Directions],
    AwaitAll = fun(Event) -> [?await({midi_event, Name, Event}) || {Name, _} <- Directions] end,
    Restart = fun(_, Old) ->
        ok = midiio:close(Old),
        {ok, New} = midiio:open_input(Target, Options#{udp_port => UdpPort}),
        lists:foreach(AwaitAll, [disconnected, connected]),
        lists:foreach(fun midiio_test:assert_no_more/1, [synth, drums]),
        ?assertMatch([_], peers(New)),
        New
    end,
    with_ports(Backend, Specs, fun() -> lists:foldl(Restart, First, [1, 2, 3]) end).

a_recorder_records_one_peer_after_another_case(Backend) ->
    with_each_source(Backend, fun(Source) ->
        {ok, Recorder} = midiio_recorder:start_link(#{inputs => [Source]}),
        Play = fun(Key) ->
            Out = call(Source, #{}),
            ok = midiio:send(Out, {note_on, 0, Key, 100}),
            ok = midiio:close(Out),
            midiio_test:await_info(Source, messages, 2 * Key)
        end,
        lists:foreach(Play, [1, 2]),
        {ok, Song, Drops} = midiio_recorder:stop(Recorder),
        ?assertEqual([], Drops),
        Notes = [{Kind, Key} || {_, {Kind, 0, Key, _}} <- lists:append(maps:get(tracks, Song))],
        ?assertEqual([{note_on, 1}, {note_off, 1}, {note_on, 2}, {note_off, 2}], Notes)
    end).

a_clock_follows_a_peer_case(Backend) ->
    with_each_source(Backend, fun(Source) ->
        {ok, Follower} = midiio_clock:start_link(#{input => Source}),
        Out = call(Source, #{}),
        {ok, Leader} = midiio_clock:start_link(#{output => Out, tempo => 900}),
        ok = midiio_clock:start(Leader),
        eventually(fun() -> midiio_clock:position(Follower) > 1 end),
        ok = midiio_clock:stop(Leader),
        eventually(fun() -> not midiio_clock:is_running(Follower) end),
        ?assertEqual(midiio_clock:position(Leader), midiio_clock:position(Follower)),
        ok = midiio_clock:close(Leader),
        ok = midiio:close(Out),
        midiio_test:await_info(Source, peers, []),
        ok = midiio_clock:close(Follower)
    end).

a_lost_packet_reaches_every_consumer_case(Backend) ->
    Drop = {dropped, packet_lost, 1},
    LosePacket = fun(Source) ->
        {Proxy, Out} = midiio_network_test:call_through_proxy(Source, #{}),
        #{messages := Before} = midiio:info(Source),
        ok = midiio_udp_proxy:drop(Proxy, sysex(8), 1),
        Send = fun(Message) ->
            ok = midiio:send(Out, Message),
            ok = midiio:drain(Out, ?TIMEOUT)
        end,
        lists:foreach(Send, [tune_request, sysex(8), tune_request]),
        midiio_test:await_info(Source, messages, Before + 2)
    end,
    with_each_source(Backend, fun(Source) ->
        {ok, Recorder} = midiio_recorder:start_link(#{inputs => [Source]}),
        LosePacket(Source),
        eventually(fun() -> maps:get(drops, midiio_recorder:info(Recorder)) =:= 1 end),
        ?assertMatch({ok, _, [Drop]}, midiio_recorder:stop(Recorder)),
        {ok, Follower} = midiio_clock:start_link(#{input => Source}),
        ok = midiio_clock:subscribe(Follower),
        midiio_test:with_log(fun() ->
            LosePacket(Source),
            ?await({midi_clock, Follower, {error, Drop}}),
            ok = midiio_clock:close(Follower)
        end)
    end),
    ?await({midi_event, stage, Drop}).

%% A suspended forwarder stands for one whose connection to the subscriber's node is busy.
peer_events_keep_to_the_limit_of_a_remote_subscribers_backlog_test_() ->
    midiio_test:isolate(fun() ->
        {Subscriber, Event} = {self(), {midi_event, stage, {peer_joined, #{}}}},
        Forward = fun(_, Forwarders) ->
            midiio_forwarder:forward(Subscriber, stage, Event, Forwarders)
        end,
        #{Subscriber := {Forwarder, _}} = Forwarders = Forward(first, #{}),
        ok = sys:suspend(Forwarder),
        lists:foldl(Forward, Forwarders, lists:seq(1, 65536 + 10)),
        ok = sys:resume(Forwarder),
        ?await({midi_event, stage, {dropped, queue_full, 10}})
    end).
