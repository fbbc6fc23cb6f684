%% Tests `midiio_tempo' on simulated time.
-module(midiio_tempo_tests).
-include("../support/midiio_test.hrl").

-import(midiio_ticks, [length_at/1, exact/1, lose/3, hold_up/4, on_grid/3, with_jitter/2]).
-import(midiio_ticks, [follow/1, follow/2]).

-define(EIGHT_BEATS, 192).
-define(GRIDS, [1, 5.333, 10.667, 15.6, 15.625, 21.3, 21.333]).

property(Runs, Check) -> midiio_test:check_seeds(Runs, Check).

between(Low, High) -> Low + rand:uniform() * (High - Low).

one_of(Choices) -> lists:nth(rand:uniform(length(Choices)), Choices).

%% The backlog comes at once, at the speed of a cable, or one tick in each USB frame.
random_bunch(Place, Times) -> hold_up(Place, between(50, 250), one_of([0, 3.2e5, 1.0e6]), Times).

%% Checks the tempo after every tick from the `From'th on.
assert_tempo(Tempo, Percent, From, States) ->
    Errors = [abs(midiio_tempo:tempo(S) / Tempo - 1) * 100 || S <- lists:nthtail(From - 1, States)],
    ?assertMatch({_, Worst} when Worst =< Percent, {Tempo, lists:max(Errors)}).

