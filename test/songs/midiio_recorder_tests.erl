%% Tests `midiio_recorder' on `loopback', and the takes that it makes on given times.
-module(midiio_recorder_tests).
-include_lib("proper/include/proper.hrl").
-include("../support/midiio_test.hrl").

recorder_test_() -> midiio_test:cases(?MODULE, [loopback]).

-define(MS, 1000000).

%%% Takes on given times

%% Returns the tracks of a take in which a tick is a millisecond.
tracks(Entries, Options, StopTime) ->
    Settings = midiio_options:check(recorder, Options#{division => 500}),
    Add = fun
        ({Track, Time, gap}, SoFar) -> midiio_take:add_gap(Track, Time * ?MS, SoFar);
        ({Track, Time, Text}, SoFar) -> midiio_take:add_message(Track, Time * ?MS, hex(Text), SoFar)
    end,
    Take = lists:foldl(Add, midiio_take:new(2, Settings), Entries),
    {Song, _} = midiio_take:to_song(StopTime * ?MS, Take),
    ?assertEqual({ok, Song}, midiio_file:decode(midiio_file:encode(Song))),
    maps:get(tracks, Song).

a_take_ends_where_it_was_stopped_and_releases_what_is_down_test() ->
    Entries = [{1, 100, "B0407F"}, {1, 110, "903C40"}, {2, 120, "913E40"}, {2, 150, gap}],
    ?assertEqual(
        [
            [
                {0, {tempo, 500000}},
                {0, {control_change, 0, 64, 127}},
                {10, {note_on, 0, 60, 64}},
                {900, {note_off, 0, 60, 0}},
                {900, {control_change, 0, 64, 0}},
                {900, end_of_track}
            ],
            [{20, {note_on, 1, 62, 64}}, {50, {note_off, 1, 62, 0}}, {900, end_of_track}]
        ],
        tracks(Entries, #{}, 1000)
    ).

a_gap_that_is_noticed_late_ends_only_the_notes_before_it_test() ->
    Entries = [{2, 0, "903C40"}, {2, 90, gap}, {2, 20, "903E40"}],
    ?assertMatch(
        [
            _,
            [
                {0, {note_on, 0, 60, _}},
                {20, {note_off, 0, 60, _}},
                {20, {note_on, 0, 62, _}},
                {100, {note_off, 0, 62, _}},
                {100, end_of_track}
            ]
        ],
        tracks(Entries, #{}, 100)
    ).

only_settings_and_held_notes_are_kept_from_before_the_start_test() ->
    Early = ["C005", "903C01", "803C00", "903E01", "903E00", "903E02", "A03E09"],
    Entries = [{2, Time, Text} || {Time, Text} <- lists:enumerate(Early)] ++ [{2, 130, "803E07"}],
    ?assertMatch(
        [
            _,
            [
                {0, {program_change, 0, 5}},
                {0, {note_on, 0, 62, 2}},
                {30, {note_off, 0, 62, 7}},
                {50, end_of_track}
            ]
        ],
        tracks(Entries, #{start => 100 * ?MS}, 150)
    ).

a_pause_that_is_too_long_for_a_file_is_divided_test() ->
    Late = 1 bsl 29,
    [_, Track] = tracks([{2, Late, "C001"}], #{start => 0}, Late),
    ?assertMatch([{_, {text, <<>>}}, {_, {text, <<>>}}, {Late, {program_change, 0, 1}}, _], Track).

any_take_is_a_valid_song_that_ends_in_silence_test_() ->
    Messages = ["903C01", "903E01", "803C00", "903E00", "B0407F", "B04000", "B07B00", "F001F7"],
    Entry = {range(1, 2), range(0, 50), elements([gap | Messages])},
    Take = {list(Entry), range(-5, 60), range(1, 40), range(0, 60)},
    midiio_test:isolate(fun() ->
        midiio_test:check_property(
            ?FORALL(
                {Entries, Start, MaxEvents, StopTime},
                Take,
                midiio_test:succeeds(fun() ->
                    Options = #{start => Start * ?MS, max_events => MaxEvents},
                    Tracks = tracks(Entries, Options, StopTime),
                    [[], []] =:= [lists:foldl(fun down/2, [], Track) || Track <- Tracks]
                end)
            ),
            500
        )
    end).

%% Follows the keys and the pedal that are down.
down({_, {note_on, _, Key, Velocity}}, Down) when Velocity > 0 -> lists:usort([Key | Down]);
down({_, {Kind, _, Key, _}}, Down) when Kind =:= note_on; Kind =:= note_off -> Down -- [Key];
down({_, {control_change, _, 64, 127}}, Down) -> lists:usort([pedal | Down]);
down({_, {control_change, _, 64, 0}}, Down) -> Down -- [pedal];
down({_, {control_change, _, 123, _}}, Down) -> [pedal || pedal <- Down];
down(_, Down) -> Down.

%%% The process

%% Returns a recorder, and an output that plays into it.
start(Options) ->
    {In, Out} = open_pair(loopback),
    {ok, Recorder} = midiio_recorder:start_link(Options#{inputs => [In]}),
    {Recorder, Out}.

it_places_a_take_by_a_clock_that_changes_and_ends_case(_) ->
    {ok, Clock} = midiio_clock:start_link(#{tempo => 600}),
    {ok, Keys} = midiio:open_output({virtual, unique_name()}, #{backend => loopback}),
    {ok, In} = midiio:open_input(midiio:info(Keys), #{format => full}),
    {ok, Recorder} = midiio_recorder:start_link(#{inputs => [midiio:info(Keys)], clock => Clock}),
    Play = fun() ->
        ok = midiio:send(Keys, {program_change, 0, 1}),
        element(4, ?await({midi, In, _, _}))
    end,
    ok = midiio_clock:start(Clock, #{at => now_ns() - 100 * ?MS}),
    First = midiio_clock:beat_at(Clock, Play()),
    ok = midiio_clock:set_tempo(Clock, 300),
    Origin = midiio_clock:beat_time(Clock, 1000) - 1000 * 200 * ?MS,
    {ok, _, []} = midiio_recorder:song(Recorder),
    ok = midiio_clock:close(Clock),
    Second = (Play() - Origin) / (200 * ?MS),
    {ok, #{tracks := [Track]}, []} = midiio_recorder:stop(Recorder),
    ?assertEqual([100000, 200000], [Tempo || {_, {tempo, Tempo}} <- Track]),
    Ticks = [Tick || {Tick, {program_change, _, _}} <- Track],
    [?assert(abs(Tick - Beat * 960) < 0.51) || {Tick, Beat} <- lists:zip(Ticks, [First, Second])].

it_gets_the_last_change_of_a_clock_that_closes_while_it_is_busy_case(_) ->
    {ok, Clock} = midiio_clock:start_link(#{tempo => 600}),
    {Recorder, Out} = start(#{clock => Clock}),
    ok = sys:suspend(Recorder),
    ok = midiio_clock:start(Clock, #{at => now_ns() - 100 * ?MS}),
    ok = midiio_clock:set_tempo(Clock, 300),
    ok = midiio_clock:close(Clock),
    ok = midiio:send(Out, {program_change, 0, 1}),
    ok = sys:resume(Recorder),
    eventually(fun() ->
        {ok, #{tracks := [Track]}, []} = midiio_recorder:song(Recorder),
        [Tempo || {_, {tempo, Tempo}} <- Track] =:= [100000, 200000]
    end),
    {ok, _, []} = midiio_recorder:stop(Recorder).

it_goes_on_with_a_follower_that_is_restarted_under_its_name_case(_) ->
    {Ticks, Leader} = open_pair(loopback),
    Spec = #{name => take_follower, input => Ticks},
    {ok, First} = midiio_clock:start_link(Spec),
    {Recorder, Out} = start(#{clock => take_follower, length => {beat, 2}, notify => self()}),
    ok = midiio_clock:close(First),
    {ok, Second} = midiio_clock:start_link(Spec),
    ok = midiio:send(Out, {note_on, 0, 60, 1}),
    {ok, Clock} = midiio_clock:start_link(#{output => Leader, tempo => 600}),
    ok = midiio_clock:start(Clock),
    ?await({midi_recorder, Recorder, finished}),
    {ok, #{tracks := [Track]}, []} = midiio_recorder:stop(Recorder),
    ?assertEqual(
        [{0, {note_on, 0, 60, 1}}, {1920, {note_off, 0, 60, 0}}],
        [Event || {_, {_, _, _, _}} = Event <- Track]
    ),
    lists:foreach(fun midiio_clock:close/1, [Clock, Second]).

it_finishes_with_the_song_of_a_player_case(_) ->
    Meter = [{0, {tempo, 100000}}, {0, {time_signature, 3, 4, 24, 8}}],
    Song = #{format => 0, division => 1, tracks => [Meter ++ [{3, end_of_track}]]},
    {_, Synth} = open_pair(loopback),
    {ok, Player} = midiio_player:start_link(#{song => Song, output => Synth, speed => 2}),
    {Recorder, Out} = start(#{player => Player, length => {bar, 2}, notify => self()}),
    ok = midiio:send(Out, {note_on, 0, 60, 1}),
    ?assertMatch(#{state := recording}, midiio_recorder:info(Recorder)),
    ok = midiio_player:play(Player),
    ?await({midi_recorder, Recorder, finished}),
    {ok, #{tracks := [Track]}, []} = midiio_recorder:stop(Recorder),
    ?assertEqual(
        [{0, {tempo, 50000}}, lists:last(Meter), {0, {note_on, 0, 60, 1}}] ++
            [{2880, {note_off, 0, 60, 0}}, {2880, end_of_track}],
        Track
    ),
    Spec = #{inputs => [{virtual, unique_name()}], backend => loopback},
    ?assertEqual({error, not_a_clock}, midiio_recorder:start_link(Spec#{clock => Player})),
    ok = midiio_player:stop(Player),
    ?assertEqual({error, noproc}, midiio_recorder:start_link(Spec#{player => Player})).

it_ignores_what_comes_after_its_length_even_when_it_is_behind_case(_) ->
    {Recorder, Out} = start(#{length => 20 * ?MS, max_events => 2, notify => self()}),
    ok = sys:suspend(Recorder),
    ok = midiio:send(Out, {note_on, 0, 60, 1}),
    Later = now_ns() + 30 * ?MS,
    [ok = midiio:send_at(Out, Later, {note_on, 0, Key, 1}) || Key <- lists:seq(1, 9)],
    eventually(fun() -> maps:get(scheduled, midiio:info(Out)) =:= 0 end),
    ok = sys:resume(Recorder),
    ?await({midi_recorder, Recorder, finished}),
    ?assertEqual(
        #{state => finished, events => 1, bytes => 3, drops => 0}, midiio_recorder:info(Recorder)
    ),
    ?assertMatch(
        {ok, #{tracks := [[_, {0, _}, {38, {note_off, 0, 60, 0}}, {38, end_of_track}]]}, []},
        midiio_recorder:stop(Recorder)
    ),
    ?assertEqual([], midiio_test:flush_mailbox()).

it_refuses_bad_timing_options_test() ->
    [
        ?assertError(badarg, midiio_recorder:child_spec(Options#{inputs => [keys]}))
     || Options <- [
            #{clock => beat, player => combo},
            #{clock => beat, tempo => 120},
            #{player => combo, tempo => 120},
            #{clock => "beat"},
            #{clock => beat, start => 1 bsl 2000},
            #{time_signature => {0, 4}},
            #{time_signature => {4, 3}},
            #{length => {marker, "End"}},
            #{length => {bar, 1}},
            #{length => {bar, 2, 4}, time_signature => {3, 4}}
        ]
    ].

it_keeps_the_messages_own_times_and_its_limit_case(_) ->
    {In, Out} = open_pair(loopback),
    Spec = #{inputs => [In, {virtual, unique_name()}], backend => loopback, max_events => 3},
    {ok, Recorder} = midiio_recorder:start_link(Spec#{division => 500, start => -1000 * ?MS}),
    [Recorder ! {midi, In, numbered_message(N), N * ?MS} || N <- [7, 500]],
    ok = midiio:send_many(Out, [clock, hex("F001F7"), numbered_message(1), numbered_message(2)]),
    eventually(fun() -> maps:get(drops, midiio_recorder:info(Recorder)) =:= 2 end),
    {ok, #{format := 1, tracks := [First, [_]]}, Drops} = midiio_recorder:stop(Recorder),
    ?assertEqual([1007, 1500], [Tick || {Tick, {poly_pressure, _, _, _}} <- First]),
    ?assertEqual([{dropped, queue_full, 2}], Drops).

it_reports_that_its_device_went_case(Backend) ->
    {ok, Keys} = midiio:open_output({virtual, unique_name()}, #{backend => Backend}),
    {ok, Recorder} = midiio_recorder:start_link(#{inputs => [midiio:info(Keys)]}),
    ok = midiio:close(Keys),
    ?assertMatch({ok, _, [{dropped, disconnected, 1}]}, midiio_recorder:stop(Recorder)).

a_borrowed_input_is_given_back_however_the_recorder_is_stopped_case(_) ->
    [
        begin
            {In, Out} = open_pair(loopback),
            {ok, Recorder} = midiio_recorder:start_link(#{inputs => [In]}),
            Stop(Recorder),
            assert_no_more(Out)
        end
     || Stop <- [fun midiio_recorder:stop/1, fun gen_server:stop/1]
    ].

an_input_that_someone_closes_is_a_gap_case(_) ->
    {In, Out} = open_pair(loopback),
    {ok, Recorder} = midiio_recorder:start_link(#{inputs => [In]}),
    record(Recorder, Out, "903C01"),
    ok = midiio:close(In),
    {ok, Song, Drops} = midiio_recorder:stop(Recorder),
    ?assertEqual({[["903C01", "803C00"]], [{dropped, disconnected, 1}]}, {messages(Song), Drops}).

supervised_inputs_get_a_track_each_however_they_are_given_case(_) ->
    [{Left, LeftPort}, {Right, RightPort}] = [keyboard(Name) || Name <- [left, right]],
    with_ports([LeftPort#{format => full}, RightPort], fun() ->
        {ok, Recorder} = midiio_recorder:start_link(#{inputs => [whereis(left), whereis(right)]}),
        record(Recorder, Right, "C002"),
        record(Recorder, Left, "C001"),
        {ok, Song, []} = midiio_recorder:stop(Recorder),
        ?assertEqual([["C001"], ["C002"]], messages(Song))
    end).

each_gap_in_a_supervised_input_is_reported_and_recording_goes_on_case(_) ->
    {Keys, Port} = keyboard(keys),
    with_ports([Port], fun() ->
        {ok, Recorder} = midiio_recorder:start_link(#{inputs => [keys]}),
        Interrupt = fun({Note, Gaps, Fault}) ->
            record(Recorder, Keys, Note),
            Fault(),
            eventually(fun() -> maps:get(drops, midiio_recorder:info(Recorder)) =:= Gaps end),
            eventually(fun() ->
                #{connected := true} = midiio:info(keys),
                midiio_subscriptions:subscribers(keys) -- [self()] =/= []
            end)
        end,
        lists:foreach(Interrupt, [
            {"900101", 1, fun() -> midiio_test:kill(whereis(keys)) end},
            {"900201", 2, fun() -> gen_server:stop(keys) end},
            {"900301", 3, fun() -> midiio_port_tests:start_application(loopback, [Port]) end}
        ]),
        record(Recorder, Keys, "900401"),
        {ok, Song, Drops} = midiio_recorder:stop(Recorder),
        ?assertEqual([{dropped, disconnected, 3}], Drops),
        Notes = [["900" ++ [Key] ++ "01", "800" ++ [Key] ++ "00"] || Key <- "1234"],
        ?assertEqual([lists:append(Notes)], messages(Song))
    end).

with_ports(Ports, Test) -> midiio_port_tests:with_ports(loopback, Ports, Test).

%% Returns a virtual output, and the spec of a supervised input that listens to it.
keyboard(Name) ->
    Device = unique_name(),
    {ok, Out} = midiio:open_output({virtual, Device}, #{backend => loopback}),
    {Out, #{name => Name, direction => input, target => Device}}.

%% Sends a message, and waits until the recorder has it.
record(Recorder, Out, Text) ->
    #{events := Before} = midiio_recorder:info(Recorder),
    ok = midiio:send(Out, hex(Text)),
    eventually(fun() -> maps:get(events, midiio_recorder:info(Recorder)) > Before end).

%% Returns each track's messages in hex.
messages(#{tracks := Tracks} = Song) ->
    [
        [
            binary_to_list(binary:encode_hex(Bytes))
         || {_, Bytes} <- midiio_file:timeline(Song#{tracks := [Track]})
        ]
     || Track <- Tracks
    ].
