%% Tests inputs: flow control, queue limits, filters, timestamps and reports of dropped messages.
%% The cases run on every backend, except as `only/0' says.
-module(midiio_receiving_tests).
-include("../support/midiio_test.hrl").

conformance_test_() -> midiio_test:cases(?MODULE).

%% The midir library delivers a SysEx only when it is complete, but inputs on CoreMIDI bypass it.
%% JACK does not identify the sender.
only() ->
    #{
        a_stalled_sysex_times_out_case =>
            [loopback, alsa, jack, rtpmidi, netmidi2 | midiio_variant:midir_if_coremidi()],
        interleaved_sysex_from_two_senders_both_arrive_case => [loopback, alsa, rtpmidi, netmidi2],
        interleaved_sysex_from_two_senders_is_never_mixed_case => [jack],
        %% All backends share the queue's code, and the others are slow to fill it.
        lowering_max_queue_under_a_long_backlog_counts_exactly_case => [loopback]
    }.

send_and_await(In, Out, Messages) ->
    #{messages := Before} = midiio:info(In),
    ok = midiio:send_many(Out, Messages),
    midiio_test:await_info(In, messages, Before + length(Messages)).

active_n_works_as_in_inet_case(Backend) ->
    {In, Out} = open_pair(Backend, #{active => 2}, #{}),
    [A, B, C, D, E] = Sent = [numbered_message(N) || N <- lists:seq(1, 5)],
    send_and_await(In, Out, Sent),
    Passive = {midi_event, In, passive},
    ?assertEqual([{midi, A}, {midi, B}, Passive], midiio_test:flush_mailbox()),
    ok = midiio:setopts(In, #{active => once}),
    ?assertEqual([{midi, C}], midiio_test:flush_mailbox()),
    ?assertMatch({ok, D, _}, midiio:recv(In, 0)),
    ok = midiio:setopts(In, #{active => 3}),
    ok = midiio:setopts(In, #{active => 3}),
    ?assertMatch(#{active := 5}, midiio:info(In)),
    ok = midiio:setopts(In, #{active => -5}),
    ?assertEqual([{midi, E}, Passive], midiio_test:flush_mailbox()).

a_long_backlog_comes_out_in_order_case(Backend) ->
    {In, Out} = open_pair(Backend, #{active => false}, #{}),
    {Early, Late} = lists:split(3000, [numbered_message(N) || N <- lists:seq(1, 4000)]),
    send_and_await(In, Out, Early),
    ok = midiio:setopts(In, #{active => true}),
    ok = midiio:send_many(Out, Late),
    ?assertEqual(Early ++ Late, take_midi(4000)).

%% An `off_heap' mailbox keeps order only for each sender. Reordering is too rare to test for, so
%% this case traces the owner and checks that its messages all have the same sender.
an_off_heap_owner_receives_from_a_single_process_case(Backend) ->
    Test = self(),
    Open = fun() -> open_pair(Backend, #{active => 1}, #{}) end,
    OffHeap = fun() -> process_flag(message_queue_data, off_heap) end,
    Setups = [
        fun() ->
            OffHeap(),
            Open()
        end,
        fun() ->
            {In, _} = Pair = Open(),
            OffHeap(),
            ok = midiio:setopts(In, #{}),
            Pair
        end,
        fun() ->
            OffHeap(),
            NewOwner = self(),
            {_, Pair} = midiio_test:run_in_process(fun() ->
                {In, _} = Opened = Open(),
                ok = midiio:controlling_process(In, NewOwner),
                Opened
            end),
            Pair
        end
    ],
    erlang:trace_pattern('receive', [{['_', '$1', {midi, '_'}], [], [{message, '$1'}]}], []),
    [
        begin
            {Owner, {In, Out}} = midiio_test:run_in_process(Setup),
            erlang:trace(Owner, true, ['receive', {tracer, Test}]),
            send_and_await(In, Out, [numbered_message(1), numbered_message(2)]),
            midiio_test:run_in_process(fun() -> ok = midiio:setopts(In, #{active => true}) end),
            [First, Second] = [element(5, ?await({trace, Owner, _, _, _})) || _ <- [1, 2]],
            ?assertEqual(First, Second)
        end
     || Setup <- Setups
    ],
    erlang:trace_pattern('receive', true, []).

recv_waits_and_leaves_no_stray_message_case(Backend) ->
    {In, Out} = open_pair(Backend, #{active => false}, #{}),
    [?assertEqual({error, timeout}, midiio:recv(In, Timeout)) || Timeout <- [0, 5]],
    ok = midiio:send_at(Out, now_ns() + 20000000, hex("FA")),
    ?assertMatch({ok, <<16#FA>>, _}, midiio:recv(In, infinity)),
    ?assertEqual({error, not_open}, midiio:recv(Out, 0)),
    spawn_link(fun() -> midiio:close(In) end),
    ?assertEqual({error, not_open}, midiio:recv(In, infinity)),
    ?assertEqual([], midiio_test:flush_mailbox() -- [{midi_event, Out, disconnected}]).

the_oldest_are_dropped_and_counted_exactly_case(Backend) ->
    {In, Out} = open_pair(Backend, #{active => false, max_queue => 10}, #{}),
    Sent = [numbered_message(N) || N <- lists:seq(1, 5000)],
    [send_and_await(In, Out, Burst) || Burst <- midiio_variant:bursts(Backend, Sent)],
    ?assertEqual(lists:nthtail(4990, Sent), [
        element(2, midiio:recv(In, 0))
     || _ <- lists:seq(1, 10)
    ]),
    {error, timeout} = midiio:recv(In, 0),
    Counts =
        [Count || {midi_event, _, {dropped, queue_full, Count}} <- midiio_test:flush_mailbox()],
    ?assertEqual(4990, lists:sum(Counts)),
    ?assert(length(Counts) < 500),
    ?assertMatch(#{drops := 4990, drops_by_reason := #{queue_full := 4990}}, midiio:info(In)).

lowering_max_queue_under_a_long_backlog_counts_exactly_case(Backend) ->
    {In, Out} = open_pair(Backend, #{active => false, max_queue => 200000}, #{}),
    ok = midiio:send_many(Out, lists:duplicate(199999, hex("F8")) ++ [hex("FC")]),
    midiio_test:await_info(In, queued, 200000),
    ok = midiio:setopts(In, #{max_queue => 1}),
    midiio_test:await_info(In, queued, 1),
    ?assertMatch({ok, <<16#FC>>, _}, midiio:recv(In, 0)),
    ?assertMatch(#{drops := 199999}, midiio:info(In)).

filters_case(Backend) ->
    {In, Out} = open_pair(
        Backend, #{ignore => [sysex, clock, active_sensing, time_code], channels => [1, 15]}, #{}
    ),
    ok = midiio:send_many(Out, [
        hex(M)
     || M <- ["F001F7", "F8", "FE", "F100", "900101", "910101", "FA", "CF01"]
    ]),
    ?assertEqual([hex("910101"), hex("FA"), hex("CF01")], take_midi(3)),
    ok = midiio:setopts(In, #{ignore => [clock], channels => all}),
    ok = midiio:send_many(Out, [hex("F8"), hex("FE"), hex("900101")]),
    ?assertEqual([hex("FE"), hex("900101")], take_midi(2)).

times_are_on_the_vms_clock_case(Backend) ->
    Pairs = [open_pair(Backend, #{format => full}, #{}) || _ <- [1, 2]],
    [
        begin
            EarlierTolerance = midiio_variant:time_tolerance(Out),
            Before = now_ns(),
            ok = midiio:send(Out, hex("F8")),
            {midi, In, <<16#F8>>, Time} = next_message(),
            Tolerance = max(EarlierTolerance, midiio_variant:time_tolerance(Out)),
            ?assert(
                Before - Tolerance =< Time andalso Time =< now_ns() + Tolerance,
                {Before, Time, now_ns()}
            )
        end
     || _ <- lists:seq(1, 10), {In, Out} <- Pairs
    ].

a_sysex_that_is_too_large_is_reported_once_case(Backend) ->
    {In, Out} = open_pair(Backend, #{max_sysex => 1000}, #{}),
    ok = midiio:send_many(Out, [sysex(20000), sysex(1000)]),
    ?assertEqual({midi_event, In, {dropped, sysex_too_large, 1}}, next_message()),
    ?assertEqual([sysex(1000)], take_midi(1)).

%% The SysEx is larger than a datagram, because a network output doesn't cut one that fits.
a_stalled_sysex_times_out_case(Backend) ->
    {In, Out} = open_pair(Backend, #{sysex_timeout => 30}, #{sysex_rate => 2, linger => 0}),
    ok = midiio:send(Out, sysex(2000)),
    ?assertEqual({midi_event, In, {dropped, sysex_timeout, 1}}, next_message()).

send_interleaved_sysex(Backend) ->
    {In, First} = open_pair(Backend, #{}, #{sysex_rate => 2000}),
    Second = open_another(First, #{sysex_rate => 2000}),
    ok = midiio:send(First, sysex(1001)),
    ok = midiio:send(Second, sysex(1002)),
    [ok = midiio:drain(Out, ?TIMEOUT) || Out <- [First, Second]],
    {In, First}.

interleaved_sysex_from_two_senders_both_arrive_case(Backend) ->
    send_interleaved_sysex(Backend),
    ?assertEqual(lists:sort([sysex(1001), sysex(1002)]), lists:sort(take_midi(2))).

interleaved_sysex_from_two_senders_is_never_mixed_case(Backend) ->
    {In, Out} = send_interleaved_sysex(Backend),
    ok = midiio:send(Out, hex("F6")),
    ?assertEqual({midi, hex("F6")}, ?await({midi, _})),
    ?assertMatch(#{drops_by_reason := #{sysex_aborted := 2}}, midiio:info(In)).
