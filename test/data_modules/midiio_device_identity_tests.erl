%% Tests how a supervised port chooses among devices with the same name when it reconnects. A device
%% is written `{Serial, UsbSocket}'. The tests need no MIDI system.
-module(midiio_device_identity_tests).
-include("../support/midiio_test.hrl").

port({none, Socket}) -> port(Socket, #{});
port({Serial, Socket}) -> port(Socket, #{serial => Serial}).

port(Socket, Attributes) ->
    Device = Attributes#{socket => Socket, product => twin},
    #{id => Socket, name => twin, direction => output, device => Device}.

%% The port is connected to the first device of `Before'. All of those are unplugged, and the
%% devices of `After' are plugged in. `OtherPorts' are the claims of other supervised ports. Returns
%% the devices to which the port may reconnect.
choice([Own | _] = Before, OtherPorts, After) ->
    Found = midiio_device_identity:opened(
        port(Own), lists:map(fun port/1, Before), midiio_device_identity:new()
    ),
    Empty = lists:foldl(
        fun(P, T) -> midiio_device_identity:port_changed(removed, port(P), T) end, Found, Before
    ),
    Claims = [{How, midiio_device_identity:key(port(Device))} || {How, Device} <- OtherPorts],
    Chosen = midiio_device_identity:choose(lists:map(fun port/1, After), Claims, Empty),
    [Port || Port <- After, lists:member(port(Port), Chosen)].

choices_test_() ->
    [
        {Title, ?_assertEqual(Expected, choice(Before, OtherPorts, After))}
     || {Title, Before, OtherPorts, After, Expected} <- [
            {"by serial", [{a, 1}, {b, 2}], [], [{b, 1}, {a, 2}], [{a, 2}]},
            {"not the identical device in our socket", [{a, 1}, {b, 2}], [], [{b, 1}], []},
            {"by socket", [{none, 1}, {none, 2}], [], [{none, 2}, {none, 1}], [{none, 1}]},
            {"one serial, by socket", [{a, 1}, {a, 2}], [], [{a, 2}], []},
            {"either could have moved", [{a, 1}, {a, 2}], [], [{a, 3}], []},
            {"only ours can have moved", [{a, 1}, {a, 2}], [], [{a, 2}, {a, 3}], [{a, 3}]},
            {"a replacement", [{a, 1}], [], [{c, 3}], [{c, 3}]},
            {"the replacement in our socket", [{a, 1}], [], [{c, 3}, {d, 1}], [{d, 1}]},
            {"another waits for it", [{a, 1}], [{waiting, {c, 2}}], [{c, 1}], []},
            {"another holds it", [{none, 1}], [{holding, {none, 2}}], [{none, 2}], []}
        ]
    ].

a_device_whose_removal_was_not_announced_is_replaced_test() ->
    [Own, New] = [port({a, 1}), port({c, 2})],
    Gone = midiio_device_identity:disconnected(
        midiio_device_identity:opened(Own, [Own], midiio_device_identity:new())
    ),
    ?assertEqual(
        [New],
        midiio_device_identity:choose(
            [New], [], midiio_device_identity:port_changed(added, New, Gone)
        )
    ).
