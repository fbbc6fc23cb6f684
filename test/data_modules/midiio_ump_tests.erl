%% Tests the modules for Universal MIDI Packets: encoding, decoding, translation to and from MIDI
%% 1.0, and SysEx reassembly. The test vectors are in test/data/ump-vectors.tsv. It needs no MIDI
%% system.
-module(midiio_ump_tests).
-include("../support/midiio_test.hrl").

vectors_test_() ->
    {ok, Table} = file:read_file(filename:join(midiio_test:root(), "test/data/ump-vectors.tsv")),
    [_Heading | Rows] = [
        binary:split(Row, <<"\t">>, [global])
     || Row <- binary:split(Table, <<"\n">>, [global, trim])
    ],
    [
        {<<Kind/binary, " ", Input/binary>>, fun() -> vector(Kind, hex(Input), bytes(Expected)) end}
     || [Kind, Input, Expected, _] <- Rows
    ].

bytes(<<"-">>) -> <<>>;
bytes(Text) -> hex(Text).

vector(<<"bytes_to_ump">>, Input, Expected) ->
    ?assertMatch({Expected, _}, midiio_ump:from_bytes(Input));
vector(<<"bytes_to_ump2">>, Input, Expected) ->
    ?assertMatch({Expected, _}, midiio_ump:from_bytes(Input, #{protocol => midi2}));
vector(<<"sysex8">>, <<Stream, Payload/binary>>, Expected) ->
    ?assertEqual(Expected, midiio_ump:sysex8(0, Stream, Payload));
vector(<<"ump_to_bytes">>, Input, Expected) ->
    %% The table gives a byte stream, in which a clock may be inside a SysEx, whereas `to_bytes'
    %% returns whole messages.
    {Messages, _} = midiio_stream:feed(Expected, midiio_stream:new()),
    ?assertMatch({Messages, _}, midiio_ump:to_bytes(Input)).

each_packet_has_its_words_test() ->
    [
        ?assertEqual({hex(Words), {ok, Packet}}, {
            midiio_ump:encode(Packet), midiio_ump:decode(hex(Words))
        })
     || {Packet, Words} <- [
            {{system, 1, {song_position, 16257}}, "11F2017F"},
            {{midi1, 2, {program_change, 3, 5}}, "22C30500"},
            {{midi2, 3, {note_off, 1, 60, 16#8000, 0, 0}}, "43813C00 80000000"},
            {{midi2, 0, {note_on, 1, 60, 16#FFFF, 3, 16#1234}}, "40913C03 FFFF1234"},
            {{midi2, 0, {poly_pressure, 2, 60, 1}}, "40A23C00 00000001"},
            {{midi2, 0, {control_change, 0, 7, 2}}, "40B00700 00000002"},
            {{midi2, 0, {program_change, 0, 5, none}}, "40C00000 05000000"},
            {{midi2, 0, {program_change, 0, 5, 130}}, "40C00001 05000102"},
            {{midi2, 0, {channel_pressure, 3, 4}}, "40D30000 00000004"},
            {{midi2, 0, {pitch_bend, 15, 16#80000000}}, "40EF0000 80000000"},
            {{midi2, 0, {registered_controller, 0, 1, 2, 3}}, "40200102 00000003"},
            {{midi2, 0, {assignable_controller, 0, 1, 2, 3}}, "40300102 00000003"},
            {{midi2, 0, {relative_registered_controller, 0, 1, 2, -1}}, "40400102 FFFFFFFF"},
            {{midi2, 0, {relative_assignable_controller, 0, 1, 2, 1}}, "40500102 00000001"},
            {{midi2, 0, {per_note_registered_controller, 0, 60, 200, 3}}, "40003CC8 00000003"},
            {{midi2, 0, {per_note_assignable_controller, 0, 60, 1, 3}}, "40103C01 00000003"},
            {{midi2, 0, {per_note_pitch_bend, 0, 60, 3}}, "40603C00 00000003"},
            {{midi2, 0, {per_note_management, 0, 60, true, false}}, "40F03C02 00000000"},
            {{sysex7, 4, 'end', <<7>>}, "34310700 00000000"},
            {{sysex8, 5, 9, start, <<255>>}, "551209FF 00000000 00000000 00000000"},
            {{raw, hex("00200001")}, "00200001"},
            {{raw, hex("B0000000 11111111 22222222")}, "B0000000 11111111 22222222"}
        ]
    ].

all_sixteen_types_split_by_their_size_test() ->
    Sizes = [1, 1, 1, 2, 2, 4, 1, 1, 2, 2, 2, 3, 3, 4, 4, 4],
    Packets =
        [<<Type:4, 0:(32 * Words - 4)>> || {Type, Words} <- lists:zip(lists:seq(0, 15), Sizes)],
    ?assertEqual({ok, Packets}, midiio_ump:split(Packets)),
    ?assertEqual({error, {truncated, 4}}, midiio_ump:split(hex("20903C40 40903C00"))),
    ?assertEqual({error, {truncated, 0}}, midiio_ump:decode(hex("2090"))),
    ?assertEqual({error, {wrong_length, 4}}, midiio_ump:decode(hex("20903C40 20903C40"))).

packets_that_cannot_be_converted_are_reported_test() ->
    [
        ?assertEqual({[], [{dropped, Why, 1}]}, midiio_ump:to_bytes(hex(Words), Options))
     || {Words, Options, Why} <- [
            {"30070102 03040506", #{}, malformed},
            {"20903C80", #{}, malformed},
            {"40903C00", #{}, malformed},
            {"30160102 03040506", #{}, sysex_aborted},
            {"30310700 00000000", #{}, sysex_orphan},
            {"30020102 00000000", #{max_sysex => 3}, sysex_too_large},
            {"30020102 00000000", #{sysex_framing => inclusive}, malformed},
            {"3003F001 F7000000", #{}, malformed},
            {"40603C00 00000003", #{}, untranslatable},
            {"21903C40", #{group => 0}, other_group}
        ]
    ],
    ?assertEqual({[], []}, midiio_ump:to_bytes(hex("00200001"))),
    ?assertEqual({<<>>, [{dropped, sysex_aborted, 1}]}, midiio_ump:from_bytes(hex("F001"))).

widening_keeps_state_test() ->
    Widen =
        fun(Bytes, Options) -> midiio_ump:from_bytes(hex(Bytes), Options#{protocol => midi2}) end,
    ?assertEqual({hex("40803C00 80000000"), []}, Widen("903C00", #{})),
    ?assertEqual({<<>>, [{dropped, incomplete, 1}]}, Widen("B06500 6400 060C", #{})),
    ?assertEqual({hex("40200000 18000000"), []}, Widen("B06500 6400 060C", #{flush => true})),
    ?assertEqual(
        {hex("40200000 18000000 40903C00 80000000"), []}, Widen("B06500 6400 060C 903C40", #{})
    ),
    ?assertEqual(
        {hex("40200000 18000000 40200000 18040000"), []}, Widen("B06500 6400 060C 2600 2601", #{})
    ),
    ?assertEqual({hex("40B00600 18000000"), []}, Widen("B0060C", #{})).

widened(Text) ->
    {Packets, []} = midiio_ump:from_bytes(hex(Text), #{protocol => midi2}),
    Packets.

a_reset_deselects_the_parameter_test() ->
    DataEntry = "40B00600 18000000 40B02600 00000000",
    ?assertEqual(hex("40B07900 00000000" ++ DataEntry), widened("B06500 6400 7900 060C 2600")),
    ?assertEqual(hex("40B07900 00000000" ++ DataEntry), widened("B06301 6202 7900 060C 2600")),
    ?assertEqual(
        hex("40200000 04000000 10FF0000" ++ DataEntry), widened("B06500 6400 0602 FF 060C 2600")
    ).

only_the_first_32_registered_parameters_are_extended_with_zeros_test() ->
    ?assertEqual(hex("40200002 98000000"), widened("B06500 6402 064C 2600")),
    ?assertEqual(hex("40203D1F FFFC0000"), widened("B0653D 641F 067F 267F")),
    ?assertEqual(hex("40200020 9800C006"), widened("B06500 6420 064C 2600")),
    ?assertEqual(hex("40300002 9800C006"), widened("B06300 6202 064C 2600")).

a_translator_keeps_groups_apart_test() ->
    Up = midiio_ump_translator:new(midi2),
    ?assertEqual(
        {hex("10F80000"), []},
        midiio_ump_translator:feed(hex("20B00001 21B06500 21B06400 21B0060C 10F80000"), Up)
    ),
    ?assertEqual(
        {hex("42C00000 05000000 40C00001 05000100"), []},
        midiio_ump_translator:feed(hex("22C00500 20C00500"), Up)
    ),
    ?assertEqual(hex("41200000 18000000"), midiio_ump_translator:flush(Up)),
    {<<>>, []} = midiio_ump_translator:feed(hex("20B00001"), Up),
    ?assertEqual([{dropped, incomplete, 1}], midiio_ump_translator:reset(Up)),
    Down = midiio_ump_translator:new(midi1),
    ?assertEqual(
        {hex("23903C01"), [{dropped, untranslatable, 1}]},
        midiio_ump_translator:feed(hex("43903C00 00000000 40F03C03 00000000"), Down)
    ).

an_assembler_is_bounded_and_can_be_reset_test() ->
    Assembler = midiio_ump_assembler:new(#{max_streams => 1}),
    Feed = fun(Words) -> midiio_ump_assembler:feed(hex(Words), Assembler) end,
    ?assertEqual([hex("10F80000")], Feed("30110100 00000000 10F80000")),
    ?assertError(badarg, Feed("30310200 00000000 30")),
    ?assertEqual([{dropped, sysex_evicted, 1}], Feed("501200FF 00000000 00000000 00000000")),
    ?assertEqual([{sysex8, 0, 0, <<255, 254>>}], Feed("503200FE 00000000 00000000 00000000")),
    [] = Feed("30110100 00000000"),
    ?assertEqual([{dropped, sysex_aborted, 1}], midiio_ump_assembler:reset(Assembler)),
    ?assertEqual([{dropped, sysex_orphan, 1}], Feed("30310200 00000000")).
