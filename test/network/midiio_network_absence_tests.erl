%% Tests peers that halt, die or never answer. The cases wait for the protocols' time-outs, of which
%% the longest is ten seconds, so they run in parallel.
-module(midiio_network_absence_tests).
-include("../support/midiio_test.hrl").

-import(midiio_network_test, [listen/2, address/1, udp_port/1, peers/1, next_of_any_kind/0]).

absence_test_() -> {inparallel, midiio_network_test:cases(?MODULE)}.

%% Starts a VM that joins the listener, holds a note, and halts when it reads a line. Its output
%% releases nothing, so any release is the listener's.
start_peer_vm(Backend, In) ->
    Vm = midiio_program:start_vm(
        io_lib:format(
            "{ok, Out} = midiio:open_output(~p, #{backend => ~s, release_notes => false}),"
            "ok = midiio:send(Out, {note_on, 0, 60, 100}), io:get_line(\"\"), halt().",
            [address(In), Backend]
        )
    ),
    ?assertMatch({midi_event, In, {peer_joined, _}}, next_of_any_kind()),
    ?assertEqual({midi, hex("903C64")}, next_of_any_kind()),
    Vm.

assert_released_and_gone(In) ->
    ?assertEqual({midi, hex("803C00")}, next_of_any_kind()),
    ?assertMatch({midi_event, In, {peer_left, _}}, next_of_any_kind()),
    ?assertEqual([], peers(In)).

a_vm_that_halts_says_goodbye_case(Backend) ->
    In = listen(Backend, #{}),
    Vm = start_peer_vm(Backend, In),
    midiio_program:send_line(Vm, "halt"),
    ?assertEqual({0, []}, midiio_program:finish(Vm)),
    %% Without a goodbye, the session would last for at least eight more seconds.
    Halted = erlang:monotonic_time(millisecond),
    assert_released_and_gone(In),
    ?assert(erlang:monotonic_time(millisecond) - Halted < 5000).

the_notes_of_a_killed_vm_are_released_case(Backend) ->
    In = listen(Backend, #{}),
    midiio_program:stop(start_peer_vm(Backend, In)),
    assert_released_and_gone(In).

a_caller_whose_peer_falls_silent_is_disconnected_case(Backend) ->
    {Proxy, Out} = midiio_network_test:call_through_proxy(listen(Backend, #{}), #{}),
    assert_no_more(Out),
    ok = midiio_udp_proxy:drop(Proxy, fun(_) -> true end, infinity),
    ok = midiio:send(Out, hex("903C64")),
    ?await({midi_event, Out, disconnected}),
    ?assertEqual({error, disconnected}, midiio:send(Out, clock)).

a_call_that_succeeds_after_its_caller_was_killed_is_ended_case(Backend) ->
    In = listen(Backend, #{}),
    {Proxy, Address} = midiio_udp_proxy:start(udp_port(In), {127, 0, 0, 1}),
    ok = midiio_udp_proxy:drop(Proxy, fun(_) -> true end, infinity),
    Caller = spawn(fun() -> midiio:open_output(Address, #{backend => Backend}) end),
    eventually(fun() -> midiio_udp_proxy:take_datagrams(Proxy) =/= [] end),
    midiio_test:kill(Caller),
    ok = midiio_udp_proxy:stop_dropping(Proxy),
    ?assertMatch({midi_event, In, {peer_joined, _}}, next_of_any_kind()),
    ?assertMatch({midi_event, In, {peer_left, _}}, next_of_any_kind()).

waiting_callers_hold_no_scheduler_and_leak_nothing_case(Backend) ->
    midiio_test:run_in_new_vm(?MODULE, call_absent_peers, [Backend]).

%% A VM has ten dirty I/O schedulers, so twenty calls that held one each could not all be waiting.
call_absent_peers(Backend) ->
    Peers = [midiio_udp_proxy:open_sockets({127, 0, 0, 1}) || _ <- lists:seq(1, 20)],
    ok = midiio:close(listen(Backend, #{})),
    Before = midiio_usage:settled_handles(),
    {Test, Options} = {self(), #{backend => Backend}},
    Call = fun(Port) -> Test ! {self(), midiio:open_input(address(Port), Options)} end,
    Callers = [spawn(fun() -> Call(Port) end) || {Port, _} <- Peers],
    [{ok, _Invitation} = gen_udp:recv(Socket, 0, ?TIMEOUT) || {_, [Socket, _]} <- Peers],
    IsWaiting = fun(Caller) -> process_info(Caller, status) =:= {status, waiting} end,
    eventually(fun() -> lists:all(IsWaiting, Callers) end),
    {Killed, Patient} = lists:split(10, Callers),
    lists:foreach(fun midiio_test:kill/1, Killed),
    [?assertEqual({Caller, {error, timeout}}, ?await({Caller, _})) || Caller <- Patient],
    midiio_usage:await_handles(Before).
