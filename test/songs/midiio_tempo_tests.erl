%% Tests `midiio_tempo' on simulated time.
-module(midiio_tempo_tests).
-include("../support/midiio_test.hrl").

period(Tempo) -> 60.0e9 / (24 * Tempo).

%% After a start, ticks at these tempos with a jitter whose deviation is 1 ms.
followed(Seed, Parts) ->
    Tick = fun(Tempo, {Time, Random, State}) ->
        {Noise, Next} = rand:normal_s(Random),
        {Time + period(Tempo), Next, midiio_tempo:feed(clock, round(Time + Noise * 1.0e6), State)}
    end,
    Start = {0, rand:seed_s(exsss, Seed), midiio_tempo:feed(start, 0, midiio_tempo:new())},
    Tempos = lists:append([lists:duplicate(24 * Beats, Tempo) || {Tempo, Beats} <- Parts]),
    element(3, lists:foldl(Tick, Start, Tempos)).

a_jittery_clock_gives_a_steady_tempo_test_() ->
    midiio_test:isolate(fun() ->
        [
            ?assert(abs(midiio_tempo:tempo(State) - 120) < 0.1, {Seed, Beats})
         || Seed <- lists:seq(1, 200), Beats <- [4, 5, 9], State <- [followed(Seed, [{120, Beats}])]
        ]
    end).

a_jump_is_followed_within_two_beats_test_() ->
    midiio_test:isolate(fun() ->
        [
            ?assert(abs(midiio_tempo:tempo(followed(Seed, [{120, 8}, {To, 2}])) - To) < To / 300)
         || Seed <- lists:seq(1, 50), To <- [60, 100, 118, 125, 140]
        ]
    end).

the_position_and_a_coming_beat_are_known_test() ->
    State = followed(1, [{120, 4}]),
    ?assertEqual(95 / 24, midiio_tempo:position(State)),
    ?assert(abs(midiio_tempo:beat_time(5, State) - 2500000000) < 1000000),
    Feed = fun(Message, Before) -> midiio_tempo:feed(Message, 9000000000, Before) end,
    Moved = lists:foldl(Feed, State, [stop, clock, {song_position, 32}, continue, clock]),
    ?assertEqual(8.0, midiio_tempo:position(Moved)),
    ?assert(abs(midiio_tempo:beat_time(9, Moved) - 9500000000) < 1000000),
    ?assertEqual(undefined, midiio_tempo:beat_time(9, Feed(stop, Moved))).
