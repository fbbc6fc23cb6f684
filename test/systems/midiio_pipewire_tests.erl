%% Tests the workarounds for PipeWire's implementation of libjack. The cases run only under
%% scripts/with-pipewire: run `make test-pipewire'.
-module(midiio_pipewire_tests).
-include("../support/midiio_test.hrl").
-include_lib("kernel/include/file.hrl").

pipewire_test_() ->
    case os:getenv("MIDIIO_PIPEWIRE") of
        false -> [];
        _ -> midiio_test:cases(?MODULE, [jack])
    end.

more_sysex_than_a_period_holds_arrives_case(jack) ->
    {In, Out} = open_pair(jack),
    [
        begin
            ok = midiio:send_many(Out, Sent),
            ?assert(Sent =:= take_midi(length(Sent)))
        end
     || Sizes <- [[9000], [4104, 4104, 4104], [8200], lists:duplicate(200, 85)],
        Sent <- [[sysex(Size) || Size <- Sizes]]
    ],
    [?assertMatch(#{drops := 0}, midiio:info(Port)) || Port <- [In, Out]].

every_size_near_a_packet_or_fragment_boundary_arrives_case(jack) ->
    {_, Out} = open_pair(jack),
    Sent = [sysex(Size) || Edge <- [10, 1019, 2038, 4080], Size <- lists:seq(Edge - 8, Edge + 8)],
    ok = midiio:send_many(Out, Sent),
    ?assert(Sent =:= take_midi(length(Sent))).

%% At 250 bytes a second each fragment is one byte, including F0 and F7. Some versions of PipeWire
%% mistake an event that begins with 23 or 2F for OSC.
fragments_of_any_size_arrive_case(jack) ->
    Sent = <<16#F0, (binary:copy(<<16#23, 16#2F, 0>>, 14))/binary, 16#F7>>,
    [
        begin
            {_, Out} = open_pair(jack, #{}, #{sysex_rate => Rate}),
            ok = midiio:send(Out, Sent),
            ?assertEqual([Sent], take_midi(1))
        end
     || Rate <- [250, 500, 1500, 1750, 3125]
    ].

a_zero_velocity_note_on_and_the_users_properties_are_both_kept_case(jack) ->
    Check = "{_, Out} = midiio_test:open_pair(jack), ok = midiio:send(Out, <<16#90, 60, 0>>),"
        " [<<16#90, 60, 0>>] = midiio_test:take_midi(1),"
        " true = string:find(os:cmd(\"pw-dump\"), \"their own\") =/= nomatch, halt().",
    [
        ?assertEqual({0, []}, midiio_program:finish(
            midiio_program:start("erl", midiio_program:vm_arguments(Check), [
                {env, [{"PIPEWIRE_PROPS", Theirs}]}
            ])
        ))
     || Theirs <- ["{ node.nick = \"their own\" }", "node.nick=\"their own\""]
    ].

the_first_message_on_a_new_link_arrives_case(jack) ->
    {In, _} = open_pair(jack),
    [
        begin
            {ok, Out} = midiio:open_output(midiio:info(In)),
            assert_no_more(Out),
            ok = midiio:close(Out)
        end
     || _ <- lists:seq(1, 30)
    ].

%% PipeWire 0.3.65 can mistake leftover memory for a later link's buffers, and reading those crashes
%% the VM.
a_closed_port_leaves_none_of_its_links_memory_case(jack) ->
    Ours = #{client_name => unique_name()},
    {ok, _} = midiio:open_input({virtual, unique_name()}, Ours#{backend => jack}),
    Before = shared_memory(),
    [
        begin
            Ports = open_pair(jack, InOptions, OutOptions),
            ?assertNotEqual([], shared_memory() -- Before),
            [ok = midiio:close(element(At, Ports)) || At <- Order],
            eventually(fun() -> shared_memory() -- Before =:= [] end)
        end
     || {InOptions, OutOptions, Order} <- [
            {#{client_name => unique_name()}, Ours, [2, 1]},
            {Ours, #{client_name => unique_name()}, [1, 2]}
        ]
    ].

shared_memory() ->
    [
        Inode
     || Descriptor <- filelib:wildcard("/proc/self/fd/*"),
        {ok, "/memfd:pipewire" ++ _} <- [file:read_link(Descriptor)],
        {ok, #file_info{inode = Inode}} <- [file:read_file_info(Descriptor)]
    ].

%% PipeWire 1.4 lists a removed link until it has announced the removal. Removing that link again
%% destroys whichever object has reused its id.
closing_linked_ports_harms_nothing_that_is_opened_meanwhile_case(jack) ->
    Ours = #{backend => jack, client_name => unique_name()},
    {ok, _} = midiio:open_input({virtual, unique_name()}, Ours),
    Churner = start_churner(fun() -> Ours#{client_name => unique_name()} end),
    [
        begin
            {Owner, Ports} = midiio_test:run_in_process(fun() -> linked_ports(Ours) end),
            Infos = lists:map(fun midiio:info/1, Ports),
            Names = [Name || #{direction := input, name := Name} <- Infos],
            IsListed = fun(Name) -> lists:member(Name, midiio_test:port_names(outputs, jack)) end,
            ?assertEqual([true, true, true, true], lists:map(IsListed, Names)),
            midiio_test:kill(Owner),
            eventually(fun() -> not lists:any(IsListed, Names) end)
        end
     || _ <- lists:seq(1, 100)
    ],
    stop_churner(Churner).

linked_ports(Options) ->
    lists:append([tuple_to_list(open_pair(jack, Options, Options)) || _ <- lists:seq(1, 4)]).

a_port_is_listed_from_its_opening_to_its_closing_whichever_client_lags_case(jack) ->
    midiio_test:run_in_new_vm(?MODULE, list_through_a_slow_client, []).

%% midiio lists ports through its oldest client, so that is the one to slow down.
list_through_a_slow_client() ->
    Open = fun(Name, Client) ->
        midiio:open_input({virtual, Name}, #{backend => jack, client_name => Client})
    end,
    {ok, _} = Open(unique_name(), "old"),
    starve(10, threads_of("old")),
    {ok, _} = Open(unique_name(), "newer"),
    [
        begin
            Name = unique_name(),
            Listed = <<"newer:", Name/binary>>,
            {ok, In} = Open(Name, "newer"),
            ?assert(lists:member(Listed, midiio_test:port_names(outputs, jack))),
            ok = midiio:close(In),
            ?assertNot(lists:member(Listed, midiio_test:port_names(outputs, jack)))
        end
     || _ <- lists:seq(1, 40)
    ].

%% libjack sorts a listing without a lock. Its own thread wipes the records of removed ports once
%% there are 128, and comparing a wiped record crashes the VM.
ports_may_go_while_a_listing_is_sorted_case(jack) ->
    Count = 150,
    {_, OsPid, _} = Peer = midiio_program:start_peer("jack_peer.py", ["doomed"]),
    midiio_program:command(Peer, ["ports ", integer_to_list(Count)]),
    Source = filename:join([midiio_test:root(), "test", "peers", "slow_sort.c"]),
    Library = filename:join(midiio_test:scratch_dir(), "slow_sort.so"),
    Macros = [lists:concat(["-DPORTS=", Count]), lists:concat(["-DOWNER=", OsPid])],
    {0, []} = midiio_program:run("cc", ["-shared", "-fPIC", "-o", Library, Source | Macros]),
    Env = [{"LD_PRELOAD", Library}],
    ?assertEqual({0, []}, midiio_program:apply_in_vm(?MODULE, list_doomed_ports, [Count], Env)),
    ?assertMatch({137, _}, midiio_program:await_exit(Peer)).

list_doomed_ports(Count) ->
    ?assertEqual(lists:seq(0, Count - 1), doomed_ports()),
    eventually(fun() -> doomed_ports() =:= [] end).

doomed_ports() ->
    Names = midiio_test:port_names(outputs, jack),
    [binary_to_integer(Number) || <<"doomed:extra ", Number/binary>> <- Names].

%% PipeWire 0.3.65 frees the record of an unregistered port twice. That corrupts another record only
%% when it has been reused in between, so this case looks for the cause in libjack's log.
a_closed_ports_record_is_freed_once_case(jack) ->
    Log = filename:join(midiio_test:scratch_dir(), "log"),
    Env = [{"PIPEWIRE_LOG", Log}, {"PIPEWIRE_DEBUG", "4"}],
    %% PipeWire prints a few lines before it has opened the log.
    ?assertMatch({0, _}, midiio_program:apply_in_vm(?MODULE, close_with_log, [Log], Env)).

close_with_log(Log) ->
    Open = fun() -> midiio:open_input({virtual, unique_name()}, #{backend => jack}) end,
    [{ok, _}, {ok, In}] = [Open(), Open()],
    Start = filelib:file_size(Log),
    ok = midiio:close(In),
    eventually(fun() -> freed_records(Log, Start) =/= [] end),
    Freed = freed_records(Log, Start),
    ?assertEqual(lists:usort(Freed), lists:sort(Freed)).

freed_records(Log, Start) ->
    {ok, <<_:Start/binary, Text/binary>>} = file:read_file(Log),
    case re:run(Text, "free_object\\(\\).* object:(\\w+) ", [global, {capture, [1], binary}]) of
        {match, Addresses} -> Addresses;
        nomatch -> []
    end.

%% A client asks the server about each new port. If the port has already gone, the server answers
%% with an error, which PipeWire 0.3.65 reports as a shutdown.
a_port_that_comes_and_goes_during_a_stall_disconnects_nothing_case(jack) ->
    {_, Out} = open_pair(jack),
    Peer = filename:join([midiio_test:root(), "test", "peers", "jack_peer.py"]),
    Script = "kill -STOP $0; timeout 60 /usr/bin/python3 \"$1\" brief </dev/null; kill -CONT $0",
    ?assertEqual({0, [<<"ready">>]}, midiio_program:run("sh", ["-c", Script, os:getpid(), Peer])),
    %% The server answers in order, so the error has arrived once another port is open.
    {ok, _} = midiio:open_input({virtual, unique_name()}, #{backend => jack}),
    assert_no_more(Out).

%% Until the second thread of PipeWire 1.4 has notified a client of a removed object, that object
%% hides any new one that reuses its id.
links_are_seen_however_late_the_notifications_are_case(jack) ->
    midiio_test:run_in_new_vm(?MODULE, link_with_late_notifications, []).

link_with_late_notifications() ->
    Ours = #{backend => jack, client_name => "ours"},
    {ok, _} = midiio:open_input({virtual, unique_name()}, Ours),
    starve(19, tl(threads_of("ours"))),
    start_churner(fun() -> Ours#{client_name => unique_name()} end),
    [
        begin
            {In, Out} = open_pair(jack, Ours, Ours),
            assert_no_more(Out),
            ok = midiio:close(In),
            ?assertEqual({midi_event, Out, disconnected}, next_message()),
            ok = midiio:close(Out)
        end
     || _ <- lists:seq(1, 20)
    ].

%% midiio's listener client can mistake a new link for an object that has been removed, and then
%% never announces the link's removal.
a_link_that_goes_unannounced_is_noticed_case(jack) ->
    Freezer = filename:join([midiio_test:root(), "test", "peers", "thread_freezer.py"]),
    VM = midiio_program:vm_arguments(atom_to_list(?MODULE) ++ ":unlink_unannounced(), halt()."),
    ?assertEqual({0, []}, midiio_program:run("/usr/bin/python3", [Freezer, "erl" | VM])).

unlink_unannounced() ->
    {In, Out} = open_pair(jack),
    io:format("~s~n", [[[integer_to_list(Id), " "] || Id <- threads_of("midiio liste")]]),
    "frozen\n" = io:get_line(""),
    %% The changes from opening the ports are announced again for a while, which would hide the
    %% fault.
    timer:sleep(5000),
    Sink = binary_to_list(maps:get(id, midiio:info(In))),
    {0, [_, Link | _]} = midiio_program:run("pw-link", ["--links", "--id", Sink]),
    {0, []} = midiio_program:run("pw-link", ["--disconnect", hd(string:lexemes(Link, " "))]),
    ?await({midi_event, Out, disconnected}).

%% Returns the ids of the client's threads, oldest first.
threads_of(Client) ->
    Name = {ok, iolist_to_binary(["pw-", Client, $\n])},
    Threads = [Path || Path <- midiio_usage:threads(), file:read_file(Path ++ "/comm") =:= Name],
    [_ | _] = lists:sort([list_to_integer(filename:basename(Path)) || Path <- Threads]).

%% Lowers the threads' priority and starts a busy loop. scripts/with-pipewire pins everything to one
%% CPU, so the threads then run late.
starve(Niceness, Threads) ->
    [os:cmd(lists:concat(["renice -n ", Niceness, " -p ", Thread])) || Thread <- Threads],
    spawn_link(fun Spin() -> Spin() end).

%% By default libjack skips a client's period while it notifies that client of a change, and repeats
%% its last output. A stall of the machine may still lose a period, which must be reported.
nothing_comes_twice_while_ports_come_and_go_case(jack) ->
    {In, Out} = open_pair(jack, #{client_name => "receiver"}, #{}),
    await_link(Out),
    Churners = [start_churner(fun() -> #{backend => jack} end) || _ <- lists:seq(1, 8)],
    Sent = [numbered_message(N) || N <- lists:seq(1, 3000)],
    [ok = midiio:send_after(Out, N, Message) || {N, Message} <- lists:enumerate(Sent)],
    midiio_test:await_info(Out, scheduled, 0),
    lists:foreach(fun stop_churner/1, Churners),
    Received = receive_until_marker(Out),
    ?assertEqual([], Received -- Sent),
    ?assert(Received =:= Sent orelse maps:get(drops, midiio:info(In)) > 0, Sent -- Received).

%% Starts a process that keeps opening and closing a port. It is linked, so that a failure there
%% fails the case.
start_churner(NextOptions) ->
    spawn_link(fun Again() ->
        {ok, Port} = midiio:open_input({virtual, unique_name()}, NextOptions()),
        ok = midiio:close(Port),
        Again()
    end).

stop_churner(Churner) ->
    unlink(Churner),
    midiio_test:kill(Churner).

%% Waits until the link carries messages, because a loss before an input's first message is not
%% reported.
await_link(Out) -> ?assertEqual([], receive_until_marker(Out)).

%% Returns the messages that arrive before a marker. The marker may be lost too, so it is repeated.
%% Each call uses a different marker, so that a late copy does not end a later call.
receive_until_marker(Out) ->
    Marker = <<16#F2, (erlang:unique_integer([positive, monotonic]) rem 128), 0>>,
    receive_until(Marker, Out, ?TIMEOUT div 100).

receive_until(_, _, 0) ->
    error(no_marker);
receive_until(Marker, Out, Tries) ->
    receive
        {midi, Marker} -> [];
        {midi, <<16#F2, _, _>>} -> receive_until(Marker, Out, Tries);
        {midi, Message} -> [Message | receive_until(Marker, Out, Tries)]
    after 100 ->
        ok = midiio:send(Out, Marker),
        receive_until(Marker, Out, Tries - 1)
    end.

missed_periods_are_reported_and_leave_no_hole_in_a_sysex_case(jack) ->
    Name = unique_name(),
    {ok, In} = midiio:open_input({virtual, Name}, #{backend => jack}),
    midiio_program:start_vm(io_lib:format("~s:send_slow_sysex(~p).", [?MODULE, Name])),
    Whole = sysex(500),
    ?await({midi, Whole}),
    pause_vm(),
    ?await({midi_event, In, {dropped, overrun, _}}),
    ?assertEqual([{midi, Whole}, {midi, Whole}], [?await({midi, _}) || _ <- [1, 2]]).

%% Runs in another VM, and sends SysEx so slowly that it is nearly always in the middle of one.
send_slow_sysex(Name) ->
    {ok, Out} = midiio:open_output(Name, #{backend => jack, sysex_rate => 1000}),
    ok = midiio:send_many(Out, lists:duplicate(1000, sysex(500))),
    timer:sleep(infinity).

a_stall_loses_nothing_within_one_client_case(jack) ->
    {_, Out} = open_pair(jack, #{}, #{sysex_rate => 1000}),
    assert_no_more(Out),
    ok = midiio:send(Out, sysex(500)),
    pause_vm(),
    ?assertEqual([sysex(500)], take_midi(1)).

pause_vm() ->
    Script = "kill -STOP $0; sleep 0.2; kill -CONT $0",
    {0, _} = midiio_program:run("sh", ["-c", Script, os:getpid()]).
