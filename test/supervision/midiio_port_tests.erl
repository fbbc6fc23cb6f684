%% Supervised ports.
-module(midiio_port_tests).
-include("../support/midiio_test.hrl").

supervision_test_() -> midiio_test:cases(?MODULE).

only() ->
    #{
        fifty_replugs_under_traffic_case => [alsa, midir],
        bad_specs_raise_case => [loopback],
        changes_are_logged_once_each_case => [loopback]
    }.

%% Starts the application with these ports, and subscribes to them.
rig(Backend, Ports) ->
    logger:set_module_level(midiio_port, none),
    logger:add_primary_filter(midiio_tests, {fun logger_filters:domain/2, {stop, sub, [otp]}}),
    _ = application:stop(midiio),
    _ = application:load(midiio),
    ok = application:set_env(midiio, ports, [Port#{backend => Backend} || Port <- Ports]),
    ok = application:start(midiio),
    ok = application:unset_env(midiio, ports),
    [ok = midiio:subscribe(Name) || #{name := Name} <- Ports].

with_rig(Backend, Ports, Test) ->
    rig(Backend, Ports),
    try
        Test()
    after
        application:stop(midiio)
    end.

it_starts_alone_and_follows_its_device_case(Backend) ->
    Name = name(),
    with_rig(Backend, [#{name => synth, direction => output, target => Name}], fun() ->
        Server = whereis(synth),
        [
            begin
                ?assertEqual({error, disconnected}, midiio:send(synth, hex("903C64"))),
                ?assertError(badarg, midiio:send(synth, hex("903C"))),
                ?assertMatch(#{connected := false}, midiio:info(synth)),
                %% It takes up the id that the device had.
                {ok, _} = midiio:open_input({virtual, name()}, #{backend => Backend}),
                {ok, In} = midiio:open_input({virtual, Name}, #{backend => Backend}),
                ?assertEqual({midi_event, synth, connected}, next()),
                [nothing_more(Out) || Out <- [synth, Server, {synth, node()}]],
                ok = midiio:close(In),
                ?assertEqual({midi_event, synth, disconnected}, next())
            end
         || _ <- [1, 2, 3]
        ],
        ?assertEqual(Server, whereis(synth))
    end).

a_similar_name_does_not_stand_in_case(Backend) ->
    Name = name(),
    [{ok, Device}, {ok, _}] = [
        midiio:open_input({virtual, N}, #{backend => Backend})
     || N <- [Name, <<Name/binary, " 2">>]
    ],
    with_rig(Backend, [
        #{name => synth, direction => output, target => {id, maps:get(id, midiio:info(Device))}}
    ], fun() ->
        ok = midiio:close(Device),
        ?assertEqual({midi_event, synth, disconnected}, next()),
        _ = sys:get_state(synth),
        ?assertEqual({error, disconnected}, midiio:send(synth, hex("F8"))),
        {ok, _} = midiio:open_input({virtual, Name}, #{backend => Backend}),
        ?assertEqual({midi_event, synth, connected}, next()),
        ?assertMatch(#{name := Name}, midiio:info(synth))
    end).

twins(Backend, Test) ->
    Name = name(),
    Open = fun() ->
        element(2, {ok, _} = midiio:open_input({virtual, Name}, #{backend => Backend})) end,
    Devices = [{Port, Open()} || Port <- [a, b]],
    Ports =
        [#{name => Port, direction => output, target => midiio:info(D)} || {Port, D} <- Devices],
    with_rig(Backend, Ports, fun() -> Test(maps:from_list(Devices), Open) end).

a_port_never_moves_to_a_namesake_that_was_beside_its_own_case(Backend) ->
    twins(Backend, fun(#{a := Own}, Open) ->
        ok = supervisor:terminate_child(midiio_sup, b),
        ok = midiio:close(Own),
        ?assertEqual({midi_event, a, disconnected}, next()),
        _ = sys:get_state(a),
        ?assertEqual({error, disconnected}, midiio:send(a, hex("F8"))),
        #{id := Id} = midiio:info(Open()),
        ?assertEqual({midi_event, a, connected}, next()),
        ?assertMatch(#{id := Id}, midiio:info(a))
    end).

two_ports_do_not_both_take_one_namesake_case(Backend) ->
    twins(Backend, fun(Devices, Open) ->
        [ok = midiio:close(Device) || Device <- maps:values(Devices)],
        [?await({midi_event, Port, disconnected}) || Port <- [a, b]],
        Ids = [
            begin
                #{id := Id} = midiio:info(Open()),
                {midi_event, Port, connected} = next(),
                ?assertMatch(#{id := Id}, midiio:info(Port)),
                Port
            end
         || _ <- [a, b]
        ],
        ?assertEqual([a, b], lists:sort(Ids))
    end).

two_ports_on_one_device_both_return_case(Backend) ->
    Name = name(),
    Open = fun() -> midiio:open_input({virtual, Name}, #{backend => Backend}) end,
    {ok, Device} = Open(),
    Ports = [
        #{name => Port, direction => output, target => Target}
     || {Port, Target} <- [{a, Name}, {b, midiio:info(Device)}]
    ],
    with_rig(Backend, Ports, fun() ->
        ok = midiio:close(Device),
        [?await({midi_event, Port, disconnected}) || Port <- [a, b]],
        {ok, _} = Open(),
        [?await({midi_event, Port, connected}) || Port <- [a, b]]
    end).

a_port_known_without_its_client_follows_only_that_name_case(Backend) ->
    Name = name(),
    Open = fun(Client, Port) ->
        midiio:open_input({virtual, Port}, #{backend => Backend, client_name => Client})
    end,
    [{ok, Device}, {ok, _}] = [Open("run 1", N) || N <- [Name, <<Name/binary, " 2">>]],
    with_rig(Backend, [#{name => synth, direction => output, target => Name}], fun() ->
        ok = midiio:close(Device),
        ?assertEqual({midi_event, synth, disconnected}, next()),
        _ = sys:get_state(synth),
        ?assertEqual({error, disconnected}, midiio:send(synth, hex("F8"))),
        {ok, _} = Open("run 2", Name),
        ?assertEqual({midi_event, synth, connected}, next()),
        Listed = midiio_variant:listed_name(Backend, "run 2", Name),
        ?assertEqual(Listed, maps:get(name, midiio:info(synth)))
    end).

a_port_that_stops_tells_what_it_lost_case(Backend) ->
    {In, _} = pair(Backend, #{ignore => [sysex]}, #{}),
    Synth = #{name => synth, direction => output, target => midiio:info(In), sysex_rate => 3125},
    with_rig(Backend, [Synth], fun() ->
        ok = midiio:send(synth, sysex(100000)),
        ok = supervisor:terminate_child(midiio_sup, synth),
        ?assertEqual({midi_event, synth, {dropped, send_failed, 1}}, next())
    end).

a_port_that_stops_passes_on_what_it_has_received_case(Backend) ->
    Name = name(),
    {ok, Device} = midiio:open_output({virtual, Name}, #{backend => Backend}),
    with_rig(Backend, [#{name => keys, direction => input, target => Name}], fun() ->
        ok = sys:suspend(keys),
        Sent = [numbered(N) || N <- lists:seq(1, 20)],
        ok = midiio:send_many(Device, Sent),
        midiio_test:await_info(keys, messages, 20),
        ok = supervisor:terminate_child(midiio_sup, keys),
        ?assertEqual(Sent, take(20))
    end).

a_port_that_stops_passes_on_its_whole_queue_case(Backend) ->
    Name = name(),
    {ok, Device} = midiio:open_output({virtual, Name}, #{backend => Backend}),
    Sent = [numbered(N) || N <- lists:seq(1, 3000)],
    Stop = fun(Options, Check) ->
        with_rig(Backend, [Options#{name => keys, direction => input, target => Name}], fun() ->
            ok = sys:suspend(keys),
            ok = midiio:send_many(Device, Sent),
            midiio_test:await_info(keys, messages, 3000),
            ok = supervisor:terminate_child(midiio_sup, keys),
            Check(midiio_test:mailbox())
        end)
    end,
    IsWhole = fun(Received) -> ?assert(Received =:= [{midi, Message} || Message <- Sent]) end,
    Stop(#{}, IsWhole),
    Stop(#{sysex => midiio_sysex_universal}, IsWhole),
    Stop(#{max_queue => 1000}, fun(Received) ->
        Lost = lists:sum([Count || {midi_event, keys, {dropped, queue_full, Count}} <- Received]),
        ?assertEqual({1256, 1744}, {length([Bytes || {midi, Bytes} <- Received]), Lost})
    end).

a_send_does_not_pass_through_the_process_case(Backend) ->
    {In, _} = pair(Backend),
    with_rig(Backend, [#{name => synth, direction => output, target => midiio:info(In)}], fun() ->
        ok = sys:suspend(synth),
        ok = midiio:send_at(synth, now_ns(), hex("903C64")),
        ok = midiio:drain(synth, ?PATIENCE),
        ok = sys:resume(synth),
        ok = application:stop(midiio),
        ?assertEqual([hex("903C64"), hex("803C00")], take(2)),
        ?assertEqual({error, not_open}, midiio:send(synth, hex("F8")))
    end).

subscribers_get_all_that_the_device_sent_and_then_its_end_case(Backend) ->
    Name = name(),
    {ok, Device} = midiio:open_output({virtual, Name}, #{backend => Backend}),
    with_rig(Backend, [
        #{name => keys, direction => input, target => Name, format => full}
    ], fun() ->
        ok = midiio:subscribe(whereis(keys)),
        ok = sys:suspend(keys),
        Sent = [numbered(N) || N <- lists:seq(1, 2000)],
        ok = midiio:send_many(Device, Sent),
        midiio_test:await_info(keys, messages, 2000),
        ok = midiio:close(Device),
        midiio_test:await_info(keys, connected, false),
        ok = sys:resume(keys),
        [?assertMatch({midi, keys, Message, _}, next()) || Message <- Sent],
        ?assertEqual({midi_event, keys, disconnected}, next()),
        ok = midiio:unsubscribe(keys),
        ?assertEqual([], midiio_subscriptions:subscribers(keys))
    end).

a_sysex_that_is_leaving_in_packets_is_finished_first_case(Backend) ->
    Name = name(),
    {ok, Device} = midiio:open_output({virtual, Name}, #{backend => Backend}),
    with_rig(Backend, [#{name => keys, direction => input, target => Name, ump => midi1}], fun() ->
        ok = sys:suspend(keys),
        ok = midiio:send(Device, sysex(12002)),
        midiio_test:await_info(keys, messages, 1),
        ok = midiio:close(Device),
        midiio_test:await_info(keys, connected, false),
        ok = sys:resume(keys),
        ?assertEqual(
            {[sysex(12002)], []},
            midiio_ump:to_bytes([element(2, {ump, _} = next()) || _ <- lists:seq(1, 2000)])
        ),
        ?assertEqual({midi_event, keys, disconnected}, next())
    end).

subscribers_are_served_after_each_process_is_killed_case(Backend) ->
    Name = name(),
    {ok, Device} = midiio:open_output({virtual, Name}, #{backend => Backend}),
    with_rig(Backend, [#{name => keys, direction => input, target => Name}], fun() ->
        Children =
            fun() -> [{Id, Pid} || {Id, Pid, _, _} <- supervisor:which_children(midiio_sup)] end,
        ?assertEqual(3, length(Children())),
        [
            begin
                Old = proplists:get_value(Id, Children()),
                midiio_test:kill(Old),
                eventually(fun() ->
                    lists:all(fun({_, Pid}) -> is_pid(Pid) andalso Pid =/= Old end, Children())
                end),
                [?assertEqual({midi_event, keys, connected}, next()) || Id =:= keys],
                ?assertEqual([self()], pg:get_members(midiio_pg, {keys, node()})),
                nothing_more(Device)
            end
         || _ <- [1, 2], {Id, _} <- Children()
        ]
    end).

the_application_restarts_under_traffic_case(Backend) ->
    Name = name(),
    {ok, Device} = midiio:open_output({virtual, Name}, #{backend => Backend}),
    spawn_link(fun() -> midiio_test:flood(Device) end),
    [
        with_rig(Backend, [#{name => keys, direction => input, target => Name}], fun() ->
            ?await({midi, _})
        end)
     || _ <- [1, 2, 3], _ <- [midiio_test:mailbox()]
    ],
    ?assertEqual({error, not_open}, midiio:drain(keys, 0)).

a_subscriber_that_exits_is_forgotten_case(Backend) ->
    with_rig(Backend, [], fun() ->
        {Subscriber, ok} = midiio_test:in_process(fun() -> midiio:subscribe(later) end),
        ?assertEqual([Subscriber], midiio_subscriptions:subscribers(later)),
        exit(Subscriber, kill),
        eventually(fun() -> midiio_subscriptions:all() =:= [] end)
    end).

a_late_subscriber_learns_the_state_and_may_bound_its_mailbox_case(Backend) ->
    Name = name(),
    with_rig(Backend, [#{name => keys, direction => input, target => Name}], fun() ->
        ?assertEqual({ok, disconnected}, midiio:subscribe(keys, #{})),
        {ok, Device} = midiio:open_output({virtual, Name}, #{backend => Backend}),
        ?await({midi_event, keys, connected}),
        Subscribe = fun() -> midiio:subscribe(keys, #{max_queue => 100}) end,
        {Lazy, {ok, connected}} = midiio_test:in_process(Subscribe),
        {ok, connected} = Subscribe(),
        Sent = [numbered(N) || N <- lists:seq(1, 3000)],
        ok = midiio:send_many(Device, Sent),
        eventually(fun() -> maps:with([messages, queued], midiio:info(keys)) =:= #{messages => 3000,
            queued => 0} end),
        _ = sys:get_state(keys),
        ?assertEqual({message_queue_len, 100}, process_info(Lazy, message_queue_len)),
        ?assertEqual(lists:sublist(Sent, 100), take(100)),
        ?assertEqual({midi_event, keys, {dropped, queue_full, 2900}}, next()),
        nothing_more(Device)
    end).

bad_specs_raise_case(_) ->
    Good = #{name => keys, direction => input, target => "x"},
    Bad = [
        #{name => "keys"}, #{direction => both}, #{target => 1}, #{active => false}, #{linger => 1}
    ],
    [
        ?assertError(badarg, midiio_port:Call(maps:merge(Good, Change)))
     || Change <- Bad, Call <- [child_spec, start_link]
    ],
    ?assertEqual({error, not_open}, midiio:subscribe(self())),
    ?assertEqual({error, not_open}, midiio:send(self(), hex("F8"))).

%% A `logger' handler.
log(#{meta := #{midiio_port := _}, msg := {Format, Arguments}}, #{config := Test}) ->
    Test ! {logged, lists:flatten(io_lib:format(Format, Arguments))};
log(_, _) ->
    ok.

changes_are_logged_once_each_case(Backend) ->
    with_rig(Backend, [], fun() ->
        logger:unset_module_level(midiio_port),
        ok = logger:add_handler(?MODULE, ?MODULE, #{config => self()}),
        logger:set_handler_config(default, level, none),
        Bus = #{backend => {loopback, self()}},
        {ok, Port} =
            midiio_port:start_link(Bus#{name => synth, direction => output, target => "Synth"}),
        ok = midiio:subscribe(synth),
        [{ok, _}, {ok, In}] =
            [midiio:open_input({virtual, Name}, Bus) || Name <- ["Other", "Synth"]],
        ?await({midi_event, synth, connected}),
        ok = midiio:close(In),
        ?await({midi_event, synth, disconnected}),
        {ok, _} = midiio:open_input({virtual, "Third"}, Bus),
        ok = gen_server:stop(Port),
        logger:remove_handler(?MODULE),
        logger:set_handler_config(default, level, all),
        ?assertEqual(
            [
                {logged,
                    "midiio: port synth is waiting for its device: "
                    "no such port, and there are no others in that direction"},
                {logged, "midiio: port synth is connected to \"Synth\""},
                {logged, "midiio: port synth has lost its device"}
            ],
            midiio_test:mailbox()
        )
    end).

fifty_replugs_under_traffic_case(Backend) ->
    #{port := Port, device := Device} = midiio_virmidi:first(),
    Before = midiio_usage:settled_handles(),
    Ports = [
        #{name => Name, direction => Way, target => Port}
     || {Name, Way} <- [{keys, input}, {synth, output}]
    ],
    with_rig(Backend, Ports, fun() ->
        Servers = [whereis(keys), whereis(synth)],
        Player = spawn_link(fun play/0),
        [
            begin
                midiio_virmidi:unplug(),
                [?await({midi_event, Name, disconnected}) || Name <- [keys, synth]],
                midiio_virmidi:plug(),
                [?await({midi_event, Name, connected}) || Name <- [keys, synth]],
                ok = file:write_file(Device, numbered(Round)),
                ?assertEqual({midi, numbered(Round)}, ?await({midi, _})),
                eventually(fun() -> maps:get(messages, midiio:info(synth)) > 0 end)
            end
         || Round <- lists:seq(1, 50)
        ],
        unlink(Player),
        midiio_test:kill(Player),
        ?assertEqual([], [
            Event
         || {midi_event, _, Event} <- midiio_test:mailbox(), is_atom(Event)
        ]),
        ?assertEqual(Servers, [whereis(keys), whereis(synth)])
    end),
    midiio_usage:await_handles(Before).

play() ->
    true = lists:member(midiio:send(synth, hex("A00102")), [ok, {error, disconnected}]),
    timer:sleep(1),
    play().
