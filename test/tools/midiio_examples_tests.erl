-module(midiio_examples_tests).
-include("../support/midiio_test.hrl").

examples_test_() -> midiio_test:cases(?MODULE, [loopback]).

the_demo_says_what_it_used_and_what_arrived_case(_) ->
    {0, Lines} =
        midiio_program:run("make", ["--no-print-directory", "-C", midiio_test:root(), "demo"]),
    [
        midiio_test:assert_contains(Lines, Part)
     || Part <- ["Using the ", "F07E7F0901F7", "{note_on,0,72,100}", "All 9 messages"]
    ].

the_keyboard_split_routes_and_releases_case(_) ->
    logger:set_module_level(midiio_port, none),
    {ok, Keys} = midiio:open_output({virtual, name()}, #{backend => loopback}),
    [Bass, Lead] = [element(1, pair(loopback, #{format => full}, #{})) || _ <- [1, 2]],
    {ok, Split} =
        apply(keyboard_split, start_link, [midiio:info(Port) || Port <- [Keys, Bass, Lead]]),
    ok = midiio:send_many(Keys, [hex("903B64"), hex("903C64")]),
    ok = midiio:close(Keys),
    [
        ?await({midi, Synth, Bytes, _})
     || {Synth, Text} <- [{Bass, "903B64"}, {Lead, "903C64"}, {Bass, "803B00"}, {Lead, "803C00"}],
        Bytes <- [hex(Text)]
    ],
    ok = gen_server:stop(Split),
    ?assertEqual([], midiio_test:mailbox()).

the_step_sequencer_plays_its_pattern_and_stops_clean_case(_) ->
    {_, Out} = pair(loopback),
    Sequencer = step_sequencer:start_link(Out, 600, [60, rest, 67]),
    ?assertEqual([hex(M) || M <- ["903C64", "803C00", "904364", "804300", "903C64"]], take(5)),
    ok = step_sequencer:stop(Sequencer),
    ok = midiio:drain(Out, ?PATIENCE),
    ?assertMatch({midi, <<16#80, _, 0>>}, lists:last(midiio_test:mailbox())).

the_clock_ticks_and_does_not_drift_case(_) ->
    {_, Out} = pair(loopback),
    ok = midi_clock:run(Out, 600, 2),
    ?assertEqual([hex("FA")] ++ lists:duplicate(48, hex("F8")) ++ [hex("FC")], take(50)),
    ?assertEqual(3600000000000, midi_clock:tick_time(0, 133, 133 * 60 * 24)).
