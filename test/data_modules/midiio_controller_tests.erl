%% Tests `midiio_controller', which converts between Control Change messages and 14-bit controllers,
%% RPNs and NRPNs. It needs no MIDI system.
-module(midiio_controller_tests).
-include("../support/midiio_test.hrl").

feed_all(Messages, State) ->
    {Items, Last} = lists:mapfoldl(fun midiio_controller:feed/2, State, Messages),
    lists:append(Items) ++ element(1, midiio_controller:flush(Last)).

what_is_split_joins_again_test() ->
    Terms =
        [{control_change_14, 3, C, V} || C <- [0, 7, 31], V <- [0, 129, 16383]] ++
            [{Kind, 15, N, V} || Kind <- [rpn, nrpn], N <- [0, 300, 16382], V <- [0, 8193]] ++
            [{Kind, 0, 5, Step} || Kind <- [rpn_step, nrpn_step], Step <- [1, -1]],
    Messages = lists:flatmap(fun midiio_controller:encode/1, Terms),
    ?assertEqual(Terms, feed_all(Messages, midiio_controller:new())).

the_messages_are_the_standard_ones_test() ->
    ?assertEqual(
        [{control_change, 0, C, V} || {C, V} <- [{101, 0}, {100, 2}, {6, 64}, {38, 1}]],
        midiio_controller:encode({rpn, 0, 2, 8193})
    ),
    ?assertError(badarg, midiio_controller:encode({control_change_14, 0, 32, 0})).

channels_stay_apart_and_other_messages_pass_test() ->
    ?assertEqual(
        [
            clock,
            {control_change_14, 0, 1, 257},
            {control_change, 0, 7, 9},
            {control_change_14, 1, 1, 384},
            {note_on, 1, 60, 1}
        ],
        feed_all(
            [hex(M) || M <- ["B00102", "B10103", "F8", "B02101", "B00709", "913C01"]],
            midiio_controller:new(#{pairs => [1]})
        )
    ).

a_reset_deselects_the_parameter_test() ->
    State = midiio_controller:new(#{pairs => []}),
    Joined = fun(Texts) -> feed_all([hex(Text) || Text <- Texts], State) end,
    DataEntry = [{control_change, 0, 6, 12}, {control_change, 0, 38, 0}],
    [
        ?assertEqual([Term | DataEntry], Joined(Select ++ [Reset, "B0060C", "B02600"]))
     || Select <- [["B06500", "B06400"], ["B06301", "B06202"]],
        {Reset, Term} <- [{"B07900", {control_change, 0, 121, 0}}, {"FF", reset}]
    ],
    ?assertEqual([{rpn, 0, 0, 1536}, reset], Joined(["B06500", "B06400", "B0060C", "FF"])),
    ?assertEqual(
        [{control_change, 1, 121, 0}, {rpn, 0, 0, 1536}],
        Joined(["B06500", "B06400", "B17900", "B0060C", "B02600"])
    ).
