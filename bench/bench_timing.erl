%% Measures the time from send to receive on `loopback', compared with an Erlang message. It also
%% measures how late `send_at' is, compared with the VM's timers, on an idle and on a busy VM. It
%% needs a JACK server: run `make bench'.
-module(bench_timing).

-export([main/0]).

-import(bench_table, [rounds/2, row/4, percentile/2, now_ns/0]).
-import(bench_ports, [note/0]).

-define(BURST, 200000).
-define(NOTES, 200).
-define(APART_MS, 5).
-define(MS, 1000000).

-spec main() -> ok.
main() ->
    bench_table:heading(),
    delivery(),
    lists:foreach(fun lateness/1, [loopback, jack]).

delivery() ->
    {Self, Note} = {self(), note()},
    Pairs = bench_ports:with_pair(loopback, #{}, fun(_, Out) ->
        rounds(15, fun() ->
            {
                bench_ports:burst(?BURST, fun() -> ok = midiio:send(Out, Note) end),
                bench_ports:burst(?BURST, fun() -> Self ! {midi, Note} end)
            }
        end)
    end),
    row("send to receive on loopback, vs an Erlang message", ns, {at_most, 4}, Pairs).

lateness(Backend) ->
    bench_ports:with_pair(Backend, #{format => full}, fun(_, Out) ->
        lateness(Backend, Out, "idle", 50),
        BusyProcesses =
            [
                spawn(fun busy_loop/0)
             || _ <- lists:seq(1, 4 * erlang:system_info(schedulers_online))
            ],
        lateness(Backend, Out, "busy", 99),
        lists:foreach(fun(Pid) -> exit(Pid, kill) end, BusyProcesses)
    end).

lateness(Backend, Out, Load, Percent) ->
    Native = fun(Times) -> [ok = midiio:send_at(Out, Time, note()) || Time <- Times] end,
    Timers = fun(Times) ->
        _ = [
            erlang:send_after(
                erlang:convert_time_unit(Time, nanosecond, millisecond), self(), due, [{abs, true}]
            )
         || Time <- Times
        ],
        [
            receive
                due -> ok = midiio:send(Out, note())
            end
         || _ <- Times
        ]
    end,
    Pairs = rounds(7, fun() ->
        list_to_tuple([percentile(Percent, timing_errors(Play)) || Play <- [Native, Timers]])
    end),
    row(
        io_lib:format(
            "lateness of send_at on ~s, ~s, p~B, vs send_after", [Backend, Load, Percent]
        ),
        ns,
        {at_most, 0.25},
        Pairs
    ).

%% The times are whole milliseconds, which is the best case for the VM's timers.
timing_errors(Play) ->
    Start = (now_ns() div ?MS + 50) * ?MS,
    Times = [Start + N * ?APART_MS * ?MS || N <- lists:seq(1, ?NOTES)],
    spawn_link(fun() -> Play(Times) end),
    [
        receive
            {midi, _, _, Arrived} -> abs(Arrived - Time)
        end
     || Time <- Times
    ].

busy_loop() ->
    _ = lists:sum(lists:seq(1, 1000)),
    busy_loop().
