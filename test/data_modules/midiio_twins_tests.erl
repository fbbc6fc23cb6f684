%% Which of its namesakes a supervised port returns to.
-module(midiio_twins_tests).
-include("../support/midiio_test.hrl").

port({Serial, Socket}) ->
    Facts = maps:from_list([{socket, Socket} | [{serial, Serial} || Serial =/= none]]),
    #{id => Socket, name => twin, direction => output, device => Facts#{product => twin}}.

%% All that were there go, and then some come.
choice([Own | _] = Before, Rivals, After) ->
    Found = midiio_twins:found(port(Own), lists:map(fun port/1, Before), midiio_twins:new()),
    Empty = lists:foldl(fun(P, T) -> midiio_twins:changed(removed, port(P), T) end, Found, Before),
    Claims = [{How, midiio_twins:key(port(Rival))} || {How, Rival} <- Rivals],
    Chosen = midiio_twins:choose(lists:map(fun port/1, After), Claims, Empty),
    [Port || Port <- After, lists:member(port(Port), Chosen)].

choices_test_() ->
    [
        {Title, ?_assertEqual(Expected, choice(Before, Rivals, After))}
     || {Title, Before, Rivals, After, Expected} <- [
            {"by serial", [{a, 1}, {b, 2}], [], [{b, 1}, {a, 2}], [{a, 2}]},
            {"not the twin in our socket", [{a, 1}, {b, 2}], [], [{b, 1}], []},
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

a_device_whose_going_was_not_announced_is_replaced_test() ->
    [Own, New] = [port({a, 1}), port({c, 2})],
    Gone = midiio_twins:gone(midiio_twins:found(Own, [Own], midiio_twins:new())),
    ?assertEqual([New], midiio_twins:choose([New], [], midiio_twins:changed(added, New, Gone))).
