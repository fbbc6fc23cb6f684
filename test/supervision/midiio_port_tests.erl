%% Tests supervised ports (`midiio_port'): reconnection, subscribers, shutdown and logging. The
%% cases run on every backend that has virtual ports. Other test modules use `with_ports/3'.
-module(midiio_port_tests).
-include("../support/midiio_test.hrl").

supervision_test_() -> midiio_test:cases(?MODULE).

only() ->
    #{
        fifty_replugs_under_traffic_case => [alsa, midir],
        bad_specs_raise_case => [loopback],
        it_returns_to_the_virtual_port_of_a_restarted_process_case => [loopback],
        changes_are_logged_once_each_case => [loopback]
    }.

%% Starts the application with these ports, and subscribes to them.
start_application(Backend, Ports) ->
    logger:set_module_level(midiio_port, none),
    %% Only the console is spared OTP's reports, because later tests may collect them.
    logger:add_handler_filter(default, ?MODULE, {fun logger_filters:domain/2, {stop, sub, [otp]}}),
    _ = application:stop(midiio),
    _ = application:load(midiio),
    ok = application:set_env(midiio, ports, [Port#{backend => Backend} || Port <- Ports]),
    ok = application:start(midiio),
    ok = application:unset_env(midiio, ports),
    [ok = midiio:subscribe(Name) || #{name := Name} <- Ports].

%% Runs `Test' while the application runs with these supervised ports. The caller is subscribed to
%% all of them.
with_ports(Backend, Ports, Test) ->
    start_application(Backend, Ports),
    try
        Test()
    after
        application:stop(midiio)
    end.

it_returns_to_the_virtual_port_of_a_restarted_process_case(Backend) ->
    Name = unique_name(),
    Open = fun() -> {ok, _} = midiio:open_input({virtual, Name}, #{backend => Backend}) end,
    with_ports(Backend, [#{name => synth, direction => output, target => Name}], fun() ->
        Restart = fun(_, Owner) ->
            ?assertEqual({midi_event, synth, connected}, next_message()),
            midiio_test:kill(Owner),
            {Successor, _} = midiio_test:run_in_process(Open),
            ?assertEqual({midi_event, synth, disconnected}, next_message()),
            Successor
        end,
        {First, _} = midiio_test:run_in_process(Open),
        lists:foldl(Restart, First, lists:seq(1, 50)),
        ?assertEqual({midi_event, synth, connected}, next_message())
    end).

it_starts_alone_and_follows_its_device_case(Backend) ->
    Name = unique_name(),
    with_ports(Backend, [#{name => synth, direction => output, target => Name}], fun() ->
        Server = whereis(synth),
        [
            begin
                ?assertEqual({error, disconnected}, midiio:send(synth, hex("903C64"))),
                ?assertError(badarg, midiio:send(synth, hex("903C"))),
                ?assertMatch(#{connected := false}, midiio:info(synth)),
                %% This port takes the id that the device had, so the device returns with another.
                {ok, _} = midiio:open_input({virtual, unique_name()}, #{backend => Backend}),
                {ok, In} = midiio:open_input({virtual, Name}, #{backend => Backend}),
                ?assertEqual({midi_event, synth, connected}, next_message()),
                [assert_no_more(Out) || Out <- [synth, Server, {synth, node()}]],
                ok = midiio:close(In),
                ?assertEqual({midi_event, synth, disconnected}, next_message())
            end
         || _ <- [1, 2, 3]
        ],
        ?assertEqual(Server, whereis(synth))
    end).

a_device_with_a_similar_name_is_not_substituted_case(Backend) ->
    Name = unique_name(),
    [{ok, Device}, {ok, _}] = [
        midiio:open_input({virtual, N}, #{backend => Backend})
     || N <- [Name, <<Name/binary, " 2">>]
    ],
    with_ports(Backend, [
        #{name => synth, direction => output, target => {id, maps:get(id, midiio:info(Device))}}
    ], fun() ->
        ok = midiio:close(Device),
        ?assertEqual({midi_event, synth, disconnected}, next_message()),
        _ = sys:get_state(synth),
        ?assertEqual({error, disconnected}, midiio:send(synth, hex("F8"))),
        {ok, _} = midiio:open_input({virtual, Name}, #{backend => Backend}),
        ?assertEqual({midi_event, synth, connected}, next_message()),
        ?assertMatch(#{name := Name}, midiio:info(synth))
    end).

%% Runs `Test' with the ports `a' and `b', which are connected to two devices of the same name.
%% `Test' gets the devices, and a function that opens another with that name.
with_identical_devices(Backend, Test) ->
    Name = unique_name(),
    Open = fun() ->
        {ok, In} = midiio:open_input({virtual, Name}, #{backend => Backend}),
        In
    end,
    Devices = [{Port, Open()} || Port <- [a, b]],
    Ports =
        [#{name => Port, direction => output, target => midiio:info(D)} || {Port, D} <- Devices],
    with_ports(Backend, Ports, fun() -> Test(maps:from_list(Devices), Open) end).

a_port_never_moves_to_an_identical_device_that_was_already_present_case(Backend) ->
    with_identical_devices(Backend, fun(#{a := Own}, Open) ->
        ok = supervisor:terminate_child(midiio_sup, b),
        ok = midiio:close(Own),
        ?assertEqual({midi_event, a, disconnected}, next_message()),
        _ = sys:get_state(a),
        ?assertEqual({error, disconnected}, midiio:send(a, hex("F8"))),
        #{id := Id} = midiio:info(Open()),
        ?assertEqual({midi_event, a, connected}, next_message()),
        ?assertMatch(#{id := Id}, midiio:info(a))
    end).

two_ports_do_not_reconnect_to_the_same_identical_device_case(Backend) ->
    with_identical_devices(Backend, fun(Devices, Open) ->
        [ok = midiio:close(Device) || Device <- maps:values(Devices)],
        [?await({midi_event, Port, disconnected}) || Port <- [a, b]],
        Ids = [
            begin
                #{id := Id} = midiio:info(Open()),
                {midi_event, Port, connected} = next_message(),
                ?assertMatch(#{id := Id}, midiio:info(Port)),
                Port
            end
         || _ <- [a, b]
        ],
        ?assertEqual([a, b], lists:sort(Ids))
    end).

two_ports_on_one_device_both_reconnect_case(Backend) ->
    Name = unique_name(),
    Open = fun() -> midiio:open_input({virtual, Name}, #{backend => Backend}) end,
    {ok, Device} = Open(),
    Ports = [
        #{name => Port, direction => output, target => Target}
     || {Port, Target} <- [{a, Name}, {b, midiio:info(Device)}]
    ],
    with_ports(Backend, Ports, fun() ->
        ok = midiio:close(Device),
        [?await({midi_event, Port, disconnected}) || Port <- [a, b]],
        {ok, _} = Open(),
        [?await({midi_event, Port, connected}) || Port <- [a, b]]
    end).

a_port_known_without_its_client_follows_only_that_name_case(Backend) ->
    Name = unique_name(),
    Open = fun(Client, Port) ->
        midiio:open_input({virtual, Port}, #{backend => Backend, client_name => Client})
    end,
    [{ok, Device}, {ok, _}] = [Open("run 1", N) || N <- [Name, <<Name/binary, " 2">>]],
    with_ports(Backend, [#{name => synth, direction => output, target => Name}], fun() ->
        ok = midiio:close(Device),
        ?assertEqual({midi_event, synth, disconnected}, next_message()),
        _ = sys:get_state(synth),
        ?assertEqual({error, disconnected}, midiio:send(synth, hex("F8"))),
        {ok, _} = Open("run 2", Name),
        ?assertEqual({midi_event, synth, connected}, next_message()),
        Listed = midiio_variant:listed_name(Backend, "run 2", Name),
        ?assertEqual(Listed, maps:get(name, midiio:info(synth)))
    end).

a_port_that_stops_reports_what_it_dropped_case(Backend) ->
    {In, _} = open_pair(Backend, #{ignore => [sysex]}, #{}),
    Synth = #{name => synth, direction => output, target => midiio:info(In), sysex_rate => 3125},
    with_ports(Backend, [Synth], fun() ->
        ok = midiio:send(synth, sysex(100000)),
        ok = supervisor:terminate_child(midiio_sup, synth),
        ?assertEqual({midi_event, synth, {dropped, send_failed, 1}}, next_message())
    end).

a_port_that_stops_passes_on_what_it_has_received_case(Backend) ->
    Name = unique_name(),
    {ok, Device} = midiio:open_output({virtual, Name}, #{backend => Backend}),
    with_ports(Backend, [#{name => keys, direction => input, target => Name}], fun() ->
        ok = sys:suspend(keys),
        Sent = [numbered_message(N) || N <- lists:seq(1, 20)],
        ok = midiio:send_many(Device, Sent),
        midiio_test:await_info(keys, messages, 20),
        ok = supervisor:terminate_child(midiio_sup, keys),
        ?assertEqual(Sent, take_midi(20))
    end).

a_port_that_stops_passes_on_its_whole_queue_case(Backend) ->
    Name = unique_name(),
    {ok, Device} = midiio:open_output({virtual, Name}, #{backend => Backend}),
    Sent = [numbered_message(N) || N <- lists:seq(1, 3000)],
    Stop = fun(Options, Check) ->
        with_ports(Backend, [Options#{name => keys, direction => input, target => Name}], fun() ->
            ok = sys:suspend(keys),
            ok = midiio:send_many(Device, Sent),
            midiio_test:await_info(keys, messages, 3000),
            ok = supervisor:terminate_child(midiio_sup, keys),
            Check(midiio_test:flush_mailbox())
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
    {In, _} = open_pair(Backend),
    with_ports(Backend, [#{name => synth, direction => output, target => midiio:info(In)}], fun() ->
        ok = sys:suspend(synth),
        ok = midiio:send_at(synth, now_ns(), hex("903C64")),
        ok = midiio:drain(synth, ?TIMEOUT),
        ok = sys:resume(synth),
        ok = application:stop(midiio),
        ?assertEqual([hex("903C64"), hex("803C00")], take_midi(2)),
        ?assertEqual({error, not_open}, midiio:send(synth, hex("F8")))
    end).

subscribers_get_all_that_the_device_sent_and_then_its_end_case(Backend) ->
    Name = unique_name(),
    {ok, Device} = midiio:open_output({virtual, Name}, #{backend => Backend}),
    with_ports(Backend, [
        #{name => keys, direction => input, target => Name, format => full}
    ], fun() ->
        ok = midiio:subscribe(whereis(keys)),
        ok = sys:suspend(keys),
        Sent = [numbered_message(N) || N <- lists:seq(1, 2000)],
        ok = midiio:send_many(Device, Sent),
        midiio_test:await_info(keys, messages, 2000),
        ok = midiio:close(Device),
        midiio_test:await_info(keys, connected, false),
        ok = sys:resume(keys),
        [?assertMatch({midi, keys, Message, _}, next_message()) || Message <- Sent],
        ?assertEqual({midi_event, keys, disconnected}, next_message()),
        ok = midiio:unsubscribe(keys),
        ?assertEqual([], midiio_subscriptions:subscribers(keys))
    end).

a_sysex_in_packets_is_delivered_before_the_disconnection_case(Backend) ->
    Name = unique_name(),
    {ok, Device} = midiio:open_output({virtual, Name}, #{backend => Backend}),
    Keys = #{name => keys, direction => input, target => Name, ump => midi1},
    with_ports(Backend, [Keys], fun() ->
        ok = sys:suspend(keys),
        ok = midiio:send(Device, sysex(12002)),
        midiio_test:await_info(keys, messages, 1),
        ok = midiio:close(Device),
        midiio_test:await_info(keys, connected, false),
        ok = sys:resume(keys),
        ?assertEqual(
            {[sysex(12002)], []},
            midiio_ump:to_bytes([element(2, {ump, _} = next_message()) || _ <- lists:seq(1, 2000)])
        ),
        ?assertEqual({midi_event, keys, disconnected}, next_message())
    end).

subscribers_are_served_after_each_process_is_killed_case(Backend) ->
    Name = unique_name(),
    {ok, Device} = midiio:open_output({virtual, Name}, #{backend => Backend}),
    with_ports(Backend, [#{name => keys, direction => input, target => Name}], fun() ->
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
                case Id of
                    keys -> ?assertEqual({midi_event, keys, connected}, next_message());
                    _ -> ok
                end,
                ?assertEqual([self()], pg:get_members(midiio_pg, {keys, node()})),
                assert_no_more(Device)
            end
         || _ <- [1, 2], {Id, _} <- Children()
        ]
    end).

the_application_restarts_under_traffic_case(Backend) ->
    Name = unique_name(),
    {ok, Device} = midiio:open_output({virtual, Name}, #{backend => Backend}),
    spawn_link(fun() -> midiio_test:flood(Device) end),
    [
        begin
            midiio_test:flush_mailbox(),
            with_ports(Backend, [#{name => keys, direction => input, target => Name}], fun() ->
                ?await({midi, _})
            end)
        end
     || _ <- [1, 2, 3]
    ],
    ?assertEqual({error, not_open}, midiio:drain(keys, 0)).

a_subscriber_that_exits_is_forgotten_case(Backend) ->
    with_ports(Backend, [], fun() ->
        {Subscriber, ok} = midiio_test:run_in_process(fun() -> midiio:subscribe(later) end),
        ?assertEqual([Subscriber], midiio_subscriptions:subscribers(later)),
        exit(Subscriber, kill),
        eventually(fun() -> midiio_subscriptions:all() =:= [] end)
    end).

a_late_subscriber_learns_the_state_and_may_bound_its_mailbox_case(Backend) ->
    Name = unique_name(),
    with_ports(Backend, [#{name => keys, direction => input, target => Name}], fun() ->
        ?assertEqual({ok, disconnected}, midiio:subscribe(keys, #{})),
        {ok, Device} = midiio:open_output({virtual, Name}, #{backend => Backend}),
        ?await({midi_event, keys, connected}),
        %% This also takes a network listener's peer event out of the mailbox.
        assert_no_more(Device),
        Subscribe = fun() -> midiio:subscribe(keys, #{max_queue => 100}) end,
        {Idle, {ok, connected}} = midiio_test:run_in_process(Subscribe),
        {ok, connected} = Subscribe(),
        Sent = [numbered_message(N) || N <- lists:seq(1, 3000)],
        ok = midiio:send_many(Device, Sent),
        eventually(fun() ->
            maps:with([messages, queued], midiio:info(keys)) =:= #{messages => 3001, queued => 0}
        end),
        _ = sys:get_state(keys),
        ?assertEqual({message_queue_len, 100}, process_info(Idle, message_queue_len)),
        ?assertEqual(lists:sublist(Sent, 100), take_midi(100)),
        ?assertEqual({midi_event, keys, {dropped, queue_full, 2900}}, next_message()),
        assert_no_more(Device)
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
log(#{meta := #{midiio_port := _}} = Event, Config) ->
    midiio_test:log(Event, Config);
log(_, _) ->
    ok.

changes_are_logged_once_each_case(Backend) ->
    with_ports(Backend, [], fun() ->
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
            midiio_test:flush_mailbox()
        )
    end).

fifty_replugs_under_traffic_case(Backend) ->
    #{port := Port, device := Device} = midiio_virmidi:first_device(),
    Before = midiio_usage:settled_handles(),
    Ports = [
        #{name => Name, direction => Direction, target => Port}
     || {Name, Direction} <- [{keys, input}, {synth, output}]
    ],
    with_ports(Backend, Ports, fun() ->
        Servers = [whereis(keys), whereis(synth)],
        Player = spawn_link(fun play/0),
        [
            begin
                midiio_virmidi:unplug(),
                [?await({midi_event, Name, disconnected}) || Name <- [keys, synth]],
                midiio_virmidi:plug(),
                [?await({midi_event, Name, connected}) || Name <- [keys, synth]],
                ok = file:write_file(Device, numbered_message(Round)),
                ?assertEqual({midi, numbered_message(Round)}, ?await({midi, _})),
                eventually(fun() -> maps:get(messages, midiio:info(synth)) > 0 end)
            end
         || Round <- lists:seq(1, 50)
        ],
        unlink(Player),
        midiio_test:kill(Player),
        ?assertEqual([], [
            Event
         || {midi_event, _, Event} <- midiio_test:flush_mailbox(), is_atom(Event)
        ]),
        ?assertEqual(Servers, [whereis(keys), whereis(synth)])
    end),
    midiio_usage:await_handles(Before).

play() ->
    true = lists:member(midiio:send(synth, hex("A00102")), [ok, {error, disconnected}]),
    timer:sleep(1),
    play().
