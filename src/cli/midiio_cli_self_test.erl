%% @private `doctor --self-test': sends notes, a clock and SysEx through a pair of ports, and prints
%% what arrived and when.
-module(midiio_cli_self_test).

-export([run/2]).

-import(midiio_cli_terminal, [print/2, ok/1, fail/2]).

-define(NOTES, 100).
%% Two beats at 120 beats a minute.
-define(TICKS, 48).
-define(TICK_NS, 20_833_333).
-define(SYSEX_SIZES, [6, 32, 256, 1024, 4096]).
%% How long a message may take beyond its time on a DIN cable, before it counts as lost.
-define(PATIENCE_NS, 2_000_000_000).
-define(DIN_BYTE_NS, 320_000).
%% With no cable, every note would otherwise be waited for in vain.
-define(MAX_LOST_NOTES, 2).

%% With no names it uses ports of its own, so that it never sends to a device by chance.
-spec run([string()], string()) -> ok.
run(Names, Version) ->
    {Out, In} = open(Names),
    row("midiio", "~s", [Version]),
    print_system(Out, In),
    Results =
        case notes(Out) of
            nothing_arrived ->
                fail("no note arrived; check that the output leads to the input", []);
            NotesResult ->
                ClockResult = clock(Out),
                [NotesResult, ClockResult | [sysex(Out, Size) || Size <- ?SYSEX_SIZES]]
        end,
    lists:foreach(fun midiio:close/1, [Out, In]),
    case lists:member(lost, Results) of
        true -> fail("the self-test lost messages", []);
        false -> row("result", "nothing was lost", [])
    end.

open([]) ->
    Name = "midiio self-test " ++ os:getpid(),
    case midiio:open_input({virtual, Name}, input_options()) of
        {ok, In} ->
            {ok(midiio:open_output(midiio:info(In))), In};
        {error, Reason} ->
            fail(
                "~ts; to test a device, join an output and an input with a cable and name them",
                [midiio:format_error(Reason)]
            )
    end;
open([Output, Input]) ->
    In = midiio_cli_ports:open(input, Input, input_options()),
    {midiio_cli_ports:open(output, Output, #{}), In};
open(_) ->
    midiio_cli_terminal:misuse("name both an output and an input, or neither", []).

input_options() -> #{format => full, ignore => [active_sensing]}.

print_system(Out, In) ->
    {_, System} = os:type(),
    row("system", "~s ~w, ~s, ~B schedulers", [
        System, os:version(), erlang:system_info(system_architecture),
        erlang:system_info(schedulers_online)
    ]),
    row("OTP", "~s, ERTS ~s", [erlang:system_info(otp_release), erlang:system_info(version)]),
    row("backend", "~w", [maps:get(backend, midiio:info(Out))]),
    row("output", "~ts", [midiio_cli_ports:name(Out)]),
    row("input", "~ts", [midiio_cli_ports:name(In)]).

%% The notes are as quiet as a note can be, in case a synthesizer hears them.
notes(Out) ->
    Pairs = [[<<16#9F, Key, 1>>, <<16#8F, Key, 0>>] || Key <- lists:seq(1, ?NOTES div 2)],
    {Lost, Times} = round_trips(Out, lists:append(Pairs), 0, []),
    Result = report("notes", Lost, "round trip", Times),
    case Times of
        [] -> nothing_arrived;
        _ -> Result
    end.

round_trips(Out, [Message | Rest], Lost, Times) when Lost < ?MAX_LOST_NOTES; Times =/= [] ->
    case round_trip(Out, Message) of
        lost -> round_trips(Out, Rest, Lost + 1, Times);
        Time -> round_trips(Out, Rest, Lost, [Time | Times])
    end;
round_trips(_, _, Lost, Times) ->
    {Lost, Times}.

%% The time from the call until this process has the message.
round_trip(Out, Message) ->
    Start = now_ns(),
    ok(midiio:send(Out, Message)),
    case await(Message, Start + byte_size(Message) * ?DIN_BYTE_NS + ?PATIENCE_NS) of
        {arrived, _} -> now_ns() - Start;
        lost -> lost
    end.

%% Lateness is the time that the input gives a tick, less the time for which it was scheduled.
clock(Out) ->
    Start = now_ns(),
    Due = [Start + Tick * ?TICK_NS || Tick <- lists:seq(5, ?TICKS + 4)],
    lists:foreach(fun(Time) -> ok(midiio:send_at(Out, Time, <<16#F8>>)) end, Due),
    Deadline = lists:last(Due) + ?PATIENCE_NS,
    Arrivals = [Time || _ <- Due, {arrived, Time} <- [await(<<16#F8>>, Deadline)]],
    case ?TICKS - length(Arrivals) of
        0 ->
            Lateness = [Arrived - Time || {Arrived, Time} <- lists:zip(Arrivals, Due)],
            report("clock", 0, "lateness", Lateness);
        Lost ->
            %% Ticks are all alike, so after a loss it is unknown which time each one had.
            row("clock", "~B sent, ~B lost", [?TICKS, Lost]),
            lost
    end.

%% Manufacturer 7D is reserved for tests and research, so no product acts on these messages.
sysex(Out, Size) ->
    Title = io_lib:format("SysEx ~B", [Size]),
    case midiio:info(Out) of
        #{max_sysex := Limit} when Size > Limit ->
            row(Title, "not sent, because this output takes at most ~B bytes", [Limit]),
            not_sent;
        _ ->
            Data = <<<<(N rem 127)>> || N <- lists:seq(1, Size - 3)>>,
            case round_trip(Out, <<16#F0, 16#7D, Data/binary, 16#F7>>) of
                lost -> report(Title, 1, "round trip", []);
                Time -> report(Title, 0, "round trip", [Time])
            end
    end.

%% Whatever else arrives is printed, since it may be the message in a damaged form.
await(Message, Deadline) ->
    receive
        {midi, _, Message, Time} ->
            {arrived, Time};
        {midi, _, Other, _} ->
            Start = binary:encode_hex(binary:part(Other, 0, min(8, byte_size(Other)))),
            row("unexpected", "~B bytes, beginning ~s", [byte_size(Other), Start]),
            await_more(Message, Deadline);
        {midi_event, _, Event} ->
            row("event", "~w", [Event]),
            await_more(Message, Deadline);
        interrupt ->
            midiio_cli_terminal:interrupted()
    after max(0, (Deadline - now_ns()) div 1_000_000) ->
        lost
    end.

%% An input that never falls silent must not keep the test waiting.
await_more(Message, Deadline) ->
    case now_ns() < Deadline of
        true -> await(Message, Deadline);
        false -> lost
    end.

report(Title, Lost, Measure, Times) ->
    row(Title, "~B sent, ~B lost~s", [Lost + length(Times), Lost, summary(Measure, Times)]),
    case Lost of
        0 -> complete;
        _ -> lost
    end.

summary(_, []) ->
    "";
summary(Measure, [Time]) ->
    io_lib:format("; ~s ~.3f ms", [Measure, Time / 1.0e6]);
summary(Measure, Times) ->
    Sorted = [Time / 1.0e6 || Time <- lists:sort(Times)],
    Median = lists:nth(1 + length(Sorted) div 2, Sorted),
    io_lib:format("; ~s least ~.3f, median ~.3f, most ~.3f ms", [
        Measure, hd(Sorted), Median, lists:last(Sorted)
    ]).

row(Title, Format, Arguments) -> print("~-12s" ++ Format, [Title | Arguments]).

now_ns() -> erlang:monotonic_time(nanosecond).