%% Checks the time of the current position after every tick from the `From'th on.
assert_phase(Due, Nanoseconds, From, States) ->
    Errors = [
        abs(midiio_tempo:beat_time(midiio_tempo:position(State), State) - Time)
     || {Time, State} <- lists:nthtail(From - 1, lists:zip(Due, States))
    ],
    ?assertMatch(Worst when Worst =< Nanoseconds, lists:max(Errors)).

%%% Clean ticks and jitter

a_jittery_clock_gives_a_steady_tempo_test_() ->
    property(200, fun() ->
        States = follow(with_jitter(1, exact([{120, 9 * 24}]))),
        [?assert(abs(midiio_tempo:tempo(lists:nth(24 * N, States)) - 120) < 0.1) || N <- [4, 5, 9]]
    end).

a_jump_is_followed_within_two_beats_test_() ->
    property(50, fun() ->
        Steady = lists:last(follow(with_jitter(1, exact([{120, ?EIGHT_BEATS}])))),
        Noise = with_jitter(1, lists:duplicate(48, ?EIGHT_BEATS * length_at(120))),
        [
            assert_tempo(To, 1 / 3, 48, follow(Times, Steady))
         || To <- [60, 100, 118, 125, 140],
            Times <- [lists:zipwith(fun erlang:'+'/2, Noise, exact([{To, 48}]))]
        ]
    end).

the_position_and_a_coming_beat_are_known_test() ->
    _ = rand:seed(exsss, 1),
    State = lists:last(follow(with_jitter(1, exact([{120, 96}])))),
    ?assertEqual(95 / 24, midiio_tempo:position(State)),
    ?assert(abs(midiio_tempo:beat_time(5, State) - 2500000000) < 1000000),
    Feed = fun(Message, Before) -> midiio_tempo:feed(Message, 9000000000, Before) end,
    Moved = lists:foldl(Feed, State, [stop, clock, {song_position, 32}, continue, clock]),
    ?assertEqual(8.0, midiio_tempo:position(Moved)),
    ?assert(abs(midiio_tempo:beat_time(9, Moved) - 9500000000) < 1000000),
    ?assertEqual(undefined, midiio_tempo:beat_time(9, Feed(stop, Moved))).

an_exact_clock_gives_its_tempo_from_the_second_tick_test() ->
    [assert_tempo(T, 0.001, 2, follow(exact([{T, 30}]))) || T <- [5, 20, 120, 300, 1000, 5000]].

%%% Lost ticks and bunches

lost_ticks_leave_the_tempo_alone_test_() ->
    property(60, fun() ->
        Tempo = between(20, 300),
        Lose = fun(_, Times) -> lose(11 + rand:uniform(200), rand:uniform(3), Times) end,
        Times = lists:foldl(Lose, exact([{Tempo, 240}]), lists:seq(1, rand:uniform(4))),
        assert_tempo(Tempo, 0.01, 2, follow(Times))
    end).

a_few_evenly_spaced_lost_ticks_are_not_taken_for_a_grid_test() ->
    Times = lose(50, 1, lose(100, 1, lose(150, 1, exact([{120, 200}])))),
    assert_tempo(120, 0.01, 2, follow(Times)).

ticks_lost_close_together_are_not_taken_for_a_grid_test() ->
    [
        assert_tempo(167, 0.01, 2, follow(lose(60, 1, lose(60 + Apart, 1, exact([{167, 100}])))))
     || Apart <- lists:seq(1, 6)
    ].

beats_follow_the_count_after_a_lost_tick_test() ->
    State = lists:last(follow(lose(94, 1, exact([{120, 97}])))),
    ?assertEqual(95 / 24, midiio_tempo:position(State)),
    ?assert(abs(midiio_tempo:beat_time(4, State) - 97 * length_at(120)) < 1000).

a_bunch_leaves_the_tempo_and_the_phase_alone_test_() ->
    property(60, fun() ->
        Tempo = between(20, 300),
        Due = exact([{Tempo, 260}]),
        States = follow(random_bunch(11 + rand:uniform(200), Due)),
        assert_tempo(Tempo, 0.5, 2, States),
        assert_phase(Due, length_at(Tempo) / 20, 2, States)
    end).

a_slow_backlog_is_not_taken_for_a_tempo_test() ->
    assert_tempo(180, 0.5, 2, follow(hold_up(100, 250, 5.0e6, exact([{180, 160}])))).

a_fault_among_the_first_ticks_is_soon_outweighed_test_() ->
    property(100, fun() ->
        {Tempo, Place} = {between(20, 300), rand:uniform(12)},
        Due = exact([{Tempo, 96}]),
        Times = one_of([lose(Place, rand:uniform(3), Due), random_bunch(Place - 1, Due)]),
        assert_tempo(Tempo, 0.5, 60, follow(Times))
    end).

faults_amid_jitter_leave_the_tempo_alone_test_() ->
    property(30, fun() ->
        Tempo = between(60, 180),
        Lost = lose(rand:uniform(220), rand:uniform(3), with_jitter(1, exact([{Tempo, 260}]))),
        assert_tempo(Tempo, 1, 96, follow(random_bunch(rand:uniform(220), Lost)))
    end).

a_lasting_delay_moves_only_the_phase_test() ->
    {Before, After} = lists:split(100, exact([{120, 150}])),
    Times = Before ++ [Time + 1.1e8 || Time <- After],
    assert_tempo(120, 0.01, 2, follow(Times)),
    assert_phase(Times, 1000, 102, follow(Times)).

%%% Grids

%% Half of the ticks are within 4% of a multiple of the grid, where it slips most rarely.
tempo_for(Grid) ->
    Multiple = Grid * 1.0e6 * max(round(length_at(between(60, 180)) / (Grid * 1.0e6)), 1),
    one_of([between(60, 180), 60.0e9 / (24 * Multiple) * between(0.96, 1.04)]).

a_grid_leaves_the_tempo_and_the_phase_alone_test_() ->
    property(80, fun() ->
        Grid = one_of(?GRIDS),
        Tempo = tempo_for(Grid),
        Due = exact([{Tempo, 300}]),
        States = follow(on_grid(Grid, rand:uniform(), Due)),
        assert_tempo(Tempo, 1, ?EIGHT_BEATS + 24, States),
        %% A grid delays the ticks by half its size on average.
        assert_phase([Time + Grid * 0.5e6 || Time <- Due], Grid * 1.0e6, ?EIGHT_BEATS, States)
    end).

a_grid_of_an_unusual_size_is_recognised_test() ->
    assert_tempo(135, 1, ?EIGHT_BEATS + 24, follow(on_grid(18, 0.5, exact([{135, 400}])))).

a_bunch_on_a_grid_leaves_the_tempo_alone_test_() ->
    property(30, fun() ->
        {Tempo, Grid} = {between(60, 180), one_of(?GRIDS)},
        Times = random_bunch(?EIGHT_BEATS + rand:uniform(24), exact([{Tempo, 280}])),
        assert_tempo(Tempo, 1, ?EIGHT_BEATS + 24, follow(on_grid(Grid, rand:uniform(), Times)))
    end).

the_tempo_on_a_grid_outlasts_a_continue_test() ->
    {Before, After} = lists:split(200, on_grid(21.3, 0, exact([{125, 300}]))),
    Continued = midiio_tempo:feed(continue, 0, lists:last(follow(Before))),
    assert_tempo(125, 1, 1, follow(After, Continued)).

%% Only the last eight beats count, so a drift would show in any part of a long run. The times are
%% those of a VM that has run for a year.
the_phase_does_not_drift_test_() ->
    property(1, fun() ->
        Due = [Time + 3.0e16 || Time <- exact([{133, 5000}])],
        States = follow(on_grid(21.333, 0.3, hold_up(2500, 200, 0, Due))),
        assert_phase([Time + 21.333 * 0.5e6 || Time <- Due], 2.0e6, ?EIGHT_BEATS, States)
    end).

%%% Changes of tempo

a_jump_of_any_size_is_followed_within_a_beat_test_() ->
    property(60, fun() ->
        {From, Before} = {between(20, 300), 24 + rand:uniform(?EIGHT_BEATS)},
        To = From * one_of([1 / 3, 0.5, 0.8, 0.97, 1.03, 1.2, 2, 3]),
        Due = exact([{From, Before}, {To, 48}]),
        States = follow(Due),
        assert_tempo(To, 0.01, Before + 24, States),
        assert_phase(Due, 1.0e5, Before + 24, States)
    end).

a_jump_on_a_grid_is_followed_test_() ->
    property(40, fun() ->
        From = between(60, 180),
        To = From * one_of([0.5, 0.8, 1.2, 2]),
        Due = exact([{From, ?EIGHT_BEATS}, {To, 144}]),
        States = follow(on_grid(one_of(?GRIDS), rand:uniform(), Due)),
        assert_tempo(To, 5, ?EIGHT_BEATS + 48, States),
        assert_tempo(To, 1, ?EIGHT_BEATS + 144, States)
    end).

%% At the new tempo every eighth interval is double, which the old tempo can only explain as a loss.
a_slower_tempo_on_a_grid_is_not_taken_for_lost_ticks_test() ->
    Times = on_grid(21.333, 0, exact([{129.5, 200}, {103.6, 200}])),
    assert_tempo(103.6, 1, 200 + 96, follow(Times)).

a_ramp_is_followed_test() ->
    Tempos = [100 + Tick / 20 || Tick <- lists:seq(0, 800)],
    States = follow(exact([{Tempo, 1} || Tempo <- Tempos])),
    [assert_tempo(Tempo, 0.5, 1, [State]) || {Tempo, State} <- tl(lists:zip(Tempos, States))].

a_clock_with_swing_gives_its_mean_tempo_test() ->
    [
        assert_tempo(120, 1, ?EIGHT_BEATS, follow(exact(lists:append(lists:duplicate(24, Eighth)))))
     || Swing <- [0.04, 0.2, 1 / 3], Eighth <- [[{120 / (1 + Swing), 6}, {120 / (1 - Swing), 6}]]
    ].

%%% Nonsense

a_flood_leaves_the_tempo_alone_and_the_state_small_test_() ->
    property(12, fun() ->
        {Tempo, Step} = {between(60, 180), one_of([0, 1000, 1.0e6, -1000, -2.0e7, -1.0e12])},
        Good = on_grid(one_of([0.001, 21.333]), 0, exact([{Tempo, 250}])),
        States = follow(Good ++ [lists:last(Good) + Step * N || N <- lists:seq(1, 400)]),
        assert_tempo(Tempo, 2, 250, States),
        ?assert(erlang:external_size(lists:last(States)) < 4000)
    end).

any_times_give_a_possible_tempo_and_are_then_forgotten_test_() ->
    property(40, fun() ->
        Scale = one_of([1.0e3, 1.0e7, 1.0e8, 1.0e9, 1.0e30]),
        Step = fun(_, Time) -> {Time, Time + one_of([0, 2.0e7, between(-0.3, 1) * Scale])} end,
        {Nonsense, _} = lists:mapfoldl(Step, 1.0e9, lists:seq(1, 150)),
        States = follow(exact([{120, 48}]) ++ Nonsense ++ exact([{90, 48}])),
        Tempos = [midiio_tempo:tempo(State) || State <- tl(States)],
        ?assertEqual([], [Tempo || Tempo <- Tempos, Tempo < 4 orelse Tempo > 1250]),
        assert_tempo(90, 1, length(States), States)
    end).
