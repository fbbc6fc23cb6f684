%% Measures how costs scale. Ten times the messages, ports, SysEx size or scheduled messages should
%% take the same time and memory per unit, and idle ports should use no CPU. It also counts how
%% often a process holds a scheduler for more than 2 ms. It needs a JACK server: run `make bench'.
-module(bench_scaling).

-export([main/0, idle/1, memory/2]).

-import(bench_table, [rounds/2, row/4, fact/3]).
-import(bench_ports, [note/0, with_pair/3]).

-define(LARGEST, (16 bsl 20)).
-define(IDLE_MS, 3000).

-spec main() -> ok.
main() ->
    Sizes = [
        {messages, 100000, "message, 1,000,000 vs 100,000"},
        {ports, 100, "message, on 1,000 ports vs 100"},
        {sysex, ?LARGEST div 10, "KiB of SysEx, 16 MiB vs 1.6"},
        {scheduled, 100000, "send_at, 1,000,000 pending vs 100,000"}
    ],
    _ = [
        row(
            ["time for each ", Name],
            ns,
            none,
            rounds(7, fun() -> {time(Kind, 10 * Size), time(Kind, Size)} end)
        )
     || {Kind, Size, Name} <- Sizes
    ],
    _ = [
        row(["peak memory for each ", Name], bytes, none, [
            {memory_in_new_vm(Kind, 10 * Size), memory_in_new_vm(Kind, Size)}
         || _ <- [1, 2, 3]
        ])
     || {Kind, Size, Name} <- Sizes
    ],
    lists:foreach(fun idle/1, [loopback, jack]),
    lists:foreach(fun long_schedules/1, [loopback, jack]).

time(Kind, Size) -> load(Kind, Size, fun bench_table:timed/1).

%% Calls `Measure' on the work, and divides what it returns by the units of work.
load(messages, Count, Measure) ->
    with_pair(loopback, #{}, fun(_, Out) ->
        Measure(fun() -> bench_ports:repeat(Count, fun() -> round_trip(Out) end) end) / Count
    end);
load(ports, Count, Measure) ->
    Ports = open(loopback, Count div 2),
    Total = Measure(fun() ->
        bench_ports:repeat(200, fun() -> [round_trip(Out) || {_, Out} <- Ports] end)
    end),
    close(Ports),
    Total / (200 * length(Ports));
load(sysex, Size, Measure) ->
    Sysex = sysex(Size),
    with_pair(loopback, #{}, fun(_, Out) ->
        Measure(fun() ->
            {midiio:send(Out, Sysex), bench_ports:receive_notes(1)}
        end) / (Size / 1024)
    end);
load(scheduled, Count, Measure) ->
    Later = bench_table:now_ns() + 3600000000000,
    Schedule = fun(Out) -> ok = midiio:send_at(Out, Later + rand:uniform(1 bsl 30), note()) end,
    with_pair(loopback, #{}, fun(_, Out) ->
        Measure(fun() -> bench_ports:repeat(Count, fun() -> Schedule(Out) end) end) / Count
    end).

round_trip(Out) ->
    ok = midiio:send(Out, note()),
    bench_ports:receive_notes(1).

sysex(Size) -> <<16#F0, (binary:copy(<<1>>, Size - 2))/binary, 16#F7>>.

%% A new VM has no freed memory from earlier work that it could reuse.
memory_in_new_vm(Kind, Size) ->
    {ok, Peer, _} = peer:start_link(#{
        connection => standard_io,
        args => ["-pa" | [filename:dirname(code:which(M)) || M <- [midiio, ?MODULE]]]
    }),
    Bytes = peer:call(Peer, ?MODULE, memory, [Kind, Size], infinity),
    peer:stop(Peer),
    Bytes.

-spec memory(atom(), pos_integer()) -> number().
memory(Kind, Size) ->
    _ = time(messages, 10000),
    load(Kind, Size, fun(Work) ->
        Before = bench_ports:reset_peak_bytes(),
        _ = Work(),
        bench_ports:peak_bytes() - Before
    end).

open(Backend, Pairs) ->
    [bench_ports:open_pair(integer_to_list(N), #{backend => Backend}) || N <- lists:seq(1, Pairs)].

close(Ports) -> lists:foreach(fun({In, Out}) -> {midiio:close(Out), midiio:close(In)} end, Ports).

-spec idle(midiio:backend()) -> ok.
idle(Backend) ->
    Ports = open(Backend, 50),
    timer:sleep(1000),
    Before = bench_ports:library_cpu_ns(),
    timer:sleep(?IDLE_MS),
    Used = bench_ports:library_cpu_ns() - Before,
    close(Ports),
    fact(
        io_lib:format("CPU of midiio's threads, 100 idle ports on ~s, in 3 s", [Backend]),
        io_lib:format("~B us", [Used div 1000]),
        ""
    ).

%% The system monitor measures wall time, so it also counts the receiver's garbage collections and
%% preemption by the kernel. The baseline shows how much that is, by sending the same traffic as
%% plain Erlang messages.
long_schedules(Backend) ->
    Counts = rounds(5, fun() ->
        {in_fresh_process(fun() -> through_ports(Backend) end), in_fresh_process(fun plain/0)}
    end),
    {Ours, Baseline} = lists:unzip(Counts),
    fact(
        io_lib:format("schedules over 2 ms on ~s, in 5 bursts and 16 MiB SysEx", [Backend]),
        integer_to_list(lists:sum(Ours)),
        integer_to_list(lists:sum(Baseline))
    ).

through_ports(Backend) ->
    with_pair(Backend, #{}, fun(_, Out) ->
        count_long_schedules(fun(Message) -> ok = midiio:send(Out, Message) end)
    end).

plain() ->
    Receiver = self(),
    count_long_schedules(fun(Message) -> Receiver ! {midi, Message} end).

count_long_schedules(Send) ->
    Sysex = sysex(?LARGEST),
    Monitor = spawn(timer, sleep, [infinity]),
    _ = erlang:system_monitor(Monitor, [{long_schedule, 2}]),
    _ = bench_ports:burst(100000, fun() -> Send(note()) end),
    _ = bench_ports:burst(1, fun() -> Send(Sysex) end),
    _ = erlang:system_monitor(undefined),
    {message_queue_len, Reports} = process_info(Monitor, message_queue_len),
    exit(Monitor, kill),
    Reports.

in_fresh_process(Work) ->
    Caller = self(),
    Pid = spawn_link(fun() -> Caller ! {self(), Work()} end),
    receive
        {Pid, Result} -> Result
    end.
