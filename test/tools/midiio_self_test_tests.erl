%% Tests `bin/midiio doctor --self-test', and the tool's exit status under each shell. The cases
%% that act as a loopback cable need a JACK server.
-module(midiio_self_test_tests).
-include("../support/midiio_test.hrl").

-import(midiio_test, [assert_contains/2]).

self_test_test_() -> midiio_test:cases(?MODULE, [loopback, jack, alsa]).

%% Another program can't reach this VM's loopback ports.
only() ->
    #{
        the_vms_exit_status_is_returned_under_each_shell_case => [loopback],
        a_named_cable_that_damages_sysex_fails_case => [jack],
        a_missing_cable_is_reported_case => [jack]
    }.

start(Backend, Ports) ->
    Arguments = ["doctor", "--self-test", "--backend", atom_to_list(Backend) | Ports],
    midiio_program:start(midiio_cli_tests:tool(), Arguments).

the_vms_exit_status_is_returned_under_each_shell_case(_) ->
    Tool = filename:join(midiio_test:root(), "bin/midiio"),
    Status = fun([Shell | Flags], Arguments) ->
        Program = midiio_program:start(Shell, Flags ++ [Tool, "--backend=loopback" | Arguments]),
        element(1, midiio_program:await_exit(Program))
    end,
    Commands = [["list"], ["send", "nowhere", "F8"], ["doctor", "--self-test", "one port"]],
    [
        ?assertEqual([0, 1, 2], [Status(Shell, Command) || Command <- Commands])
     || Shell <- [["sh"], ["bash", "--posix"]]
    ].

virtual_ports_pass_and_no_other_port_is_sent_to_case(Backend) ->
    {_, Bystander} = open_pair(Backend),
    {0, Report} = midiio_program:finish(start(Backend, [])),
    [
        assert_contains(Report, Part)
     || Part <- [
            ["backend     ", atom_to_list(Backend)],
            "notes       100 sent, 0 lost; round trip least",
            "clock       48 sent, 0 lost; lateness least",
            "SysEx 4096  1 sent, 0 lost; round trip",
            "nothing was lost"
        ]
    ],
    assert_no_more(Bystander).

open_cable_ends(Backend) ->
    [To, From] = Names = [unique_name(), unique_name()],
    {ok, _} = midiio:open_input({virtual, To}, #{backend => Backend}),
    {ok, Out} = midiio:open_output({virtual, From}, #{backend => Backend}),
    {Names, Out}.

a_named_cable_that_damages_sysex_fails_case(Backend) ->
    {Names, Out} = open_cable_ends(Backend),
    Program = start(Backend, Names),
    forward_and_damage(Out),
    {1, Report} = midiio_program:await_exit(Program),
    [
        assert_contains(Report, Part)
     || Part <- [
            "notes       100 sent, 0 lost",
            "unexpected  255 bytes, beginning F07D02",
            "SysEx 256   1 sent, 1 lost",
            "SysEx 1024  1 sent, 0 lost",
            "lost messages"
        ]
    ].

%% Acts as a faulty cable: forwards each message, but removes a byte from the 256-byte SysEx. It
%% returns after the 4096-byte SysEx, which is the last message.
forward_and_damage(Out) ->
    case ?await({midi, _}) of
        {midi, <<Start:2/binary, _, Rest:253/binary>>} ->
            ok = midiio:send(Out, [Start, Rest]),
            forward_and_damage(Out);
        {midi, <<_:4096/binary>> = Last} ->
            ok = midiio:send(Out, Last);
        {midi, Message} ->
            ok = midiio:send(Out, Message),
            forward_and_damage(Out)
    end.

a_missing_cable_is_reported_case(Backend) ->
    {Names, _} = open_cable_ends(Backend),
    {1, Report} = midiio_program:await_exit(start(Backend, Names)),
    assert_contains(Report, "check that the output leads to the input"),
    ?assertEqual([hex("9F0101"), hex("8F0100")], take_midi(2)).
