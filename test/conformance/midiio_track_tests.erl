%% Tests tracks, which let several processes share an output while each releases and cancels only
%% its own notes. The cases run on every backend.
-module(midiio_track_tests).
-include("../support/midiio_test.hrl").

conformance_test_() -> midiio_test:cases(?MODULE).

only() -> #{the_number_of_tracks_has_a_limit_case => [loopback]}.

%% Starts a process that opens a track and sends these messages, which are given in hex. Returns
%% `{Pid, Track}'.
player(Out, Texts) ->
    midiio_test:run_in_process(fun() ->
        {ok, Track} = midiio:open_track(Out),
        ok = midiio:send_many(Track, lists:map(fun midiio_test:hex/1, Texts)),
        Track
    end).

expect(Texts) -> ?assertEqual([hex(Text) || Text <- Texts], take_midi(length(Texts))).

a_dead_player_releases_only_what_it_held_alone_case(Backend) ->
    {_, Out} = open_pair(Backend),
    Listed = midiio_test:port_names(inputs, Backend),
    ok = midiio:send(Out, hex("903C64")),
    {First, Track} = player(Out, ["903C64", "903E64", "904064", "B0407F", "B0427F", "B0457F"]),
    {Second, _} = player(Out, ["903E64", "B0407F"]),
    take_midi(9),
    ok = midiio:send_after(Track, 60000, hex("904164")),
    exit(First, kill),
    expect(["804000", "B04200", "B04500"]),
    exit(Second, shutdown),
    expect(["803E00", "B04000"]),
    assert_no_more(Out),
    ?assertEqual({error, not_open}, midiio:send(Track, hex("F8"))),
    ?assertMatch(#{scheduled := 0}, midiio:info(Out)),
    ?assertEqual(Listed, midiio_test:port_names(inputs, Backend)).

a_track_resets_the_controllers_that_it_changed_if_asked_to_case(Backend) ->
    {_, Out} = open_pair(Backend),
    {ok, Plain} = midiio:open_track(Out),
    {ok, Resetting} = midiio:open_track(Out, #{reset_controllers => true}),
    ok = midiio:send(Plain, hex("E00050")),
    Moved = ["913C64", "E10050", "B10110", "B10B20", "D130", "B1417F", "B1437F", "B10750"],
    ok = midiio:send_many(Resetting, lists:map(fun midiio_test:hex/1, Moved)),
    [ok = midiio:close(Track) || Track <- [Plain, Resetting]],
    expect(
        ["E00050" | Moved] ++ ["813C00", "E10040", "B10100", "B10B7F", "D100", "B14100", "B14300"]
    ),
    assert_no_more(Out),
    ?assertError(badarg, midiio:open_track(Out, #{reset_controllers => 1})).

late_notes_and_ticks_are_counted_and_skipped_if_asked_to_case(Backend) ->
    {_, Out} = open_pair(Backend),
    All = ["C005", "903C64", "F8", "903C00", "FB"],
    [
        begin
            {ok, Track} = midiio:open_track(Out, Options),
            ?assertMatch(#{late := 0}, midiio:info(Track)),
            [ok = midiio:send_at(Track, now_ns() - 1000000000, hex(Text)) || Text <- All],
            ok = midiio:drain(Track, ?TIMEOUT),
            ?assertEqual({ok, 0}, midiio:unschedule(Track)),
            ?assertMatch(#{late := 2, drops := 0}, midiio:info(Track)),
            expect(Sent),
            assert_no_more(Out)
        end
     || {Options, Sent} <- [
            {#{}, All}, {#{late => play}, All}, {#{late => skip}, All -- ["903C64", "F8"]}
        ]
    ],
    ?assertError(badarg, midiio:open_track(Out, #{late => drop})).

cancel_and_drain_touch_no_other_track_case(Backend) ->
    {_, Out} = open_pair(Backend),
    [{_, Bass}, {_, Lead}] = [player(Out, [Note]) || Note <- ["902464", "914864"]],
    take_midi(2),
    [ok = midiio:send_after(Track, 60000, hex("FC")) || Track <- [Bass, Lead]],
    ok = midiio:cancel(Bass),
    ?assertEqual(ok, midiio:drain(Bass, ?TIMEOUT)),
    expect(["802400"]),
    ?assertEqual({error, timeout}, midiio:drain(Lead, 10)),
    ?assertEqual([0, 1, 1], [maps:get(scheduled, midiio:info(O)) || O <- [Bass, Lead, Out]]),
    ok = midiio:cancel(Out),
    ?assertEqual(ok, midiio:drain(Lead, ?TIMEOUT)),
    expect(["814800"]),
    assert_no_more(Lead).

a_track_drains_while_another_floods_case(Backend) ->
    {_, Out} = open_pair(Backend, #{channels => [1]}, #{}),
    spawn_link(fun() -> midiio_test:flood(Out) end),
    {ok, Track} = midiio:open_track(Out),
    ok = midiio:send(Track, hex("C105")),
    ?assertEqual(ok, midiio:drain(Track, ?TIMEOUT)),
    expect(["C105"]).

closing_the_output_ends_its_tracks_and_not_its_own_notes_case(Backend) ->
    {In, Out} = open_pair(Backend),
    Ours = open_another(Out, #{}),
    ok = midiio:send(Out, hex("903C64")),
    {_, Track} = player(Out, ["903C64", "903E64"]),
    ok = midiio:close(Out),
    expect(["903C64", "903C64", "903E64", "803E00"]),
    assert_no_more(Ours),
    ?assertMatch(#{open := false, connected := false}, midiio:info(Track)),
    [?assertEqual({error, not_open}, midiio:open_track(Port)) || Port <- [In, Out, nobody]].

a_track_can_change_its_owner_case(Backend) ->
    {_, Out} = open_pair(Backend),
    {ok, Track} = midiio:open_track(Out),
    ok = midiio:send_ump(Track, hex("20903C64")),
    {NewOwner, ok} = midiio_test:run_in_process(fun() -> ok end),
    ok = midiio:controlling_process(Track, NewOwner),
    ?assertEqual({error, not_owner}, midiio:controlling_process(Track, self())),
    ?assertMatch(#{owner := NewOwner, open := true}, midiio:info(Track)),
    exit(NewOwner, kill),
    expect(["903C64", "803C00"]).

a_thousand_tracks_each_release_their_note_case(Backend) ->
    {_, Out} = open_pair(Backend),
    Keys = [<<(N div 128), (N rem 128)>> || N <- lists:seq(1, 1000)],
    Start = fun(Burst) ->
        Players = [player(Out, [binary:encode_hex(<<(16#90 + C), K, 1>>)]) || <<C, K>> <- Burst],
        take_midi(length(Players)),
        Players
    end,
    Kill = fun(Players) -> take_midi(length([exit(Player, kill) || {Player, _} <- Players])) end,
    Released = lists:flatmap(Kill, lists:map(Start, midiio_variant:bursts(Backend, Keys))),
    ?assertEqual([<<(16#80 + C), K, 0>> || <<C, K>> <- Keys], lists:sort(Released)).

the_number_of_tracks_has_a_limit_case(Backend) ->
    {_, Out} = open_pair(Backend),
    [{ok, First} | _] = [{ok, _} = midiio:open_track(Out) || _ <- lists:seq(1, 4096)],
    ?assertMatch({error, {open_failed, _}}, midiio:open_track(Out)),
    [ok = midiio:close(First) || _ <- [1, 2]],
    ok = midiio:drain(Out, ?TIMEOUT),
    ?assertMatch({ok, _}, midiio:open_track(Out)),
    ?assertEqual({error, not_open}, midiio:send(First, hex("F8"))).

a_supervised_track_survives_disconnections_and_restarts_case(Backend) ->
    Name = unique_name(),
    Plug = fun() ->
        {ok, In} = midiio:open_input({virtual, Name}, #{backend => Backend}),
        ?await({midi_event, synth, connected}),
        In
    end,
    midiio_port_tests:with_ports(Backend, [#{name => synth, direction => output, target => Name}],
        fun() ->
        {Player, {ok, Track}} = midiio_test:run_in_process(fun() -> midiio:open_track(synth) end),
        ?assertEqual({error, disconnected}, midiio:send(Track, hex("903C64"))),
        ?assertMatch(#{open := true, connected := false}, midiio:info(Track)),
        First = Plug(),
        assert_no_more(Track),
        ok = midiio:close(First),
        ?await({midi_event, synth, disconnected}),
        Plug(),
        midiio_test:kill(whereis(synth)),
        ?await({midi_event, synth, connected}),
        ok = sys:suspend(synth),
        ok = midiio:send(Track, hex("903E64")),
        exit(Player, kill),
        expect(["903E64", "803E00"])
    end).
