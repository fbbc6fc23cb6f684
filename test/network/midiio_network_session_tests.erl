%% Tests how network ports find each other and share listeners and sessions, and what they report
%% about their peers.
-module(midiio_network_session_tests).
-include("../support/midiio_test.hrl").

-import(midiio_network_test, [listen/2, call/2, call_through_proxy/2, address/1, udp_port/1]).
-import(midiio_network_test, [peers/1, next_of_any_kind/0, failure_text/1]).
-import(midiio_test, [assert_contains/2, badarg_text/1]).

session_test_() -> midiio_network_test:cases(?MODULE).

%%% Addresses

assert_reachable_at(Host, PeersHost, Backend) ->
    In = listen(Backend, #{}),
    Target = Host ++ ":" ++ integer_to_list(udp_port(In)),
    {ok, Out} = midiio:open_output(Target, #{backend => Backend}),
    assert_no_more(Out),
    [#{address := Address}] = peers(In),
    ?assertNotEqual(nomatch, string:prefix(Address, PeersHost ++ ":"), Address).

an_ipv4_address_is_invited_case(Backend) -> assert_reachable_at("127.0.0.1", "127.0.0.1", Backend).

localhost_is_resolved_case(Backend) -> assert_reachable_at("localhost", "127.0.0.1", Backend).

an_ipv6_address_is_invited_case(Backend) ->
    case gen_udp:open(0, [inet6, {ip, {0, 0, 0, 0, 0, 0, 0, 1}}]) of
        {ok, _} -> assert_reachable_at("[::1]", "[::1]", Backend);
        {error, _} -> midiio_test:skip(?FUNCTION_NAME, "this system has no IPv6 loopback address")
    end.

%% None of these has the form of an address, so none is passed to the resolver.
a_malformed_address_is_an_unknown_name_case(Backend) ->
    [
        ?assertMatch({error, {not_found, _}}, midiio:open_output(Target, #{backend => Backend}))
     || Target <- [
            "127.0.0.1", "127.0.0.1:", "127.0.0.1:0", "127.0.0.1:65536", "127.1:5004", "::1:5004",
            "[::1]", "[localhost]:5004", "local host:5004", ":5004"
        ]
    ],
    Call = {output, "127.0.0.1", #{backend => Backend}},
    assert_contains(midiio:format_error({not_found, []}, Call), "needs its UDP port").

%%% Sharing

%% Returns a listener and one of its peer's outputs, once another output of that session is inside a
%% SysEx that takes a second.
behind_other_sysex(Backend, Options) ->
    In = listen(Backend, #{}),
    [Dump, Out] = [call(In, It) || It <- [#{sysex_rate => 2000}, Options]],
    ok = midiio:send(Dump, sysex(2000)),
    eventually(fun() -> maps:get(sysex_progress, midiio:info(In)) =/= none end),
    {In, Out}.

a_note_that_waits_for_another_outputs_sysex_holds_up_no_clock_case(Backend) ->
    {_, Out} = behind_other_sysex(Backend, #{}),
    ok = midiio:send_many(Out, [hex("903C64"), hex("F8")]),
    ?assertEqual([hex("F8"), sysex(2000), hex("903C64")], take_midi(3)).

linger_does_not_run_out_behind_another_outputs_sysex_case(Backend) ->
    {_, Out} = behind_other_sysex(Backend, #{linger => 500}),
    ok = midiio:send(Out, hex("803C00")),
    ok = midiio:close(Out),
    ?assertEqual([sysex(2000), hex("803C00")], take_midi(2)).

a_udp_port_can_be_taken_as_soon_as_its_owner_has_died_case(Backend) ->
    {First, In} = midiio_test:run_in_process(fun() -> listen(Backend, #{}) end),
    Options = #{udp_port => udp_port(In)},
    Replace = fun(_, Owner) ->
        midiio_test:kill(Owner),
        element(1, midiio_test:run_in_process(fun() -> listen(Backend, Options) end))
    end,
    midiio_test:kill(lists:foldl(Replace, First, lists:seq(1, 20))).

an_input_and_an_output_share_a_listener_and_a_session_case(Backend) ->
    Options = #{backend => Backend, format => full},
    Target = {virtual, unique_name()},
    {ok, ListenerIn} = midiio:open_input(Target, Options),
    {ok, ListenerOut} = midiio:open_output(Target, #{backend => Backend}),
    ?assertEqual(udp_port(ListenerIn), udp_port(ListenerOut)),
    Out = call(ListenerIn, #{}),
    {ok, In} = midiio:open_input(address(ListenerIn), Options),
    ?assertMatch([_], peers(ListenerIn)),
    ok = midiio:send(Out, start),
    ?assertMatch({midi, ListenerIn, <<16#FA>>, _}, next_message()),
    %% The session and the listener each last as long as one of their ports.
    lists:foreach(fun(Port) -> ok = midiio:close(Port) end, [Out, ListenerIn]),
    ok = midiio:send(ListenerOut, stop),
    ?assertMatch({midi, In, <<16#FC>>, _}, next_message()),
    ok = midiio:close(In),
    ?await({midi_event, ListenerOut, {peer_left, _}}).

a_listeners_second_port_must_not_contradict_the_first_case(Backend) ->
    Target = {virtual, unique_name()},
    {ok, In} = midiio:open_input(Target, #{backend => Backend}),
    Open = fun(Options) -> midiio:open_output(Target, Options#{backend => Backend}) end,
    Contradictions =
        [{udp_port, udp_port(In) - 2}, {allow, ["127.0.0.1"]}] ++
            [{secret, "sesame"} || Backend =:= netmidi2],
    [
        assert_contains(failure_text(Open(#{Key => Value})), ["another ", atom_to_list(Key)])
     || {Key, Value} <- Contradictions
    ],
    ?assertMatch({ok, _}, Open(#{udp_port => udp_port(In), allow => loopback})).

%% Ports of one VM would share a session, so each peer calls through a proxy of its own.
a_listener_merges_its_peers_and_reaches_them_all_case(Backend) ->
    {Target, Options} = {{virtual, unique_name()}, #{backend => Backend}},
    {ok, ListenerIn} = midiio:open_input(Target, Options),
    {ok, ListenerOut} = midiio:open_output(Target, Options),
    Outs = [element(2, call_through_proxy(ListenerIn, #{sysex_rate => 30000})) || _ <- [1, 2, 3]],
    ?assertMatch([_, _, _], peers(ListenerOut)),
    Dumps = [sysex(Size) || Size <- [3001, 3002, 3003]],
    [ok = midiio:send(Out, Dump) || {Out, Dump} <- lists:zip(Outs, Dumps)],
    ?assertEqual(lists:sort(Dumps), lists:sort(take_midi(3))),
    Opened = [
        midiio:open_input(maps:get(id, midiio:info(Out)), Options#{active => false})
     || Out <- Outs
    ],
    Sent = [sysex(3000) | lists:map(fun midiio_test:numbered_message/1, lists:seq(1, 100))],
    ok = midiio:send_many(ListenerOut, Sent),
    Receive = fun({ok, In}) -> [element(2, midiio:recv(In, ?TIMEOUT)) || _ <- Sent] end,
    ?assertEqual([Sent, Sent, Sent], lists:map(Receive, Opened)).

%%% Options

a_listener_takes_the_given_udp_port_if_it_is_free_case(Backend) ->
    {UdpPort, Sockets} = midiio_udp_proxy:open_sockets({127, 0, 0, 1}),
    Options = #{backend => Backend, udp_port => UdpPort},
    Open = fun() -> midiio:open_input({virtual, unique_name()}, Options) end,
    Needed = lists:sublist(Sockets, length(midiio_network_test:listener_ports(Backend, UdpPort))),
    lists:foreach(
        fun(Socket) ->
            assert_contains(failure_text(Open()), ["UDP port ", integer_to_list(UdpPort)]),
            ok = gen_udp:close(Socket)
        end,
        Needed
    ),
    {ok, In} = Open(),
    ?assertEqual(UdpPort, udp_port(In)),
    assert_no_more(call(In, #{})),
    ok = midiio:close(In),
    ?assertMatch({ok, _}, Open()).

a_bad_option_raises_an_error_that_says_what_is_valid_case(Backend) ->
    Common = [
        {udp_port, -1, "in 0.."},
        {udp_port, 65536, "in 0.."},
        {udp_port, "5004", "in 0.."},
        {allow, everyone, "CIDR"},
        {allow, "127.0.0.1", "CIDR"},
        {allow, ["127.0.0.1/33"], "CIDR"},
        {allow, ["localhost"], "CIDR"},
        {allow, ["127.0.0.1" | improper], "CIDR"},
        {mdns, yes, "interface names"},
        {baud, 31250, "needs the backend serial"}
    ],
    Own = #{
        rtpmidi => [
            {udp_port, 65535, "the next port"},
            {journal, 1, "true or false"},
            {fec, true, "needs the backend netmidi2"},
            {secret, "sesame", "needs the backend netmidi2"}
        ],
        netmidi2 => [
            {fec, 1, "true or false"},
            {journal, true, "needs the backend rtpmidi"},
            {secret, "", "1 to 256 bytes"},
            {secret, binary:copy(<<"s">>, 257), "1 to 256 bytes"},
            {user, "ann", "{Name, Password}"},
            {user, {"ann", sesame}, "{Name, Password}"}
        ]
    },
    [
        assert_contains(badarg_text(fun() -> listen(Backend, #{Key => Value}) end), Advice)
     || {Key, Value, Advice} <- Common ++ maps:get(Backend, Own)
    ].

%%% Peers

info_describes_the_peer_at_both_ends_case(Backend) ->
    In = listen(Backend, #{}),
    ?assertEqual([], peers(In)),
    Out = call(In, #{client_name => "Desk"}),
    assert_no_more(Out),
    Describe = fun(Port) ->
        eventually(fun() -> is_integer(maps:get(round_trip, hd(peers(Port)))) end),
        [#{name := Name, address := Address, lost := 0, recovered := 0}] = peers(Port),
        {Name, Address}
    end,
    ?assertEqual({<<"Desk">>, address(Out)}, Describe(In)),
    ?assertEqual({maps:get(name, midiio:info(In)), address(In)}, Describe(Out)).

a_goodbye_releases_only_that_peers_notes_case(Backend) ->
    In = listen(Backend, #{}),
    {_, Staying} = call_through_proxy(In, #{client_name => "Staying"}),
    Leaving = call(In, #{client_name => "Leaving"}),
    [
        ?assertMatch({midi_event, In, {peer_joined, #{name := Name}}}, next_of_any_kind())
     || Name <- [<<"Staying">>, <<"Leaving">>]
    ],
    ok = midiio:send(Staying, hex("904064")),
    ok = midiio:send_many(Leaving, [hex("903C64"), hex("903E64"), hex("803E00"), hex("B1407F")]),
    take_midi(5),
    ok = midiio:close(Leaving),
    [?assertEqual({midi, hex(Release)}, next_of_any_kind()) || Release <- ["803C00", "B14000"]],
    ?assertMatch({midi_event, In, {peer_left, #{name := <<"Leaving">>}}}, next_of_any_kind()),
    ?assertMatch([#{name := <<"Staying">>}], peers(In)),
    assert_no_more(Staying).

a_caller_gets_the_release_and_a_disconnection_but_no_peer_event_case(Backend) ->
    {_, Listener} = midiio_test:run_in_process(fun() ->
        {ok, Out} = midiio:open_output({virtual, unique_name()}, #{backend => Backend}),
        Out
    end),
    {ok, In} = midiio:open_input(address(Listener), #{backend => Backend}),
    ok = midiio:send(Listener, hex("903C64")),
    ok = midiio:close(Listener),
    ?assertEqual(
        [{midi, hex("903C64")}, {midi, hex("803C00")}, {midi_event, In, disconnected}],
        [next_of_any_kind() || _ <- [1, 2, 3]]
    ),
    ?assertMatch(#{connected := false, peers := []}, midiio:info(In)).

a_hostile_name_arrives_as_printable_text_case(Backend) ->
    In = listen(Backend, #{}),
    Name = <<"\e[2J~p\n", 16#FF, 16#202E/utf8, "é"/utf8>>,
    Ports = midiio_network_test:listener_ports(Backend, udp_port(In)),
    {_, Sockets} = midiio_udp_proxy:open_sockets({127, 0, 0, 1}),
    Invite = fun({Socket, Port}) ->
        Invitation = midiio_network_test:invitation(Backend, Name, 1),
        ok = gen_udp:send(Socket, {127, 0, 0, 1}, Port, Invitation),
        {ok, _} = gen_udp:recv(Socket, 0, ?TIMEOUT)
    end,
    lists:foreach(Invite, lists:zip(lists:sublist(Sockets, length(Ports)), Ports)),
    Printable = <<"\x{FFFD}[2J~p\x{FFFD}\x{FFFD}\x{FFFD}é"/utf8>>,
    ?assertMatch({midi_event, In, {peer_joined, #{name := Printable}}}, next_of_any_kind()),
    ?assertMatch([#{name := Printable}], peers(In)).
