%% @private Sends the plans of a player or a clock to its feeders and to the watchers of its
%% timeline, and collects what the feeders report. It is a value in the server's state.
%%
%% A recipient gets `{plan, Server, Plan}', and acknowledges it when it has applied it. It gets no
%% other plan until then, and afterwards only the newest. So its mailbox never holds more than one.
-module(midiio_publisher).

-export([new/1, open_feeders/2, ensure_feeder/3, handle_watcher_call/3]).
-export([publish/2, await/1, handle_info/2, close/1]).
-export([outputs/1, statuses/1, status/2, is_finished/1]).

-export_type([publisher/0]).

%% How long a command waits for an output on another node. It still takes effect there later.
-define(REMOTE_WAIT_MS, 250).
%% The most feeders and watchers of one server.
-define(MAX_RECIPIENTS, 4096).

%% The server names each feeder with a key.
-type key() :: term().
%% Each report comes with the output that it is about.
-type reports() :: [{midiio:output(), midiio_recipient:report()}].

-record(recipient, {
    key :: key(),
    %% A watcher has no output.
    output :: midiio:output() | none,
    %% The server exits if one of its own feeders does, but not with a client's feeder or a watcher.
    is_essential = false :: boolean(),
    %% `stale' means that a newer plan waits until the last one has been acknowledged.
    plan = applied :: applied | sent | stale,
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
    recipients = #{} :: #{pid() => #recipient{}}
}).

-opaque publisher() :: #publisher{}.

