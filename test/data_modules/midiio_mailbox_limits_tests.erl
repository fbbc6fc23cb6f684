%% Tests the limit on a subscriber's mailbox directly. The test's process plays the port.
-module(midiio_mailbox_limits_tests).
-include("../support/midiio_test.hrl").

%% Returns a process that never reads its mailbox.
idle_subscriber() ->
    Test = self(),
    spawn(fun() ->
        Monitor = monitor(process, Test),
        receive
            {'DOWN', Monitor, _, _, _} -> ok
        end
    end).

deliver(Subscriber, Limits) ->
    Deliver = fun(Limit, Mailboxes) ->
        midiio_mailbox_limits:deliver(Subscriber, Limit, keys, {midi, <<16#F8>>}, Mailboxes)
    end,
    lists:foldl(Deliver, #{}, Limits).

a_lowered_limit_holds_at_once_test_() ->
    midiio_test:isolate(fun() ->
        Subscriber = idle_subscriber(),
        deliver(Subscriber, [1000 | lists:duplicate(500, 5)]),
        ?assertEqual({message_queue_len, 5}, process_info(Subscriber, message_queue_len))
    end).

many_runs_of_drops_start_one_timer_test_() ->
    midiio_test:isolate(fun() ->
        Subscriber = idle_subscriber(),
        %% Each high limit ends a run of drops, and each low one begins another.
        deliver(Subscriber, lists:append(lists:duplicate(50, [1000, 1]))),
        %% This timer is due after all that the module has started.
        erlang:send_after(200, self(), done),
        ?assertEqual([{recheck_mailbox, Subscriber}, done], [next_message(), next_message()])
    end).
