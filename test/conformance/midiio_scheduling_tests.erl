%% Tests scheduled output, `cancel' and `panic' on every backend. A scheduled message must never be
%% early or out of order. The benchmarks measure how late it is.
-module(midiio_scheduling_tests).
-include("../support/midiio_test.hrl").

-define(MS, 1000000).
-define(HOUR, 3600000 * ?MS).

conformance_test_() -> midiio_test:cases(?MODULE).

only() ->
    #{
        the_schedule_has_a_limit_case => [loopback],
        scheduling_while_another_message_falls_due_loses_neither_case => [loopback]
    }.

messages_are_sent_in_time_order_case(Backend) ->
    {In, Out} = open_pair(Backend, #{format => full}, #{}),
    Start = now_ns() + 1500 * ?MS,
    [Burst | _] = midiio_variant:bursts(Backend, lists:seq(1, 500)),
    Schedule = [{Start + (N * 7919 rem 50) * ?MS, numbered_message(N)} || N <- Burst],
    [ok = midiio:send_at(Out, Time, Message) || {Time, Message} <- Schedule],
    ?assertEqual(length(Burst), maps:get(scheduled, midiio:info(Out))),
    ok = midiio:drain(Out, ?TIMEOUT),
    ?assert(now_ns() >= Start + 49 * ?MS),
    Tolerance = midiio_variant:time_tolerance(Out),
    [
        ?assertMatch({midi, In, Message, At} when At >= Time - Tolerance, next_message())
     || {Time, Message} <- lists:keysort(1, Schedule)
    ].

a_past_time_means_now_case(Backend) ->
    {_, Out} = open_pair(Backend),
    ok = midiio:send_at(Out, now_ns() + ?HOUR, hex("FC")),
    ok = midiio:send_at(Out, (1 bsl 63) - 1, hex("FC")),
    ok = midiio:send_at(Out, -(1 bsl 63), hex("FA")),
    ok = midiio:send_at(Out, now_ns(), sysex(20000)),
    ok = midiio:send(Out, hex("F6")),
    ?assertEqual([hex("FA"), sysex(20000), hex("F6")], take_midi(3)),
    ?assertEqual({error, timeout}, midiio:drain(Out, 10)).

many_messages_due_at_once_are_all_sent_case(Backend) ->
    {_, Out} = open_pair(Backend),
    Time = now_ns() + 200 * ?MS,
    Sent = [numbered_message(N) || N <- lists:seq(1, 20000)],
    [ok = midiio:send_at(Out, Time, Message) || Message <- Sent],
    %% This message is sent when all the others are due, so it must arrive after them.
    eventually(fun() -> now_ns() > Time end),
    ok = midiio:send(Out, hex("F6")),
    ?assert(Sent ++ [hex("F6")] =:= take_midi(20001)).

%% The second `send_at' comes up to 5 microseconds before the due time, so it races with the timer
%% thread.
scheduling_while_another_message_falls_due_loses_neither_case(Backend) ->
    {_, Out} = open_pair(Backend),
    Sent = [First, Second] = [numbered_message(1), numbered_message(2)],
    Race = fun(Round) ->
        Time = now_ns() + 300000,
        ok = midiio:send_at(Out, Time, First),
        spin_until(Time - Round rem 51 * 100),
        ok = midiio:send_at(Out, Time, Second),
        ?assertEqual({Round, Sent}, {Round, take_midi(2)})
    end,
    lists:foreach(Race, lists:seq(1, midiio_test:soak_size(10000, 200000))).

spin_until(Time) ->
    case now_ns() < Time of
        true -> spin_until(Time);
        false -> ok
    end.

a_message_for_the_current_time_bypasses_the_schedule_case(Backend) ->
    {_, Out} = open_pair(Backend),
    [
        begin
            ok = midiio:send_at(Out, now_ns(), numbered_message(N)),
            ?assertEqual({ok, 0}, midiio:unschedule(Out)),
            ?assertEqual([numbered_message(N)], take_midi(1))
        end
     || N <- lists:seq(1, 100)
    ].

cancel_leaves_no_note_hanging_case(Backend) ->
    {_, Out} = open_pair(Backend),
    Later = now_ns() + ?HOUR,
    [
        ok = midiio:send_at(Out, Time, hex(M))
     || {Time, M} <- [{now_ns(), "913C64"}, {Later, "813C40"}, {Later, "913E64"}]
    ],
    ok = midiio:cancel(Out),
    ok = midiio:drain(Out, ?TIMEOUT),
    ?assertEqual([hex("913C64"), hex("813C00")], take_midi(2)),
    ok = midiio:cancel(Out),
    assert_no_more(Out).

cancel_sends_a_note_off_for_each_note_on_up_to_four_case(Backend) ->
    {_, Out} = open_pair(Backend),
    Check = fun({Ons, Offs, Released}) ->
        Played = lists:duplicate(Ons, hex("903C64")) ++ lists:duplicate(Offs, hex("803C40")),
        ok = midiio:send_many(Out, Played),
        ok = midiio:cancel(Out),
        ?assertEqual(
            Played ++ lists:duplicate(Released, hex("803C00")), take_midi(Ons + Offs + Released)
        )
    end,
    lists:foreach(Check, [{2, 1, 1}, {3, 0, 3}, {9, 0, 4}, {9, 7, 2}, {2, 2, 0}]),
    assert_no_more(Out).

panic_silences_all_channels_case(Backend) ->
    {_, Out} = open_pair(Backend),
    ok = midiio:send(Out, hex("903C64")),
    ok = midiio:send_at(Out, now_ns() + ?HOUR, hex("903E64")),
    ok = midiio:panic(Out),
    Silence = [
        <<(16#B0 + Channel), Controller, 0>>
     || Channel <- lists:seq(0, 15), Controller <- [64, 120, 123]
    ],
    ?assertEqual([hex("903C64"), hex("803C00") | Silence], take_midi(50)),
    Rest = [
        [<<(16#B0 + Channel), 66, 0>>, <<(16#B0 + Channel), 69, 0>>, <<(16#E0 + Channel), 0, 64>>]
     || Channel <- lists:seq(0, 15)
    ],
    ?assertEqual(lists:append(Rest), take_midi(48)),
    ?assertEqual(ok, midiio:drain(Out, ?TIMEOUT)).

a_time_in_the_wrong_unit_is_refused_case(Backend) ->
    {_, Out} = open_pair(Backend),
    Small = [0 | [erlang:monotonic_time(Unit) || Unit <- [millisecond, microsecond]]],
    %% Monotonic time starts at 0 on a 32-bit VM, and at about -18 years on a 64-bit one. A small
    %% number is therefore in the past on the first, and far in the future on the second.
    {Past, Ahead} =
        case erlang:system_info(wordsize) of
            4 -> {Small, []};
            8 -> {[], Small}
        end,
    [{ok, [<<16#F6>>]} = {midiio:send_at(Out, Time, hex("F6")), take_midi(1)} || Time <- Past],
    [
        midiio_test:assert_contains(
            midiio_test:badarg_text(fun() -> midiio:send_at(Out, Time, hex("F8")) end),
            "erlang:monotonic_time(nanosecond) plus nanoseconds"
        )
     || Time <- [erlang:system_time() | Ahead]
    ],
    ?assertMatch(#{scheduled := 0}, midiio:info(Out)).

send_after_takes_milliseconds_case(Backend) ->
    {_, Out} = open_pair(Backend),
    Start = now_ns(),
    [
        ok = midiio:send_after(Out, Ms, numbered_message(N))
     || {Ms, N} <- [{0, 1}, {20.5, 2}, {40, 3}]
    ],
    ?assertEqual([numbered_message(N) || N <- [1, 2, 3]], take_midi(3)),
    ?assert(now_ns() - Start >= 39 * ?MS),
    [?assertError(badarg, midiio:send_after(Out, Ms, hex("F8"))) || Ms <- [soon, 1.0e300]].

close_sends_the_scheduled_releases_of_sounding_notes_case(Backend) ->
    {_, Out} = open_pair(Backend),
    Ours = open_another(Out, #{}),
    Played = [hex(M) || M <- ["903C64", "903E64", "904064", "B0427F"]],
    ok = midiio:send_many(Out, Played),
    Scheduled = ["904864", "803C21", "804800", "903E00", "803C22", "B04200", "B04000", "FC"],
    [ok = midiio:send_after(Out, 60000, hex(M)) || M <- Scheduled],
    ok = midiio:close(Out),
    ?assertEqual(Played ++ [hex(M) || M <- ["803C21", "903E00", "B04200"]], take_midi(7)),
    assert_no_more(Ours).

the_schedule_has_a_limit_case(Backend) ->
    {_, Out} = open_pair(Backend),
    Later = now_ns() + ?HOUR,
    lists:foreach(
        fun(N) -> ok = midiio:send_at(Out, Later - N, <<16#F8>>) end, lists:seq(1, 1 bsl 20)
    ),
    ?assertEqual({error, schedule_full}, midiio:send_at(Out, Later, <<16#F8>>)),
    ok = midiio:cancel(Out),
    Largest = sysex(16 bsl 20),
    ?assertEqual([ok, ok, ok, ok, {error, schedule_full}], [
        midiio:send_at(Out, Later, Largest)
     || _ <- lists:seq(1, 5)
    ]).
