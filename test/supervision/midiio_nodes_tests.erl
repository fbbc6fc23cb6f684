%% Tests supervised ports across Erlang nodes, on `loopback'. A server node has the ports, and a
%% client node without the NIF uses them. Both are `peer' nodes, so the VM that runs EUnit need not
%% be distributed.
-module(midiio_nodes_tests).
-include("../support/midiio_test.hrl").

nodes_test_() -> midiio_test:cases(?MODULE, [loopback]).

start_node(Name, Paths) ->
    Flags = [
        "-start_epmd", "false", "-epmd_module", "midiio_epmd", "-setcookie", "midiio", "-kernel",
        "inet_dist_use_interface", "{127,0,0,1}", "logger_level", "error"
    ],
    {ok, Peer, Node} = peer:start_link(#{
        name => Name ++ "_" ++ free_port(),
        host => "127.0.0.1",
        longnames => true,
        connection => standard_io,
        args => Flags ++ ["-pa" | Paths]
    }),
    {Peer, Node}.

free_port() ->
    {ok, Socket} = gen_tcp:listen(0, [{ip, loopback}]),
    {ok, Port} = inet:port(Socket),
    ok = gen_tcp:close(Socket),
    integer_to_list(Port).

%% Copies the library's modules without its NIF, as on a machine with no MIDI system.
without_nif() ->
    Ebin = filename:join([midiio_test:scratch_dir(), "midiio", "ebin"]),
    ok = filelib:ensure_path(Ebin),
    Files = filelib:wildcard(filename:join(filename:dirname(code:which(midiio)), "*")),
    [{ok, _} = file:copy(File, filename:join(Ebin, filename:basename(File))) || File <- Files],
    Ebin.

a_remote_node_plays_through_a_netsplit_case(_) ->
    on_two_nodes(start_application, use_ports_through_a_netsplit).

a_port_outside_the_application_serves_other_nodes_case(_) ->
    on_two_nodes(start_bare_ports, use_ports).

a_remote_players_notes_end_with_it_and_with_its_node_case(_) ->
    with_two_nodes(fun(Server, ServerNode, Client) ->
        ok = peer:call(Server, ?MODULE, start_application, [], ?TIMEOUT),
        ok = peer:call(Client, ?MODULE, remote_tracks, [ServerNode], 4 * ?TIMEOUT),
        Subscriber = peer:call(Server, ?MODULE, start_subscriber, []),
        peer:call(Client, erlang, spawn, [?MODULE, hold_a_note, [ServerNode]]),
        Received = fun() ->
            [B || {midi, keys, B, _} <- peer:call(Server, ?MODULE, peek_mailbox, [Subscriber])]
        end,
        eventually(fun() -> Received() =:= [hex("904064")] end),
        unlink(Client),
        os:cmd("kill -KILL " ++ peer:call(Client, os, getpid, [])),
        eventually(fun() -> Received() =:= [hex("904064"), hex("804000")] end)
    end).

a_port_is_changed_from_another_node_case(_) ->
    on_two_nodes(start_application, change_ports).

