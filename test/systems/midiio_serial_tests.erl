%% Tests the `serial' backend on pairs of pseudo-terminals that test/peers/null_modem.py connects.
%% It needs no hardware.
-module(midiio_serial_tests).
-include("../support/midiio_test.hrl").

-import(midiio_test, [assert_contains/2]).

serial_test_() -> midiio_test:cases(?MODULE, [serial]).

open(Function, Path) -> element(2, {ok, _} = midiio:Function(Path, #{backend => serial})).

open_error(Path, Options) ->
    {error, {open_failed, Text}} = midiio:open_output(Path, Options#{backend => serial}),
    Text.

an_input_and_an_output_share_a_line_case(_) ->
    {_, Near, Far} = midiio_variant:null_modem(),
    [[In, Out], [FarIn, FarOut]] =
        [[open(open_input, P), open(open_output, P)] || P <- [Near, Far]],
    [ok = midiio:setopts(Port, #{format => full}) || Port <- [In, FarIn]],
    ok = midiio:send(Out, hex("B00D0A")),
    ?assertMatch({midi, FarIn, <<16#B0, 13, 10>>, _}, next_message()),
    ok = midiio:send(FarOut, hex("B01113")),
    ?assertMatch({midi, In, <<16#B0, 17, 19>>, _}, next_message()),
    assert_contains(open_error(Near, #{baud => 38400}), "open at 31250 baud").

a_message_may_be_split_anywhere_case(_) ->
    {_, Near, Far} = midiio_variant:null_modem(),
    open(open_input, Near),
    {ok, Device} = file:open(Far, [write, raw]),
    [
        {ok, [<<16#F8>>]} = {file:write(Device, [Byte, 16#F8]), take_midi(1)}
     || Byte <- [16#90, 60]
    ],
    ok = file:write(Device, [100, 62, 100]),
    ?assertEqual([hex("903C64"), hex("903E64")], take_midi(2)).

a_clock_passes_a_long_sysex_case(_) ->
    {_, Near, Far} = midiio_variant:null_modem(),
    In = open(open_input, Near),
    {ok, Out} = midiio:open_output(Far, #{backend => serial, sysex_rate => infinity, linger => 0}),
    ok = midiio:send(Out, sysex(1000000)),
    eventually(fun() -> maps:get(sysex_progress, midiio:info(In)) =/= none end),
    ok = midiio:send(Out, clock),
    ?assertEqual([hex("F8")], take_midi(1)),
    ok = midiio:close(Out).

no_byte_leaves_before_the_line_could_carry_it_case(_) ->
    {_, Near, Far} = midiio_variant:null_modem(),
    {ok, _} = midiio:open_input(Near, #{backend => serial, format => full}),
    Out = open(open_output, Far),
    Start = now_ns(),
    ok = midiio:send_many(Out, [numbered_message(N) || N <- lists:seq(1, 500)]),
    {midi, _, _, Time} = ?await({midi, _, Last, _}, Last =:= <<16#A0, 3, 116>>),
    ?assert(Time - Start > 460000000).

due_messages_that_wait_for_the_line_can_be_unscheduled_case(_) ->
    {_, Near, Far} = midiio_variant:null_modem(),
    open(open_input, Near),
    {ok, Track} = midiio:open_track(open(open_output, Far)),
    %% The line needs 8 s for these.
    Notes = [numbered_message(N) || N <- lists:seq(1, 8000)],
    Overload = fun() ->
        Time = now_ns() + 50000000,
        [ok = midiio:send_at(Track, Time, Message) || Message <- Notes],
        midiio_test:await_info(Track, scheduled, 0)
    end,
    Overload(),
    {ok, Count} = midiio:unschedule(Track),
    ?assert(Count > 0),
    ?assertEqual(lists:sublist(Notes, 8000 - Count), take_midi(8000 - Count)),
    assert_no_more(Track),

    ok = midiio:send(Track, hex("903C64")),
    Overload(),
    ok = midiio:cancel(Track),
    %% Only the note-off remains, and perhaps one message that was partly written.
    ?assertMatch(#{queued := Left} when Left =< 2, midiio:info(Track)),
    ?await({midi, <<16#80, 16#3C, 0>>}).

each_open_error_explains_its_cause_case(_) ->
    {_, Near, _} = midiio_variant:null_modem(),
    Holder = midiio_program:start("flock", ["-F", Near, "sh", "-c", "echo held; read x"]),
    <<"held">> = midiio_program:read_line(Holder),
    assert_contains(open_error(Near, #{}), "another program holds it"),
    midiio_program:stop(Holder),
    assert_contains(open_error("/dev/null", #{}), "not a serial line"),
    assert_contains(open_error({virtual, "x"}, #{}), "no virtual ports"),
    ?assertMatch({error, {not_found, _}}, midiio:open_input("/dev/none", #{backend => serial})),
    ?assertMatch(
        {error, {backend_unavailable, _}},
        midiio:open_input(Near, #{backend => serial, wire => ump})
    ),
    open(open_input, Near).

a_supervised_port_reconnects_after_unplugging_case(_) ->
    logger:set_module_level(midiio_port, none),
    {NullModem, Near, Far} = midiio_variant:null_modem(),
    ok = midiio:subscribe(din),
    Spec = #{name => din, direction => output, target => Near, backend => serial},
    {ok, Server} = midiio_port:start_link(Spec),
    ?await({midi_event, din, connected}),
    midiio_program:stop(NullModem),
    ?await({midi_event, din, disconnected}),
    midiio_program:start_peer("null_modem.py", [Near, Far]),
    ?await({midi_event, din, connected}),
    open(open_input, Far),
    assert_no_more(din),
    gen_server:stop(Server).

lines_take_no_thread_case(_) ->
    Lines = [midiio_variant:null_modem() || _ <- lists:seq(1, 9)],
    Threads = fun() -> length(filelib:wildcard("/proc/self/task/*")) end,
    [First | _] = [{open(open_input, Near), Threads()} || {_, Near, _} <- Lines],
    eventually(fun() -> Threads() =< element(2, First) end).

the_tool_touches_only_a_line_that_is_named_case(_) ->
    {_, Near, Far} = midiio_variant:null_modem(),
    open(open_input, Near),
    {1, Output} = midiio_cli_tests:run(serial, ["panic"]),
    assert_contains(Output, "no output to silence"),
    {0, []} = midiio_cli_tests:run(serial, ["send", Far, "start", "--baud", "38400"]),
    ?assertEqual([hex("FA")], take_midi(1)).

sysex_of_any_size_arrives_whole_case(Backend) ->
    {_, Out} = open_pair(Backend),
    Sent = [sysex(Size) || Size <- [2, 255, 256, 257, 4096, 4097, 200000]],
    ok = midiio:send_many(Out, Sent),
    ?assert(Sent =:= take_midi(length(Sent))).
