%% Benchmarks of sending to a USB device. They need the emulated device of the QEMU guest: run `make
%% bench'. They use only `alsa', because `midir' delegates sound cards to that backend.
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

time_to_transmit(Out, Messages) ->
    timed(fun() -> {ok, ok} = {midiio:send_many(Out, Messages), midiio:drain(Out, infinity)} end).

%% Most of amidi's time is start-up, so the cost of its bytes is taken from what ten more bursts
%% add.
burst(Card) ->
    Burst = [<<(16#A0 + N rem 2), (N band 127), 1>> || N <- lists:seq(1, ?BURST)],
    Amidi = fun(Times) ->
        ok = file:write_file("/tmp/burst", lists:duplicate(Times, Burst)),
        timed(fun() -> "" = os:cmd(["amidi -p hw:", Card, " -s /tmp/burst"]) end)
    end,
    Rounds = rounds(15, fun() ->
        Start = bench_table:now_ns(),
        Out = open(#{}),
        Sending = time_to_transmit(Out, Burst),
        #{drops := 0} = midiio:info(Out),
        ok = midiio:close(Out),
        Whole = bench_table:now_ns() - Start,
        One = Amidi(1),
        {{Whole, One}, {Sending, (Amidi(11) - One) / 10}}
    end),
    {Whole, Bytes} = lists:unzip(Rounds),
    row("10,000 messages to a USB device, vs amidi", ns, {at_most, 2}, Whole),
    row("the same, without opening and closing", ns, none, Bytes).

%% The 900 notes fit in the device's buffer, and the sleeps let it empty before each measurement.
send() ->
    {Out, Baseline, Note} = {open(#{}), bench_alsa:start("alsa_write"), bench_ports:note()},
    #{id := Id} = midiio:info(Out),
    [0] = bench_alsa:ask(Baseline, ["to ", Id]),
    ok = bench_rustler:start(),
    Rustler = bench_rustler:open(Id),
    Each = fun(Send) ->
        timer:sleep(300),
        Time = timed(fun() -> bench_ports:repeat(900, Send) end),
        (Time + time_to_empty(Out)) / 900
    end,
    {Ours, RustlerPairs} = lists:unzip(rounds(101, fun() ->
        Time = Each(fun() -> ok = midiio:send(Out, Note) end),
        RustlerTime = Each(fun() -> true = bench_rustler:send(Rustler, Note) end),
        timer:sleep(300),
        [Bare] = bench_alsa:ask(Baseline, "write 900"),
        {{Time, Bare}, {RustlerTime, Bare}}
    end)),
    row("send/2 to a USB device, vs one write from C", ns, none, Ours),
    row("the minimal Rustler NIF, vs the same", ns, none, RustlerPairs),
    port_close(Baseline),
    midiio:close(Out).

%% If the device's free space is read late, some notes wait in midiio's queue. That time is
%% included.
time_to_empty(Out) ->
    case midiio:info(Out) of
        #{queued := 0, drops := 0} -> 0;
        #{drops := 0} -> timed(fun() -> ok = midiio:drain(Out, infinity) end)
    end.

pace() ->
    Loop = [{args, ["-c", "while :; do :; done & read -r _; kill $!"]}],
    BusyLoops = [open_port({spawn_executable, "/bin/sh"}, Loop) || _ <- lists:seq(1, 12)],
    Out = open(#{sysex_rate => ?RATE}),
    Sysex = <<16#F0, 0:((4 * ?RATE - 2) * 8), 16#F7>>,
    Pairs = rounds(3, fun() ->
        {byte_size(Sysex) * 1.0e9 / time_to_transmit(Out, [Sysex]), ?RATE}
    end),
    lists:foreach(fun port_close/1, BusyLoops),
    Name = "bytes of paced SysEx beside 12 busy processes, vs the rate",
    row(Name, per_second, {at_least, 0.95}, Pairs),
    midiio:close(Out).
