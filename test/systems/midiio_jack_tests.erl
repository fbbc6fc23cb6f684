%% With a real JACK server and other people's clients.
-module(midiio_jack_tests).
-include("../support/midiio_test.hrl").

-import(midiio_program, [start/2, line/1]).
-import(midiio_test, [open_when_there/2]).

jack_test_() -> midiio_test:cases(?MODULE, [jack]).

jack_midi_dump_sees_what_was_sent_case(jack) ->
    Name = name(),
    Dump = start("stdbuf", ["-oL", "jack_midi_dump", Name]),
    Out = open_when_there(Name, #{backend => jack}),
    %% Its own buffer is small, so it gets one period's worth at a time.
    Rounds = [
        [hex("903C64"), hex("F8"), sysex(1000)] | [
            [numbered(R * 90 + N) || N <- lists:seq(1, 90)]
         || R <- lists:seq(1, 10)
        ]
    ],
    [
        begin
            ok = midiio:send_many(Out, Round),
            ?assertEqual(Round, [dumped(Dump) || _ <- Round])
        end
     || Round <- Rounds
    ],
    midiio_program:signal(Dump, 'INT'),
    ?await({midi_event, Out, disconnected}).

dumped(Dump) ->
    {match, [Bytes]} =
        re:run(line(Dump), "^ *\\d+:((?: [0-9a-f]{2}\\b)+)", [{capture, [1], binary}]),
    hex(Bytes).

events_are_placed_at_frames_not_at_periods_case(jack) ->
    Name = name(),
    Peer = midiio_program:peer("jack_peer.py", [Name]),
    {ok, Out} = midiio:open_output(Name, #{backend => jack}),
    Start = now_ns() + 100000000,
    [ok = midiio:send_at(Out, Start + N * 1000000, numbered(N)) || N <- lists:seq(1, 200)],
    Frames = [element(1, string:to_integer(line(Peer))) || _ <- lists:seq(1, 200)],
    Gaps = [Later - Earlier || {Earlier, Later} <- lists:zip(lists:droplast(Frames), tl(Frames))],
    %% A millisecond is 48 frames. Events at the starts of periods would be 0 or 256 apart.
    ?assert(length([Gap || Gap <- Gaps, abs(Gap - 48) =< 1]) > 50, Gaps).

%% JACK mixes nothing into an input while a port that it had at the period's start is gone. The slow
%% peer runs before us, so that a closing falls into that time.
closing_an_output_costs_the_others_on_its_input_nothing_case(jack) ->
    {In, Out} = pair(jack),
    Peer = midiio_program:peer("jack_peer.py", [name()]),
    [midiio_program:order(Peer, Line) || Line <- [["to ", maps:get(id, midiio:info(In))], "slow"]],
    [
        begin
            Other = midiio_test:beside(Out, #{}),
            Sent = [numbered(N) || N <- lists:seq(1, 1000)],
            ok = midiio:send_many(Out, Sent),
            ok = midiio:close(Other),
            ?assertEqual(Sent, take(length(Sent)))
        end
     || _ <- lists:seq(1, 3)
    ],
    midiio_program:tell(Peer, "quit"),
    {0, _} = midiio_program:finish(Peer).

fluidsynth_renders_a_chord_case(jack) ->
    {Synth, Wave} = midiio_program:fluidsynth("fluid"),
    Out = open_when_there("fluid", #{backend => jack}),
    Peak = fun() ->
        lists:max([
            0 | [abs(Sample) || <<Sample:16/signed-little>> <= element(2, file:read_file(Wave))]
        ])
    end,
    eventually(fun() -> filelib:file_size(Wave) > 0 end),
    ?assert(Peak() < 10),
    ok = midiio:send_many(Out, [<<16#90, Note, 110>> || Note <- [60, 64, 67]]),
    eventually(fun() -> Peak() > 500 end),
    midiio_program:tell(Synth, "quit"),
    ?assertMatch({0, _}, midiio_program:finish(Synth)).