change_ports(Server) ->
    {Keys, Synth} = {{keys, Server}, {synth, Server}},
    ok = midiio:subscribe(Keys),
    ok = midiio:setopts(Keys, #{decode => true}),
    ?assertError(badarg, midiio:setopts(Keys, #{active => false})),
    ok = midiio:send(Synth, hex("903C64")),
    ok = midiio_port:retarget(Synth, "Nothing"),
    Played = [{note_on, 0, 60, 100}, {note_off, 0, 60, 0}],
    ?assertEqual(Played, [element(3, next_message()) || _ <- Played]),
    ?assertMatch(#{state := disconnected, totals := #{messages := 2}}, midiio:info(Synth)),
    ok.

remote_tracks_and_subscriptions_survive_two_reloads_case(_) ->
    on_two_nodes(start_application, use_ports_through_reloads).

use_ports_through_reloads(Server) ->
    {ok, connected} = midiio:subscribe({keys, Server}, #{}),
    {ok, Track} = midiio:open_track({synth, Server}, #{reset_controllers => true}),
    Expect =
        fun(Texts) -> [?assertEqual(hex(Text), element(3, next_message())) || Text <- Texts] end,
    ok = midiio:send_many(Track, [hex("903C64"), hex("E00050")]),
    Expect(["903C64", "E00050"]),
    ?assertEqual([], erpc:call(Server, midiio_test, reload_twice, [])),
    ok = midiio:send(Track, hex("F8")),
    ok = midiio:close(Track),
    Expect(["F8", "803C00", "E00040"]),
    ok.

start_subscriber() -> element(1, proc_lib:start(?MODULE, init_subscriber, [])).

init_subscriber() ->
    proc_lib:init_ack({self(), midiio:subscribe(keys)}),
    timer:sleep(infinity).

peek_mailbox(Subscriber) -> element(2, process_info(Subscriber, messages)).

hold_a_note(Server) ->
    {ok, Track} = midiio:open_track({synth, Server}),
    ok = midiio:send(Track, hex("904064")),
    timer:sleep(infinity).

remote_tracks(Server) ->
    {ok, connected} = midiio:subscribe({keys, Server}, #{}),
    Expect = fun(Text) -> ?assertEqual(hex(Text), element(3, next_message())) end,
    [
        begin
            {Player, Track} = midiio_track_tests:player({synth, Server}, ["903C64"]),
            Expect("903C64"),
            round_trip(Track),
            ?assertMatch(#{owner := Player, connected := true}, midiio:info(Track)),
            End(Player, Track),
            Expect("803C00"),
            erpc:call(Server, fun() -> [garbage_collect(Pid) || Pid <- processes()] end),
            ?assertEqual({error, not_open}, midiio:send(Track, hex("F8")))
        end
     || End <- [fun(Pid, _) -> exit(Pid, kill) end, fun(_, Track) -> midiio:close(Track) end]
    ],
    ok.

on_two_nodes(ServerFunction, ClientFunction) ->
    with_two_nodes(fun(Server, ServerNode, Client) ->
        ok = peer:call(Server, ?MODULE, ServerFunction, [], ?TIMEOUT),
        ok = peer:call(Client, ?MODULE, ClientFunction, [ServerNode], 4 * ?TIMEOUT)
    end).

with_two_nodes(Test) ->
    Tests = lists:usort([filename:dirname(code:which(Module)) || Module <- [?MODULE, midiio_epmd]]),
    {Server, ServerNode} = start_node("server", [filename:dirname(code:which(midiio)) | Tests]),
    {Client, _} = start_node("client", [without_nif() | Tests]),
    Test(Server, ServerNode, Client),
    lists:foreach(fun stop_node/1, [Client, Server]).

stop_node(Peer) ->
    try
        peer:stop(Peer)
    catch
        %% The test has ended that node itself.
        exit:_ -> ok
    end.

ports() ->
    [
        #{name => keys, direction => input, target => {virtual, "Cable"}, format => full},
        #{name => synth, direction => output, target => "Cable"}
    ].

start_application() ->
    ok = application:set_env(
        [{midiio, [{backend, loopback}, {ports, ports()}]}], [{persistent, true}]
    ),
    application:start(midiio).

start_bare_ports() ->
    Start = fun(Port) -> {ok, _} = midiio_port:start_link(Port#{backend => loopback}) end,
    lists:foreach(fun(Port) -> unlink(element(2, Start(Port))) end, ports()).

use_ports(Server) ->
    ok = midiio:subscribe({keys, Server}),
    round_trip({synth, Server}),
    ok.

use_ports_through_a_netsplit(Server) ->
    {Keys, Synth} = {{keys, Server}, {synth, Server}},
    ok = midiio:subscribe(Keys),
    round_trip(Synth),
    ?assertError(badarg, midiio:send(Synth, hex("903C"))),
    ?assertEqual({error, not_open}, midiio:send({nobody, Server}, hex("F8"))),
    ?assertMatch(
        {ok, <<16#F0, 1, 16#F7>>},
        midiio_sysex:request(Synth, Keys, hex("F001F7"), [16#F0], ?TIMEOUT)
    ),

    %% The wrong cookie prevents reconnection, so the netsplit lasts until the test ends it.
    Cookie = erlang:get_cookie(),
    erpc:call(Server, logger, set_primary_config, [level, none]),
    erlang:set_cookie(Server, wrong),
    true = erlang:disconnect_node(Server),
    ?assertEqual({midi_event, keys, disconnected}, next_message()),
    ?assertEqual({error, disconnected}, midiio:send(Synth, hex("903C64"))),
    ?assertEqual({error, disconnected}, midiio:send_at(Synth, now_ns(), hex("903C64"))),
    erlang:set_cookie(Server, Cookie),
    ?assertEqual({midi_event, keys, connected}, next_message()),
    round_trip(Synth),

    erpc:call(Server, fun() -> midiio_test:kill(whereis(midiio_pg)) end),
    eventually(fun() -> erpc:call(Server, pg, get_members, [midiio_pg, Keys]) =:= [self()] end),
    round_trip(Synth),
    ok = midiio:unsubscribe(Keys),
    eventually(fun() -> erpc:call(Server, midiio_subscriptions, subscribers, [keys]) =:= [] end).

%% The nodes started at different moments, so their clocks differ by far more than the tolerance. A
%% time that was not converted between the nodes would therefore fail.
round_trip(Synth) ->
    Time = now_ns() + 50000000,
    Sent = [numbered_message(N) || N <- lists:seq(1, 20)],
    [ok = midiio:send_at(Synth, Time, Message) || Message <- Sent],
    Tolerance = 30000000,
    [
        begin
            {midi, keys, Message, At} = next_message(),
            ?assert(
                Time - Tolerance =< At andalso At =< now_ns() + Tolerance andalso
                    now_ns() >= Time - Tolerance
            )
        end
     || Message <- Sent
    ].

a_recorder_reports_the_gaps_of_a_remote_input_and_records_on_case(_) ->
    on_two_nodes_with_the_nif(record_through_outages).

a_recorder_keeps_the_beat_of_a_remote_clock_through_a_netsplit_case(_) ->
    on_two_nodes_with_the_nif(record_by_a_remote_clock).

on_two_nodes_with_the_nif(ClientFunction) ->
    Paths = [filename:dirname(code:which(Module)) || Module <- [midiio, ?MODULE, midiio_epmd]],
    [{Server, ServerNode}, {Client, _}] = [start_node(Name, Paths) || Name <- ["server", "client"]],
    ok = peer:call(Server, ?MODULE, start_application, [], ?TIMEOUT),
    ok = peer:call(Client, ?MODULE, ClientFunction, [ServerNode], 4 * ?TIMEOUT),
    lists:foreach(fun stop_node/1, [Client, Server]).

start_clock() ->
    {ok, Clock} = midiio_clock:start_link(#{name => beat, tempo => 600}),
    unlink(Clock),
    midiio_clock:start(Clock).

record_by_a_remote_clock(Server) ->
    ok = erpc:call(Server, ?MODULE, start_clock, []),
    Clock = {beat, Server},
    {In, Out} = open_pair(loopback),
    {ok, Recorder} = midiio_recorder:start_link(#{inputs => [In], clock => Clock}),
    true = erlang:disconnect_node(Server),
    eventually(fun() -> net_kernel:connect_node(Server) end),
    ok = midiio_clock:set_tempo(Clock, 60),
    Before = midiio_clock:position(Clock),
    ok = midiio:send(Out, hex("C001")),
    eventually(fun() -> maps:get(events, midiio_recorder:info(Recorder)) =:= 1 end),
    After = midiio_clock:position(Clock),
    Track = fun() -> hd(maps:get(tracks, element(2, midiio_recorder:song(Recorder)))) end,
    eventually(fun() -> lists:keymember({tempo, 1000000}, 2, Track()) end),
    {Tick, _} = lists:keyfind({program_change, 0, 1}, 2, Track()),
    %% The offset between the nodes' clocks is only measured, so this allows 50 ms.
    ?assert(Before - 0.05 =< Tick / 960 andalso Tick / 960 =< After + 0.05).

record_through_outages(Server) ->
    {ok, Recorder} = midiio_recorder:start_link(#{inputs => [{keys, Server}]}),
    Count = fun(Key) -> maps:get(Key, midiio_recorder:info(Recorder)) end,
    %% A message that is sent before the subscription is back falls into the gap, so this repeats
    %% it.
    AwaitRecording = fun() ->
        Before = Count(events),
        eventually(fun() ->
            _ = midiio:send({synth, Server}, hex("C001")),
            Count(events) > Before
        end)
    end,
    Restart = fun() ->
        ok = erpc:call(Server, application, stop, [midiio]),
        ok = erpc:call(Server, ?MODULE, start_application, [])
    end,
    Split = fun() -> true = erlang:disconnect_node(Server) end,
    [
        begin
            AwaitRecording(),
            Outage(),
            eventually(fun() -> Count(drops) >= Gaps end)
        end
     || {Gaps, Outage} <- lists:enumerate([Split, Restart])
    ],
    AwaitRecording(),
    ?assertMatch({ok, _, [{dropped, disconnected, _}]}, midiio_recorder:stop(Recorder)).
