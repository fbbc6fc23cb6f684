%% One node holds the devices, and another plays. Both are peers, so this VM needs no name.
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

%% The library's modules without its NIF, as on a machine with no MIDI system.
without_nif() ->
    Ebin = filename:join([midiio_test:scratch_dir(), "midiio", "ebin"]),
    ok = filelib:ensure_path(Ebin),
    Files = filelib:wildcard(filename:join(filename:dirname(code:which(midiio)), "*")),
    [{ok, _} = file:copy(File, filename:join(Ebin, filename:basename(File))) || File <- Files],
    Ebin.

a_remote_node_plays_through_a_split_case(_) -> on_two_nodes(stage, desk).

a_port_outside_the_application_serves_other_nodes_case(_) -> on_two_nodes(bare_stage, short_desk).

a_remote_players_notes_end_with_it_and_with_its_node_case(_) ->
    with_two_nodes(fun(Stage, StageNode, Desk) ->
        ok = peer:call(Stage, ?MODULE, stage, [], ?PATIENCE),
        ok = peer:call(Desk, ?MODULE, remote_tracks, [StageNode], 4 * ?PATIENCE),
        Ear = peer:call(Stage, ?MODULE, ear, []),
        peer:call(Desk, erlang, spawn, [?MODULE, hold_a_note, [StageNode]]),
        Heard = fun() -> [B || {midi, keys, B, _} <- peer:call(Stage, ?MODULE, heard, [Ear])] end,
        eventually(fun() -> Heard() =:= [hex("904064")] end),
        unlink(Desk),
        os:cmd("kill -KILL " ++ peer:call(Desk, os, getpid, [])),
        eventually(fun() -> Heard() =:= [hex("904064"), hex("804000")] end)
    end).

remote_tracks_and_subscriptions_survive_two_reloads_case(_) -> on_two_nodes(stage, reloading_desk).

reloading_desk(Stage) ->
    {ok, connected} = midiio:subscribe({keys, Stage}, #{}),
    {ok, Track} = midiio:open_track({synth, Stage}, #{reset_controllers => true}),
    Hear = fun(Texts) -> [?assertEqual(hex(Text), element(3, next())) || Text <- Texts] end,
    ok = midiio:send_many(Track, [hex("903C64"), hex("E00050")]),
    Hear(["903C64", "E00050"]),
    ?assertEqual([], erpc:call(Stage, midiio_test, reload_twice, [])),
    ok = midiio:send(Track, hex("F8")),
    ok = midiio:close(Track),
    Hear(["F8", "803C00", "E00040"]),
    ok.

ear() -> element(1, proc_lib:start(?MODULE, listen, [])).

listen() ->
    proc_lib:init_ack({self(), midiio:subscribe(keys)}),
    timer:sleep(infinity).

heard(Ear) -> element(2, process_info(Ear, messages)).

hold_a_note(Stage) ->
    {ok, Track} = midiio:open_track({synth, Stage}),
    ok = midiio:send(Track, hex("904064")),
    timer:sleep(infinity).

remote_tracks(Stage) ->
    {ok, connected} = midiio:subscribe({keys, Stage}, #{}),
    Heard = fun(Text) -> ?assertEqual(hex(Text), element(3, next())) end,
    [
        begin
            {Player, Track} = midiio_track_tests:player({synth, Stage}, ["903C64"]),
            Heard("903C64"),
            round_trip(Track),
            ?assertMatch(#{owner := Player, connected := true}, midiio:info(Track)),
            End(Player, Track),
            Heard("803C00"),
            erpc:call(Stage, fun() -> [garbage_collect(Pid) || Pid <- processes()] end),
            ?assertEqual({error, not_open}, midiio:send(Track, hex("F8")))
        end
     || End <- [fun(Pid, _) -> exit(Pid, kill) end, fun(_, Track) -> midiio:close(Track) end]
    ],
    ok.

on_two_nodes(OnStage, OnDesk) ->
    with_two_nodes(fun(Stage, StageNode, Desk) ->
        ok = peer:call(Stage, ?MODULE, OnStage, [], ?PATIENCE),
        ok = peer:call(Desk, ?MODULE, OnDesk, [StageNode], 4 * ?PATIENCE)
    end).

with_two_nodes(Test) ->
    Tests = lists:usort([filename:dirname(code:which(Module)) || Module <- [?MODULE, midiio_epmd]]),
    {Stage, StageNode} = start_node("stage", [filename:dirname(code:which(midiio)) | Tests]),
    {Desk, _} = start_node("desk", [without_nif() | Tests]),
    Test(Stage, StageNode, Desk),
    lists:foreach(fun stop_node/1, [Desk, Stage]).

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

stage() ->
    ok = application:set_env(
        [{midiio, [{backend, loopback}, {ports, ports()}]}], [{persistent, true}]
    ),
    application:start(midiio).

bare_stage() ->
    Start = fun(Port) -> {ok, _} = midiio_port:start_link(Port#{backend => loopback}) end,
    lists:foreach(fun(Port) -> unlink(element(2, Start(Port))) end, ports()).

short_desk(Stage) ->
    ok = midiio:subscribe({keys, Stage}),
    round_trip({synth, Stage}),
    ok.

desk(Stage) ->
    {Keys, Synth} = {{keys, Stage}, {synth, Stage}},
    ok = midiio:subscribe(Keys),
    round_trip(Synth),
    ?assertError(badarg, midiio:send(Synth, hex("903C"))),
    ?assertEqual({error, not_open}, midiio:send({nobody, Stage}, hex("F8"))),
    ?assertMatch(
        {ok, <<16#F0, 1, 16#F7>>},
        midiio_sysex:request(Synth, Keys, hex("F001F7"), [16#F0], ?PATIENCE)
    ),

    %% With the wrong cookie, the split lasts until the test ends it.
    Cookie = erlang:get_cookie(),
    erpc:call(Stage, logger, set_primary_config, [level, none]),
    erlang:set_cookie(Stage, wrong),
    true = erlang:disconnect_node(Stage),
    ?assertEqual({midi_event, keys, disconnected}, next()),
    ?assertEqual({error, disconnected}, midiio:send(Synth, hex("903C64"))),
    ?assertEqual({error, disconnected}, midiio:send_at(Synth, now_ns(), hex("903C64"))),
    erlang:set_cookie(Stage, Cookie),
    ?assertEqual({midi_event, keys, connected}, next()),
    round_trip(Synth),

    erpc:call(Stage, fun() -> midiio_test:kill(whereis(midiio_pg)) end),
    eventually(fun() -> erpc:call(Stage, pg, get_members, [midiio_pg, Keys]) =:= [self()] end),
    round_trip(Synth),
    ok = midiio:unsubscribe(Keys),
    eventually(fun() -> erpc:call(Stage, midiio_subscriptions, subscribers, [keys]) =:= [] end).

%% The nodes started at different moments, so their clocks differ by far more than the slack.
round_trip(Synth) ->
    Time = now_ns() + 50000000,
    Sent = [numbered(N) || N <- lists:seq(1, 20)],
    [ok = midiio:send_at(Synth, Time, Message) || Message <- Sent],
    Slack = 30000000,
    [
        begin
            {midi, keys, Message, At} = next(),
            ?assert(
                Time - Slack =< At andalso At =< now_ns() + Slack andalso now_ns() >= Time - Slack
            )
        end
     || Message <- Sent
    ].
