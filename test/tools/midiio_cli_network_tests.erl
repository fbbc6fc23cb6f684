%% Tests the command-line tool on both network backends, over the loopback interface. A pair of
%% pseudo-terminals stands in for a device.
-module(midiio_cli_network_tests).
-include("../support/midiio_test.hrl").

-import(midiio_program, [await_line/2, signal/2, finish/1, await_exit/1]).
-import(midiio_test, [assert_contains/2, scratch_dir/0]).

cli_network_test_() -> midiio_test:cases(?MODULE, [rtpmidi, netmidi2]).

%% The tool treats both backends alike, so most cases run on one.
only() ->
    #{
        thru_waits_for_its_peer_and_calls_it_again_case => [rtpmidi],
        thru_calls_its_peer_only_once_case => [netmidi2],
        listening_commands_tell_of_their_peers_case => [rtpmidi],
        a_secret_comes_from_a_file_or_the_environment_case => [netmidi2],
        misuse_is_explained_case => [rtpmidi]
    }.

start(Backend, Arguments) -> start(Backend, Arguments, []).

start(Backend, Arguments, Env) ->
    Tool = filename:join(midiio_test:root(), "bin/midiio"),
    midiio_program:start(Tool, Arguments ++ ["--backend", atom_to_list(Backend)], [{env, Env}]).

stop(Program) ->
    signal(Program, 'TERM'),
    finish(Program).

address(UdpPort) -> lists:concat(["127.0.0.1:", UdpPort]).

await_address(Program) ->
    [_, UdpPort] = string:split(await_line(Program, "is on UDP port "), "port "),
    address(binary_to_integer(UdpPort)).

