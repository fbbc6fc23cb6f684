%% Tests halting, stopping and restarting the VM and reloading code while ports are busy. It also
%% tests running out of file descriptors, and that idle ports wake no thread. Most cases start
%% another VM.
-module(midiio_vm_tests).
-include("../support/midiio_test.hrl").

conformance_test_() -> midiio_test:cases(?MODULE).

only() ->
    #{
        %% The midir backend polls, except on CoreMIDI. JACK runs every period, even when idle.
        idle_ports_wake_no_thread_case => [loopback, alsa | midiio_variant:midir_if_coremidi()],
        modules_reload_under_open_ports_case => [loopback]
    }.

%% Runs in the new VM, and returns once messages are flowing.
stream(Backend) ->
    spawn(fun() ->
        {_, Out} = open_pair(Backend, #{format => full}, #{}),
        spawn(fun() -> midiio_test:flood(Out) end),
        {_, Paced} = open_pair(Backend, #{}, #{sysex_rate => 3125}),
        ok = midiio:send(Paced, sysex(100000)),
        [?await({midi, _, _, _}) || _ <- lists:seq(1, 500)],
        register(streaming, self()),
        discard()
    end),
    eventually(fun() -> whereis(streaming) =/= undefined end).

discard() ->
    next_message(),
    discard().

in_fresh_vm(Format, Backend) ->
    midiio_program:finish(midiio_program:start_vm(io_lib:format(Format, [?MODULE, Backend]))).

halt_under_traffic_case(Backend) ->
    {0, [Line]} = in_fresh_vm("~s:stream(~s), halt().", Backend),
    midiio_test:assert_contains(Line, "midiio: the VM ended before all could be sent").

stop_under_traffic_case(Backend) ->
    ?assertEqual({0, []}, in_fresh_vm("~s:stream(~s), init:stop().", Backend)).

restart_under_traffic_case(Backend) ->
    ?assertMatch(
        {0, [<<"0">>, <<"1">>, <<"2">>, <<"midiio: the VM ended", _/binary>>]},
        in_fresh_vm("~s:restart_twice(~s).", Backend)
    ).

restart_twice(Backend) ->
    Restarts = list_to_integer(os:getenv("MIDIIO_RESTARTS", "0")),
    stream(Backend),
    io:format("~B~n", [Restarts]),
    os:putenv("MIDIIO_RESTARTS", integer_to_list(Restarts + 1)),
    case Restarts of
        2 -> halt();
        _ -> init:restart()
    end.

running_out_of_descriptors_is_an_error_case(Backend) ->
    Arguments = midiio_program:vm_arguments(
        io_lib:format("~s:exhaust_descriptors(~s).", [?MODULE, Backend])
    ),
    ?assertEqual(
        {0, []},
        midiio_program:run("sh", ["-c", "ulimit -n 200; exec erl \"$@\"", "sh" | Arguments])
    ).

exhaust_descriptors(Backend) ->
    ok = code:ensure_modules_loaded([
        midiio_test, io_lib, io_lib_format, string, unicode_util | midiio_test:library_modules()
    ]),
    Files = [File || _ <- lists:seq(1, 200), {ok, File} <- [file:open("/dev/null", [read, raw])]],
    %% One more descriptor is freed after each attempt, so each step of opening a port fails in
    %% turn.
    Open = fun() -> midiio:open_input({virtual, unique_name()}, #{backend => Backend}) end,
    Steps = lists:sublist(Files, maps:get(Backend, #{jack => 40}, 16)),
    [First | _] = Results = [element(1, {Open(), file:close(File)}) || File <- Steps],
    NeedsNoDescriptor = Backend =:= loopback orelse midiio_variant:variant(Backend) =:= coremidi,
    true = (element(1, First) =:= ok) =:= NeedsNoDescriptor,
    [] = lists:usort([Kind || {error, {Kind, _}} <- Results]) -- [backend_unavailable, open_failed],
    [file:close(File) || File <- Files],
    assert_no_more(element(2, open_pair(Backend))),
    halt().

modules_reload_under_open_ports_case(Backend) ->
    {_, Plain} = open_pair(Backend),
    {_, Relayed} = open_pair(Backend, #{sysex => midiio_sysex_universal}, #{}),
    lists:foreach(fun midiio_test:assert_no_more/1, [Plain, Relayed]),
    ?assertEqual([], midiio_test:reload_twice()),
    lists:foreach(fun midiio_test:assert_no_more/1, [Plain, Relayed]).

idle_ports_wake_no_thread_case(Backend) ->
    case os:type() of
        {unix, linux} -> assert_no_wakeups(Backend);
        _ -> io:format(user, "~nSKIPPED: idle ports: only Linux counts a thread's wake-ups~n", [])
    end.

assert_no_wakeups(Backend) ->
    midiio_usage:settled_handles(),
    [assert_no_more(element(2, open_pair(Backend))) || _ <- lists:seq(1, 50)],
    ok = midiio:watch(#{backend => Backend}),
    Keys = #{name => keys, direction => input, target => {virtual, unique_name()}},
    midiio_port_tests:with_ports(Backend, [Keys], fun() ->
        ok = midiio_port:retarget(keys, {virtual, unique_name()}),
        ok = midiio_port:measure(),
        await_no_wakeups(whereis(keys))
    end).

await_no_wakeups(Server) ->
    midiio_usage:settled_handles(),
    Activity = fun() -> {midiio_usage:wakeups(), process_info(Server, reductions)} end,
    %% The test is that nothing happens for a while, so it has to sleep.
    eventually(fun() ->
        Before = Activity(),
        timer:sleep(1200),
        Activity() =:= Before
    end).
