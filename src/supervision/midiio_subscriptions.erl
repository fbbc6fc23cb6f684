%% @private Records which processes subscribe to which supervised ports.
%%
%% A subscription is stored in two places. An ETS table holds the subscriptions of this node's
%% processes, as `{Key, Pid, MailboxLimit}'. Each subscriber is also a member of the `pg' group
%% `{Name, Node}', through which a port finds its subscribers on other nodes. The table is the
%% authority: a `pg' scope that restarts has lost its members, and they rejoin from the table.
-module(midiio_subscriptions).

-export([ensure_started/0, create_table/0, start_scope/0]).
-export([subscribe/2, unsubscribe/1, remove/1, await_membership/2]).
-export([subscribers/1, recipients/1, is_subscriber/1, all/0, to_node/1]).

-export_type([mailbox_limit/0]).

-define(SCOPE, midiio_pg).
-define(TABLE, ?MODULE).
%% `pg' doesn't report when another node has learned of a member, so that node is polled.
-define(POLL_INTERVAL_MS, 5).
-define(MAX_POLLS, 200).
-define(POLL_TIMEOUT_MS, (?POLL_INTERVAL_MS * ?MAX_POLLS)).

%% A local port's key is its name alone, which stays valid if distribution is started later and the
%% node's name changes.
-type key() :: atom() | {atom(), node()}.
%% The `max_queue' option of `midiio:subscribe/2'.
-type mailbox_limit() :: pos_integer() | infinity.

%%% Starting

%% Starts the application, unless its table already exists.
-spec ensure_started() -> ok | {error, term()}.
ensure_started() ->
    case is_started() of
        true -> ok;
        false -> start_application()
    end.

start_application() ->
    case application:ensure_all_started(midiio) of
        {ok, _} -> ok;
        {error, _} = Error -> Error
    end.

is_started() -> ets:whereis(?TABLE) =/= undefined.

-spec create_table() -> ok.
create_table() ->
    ?TABLE = ets:new(?TABLE, [bag, public, named_table, {read_concurrency, true}]),
    ok.

%% Starts the `pg' scope as a child of `midiio_sup', and fills it from the table.
-spec start_scope() -> {ok, pid()} | {error, term()}.
start_scope() ->
    Started = pg:start_link(?SCOPE),
    lists:foreach(fun({Key, Pid}) -> join(group(Key), Pid) end, all()),
    Started.

%%% Subscribing

%% Subscribes the caller, or changes the limit of its existing subscription.
-spec subscribe(term(), mailbox_limit()) -> ok | {error, term()}.
subscribe(Server, Limit) ->
    case {midiio_port_client:name(Server), ensure_started()} of
        {{ok, {_, Node}}, _} when Node =/= node(), Limit =/= infinity ->
            midiio_error:badarg(#{max_queue => Limit}, <<"max_queue is for a port on this node">>);
        {{ok, Group}, ok} ->
            store(key(Group), Limit),
            join(Group, self()),
            _ = await_membership(Group, self()),
            ok;
        {{ok, _}, StartError} ->
            StartError;
        {NameError, _} ->
            NameError
    end.

%% The new entry is inserted before the old one is deleted, so the subscriber misses no message.
store(Key, Limit) ->
    Old = ets:match_object(?TABLE, {Key, self(), '_'}),
    New = {Key, self(), Limit},
    ets:insert(?TABLE, New),
    lists:foreach(fun(Entry) -> ets:delete_object(?TABLE, Entry) end, Old -- [New]).

-spec unsubscribe(term()) -> ok.
unsubscribe(Server) ->
    case {midiio_port_client:name(Server), is_started()} of
        {{ok, Group}, true} ->
            ets:match_delete(?TABLE, {key(Group), self(), '_'}),
            leave(Group);
        _ ->
            ok
    end.

%% Removes the subscriptions of a process that has exited. `pg' notices the exit by itself.
-spec remove(pid()) -> true.
remove(Pid) -> ets:match_delete(?TABLE, {'_', Pid, '_'}).

%% Waits until the port's node knows of the subscriber, which misses no message from then on.
%% Returns `false' if that takes too long, or if the node can't be reached.
-spec await_membership({atom(), node()}, pid()) -> boolean().
await_membership({_, Node}, _) when Node =:= node() -> true;
await_membership(Group, Pid) -> poll_membership(Group, Pid, ?MAX_POLLS).

poll_membership({_, Node} = Group, Pid, PollsLeft) ->
    try lists:member(Pid, erpc:call(Node, pg, get_members, [?SCOPE, Group], ?POLL_TIMEOUT_MS)) of
        false when PollsLeft > 0 ->
            timer:sleep(?POLL_INTERVAL_MS),
            poll_membership(Group, Pid, PollsLeft - 1);
        IsMember ->
            IsMember
    catch
        error:{erpc, _} -> false
    end.

%%% Looking up

-spec subscribers(atom()) -> [pid()].
subscribers(Name) -> [Pid || {Pid, _} <- recipients(Name)].

%% Returns each subscriber of a local port, with its mailbox limit or the atom `remote'. Duplicates
%% are removed, because a subscriber that changes its limit has two entries for a moment.
-spec recipients(atom()) -> [{pid(), mailbox_limit() | remote}].
recipients(Name) ->
    try ets:lookup(?TABLE, Name) of
        Local ->
            lists:ukeysort(1, [{Pid, Limit} || {_, Pid, Limit} <- Local]) ++
                [{Pid, remote} || Pid <- pg:get_members(?SCOPE, group(Name)), node(Pid) =/= node()]
    catch
        %% The application isn't running, so nobody has subscribed.
        error:badarg -> []
    end.

-spec is_subscriber(pid()) -> boolean().
is_subscriber(Pid) -> is_started() andalso lists:keymember(Pid, 2, all()).

%% Returns the subscriptions of all the processes on this node.
-spec all() -> [{key(), pid()}].
all() -> [{Key, Pid} || {Key, Pid, _} <- ets:tab2list(?TABLE)].

%% Returns the subscriptions of this node's processes to the ports of another node.
-spec to_node(node()) -> [{PortName :: atom(), pid()}].
to_node(Node) -> [{Name, Pid} || {{Name, PortNode}, Pid} <- all(), PortNode =:= Node].

%%% The process groups

key({Name, Node}) when Node =:= node() -> Name;
key(Group) -> Group.

group(Name) when is_atom(Name) -> {Name, node()};
group(Group) -> Group.

join(Group, Pid) ->
    case lists:member(Pid, pg:get_local_members(?SCOPE, Group)) of
        true -> ok;
        false -> call_scope(fun() -> pg:join(?SCOPE, Group, Pid) end, ok)
    end.

%% `pg' counts joins, so the caller leaves until it is no longer a member.
leave(Group) ->
    case call_scope(fun() -> pg:leave(?SCOPE, Group, self()) end, not_joined) of
        ok -> leave(Group);
        not_joined -> ok
    end.

%% A call to the scope exits if the scope is down. That is harmless, because the scope is filled
%% from the table when it restarts.
call_scope(Call, ResultIfDown) ->
    try
        Call()
    catch
        exit:{_, {gen_server, call, _}} -> ResultIfDown
    end.
