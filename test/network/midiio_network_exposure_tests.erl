%% Tests which sockets a network port opens, and whom it answers. The cases need Linux, for its
%% /proc and for a loopback interface that has all of 127.0.0.0/8.
-module(midiio_network_exposure_tests).
-include("../support/midiio_test.hrl").

-import(midiio_network_test, [listen/2, call/2, udp_port/1, peers/1, listener_ports/2]).

-define(LOCALHOST, {127, 0, 0, 1}).
-define(STRANGER, {127, 0, 0, 2}).

exposure_test_() ->
    case os:type() of
        {unix, linux} -> midiio_network_test:cases(?MODULE);
        _ -> midiio_test:skip(?MODULE, "it needs Linux")
    end.

%% Returns the address and the port of each of this VM's UDP sockets.
udp_sockets() ->
    Links = [file:read_link(Path) || Path <- filelib:wildcard("/proc/self/fd/*")],
    [
        parse_socket_address(Local)
     || Table <- ["/proc/net/udp", "/proc/net/udp6"],
        {ok, Text} <- [file:read_file(Table)],
        Line <- tl(string:lexemes(binary_to_list(Text), "\n")),
        [_, Local, _, _, _, _, _, _, _, Inode | _] <- [string:lexemes(Line, " ")],
        lists:member({ok, "socket:[" ++ Inode ++ "]"}, Links)
    ].

%% The kernel prints an address as words in the machine's byte order.
parse_socket_address(Text) ->
    [Words, Port] = string:split(Text, ":"),
    {<<<<Word:32/native>> || <<Word:32>> <= hex(Words)>>, list_to_integer(Port, 16)}.

is_loopback({Address, _}) -> Address =:= <<127, 0, 0, 1>> orelse Address =:= <<1:128>>.

only_loopback_is_bound_unless_another_machine_is_allowed_case(Backend) ->
    [
        begin
            In = listen(Backend, Options),
            Out = call(In, #{}),
            Ports = [P || Port <- [In, Out], P <- listener_ports(Backend, udp_port(Port))],
            %% The kernel's table can omit a socket if another is closed while it is being read.
            eventually(fun() ->
                Sockets = udp_sockets(),
                Missing = Ports -- [Port || {_, Port} <- Sockets],
                (Missing =:= [] andalso lists:all(fun is_loopback/1, Sockets)) orelse Sockets
            end)
        end
     || Options <- [#{}, #{allow => loopback}, #{allow => ["127.0.0.0/8", "::1"]}]
    ].

an_address_outside_the_list_gets_no_answer_case(Backend) ->
    In = listen(Backend, #{allow => ["127.0.0.2", <<"127.0.1.0/24">>]}),
    Invite = fun(Ip) ->
        {ok, Socket} = gen_udp:open(0, [{ip, Ip}, {active, false}]),
        Invitation = midiio_network_test:invitation(Backend, <<"Stranger">>, 1),
        ok = gen_udp:send(Socket, ?LOCALHOST, udp_port(In), Invitation),
        Socket
    end,
    Excluded = lists:map(Invite, [?LOCALHOST, {127, 0, 0, 3}, {127, 0, 2, 0}]),
    Join = fun(Ip) ->
        {_, Address} = midiio_udp_proxy:start(udp_port(In), Ip),
        {ok, Out} = midiio:open_output(Address, #{backend => Backend}),
        assert_no_more(Out)
    end,
    lists:foreach(Join, [?STRANGER, {127, 0, 1, 255}]),
    %% The listener reads in order, so it has handled the earlier invitations by now.
    [?assertEqual({error, timeout}, gen_udp:recv(Socket, 0, 0)) || Socket <- Excluded],
    ?assertMatch(
        [<<"127.0.0.2:", _/binary>>, <<"127.0.1.255:", _/binary>>],
        lists:sort([Address || #{address := Address} <- peers(In)])
    ).

listing_opens_no_socket_and_closing_leaves_none_case(Backend) ->
    Before = midiio_usage:settled_handles(),
    Options = #{backend => Backend},
    ?assert(lists:member(Backend, midiio:backends())),
    ?assertEqual({{ok, []}, {ok, []}}, {midiio:inputs(Options), midiio:outputs(Options)}),
    ok = midiio:watch(Options),
    ?assertEqual([], udp_sockets()),
    ok = midiio:unwatch(Options),
    In = listen(Backend, #{}),
    Out = call(In, #{}),
    assert_no_more(Out),
    lists:foreach(fun(Port) -> ok = midiio:close(Port) end, [Out, In]),
    ?assertEqual([], udp_sockets()),
    midiio_usage:await_handles(Before).

%% Each burst fits in the socket's buffer, so the listener must handle all of the flood.
a_flood_neither_grows_memory_nor_starves_a_session_case(Backend) ->
    In = listen(Backend, #{}),
    Out = call(In, #{}),
    Sockets = [element(2, gen_udp:open(0, [{ip, ?STRANGER}, {active, false}])) || _ <- seq(50)],
    Ports = listener_ports(Backend, udp_port(In)),
    rand:seed(exsss, 1),
    Burst = fun(Round) ->
        [
            ok = gen_udp:send(Socket, ?LOCALHOST, Port, unwanted_datagram(Backend))
         || Socket <- Sockets, Port <- Ports
        ],
        ok = midiio:send(Out, numbered_message(Round)),
        ?assertEqual({midi, numbered_message(Round)}, ?await({midi, _}))
    end,
    lists:foreach(Burst, seq(50)),
    Before = midiio_soak_tests:resident_kib(),
    lists:foreach(Burst, seq(midiio_test:soak_size(500, 20000))),
    _ = midiio_test:flush_mailbox(),
    Growth = midiio_soak_tests:resident_kib() - Before,
    ?assert(Growth < 4096, Growth),
    %% One address may have 32 sessions, which leaves space for others.
    ?assert(length(peers(In)) =< 1 + 32),
    {_, Newcomer} = midiio_network_test:call_through_proxy(In, #{}),
    ok = midiio:send(Newcomer, start),
    ?await({midi, <<16#FA>>}).

seq(Count) -> lists:seq(1, Count).

unwanted_datagram(Backend) ->
    Invitation = midiio_network_test:invitation(Backend, <<"Flood">>, rand:uniform(1 bsl 30)),
    case rand:uniform(3) of
        1 -> Invitation;
        2 -> binary:part(Invitation, 0, rand:uniform(byte_size(Invitation)));
        3 -> rand:bytes(rand:uniform(1000))
    end.
