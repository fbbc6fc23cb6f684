%% Tests `midiio_port_monitor' on `loopback', with ports on this node and on another.
-module(midiio_port_monitor_tests).
-include("../support/midiio_test.hrl").

port_monitor_test_() -> midiio_test:cases(?MODULE, [loopback]).

%% Starts a process that keeps a monitor, and passes on its events and the unknown messages.
watch(Server) ->
    Test = self(),
    Pid = spawn_link(fun() ->
        {ok, Monitor} = midiio_port_monitor:start(Server, #{}),
        Test ! {self(), started},
        _ = monitor(process, Test),
        pass_on(Test, Monitor)
    end),
    expect(Pid, [started]),
    Pid.

pass_on(Test, Monitor) ->
    receive
        {'DOWN', _, process, Test, _} ->
            ok;
        Message ->
            case midiio_port_monitor:handle_info(Message, Monitor) of
                {Events, Next} ->
                    [Test ! {self(), Event} || Event <- Events],
                    pass_on(Test, Next);
                unknown ->
                    Test ! {self(), {unknown, Message}},
                    pass_on(Test, Monitor)
            end
    end.

expect(Watcher, Events) -> ?assertEqual(Events, [element(2, ?await({Watcher, _})) || _ <- Events]).

open_device(Name) ->
    {ok, Device} = midiio:open_input({virtual, Name}, #{backend => loopback}),
    Device.

each_outage_of_a_local_port_is_reported_once_case(_) ->
    Name = unique_name(),
    Port = #{name => synth, direction => output, target => Name},
    midiio_port_tests:with_ports(loopback, [Port], fun() ->
        Watcher = watch(synth),
        Device = open_device(Name),
        expect(Watcher, [connected]),
        midiio_test:kill(whereis(synth)),
        expect(Watcher, [disconnected, connected]),
        midiio_port_tests:start_application(loopback, [Port]),
        expect(Watcher, [disconnected, connected]),
        ok = midiio:close(Device),
        expect(Watcher, [disconnected]),
        Others = [
            {'DOWN', make_ref(), process, whereis(synth), normal},
            {timeout, make_ref(), check},
            {midi_event, other, connected},
            {midi_event, synth, {dropped, queue_full, 1}},
            {midi, hex("F8")}
        ],
        [Watcher ! Other || Other <- Others],
        expect(Watcher, [{unknown, Other} || Other <- Others])
    end).

a_port_outside_the_application_is_subscribed_to_again_case(_) ->
    Name = unique_name(),
    Device = open_device(Name),
    midiio_port_tests:with_ports(loopback, [], fun() ->
        Spec = #{name => synth, direction => output, target => Name, backend => loopback},
        {ok, Port} = midiio_port:start_link(Spec),
        Watcher = watch(Port),
        midiio_port_tests:start_application(loopback, []),
        expect(Watcher, [unsubscribed, connected]),
        %% This stands for an event of an equally named port on another node.
        Watcher ! {midi_event, synth, disconnected},
        expect(Watcher, [disconnected, connected]),
        ok = midiio:close(Device),
        expect(Watcher, [disconnected]),
        ok = gen_server:stop(Port)
    end).

a_remote_port_is_followed_through_splits_and_restarts_case(_) ->
    midiio_nodes_tests:with_two_nodes(fun(Server, ServerNode, Client) ->
        ok = peer:call(Server, midiio_nodes_tests, start_application, [], ?TIMEOUT),
        ok = peer:call(Client, ?MODULE, follow_remote_port, [ServerNode], 4 * ?TIMEOUT)
    end).

follow_remote_port(Node) ->
    Watcher = watch({keys, Node}),
    Outages = [
        {disconnected, fun() -> true = erlang:disconnect_node(Node) end},
        {disconnected, fun() ->
            ok = erpc:call(Node, application, stop, [midiio]),
            ok = erpc:call(Node, midiio_nodes_tests, start_application, [])
        end},
        {unsubscribed, fun() ->
            ok = application:stop(midiio),
            ok = application:start(midiio)
        end}
    ],
    [
        begin
            Outage(),
            expect(Watcher, [Event, connected]),
            midiio_test:await_info({synth, Node}, connected, true),
            ok = midiio:send({synth, Node}, hex("F8")),
            ?assertMatch({_, {unknown, {midi, keys, <<16#F8>>, _}}}, ?await({Watcher, _}))
        end
     || {Event, Outage} <- Outages
    ],
    ok.
