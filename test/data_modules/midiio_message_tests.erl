%% Tests `midiio_message', which encodes and decodes MIDI 1.0 messages, and `midiio_stream', which
%% splits a byte stream into messages. It needs no MIDI system.
-module(midiio_message_tests).
-include("../support/midiio_test.hrl").

each_message_has_its_bytes_test() ->
    [
        ?assertEqual({hex(Bytes), {ok, Message}}, {
            midiio_message:encode(Message), midiio_message:decode(hex(Bytes))
        })
     || {Message, Bytes} <- [
            {{note_off, 0, 60, 64}, "803C40"},
            {{note_on, 15, 60, 0}, "9F3C00"},
            {{poly_pressure, 1, 2, 3}, "A10203"},
            {{control_change, 2, 7, 127}, "B2077F"},
            {{program_change, 3, 5}, "C305"},
            {{channel_pressure, 4, 65}, "D441"},
            {{pitch_bend, 5, 8193}, "E50140"},
            {{sysex, <<1, 2>>}, "F00102F7"},
            {{quarter_frame, 3, 5}, "F135"},
            {{song_position, 16257}, "F2017F"},
            {{song_select, 9}, "F309"},
            {tune_request, "F6"},
            {clock, "F8"},
            {start, "FA"},
            {continue, "FB"},
            {stop, "FC"},
            {active_sensing, "FE"},
            {reset, "FF"}
        ]
    ].

each_fault_has_its_reason_test() ->
    [
        ?assertEqual({error, Reason}, midiio_message:decode(hex(Bytes)))
     || {Bytes, Reason} <- [
            {"", empty},
            {"3C", {no_status, 16#3C}},
            {"F9", {unsupported_status, 16#F9}},
            {"903C", {wrong_length, 3}},
            {"903C80", {bad_data_byte, 2}},
            {"F001", {unterminated_sysex, 0}}
        ]
    ].

a_stream_is_immutable_test() ->
    {[], Begun} = midiio_stream:feed(hex("F001"), midiio_stream:new(#{max_sysex => 5})),
    ?assertMatch(
        {[<<16#F8>>, <<16#F0, 1, 2, 16#F7>>], _}, midiio_stream:feed(hex("F802F7"), Begun)
    ),
    ?assertMatch(
        {[{dropped, malformed, 1}, <<16#F0, 1, 3, 16#F7>>], _},
        midiio_stream:feed(hex("FD03F7"), Begun)
    ),
    ?assertMatch(
        {[{dropped, sysex_aborted, 1}, <<16#F0, 16#F7>>], _}, midiio_stream:feed(hex("F0F7"), Begun)
    ),
    ?assertMatch({[{dropped, sysex_too_large, 1}], _}, midiio_stream:feed(hex("020304F7"), Begun)),
    {[{dropped, sysex_timeout, 1}], Expired} = midiio_stream:expire(Begun),
    ?assertMatch({[<<16#F6>>], _}, midiio_stream:feed(hex("02F7F6"), Expired)).

an_endless_sysex_is_reported_once_and_not_buffered_test() ->
    Chunk = binary:copy(<<1>>, 1 bsl 20),
    {Items, Stream} = lists:mapfoldl(
        fun midiio_stream:feed/2, midiio_stream:new(), [<<16#F0>> | lists:duplicate(64, Chunk)]
    ),
    ?assertEqual([{dropped, sysex_too_large, 1}], lists:append(Items)),
    ?assert(erlang:external_size(Stream) < 100).

note_names_and_numbers_are_inverses_test() ->
    Names = [midiio_message:note_name(Note) || Note <- lists:seq(0, 127)],
    ?assertEqual(lists:seq(0, 127), lists:map(fun midiio_message:note_number/1, Names)),
    ?assertEqual(["C-1", "C#4", "A4", "G9"], [lists:nth(N + 1, Names) || N <- [0, 61, 69, 127]]),
    Spellings = [<<"Db4">>, "c#4", "bb3", "b3", "Cb4", "B#3", "B#-2"],
    ?assertEqual(
        [61, 61, 58, 59, 59, 60, 0], lists:map(fun midiio_message:note_number/1, Spellings)
    ).

anything_but_a_note_is_refused_test() ->
    [
        midiio_test:assert_contains(
            midiio_test:badarg_text(fun() -> midiio_message:note_number(Name) end), "C-1 to G9"
        )
     || Name <- ["", "C", "H4", "C##4", "C4 ", "C10", "G#9", "Cb-1", "#4", <<255, $4>>, 60, c4]
    ],
    [?assertError(badarg, midiio_message:note_name(Note)) || Note <- [-1, 128, 60.0, "C4"]].
