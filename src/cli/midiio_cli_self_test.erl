%% @private The command `doctor --self-test'. It sends notes, a clock and SysEx from an output to an
%% input, and prints a report of what arrived and how long it took.
%%
%% The two ports are either a virtual pair, or two ports that the user has joined with a cable. Each
%% stage prints its own row, and returns `complete', `lost' or `not_sent'.
-module(midiio_cli_self_test).

-export([run/2]).

-import(midiio_cli_terminal, [print/2, or_fail/1, fail/2]).

-define(NOTE_MESSAGES, 100).
%% The note stage gives up after this many losses if nothing has arrived. Otherwise a missing cable
%% would cost one time-out for every note.
-define(MAX_LOST_NOTES, 2).
%% The clock runs for two beats at 120 beats a minute, and starts a few ticks in the future.
-define(TICKS, 48).
-define(TICK_NS, 20_833_333).
-define(LEAD_IN_TICKS, 5).
-define(SYSEX_SIZES, [6, 32, 256, 1024, 4096]).
%% A message counts as lost if it takes this much longer than it would on a DIN cable.
-define(TIMEOUT_NS, 2_000_000_000).
-define(DIN_BYTE_NS, 320_000).
%% The report shows this many bytes of an unexpected message.
-define(PREVIEW_BYTES, 8).

-define(NOTE_OFF_CHANNEL_16, 16#8F).
-define(NOTE_ON_CHANNEL_16, 16#9F).
-define(SYSEX_START, 16#F0).
-define(SYSEX_END, 16#F7).
-define(TIMING_CLOCK, 16#F8).
%% This manufacturer ID is reserved for tests and research, so no product acts on it.
-define(NON_COMMERCIAL_ID, 16#7D).

%% If no ports are named, the test makes its own, so that it never sends to a device by accident.
-spec run([string()], string()) -> ok.
run(Ports, Version) ->
    {Out, In} = open_ports(Ports),
    print_row("midiio", "~s", [Version]),
    print_system(Out, In),
    Results =
        case test_notes(Out) of
            nothing_arrived ->
                fail("no note arrived; check that the output leads to the input", []);
            NotesResult ->
                ClockResult = test_clock(Out),
                [NotesResult, ClockResult | [test_sysex(Out, Size) || Size <- ?SYSEX_SIZES]]
        end,
    lists:foreach(fun midiio:close/1, [Out, In]),
    case lists:member(lost, Results) of
        true -> fail("the self-test lost messages", []);
        false -> print_row("result", "nothing was lost", [])
    end.

open_ports([]) ->
    Name = "midiio self-test " ++ os:getpid(),
    Common = midiio_cli_ports:with_common_options(#{}),
    case midiio:open_input({virtual, Name}, maps:merge(Common, input_options())) of
        {ok, In} ->
            {or_fail(midiio:open_output(midiio:info(In), Common)), In};
        {error, Reason} ->
            fail(
                "~ts; to test a device, join an output and an input with a cable and name them",
                [midiio:format_error(Reason)]
            )
    end;
open_ports([Output, Input]) ->
    In = midiio_cli_ports:open(input, Input, input_options()),
    {midiio_cli_ports:open(output, Output, #{}), In};
open_ports(_) ->
    midiio_cli_terminal:usage_error("name both an output and an input, or neither", []).

input_options() -> #{format => full, ignore => [active_sensing]}.

print_system(Out, In) ->
    {_, System} = os:type(),
    print_row("system", "~s ~w, ~s, ~B schedulers", [
        System, os:version(), erlang:system_info(system_architecture),
        erlang:system_info(schedulers_online)
    ]),
    print_row("OTP", "~s, ERTS ~s", [erlang:system_info(otp_release), erlang:system_info(version)]),
    print_row("backend", "~w", [maps:get(backend, midiio:info(Out))]),
    print_row("output", "~ts", [midiio_cli_ports:name(Out)]),
    print_row("input", "~ts", [midiio_cli_ports:name(In)]),
    case midiio:info(In) of
        #{udp_port := UdpPort} -> print_row("UDP port", "~B", [UdpPort]);
        #{} -> ok
    end.

%% The notes have the lowest velocity, in case a synthesizer receives them.
test_notes(Out) ->
    Pairs = [
        [<<?NOTE_ON_CHANNEL_16, Key, 1>>, <<?NOTE_OFF_CHANNEL_16, Key, 0>>]
     || Key <- lists:seq(1, ?NOTE_MESSAGES div 2)
    ],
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

%% Returns the time from the call to `send' until this process has the message, or `lost'.
round_trip(Out, Message) ->
    Start = now_ns(),
    or_fail(midiio:send(Out, Message)),
    case await(Message, Start + byte_size(Message) * ?DIN_BYTE_NS + ?TIMEOUT_NS) of
        {arrived, _} -> now_ns() - Start;
        lost -> lost
    end.

