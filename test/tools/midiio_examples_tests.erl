%% Runs the programs in examples/. They use `loopback', except the demo, which chooses its own
%% backend.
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
    {ok, Keys} = midiio:open_output({virtual, unique_name()}, #{backend => loopback}),
    [Bass, Lead] = [element(1, open_pair(loopback, #{format => full}, #{})) || _ <- [1, 2]],
    {ok, Split} =
        apply(keyboard_split, start_link, [midiio:info(Port) || Port <- [Keys, Bass, Lead]]),
    ok = midiio:send(Keys, hex("903064")),
    ?await({midi, Bass, <<16#90, 16#30, 16#64>>, _}),
    midiio_test:kill(whereis(keys)),
    ?await({midi, Bass, <<16#80, 16#30, 0>>, _}),
    ok = midiio:send_many(Keys, [hex("903B64"), hex("903C64")]),
    ok = midiio:close(Keys),
    [
        ?await({midi, Synth, Bytes, _})
     || {Synth, Text} <- [{Bass, "903B64"}, {Lead, "903C64"}, {Bass, "803B00"}, {Lead, "803C00"}],
        Bytes <- [hex(Text)]
    ],
    ok = gen_server:stop(Split),
    ?assertEqual([], midiio_test:flush_mailbox()).

the_step_sequencer_plays_its_pattern_and_stops_clean_case(_) ->
    {_, Out} = open_pair(loopback),
    Sequencer = step_sequencer:start_link(Out, 600, [60, rest, 67]),
    ?assertEqual([hex(M) || M <- ["903C64", "803C00", "904364", "804300", "903C64"]], take_midi(5)),
    ok = step_sequencer:stop(Sequencer),
    ok = midiio:drain(Out, ?TIMEOUT),
    ?assertMatch({midi, <<16#80, _, 0>>}, lists:last(midiio_test:flush_mailbox())).

the_looper_repeats_its_first_layer_and_adds_the_overdub_case(_) ->
    {ok, Keys} = midiio:open_output({virtual, unique_name()}, #{backend => loopback}),
    {ok, Played} = midiio:open_input(midiio:info(Keys), #{format => full, decode => true}),
    {Heard, Synth} = open_pair(loopback, #{format => full, decode => true}, #{}),
    {ok, Clock} = midiio_clock:start_link(#{tempo => 400}),
    ok = midiio_clock:subscribe(Clock),
    ok = midiio_clock:start(Clock),
    Looper = #{keys => midiio:info(Keys), synth => Synth, clock => Clock, bars => 1},
    Record = fun(Notes) ->
        {ok, _, First} = looper:record(Looper),
        [
            ok = midiio_clock:send_at_beat(Clock, Keys, First + Beat + Delay, Message)
         || {Key, Beat} <- Notes,
            {Delay, Message} <- [{0, {note_on, 0, Key, 64}}, {0.5, {note_off, 0, Key, 0}}]
        ],
        ?await({midi_clock, _, {beat, First, _}}),
        First
    end,
    First = Record([{60, 0}, {62, 2}]),
    ?assertEqual(First + 4, Record([{72, 1}])),
    ok = midiio_clock:set_tempo(Clock, 480),
    NextNote = fun(In) ->
        {midi, _, {_, _, Key, _}, Time} = ?await({midi, In, {note_on, _, _, _}, _}),
        {Key, midiio_clock:beat_at(Clock, Time)}
    end,
    Originals = [NextNote(Played) || _ <- lists:seq(1, 3)],
    Repeats = [NextNote(Heard) || _ <- lists:seq(1, 11)],
    ?assertEqual([60, 62, 60, 72, 62, 60, 72, 62, 60, 72, 62], [Key || {Key, _} <- Repeats]),
    [
        begin
            Beats = proplists:get_all_values(Key, Repeats),
            Delays = [Beat - Original - 4 * Turn || {Turn, Beat} <- lists:enumerate(Beats)],
            %% No repeat is over a tick early, and a busy machine delays only some of them.
            ?assertMatch(Least when Least > -1 / 960 andalso Least < 0.05, lists:min(Delays)),
            ?assertMatch(Most when Most < 1, lists:max(Delays))
        end
     || {Key, Original} <- Originals
    ],
    ok = midiio_clock:stop(Clock),
    ok = midiio_clock:close(Clock).

the_librarian_backs_up_and_restores_case(_) ->
    [{_, ToSynth}, {In, FromSynth}] = [open_pair(loopback), open_pair(loopback)],
    Path = filename:join(midiio_test:scratch_dir(), "bank.syx"),
    Patches = [<<16#F0, 16#7D, 2, N, 16#F7>> || N <- [1, 2, 3]],
    Request = hex("F07D01F7"),
    Test = self(),
    spawn_link(fun() -> Test ! patch_librarian:back_up(ToSynth, In, Request, 3, Path) end),
    ?assertEqual([Request], take_midi(1)),
    ok = midiio:send_many(FromSynth, Patches),
    ?assertEqual(ok, next_message()),
    ok = patch_librarian:restore(ToSynth, Path),
    ?assertEqual(Patches, take_midi(3)).
