-module(midiio_file_tests).
-include("../support/midiio_test.hrl").

every_event_reads_back_test() ->
    Texts = [text, copyright, track_name, instrument_name, lyric, marker, cue_point, device_name],
    Events =
        [{Kind, <<"caf", 233>>} || Kind <- [program_name, sequencer_specific | Texts]] ++
            [
                {sequence_number, 258}, {channel_prefix, 15}, {port, 1}, {tempo, 1},
                {smpte_offset, 1, 2, 3, 4, 5}, {time_signature, 6, 8, 24, 8},
                {key_signature, -3, minor}, {meta, 96, <<1>>}, {note_on, 0, 1, 0}, {sysex, <<1>>},
                {note_on, 0, 2, 1}, {sysex_start, <<2>>}, {escape, <<3, 16#F7>>}, end_of_track
            ],
    Song = #{
        format => 1,
        division => {smpte, 25, 40},
        tracks => [lists:enumerate(Events)],
        chunks => [{<<"XFIH">>, <<1, 2>>}],
        warnings => []
    },
    ?assertEqual({ok, Song}, midiio_file:decode(midiio_file:encode(Song))),
    ?assertEqual(
        [hex("900100"), hex("F001F7"), hex("900201"), hex("F00203F7")],
        [Bytes || {_, Bytes} <- midiio_file:timeline(Song)]
    ),
    ?assertMatch([{19000000, _} | _], midiio_file:timeline(Song)),
    ?assertError(badarg, midiio_file:encode(Song#{tracks := [[{1 bsl 28, {tempo, 1}}]]})).

file(Length, Track) -> <<"MThd", 6:32, 0:16, 1:16, 96:16, "MTrk", Length:32, (hex(Track))/binary>>.

outcome(File) ->
    case midiio_file:decode(File) of
        {ok, #{warnings := Warnings} = Song} ->
            Notes = [Note || {_, <<16#90, Note, _>>} <- midiio_file:timeline(Song)],
            {Notes, lists:usort([Fault || {Fault, _} <- Warnings])};
        Error ->
            Error
    end.

what_players_accept_is_read_and_told_test() ->
    Whole = "00 90 01 01 00 FF 01 00 00 02 01 00 FF 2F 00",
    Good = file(15, Whole),
    Riff = <<"RIFF", 50:32/little, "RMIDdata", 37:32/little, Good/binary, 0>>,
    [
        ?assertEqual(Expected, outcome(File))
     || {File, Expected} <- [
            {Good, {[1, 2], []}},
            {Riff, {[1, 2], []}},
            {file(4, Whole), {[1, 2], [wrong_track_length]}},
            {file(16#FFFFFFFF, Whole), {[1, 2], [wrong_track_length]}},
            {file(4, "00 90 01 01"), {[1], [missing_end]}},
            {<<Good/binary, 1, 2, 3>>, {[1, 2], [skipped_bytes]}},
            {file(10, "00 F8 00 90 01 01 00 FF 2F 00"), {[1], [stray_message]}},
            {file(7, "00 01 01 00 FF 2F 00"), {error, {missing_status, 23}}},
            {file(5, "FF FF FF FF 7F"), {error, {bad_length, 22}}},
            {<<"OggS">>, {error, {not_midi, 0}}}
        ]
    ].

the_tempo_map_rules_all_tracks_test() ->
    Tracks = [[{96, {tempo, 1000000}}], [{192, {note_on, 0, 2, 1}}], [{192, {note_on, 0, 1, 1}}]],
    Song = #{format => 1, division => 96, tracks => Tracks},
    ?assertEqual(
        [{1500000000, hex("900201")}, {1500000000, hex("900101")}], midiio_file:timeline(Song)
    ),
    ?assertEqual({96, 500000000, 1000000}, lists:last(midiio_file:tempo_map(Song))).