%% A tick's lateness is its timestamp on the input minus the time for which it was scheduled.
test_clock(Out) ->
    Start = now_ns(),
    Due = [Start + (?LEAD_IN_TICKS + Tick) * ?TICK_NS || Tick <- lists:seq(0, ?TICKS - 1)],
    lists:foreach(fun(Time) -> or_fail(midiio:send_at(Out, Time, <<?TIMING_CLOCK>>)) end, Due),
    Deadline = lists:last(Due) + ?TIMEOUT_NS,
    Outcomes = [await(<<?TIMING_CLOCK>>, Deadline) || _ <- Due],
    Arrivals = [Time || {arrived, Time} <- Outcomes],
    case ?TICKS - length(Arrivals) of
        0 ->
            Lateness = [Arrived - Time || {Arrived, Time} <- lists:zip(Arrivals, Due)],
            report("clock", 0, "lateness", Lateness);
        Lost ->
            %% All ticks are identical, so after a loss they can't be matched with their times.
            print_row("clock", "~B sent, ~B lost", [?TICKS, Lost]),
            lost
    end.

test_sysex(Out, Size) ->
    Title = io_lib:format("SysEx ~B", [Size]),
    case midiio:info(Out) of
        #{max_sysex := Limit} when Size > Limit ->
            print_row(Title, "not sent, because this output takes at most ~B bytes", [Limit]),
            not_sent;
        _ ->
            case round_trip(Out, sysex_message(Size)) of
                lost -> report(Title, 1, "round trip", []);
                Time -> report(Title, 0, "round trip", [Time])
            end
    end.

%% The size includes the start byte, the manufacturer ID and the end byte.
sysex_message(Size) ->
    Data = <<<<(N rem 127)>> || N <- lists:seq(1, Size - 3)>>,
    <<?SYSEX_START, ?NON_COMMERCIAL_ID, Data/binary, ?SYSEX_END>>.

%% Any other message that arrives is printed, because it may be the expected one in a damaged form.
await(Message, Deadline) ->
    receive
        {midi, _, Message, Time} ->
            {arrived, Time};
        {midi, _, Other, _} ->
            Preview = binary:part(Other, 0, min(?PREVIEW_BYTES, byte_size(Other))),
            print_row("unexpected", "~B bytes, beginning ~s", [
                byte_size(Other), binary:encode_hex(Preview)
            ]),
            await_unless_expired(Message, Deadline);
        {midi_event, _, {Change, _} = Event} when Change =:= peer_joined; Change =:= peer_left ->
            print_row("peer", "~ts", [midiio_cli_network:describe(Event)]),
            await_unless_expired(Message, Deadline);
        {midi_event, _, Event} ->
            print_row("event", "~w", [Event]),
            await_unless_expired(Message, Deadline);
        interrupt ->
            midiio_cli_terminal:exit_interrupted()
    after max(0, (Deadline - now_ns()) div 1_000_000) ->
        lost
    end.

%% The deadline is checked here too, because `after' never fires while messages keep arriving.
await_unless_expired(Message, Deadline) ->
    case now_ns() < Deadline of
        true -> await(Message, Deadline);
        false -> lost
    end.

report(Title, Lost, Measure, Times) ->
    Sent = Lost + length(Times),
    print_row(Title, "~B sent, ~B lost~s", [Sent, Lost, summary(Measure, Times)]),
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

print_row(Title, Format, Arguments) -> print("~-12s" ++ Format, [Title | Arguments]).

now_ns() -> erlang:monotonic_time(nanosecond).
