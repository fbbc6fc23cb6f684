%% The rows that need a USB device, which the guest has. They all run on `alsa', since `midir' hands
%% a sound card to that backend.
-module(bench_usb).

-export([main/0]).

-import(bench_table, [rounds/2, row/4, timed/1]).

-define(BURST, 10000).
-define(RATE, 3125).

-spec main() -> ok.
main() ->
    Card = string:trim(os:cmd("usb-midi make 0 Synth SN; usb-midi plug 0")),
    burst(Card),
    send(),
    pace().

open(Options) ->
    {ok, Out} = midiio:open_output("Synth", Options),
    Out.

time_to_leave(Out, Messages) ->
    timed(fun() -> {ok, ok} = {midiio:send_many(Out, Messages), midiio:drain(Out, infinity)} end).

%% Most of amidi's time is its start, so what ten more bursts add shows the cost of its bytes.
burst(Card) ->
    Burst = [<<(16#A0 + N rem 2), (N band 127), 1>> || N <- lists:seq(1, ?BURST)],
    Amidi = fun(Times) ->
        ok = file:write_file("/tmp/burst", lists:duplicate(Times, Burst)),
        timed(fun() -> "" = os:cmd(["amidi -p hw:", Card, " -s /tmp/burst"]) end)
    end,
    Rounds = rounds(15, fun() ->
        Start = bench_table:now_ns(),
        Out = open(#{}),
        Sending = time_to_leave(Out, Burst),
        #{drops := 0} = midiio:info(Out),
        ok = midiio:close(Out),
        Whole = bench_table:now_ns() - Start,
        One = Amidi(1),
        {{Whole, One}, {Sending, (Amidi(11) - One) / 10}}
    end),
    {Whole, Bytes} = lists:unzip(Rounds),
    row("10,000 messages to a USB device, to amidi", ns, {at_most, 2}, Whole),
    row("the same, with neither's opening and closing", ns, none, Bytes).

%% Fewer than the device's buffer holds, which each side finds empty.
send() ->
    {Out, Baseline, Note} = {open(#{}), bench_alsa:start("alsa_write"), bench_ports:note()},
    #{id := Id} = midiio:info(Out),
    [0] = bench_alsa:ask(Baseline, ["to ", Id]),
    ok = bench_rustler:start(),
    Least = bench_rustler:open(Id),
    Each = fun(Send) ->
        timer:sleep(300),
        Time = timed(fun() -> bench_ports:repeat(900, Send) end),
        (Time + time_to_empty(Out)) / 900
    end,
    {Ours, Floors} = lists:unzip(rounds(101, fun() ->
        Time = Each(fun() -> ok = midiio:send(Out, Note) end),
        Floor = Each(fun() -> true = bench_rustler:send(Least, Note) end),
        timer:sleep(300),
        [Bare] = bench_alsa:ask(Baseline, "write 900"),
        {{Time, Bare}, {Floor, Bare}}
    end)),
    row("send/2 to a USB device, to one write from C", ns, none, Ours),
    row("its floor: the least Rustler NIF, to the same", ns, none, Floors),
    port_close(Baseline),
    midiio:close(Out).

%% When a reading of the device's room comes late, some notes wait in our queue. That counts.
time_to_empty(Out) ->
    case midiio:info(Out) of
        #{queued := 0, drops := 0} -> 0;
        #{drops := 0} -> timed(fun() -> ok = midiio:drain(Out, infinity) end)
    end.

pace() ->
    Loop = [{args, ["-c", "while :; do :; done & read -r _; kill $!"]}],
    Hogs = [open_port({spawn_executable, "/bin/sh"}, Loop) || _ <- lists:seq(1, 12)],
    Out = open(#{sysex_rate => ?RATE}),
    Sysex = <<16#F0, 0:((4 * ?RATE - 2) * 8), 16#F7>>,
    Pairs = rounds(3, fun() ->
        {byte_size(Sysex) * 1.0e9 / time_to_leave(Out, [Sysex]), ?RATE}
    end),
    lists:foreach(fun port_close/1, Hogs),
    row("bytes of paced SysEx at a load of 12, to the rate", per_second, {at_least, 0.95}, Pairs),
    midiio:close(Out).
