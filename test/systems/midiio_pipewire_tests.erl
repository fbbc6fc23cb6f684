%% What only PipeWire's libjack does. scripts/with-pipewire runs these.
-module(midiio_pipewire_tests).
-include("../support/midiio_test.hrl").
-include_lib("kernel/include/file.hrl").

pipewire_test_() ->
    [midiio_test:cases(?MODULE, [jack]) || os:getenv("MIDIIO_PIPEWIRE") =/= false].

more_sysex_than_a_period_holds_arrives_case(jack) ->
    {In, Out} = pair(jack),
    [
        begin
            ok = midiio:send_many(Out, Sent),
            ?assert(Sent =:= take(length(Sent)))
        end
     || Sizes <- [[9000], [4104, 4104, 4104], [8200], lists:duplicate(200, 85)],
        Sent <- [[sysex(Size) || Size <- Sizes]]
    ],
    [?assertMatch(#{drops := 0}, midiio:info(Port)) || Port <- [In, Out]].

every_size_near_a_packets_or_a_pieces_end_arrives_case(jack) ->
    {_, Out} = pair(jack),
    Sent = [sysex(Size) || Edge <- [10, 1019, 2038, 4080], Size <- lists:seq(Edge - 8, Edge + 8)],
    ok = midiio:send_many(Out, Sent),
    ?assert(Sent =:= take(length(Sent))).

%% At 250 bytes a second each piece is one byte, F0 and F7 too. Some versions take an event that
%% begins with 23 or 2F for OSC.
pieces_of_any_size_arrive_case(jack) ->
    Sent = <<16#F0, (binary:copy(<<16#23, 16#2F, 0>>, 14))/binary, 16#F7>>,
    [
        begin
            {_, Out} = pair(jack, #{}, #{sysex_rate => Rate}),
            ok = midiio:send(Out, Sent),
            ?assertEqual([Sent], take(1))
        end
     || Rate <- [250, 500, 1500, 1750, 3125]
    ].

a_silent_note_on_stays_one_beside_the_users_own_properties_case(jack) ->
    Check = "{_, Out} = midiio_test:pair(jack), ok = midiio:send(Out, <<16#90, 60, 0>>),"
        " [<<16#90, 60, 0>>] = midiio_test:take(1),"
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
    {In, _} = pair(jack),
    [
        begin
            {ok, Out} = midiio:open_output(midiio:info(In)),
            nothing_more(Out),
            ok = midiio:close(Out)
        end
     || _ <- lists:seq(1, 30)
    ].

%% 0.3.65 can take such memory for a later link's buffers, and reading those kills the VM.
a_closed_port_leaves_none_of_its_links_memory_case(jack) ->
    Ours = #{client_name => name()},
    {ok, _} = midiio:open_input({virtual, name()}, Ours#{backend => jack}),
    Before = shared_memory(),
    [
        begin
            Ports = pair(jack, InOptions, OutOptions),
            ?assertNotEqual([], shared_memory() -- Before),
            [ok = midiio:close(element(At, Ports)) || At <- Order],
            eventually(fun() -> shared_memory() -- Before =:= [] end)
        end
     || {InOptions, OutOptions, Order} <- [
            {#{client_name => name()}, Ours, [2, 1]}, {Ours, #{client_name => name()}, [1, 2]}
        ]
    ].

shared_memory() ->
    [
        Inode
     || Descriptor <- filelib:wildcard("/proc/self/fd/*"),
        {ok, "/memfd:pipewire" ++ _} <- [file:read_link(Descriptor)],
        {ok, #file_info{inode = Inode}} <- [file:read_file_info(Descriptor)]
    ].

%% 1.4 lists a dead link until it has told of it, and removing that again hits its number's heir.
closing_linked_ports_harms_nothing_that_is_opened_meanwhile_case(jack) ->
    Ours = #{backend => jack, client_name => name()},
    {ok, _} = midiio:open_input({virtual, name()}, Ours),
    Churner = start_churner(fun() -> Ours#{client_name => name()} end),
    [
        begin
            {Owner, Ports} = midiio_test:in_process(fun() -> linked_ports(Ours) end),
            Infos = lists:map(fun midiio:info/1, Ports),
            Names = [Name || #{direction := input, name := Name} <- Infos],
            IsListed = fun(Name) -> lists:member(Name, midiio_test:names(outputs, jack)) end,
            ?assertEqual([true, true, true, true], lists:map(IsListed, Names)),
            midiio_test:kill(Owner),
            eventually(fun() -> not lists:any(IsListed, Names) end)
        end
     || _ <- lists:seq(1, 100)
    ],
    stop_churner(Churner).

linked_ports(Options) ->
    lists:append([tuple_to_list(pair(jack, Options, Options)) || _ <- lists:seq(1, 4)]).

a_port_is_listed_from_its_opening_to_its_closing_whichever_client_lags_case(jack) ->
    midiio_test:in_own_vm(?MODULE, list_through_a_slow_client, []).

%% The oldest client does the listing.
list_through_a_slow_client() ->
    Open = fun(Name, Client) ->
        midiio:open_input({virtual, Name}, #{backend => jack, client_name => Client})
    end,
    {ok, _} = Open(name(), "old"),
    starve(10, threads_of("old")),
    {ok, _} = Open(name(), "newer"),
    [
        begin
            Name = name(),
            Listed = <<"newer:", Name/binary>>,
            {ok, In} = Open(Name, "newer"),
            ?assert(lists:member(Listed, midiio_test:names(outputs, jack))),
            ok = midiio:close(In),
            ?assertNot(lists:member(Listed, midiio_test:names(outputs, jack)))
        end
     || _ <- lists:seq(1, 40)
    ].

%% Until 1.4's second thread has told a client of a dead object, that hides its number's heir.
links_are_seen_however_late_the_notifications_are_case(jack) ->
    midiio_test:in_own_vm(?MODULE, link_with_late_notifications, []).

link_with_late_notifications() ->
    Ours = #{backend => jack, client_name => "ours"},
    {ok, _} = midiio:open_input({virtual, name()}, Ours),
    starve(19, tl(threads_of("ours"))),
    start_churner(fun() -> Ours#{client_name => name()} end),
    [
        begin
            {In, Out} = pair(jack, Ours, Ours),
            nothing_more(Out),
            ok = midiio:close(In),
            ?assertEqual({midi_event, Out, disconnected}, next()),
            ok = midiio:close(Out)
        end
     || _ <- lists:seq(1, 20)
    ].

%% The listener can lose a link to a dead namesake, and then never tells of its end.
a_link_that_goes_unannounced_is_noticed_case(jack) ->
    Freezer = filename:join([midiio_test:root(), "test", "peers", "thread_freezer.py"]),
    VM = midiio_program:vm_arguments(atom_to_list(?MODULE) ++ ":unlink_unheard(), halt()."),
    ?assertEqual({0, []}, midiio_program:run("/usr/bin/python3", [Freezer, "erl" | VM])).

unlink_unheard() ->
    {In, Out} = pair(jack),
    io:format("~s~n", [[[integer_to_list(Id), " "] || Id <- threads_of("midiio liste")]]),
    "frozen\n" = io:get_line(""),
    %% The opening's changes are announced again for a while, which would hide the fault.
    timer:sleep(5000),
    Sink = binary_to_list(maps:get(id, midiio:info(In))),
    {0, [_, Link | _]} = midiio_program:run("pw-link", ["--links", "--id", Sink]),
    {0, []} = midiio_program:run("pw-link", ["--disconnect", hd(string:lexemes(Link, " "))]),
    ?await({midi_event, Out, disconnected}).

%% The oldest first.
threads_of(Client) ->
    Name = {ok, iolist_to_binary(["pw-", Client, $\n])},
    Threads = [Path || Path <- midiio_usage:threads(), file:read_file(Path ++ "/comm") =:= Name],
    [_ | _] = lists:sort([list_to_integer(filename:basename(Path)) || Path <- Threads]).

%% The rig has one CPU, which this keeps busy.
starve(Niceness, Threads) ->
    [os:cmd(lists:concat(["renice -n ", Niceness, " -p ", Thread])) || Thread <- Threads],
    spawn_link(fun Spin() -> Spin() end).

%% By default libjack skips a client's period while it tells that client of a change, and plays
%% its last output again. A stall of the machine may still cost a period, which is reported.
nothing_comes_twice_while_ports_come_and_go_case(jack) ->
    {In, Out} = pair(jack, #{client_name => "ear"}, #{}),
    await_link(Out),
    Churners = [start_churner(fun() -> #{backend => jack} end) || _ <- lists:seq(1, 8)],
    Sent = [numbered(N) || N <- lists:seq(1, 3000)],
    [ok = midiio:send_after(Out, N, Message) || {N, Message} <- lists:enumerate(Sent)],
    midiio_test:await_info(Out, scheduled, 0),
    lists:foreach(fun stop_churner/1, Churners),
    Heard = heard_before_marker(Out),
    ?assertEqual([], Heard -- Sent),
    ?assert(Heard =:= Sent orelse maps:get(drops, midiio:info(In)) > 0, Sent -- Heard).

%% Linked, so that a port that fails to open or close fails the case.
start_churner(NextOptions) ->
    spawn_link(fun Again() ->
        {ok, Port} = midiio:open_input({virtual, name()}, NextOptions()),
        ok = midiio:close(Port),
        Again()
    end).

stop_churner(Churner) ->
    unlink(Churner),
    midiio_test:kill(Churner).

%% A gap before an input's first message is not reported.
await_link(Out) -> ?assertEqual([], heard_before_marker(Out)).

%% The marker is repeated, since it too may be lost. Each has its own number, so none is met later.
heard_before_marker(Out) ->
    Marker = <<16#F2, (erlang:unique_integer([positive, monotonic]) rem 128), 0>>,
    heard_before(Marker, Out, ?PATIENCE div 100).

heard_before(_, _, 0) ->
    error(no_marker);
heard_before(Marker, Out, Tries) ->
    receive
        {midi, Marker} -> [];
        {midi, <<16#F2, _, _>>} -> heard_before(Marker, Out, Tries);
        {midi, Message} -> [Message | heard_before(Marker, Out, Tries)]
    after 100 ->
        ok = midiio:send(Out, Marker),
        heard_before(Marker, Out, Tries - 1)
    end.

missed_periods_are_reported_and_leave_no_hole_in_a_sysex_case(jack) ->
    Name = name(),
    {ok, In} = midiio:open_input({virtual, Name}, #{backend => jack}),
    midiio_program:vm(io_lib:format("~s:talk(~p).", [?MODULE, Name])),
    Whole = sysex(500),
    ?await({midi, Whole}),
    stall(),
    ?await({midi_event, In, {dropped, overrun, _}}),
    ?assertEqual([{midi, Whole}, {midi, Whole}], [?await({midi, _}) || _ <- [1, 2]]).

%% It is nearly always inside a SysEx.
talk(Name) ->
    {ok, Out} = midiio:open_output(Name, #{backend => jack, sysex_rate => 1000}),
    ok = midiio:send_many(Out, lists:duplicate(1000, sysex(500))),
    timer:sleep(infinity).

a_stall_costs_nothing_inside_one_client_case(jack) ->
    {_, Out} = pair(jack, #{}, #{sysex_rate => 1000}),
    nothing_more(Out),
    ok = midiio:send(Out, sysex(500)),
    stall(),
    ?assertEqual([sysex(500)], take(1)).

stall() ->
    Script = "kill -STOP $0; sleep 0.2; kill -CONT $0",
    {0, _} = midiio_program:run("sh", ["-c", Script, os:getpid()]).
