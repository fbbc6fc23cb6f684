%% Counts the instructions that a send, a scheduled send and a delivery take.
%%
%% It runs under `with-alsa --count-instructions', where a nanosecond is one instruction of the VM,
%% the NIF or the kernel. Unlike times under emulation, these counts repeat from run to run.
-module(bench_instructions).

-export([main/0]).

-import(bench_table, [rounds/2, row/4, figure/3, timed/1, now_ns/0]).
-import(bench_ports, [note/0, repeat/2]).

%% The receiver's pool must hold a whole batch, because nothing reads it during the count.
-define(BATCH, 900).
-define(ROUNDS, 61).
-define(MILLISECOND, 1000000).

-spec main() -> ok.
main() ->
    ok = bench_rustler:start(),
    %% The first call loads modules, which can take so long that the scheduled notes fall due.
    _ = bench_ports:library_cpu_ns(),
    bench_table:heading(),
    sends_on_alsa(),
    delivery_on_alsa(),
    sends_on_loopback(),
    delivery_on_loopback().

sends_on_alsa() ->
    Sink = bench_alsa:start("alsa_write"),
    {ok, Out} = midiio:open_output("bench sink", #{backend => alsa}),
    Rustler = bench_rustler:open(bench_alsa:id(Out)),
    Note = note(),
    Rounds = rounds(?ROUNDS, fun() ->
        Counts = sends(Out, fun() -> [?BATCH] = bench_alsa:ask(Sink, "drain") end),
        RustlerCount = count_each(fun() -> true = bench_rustler:send(Rustler, Note) end),
        [?BATCH] = bench_alsa:ask(Sink, "drain"),
        Counts#{rustler => RustlerCount}
    end),
    Pairs = [{Ours, Baseline} || #{send := Ours, rustler := Baseline} <- Rounds],
    row("instructions: send/2 on alsa, vs the minimal Rustler NIF", instructions, none, Pairs),
    print_other_sends(alsa, Rounds),
    ok = midiio:close(Out).

%% With no receiver and no system call, these counts are the library's own work alone.
sends_on_loopback() ->
    {ok, Out} = midiio:open_output({virtual, "bench source"}, #{backend => loopback}),
    Rounds = rounds(?ROUNDS, fun() -> sends(Out, fun() -> ok end) end),
    figure("instructions: send/2 on loopback", instructions, [N || #{send := N} <- Rounds]),
    print_other_sends(loopback, Rounds),
    ok = midiio:close(Out).

print_other_sends(Backend, Rounds) ->
    Print = fun({Key, Name}) ->
        Counts = [maps:get(Key, Round) || Round <- Rounds],
        figure(io_lib:format("instructions: ~s on ~s", [Name, Backend]), instructions, Counts)
    end,
    lists:foreach(Print, [
        {send_many, "send_many/2, for each message,"},
        {send_at, "send_at/3"},
        {departure, "writing a scheduled message"}
    ]).

%% One round of each way to send. `EmptyReceiver' is called after each batch has left.
sends(Out, EmptyReceiver) ->
    Note = note(),
    Notes = lists:duplicate(?BATCH, Note),
    Settle = fun() ->
        #{queued := 0, scheduled := 0, drops := 0} = midiio:info(Out),
        EmptyReceiver()
    end,
    Send = count_each(fun() -> ok = midiio:send(Out, Note) end),
    Settle(),
    SendMany = timed(fun() -> ok = midiio:send_many(Out, Notes) end) / ?BATCH,
    Settle(),
    Due = now_ns() + 50 * ?MILLISECOND,
    SendAt = count_each(fun() -> ok = midiio:send_at(Out, Due, Note) end),
    %% The VM is idle until the notes are due, so only the library's threads are counted.
    Before = bench_ports:library_cpu_ns(),
    #{scheduled := ?BATCH} = midiio:info(Out),
    timer:sleep(80),
    Departure = (bench_ports:library_cpu_ns() - Before) / ?BATCH,
    Settle(),
    #{send => Send, send_many => SendMany, send_at => SendAt, departure => Departure}.

%% The baseline NIF sends on both sides, so the two differ only in how the note is received.
delivery_on_alsa() ->
    {ok, In} = midiio:open_input({virtual, "bench"}, #{backend => alsa}),
    ToOurs = bench_rustler:open(bench_alsa:id(In)),
    ToRustler = bench_rustler:open(bench_rustler:listen()),
    Count = fun(Sender) -> count_deliveries(fun(Note) -> bench_rustler:send(Sender, Note) end) end,
    Pairs = rounds(?ROUNDS, fun() -> {Count(ToOurs), Count(ToRustler)} end),
    row("instructions: a delivery on alsa, vs the minimal Rustler NIF", instructions, none, Pairs),
    ok = midiio:close(In).

delivery_on_loopback() ->
    Counts = bench_ports:with_pair(loopback, #{}, fun(_, Out) ->
        rounds(?ROUNDS, fun() -> count_deliveries(fun(Note) -> midiio:send(Out, Note) end) end)
    end),
    figure("instructions: send/2 and its delivery on loopback", instructions, Counts).

count_deliveries(Send) ->
    Note = note(),
    count_each(fun() ->
        Send(Note),
        bench_ports:receive_notes(1)
    end).

count_each(Work) -> timed(fun() -> repeat(?BATCH, Work) end) / ?BATCH.