-spec new(midiio_plan:plan()) -> publisher().
new(#{timeline := Timeline} = Plan) -> #publisher{plan = Plan, timeline = Timeline}.

%%% Adding recipients

%% Starts the server's own feeders, and waits until each has opened its track.
-spec open_feeders([{key(), midiio_feeder:spec()}], publisher()) ->
    {ok, publisher()} | {error, midiio:reason()}.
open_feeders([], Publisher) ->
    {ok, Publisher};
open_feeders([{Key, #{output := Out} = Spec} | Rest], #publisher{plan = Plan} = Publisher) ->
    Feeder = midiio_feeder:start(Spec, Plan),
    case midiio_feeder:open(Feeder) of
        ok -> open_feeders(Rest, add(Feeder, #recipient{key = Key, output = Out, is_essential = true}, Publisher));
        {error, _} = Error -> Error
    end.

%% Returns the feeder with this key for a client, and starts it if there is none.
-spec ensure_feeder(key(), midiio_feeder:spec(), publisher()) ->
    {{ok, pid()} | {error, schedule_full}, publisher()}.
ensure_feeder(Key, #{output := Out} = Spec, #publisher{plan = Plan, recipients = Recipients} = Publisher) ->
    case [Pid || {Pid, #recipient{key = Each}} <- maps:to_list(Recipients), Each =:= Key, is_process_alive(Pid)] of
        [Feeder | _] ->
            {{ok, Feeder}, Publisher};
        [] when map_size(Recipients) < ?MAX_RECIPIENTS ->
            Feeder = midiio_feeder:start(Spec, Plan),
            {{ok, Feeder}, add(Feeder, #recipient{key = Key, output = Out}, Publisher)};
        [] ->
            {{error, schedule_full}, Publisher}
    end.

%% Answers a request of `midiio_timeline_watcher'. `Kind' says what the server is.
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
            {{ok, self(), Timeline}, add(Watcher, #recipient{key = watcher, output = none}, Publisher)};
        #{} ->
            {{error, schedule_full}, Publisher}
    end.

add(Pid, Recipient, Publisher) ->
    _ = monitor(process, Pid, [{tag, recipient}]),
    store(Pid, Recipient, Publisher).

store(Pid, Recipient, #publisher{recipients = Recipients} = Publisher) ->
    Publisher#publisher{recipients = Recipients#{Pid => Recipient}}.

%%% Publishing

-spec publish(midiio_plan:plan(), publisher()) -> publisher().
publish(#{timeline := Timeline} = Plan, #publisher{recipients = Recipients}) ->
    Recent = Plan#{timeline := midiio_timeline:recent(Timeline)},
    Offer = fun
        (Pid, #recipient{plan = applied} = Recipient) -> send_plan(Pid, Recent, Recipient);
        (_, Recipient) -> Recipient#recipient{plan = stale}
    end,
    #publisher{plan = Recent, timeline = Timeline, recipients = maps:map(Offer, Recipients)}.

send_plan(Pid, Plan, Recipient) ->
    %% If a watcher's node is down, its monitor is about to say so.
    _ = erlang:send(Pid, {plan, self(), Plan}, [noconnect]),
    Recipient#recipient{plan = sent, is_finished = false}.

%% Waits until the feeders have applied the newest plan, and returns what they report meanwhile.
-spec await(publisher()) -> {reports(), publisher()}.
await(Publisher) -> await(erlang:monotonic_time(millisecond) + ?REMOTE_WAIT_MS, [], Publisher).

await(Deadline, Reports, #publisher{recipients = Recipients} = Publisher) ->
    Awaited = maps:filter(fun(_, Recipient) -> is_awaited(Recipient) end, Recipients),
    case lists:partition(fun is_local/1, maps:values(Awaited)) of
        {[], []} -> {Reports, Publisher};
        {[], _} -> await(max(0, Deadline - erlang:monotonic_time(millisecond)), Deadline, Reports, Publisher);
        {_, _} -> await(infinity, Deadline, Reports, Publisher)
    end.

await(Timeout, Deadline, Reports, #publisher{recipients = Recipients} = Publisher) ->
    receive
        Message when element(1, Message) =:= recipient ->
            {More, Changed} = handle_info(Message, Publisher),
            await(Deadline, Reports ++ More, Changed)
    after Timeout ->
        Mark = fun(_, #recipient{plan = Plan} = Recipient) -> Recipient#recipient{is_slow = Plan =/= applied} end,
        {Reports, Publisher#publisher{recipients = maps:map(Mark, Recipients)}}
    end.

is_awaited(#recipient{output = Out, plan = Plan, is_slow = IsSlow}) ->
    Out =/= none andalso Plan =/= applied andalso not IsSlow.

is_local(#recipient{output = Out}) -> midiio_feeder:is_local(Out).

%% Returns `unknown' for a message that is not from a recipient.
-spec handle_info(term(), publisher()) -> {reports(), publisher()} | unknown.
handle_info({recipient, Pid, Message}, #publisher{recipients = Recipients} = Publisher) ->
    case Recipients of
        #{Pid := Recipient} ->
            {Reports, Changed} = handle_message(Message, Pid, Recipient, Publisher#publisher.plan),
            {Reports, store(Pid, Changed, Publisher)};
        #{} ->
            {[], Publisher}
    end;
handle_info({recipient, _, process, Pid, Reason}, #publisher{recipients = Recipients} = Publisher) ->
    case maps:take(Pid, Recipients) of
        {#recipient{is_essential = true}, _} -> exit({feeder_exited, Reason});
        {#recipient{}, Others} -> {[], Publisher#publisher{recipients = Others}}
    end;
handle_info(_, _) ->
    unknown.

handle_message(applied, Pid, #recipient{plan = stale} = Recipient, Plan) ->
    {[], send_plan(Pid, Plan, Recipient#recipient{is_slow = false})};
handle_message(applied, _, Recipient, _) ->
    {[], Recipient#recipient{plan = applied, is_slow = false}};
handle_message({status, Status}, _, Recipient, _) ->
    {[], Recipient#recipient{status = Status, is_finished = false}};
handle_message(finished, _, #recipient{plan = Plan} = Recipient, _) ->
    {[], Recipient#recipient{is_finished = Plan =:= applied}};
handle_message(Report, _, #recipient{output = Out} = Recipient, _) ->
    {[{Out, Report}], Recipient}.

%% Ends the feeders. Those of this node's outputs have sent their last messages when this returns.
-spec close(publisher()) -> ok.
close(#publisher{recipients = Recipients}) ->
    Feeders = maps:filter(fun(_, #recipient{output = Out}) -> Out =/= none end, Recipients),
    lists:foreach(fun midiio_feeder:stop/1, maps:keys(Feeders)),
    Deadline = erlang:monotonic_time(millisecond) + ?REMOTE_WAIT_MS,
    maps:foreach(fun(Pid, Recipient) -> await_exit(Pid, Deadline, Recipient) end, Feeders).

await_exit(Pid, Deadline, Recipient) ->
    Timeout =
        case is_local(Recipient) of
            true -> infinity;
            false when Recipient#recipient.is_slow -> 0;
            false -> max(0, Deadline - erlang:monotonic_time(millisecond))
        end,
    Monitor = monitor(process, Pid),
    receive
        {'DOWN', Monitor, process, _, _} -> ok
    after Timeout -> ok
    end.

%%% The state of the server's own feeders

%% Describes the outputs for `info/1'. One that has two feeders is connected only if both are.
-spec outputs(publisher()) -> #{midiio:output() => connected | disconnected | closed}.
outputs(Publisher) ->
    Add = fun
        (#recipient{output = Out, status = connected}, Outputs) -> maps:merge(#{Out => connected}, Outputs);
        (#recipient{output = Out, status = {_, not_open}}, Outputs) -> Outputs#{Out => closed};
        (#recipient{output = Out}, Outputs) -> Outputs#{Out => disconnected}
    end,
    lists:foldl(Add, #{}, essential(Publisher)).

-spec statuses(publisher()) -> [midiio_scheduler:status()].
statuses(Publisher) -> [Status || #recipient{status = Status} <- essential(Publisher)].

-spec status(key(), publisher()) -> midiio_scheduler:status().
status(Key, Publisher) ->
    #recipient{status = Status} = lists:keyfind(Key, #recipient.key, essential(Publisher)),
    Status.

%% An output that is away can't hold up the end of a song.
-spec is_finished(publisher()) -> boolean().
is_finished(Publisher) ->
    IsDone = fun(#recipient{plan = Plan, is_finished = IsFinished, status = Status}) ->
        Status =/= connected orelse (IsFinished andalso Plan =:= applied)
    end,
    lists:all(IsDone, essential(Publisher)).

essential(#publisher{recipients = Recipients}) ->
    [Recipient || #recipient{is_essential = true} = Recipient <- maps:values(Recipients)].
