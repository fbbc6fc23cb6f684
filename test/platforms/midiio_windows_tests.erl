%% Tests the behaviour that is specific to Windows. It runs under Wine, where WinMM offers the ALSA
%% ports of the QEMU guest as its devices. Run it with `make test-wine'.
-module(midiio_windows_tests).
-include("../support/midiio_test.hrl").

-import(midiio_test, [assert_contains/2]).

windows_test_() -> midiio_test:cases(?MODULE, [loopback, midir]).

only() ->
    Cases = [Name || {Name, 1} <- ?MODULE:module_info(exports)],
    (maps:from_keys(Cases, [midir]))#{
        the_tool_runs_with_no_sh_case => [loopback],
        times_take_the_steps_of_the_vms_clock_case => [loopback]
    }.

open_through_output() -> midiio:open_output("Midi Through", #{backend => midir}).

open_through_input() -> midiio:open_input("Midi Through", #{backend => midir, active => false}).

a_dead_owners_device_opens_at_once_case(_) ->
    [
        midiio_test:kill(
            element(1, {_, {ok, _}} = midiio_test:run_in_process(fun open_through_output/0))
        )
     || _ <- lists:seq(1, 20)
    ].

a_device_that_is_in_use_is_reported_case(_) ->
    [
        begin
            {ok, _} = Open(),
            {error, {open_failed, Text}} = Open(),
            assert_contains(Text, "in use")
        end
     || Open <- [fun open_through_output/0, fun open_through_input/0]
    ].

%% After the input has closed, Wine's driver keeps calling back with messages that it had already
%% read.
an_input_closes_safely_in_the_middle_of_a_burst_case(_) ->
    {ok, Out} = open_through_output(),
    [
        begin
            {ok, In} = open_through_input(),
            %% Unread messages from earlier rounds can overflow the driver, which then drops this
            %% burst too.
            eventually(fun() ->
                ok = midiio:send_many(Out, [numbered_message(N) || N <- lists:seq(1, 100)]),
                element(1, midiio:recv(In, 1000)) =:= ok
            end),
            ok = midiio:close(In)
        end
     || _ <- lists:seq(1, 100)
    ].

%% test/peers/wine_shims.c treats this message as a replug, after which the old handles fail.
-define(REPLUG, <<16#AF, 16#7E, 16#55>>).

a_handle_that_has_failed_is_disconnected_though_its_device_is_listed_case(_) ->
    {In, Out} = open_pair(midir),
    ok = midiio:send(Out, ?REPLUG),
    [?await({midi_event, Port, disconnected}) || Port <- [Out, In]],
    ?await({midi_event, Out, {dropped, send_failed, 1}}),
    lists:foreach(fun midiio:close/1, [Out, In]),
    %% Closing a WinMM output sends controllers, which Wine may pass on to the next input.
    {_, Reopened} = open_pair(midir),
    ok = midiio:send(Reopened, hex("FB")),
    ?await({midi, <<16#FB>>}),
    ?assertEqual(
        [], [Message || Message <- midiio_test:flush_mailbox(), not is_controller(Message)]
    ).

is_controller({midi, <<Status, _, _>>}) -> Status band 16#F0 =:= 16#B0;
is_controller(_) -> false.

a_supervised_port_replaces_a_handle_that_has_failed_case(_) ->
    Spec = #{name => ?MODULE, direction => output, target => "Midi Through", backend => midir},
    {ok, Port} = midiio_port:start_link(Spec),
    ok = midiio:subscribe(?MODULE),
    midiio_test:await_info(?MODULE, connected, true),
    midiio_test:with_log(fun() ->
        ok = midiio:send(?MODULE, ?REPLUG),
        ?await({midi_event, ?MODULE, disconnected}),
        ?await({midi_event, ?MODULE, connected})
    end),
    {ok, In} = open_through_input(),
    ok = midiio:send(?MODULE, hex("FB")),
    eventually(fun() -> element(2, midiio:recv(In, 1000)) =:= hex("FB") end),
    ok = gen_server:stop(Port).

a_virtual_port_names_what_to_use_case(_) ->
    {error, {open_failed, Text}} = midiio:open_input({virtual, "x"}, #{backend => midir}),
    assert_contains(Text, "loopback backend").

sysex_up_to_the_stated_limit_comes_back_case(_) ->
    {_, Out} = open_pair(midir),
    ok = midiio:send(Out, sysex(4096)),
    ?assertEqual([sysex(4096)], take_midi(1)),
    Burst = [sysex(Size) || Size <- lists:seq(3, 32)],
    ok = midiio:send_many(Out, Burst),
    ?assertEqual(Burst, take_midi(length(Burst))),
    ?assertEqual({error, {too_large, 6144}}, midiio:send(Out, sysex(6145))).

%% In this VM `os:putenv' is not visible to native libraries, but child processes inherit it.
in_another_vm(Command) ->
    Bin = lists:concat([code:root_dir(), "/erts-", erlang:system_info(version), "/bin"]),
    os:putenv("PATH", filename:nativename(Bin) ++ ";" ++ os:getenv("PATH")),
    os:cmd(filename:nativename(code:lib_dir(midiio) ++ "/bin/midiio.cmd") ++ " " ++ Command).

a_device_with_no_interface_name_is_named_as_the_cause_case(_) ->
    os:putenv("MIDIIO_NO_INTERFACE", "1"),
    Output = in_another_vm("doctor --backend midir"),
    os:unsetenv("MIDIIO_NO_INTERFACE"),
    assert_contains(Output, "no interface name").

the_tool_runs_with_no_sh_case(_) ->
    assert_contains(in_another_vm("doctor --backend loopback"), "loopback  works").

%% The due times fall at every phase of a clock step, and the clock offset is measured again between
%% them.
times_take_the_steps_of_the_vms_clock_case(Backend) ->
    {In, Out} = open_pair(Backend, #{format => full}, #{}),
    [
        begin
            Due = now_ns() + Wait,
            ok = midiio:send_at(Out, Due, hex("F8")),
            {midi, In, <<16#F8>>, Time} = next_message(),
            Now = now_ns(),
            ?assert(Due - 20000 =< Time andalso Time =< Now + 20000, {Due, Time, Now})
        end
     || N <- lists:seq(1, 1000), Wait <- [0, N * 2003]
    ].
