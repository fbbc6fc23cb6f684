%% Tests `midiio_player' on `loopback', by the exact messages that a synth receives.
-module(midiio_player_tests).
-include("../support/midiio_test.hrl").

player_test_() -> midiio_test:cases(?MODULE, [loopback]).

-define(MS, 1000000).
%% No test plays long enough to reach this tick.
-define(NEVER, 3600000).
-define(GS_RESET, "F0 41 10 42 12 40 00 7F 00 41 F7").
-define(GS_DRUMS, "F0 41 10 42 12 40 11 15 02 18 F7").

%% A tick is a millisecond.
song(Tracks) ->
    Events = [[{Tick, decode(Text)} || {Tick, Text} <- Track] || Track <- Tracks],
    #{format => 1, division => 500, tracks => Events}.

decode(Text) ->
    {ok, Message} = midiio_message:decode(hex(Text)),
    Message.

start_playing(Tracks, Options) ->
    {_, Out} = open_pair(loopback),
    {ok, Player} = midiio_player:start_link(Options#{song => song(Tracks), output => Out}),
    ok = midiio_player:play(Player),
    {Player, Out}.

%% Asserts that these messages arrive next.
expect(Texts) -> ?assertEqual([hex(Text) || Text <- Texts], take_midi(length(Texts))).

no_message_is_lost_or_doubled_by_changes_of_speed_case(_) ->
    Texts = [binary:encode_hex(numbered_message(N)) || N <- lists:seq(1, 3000)],
    Notes = [{N div 3, Text} || {N, Text} <- lists:enumerate(Texts)],
    %% The end is far, since `play' would begin a finished song again.
    {Player, Out} = start_playing([Notes ++ [{500000, "F6"}]], #{}),
    [
        begin
            ok = midiio_player:speed(Player, 1 + N rem 4),
            case N rem 7 of
                0 -> [ok, ok] = [midiio_player:pause(Player), midiio_player:play(Player)];
                _ -> ok
            end,
            ?assertEqual({midi, hex(Text)}, ?await({midi, _}))
        end
     || {N, Text} <- lists:enumerate(lists:sublist(Texts, 300))
    ],
    expect(lists:nthtail(300, Texts)),
    ok = midiio_player:speed(Player, 1000),
    expect(["F6"]),
    ?assertEqual({midi_player, Player, finished}, next_message()),
    ?assertMatch(#{state := finished, position := 500000 * ?MS}, midiio_player:info(Player)),
    assert_no_more(Out).

it_plays_on_while_its_process_is_suspended_case(_) ->
    {Player, _} = start_playing([[{300, "903C01"}, {400, "803C00"}]], #{}),
    erlang:suspend_process(Player),
    expect(["903C01", "803C00"]).

a_pause_and_a_crash_end_the_notes_case(_) ->
    {Player, Out} = start_playing([[{0, "B0407F"}, {0, "903C01"}, {?NEVER, "803C00"}]], #{}),
    expect(["B0407F", "903C01"]),
    ok = midiio_player:pause(Player),
    expect(["803C00", "B04000"]),
    ok = midiio_player:play(Player),
    expect(["B0407F"]),
    unlink(Player),
    midiio_test:kill(Player),
    expect(["B04000"]),
    assert_no_more(Out).

a_pause_and_a_stop_leave_the_synth_in_tune_case(_) ->
    Track = [{0, "B00750"}, {0, "B00B20"}, {0, "E00050"}, {?NEVER, "E00040"}],
    {Player, Out} = start_playing([Track], #{}),
    expect(["B00750", "B00B20", "E00050"]),
    ok = midiio_player:pause(Player),
    expect(["E00040", "B00B7F"]),
    ok = midiio_player:play(Player),
    expect(["B00B20", "E00050"]),
    ok = midiio_player:stop(Player),
    expect(["E00040", "B00B7F"]),
    assert_no_more(Out).

no_message_is_lost_when_a_command_takes_back_what_is_due_case(_) ->
    {_, Out} = open_pair(loopback, #{}, #{sysex_gap => 1000}),
    Texts = ["F001F7" | [binary:encode_hex(numbered_message(N)) || N <- lists:seq(1, 100)]],
    Song = song([[{0, Text} || Text <- Texts] ++ [{?NEVER, "F6"}]]),
    {ok, Player} = midiio_player:start_link(#{song => Song, output => Out}),
    ok = midiio_player:play(Player),
    expect([hd(Texts)]),
    %% The pause after the SysEx keeps the other messages in the queue while the feeder refills.
    {monitors, [{process, Feeder}]} = process_info(Player, monitors),
    erlang:trace_pattern({midiio, info, 1}, true, []),
    erlang:trace(Feeder, true, [call]),
    ?await({trace, Feeder, call, {midiio, info, _}}),
    erlang:trace(Feeder, false, [call]),
    erlang:trace_pattern({midiio, info, 1}, false, []),
    ok = midiio_player:speed(Player, 2),
    expect(tl(Texts)),
    assert_no_more(Out).

a_seek_restores_the_settings_case(_) ->
    Later = [{?NEVER + N, M} || {N, M} <- lists:enumerate(["C002", "B00709", "E00102", "903E01"])],
    Track = [{0, "C001"}, {0, "903C01"} | Later] ++ [{2 * ?NEVER, "904001"}, {3 * ?NEVER, "F8"}],
    {Player, Out} = start_playing([Track], #{}),
    expect(["C001", "903C01"]),
    ok = midiio_player:seek(Player, 2 * ?NEVER * ?MS),
    expect(["803C00", "C002", "B00709", "E00102", "904001"]),
    ?assert(midiio_player:position(Player) >= 2 * ?NEVER * ?MS),
    ok = midiio_player:seek(Player, 1),
    expect(["804000", "C001", "B00764", "E00040"]),
    assert_no_more(Out).

a_loop_ends_its_notes_at_each_turn_case(_) ->
    Track = [{0, "C001"}, {10, "903C01"}, {30, "803C09"}],
    {Player, _} = start_playing([Track], #{loop => {5 * ?MS, 20 * ?MS}}),
    expect(["C001" | lists:append(lists:duplicate(5, ["903C01", "803C00"]))]),
    ok = midiio_player:loop(Player, false),
    ?await({midi, <<16#80, 16#3C, 9>>}),
    ?await({midi_player, Player, finished}).

a_muted_track_falls_silent_and_comes_back_case(_) ->
    Tracks = [[{0, "C001"}, {0, "903C01"}, {?NEVER, "903D01"}], [{0, "913E01"}, {?NEVER, "C105"}]],
    {Player, Out} = start_playing([Track ++ [{2 * ?NEVER, "A00101"}] || Track <- Tracks], #{}),
    expect(["C001", "903C01", "913E01"]),
    ok = midiio_player:mute(Player, 1),
    expect(["803C00"]),
    ok = midiio_player:seek(Player, ?NEVER * ?MS),
    expect(["813E00", "C100", "C105"]),
    ok = midiio_player:unmute(Player, 1),
    expect(["C001"]),
    assert_no_more(Out).

a_closed_output_is_reported_case(_) ->
    {Player, Out} = start_playing([[{N * 100, "F8"} || N <- lists:seq(1, 999)]], #{}),
    ok = midiio:close(Out),
    ?await({midi_player, Player, {error, not_open}}),
    ?assertMatch(#{state := paused}, midiio_player:info(Player)),
    ?assertEqual({error, not_open}, midiio_player:start_link(#{song => song([]), output => Out})).

a_mute_just_after_a_seek_leaves_no_pedal_down_case(_) ->
    {_, Out} = open_pair(loopback),
    Tracks = [[{0, "B0407F"}, {600, "B04000"}], [{900, "F6"}]],
    {ok, Player} = midiio_player:start_link(#{song => song(Tracks), output => Out}),
    [ok, ok] = [midiio_player:seek(Player, 400 * ?MS), midiio_player:play(Player)],
    ok = midiio_player:mute(Player, 1),
    ?await({midi_player, Player, finished}),
    Pedal = [Value || {midi, <<16#B0, 64, Value>>} <- midiio_test:flush_mailbox()],
    ?assertEqual(0, lists:last([0 | Pedal])).

a_seek_sends_the_sysex_that_the_synth_lacks_and_waits_after_a_reset_case(_) ->
    {_, Out} = open_pair(loopback, #{format => full}, #{}),
    Setup = [?GS_RESET, ?GS_DRUMS, "C000"],
    Later = [{?NEVER, "903C01"}, {2 * ?NEVER, "F07D01F7"}, {3 * ?NEVER, "903D01"}],
    Song = song([[{0, Text} || Text <- Setup] ++ Later ++ [{4 * ?NEVER, "F6"}]]),
    {ok, Player} = midiio_player:start_link(#{song => Song, output => Out}),
    Receive = fun(Texts) ->
        Received = [next_message() || _ <- Texts],
        ?assertEqual([hex(Text) || Text <- Texts], [Bytes || {midi, _, Bytes, _} <- Received]),
        [Time || {midi, _, _, Time} <- Received]
    end,
    ok = midiio_player:seek(Player, {tick, ?NEVER}),
    Started = now_ns(),
    ok = midiio_player:play(Player),
    [_, AfterReset | _] = Receive(Setup ++ ["903C01"]),
    ?assert(AfterReset - Started >= 50 * ?MS),
    ok = midiio_player:seek(Player, {tick, 3 * ?NEVER}),
    Receive(["803C00", "C000", "F07D01F7", "903D01"]),
    %% Only the reset can undo that last SysEx.
    ok = midiio_player:seek(Player, {tick, ?NEVER}),
    Receive(["803D00"] ++ Setup ++ ["903C01"]).

an_unmuted_track_gets_its_sysex_but_not_its_reset_case(_) ->
    Tracks = [[{0, ?GS_RESET}, {0, ?GS_DRUMS}], [{1, "913E01"}, {?NEVER, "F6"}]],
    {_, Out} = open_pair(loopback),
    {ok, Player} = midiio_player:start_link(#{song => song(Tracks), output => Out}),
    [ok, ok] = [midiio_player:mute(Player, 1), midiio_player:play(Player)],
    expect(["913E01"]),
    ok = midiio_player:unmute(Player, 1),
    expect([?GS_DRUMS]),
    assert_no_more(Out).

a_device_that_returns_during_a_pause_gets_the_settings_again_case(_) ->
    Name = unique_name(),
    Open = fun() -> midiio:open_input({virtual, Name}, #{backend => loopback}) end,
    {ok, Device} = Open(),
    Ports = [#{name => synth, direction => output, target => Name}],
    midiio_port_tests:with_ports(loopback, Ports, fun() ->
        Song = song([[{0, ?GS_DRUMS}, {0, "C005"}, {?NEVER, "F6"}]]),
        {ok, Player} = midiio_player:start_link(#{song => Song, output => synth}),
        ok = midiio_player:play(Player),
        expect([?GS_DRUMS, "C005"]),
        eventually(fun() -> midiio_player:position(Player) > 0 end),
        [ok, ok] = [midiio_player:pause(Player), midiio:close(Device)],
        ?assertEqual({midi_event, synth, disconnected}, next_message()),
        {ok, _} = Open(),
        ?assertEqual({midi_event, synth, connected}, next_message()),
        %% The port has told all its subscribers once it answers this.
        _ = sys:get_state(synth),
        ok = midiio_player:play(Player),
        expect([?GS_DRUMS, "C005"]),
        ok = midiio_player:stop(Player)
    end).

it_takes_and_reports_positions_in_bars_beats_and_markers_case(_) ->
    {_, Out} = open_pair(loopback),
    Track = [{0, {tempo, 400000}}, {4500, {marker, <<"B">>}}, {?NEVER, end_of_track}],
    Spec = #{song => #{format => 0, division => 500, tracks => [Track]}, output => Out},
    {ok, Player} = midiio_player:start_link(Spec),
    ok = midiio_player:seek(Player, {marker, "B"}),
    Expected = #{
        position => 3600 * ?MS, tick => 4500, beat => 9.0, bar => 3, beat_in_bar => 2.0,
        tempo => 150.0
    },
    Where = fun() -> maps:with(maps:keys(Expected), midiio_player:info(Player)) end,
    ?assertEqual(Expected, Where()),
    ?assertEqual({error, {not_in_song, {marker, "C"}}}, midiio_player:seek(Player, {marker, "C"})),
    ?assertEqual({error, empty_range}, midiio_player:loop(Player, {{bar, 2}, {beat, 4}})),
    ?assertEqual(Expected, Where()),
    ok = midiio_player:loop(Player, {{bar, 2}, {bar, 3}}),
    ?assertMatch(#{bar := 2, beat_in_bar := 1.0}, Where()),
    ?assertEqual({error, empty_range}, midiio_player:start_link(Spec#{from => 5, to => {bar, 1}})).

it_plays_a_part_of_a_file_case(_) ->
    {_, Out} = open_pair(loopback),
    Path = filename:join(midiio_test:scratch_dir(), "song.mid"),
    Spec = #{song => {file, Path}, output => Out, from => {tick, 10}, to => {tick, 30}},
    ?assertEqual({error, enoent}, midiio_player:start_link(Spec)),
    Track = [{0, "C001"}, {0, "903B01"}, {10, "903C01"}, {30, "903D01"}, {?NEVER, "803C00"}],
    ok = midiio_file:write(Path, song([Track])),
    {ok, Player} = midiio_player:start_link(Spec),
    [
        begin
            ok = midiio_player:play(Player),
            ?await({midi_player, Player, finished}),
            expect(["C001", "903C01", "803C00"])
        end
     || _ <- [first, second]
    ],
    assert_no_more(Out).

looping_the_whole_part_from_beyond_it_goes_to_its_start_case(_) ->
    {_, Out} = open_pair(loopback),
    Song = song([[{?NEVER, "F6"}]]),
    Spec = #{song => Song, output => Out, from => 5 * ?MS, to => 9 * ?MS},
    {ok, Player} = midiio_player:start_link(Spec),
    ok = midiio_player:loop(Player, {100 * ?MS, 200 * ?MS}),
    ok = midiio_player:play(Player),
    eventually(fun() -> midiio_player:position(Player) > 100 * ?MS end),
    [ok, ok] = [midiio_player:pause(Player), midiio_player:loop(Player, true)],
    ?assertEqual(5 * ?MS, midiio_player:position(Player)).

a_loop_that_ends_absurdly_late_is_played_case(_) ->
    {Player, _} = start_playing([[{0, "F6"}]], #{loop => {0, 1 bsl 1100}}),
    expect(["F6"]),
    ?assertMatch(#{state := playing}, midiio_player:info(Player)).
