%% @private Sends the plans of a player or a clock to its feeders and to the watchers of its
%% timeline, and collects what the feeders report. It is a value in the server's state.
%%
%% A recipient gets `{plan, Server, Plan}', and acknowledges it when it has applied it. It gets no
%% other plan until then, and afterwards only the newest. So its mailbox never holds more than one,
%% except for the last plan of a server that is closing.
-module(midiio_publisher).

-export([new/2, open/3, ensure_feeder/3, handle_watcher_call/3]).
-export([publish/2, await/1, handle_info/2, close/1]).
-export([info/1, statuses/1, status/2, is_finished/1]).

-export_type([publisher/0]).

%% How long a command waits for an output on another node. It still takes effect there later.
-define(REMOTE_WAIT_MS, 250).
%% The most feeders and watchers of one server.
-define(MAX_RECIPIENTS, 4096).
%% The recent part of a timeline reaches back further than this many plans. A watcher that has
%% missed more gets the whole timeline.
-define(MAX_MISSED_PLANS, 16).

%% The server names each feeder with a key.
-type key() :: term().
%% Each report comes with the output that it is about. With `late => skip', late messages have been
%% lost, so they are reported as `{error, {late, Count}}'.
-type reports() :: [{midiio:output(), midiio_recipient:report() | {error, {late, pos_integer()}}}].
-type settings() :: #{late := play | skip, atom() => term()}.

-record(recipient, {
    key :: key(),
    %% A watcher has no output.
    output :: midiio:output() | none,
    %% The state of the last plan that it was sent. `stale' means that a newer one is waiting.
    delivery = applied :: applied | sent | stale,
    missed_plans = 0 :: non_neg_integer(),
    %% Whether it has let a command wait in vain, and has not acknowledged since.
    is_slow = false :: boolean(),
    status = connected :: midiio_scheduler:status(),
    %% Whether it has sent all that the newest plan holds.
    is_finished = false :: boolean()
}).

