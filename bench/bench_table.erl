%% Runs benchmark rounds, and prints the results as rows of a Markdown table. Each round measures
%% both midiio and its baseline, so that both see the same load on the machine. A row shows the
%% median of each, and the median of the rounds' ratios.
-module(bench_table).

-export([heading/0, rounds/2, row/4, fact/3, figure/3, percentile/2, timed/1, now_ns/0]).
-export([percentage/3, amount/4]).

-type pair() :: {Ours :: number(), Baseline :: number()}.
-type unit() :: ns | per_second | bytes | instructions.

-spec heading() -> ok.
heading() ->
    line(["measure", "value", "baseline", "ratio", "target", ""]),
    line(["---", "---", "---", "---", "---", "---"]).

%% Returns the results of `Count' rounds, after one more that only warms up.
-spec rounds(pos_integer(), fun(() -> Result)) -> [Result].
rounds(Count, Round) -> tl([Round() || _ <- lists:seq(0, Count)]).

-spec row(iodata(), unit(), {at_most | at_least, number()} | none, [pair()]) -> ok.
row(Name, Unit, Target, Pairs) ->
    {Ours, Baseline} = lists:unzip(Pairs),
    Ratio = percentile(50, [A / max(B, 1) || {A, B} <- Pairs]),
    Values = [value(Unit, percentile(50, Side)) || Side <- [Ours, Baseline]],
    line([Name] ++ Values ++ [io_lib:format("~.2f", [Ratio]) | verdict(Target, Ratio)]).

%% Prints the median of a measure that has no baseline.
-spec figure(iodata(), unit(), [number(), ...]) -> ok.
figure(Name, Unit, Values) -> fact(Name, value(Unit, percentile(50, Values)), "").

%% Prints a row with no ratio, for a figure that should be close to zero.
-spec fact(iodata(), iodata(), iodata()) -> ok.
fact(Name, Value, Baseline) -> line([Name, Value, Baseline, "", "", ""]).

%% Prints a percentage that has no baseline. The target applies to the percentage itself.
-spec percentage(iodata(), {at_most, number()} | none, float()) -> ok.
percentage(Name, Target, Percent) ->
    line([Name, io_lib:format("~.2f%", [Percent]), "", "" | verdict(Target, Percent)]).

%% Prints a whole number and its unit. The target applies to the number itself.
-spec amount(iodata(), iodata(), {at_most, number()}, integer()) -> ok.
amount(Name, Unit, Target, Number) ->
    line([Name, [integer_to_list(Number), Unit], "", "" | verdict(Target, Number)]).

verdict(none, _) -> ["", ""];
verdict({at_most, Limit}, Ratio) -> [io_lib:format("at most ~w", [Limit]), word(Ratio =< Limit)];
verdict({at_least, Limit}, Ratio) -> [io_lib:format("at least ~w", [Limit]), word(Ratio >= Limit)].

word(true) -> "met";
word(false) -> "missed".

value(ns, Time) when Time >= 10000 -> io_lib:format("~B us", [round(Time / 1000)]);
value(ns, Time) -> io_lib:format("~B ns", [round(Time)]);
value(instructions, Count) -> integer_to_list(round(Count));
value(bytes, Bytes) -> io_lib:format("~B B", [round(Bytes)]);
value(per_second, Rate) -> io_lib:format("~B/s", [round(Rate)]).

line(Cells) ->
    Padded = [string:pad(Cell, Width) || {Cell, Width} <- lists:zip(Cells, [64, 10, 10, 5, 12, 6])],
    io:format("| ~ts |~n", [lists:join(" | ", Padded)]).

-spec percentile(1..100, [number(), ...]) -> number().
percentile(Percent, Values) -> lists:nth(ceil(length(Values) * Percent / 100), lists:sort(Values)).

-spec timed(fun(() -> term())) -> non_neg_integer().
timed(Work) ->
    Start = now_ns(),
    _ = Work(),
    now_ns() - Start.

-spec now_ns() -> integer().
now_ns() -> erlang:monotonic_time(nanosecond).
