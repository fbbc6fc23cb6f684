%% Measures how well `midiio_tempo' follows a MIDI clock, at every tempo from 60 to 180. The clock
%% is simulated, so the errors are the same in every run.
-module(bench_tempo).

-export([main/0]).

-define(BEAT, 24).
-define(WINDOW, (8 * ?BEAT)).

-spec main() -> ok.
main() ->
    _ = rand:seed(exsss, 1),
    bench_table:heading(),
    Tempos = lists:seq(60, 180),
    row("1 to 5 lost ticks", [lost(Tempo, Count) || Tempo <- Tempos, Count <- [1, 2, 5]]),
    row("a bunch of 50 to 250 ms", [bunch(Tempo, Ms) || Tempo <- Tempos, Ms <- [50, 120, 250]]),
    lists:foreach(fun grid_row/1, [21.3, 15.6, 10.7]),
    Jumps = [{Tempo, Tempo * Factor} || Tempo <- Tempos, Factor <- [0.8, 1.2]],
    row("2 beats after a jump of 20%", [jump(Jump, fun(Times) -> Times end) || Jump <- Jumps]),
    fact("the same with 1 ms of jitter", [jump(Jump, fun with_jitter/1) || Jump <- Jumps]),
    OnGrid = fun(Times) -> on_grid(21.3, Times) end,
    fact("the same on a grid of 21.3 ms", [jump(Jump, OnGrid) || Jump <- Jumps]),
    Times = with_jitter(ticks(120, 0, 10000)),
    Cost = fun() -> bench_table:timed(fun() -> follow(Times) end) / length(Times) end,
    bench_table:figure("feed, tempo and beat_time, for each tick", ns, bench_table:rounds(9, Cost)).

row(Name, Errors) ->
    bench_table:percentage(["worst tempo error, ", Name], {at_most, 1}, lists:max(Errors)).

fact(Name, Errors) -> bench_table:percentage(Name, none, lists:max(Errors)).

grid_row(Size) ->
    Errors = [
        worst_error(Tempo, 9 * ?BEAT, on_grid(Size, ticks(Tempo, 0, 14 * ?BEAT)))
     || Quarters <- lists:seq(4 * 60, 4 * 180), Tempo <- [Quarters / 4]
    ],
    row(io_lib:format("on a grid of ~w ms", [Size]), Errors).

%% A fault is followed from when it is the newest tick until it has left the window.
lost(Tempo, Count) ->
    {Before, After} = lists:split(?WINDOW, ticks(Tempo, 0, 2 * ?WINDOW + ?BEAT)),
    worst_error(Tempo, ?WINDOW, Before ++ lists:nthtail(Count, After)).

bunch(Tempo, Milliseconds) ->
    {Before, After} = lists:split(?WINDOW, ticks(Tempo, 0, 2 * ?WINDOW + ?BEAT)),
    End = lists:last(Before) + Milliseconds * 1.0e6,
    worst_error(Tempo, ?WINDOW, Before ++ [max(Time, End) || Time <- After]).

jump({From, To}, Disturb) ->
    Before = ticks(From, 0, ?WINDOW),
    Times = Before ++ ticks(To, lists:last(Before), 4 * ?BEAT),
    worst_error(To, ?WINDOW + 2 * ?BEAT, Disturb(Times)).

ticks(Tempo, Start, Count) -> [Start + N * 60.0e9 / (?BEAT * Tempo) || N <- lists:seq(1, Count)].

on_grid(Milliseconds, Times) ->
    Size = Milliseconds * 1.0e6,
    Phase = rand:uniform(),
    [ceil(Time / Size + Phase) * Size || Time <- Times].

with_jitter(Times) -> [Time + rand:normal() * 1.0e6 || Time <- Times].

%% Returns the largest error in percent, after any tick from the `From'th on.
worst_error(Tempo, From, Times) ->
    Estimates = lists:sublist(follow(Times), length(Times) - From + 1),
    lists:max([abs(Estimate / Tempo - 1) * 100 || {Estimate, _} <- Estimates]).

%% Asks for the tempo and the time of a beat after every tick. Returns the answers, newest first.
follow(Times) ->
    Tick = fun(Time, {Answers, Before}) ->
        State = midiio_tempo:feed(<<16#F8>>, round(Time), Before),
        {[{midiio_tempo:tempo(State), midiio_tempo:beat_time(1000, State)} | Answers], State}
    end,
    {All, _} = lists:foldl(Tick, {[], midiio_tempo:feed(start, 0, midiio_tempo:new())}, Times),
    All.
