%% Tests `midiio_source' on `loopback' with every kind of source, by itself and in the recorder and
%% the following clock. This module is also a server that keeps all the events of its sources.
-module(midiio_source_tests).
-include("../support/midiio_test.hrl").

source_test_() -> midiio_test:cases(?MODULE, [loopback]).

%% The credit of an input, and a generous allowance for its reports of drops.
-define(SHORT_MAILBOX, (256 + ?TIMEOUT div 100)).
-define(FEED_MAILBOX, 65536).

%%% A server that keeps its events

start(Sources, MaxQueue) ->
    Settings = #{sources => Sources, backend => loopback, max_queue => MaxQueue},
    {ok, Server} = midiio_source:start_link(?MODULE, Sources, Settings),
    Server.

init(#{sources := Sources} = Settings) ->
    process_flag(trap_exit, true),
    {ok, Inputs} = midiio_source:open(Sources, Settings),
    {ok, {[], Inputs}}.

handle_call(events, _, {Kept, Inputs}) ->
    {Events, Next} = midiio_source:catch_up(Inputs),
    {reply, lists:reverse(Kept, Events), {[], Next}}.

handle_info(Message, {Kept, Inputs}) ->
    case midiio_source:handle_info(Message, Inputs) of
        {Events, Next} -> {noreply, {lists:reverse(Events, Kept), Next}};
        unknown -> {noreply, {Kept, Inputs}}
    end.

terminate(_, {_, Inputs}) -> midiio_source:close(Inputs).

%% Returns the events since the last call.
events(Server) -> gen_server:call(Server, events, infinity).

messages(Events) -> [Bytes || {_, {message, Bytes, _}} <- Events].

drops(Events) -> lists:sum([Count || {_, {dropped, queue_full, Count}} <- Events]).

%%% Helpers

%% Calls `Test(Source, Out)' with a target, an input to borrow and a supervised input.
for_each_kind(Test) ->
    Target = keyboard(),
    Test(midiio:info(Target), Target),
    Borrowed = keyboard(),
    {ok, In} = midiio:open_input(midiio:info(Borrowed)),
    Test(In, Borrowed),
    with_supervised(Test).

with_supervised(Test) ->
    Out = keyboard(),
    Name = maps:get(name, midiio:info(Out)),
    Port = #{name => keys, direction => input, target => Name, max_queue => 1 bsl 20},
    midiio_port_tests:with_ports(loopback, [Port#{format => full}], fun() ->
        ok = midiio:unsubscribe(keys),
        Test(keys, Out)
    end).

keyboard() ->
    {ok, Out} = midiio:open_output({virtual, unique_name()}, #{backend => loopback}),
    Out.

numbered(Count) -> [numbered_message(N) || N <- lists:seq(1, Count)].

send(Out, Messages) ->
    ok = midiio:send_many(Out, Messages),
    ok = midiio:drain(Out, ?TIMEOUT).

mailbox_length(Pid) -> element(2, process_info(Pid, message_queue_len)).

feed(Server) ->
    {links, Links} = process_info(Server, links),
    [Feed] = Links -- [self()],
    Feed.

%% Collects events until `Count' messages are accounted for, and returns them.
await_accounted(Server, Count) -> await_accounted(Server, Count, [], now_ns() + ?TIMEOUT * 1000000).

await_accounted(Server, Count, Earlier, Deadline) ->
    Events = Earlier ++ events(Server),
    case length(messages(Events)) + drops(Events) of
        Count ->
            Events;
        Accounted ->
            ?assert(Accounted < Count andalso now_ns() < Deadline, Accounted),
            await_accounted(Server, Count, Events, Deadline)
    end.

%%% Floods

a_flood_at_a_suspended_server_is_bounded_and_counted_case(_) ->
    for_each_kind(fun(Source, Out) ->
        Server = start([Source], 70000),
        ok = sys:suspend(Server),
        send(Out, numbered(100000)),
        case Source of
            keys -> midiio_test:await_info(keys, queued, 0);
            _ -> ok
        end,
        ?assert(mailbox_length(Server) =< ?SHORT_MAILBOX),
        ok = sys:resume(Server),
        Events = await_accounted(Server, 100000),
        ?assert(drops(Events) >= 29000),
        ?assertEqual(lists:usort(messages(Events)), messages(Events)),
        send(Out, [hex("C001")]),
        ?assertMatch([{1, {message, <<16#C0, 1>>, _}}], events(Server)),
        ok = gen_server:stop(Server)
    end).

a_suspended_feed_has_a_bounded_mailbox_case(_) ->
    with_supervised(fun(Source, Out) ->
        Server = start([Source], 100000),
        ok = sys:suspend(feed(Server)),
        send(Out, numbered(70000)),
        midiio_test:await_info(keys, queued, 0),
        ?assert(mailbox_length(feed(Server)) =< ?FEED_MAILBOX),
        ok = sys:resume(feed(Server)),
        ?assertEqual(70000 - ?FEED_MAILBOX, drops(await_accounted(Server, 70000))),
        ok = gen_server:stop(Server)
    end).

a_flood_from_another_node_is_bounded_and_counted_case(_) ->
    midiio_nodes_tests:with_two_nodes(fun(Server, ServerNode, Client) ->
        ok = peer:call(Server, midiio_nodes_tests, start_application, [], ?TIMEOUT),
        ok = peer:call(Client, ?MODULE, receive_remote_flood, [ServerNode], 4 * ?TIMEOUT)
    end).

%% The flood is sent in two parts, so that the other node has no reason to drop any of it.
receive_remote_flood(Node) ->
    midiio_test:await_info({synth, Node}, connected, true),
    Server = start([{keys, Node}], 1000),
    Feed = feed(Server),
    [ok = sys:suspend(Pid) || Pid <- [Server, Feed]],
    [
        begin
            send({synth, Node}, numbered(35000)),
            eventually(fun() -> mailbox_length(Feed) >= Total end)
        end
     || Total <- [35000, 70000]
    ],
    ok = sys:resume(Feed),
    eventually(fun() -> mailbox_length(Feed) =:= 0 end),
    ?assertEqual(1, mailbox_length(Server)),
    ok = sys:resume(Server),
    %% The feed has kept one message, and then discarded what exceeded the limit of its mailbox.
    Kept = messages(await_accounted(Server, 70000)),
    ?assertEqual(1000, length(Kept)),
    ?assertEqual([numbered_message(N) || N <- [1, 70001 - ?FEED_MAILBOX]], lists:sublist(Kept, 2)),
    gen_server:stop(Server).

a_recorder_takes_a_whole_burst_that_came_while_it_was_suspended_case(_) ->
    for_each_kind(fun(Source, Out) ->
        {ok, Recorder} = midiio_recorder:start_link(#{inputs => [Source]}),
        ok = sys:suspend(Recorder),
        %% A supervised input gets no more at a time than its feed's mailbox holds.
        [
            begin
                send(Out, numbered(40000)),
                Source =:= keys andalso await_fed(Recorder)
            end
         || _ <- [1, 2]
        ],
        ?assert(mailbox_length(Recorder) =< ?SHORT_MAILBOX),
        ok = sys:resume(Recorder),
        ?assertMatch(#{events := 80000, drops := 0}, midiio_recorder:info(Recorder)),
        ok = gen_server:stop(Recorder)
    end).

await_fed(Server) ->
    midiio_test:await_info(keys, queued, 0),
    eventually(fun() -> mailbox_length(feed(Server)) =:= 0 end).

a_follower_answers_during_a_flood_and_sees_the_last_message_case(_) ->
    for_each_kind(fun(Source, Out) ->
        {ok, Follower} = midiio_clock:start_link(#{input => Source}),
        send(Out, numbered(5000) ++ [start, clock]),
        ?assert(midiio_clock:is_running(Follower)),
        ok = sys:suspend(Follower),
        #{messages := Before} = midiio:info(Out),
        Flooder = spawn(midiio_test, flood, [Out]),
        eventually(fun() -> maps:get(messages, midiio:info(Out)) > Before + 70000 end),
        ?assert(mailbox_length(Follower) =< ?SHORT_MAILBOX),
        ok = sys:resume(Follower),
        ?assert(midiio_clock:is_running(Follower)),
        midiio_test:kill(Flooder),
        ok = midiio:close(Out),
        ok = midiio_clock:close(Follower)
    end).

%%% Order and ownership

a_gap_comes_once_and_after_the_messages_that_were_queued_case(_) ->
    for_each_kind(fun(Source, Out) ->
        Server = start([{virtual, unique_name()}, Source], 2000),
        ok = sys:suspend(Server),
        send(Out, numbered(1000)),
        ok = midiio:close(Out),
        Source =:= keys andalso await_gap_in_feed(Server),
        ok = sys:resume(Server),
        Events = events(Server),
        ?assertEqual({numbered(1000), 1001}, {messages(Events), length(Events)}),
        ?assertEqual({2, disconnected}, lists:last(Events)),
        ?assertEqual([], events(Server)),
        ok = gen_server:stop(Server)
    end).

await_gap_in_feed(Server) ->
    midiio_test:await_info(keys, connected, false),
    eventually(fun() ->
        ok = gen_server:call(keys, sync),
        {state, _, _, _, _, IsInGap} = sys:get_state(feed(Server)),
        IsInGap
    end).

a_borrowed_input_is_given_back_as_it_was_even_if_a_feed_is_killed_case(_) ->
    process_flag(trap_exit, true),
    Options = #{active => 7, decode => true, max_queue => 9, format => binary},
    {In, Out} = open_pair(loopback, Options, #{}),
    with_supervised(fun(Source, _) ->
        Server = start([In, Source], 2000),
        send(Out, numbered(1000)),
        ?assertEqual(numbered(1000), messages(events(Server))),
        midiio_test:with_log(fun() ->
            exit(feed(Server), kill),
            ?assertEqual({'EXIT', Server, killed}, ?await({'EXIT', Server, _}))
        end),
        Expected = Options#{owner => self()},
        ?assertEqual(Expected, maps:with(maps:keys(Expected), midiio:info(In))),
        ok = midiio:send(Out, start),
        ?assertEqual({midi, start}, ?await({midi, _}))
    end).
