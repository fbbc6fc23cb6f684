%% Tests who may reach a listener from another host, and at which of its addresses.
-module(midiio_address_tests).

-include("../support/midiio_test.hrl").

-import(midiio_hosts, [pair/2, start_vm/1, on/2, listen/3, assert_reaches/4, address/2]).

all_test_() -> midiio_hosts:cases(?MODULE, [rtpmidi, netmidi2]).

%% The system would answer from only one address of each kind, and a caller ignores the other.
listener_answers_at_each_address_case(Backend) ->
    {A, B} = pair(
        ["10.0.0.1/24", "10.0.0.11/24", "fd00::1/64", "fd00::11/64", "fe80::1/64", "fe80::11/64"],
        ["10.0.0.2/24", "fd00::2/64", "fe80::2/64"]
    ),
    {Listener, Caller, Options} = {start_vm(A), start_vm(B), #{backend => Backend}},
    UdpPort = listen(Listener, "Synth", Options#{allow => local_network}),
    Hosts =
        ["10.0.0.1", "10.0.0.11", "[fd00::1]", "[fd00::11]", "[fe80::1%eth0]", "[fe80::11%eth0]"],
    on(Caller, fun() ->
        [{_, {ok, _}} = {It, midiio:open_input(address(It, UdpPort), Options)} || It <- Hosts]
    end),
    %% What the listener sends of its own accord must come from the right address too.
    on(Listener, fun() ->
        {ok, Out} = midiio:open_output({virtual, "Synth"}, Options),
        ?assertEqual(6, length(maps:get(peers, midiio:info(Out)))),
        ok = midiio:send(Out, numbered_message(1))
    end),
    ?assertEqual(lists:duplicate(6, numbered_message(1)), on(Caller, fun() -> take_midi(6) end)).

%% The ranges for documentation stand in for public addresses.
allow_decides_who_may_join_case(Backend) ->
    {A, B} = pair(
        ["10.0.0.1/24", "192.0.2.1/24", "fd00::1/64", "2001:db8::1/64"],
        ["10.0.0.2/24", "192.0.2.2/24", "fd00::2/64", "2001:db8::2/64"]
    ),
    {Listener, Caller, Options} = {start_vm(A), start_vm(B), #{backend => Backend}},
    Hosts = ["10.0.0.1", "192.0.2.1", "[fd00::1]", "[2001:db8::1]"],
    Expected = [
        {#{}, []},
        {#{allow => loopback}, []},
        {#{allow => local_network}, ["10.0.0.1", "[fd00::1]"]},
        {#{allow => ["192.0.2.0/24", "fd00::2", "10.0.0.3"]}, ["192.0.2.1", "[fd00::1]"]},
        {#{allow => any}, Hosts}
    ],
    UdpPorts =
        [listen(Listener, unique_name(), maps:merge(Options, Allow)) || {Allow, _} <- Expected],
    Sockets = midiio_hosts:shell(A, "ss -Hlun"),
    [?assertEqual([<<"127.0.0.1">>, <<"[::1]">>], bound_to(It, Sockets))
     || It <- lists:sublist(UdpPorts, 2)],
    Targets = [address(Host, UdpPort) || UdpPort <- UdpPorts, Host <- Hosts],
    Results = on(Caller, fun() -> try_all(Targets, Options) end),
    Reached = [
        {Allow, [Host || Host <- Hosts, maps:get(address(Host, UdpPort), Results) =:= joined]}
     || {{Allow, _}, UdpPort} <- lists:zip(Expected, UdpPorts)
    ],
    ?assertEqual(Expected, Reached),
    assert_reaches(Listener, address("127.0.0.1", hd(UdpPorts)), Options, Listener).

bound_to(UdpPort, Sockets) ->
    Pattern = ["(\\S+):", integer_to_list(UdpPort), "\\s"],
    {match, Found} = re:run(lists:join($\n, Sockets), Pattern, [global, {capture, [1], binary}]),
    lists:sort(lists:append(Found)).

%% A stranger gets no answer, so each failure takes its time-out. The calls are made at once.
try_all(Targets, Options) ->
    Try = fun(Target) ->
        case midiio:open_output(Target, Options) of
            {ok, _} -> exit(joined);
            {error, timeout} -> exit(ignored)
        end
    end,
    Monitors = [{It, element(2, spawn_monitor(fun() -> Try(It) end))} || It <- Targets],
    maps:from_list([
        {Target, element(5, ?await({'DOWN', Monitor, _, _, R}, R =:= joined orelse R =:= ignored))}
     || {Target, Monitor} <- Monitors
    ]).
