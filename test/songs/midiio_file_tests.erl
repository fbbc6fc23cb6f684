%% Tests `midiio_file': reading, repairing and writing songs, and their positions and notes.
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
            {file(7, "00 01 01 00 FF 2F 00"), {[], [missing_status]}},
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

track(Events) ->
    Bytes = hex(Events ++ "00 FF 2F 00"),
    <<"MTrk", (byte_size(Bytes)):32, Bytes/binary>>.

header(TrackCount) -> <<"MThd", 6:32, 1:16, TrackCount:16, 96:16>>.

a_value_above_127_is_clamped_and_such_a_key_is_skipped_test() ->
    Events = "00 B0 07 FF 00 C0 FF 00 90 3C 80 00 E0 80 80 00 90 BC 40 00 B0 87 01 05 80 3C 00",
    {ok, #{warnings := Warnings} = Song} = midiio_file:decode([header(1), track(Events)]),
    ?assertEqual(
        [hex(Text) || Text <- ["B0077F", "C07F", "903C7F", "E07F7F", "803C00"]],
        [Bytes || {_, Bytes} <- midiio_file:timeline(Song)]
    ),
    ?assertEqual([{bad_data_byte, Offset} || Offset <- [25, 28, 32, 35, 39, 43]], Warnings).

leftovers_are_not_played_but_uncounted_tracks_are_test() ->
    [First, Second] = [track("00 90 0" ++ [Key] ++ " 01") || Key <- "12"],
    Junk = hex("3C 00 00 FF 2F 00"),
    <<Cut:12/binary, _/binary>> = Second,
    <<_:8/binary, Body/binary>> = First,
    Swallowing = [<<"MTrk", (iolist_size([Body, Junk, Second])):32>>, Body, Junk, Second],
    [
        ?assertEqual(Expected, outcome(File))
     || {File, Expected} <- [
            {[header(1), First, Junk, Second], {[1], [skipped_bytes]}},
            {[header(1), Swallowing], {[1], [skipped_bytes]}},
            {[header(1), First, header(1), Second], {[1], [skipped_bytes]}},
            {[header(2), First, header(1), Second], {[1, 2], []}},
            {[header(1), First, Cut], {[1], [skipped_bytes]}},
            {[header(1), First, Second], {[1, 2], [wrong_track_count]}},
            {[header(2), First, Junk, Second], {[1, 2], [skipped_bytes]}}
        ]
    ].

a_cut_off_event_takes_nothing_from_what_follows_its_track_test() ->
    Cut = fun(Text) -> <<"MTrk", (byte_size(hex(Text))):32, (hex(Text))/binary>> end,
    Last = Cut("00 90 01 01 00 90 02"),
    [
        ?assertEqual(Expected, outcome(File))
     || {File, Expected} <- [
            {[header(1), Last, binary:copy(<<16#FF>>, 30)], {[1], [cut_short, skipped_bytes]}},
            {[header(1), Last, binary:copy(<<16#1A>>, 30)], {[1], [cut_short, skipped_bytes]}},
            {
                [header(2), Cut("00 FF 01 64 41"), <<"XFIH", 0:32>>, track("00 90 02 01")],
                {[2], [cut_short]}
            },
            %% The last bytes of this uncounted track only look like its end.
            {
                [header(1), track("00 90 01 01"), Cut("00 90 02 01 00 FF 01 64 FF 2F 00")],
                {[1], [skipped_bytes]}
            }
        ]
    ].

the_notes_after_data_with_no_status_are_read_test() ->
    File = [header(1), track("00 05 40 10 06 40 10 90 01 01 00 02 01")],
    ?assertEqual({[1, 2], [missing_status]}, outcome(File)),
    ?assertMatch({ok, #{tracks := [[{32, _} | _]]}}, midiio_file:decode(File)).

format_0_is_written_only_for_one_track_test() ->
    Tracks = [[{0, {note_on, 0, Key, 1}}, {0, end_of_track}] || Key <- [1, 2]],
    File = midiio_file:encode(#{format => 0, division => 96, tracks => Tracks}),
    ?assertMatch({ok, #{format := 1, tracks := Tracks, warnings := []}}, midiio_file:decode(File)).

%% Releases have written both of these.
odd_files_of_earlier_releases_are_still_read_whole_test() ->
    Tracks = [track("00 90 01 01"), track("00 90 02 01")],
    FormatZero = [<<"MThd", 6:32, 0:16, 2:16, 96:16>> | Tracks],
    ?assertEqual({[1, 2], [wrong_track_count]}, outcome(FormatZero)),
    ?assertMatch(
        {ok, #{tracks := [_, _], chunks := [{<<"MThd">>, <<_:6/binary>>}], warnings := []}},
        midiio_file:decode([header(2), Tracks, header(1)])
    ).

max_events_refuses_a_longer_song_test() ->
    File = [header(1), track("00 90 01 01 00 02 01")],
    ?assertMatch({ok, _}, midiio_file:decode(File, #{max_events => 3})),
    ?assertEqual({error, {song_too_large, 29}}, midiio_file:decode(File, #{max_events => 2})),
    ?assertError(badarg, midiio_file:decode(File, #{max_events => 0})).

a_song_that_no_file_can_hold_still_has_a_timeline_test() ->
    Track = [{0, {tempo, 20000000}}, {96, {note_on, 0, 1, 1}}, {192, {channel_prefix, 16}}],
    Song = #{format => 0, division => 96, tracks => [Track]},
    ?assertEqual([{20000000000, hex("900101")}], midiio_file:timeline(Song)),
    ?assertEqual(40000000000, midiio_file:duration(Song)),
    ?assertError(badarg, midiio_file:encode(Song)).

positions_follow_the_tempos_and_the_time_signatures_test() ->
    Track = [
        {0, {time_signature, 3, 4, 24, 8}},
        %% Bar 3 is in 6/8, from an event with a fifth byte, and at half the tempo.
        {576, {meta, 16#58, <<6, 3, 24, 8, 0>>}},
        {576, {tempo, 1000000}},
        {864, {marker, <<"Chorus">>}},
        %% This cuts bar 4 short after two of its beats.
        {960, {time_signature, 4, 4, 24, 8}},
        {960, {marker, <<"Chorus">>}}
    ],
    Song = #{format => 0, division => 96, tracks => [Track]},
    Locate = fun(Position) -> midiio_file:locate(Song, Position) end,
    Chorus = #{time => 6000000000, tick => 864, beat => 9.0, bar => 4, beat_in_bar => 1.0},
    [
        ?assertEqual({ok, Chorus}, Locate(Position))
     || Position <- [6000000000, {tick, 864}, {beat, 9}, {bar, 4}, {bar, 4, 1}, {marker, "Chorus"}]
    ],
    ?assertMatch({ok, #{tick := 816, beat := 8.5}}, Locate({bar, 3, 6})),
    ?assertMatch({ok, #{tick := 144, beat_in_bar := 2.5, time := 750000000}}, Locate({beat, 1.5})),
    ?assertMatch({ok, #{tick := 960}}, Locate({bar, 5})),
    ?assertMatch({ok, #{tick := 1344}}, Locate({bar, 6})),
    [
        ?assertEqual({error, {not_in_song, Position}}, Locate(Position))
     || Position <- [{marker, <<"chorus">>}, {bar, 1, 4}, {bar, 4, 3}]
    ],
    [?assertError(badarg, Locate(Bad)) || Bad <- [-1, 1.5, {bar, 0}, {bar, 1, 0}, {marker, 1}]].

notes_are_paired_and_quantized_test() ->
    Bass = [
        {5, {note_on, 1, 40, 90}},
        {20, {note_on, 1, 40, 80}},
        {30, {note_on, 1, 40, 0}},
        {31, {control_change, 1, 7, 1}},
        {50, {note_off, 1, 40, 9}},
        {50, end_of_track}
    ],
    Unended = [{12, {note_on, 2, 60, 70}}, {40, end_of_track}],
    Song = #{format => 1, division => 96, tracks => [Bass, Unended], warnings => []},
    Note = fun(Values) ->
        maps:from_list(lists:zip([track, channel, note, velocity, tick, length], Values))
    end,
    ?assertEqual(
        lists:map(Note, [[1, 1, 40, 90, 5, 25], [2, 2, 60, 70, 12, 28], [1, 1, 40, 80, 20, 30]]),
        midiio_file:notes(Song)
    ),
    Quantized = [
        {0, {note_on, 1, 40, 90}},
        {24, {note_on, 1, 40, 80}},
        {25, {note_on, 1, 40, 0}},
        {31, {control_change, 1, 7, 1}},
        {54, {note_off, 1, 40, 9}},
        {54, end_of_track}
    ],
    ?assertEqual(
        Song#{tracks := [Quantized, [{24, {note_on, 2, 60, 70}}, {40, end_of_track}]]},
        midiio_file:quantize(Song, 24)
    ),
    ?assertError(badarg, midiio_file:quantize(Song, 0)).
