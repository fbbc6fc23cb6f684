%% Tests the limit on log lines, on simulated time.
-module(midiio_log_limiter_tests).
-include("../support/midiio_test.hrl").

-define(MINUTE, 60000).

%% Offers a line at each time, and returns the log. A line is its own time.
run(Times) -> run(Times, none, midiio_log_limiter:new()).

run([], none, _) ->
    [];
run([Now | Later], Due, Limiter) when Due =:= none; Now < Due ->
    case midiio_log_limiter:admit(Now, Now, Limiter) of
        {log, Next} -> [Now | run(Later, Due, Next)];
        {omit, Next} when Due =/= none -> run(Later, Due, Next);
        {{omit, Delay}, Next} when Due =:= none -> run(Later, Now + Delay, Next)
    end;
run(Times, Due, Limiter) ->
    {{Count, Last}, Next} = midiio_log_limiter:summarise(Due, Limiter),
    [{summary, Due, Count, Last} | run(Times, none, Next)].

a_lasting_fault_costs_one_line_a_minute_test() ->
    Summaries = [
        {summary, ?MINUTE, 50, 59000},
        {summary, 2 * ?MINUTE, 60, 119000},
        {summary, 3 * ?MINUTE, 1, 120000}
    ],
    ?assertEqual(lists:seq(0, 9000, 1000) ++ Summaries, run(lists:seq(0, 120000, 1000))).

a_quiet_minute_restores_the_burst_test() ->
    [First, Second] = [lists:seq(Start, Start + 9) || Start <- [0, 2 * ?MINUTE]],
    ?assertEqual(First ++ [{summary, ?MINUTE, 1, 10} | Second], run(First ++ [10 | Second])).

every_line_is_logged_or_counted_and_the_last_is_shown_test() ->
    _ = rand:seed(exsss, 28),
    [
        begin
            Step = fun(_, Time) -> {Time, Time + rand:uniform(1 bsl rand:uniform(MaxBits))} end,
            {Times, End} = lists:mapfoldl(Step, -?MINUTE, lists:seq(1, 200)),
            Log = run(Times),
            Omitted = lists:sum([Count || {summary, _, Count, _} <- Log]),
            ?assertEqual(200, Omitted + length([Line || Line <- Log, is_integer(Line)])),
            ?assertEqual(lists:last(Times), shown(lists:last(Log))),
            ?assert(length(Log) =< 11 * (2 + End div ?MINUTE))
        end
     || MaxBits <- lists:seq(8, 19), _ <- lists:seq(1, 20)
    ].

shown({summary, _, _, Last}) -> Last;
shown(Line) -> Line.
