-module(midiio_player_tests).
-include("../support/midiio_test.hrl").

player_test_() -> midiio_test:cases(?MODULE, [loopback]).

-define(MS, 1000000).
-define(NEVER, 3600000).

%% A tick is a millisecond.
song(Tracks) ->
    Term = fun(Text) -> element(2, midiio_message:decode(hex(Text))) end,
    Events = [[{Tick, Term(Text)} || {Tick, Text} <- Track] || Track <- Tracks],
    #{format => 1, division => 500, tracks => Events}.

playing(Tracks, Options) ->
    {_, Out} = pair(loopback),
    {ok, Player} = midiio_player:start_link(Options#{song => song(Tracks), output => Out}),
    ok = midiio_player:play(Player),
    {Player, Out}.

hears(Texts) -> ?assertEqual([hex(Text) || Text <- Texts], take(length(Texts))).

no_message_is_lost_or_doubled_by_changes_of_speed_case(_) ->
    Texts = [binary:encode_hex(numbered(N)) || N <- lists:seq(1, 3000)],
    Notes = [{N div 3, Text} || {N, Text} <- lists:enumerate(Texts)],
    %% The end is far, since `play' would begin a finished song again.
    {Player, Out} = playing([Notes ++ [{500000, "F6"}]], #{}),
    [
        begin
            ok = midiio_player:speed(Player, 1 + N rem 4),
            _ = N rem 7 =:= 0 andalso {midiio_player:pause(Player), midiio_player:play(Player)},
            ?assertEqual({midi, hex(Text)}, ?await({midi, _}))
        end
     || {N, Text} <- lists:enumerate(lists:sublist(Texts, 300))
    ],
    hears(lists:nthtail(300, Texts)),
    ok = midiio_player:speed(Player, 1000),
    hears(["F6"]),
    ?assertEqual({midi_player, Player, finished}, next()),
    ?assertMatch(#{state := finished, position := 500000 * ?MS}, midiio_player:info(Player)),
    nothing_more(Out).

it_plays_on_while_its_process_is_held_case(_) ->
    {Player, _} = playing([[{300, "903C01"}, {400, "803C00"}]], #{}),
    erlang:suspend_process(Player),
    hears(["903C01", "803C00"]).

a_pause_and_a_crash_end_the_notes_case(_) ->
    {Player, Out} = playing([[{0, "B0407F"}, {0, "903C01"}, {?NEVER, "803C00"}]], #{}),
    hears(["B0407F", "903C01"]),
    ok = midiio_player:pause(Player),
    hears(["803C00", "B04000"]),
    ok = midiio_player:play(Player),
    hears(["B0407F"]),
    unlink(Player),
    midiio_test:kill(Player),
    hears(["B04000"]),
    nothing_more(Out).

a_pause_and_a_stop_leave_the_synth_in_tune_case(_) ->
    Track = [{0, "B00750"}, {0, "B00B20"}, {0, "E00050"}, {?NEVER, "E00040"}],
    {Player, Out} = playing([Track], #{}),
    hears(["B00750", "B00B20", "E00050"]),
    ok = midiio_player:pause(Player),
    hears(["E00040", "B00B7F"]),
    ok = midiio_player:play(Player),
    hears(["B00B20", "E00050"]),
    ok = midiio_player:stop(Player),
    hears(["E00040", "B00B7F"]),
    nothing_more(Out).

no_message_is_lost_when_a_command_takes_back_what_is_due_case(_) ->
    {_, Out} = pair(loopback, #{}, #{sysex_gap => 1000}),
    Texts = ["F001F7" | [binary:encode_hex(numbered(N)) || N <- lists:seq(1, 100)]],
    Song = song([[{0, Text} || Text <- Texts] ++ [{?NEVER, "F6"}]]),
    {ok, Player} = midiio_player:start_link(#{song => Song, output => Out}),
    ok = midiio_player:play(Player),
    hears([hd(Texts)]),
    %% The pause after the SysEx keeps the other messages in the queue while the player refills.
    erlang:trace(Player, true, ['receive']),
    ?await({trace, Player, 'receive', {timeout, _, fill}}),
    erlang:trace(Player, false, ['receive']),
    ok = midiio_player:speed(Player, 2),
    hears(tl(Texts)),
    nothing_more(Out).

a_seek_restores_the_settings_case(_) ->
    Later = [{?NEVER + N, M} || {N, M} <- lists:enumerate(["C002", "B00709", "E00102", "903E01"])],
    Track = [{0, "C001"}, {0, "903C01"} | Later] ++ [{2 * ?NEVER, "904001"}, {3 * ?NEVER, "F8"}],
    {Player, Out} = playing([Track], #{}),
    hears(["C001", "903C01"]),
    ok = midiio_player:seek(Player, 2 * ?NEVER * ?MS),
    hears(["803C00", "C002", "B00709", "E00102", "904001"]),
    ?assert(midiio_player:position(Player) >= 2 * ?NEVER * ?MS),
    ok = midiio_player:seek(Player, 1),
    hears(["804000", "C001", "B00764", "E00040"]),
    nothing_more(Out).

a_loop_ends_its_notes_at_each_turn_case(_) ->
    Track = [{0, "C001"}, {10, "903C01"}, {30, "803C09"}],
    {Player, _} = playing([Track], #{loop => {5 * ?MS, 20 * ?MS}}),
    hears(["C001" | lists:append(lists:duplicate(5, ["903C01", "803C00"]))]),
    ok = midiio_player:loop(Player, false),
    ?await({midi, <<16#80, 16#3C, 9>>}),
    ?await({midi_player, Player, finished}).

a_muted_track_falls_silent_and_comes_back_case(_) ->
    Tracks = [[{0, "C001"}, {0, "903C01"}, {?NEVER, "903D01"}], [{0, "913E01"}, {?NEVER, "C105"}]],
    {Player, Out} = playing([Track ++ [{2 * ?NEVER, "A00101"}] || Track <- Tracks], #{}),
    hears(["C001", "903C01", "913E01"]),
    ok = midiio_player:mute(Player, 1),
    hears(["803C00"]),
    ok = midiio_player:seek(Player, ?NEVER * ?MS),
    hears(["813E00", "C100", "C105"]),
    ok = midiio_player:unmute(Player, 1),
    hears(["C001"]),
    nothing_more(Out).

a_closed_output_is_told_case(_) ->
    {Player, Out} = playing([[{N * 100, "F8"} || N <- lists:seq(1, 999)]], #{}),
    ok = midiio:close(Out),
    ?await({midi_player, Player, {error, not_open}}),
    ?assertMatch(#{state := paused}, midiio_player:info(Player)),
    ?assertEqual({error, not_open}, midiio_player:start_link(#{song => song([]), output => Out})).

a_recorder_keeps_the_messages_own_times_and_its_bound_case(_) ->
    {In, Out} = pair(loopback),
    Spec = #{inputs => [In, {virtual, name()}], backend => loopback, max_events => 3},
    {ok, Recorder} = midiio_recorder:start_link(Spec#{division => 500, start => -1000 * ?MS}),
    [Recorder ! {midi, In, numbered(N), N * ?MS} || N <- [7, 500]],
    ok = midiio:send_many(Out, [clock, hex("F001F7"), numbered(1), numbered(2)]),
    eventually(fun() -> maps:get(drops, midiio_recorder:info(Recorder)) =:= 2 end),
    {ok, #{format := 1, tracks := [First, [_]]}, Drops} = midiio_recorder:stop(Recorder),
    ?assertEqual([1007, 1500], [Tick || {Tick, {poly_pressure, _, _, _}} <- First]),
    ?assertEqual([{dropped, queue_full, 2}], Drops).

a_mute_just_after_a_seek_leaves_no_pedal_down_case(_) ->
    {_, Out} = pair(loopback),
    Tracks = [[{0, "B0407F"}, {600, "B04000"}], [{900, "F6"}]],
    {ok, Player} = midiio_player:start_link(#{song => song(Tracks), output => Out}),
    [ok, ok] = [midiio_player:seek(Player, 400 * ?MS), midiio_player:play(Player)],
    ok = midiio_player:mute(Player, 1),
    ?await({midi_player, Player, finished}),
    ?assertEqual(0, lists:last([0 | [V || {midi, <<16#B0, 64, V>>} <- midiio_test:mailbox()]])).

a_recorder_tells_that_its_device_went_case(Backend) ->
    {ok, Keys} = midiio:open_output({virtual, name()}, #{backend => Backend}),
    {ok, Recorder} = midiio_recorder:start_link(#{inputs => [midiio:info(Keys)]}),
    ok = midiio:close(Keys),
    ?assertMatch({ok, _, [{dropped, disconnected, 1}]}, midiio_recorder:stop(Recorder)).
