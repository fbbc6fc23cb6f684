%% What differs on Windows. It runs under Wine, where WinMM has the guest's ports.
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

open() -> midiio:open_output("Midi Through", #{backend => midir}).

listen() -> midiio:open_input("Midi Through", #{backend => midir, active => false}).

a_dead_owners_device_opens_at_once_case(_) ->
    [
        midiio_test:kill(element(1, {_, {ok, _}} = midiio_test:in_process(fun open/0)))
     || _ <- lists:seq(1, 20)
    ].

a_device_that_is_taken_says_so_case(_) ->
    [
        begin
            {ok, _} = Open(),
            {error, {open_failed, Text}} = Open(),
            assert_contains(Text, "in use")
        end
     || Open <- [fun open/0, fun listen/0]
    ].

%% Wine's driver goes on calling back with what it had read before the closing.
an_input_closes_safely_in_the_middle_of_a_burst_case(_) ->
    {ok, Out} = open(),
    [
        begin
            {ok, In} = listen(),
            %% What earlier rounds left unread can overflow the driver, and take a burst with it.
            eventually(fun() ->
                ok = midiio:send_many(Out, [numbered(N) || N <- lists:seq(1, 100)]),
                element(1, midiio:recv(In, 1000)) =:= ok
            end),
            ok = midiio:close(In)
        end
     || _ <- lists:seq(1, 100)
    ].

%% wine_shims.c takes this message for a replugging, after which the old handles fail.
-define(REPLUG, <<16#AF, 16#7E, 16#55>>).

a_handle_that_has_failed_is_disconnected_though_its_device_is_listed_case(_) ->
    {In, Out} = pair(midir),
    ok = midiio:send(Out, ?REPLUG),
    [?await({midi_event, Port, disconnected}) || Port <- [Out, In]],
    ?await({midi_event, Out, {dropped, send_failed, 1}}),
    lists:foreach(fun midiio:close/1, [Out, In]),
    %% Closing a WinMM output sends controllers, which Wine may pass on to the next input.
    {_, Reopened} = pair(midir),
    ok = midiio:send(Reopened, hex("FB")),
    ?await({midi, <<16#FB>>}),
    ?assertEqual([], [Message || Message <- midiio_test:mailbox(), not is_controller(Message)]).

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
    {ok, In} = listen(),
    ok = midiio:send(?MODULE, hex("FB")),
    eventually(fun() -> element(2, midiio:recv(In, 1000)) =:= hex("FB") end),
    ok = gen_server:stop(Port).

a_virtual_port_names_what_to_use_case(_) ->
    {error, {open_failed, Text}} = midiio:open_input({virtual, "x"}, #{backend => midir}),
    assert_contains(Text, "loopback backend").

sysex_up_to_the_stated_limit_comes_back_case(_) ->
    {_, Out} = pair(midir),
    ok = midiio:send(Out, sysex(4096)),
    ?assertEqual([sysex(4096)], take(1)),
    Burst = [sysex(Size) || Size <- lists:seq(3, 32)],
    ok = midiio:send_many(Out, Burst),
    ?assertEqual(Burst, take(length(Burst))),
    ?assertEqual({error, {too_large, 6144}}, midiio:send(Out, sysex(6145))).

%% This VM's `os:putenv' reaches no library, but it reaches the programs that it starts.
in_another_vm(Command) ->
    Bin = lists:concat([code:root_dir(), "/erts-", erlang:system_info(version), "/bin"]),
    os:putenv("PATH", filename:nativename(Bin) ++ ";" ++ os:getenv("PATH")),
    os:cmd(filename:nativename(code:lib_dir(midiio) ++ "/bin/midiio.cmd") ++ " " ++ Command).

a_device_with_no_interface_name_is_named_as_the_cause_case(_) ->
    os:putenv("MIDIIO_NO_INTERFACE", "1"),
    Said = in_another_vm("doctor --backend midir"),
    os:unsetenv("MIDIIO_NO_INTERFACE"),
    assert_contains(Said, "no interface name").

the_tool_runs_with_no_sh_case(_) ->
    assert_contains(in_another_vm("doctor --backend loopback"), "loopback  works").

%% The times fall on every part of a step, and the offset is measured again between them.
times_take_the_steps_of_the_vms_clock_case(Backend) ->
    {In, Out} = pair(Backend, #{format => full}, #{}),
    [
        begin
            Due = now_ns() + Wait,
            ok = midiio:send_at(Out, Due, hex("F8")),
            {midi, In, <<16#F8>>, Time} = next(),
            Now = now_ns(),
            ?assert(Due - 20000 =< Time andalso Time =< Now + 20000, {Due, Time, Now})
        end
     || N <- lists:seq(1, 1000), Wait <- [0, N * 2003]
    ].
