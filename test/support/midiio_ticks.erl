%% Simulates the times at which a MIDI clock's ticks arrive, in nanoseconds and oldest first.
-module(midiio_ticks).

-export([length_at/1, exact/1, lose/3, hold_up/4, on_grid/3, with_jitter/2, follow/1, follow/2]).

length_at(Tempo) -> 60.0e9 / (24 * Tempo).

%% Takes pairs of a tempo and a number of ticks. The first tick is at time 0.
exact(Parts) ->
    Lengths = [length_at(Tempo) || {Tempo, Count} <- Parts, _ <- lists:seq(1, Count)],
    {Times, _} = lists:mapfoldl(fun(Length, Time) -> {Time, Time + Length} end, 0, Lengths),
    Times.

%% Drops `Count' ticks after the first `Place'.
lose(Place, Count, Times) ->
    {Before, After} = lists:split(Place, Times),
    Before ++ lists:nthtail(Count, After).

%% Delivers nothing for a while from the tick after `Place', and then the backlog, `Spacing' apart.
hold_up(Place, Milliseconds, Spacing, Times) ->
    {Before, [First | _] = After} = lists:split(Place, Times),
    Deliver = fun(Due, Earliest) -> {max(Due, Earliest), max(Due, Earliest) + Spacing} end,
    {Delivered, _} = lists:mapfoldl(Deliver, First + Milliseconds * 1.0e6, After),
    Before ++ Delivered.

%% Delays each tick to the end of its period. `Phase' is a fraction of a period.
on_grid(Milliseconds, Phase, Times) ->
    Size = Milliseconds * 1.0e6,
    [(ceil(Time / Size + Phase) - Phase) * Size || Time <- Times].

%% Adds a normal jitter with this standard deviation, from the process's random generator.
with_jitter(Milliseconds, Times) -> [Time + rand:normal() * Milliseconds * 1.0e6 || Time <- Times].

%% Returns the state of `midiio_tempo' after each tick, when a Start has come before them.
follow(Times) -> follow(Times, midiio_tempo:feed(start, 0, midiio_tempo:new())).

follow(Times, First) ->
    Feed = fun(Time, State) ->
        Fed = midiio_tempo:feed(clock, round(Time), State),
        {Fed, Fed}
    end,
    {States, _} = lists:mapfoldl(Feed, First, Times),
    States.
