%% @private Delivers a supervised port's messages to the local subscribers that have set
%% `max_queue', and drops the messages that would take a mailbox over that limit.
%%
%% The port's process calls these functions and keeps their state. It doesn't measure a mailbox for
%% every message: one measurement gives a credit, which is the number of messages that fit if no
%% other process sends any. Drops are counted, and the count is sent to the subscriber before the
%% next message that it gets, or as soon as a periodic check finds space in its mailbox.
-module(midiio_mailbox_limits).

-export([deliver/5, recheck/3, report_all_drops/2]).

-export_type([mailboxes/0]).

%% A full mailbox is polled, because nothing signals that its process has read from it.
-define(RECHECK_INTERVAL_MS, 100).

-record(mailbox, {
    %% The limit that the credit was measured against.
    limit :: pos_integer() | undefined,
    credit = 0 :: integer(),
    unreported_drops = 0 :: non_neg_integer(),
    %% There is never more than one timer for a subscriber.
    has_timer = false :: boolean()
}).

-type mailboxes() :: #{Subscriber :: pid() => #mailbox{}}.

%% Sends or drops one message. After a drop the caller will receive `{recheck_mailbox, Pid}', and
%% must then call `recheck/3'.
-spec deliver(pid(), pos_integer(), atom(), tuple(), mailboxes()) -> mailboxes().
deliver(Pid, Limit, PortName, Message, Mailboxes) ->
    case {Message, maps:get(Pid, Mailboxes, #mailbox{})} of
        {{midi_event, _, Event}, Mailbox} when is_atom(Event) ->
            %% The event is `connected' or `disconnected', and those are never dropped.
            _ = report_drops(Pid, PortName, Mailbox),
            Pid ! Message,
            store(Pid, Mailbox#mailbox{credit = 0, unreported_drops = 0}, Mailboxes);
        {_, #mailbox{limit = Limit, credit = Credit} = Mailbox} when Credit > 0 ->
            Pid ! Message,
            Mailboxes#{Pid := Mailbox#mailbox{credit = Credit - 1}};
        {_, Mailbox} ->
            Measured = measure_and_deliver(Pid, PortName, Message, Mailbox#mailbox{limit = Limit}),
            store(Pid, Measured, Mailboxes)
    end.

%% Nothing else removes the entry of a subscriber that has exited, so adding one does that.
store(Pid, Mailbox, Mailboxes) when is_map_key(Pid, Mailboxes) ->
    Mailboxes#{Pid := Mailbox};
store(Pid, Mailbox, Mailboxes) ->
    Alive = maps:filter(fun(Other, _) -> is_process_alive(Other) end, Mailboxes),
    Alive#{Pid => Mailbox}.

measure_and_deliver(Pid, PortName, Message, #mailbox{unreported_drops = Drops} = Mailbox) ->
    case free_space(Pid, Mailbox#mailbox.limit) of
        0 ->
            Total = Drops + messages_lost(Message),
            ensure_timer(Pid, Mailbox#mailbox{credit = 0, unreported_drops = Total});
        Space ->
            ReportsSent = report_drops(Pid, PortName, Mailbox),
            Pid ! Message,
            %% If one place was free, a report exceeds the limit by one and the credit is -1.
            Mailbox#mailbox{credit = Space - 1 - ReportsSent, unreported_drops = 0}
    end.

%% The NIF reports its own drops too. If such a report is dropped here, its count is carried over.
messages_lost({midi_event, _, {dropped, _, Count}}) -> Count;
messages_lost(_) -> 1.

%% Reports a subscriber's drops if its mailbox has space again, and otherwise checks again later.
%% The subscriber may meanwhile have changed its limit, or unsubscribed.
-spec recheck(pid(), atom(), mailboxes()) -> mailboxes().
recheck(Pid, PortName, Mailboxes) ->
    Subscription = lists:keyfind(Pid, 1, midiio_subscriptions:recipients(PortName)),
    case {Mailboxes, Subscription} of
        {#{Pid := #mailbox{unreported_drops = Drops} = Mailbox}, {_, Limit}} when Drops > 0 ->
            case is_full(Pid, Limit) of
                true ->
                    Mailboxes#{Pid := ensure_timer(Pid, Mailbox#mailbox{has_timer = false})};
                false ->
                    _ = report_drops(Pid, PortName, Mailbox),
                    maps:remove(Pid, Mailboxes)
            end;
        _ ->
            maps:remove(Pid, Mailboxes)
    end.

%% A port that is stopping calls this to report the remaining drops, even to full mailboxes.
-spec report_all_drops(atom(), mailboxes()) -> ok.
report_all_drops(PortName, Mailboxes) ->
    maps:foreach(fun(Pid, Mailbox) -> report_drops(Pid, PortName, Mailbox) end, Mailboxes).

%% Returns the number of messages that it has sent, which is 0 or 1.
report_drops(_, _, #mailbox{unreported_drops = 0}) ->
    0;
report_drops(Pid, PortName, #mailbox{unreported_drops = Count}) ->
    Pid ! {midi_event, PortName, {dropped, queue_full, Count}},
    1.

is_full(_, infinity) -> false;
is_full(Pid, Limit) -> free_space(Pid, Limit) =:= 0.

free_space(Pid, Limit) ->
    case process_info(Pid, message_queue_len) of
        {_, Length} -> max(0, Limit - Length);
        undefined -> Limit
    end.

ensure_timer(_, #mailbox{has_timer = true} = Mailbox) ->
    Mailbox;
ensure_timer(Pid, Mailbox) ->
    _ = erlang:send_after(?RECHECK_INTERVAL_MS, self(), {recheck_mailbox, Pid}),
    Mailbox#mailbox{has_timer = true}.