open_both(Target, Options) ->
    {ok, In} = midiio:open_input(Target, Options#{format => full}),
    {ok, Out} = midiio:open_output(Target, Options),
    {In, Out}.

close_both({In, Out}) -> lists:foreach(fun midiio:close/1, [Out, In]).

udp_port({In, _}) -> maps:get(udp_port, midiio:info(In)).

%% Returns the path for the tool, and the ports at the far end of that line.
open_device() ->
    {_, Near, Far} = midiio_variant:null_modem(),
    {Near, open_both(Far, #{backend => serial})}.

assert_passes({_, Out}, {In, _}, Message) ->
    ok = midiio:send(Out, Message),
    ?assertMatch({midi, In, Message, _}, ?await({midi, In, _, _})).

await_connections(Thru) -> [await_line(Thru, "connected ") || _ <- lists:seq(1, 4)].

thru_makes_a_network_interface_case(Backend) ->
    {Line, {DeviceIn, _} = Device} = open_device(),
    Thru = start(Backend, [
        "thru", Line, "Pi", "--both-ways", "--from-backend", "serial", "--baud", "38400",
        "--virtual", "Pi", "--allow", "127.0.0.0/8"
    ]),
    Address = await_address(Thru),
    Peer = open_both(Address, #{backend => Backend, client_name => "Desk\e[2J"}),
    assert_contains(await_line(Thru, "has joined"), "Pi: Desk\x{FFFD}[2J (127.0.0.1:"),
    assert_passes(Device, Peer, hex("903C64")),
    assert_passes(Peer, Device, hex("E00050")),
    close_both(Peer),
    ?await({midi, DeviceIn, <<16#E0, 0, 16#40>>, _}),
    assert_contains(await_line(Thru, "Pi: "), "has left"),
    ?assertEqual({0, []}, stop(Thru)).

thru_calls_its_peer_only_once_case(Backend) ->
    {Line, Device} = open_device(),
    {In, _} = Peer = open_both({virtual, unique_name()}, #{backend => Backend}),
    Address = address(udp_port(Peer)),
    Flags = ["--both-ways", "--to-backend=serial", "--no-fec"],
    Thru = start(Backend, ["thru", Address, Line | Flags]),
    await_connections(Thru),
    assert_passes(Peer, Device, hex("B00701")),
    assert_passes(Device, Peer, hex("903C64")),
    {messages, Mailbox} = process_info(self(), messages),
    Events = [Event || {midi_event, Port, Event} <- Mailbox, Port =:= In],
    ?assertMatch([{peer_joined, _}], Events),
    ?assertEqual({0, []}, stop(Thru)),
    ?await({midi, In, <<16#80, 16#3C, _>>, _}).

thru_waits_for_its_peer_and_calls_it_again_case(Backend) ->
    {Line, Device} = open_device(),
    Listen = fun(Options) -> open_both({virtual, unique_name()}, Options#{backend => Backend}) end,
    %% This listener keeps the UDP port, but is not for the tool's address.
    Absent = Listen(#{allow => ["127.0.0.2"]}),
    UdpPort = udp_port(Absent),
    Thru = start(Backend, ["thru", Line, address(UdpPort), "--from-backend", "serial"]),
    assert_contains(await_line(Thru, ["waiting for ", address(UdpPort)]), "its allow list"),
    Replace = fun(Old) ->
        close_both(Old),
        New = Listen(#{udp_port => UdpPort}),
        await_line(Thru, "connected to"),
        New
    end,
    First = Replace(Absent),
    assert_passes(Device, First, hex("B00701")),
    assert_passes(Device, Replace(First), hex("903C64")),
    ?assertMatch({0, _}, stop(Thru)).

listening_commands_tell_of_their_peers_case(Backend) ->
    [Dump, Take] = [filename:join(scratch_dir(), Name) || Name <- ["bank.syx", "take.mid"]],
    Programs = [
        {start(Backend, Arguments ++ ["--virtual", "Rig"]), Last}
     || {Arguments, Last} <- [
            {["monitor"], "note on"},
            {["dump", "Rig", Dump], "saved 1 SysEx"},
            {["record", "Rig", Take], "saved"},
            {["clock", "Rig"], "stopped"},
            {["clock", "--follow", "Rig"], "start"}
        ]
    ],
    [
        begin
            Options = #{backend => Backend, client_name => "Desk\e[2J"},
            {ok, Out} = midiio:open_output(await_address(Program), Options),
            assert_contains(await_line(Program, "has joined"), "Desk\x{FFFD}[2J (127.0.0.1:"),
            ok = midiio:send_many(Out, [start, hex("903C64"), hex("F07D01F7")]),
            ok = midiio:close(Out),
            Before = lines_until(Program, "has left"),
            {0, After} = stop(Program),
            assert_contains(Before ++ After, Last)
        end
     || {Program, Last} <- Programs
    ].

lines_until(Program, Part) ->
    Line = midiio_program:read_line(Program),
    case string:find(Line, Part) of
        nomatch -> [Line | lines_until(Program, Part)];
        _ -> []
    end.

monitor_calls_an_address_and_the_self_test_passes_case(Backend) ->
    {ok, Out} = midiio:open_output({virtual, unique_name()}, #{backend => Backend}),
    Address = address(maps:get(udp_port, midiio:info(Out))),
    Monitor = start(Backend, ["monitor", Address, "--count", "1"]),
    SelfTest = start(Backend, ["doctor", "--self-test"]),
    await_line(Monitor, ["listening to ", Address]),
    ok = midiio:send(Out, hex("903C64")),
    {0, [Printed]} = finish(Monitor),
    assert_contains(Printed, "note on"),
    {0, Report} = finish(SelfTest),
    [assert_contains(Report, Part) || Part <- ["UDP port", "has joined", "nothing was lost"]].

a_secret_comes_from_a_file_or_the_environment_case(Backend) ->
    File = filename:join(scratch_dir(), "secret"),
    ok = file:write_file(File, "open-sesame\n"),
    Options = #{backend => Backend, secret => "open-sesame", user => {"ann", "open-sesame"}},
    {ok, In} = midiio:open_input({virtual, unique_name()}, Options),
    Send = ["send", address(maps:get(udp_port, midiio:info(In))), "F8"],
    Programs = [
        {Status, start(Backend, Send ++ Flags, Env)}
     || {Status, Flags, Env} <- [
            {0, ["--secret-file", File], [{"MIDIIO_SECRET", "overridden"}]},
            {0, [], [{"MIDIIO_SECRET", "open-sesame"}]},
            {0, ["--user", "ann", "--password-file", File], []},
            {0, ["--user", "ann"], [{"MIDIIO_PASSWORD", "open-sesame"}]},
            {1, [], [{"MIDIIO_SECRET", "open-sesame!"}]},
            {2, ["--secret=open-sesame"], []},
            {2, ["--baud", "1", "--secret-file", File], []}
        ]
    ],
    [
        begin
            {Status, Lines} = await_exit(Program),
            ?assertEqual(nomatch, string:find(Lines, "sesame"))
        end
     || {Status, Program} <- Programs
    ],
    midiio_test:await_info(In, messages, 4).

misuse_is_explained_case(Backend) ->
    Busy = integer_to_list(udp_port(open_both({virtual, unique_name()}, #{backend => Backend}))),
    Programs = [
        {start(Backend, Arguments), Status, Text}
     || {Arguments, Status, Text} <- [
            {["list", "--no-fec"], 2, "--no-fec needs the backend netmidi2"},
            {["monitor", "--udp-port", "5004"], 2, "is for a listener"},
            {["monitor", "--virtual", "a", "--allow", "any,::1"], 2, "not 'any'"},
            {["clock", "a", "--virtual", "b"], 2, "name that as a port too"},
            {["thru", "a", "b", "--virtual", "a"], 1, "b: no such port"},
            {["thru", "a", "a", "--virtual", "a", "--udp-port", Busy], 1, "could not be bound"}
        ]
    ],
    [
        begin
            {Status, [Line]} = await_exit(Program),
            assert_contains(Line, Text)
        end
     || {Program, Status, Text} <- Programs
    ].
