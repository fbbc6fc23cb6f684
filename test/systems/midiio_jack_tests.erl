%% Tests the `jack' backend against other JACK clients: jack_midi_dump, FluidSynth and
%% test/peers/jack_peer.py. It needs a JACK server: run `make test-jack'.
-module(midiio_jack_tests).
-include("../support/midiio_test.hrl").

-import(midiio_program, [start/2, read_line/1]).
-import(midiio_test, [open_with_retry/2]).

jack_test_() -> midiio_test:cases(?MODULE, [jack]).

jack_midi_dump_sees_what_was_sent_case(jack) ->
    Name = unique_name(),
    Dump = start("stdbuf", ["-oL", "jack_midi_dump", Name]),
    Out = open_with_retry(Name, #{backend => jack}),
    %% jack_midi_dump has a small buffer, so it is sent one period's worth at a time.
    Rounds = [
        [hex("903C64"), hex("F8"), sysex(1000)] | [
            [numbered_message(R * 90 + N) || N <- lists:seq(1, 90)]
         || R <- lists:seq(1, 10)
        ]
    ],
    [
        begin
            ok = midiio:send_many(Out, Round),
            ?assertEqual(Round, [read_dump(Dump) || _ <- Round])
        end
     || Round <- Rounds
    ],
    midiio_program:signal(Dump, 'INT'),
    ?await({midi_event, Out, disconnected}).

read_dump(Dump) ->
    {match, [Bytes]} =
        re:run(read_line(Dump), "^ *\\d+:((?: [0-9a-f]{2}\\b)+)", [{capture, [1], binary}]),
    hex(Bytes).

events_are_placed_at_frames_not_at_periods_case(jack) ->
    Name = unique_name(),
    Peer = midiio_program:start_peer("jack_peer.py", [Name]),
    {ok, Out} = midiio:open_output(Name, #{backend => jack}),
    Start = now_ns() + 100000000,
    [ok = midiio:send_at(Out, Start + N * 1000000, numbered_message(N)) || N <- lists:seq(1, 200)],
    Frames = [element(1, string:to_integer(read_line(Peer))) || _ <- lists:seq(1, 200)],
    Gaps = [Later - Earlier || {Earlier, Later} <- lists:zip(lists:droplast(Frames), tl(Frames))],
    %% A millisecond is 48 frames. Events at the starts of periods would be 0 or 256 apart.
    ?assert(length([Gap || Gap <- Gaps, abs(Gap - 48) =< 1]) > 50, Gaps).

%% JACK delivers nothing to an input in a period during which one of its source ports disappears.
%% The slow peer runs before our client, so that the output closes within that window.
closing_an_output_loses_no_message_of_another_on_the_same_input_case(jack) ->
    {In, Out} = open_pair(jack),
    Peer = midiio_program:start_peer("jack_peer.py", [unique_name()]),
    [
        midiio_program:command(Peer, Line)
     || Line <- [["to ", maps:get(id, midiio:info(In))], "slow"]
    ],
    [
        begin
            Other = midiio_test:open_another(Out, #{}),
            Sent = [numbered_message(N) || N <- lists:seq(1, 1000)],
            ok = midiio:send_many(Out, Sent),
            ok = midiio:close(Other),
            ?assertEqual(Sent, take_midi(length(Sent)))
        end
     || _ <- lists:seq(1, 3)
    ],
    midiio_program:send_line(Peer, "quit"),
    {0, _} = midiio_program:finish(Peer).

a_port_whose_name_is_not_utf8_opens_case(jack) ->
    Name = unique_name(),
    Peer = midiio_program:start_peer("jack_peer.py", [Name, "E9"]),
    Id = <<Name/binary, ":in", 16#FFFD/utf8, "E9">>,
    ?assert(lists:member(Id, midiio_test:port_names(outputs, jack))),
    {ok, _} = midiio:open_input(<<Name/binary, ":out">>, #{backend => jack}),
    midiio_program:command(Peer, "raw 903C64"),
    ?assertEqual([hex("903C64")], take_midi(1)),
    {ok, Out} = midiio:open_output({id, Id}, #{backend => jack}),
    ok = midiio:send(Out, hex("C005")),
    midiio_test:assert_contains(read_line(Peer), " c005"),
    midiio_program:send_line(Peer, "quit"),
    {0, _} = midiio_program:finish(Peer).

fluidsynth_renders_a_chord_case(jack) ->
    {Synth, Wave} = midiio_program:start_fluidsynth("fluid"),
    Out = open_with_retry("fluid", #{backend => jack}),
    Peak = fun() ->
        lists:max([
            0 | [abs(Sample) || <<Sample:16/signed-little>> <= element(2, file:read_file(Wave))]
        ])
    end,
    eventually(fun() -> filelib:file_size(Wave) > 0 end),
    ?assert(Peak() < 10),
    ok = midiio:send_many(Out, [<<16#90, Note, 110>> || Note <- [60, 64, 67]]),
    eventually(fun() -> Peak() > 500 end),
    midiio_program:send_line(Synth, "quit"),
    ?assertMatch({0, _}, midiio_program:finish(Synth)).