-record(publisher, {
    %% The newest plan, with only the recent part of its timeline.
    plan :: midiio_plan:plan(),
    %% The whole timeline, which a new watcher gets.
    timeline :: midiio_timeline:timeline(),
    recipients = #{} :: #{pid() => #recipient{}},
    %% A server opens its own feeders when it starts, and exits if one of them does. Watchers, and
    %% the feeders that clients get for `send_at_beat/4', come and go.
    own_feeders = [] :: [pid()],
    client_feeders = #{} :: #{key() => pid()},
    late :: play | skip,
    late_count = 0 :: non_neg_integer()
}).

-opaque publisher() :: #publisher{}.

-spec new(midiio_plan:plan(), settings()) -> publisher().
new(#{timeline := Timeline} = Plan, #{late := Late}) ->
    #publisher{plan = Plan, timeline = Timeline, late = Late}.

%%% Adding recipients

%% As `new/2', but also starts the server's own feeders, and waits until each has opened its track.
-spec open([{key(), midiio_feeder:spec()}], midiio_plan:plan(), settings()) ->
    {ok, publisher()} | {error, midiio:reason()}.
open(Feeders, Plan, Settings) -> open_feeders(Feeders, new(Plan, Settings)).

open_feeders([], Publisher) ->
    {ok, Publisher};
open_feeders([{Key, #{output := Out} = Spec} | Rest], #publisher{plan = Plan} = Publisher) ->
    Feeder = midiio_feeder:start(Spec, Plan),
    Recipient = #recipient{key = Key, output = Out},
    case midiio_feeder:open(Feeder) of
        ok ->
            Own = [Feeder | Publisher#publisher.own_feeders],
            open_feeders(Rest, add(Feeder, Recipient, Publisher#publisher{own_feeders = Own}));
        {error, _} = Error ->
            Error
    end.

%% Returns the feeder with this key for a client, and starts it if there is none.
-spec ensure_feeder(key(), midiio_feeder:spec(), publisher()) ->
    {{ok, pid()} | {error, schedule_full}, publisher()}.
ensure_feeder(Key, #{output := Out} = Spec, #publisher{recipients = Recipients} = Publisher) ->
    #publisher{client_feeders = Clients} = Publisher,
    Known = maps:get(Key, Clients, none),
    %% A feeder may have ended without the server having seen its monitor's message yet.
    case is_pid(Known) andalso is_process_alive(Known) of
        true ->
            {{ok, Known}, Publisher};
        false when map_size(Recipients) < ?MAX_RECIPIENTS ->
            Feeder = midiio_feeder:start(Spec, Publisher#publisher.plan),
            Listed = Publisher#publisher{client_feeders = Clients#{Key => Feeder}},
            {{ok, Feeder}, add(Feeder, #recipient{key = Key, output = Out}, Listed)};
        false ->
            {{error, schedule_full}, Publisher}
    end.

%% Answers a request of `midiio_timeline_watcher'. The second argument says what the server is.
-spec handle_watcher_call(midiio_timeline_watcher:request(), clock | player, publisher()) ->
    {term(), publisher()}.
handle_watcher_call({timeline, clock, _}, player, Publisher) ->
    {{error, not_a_clock}, Publisher};
handle_watcher_call({timeline, player, _}, clock, Publisher) ->
    {{error, not_a_player}, Publisher};
handle_watcher_call({timeline, _, none}, _, #publisher{plan = #{timeline := Recent}} = Publisher) ->
    {{ok, self(), Recent}, Publisher};
handle_watcher_call({timeline, _, Watcher}, _, #publisher{timeline = Timeline} = Publisher) ->
    case Publisher#publisher.recipients of
        #{Watcher := _} ->
            {{ok, self(), Timeline}, Publisher};
        Recipients when map_size(Recipients) < ?MAX_RECIPIENTS ->
            Recipient = #recipient{key = watcher, output = none},
            {{ok, self(), Timeline}, add(Watcher, Recipient, Publisher)};
        #{} ->
            {{error, schedule_full}, Publisher}
    end.

%% With this tag, every message about a recipient is a tuple that begins with `recipient'.
add(Pid, Recipient, Publisher) ->
    _ = monitor(process, Pid, [{tag, recipient}]),
    store(Pid, Recipient, Publisher).

store(Pid, Recipient, #publisher{recipients = Recipients} = Publisher) ->
    Publisher#publisher{recipients = Recipients#{Pid => Recipient}}.

%%% Publishing

-spec publish(midiio_plan:plan(), publisher()) -> publisher().
publish(#{timeline := Changed} = Plan, #publisher{recipients = Recipients} = Publisher) ->
    Timeline = midiio_timeline:set_revision(self(), erlang:unique_integer([monotonic]), Changed),
    Recent = Plan#{timeline := midiio_timeline:recent(Timeline)},
    Offer = fun
        (Pid, #recipient{delivery = applied} = Recipient) ->
            send_plan(Pid, Recent, Recipient);
        (_, #recipient{missed_plans = Missed} = Recipient) ->
            Recipient#recipient{delivery = stale, missed_plans = Missed + 1}
    end,
    Offered = maps:map(Offer, Recipients),
    Publisher#publisher{plan = Recent, timeline = Timeline, recipients = Offered}.

send_plan(Pid, Plan, Recipient) ->
    %% If a watcher's node is down, its monitor is about to say so.
    _ = erlang:send(Pid, {plan, self(), Plan}, [noconnect]),
    Recipient#recipient{delivery = sent, missed_plans = 0, is_finished = false}.

%% Waits until the feeders have applied the newest plan, and returns what they report meanwhile.
-spec await(publisher()) -> {reports(), publisher()}.
await(#publisher{recipients = Recipients} = Publisher) ->
    await(maps:keys(Recipients), remote_deadline(), [], Publisher).

await([], _, Reports, Publisher) ->
    {lists:reverse(Reports), Publisher};
await([Pid | Rest] = Pids, Deadline, Reports, #publisher{recipients = Recipients} = Publisher) ->
    Recipient = maps:get(Pid, Recipients, none),
    case receive_for(Recipient, Deadline) of
        done ->
            await(Rest, Deadline, Reports, Publisher);
        timeout ->
            Slow = Recipient#recipient{is_slow = true},
            await(Rest, Deadline, Reports, store(Pid, Slow, Publisher));
        Message ->
            {More, Changed} = handle_info(Message, Publisher),
            await(Pids, Deadline, lists:reverse(More, Reports), Changed)
    end.

%% Receives the next message from any recipient, if this one is still to be waited for.
receive_for(Recipient, Deadline) ->
    case is_awaited(Recipient) of
        true ->
            receive
                {recipient, _Pid, _} = Message -> Message;
                {recipient, _Monitor, process, _Pid, _Reason} = Down -> Down
            after patience(Recipient, Deadline) -> timeout
            end;
        false ->
            done
    end.

is_awaited(none) ->
    false;
is_awaited(#recipient{output = Out, delivery = Delivery, is_slow = IsSlow}) ->
    Out =/= none andalso Delivery =/= applied andalso not IsSlow.

%% Returns how many milliseconds to wait for a feeder.
patience(#recipient{output = Out, is_slow = IsSlow}, Deadline) ->
    case midiio_feeder:is_local(Out) of
        true -> infinity;
        false when IsSlow -> 0;
        false -> max(0, Deadline - erlang:monotonic_time(millisecond))
    end.

remote_deadline() -> erlang:monotonic_time(millisecond) + ?REMOTE_WAIT_MS.

%% Returns `unknown' for a message that is not from a recipient.
-spec handle_info(term(), publisher()) -> {reports(), publisher()} | unknown.
handle_info({recipient, Pid, Message}, #publisher{recipients = Recipients} = Publisher) ->
    case Recipients of
        #{Pid := Recipient} -> handle_message(Message, Pid, Recipient, Publisher);
        #{} -> {[], Publisher}
    end;
handle_info({recipient, _, process, Pid, Reason}, Publisher) ->
    case lists:member(Pid, Publisher#publisher.own_feeders) of
        true ->
            exit({feeder_exited, Reason});
        false ->
            {#recipient{key = Key}, Others} = maps:take(Pid, Publisher#publisher.recipients),
            Clients = forget_client(Key, Pid, Publisher#publisher.client_feeders),
            {[], Publisher#publisher{recipients = Others, client_feeders = Clients}}
    end;
handle_info(_, _) ->
    unknown.

%% The key may have a new feeder already.
forget_client(Key, Pid, Clients) ->
    case Clients of
        #{Key := Pid} -> maps:remove(Key, Clients);
        #{} -> Clients
    end.

plan_for(#recipient{output = none, missed_plans = Missed}, #publisher{plan = Plan} = Publisher) when
    Missed > ?MAX_MISSED_PLANS
->
    Plan#{timeline := Publisher#publisher.timeline};
plan_for(_, #publisher{plan = Plan}) ->
    Plan.

handle_message(applied, Pid, #recipient{delivery = stale} = Recipient, Publisher) ->
    Sent = send_plan(Pid, plan_for(Recipient, Publisher), Recipient#recipient{is_slow = false}),
    {[], store(Pid, Sent, Publisher)};
handle_message(applied, Pid, Recipient, Publisher) ->
    {[], store(Pid, Recipient#recipient{delivery = applied, is_slow = false}, Publisher)};
handle_message({status, Status}, Pid, Recipient, Publisher) ->
    {[], store(Pid, Recipient#recipient{status = Status, is_finished = false}, Publisher)};
handle_message(finished, Pid, #recipient{delivery = Delivery} = Recipient, Publisher) ->
    %% While a plan is unacknowledged, this is about an older one.
    {[], store(Pid, Recipient#recipient{is_finished = Delivery =:= applied}, Publisher)};
handle_message({late, Count} = Late, _, #recipient{output = Out}, Publisher) ->
    Counted = Publisher#publisher{late_count = Publisher#publisher.late_count + Count},
    case Publisher#publisher.late of
        skip -> {[{Out, {error, Late}}], Counted};
        play -> {[{Out, Late}], Counted}
    end;
handle_message(Report, _, #recipient{output = Out}, Publisher) ->
    {[{Out, Report}], Publisher}.

%% Ends the feeders. Those of this node's outputs have sent their last messages when this returns.
-spec close(publisher()) -> ok.
close(#publisher{recipients = Recipients} = Publisher) ->
    maps:foreach(fun(Pid, Each) -> send_last_plan(Pid, Each, Publisher) end, Recipients),
    Feeders = maps:filter(fun(_, #recipient{output = Out}) -> Out =/= none end, Recipients),
    lists:foreach(fun midiio_feeder:stop/1, maps:keys(Feeders)),
    Deadline = remote_deadline(),
    maps:foreach(fun(Pid, Recipient) -> await_exit(Pid, Deadline, Recipient) end, Feeders).

%% A watcher that is behind would otherwise never learn of the last change.
send_last_plan(Pid, #recipient{output = none, delivery = stale} = Watcher, Publisher) ->
    _ = send_plan(Pid, plan_for(Watcher, Publisher), Watcher),
    ok;
send_last_plan(_, _, _) ->
    ok.

await_exit(Pid, Deadline, Recipient) ->
    Monitor = monitor(process, Pid),
    receive
        {'DOWN', Monitor, process, _, _} -> ok
    after patience(Recipient, Deadline) -> ok
    end.

%%% The state of the server's own feeders

%% Returns the entries that a player and a clock have in common in `info/1'.
-spec info(publisher()) ->
    #{outputs := #{midiio:output() => connected | disconnected | closed}, late := integer()}.
info(#publisher{late_count = LateCount} = Publisher) ->
    #{outputs => lists:foldl(fun add_output/2, #{}, own_feeders(Publisher)), late => LateCount}.

%% An output that has two feeders is connected only if both are.
add_output(#recipient{output = Out, status = Status}, Outputs) ->
    case Status of
        connected -> maps:merge(#{Out => connected}, Outputs);
        {_, not_open} -> Outputs#{Out => closed};
        {_, _} -> Outputs#{Out => disconnected}
    end.

-spec statuses(publisher()) -> [midiio_scheduler:status()].
statuses(Publisher) -> [Status || #recipient{status = Status} <- own_feeders(Publisher)].

-spec status(key(), publisher()) -> midiio_scheduler:status().
status(Key, Publisher) ->
    #recipient{status = Status} = lists:keyfind(Key, #recipient.key, own_feeders(Publisher)),
    Status.

%% An output that is away can't hold up the end of a song.
-spec is_finished(publisher()) -> boolean().
is_finished(Publisher) ->
    IsDone = fun(#recipient{delivery = Delivery, is_finished = IsFinished, status = Status}) ->
        Status =/= connected orelse (IsFinished andalso Delivery =:= applied)
    end,
    lists:all(IsDone, own_feeders(Publisher)).

own_feeders(#publisher{recipients = Recipients, own_feeders = Pids}) ->
    [maps:get(Pid, Recipients) || Pid <- Pids].
