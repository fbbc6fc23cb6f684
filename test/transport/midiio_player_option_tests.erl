%% Tests the player's routes, clock out, events, transposing, setlist and following, on `loopback'.
-module(midiio_player_option_tests).
-include("../support/midiio_test.hrl").

-import(midiio_player_tests, [decode/1, expect/1]).

player_option_test_() -> midiio_test:cases(?MODULE, [loopback]).

-define(MS, 1000000).
%% No test plays long enough to reach this tick.
-define(NEVER, 3600000).

%% A tick is a millisecond, and a beat has 500. An event is a term, or a message in hexadecimal.
song(Tracks) ->
    Term = fun
        (Text) when is_list(Text) -> decode(Text);
        (Event) -> Event
    end,
    Events = [[{Tick, Term(Event)} || {Tick, Event} <- Track] || Track <- Tracks],
    #{format => 1, division => 500, tracks => Events}.

start(Tracks, Options) ->
    {_, Out} = open_pair(loopback),
    {ok, Player} = midiio_player:start_link(Options#{song => song(Tracks), output => Out}),
    {Player, Out}.

start_playing(Tracks, Options) ->
    {Player, _} = Started = start(Tracks, Options),
    ok = midiio_player:play(Player),
    Started.

%% The input is passive, so that its messages don't mix with those of the main output.
open_passive() -> open_pair(loopback, #{active => false}, #{}).

expect_at(In, Texts) ->
    Receive = fun(_) ->
        {ok, Message, _} = midiio:recv(In, ?TIMEOUT),
        Message
    end,
    ?assertEqual([hex(Text) || Text <- Texts], lists:map(Receive, Texts)).

ticks(Count) -> lists:duplicate(Count, "F8").

events(Player, Count) -> [next_event(Player) || _ <- lists:seq(1, Count)].

next_event(Player) ->
    {midi_player, _, Event} = ?await({midi_player, Player, _}),
    Event.

a_message_takes_the_first_route_that_matches_case(_) ->
    {ByTrack, TrackOut} = open_passive(),
    {ByPort, PortOut} = open_passive(),
    {ByName, NameOut} = open_passive(),
    Tracks = [
        [{0, "C001"}, {1, "C901"}, {2, {port, 1}}, {2, "C002"}, {3, "F07D01F7"}],
        [{0, {port, 1}}, {0, "C903"}],
        [{0, {device_name, <<"Organ">>}}, {4, "C004"}]
    ],
    Routes = [
        {{track, 2}, TrackOut}, {{channel, 9}, NameOut}, {{port, 1}, PortOut},
        {{device_name, <<"Organ">>}, NameOut}
    ],
    {Player, Out} = start_playing(Tracks, #{routes => Routes}),
    ?await({midi_player, Player, finished}),
    expect(["C001"]),
    assert_no_more(Out),
    expect_at(ByTrack, ["C903"]),
    expect_at(ByPort, ["C002", "F07D01F7"]),
    expect_at(ByName, ["C901", "C004"]),
    [?assertEqual({error, timeout}, midiio:recv(In, 0)) || In <- [ByTrack, ByPort, ByName]].

each_route_gets_its_own_chase_and_a_closed_one_stops_no_other_case(_) ->
    {In, Routed} = open_passive(),
    Tracks = [
        [{0, "C001"}, {?NEVER, "903C01"}, {2 * ?NEVER, "F6"}],
        [{0, "C102"}, {?NEVER, "913C01"}]
    ],
    {Player, _} = start(Tracks, #{routes => [{{track, 2}, Routed}]}),
    [ok, ok] = [midiio_player:seek(Player, {tick, ?NEVER}), midiio_player:play(Player)],
    expect(["C001", "903C01"]),
    expect_at(In, ["C102", "913C01"]),
    ok = midiio:close(Routed),
    ?assertEqual([{error, not_open}], events(Player, 1)),
    ?assertMatch(#{state := playing, outputs := #{Routed := closed}}, midiio_player:info(Player)).

ports_that_are_merged_are_logged_once_case(_) ->
    Tracks = [[{0, {port, Port}}, {0, "C001"}] || Port <- [0, 1]],
    midiio_test:with_log(fun() ->
        {Player, Out} = start(Tracks, #{}),
        {logged, Text} = next_message(),
        midiio_test:assert_contains(Text, "routes"),
        ok = midiio_player:set_song(Player, song(Tracks), now),
        _ = start(Tracks, #{routes => [{{port, 1}, Out}]}),
        assert_no_more(Out)
    end).

clock_out_follows_every_play_pause_seek_and_turn_case(_) ->
    {In, Drums} = open_passive(),
    Options = #{clock_out => [Drums], speed => 10, loop => {0, {beat, 1}}},
    {Player, _} = start([[{?NEVER, "F6"}]], Options),
    ok = midiio_player:play(Player),
    expect_at(In, ["FA"] ++ ticks(24) ++ ["FC", "F20000", "FB"] ++ ticks(24) ++ ["FC"]),
    [ok, ok] = [midiio_player:pause(Player), midiio_player:loop(Player, false)],
    discard_all(In),
    ok = midiio_player:seek(Player, {beat, 100.1}),
    expect_at(In, ["F21103"]),
    ok = midiio_player:play(Player),
    expect_at(In, ["FB", "F8"]),
    ok = midiio_player:seek(Player, {beat, 4}),
    ?assertEqual([hex("FC"), hex("F21000"), hex("FB")], [next_but_ticks(In) || _ <- [1, 2, 3]]),
    unlink(Player),
    exit(Player, shutdown),
    ?assertEqual(hex("FC"), next_but_ticks(In)).

clock_out_stops_at_the_end_of_the_song_case(_) ->
    {In, Drums} = open_passive(),
    Track = [{0, {tempo, 50000}}, {500, {tempo, 20000}}, {1000, end_of_track}],
    {Player, _} = start_playing([Track], #{clock_out => [Drums]}),
    ?await({midi_player, Player, finished}),
    expect_at(In, ["FA"] ++ ticks(48) ++ ["FC"]),
    ok = midiio_player:stop(Player),
    ?assertEqual({error, timeout}, midiio:recv(In, 0)).

discard_all(In) ->
    case midiio:recv(In, 0) of
        {ok, _, _} -> discard_all(In);
        {error, timeout} -> ok
    end.

next_but_ticks(In) ->
    case midiio:recv(In, ?TIMEOUT) of
        {ok, <<16#F8>>, _} -> next_but_ticks(In);
        {ok, Message, _} -> Message
    end.

events_come_in_order_and_only_if_asked_for_case(_) ->
    Track = [
        {0, {tempo, 10000}}, {0, {time_signature, 3, 4, 24, 8}}, {0, {marker, <<"A">>}},
        {250, {lyric, <<"la">>}}, {250, {text, <<"no">>}}, {2000, {lyric, <<"end">>}}
    ],
    {Player, _} = start_playing([Track], #{events => [lyric, marker, beat]}),
    Expected = [
        {beat, 1, 1}, {marker, <<"A">>}, {lyric, <<"la">>}, {beat, 1, 2}, {beat, 1, 3},
        {beat, 2, 1}, {lyric, <<"end">>}, finished
    ],
    ?assertEqual(Expected, events(Player, length(Expected))),
    {Looping, _} = start_playing([Track], #{events => [text, loop], loop => {0, {beat, 1}}}),
    ?assertEqual([{text, <<"no">>}, loop, {text, <<"no">>}, loop], events(Looping, 4)).

an_event_is_not_early_and_a_seek_skips_those_between_case(_) ->
    Track = [{50, {lyric, <<"a">>}}, {?NEVER, {lyric, <<"b">>}}, {2 * ?NEVER, {lyric, <<"c">>}}],
    {Player, _} = start([Track], #{events => [lyric]}),
    Start = now_ns() + 20 * ?MS,
    ok = midiio_player:play(Player, #{at => Start}),
    ?assertEqual([{lyric, <<"a">>}], events(Player, 1)),
    ?assert(now_ns() >= Start + 50 * ?MS),
    ok = midiio_player:seek(Player, {tick, 2 * ?NEVER}),
    ?assertEqual([{lyric, <<"c">>}, finished], events(Player, 2)).

a_start_that_is_long_past_joins_the_song_where_it_is_case(_) ->
    Track = [{0, "C001"}, {0, "903C01"}, {1, "803C00"}, {?NEVER + 1000, "F6"}],
    {Player, _} = start([Track], #{}),
    ok = midiio_player:play(Player, #{at => now_ns() - ?NEVER * ?MS}),
    expect(["C001", "F6"]).

notes_that_span_the_position_are_restarted_case(_) ->
    Tracks = [
        [{0, "903C21"}, {0, "903E01"}, {1000, "803E00"}, {?NEVER, "803C00"}],
        [{0, "914022"}]
    ],
    {Player, Out} = start(Tracks, #{chase_notes => true, from => {tick, 1000}}),
    ok = midiio_player:play(Player),
    expect(["903C21", "914022", "803E00"]),
    ok = midiio_player:mute(Player, {channel, 1}),
    ok = midiio_player:unmute(Player, {channel, 1}),
    expect(["814000", "914022"]),
    [ok, ok] = [midiio_player:pause(Player), midiio_player:play(Player)],
    expect(["803C00", "814000", "903C21", "914022"]),
    assert_no_more(Out).

a_transposed_note_ends_at_its_old_pitch_case(_) ->
    Messages = ["803C00", "892400", "903C01", "907F01", "807F00", "803C00"],
    Later = [{300000, Message} || Message <- Messages],
    {Player, Out} = start_playing([[{0, "903C01"}, {0, "992401"} | Later]], #{transpose => -1}),
    expect(["903B01", "992401"]),
    midiio_test:with_log(fun() ->
        [ok, ok] = [midiio_player:transpose(Player, 12), midiio_player:speed(Player, 1000)],
        ?await({midi_player, Player, finished}),
        {logged, Text} = ?await({logged, _}),
        midiio_test:assert_contains(Text, "transposition")
    end),
    expect(["803B00", "892400", "904801", "804800"]),
    assert_no_more(Out).

the_next_song_begins_in_tune_case(_) ->
    First = [[{0, "E00050"}, {0, "903C01"}, {20, end_of_track}]],
    {Player, Out} = start(First, #{events => [song]}),
    ok = midiio_player:set_song(Player, song([[{0, "903E01"}, {5, "803E00"}]]), at_end),
    ok = midiio_player:set_song(Player, song([[{0, "F6"}]]), at_end),
    ?assertMatch(#{setlist := 2}, midiio_player:info(Player)),
    ok = midiio_player:play(Player),
    ?assertEqual([song, song, finished], events(Player, 3)),
    expect(["E00050", "903C01", "803C00", "E00040", "903E01", "803E00", "F6"]),
    ?assertMatch(#{setlist := 0, duration := 0}, midiio_player:info(Player)),
    assert_no_more(Out).

a_song_replaces_another_now_or_at_the_next_turn_case(_) ->
    Note = fun(Key) ->
        song([[{10, "90" ++ Key ++ "01"}, {11, "80" ++ Key ++ "00"}, {?NEVER, "F6"}]])
    end,
    {Player, _} = start([[{0, "903B01"}, {?NEVER, "F6"}]], #{}),
    ok = midiio_player:play(Player),
    expect(["903B01"]),
    ok = midiio_player:set_song(Player, Note("3C"), now),
    expect(["803B00", "903C01", "803C00"]),
    [ok, ok] = [midiio_player:pause(Player), midiio_player:loop(Player, {5 * ?MS, 15 * ?MS})],
    ok = midiio_player:seek(Player, 5 * ?MS),
    [ok, ok] = [midiio_player:set_song(Player, Note(Key), next_loop) || Key <- ["3D", "3E"]],
    ok = midiio_player:play(Player),
    expect(["903C01", "803C00", "903E01", "803E00", "903E01", "803E00"]).

a_song_that_cannot_be_played_changes_nothing_case(_) ->
    {Player, _} = start([[{500, {marker, <<"B">>}}]], #{loop => {0, {marker, "B"}}}),
    Before = midiio_player:info(Player),
    ?assertEqual({error, enoent}, midiio_player:set_song(Player, {file, "none.mid"}, now)),
    ?assertEqual(
        {error, {not_in_song, {marker, "B"}}}, midiio_player:set_song(Player, song([]), next_loop)
    ),
    ?assertError(badarg, midiio_player:set_song(Player, song([]), soon)),
    ?assertEqual(Before, midiio_player:info(Player)),
    Results = [midiio_player:set_song(Player, song([]), at_end) || _ <- lists:seq(1, 257)],
    ?assertEqual(lists:duplicate(256, ok) ++ [{error, setlist_full}], Results).

it_starts_stops_and_moves_with_the_clock_that_it_follows_case(_) ->
    Name = {global, make_ref()},
    {ok, _} = midiio_clock:start_link(#{name => Name, tempo => 600}),
    Track = [{0, "903C01"}, {500, "903E01"}, {500 * 1000, "904001"}, {?NEVER, "F6"}],
    {Player, Out} = start([Track], #{follow => Name}),
    ?assertEqual({error, following}, midiio_player:seek(Player, 0)),
    ?assertEqual({error, following}, midiio_player:speed(Player, 2)),
    ok = midiio_clock:start(Name),
    expect(["903C01", "903E01"]),
    ok = midiio_clock:stop(Name),
    expect(["803C00", "803E00"]),
    [ok, ok] = [midiio_clock:song_position(Name, 4000), midiio_clock:continue(Name)],
    expect(["904001"]),
    ok = midiio_clock:close(Name),
    ?await({midi_player, Player, {error, clock_lost}}),
    expect(["804000"]),
    {ok, _} = midiio_clock:start_link(#{name => Name, tempo => 5}),
    ok = midiio_clock:start(Name, #{at => now_ns() + 500 * ?MS}),
    expect(["903C01"]),
    ok = midiio_player:pause(Player),
    expect(["803C00"]),
    ok = midiio_clock:start(Name),
    ?assertMatch(#{state := paused}, midiio_player:info(Player)),
    assert_no_more(Out).

a_refused_play_does_not_redirect_the_messages_case(_) ->
    {ok, Clock} = midiio_clock:start_link(#{}),
    {Player, _} = start([[{0, "F6"}]], #{follow => Clock}),
    Play = fun() -> midiio_player:play(Player, #{at => now_ns()}) end,
    ?assertMatch({_, {error, following}}, midiio_test:run_in_process(Play)),
    ok = midiio_clock:close(Clock),
    ?await({midi_player, Player, {error, clock_lost}}).

it_follows_another_player_through_a_cable_case(_) ->
    {In, Cable} = open_pair(loopback),
    {ok, Follower} = midiio_clock:start_link(#{input => In}),
    Hex = fun(N) -> binary_to_list(binary:encode_hex(numbered_message(N))) end,
    Notes = [{125 * N, Hex(N)} || N <- lists:seq(0, 15)],
    {Second, Out} = start([Notes], #{follow => Follower}),
    {_, Silent} = open_passive(),
    Leading = song([[{0, {tempo, 200000}}, {2500, end_of_track}]]),
    Spec = #{song => Leading, output => Silent, clock_out => [Cable]},
    {ok, First} = midiio_player:start_link(Spec),
    ok = midiio_player:play(First),
    ?await({midi_player, Second, finished}),
    ?await({midi_player, First, finished}),
    expect([Text || {_, Text} <- Notes]),
    assert_no_more(Out).

bad_options_are_refused_before_a_process_starts_case(_) ->
    {_, Out} = open_pair(loopback),
    {ok, Track} = midiio:open_track(Out),
    Required = #{song => song([]), output => Out},
    Start = fun(Options) -> midiio_player:start_link(maps:merge(Required, Options)) end,
    Bad = [
        #{routes => [{{channel, 16}, Out}]},
        #{routes => [{{track, 1}, "Synth"}]},
        #{clock_out => Out},
        #{events => [tempo]},
        #{transpose => 128},
        #{follow => "clock"},
        #{output => Track}
    ],
    [?assertError(badarg, Start(Options)) || Options <- Bad],
    ?assertEqual({error, noproc}, Start(#{follow => nobody})),
    ?assertEqual({error, not_open}, Start(#{clock_out => [nobody]})),
    {ok, Player} = Start(#{}),
    ?assertEqual({error, not_a_clock}, Start(#{follow => Player})).
