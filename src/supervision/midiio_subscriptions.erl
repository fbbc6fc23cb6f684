%% @private Who subscribes to which supervised port.
%%
%% Subscribers are members of the `pg' group `{Name, Node}'. A `pg' scope that restarts forgets its
%% members, so this node's are also in a table, from which they join again.
-module(midiio_subscriptions).

-export([subscribe/2, unsubscribe/1, subscribers/1, audience/1, is_subscriber/1]).
-export([ensure_started/0, create_table/0, start_scope/0, all/0, remove/1, await_known/2]).

-export_type([bound/0]).

-define(SCOPE, midiio_pg).
-define(TABLE, ?MODULE).
%% `pg' tells nobody when another node has learned of a member, so that is polled.
-define(POLL, 5).
-define(POLLS, 200).

%% A local port is kept by its name alone, which stays right when the node gets its own name later.
-type key() :: atom() | {atom(), node()}.
%% Of the messages in a subscriber's mailbox.
-type bound() :: pos_integer() | infinity.

-spec ensure_started() -> ok | {error, term()}.
ensure_started() ->
    case is_started() orelse application:ensure_all_started(midiio) of
        {error, _} = Error -> Error;
        _ -> ok
    end.

-spec create_table() -> ok.
create_table() ->
    ?TABLE = ets:new(?TABLE, [bag, public, named_table, {read_concurrency, true}]),
    ok.

-spec start_scope() -> {ok, pid()} | {error, term()}.
start_scope() ->
    Started = pg:start_link(?SCOPE),
    lists:foreach(fun({Key, Pid}) -> join(group(Key), Pid) end, all()),
    Started.

-spec subscribe(term(), bound()) -> ok | {error, term()}.
subscribe(Server, Bound) ->
    case {midiio_port_client:name(Server), ensure_started()} of
        {{ok, {_, Node}}, _} when Node =/= node(), Bound =/= infinity ->
            midiio_error:badarg(#{max_queue => Bound}, <<"max_queue is for a port on this node">>);
        {{ok, Group}, ok} ->
            Old = ets:match_object(?TABLE, {key(Group), self(), '_'}),
            New = {key(Group), self(), Bound},
            ets:insert(?TABLE, New),
            _ = [ets:delete_object(?TABLE, Entry) || Entry <- Old -- [New]],
            join(Group, self()),
            _ = await_known(Group, self()),
            ok;
        {{ok, _}, Error} ->
            Error;
        {Error, _} ->
            Error
    end.

-spec unsubscribe(term()) -> ok.
unsubscribe(Server) ->
    case {midiio_port_client:name(Server), is_started()} of
        {{ok, Group}, true} ->
            ets:match_delete(?TABLE, {key(Group), self(), '_'}),
            leave(Group);
        _ ->
            ok
    end.

-spec subscribers(atom()) -> [pid()].
subscribers(Name) -> [Pid || {Pid, _} <- audience(Name)].

%% One that is changing its bound has two entries for a moment.
-spec audience(atom()) -> [{pid(), bound() | remote}].
audience(Name) ->
    try ets:lookup(?TABLE, Name) of
        Local ->
            lists:ukeysort(1, [{Pid, Bound} || {_, Pid, Bound} <- Local]) ++
                [{Pid, remote} || Pid <- pg:get_members(?SCOPE, group(Name)), node(Pid) =/= node()]
    catch
        %% The application isn't running, so nobody has subscribed.
        error:badarg -> []
    end.

-spec is_subscriber(pid()) -> boolean().
is_subscriber(Pid) -> is_started() andalso lists:keymember(Pid, 2, all()).

-spec all() -> [{key(), pid()}].
all() -> [{Key, Pid} || {Key, Pid, _} <- ets:tab2list(?TABLE)].

-spec remove(pid()) -> true.
remove(Pid) -> ets:match_delete(?TABLE, {'_', Pid, '_'}).

%% Waits until the port's node knows the subscriber, so that it misses nothing from then on.
-spec await_known({atom(), node()}, pid()) -> boolean().
await_known({_, Node}, _) when Node =:= node() -> true;
await_known(Group, Pid) -> await_known(Group, Pid, ?POLLS).

await_known({_, Node} = Group, Pid, Polls) ->
    try lists:member(Pid, erpc:call(Node, pg, get_members, [?SCOPE, Group], ?POLL * ?POLLS)) of
        false when Polls > 0 ->
            timer:sleep(?POLL),
            await_known(Group, Pid, Polls - 1);
        Known ->
            Known
    catch
        error:{erpc, _} -> false
    end.

is_started() -> ets:whereis(?TABLE) =/= undefined.

key({Name, Node}) when Node =:= node() -> Name;
key(Group) -> Group.

group(Name) when is_atom(Name) -> {Name, node()};
group(Group) -> Group.

%% A scope that is down will take the table's word when it starts.
join(Group, Pid) ->
    case lists:member(Pid, pg:get_local_members(?SCOPE, Group)) of
        true -> ok;
        false -> in_scope(fun() -> pg:join(?SCOPE, Group, Pid) end, ok)
    end.

leave(Group) ->
    case in_scope(fun() -> pg:leave(?SCOPE, Group, self()) end, not_joined) of
        ok -> leave(Group);
        not_joined -> ok
    end.

%% The call exits if the scope's process is down. It is then filled again when it restarts.
in_scope(Call, IfDown) ->
    try
        Call()
    catch
        exit:{_, {gen_server, call, _}} -> IfDown
    end.
