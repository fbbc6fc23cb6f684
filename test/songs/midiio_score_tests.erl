%% Tests the terms that the NIFs of a score take and return. The rules behind them are tested in
%% `native/midiio_core/tests'.
-module(midiio_score_tests).
-include_lib("eunit/include/eunit.hrl").

-define(BEAT, 500000000).
-define(HUGE, (1 bsl 70)).

score(Tracks) -> midiio_score:from_song(#{format => 1, division => 1, tracks => Tracks}).

two_ports() ->
    score([
        [{0, {program_change, 0, 1}}, {0, {note_on, 0, 60, 11}}, {2, {note_off, 0, 60, 0}}],
        [
            {0, {port, 1}},
            {0, {device_name, <<"organ">>}},
            {0, {pitch_bend, 0, 0}},
            {1, {note_on, 0, 64, 22}}
        ]
    ]).

each_kind_of_selector_routes_test() ->
    Score = two_ports(),
    ?assertEqual(ok, midiio_nif:score_prepare(Score)),
    ?assert(midiio_nif:score_merges_ports(Score)),
    First = fun(Selector) ->
        midiio_nif:selection_next(midiio_nif:score_select(Score, [{Selector, 1}], 1, []), 0, 5)
    end,
    Bend = {message, 2, 0, <<16#E0, 0, 0>>},
    ?assertEqual(Bend, First({track, 2})),
    ?assertEqual(Bend, First({port, 1})),
    ?assertEqual(Bend, First({device_name, <<"organ">>})),
    ?assertEqual({message, 0, 0, <<16#C0, 1>>}, First({channel, 0})),
    ?assertEqual({skipped, 5, 2 * ?BEAT}, First({track, ?HUGE})),
    ?assertError(badarg, First({port, 256})).

a_mute_ends_what_an_unmute_restores_test() ->
    Score = two_ports(),
    [All, Muted, None] =
        [midiio_nif:score_select(Score, [], all, M) || M <- [[], [2], [{channel, 0}]]],
    NoteOff = <<16#80, 64, 0>>,
    ?assertEqual([NoteOff], midiio_nif:selection_releases(All, Muted, 4, notes_and_pedals)),
    ?assertEqual(
        [NoteOff, <<16#E0, 0, 64>>], midiio_nif:selection_releases(All, Muted, 4, everything)
    ),
    ?assertEqual([], midiio_nif:selection_releases(None, nil, 4, everything)),
    ?assertEqual([<<16#E0, 0, 0>>], midiio_nif:chase_unmute(Muted, All, 4)),
    ?assertEqual([<<16#90, 64, 22>>], midiio_nif:chase_notes(All, Muted, 4, ?BEAT + 1)),
    ?assertEqual([<<16#90, 60, 11>>], midiio_nif:chase_notes(Muted, nil, 4, ?BEAT + 1)).

meters_and_beats_follow_the_song_test() ->
    Score = score([[{1, {time_signature, 6, 8, 24, 8}}, {2, {tempo, 250000}}]]),
    ?assertEqual({5.0e8, {4, 4}, ?BEAT}, midiio_nif:score_meter_at(Score, -?HUGE)),
    ?assertEqual({5.0e8, {6, 8}, 2 * ?BEAT}, midiio_nif:score_meter_at(Score, ?BEAT)),
    ?assertEqual({2.5e8, {6, 8}, nil}, midiio_nif:score_meter_at(Score, ?HUGE)),
    ?assertEqual({?BEAT, 2, 1}, midiio_nif:score_next_beat(Score, 1)),
    ?assertEqual({?BEAT * 3 div 2, 2, 2}, midiio_nif:score_next_beat(Score, ?BEAT + 1)),
    ?assertEqual(4.0, midiio_nif:score_beat_at(Score, 3 * ?BEAT)),
    ?assertEqual(3 * ?BEAT, midiio_nif:score_time_at_beat(Score, 4.0)).

cues_of_all_tracks_are_in_playing_order_test() ->
    Long = binary:copy(<<"la">>, 5000),
    Score = score([
        [{0, {track_name, <<"no cue">>}}, {1, {marker, <<"verse">>}}],
        [{0, {text, <<"intro">>}}, {1, {lyric, Long}}]
    ]),
    ?assertEqual(
        [{0, text, <<"intro">>}, {?BEAT, marker, <<"verse">>}, {?BEAT, lyric, Long}, nil],
        [midiio_nif:score_cue(Score, Index) || Index <- [0, 1, 2, 3]]
    ),
    ?assertEqual([0, 1, 3], [midiio_nif:score_cue_index_at(Score, T) || T <- [0, ?BEAT, ?HUGE]]).
