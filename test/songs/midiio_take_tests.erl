%% Tests takes on a timeline and with a length, on given times. Times here are milliseconds, a beat
%% has 100 ticks, and at the usual tempo of 600 a tick is a millisecond.
-module(midiio_take_tests).
-include_lib("proper/include/proper.hrl").
-include("../support/midiio_test.hrl").

-define(MS, 1000000).
-define(DIVISION, 100).
-define(TEMPO, {tempo, 100000}).

%%% Timelines and takes

%% Applies `{Time, Change}' items to a timeline that is stopped at its beginning.
timeline(Song, Changes) ->
    Apply = fun({Time, Change}, Timeline) -> change(Change, round(Time * ?MS), Song, Timeline) end,
    lists:foldl(Apply, midiio_timeline:new(0, 0, Song), Changes).

change(run, Time, Song, Timeline) ->
    change({tempo, 600}, Time, Song, Timeline);
change(stop, Time, _, Timeline) ->
    midiio_timeline:stop(Time, Timeline);
change({jump, Beat}, Time, Song, Timeline) ->
    midiio_timeline:jump(Time, midiio_arrangement:position_at(Beat, Song), Song, Timeline);
change({estimate, Turn, Beat, Tempo}, Time, Song, Timeline) ->
    Place = {Turn, midiio_arrangement:position_at(Beat, Song)},
    Corrected = midiio_timeline:run_from(Time, Place, {tempo, Tempo}, Timeline),
    midiio_timeline:set_valid_until(Time, Corrected);
change({append, Next}, Time, _, Timeline) ->
    midiio_timeline:append_song(Time, {1, 0}, Next, Timeline);
change(Pace, Time, _, Timeline) ->
    midiio_timeline:run(Time, Pace, Timeline).

clock(Changes) -> timeline(midiio_arrangement:blank(), Changes).

song(Events, Loop) ->
    Score = midiio_score:from_song(#{format => 0, division => ?DIVISION, tracks => [Events]}),
    {ok, Arrangement} = midiio_arrangement:new(Score, #{from => 0, loop => Loop}),
    Arrangement.

loop(From, To) -> song([{0, ?TEMPO}, {1600, end_of_track}], {{beat, From}, {beat, To}}).

take(Timeline, Messages, Options) ->
    Empty = midiio_take:new(1, midiio_options:check(recorder, Options#{division => ?DIVISION})),
    Add = fun({Time, Message}, Take) ->
        midiio_take:add_message(1, round(Time * ?MS), midiio_codec:message(Message), Take)
    end,
    case Timeline of
        none -> lists:foldl(Add, Empty, Messages);
        _ -> lists:foldl(Add, midiio_take:update_timeline(Timeline, 0, Empty), Messages)
    end.

record(Timeline, Messages, Options, Stop) ->
    {Song, Drops} = midiio_take:to_song(Stop * ?MS, take(Timeline, Messages, Options)),
    ?assertEqual({ok, Song}, midiio_file:decode(midiio_file:encode(Song))),
    {hd(maps:get(tracks, Song)), Drops}.

%% Returns the ticks of messages that come at these times.
ticks(Timeline, Times, Options) ->
    {Track, []} = record(Timeline, [{Time, mark()} || Time <- Times], Options, lists:last(Times)),
    [Tick || {Tick, {program_change, _, _}} <- Track].

mark() -> {program_change, 0, 1}.
on(Key) -> {note_on, 0, Key, 64}.
off(Key) -> {note_off, 0, Key, 0}.
signature(Numerator, Denominator) -> {time_signature, Numerator, Denominator, 24, 8}.

%%% Positions and tempos

tick_0_is_beat_0_and_tempos_are_written_as_heard_test() ->
    Clock = clock([{10, run}, {210, {tempo, 300}}]),
    ?assertEqual(
        {[{0, ?TEMPO}, {200, {tempo, 200000}}, {250, mark()}, {300, end_of_track}], []},
        record(Clock, [{310, mark()}], #{}, 410)
    ),
    ?assertEqual([0, 75, 275], ticks(Clock, [20, 135, 460], #{start => 60 * ?MS})).

a_take_has_the_bars_of_its_song_also_where_that_was_jumped_over_test() ->
    Meters = [{0, ?TEMPO}, {0, signature(3, 4)}, {300, {tempo, 200000}}, {600, signature(5, 8)}],
    Song = song(Meters ++ [{2000, end_of_track}], false),
    Heard = [{0, {tempo, 50000}}, {0, signature(3, 4)}, {300, ?TEMPO}, {600, signature(5, 8)}],
    Late = timeline(Song, [{1, {jump, 7}}, {10, {speed, 2}}]),
    ?assertEqual(
        {Heard ++ [{720, mark()}, {730, end_of_track}], []}, record(Late, [{30, mark()}], #{}, 40)
    ),
    Skipping = timeline(Song, [{10, {speed, 2}}, {60, {jump, 7}}, {70, {speed, 2}}]),
    {Track, []} = record(Skipping, [{20, mark()}], #{}, 80),
    ?assertEqual(Heard ++ [{710, end_of_track}], Track -- [{20, mark()}]).

a_take_begins_in_the_pass_of_its_first_message_test() ->
    Player = timeline(loop(1, 3.5), [{0, run}]),
    ?assertEqual([120, 360, 870], ticks(Player, [250120, 250360, 250870], #{})),
    ?assertEqual([620], ticks(Player, [620], #{start => 0})),
    Restarted = clock([{0, run}, {730, stop}, {800, {jump, 0}}, {810, run}]),
    ?assertEqual([0, 20], ticks(Restarted, [750, 830], #{})).

the_next_song_goes_on_where_the_last_ended_test() ->
    Next = song([{0, {tempo, 50000}}, {0, signature(7, 8)}, {900, end_of_track}], false),
    First = song([{0, ?TEMPO}, {150, end_of_track}], false),
    Player = timeline(First, [{0, {speed, 1}}, {1, {append, Next}}]),
    ?assertMatch(
        {[_, _, {10, _}, {150, {tempo, 50000}}, {150, {_, 7, 8, _, _}}, {170, _}, _], []},
        record(Player, [{10, mark()}, {160, mark()}], #{}, 200)
    ).

a_take_never_goes_backwards_at_a_jump_test() ->
    After = fun(Beats) ->
        Clock = clock([{0, run}] ++ [{230, {jump, Beat}} || Beat <- Beats] ++ [{240, run}]),
        lists:last(ticks(Clock, [10, 245], #{}))
    end,
    Jumps = [[1.25], [0], [8], [2.3], [99, 0.25]],
    ?assertEqual([330, 305, 805, 235, 330], lists:map(After, Jumps)).

a_start_in_the_past_is_followed_test() ->
    Clock = clock([{100, {jump, 0}}, {-50, run}]),
    Merged = midiio_timeline:merge(Clock, Clock, 100),
    [?assertEqual([70, 200], ticks(Each, [20, 150], #{})) || Each <- [Clock, Merged]].

a_copy_that_has_been_overtaken_does_not_undo_a_change_test() ->
    Old = midiio_timeline:set_revision(self(), 1, clock([{0, run}])),
    New = midiio_timeline:set_revision(self(), 2, clock([{0, run}, {100, {tempo, 300}}])),
    Restarted = midiio_timeline:set_revision(whereis(init), 1, Old),
    Merge = fun(Recent, Earlier) ->
        ticks(midiio_timeline:merge(Recent, Earlier, 100), [10, 300], #{})
    end,
    ?assertEqual([10, 200], Merge(New, Old)),
    ?assertEqual([10, 200], Merge(Old, New)),
    ?assertEqual([10, 300], Merge(Restarted, New)).

a_jump_that_the_copy_of_the_timeline_lacks_is_not_taken_for_a_turn_test() ->
    %% The start is before its jump, so a copy that reaches back just to the start loses the jump.
    Song = loop(0, 16),
    Restart = [{0, run}, {230, {jump, 0}}, {229, run}],
    Changes = Restart ++ [{Time, run} || Time <- lists:seq(301, 363)],
    Recent = midiio_timeline:recent(timeline(Song, Changes)),
    Copy = midiio_timeline:merge(Recent, timeline(Song, Restart), 100),
    ?assertEqual([10, 471], ticks(Copy, [10, 400], #{})).

the_corrections_of_an_estimate_do_not_add_up_over_a_loop_test() ->
    %% The turns are corrected to begin 3 ms early, or are called back after they have begun.
    Turn = fun
        (N) when N rem 2 =:= 0 -> [{N * 200 - 3, {estimate, N, 0, 600}}];
        (N) -> [{N * 200 + 1, {estimate, N - 1, 1.99, 600}}]
    end,
    Corrections = [Turn(N) ++ [{N * 200 + 100, {estimate, N, 1, 600}}] || N <- lists:seq(1, 50)],
    Player = timeline(loop(0, 2), [{0, run} | lists:append(Corrections)]),
    ?assertEqual([10, 10150], ticks(Player, [10, 10150], #{})).

a_wobbling_estimate_is_written_as_its_real_changes_test() ->
    _ = rand:seed(exsss, 1),
    TimeOf = fun(Beat) -> 1 + min(Beat, 16) * 500 + max(0, Beat - 16) * 400 end,
    Estimate = fun(Beat) ->
        Tempo = 60000 / (TimeOf(Beat + 1 / 24) - TimeOf(Beat)) / 24,
        {TimeOf(Beat) + rand:uniform(), {estimate, 0, Beat, Tempo * (0.99 + rand:uniform() / 50)}}
    end,
    Clock = clock([Estimate(Tick / 24) || Tick <- lists:seq(0, 32 * 24)]),
    {Track, []} = record(Clock, [{TimeOf(30), mark()}], #{}, round(TimeOf(32))),
    [{0, {tempo, First}}, {Change, {tempo, Second}}, {3000, _}, {3200, end_of_track}] = Track,
    ?assert(abs(First - 500000) < 1000 andalso abs(Second - 400000) < 1000),
    ?assert(abs(Change - 1600) =< ?DIVISION).

%%% Pauses

a_pause_keeps_settings_and_held_notes_and_counts_the_others_test() ->
    Clock = clock([{100, run}, {300, stop}, {350, {jump, 4}}, {400, run}, {500, stop}]),
    Before = [{10, on(1)}, {20, off(1)}, {99, on(2)}],
    Paused = [{310, off(2)}, {320, on(2)}, {330, off(2)}, {340, on(3)}, {360, mark()}],
    ?assertEqual(
        {
            [{0, ?TEMPO}, {0, on(2)}, {200, off(2)}, {200, mark()}] ++
                [{400, on(3)}, {500, off(3)}, {500, end_of_track}],
            [{dropped, paused, 2}]
        },
        record(Clock, Before ++ Paused ++ [{510, on(4)}], #{}, 600)
    ).

every_note_is_counted_if_the_timeline_never_ran_test() ->
    ?assertEqual(
        {[{0, {tempo, 500000}}, {0, mark()}, {0, end_of_track}], [{dropped, paused, 2}]},
        record(clock([]), [{1, on(1)}, {2, off(1)}, {3, mark()}, {4, on(2)}], #{}, 10)
    ),
    ?assertNotEqual(nomatch, string:find(midiio:format_error({dropped, paused, 2}), "stopped")).

%%% Lengths

a_length_ends_the_take_in_any_unit_test() ->
    Messages = [{0, on(1)}, {310, on(2)}],
    Start = [{0, ?TEMPO}, {0, signature(3, 8)}, {0, on(1)}],
    [
        ?assertEqual(
            {Start ++ [{min(Stop, 300), off(1)}, {300, end_of_track}], []},
            record(
                Timeline,
                [Each || {Time, _} = Each <- Messages, Time < Stop],
                #{length => Length, time_signature => {3, 8}, tempo => 600},
                Stop
            )
        )
     || Timeline <- [none, clock([{0, run}])],
        Length <- [300 * ?MS, {tick, 300}, {beat, 3}, {bar, 3}, {bar, 3, 1}],
        Stop <- [120, 900]
    ].

a_take_as_long_as_its_loop_waits_for_the_first_message_test() ->
    Player = timeline(loop(0, 4), [{0, run}]),
    End = fun(Messages) ->
        midiio_take:end_time(900 * ?MS, 2000 * ?MS, take(Player, Messages, #{length => {bar, 2}}))
    end,
    ?assertEqual([1200 * ?MS, 800 * ?MS], [End([]), End([{450, mark()}])]).

a_take_is_full_when_its_copy_of_the_timeline_is_test() ->
    Change = fun(Number, Take) ->
        Recent = midiio_timeline:recent(clock([{Number + N / 64, run} || N <- lists:seq(0, 63)])),
        midiio_take:update_timeline(Recent, Number * ?MS, Take)
    end,
    Numbers = lists:seq(2, 2 + midiio_take_map:max_spans() div 64),
    Full = lists:foldl(Change, take(clock([{0, run}]), [{1, mark()}], #{}), Numbers),
    {#{tracks := [Track]}, Drops} =
        midiio_take:to_song(1 * ?MS, midiio_take:add_message(1, 9000 * ?MS, hex("C002"), Full)),
    ?assertMatch({[_, {1, {program_change, 0, 1}}, _], [{dropped, queue_full, 1}]}, {Track, Drops}).

%%% Properties

%% Generates changes of a timeline, each some milliseconds after the last.
changes(Kinds) -> ?LET(Steps, list({range(1, 300), oneof(Kinds)}), accumulate(Steps)).

accumulate(Steps) ->
    Add = fun({Delay, Item}, Time) -> {{Time + Delay, Item}, Time + Delay} end,
    element(1, lists:mapfoldl(Add, 0, Steps)).

check(Generator, Test) ->
    midiio_test:isolate(fun() ->
        Property = ?FORALL(Case, Generator, midiio_test:succeeds(fun() -> Test(Case) end)),
        midiio_test:check_property(Property, 300)
    end).

%% The model adds up the beats of each stretch, and knows nothing of turns.
beats_until(Time, Changes) ->
    Ends = tl([Start || {Start, _} <- Changes]) ++ [Time],
    lists:sum([
        max(0, min(Time, End) - Start) * Tempo / 60000
     || {{Start, {tempo, Tempo}}, End} <- lists:zip(Changes, Ends)
    ]).

ticks_count_the_beats_that_have_passed_through_loops_and_pauses_test_() ->
    Generator = {changes([stop, {tempo, range(30, 1000)}]), range(1, 16), range(0, 5000)},
    check(Generator, fun({Later, Sixteenths, Time}) ->
        Changes = [{0, {tempo, 600}} | Later],
        [0, Tick] = ticks(timeline(loop(0, Sixteenths / 4), Changes), [0, Time], #{}),
        abs(Tick - beats_until(Time, Changes) * ?DIVISION) =< 0.501
    end).

any_take_is_valid_and_silent_and_has_or_counts_each_note_test_() ->
    Changes = changes([stop, run, {speed, range(1, 4)}, {jump, float(0.0, 2.9)}]),
    Messages = changes([on(1), on(2), off(1), off(2), mark(), {control_change, 0, 64, 127}]),
    Options = elements([#{}, #{start => 0}, #{length => {beat, 7}}]),
    check({Changes, Messages, Options}, fun({Later, Played, Given}) ->
        Player = timeline(loop(0.5, 3), [{0, run} | Later]),
        {Track, Drops} = record(Player, [{0, mark()} | Played], Given, 20000),
        ?assertEqual([], lists:foldl(fun midiio_recorder_tests:down/2, [], Track)),
        Notes = fun(Events) -> length([Note || {_, {note_on, _, _, _} = Note} <- Events]) end,
        case Given of
            #{length := _} -> lists:last(Track) =:= {700, end_of_track};
            #{} -> Notes(Played) =:= Notes(Track) + lists:sum([N || {_, paused, N} <- Drops])
        end
    end).
