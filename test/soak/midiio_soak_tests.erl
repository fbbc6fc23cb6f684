%% Stress tests: owners killed at random moments, races with `close', and input far beyond each
%% limit. They check for leaks, lost messages and unbounded memory on every backend. `make test'
%% runs a short form, and `make soak' the full one.
-module(midiio_soak_tests).
-include("../support/midiio_test.hrl").

-import(midiio_test, [soak_size/2]).

soak_test_() -> midiio_test:cases(?MODULE).

%% The midir library buffers an endless SysEx itself, where midiio cannot limit it.
only() ->
    #{
        an_endless_sysex_is_refused_in_bounded_memory_case =>
            [loopback, alsa, jack, rtpmidi, netmidi2],
        every_limit_holds_under_a_cap_on_memory_case => [loopback]
    }.

%% Prints a measurement, in the full form only.
report(Format, Arguments) ->
    case soak_size(short, full) of
        short -> ok;
        full -> io:format(user, "~n    " ++ Format ++ " ", Arguments)
    end.

resident_kib() ->
    [garbage_collect(Pid) || Pid <- processes()],
    midiio_usage:resident_kib().

in_parallel(Workers, Work) ->
    Monitors =
        [spawn_monitor(fun() -> {rand:seed(exsss, N), Work()} end) || N <- lists:seq(1, Workers)],
    [
        receive
            {'DOWN', Monitor, _, _, Reason} -> ?assertEqual(normal, Reason)
        end
     || {_, Monitor} <- Monitors
    ].

owners_killed_at_random_moments_leak_nothing_case(Backend) ->
    %% `Anchor' keeps a JACK client alive, because creating one takes longer than an owner lives.
    Kill = fun(Owners) ->
        {ok, Anchor} = midiio:open_input({virtual, unique_name()}, #{backend => Backend}),
        in_parallel(4, fun() -> [kill_an_owner(Backend) || _ <- lists:seq(1, Owners div 4)] end),
        midiio:close(Anchor)
    end,
    Handles = midiio_usage:settled_handles(),
    Processes = erlang:system_info(process_count),
    Kill(soak_size(20, 200)),
    midiio_usage:await_handles(Handles),
    Before = resident_kib(),
    Kill(soak_size(80, 1000)),
    midiio_usage:await_handles(Handles),
    eventually(fun() -> erlang:system_info(process_count) =< Processes end),
    ?assertEqual(
        [], [Name || <<"p", _/binary>> = Name <- midiio_test:port_names(outputs, Backend)]
    ),
    Growth = resident_kib() - Before,
    report("~w; resident memory changed by ~B KiB", [midiio_usage:handles(), Growth]),
    ?assert(Growth < 32768, Growth).

kill_an_owner(Backend) ->
    Activity = element(rand:uniform(5), {opening, flooding, pacing, handing_over, closing}),
    Killer = self(),
    {Owner, Monitor} = spawn_monitor(fun() -> run_owner(Activity, Backend, Killer) end),
    case Activity of
        opening -> ok;
        _ -> ?await({Owner, ready})
    end,
    timer:sleep(rand:uniform(8) - 1),
    exit(Owner, kill),
    ?assertMatch({_, _, _, _, killed}, ?await({'DOWN', Monitor, _, _, _})),
    midiio_test:flush_mailbox().

run_owner(Activity, Backend, Killer) ->
    Sysex = element(rand:uniform(2), {none, midiio_sysex_universal}),
    {In, Out} =
        open_pair_with_retry(Backend, #{format => full, sysex => Sysex}, #{sysex_rate => 3125}),
    Killer ! {self(), ready},
    ok = midiio:send(Out, hex("903C64")),
    act(Activity, In, Out),
    timer:sleep(infinity).

%% The midir backend allows few ports, and those of killed owners may not have closed yet.
open_pair_with_retry(Backend, InOptions, OutOptions) ->
    try
        open_pair(Backend, InOptions, OutOptions)
    catch
        error:{badmatch, {error, {open_failed, _}}} when Backend =:= midir ->
            timer:sleep(20),
            open_pair_with_retry(Backend, InOptions, OutOptions)
    end.

act(opening, _, _) ->
    ok;
act(flooding, _, Out) ->
    midiio_test:flood(Out);
act(pacing, _, Out) ->
    midiio:send(Out, sysex(100000));
act(handing_over, In, Out) ->
    midiio:send_many(Out, lists:duplicate(500, hex("F8"))),
    [midiio:controlling_process(Port, spawn_link(timer, sleep, [infinity])) || Port <- [In, Out]];
act(closing, In, Out) ->
    midiio:send_many(Out, lists:duplicate(500, hex("F8"))),
    [midiio:close(Port) || Port <- [Out, In]].

each_send_that_races_close_arrives_or_is_refused_case(Backend) ->
    {In, Ours} = open_pair(Backend, #{active => false, max_queue => 1}, #{}),
    Accepted = counters:new(1, []),
    Send = fun Send(Out) ->
        case midiio:send(Out, hex("A00102")) of
            ok ->
                counters:add(Accepted, 1, 1),
                Send(Out);
            {error, not_open} ->
                ok
        end
    end,
    [
        begin
            {ok, Out} = midiio:open_output(midiio:info(In), #{linger => infinity}),
            spawn_link(fun() -> {timer:sleep(Round rem 4), midiio:close(Out)} end),
            in_parallel(20, fun() -> Send(Out) end),
            ok = midiio:close(Out)
        end
     || Round <- lists:seq(1, soak_size(4, 100))
    ],
    midiio_test:await_info(In, messages, counters:get(Accepted, 1)),
    report("~B sends were accepted, and all arrived", [counters:get(Accepted, 1)]),
    midiio:close(Ours).

setopts_and_close_race_a_flood_case(Backend) ->
    Changes = [
        #{active => A, format => F}
     || A <- [true, false, once, 100, -50], F <- [binary, full]
    ] ++ [#{ump => U} || U <- [false, midi2]] ++ [#{max_queue => 5}],
    [
        begin
            {In, Out} = open_pair(Backend),
            spawn_link(fun() -> midiio_test:flood(Out) end),
            in_parallel(4, fun() ->
                Results = [
                    midiio:setopts(In, lists:nth(rand:uniform(length(Changes)), Changes))
                 || _ <- lists:seq(1, 200)
                ],
                [] = lists:usort(Results) -- [ok, {error, not_open}],
                midiio:close(In)
            end),
            TakeReceived = fun() ->
                [
                    Message
                 || Message <- midiio_test:flush_mailbox(),
                    lists:member(element(1, Message), [midi, ump])
                ]
            end,
            TakeReceived(),
            ok = midiio:close(Out),
            ?assertEqual([], TakeReceived())
        end
     || _ <- lists:seq(1, soak_size(3, 100))
    ].

an_input_that_is_never_read_stays_flat_and_counts_exactly_case(Backend) ->
    %% One JACK output carries only 96 messages in each period, so JACK needs many outputs.
    {Outputs, Short} =
        maps:get(Backend, #{jack => {20, 200000}, loopback => {1, 1000000}}, {1, 80000}),
    Total = soak_size(Short, 10000000),
    {In, First} = open_pair(Backend, #{active => false}, #{}),
    Outs =
        [First | [element(2, midiio:open_output(midiio:info(In))) || _ <- lists:seq(2, Outputs)]],
    Batch = lists:duplicate(1000 div Outputs, hex("A00102")),
    SendUpTo = fun(From, To) ->
        [ok = midiio:send_many(Out, Batch) || _ <- lists:seq(1, (To - From) div 1000), Out <- Outs],
        midiio_test:await_info(In, messages, To)
    end,
    %% The messages are sent in equal steps, so that the outputs' own queues reach their largest
    %% size in the first step. JACK has no back-pressure, so there a step must fit in the input's
    %% ring buffer.
    Step = maps:get(Backend, #{jack => 25000}, 70000),
    Filled = Step * ceil(65536 / Step),
    SendFrom = fun(Start, Last) ->
        [SendUpTo(From, min(From + Step, Last)) || From <- lists:seq(Start, Last - 1, Step)]
    end,
    SendFrom(0, Filled),
    Full = resident_kib(),
    SendFrom(Filled, Total),
    Growth = resident_kib() - Full,
    Kept = fun Kept(Count) ->
        case midiio:recv(In, 0) of
            {ok, _, _} -> Kept(Count + 1);
            {error, timeout} -> Count
        end
    end,
    ?assertEqual(65536, Kept(0)),
    Dropped = lists:sum([
        Count
     || {midi_event, _, {dropped, queue_full, Count}} <- midiio_test:flush_mailbox()
    ]),
    report(
        "~B sent, 65536 kept, ~B reported; resident memory changed by ~B KiB",
        [Total, Dropped, Growth]
    ),
    ?assertEqual(Total, 65536 + Dropped),
    ?assert(Growth < 16384, Growth).

an_endless_sysex_is_refused_in_bounded_memory_case(Backend) ->
    {In, Out} = open_pair(Backend, #{max_sysex => 100000}, #{max_sysex => 1 bsl 30}),
    Endless = sysex(soak_size(1 bsl 20, 64 bsl 20)),
    ok = midiio:send(Out, Endless),
    ?assertEqual({midi_event, In, {dropped, sysex_too_large, 1}}, next_message()),
    Refused = resident_kib(),
    ok = midiio:drain(Out, infinity),
    assert_no_more(Out),
    ?assert(resident_kib() - Refused < 16384).

every_limit_holds_under_a_cap_on_memory_case(_) ->
    Arguments = midiio_program:vm_arguments("midiio_soak_tests:exceed_every_limit(), halt()."),
    ?assertEqual({0, []}, midiio_program:run_with_memory_cap(Arguments)).

%% Offers each buffer far more data than the VM's memory cap of 768 MiB.
exceed_every_limit() ->
    Largest = sysex(16 bsl 20),
    Times = fun(Work) -> lists:usort([Work() || _ <- lists:seq(1, 100)]) end,
    {In, Out} = open_pair(loopback, #{active => false}, #{}),
    [ok] = Times(fun() -> midiio:send(Out, Largest) end),
    ok = midiio:drain(Out, infinity),
    #{queued := 4, drops := 96} = midiio:info(In),
    [ok, {error, schedule_full}] =
        Times(fun() -> midiio:send_at(Out, now_ns() + (1 bsl 50), Largest) end),
    {_, Slow} = open_pair(loopback, #{}, #{sysex_rate => 1, send_timeout => 0, linger => 0}),
    [ok, {error, timeout}] = Times(fun() -> midiio:send(Slow, Largest) end),
    ok = midiio:close(Slow),
    TooLarge = sysex(17 bsl 20),
    [{error, {too_large, _}}] = Times(fun() -> midiio:send(Out, TooLarge) end),
    Assembler = midiio_ump_assembler:new(),
    [] = midiio_ump_assembler:feed(<<16#50, 16#1E, 0:112>>, Assembler),
    Continuations = binary:copy(<<16#50, 16#2E, 0:112>>, 1 bsl 20),
    [[], [{dropped, sysex_too_large, 1}]] =
        Times(fun() -> midiio_ump_assembler:feed(Continuations, Assembler) end).
