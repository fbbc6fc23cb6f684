%% @private The process that monitors the subscribers on this node, and the nodes of their ports.
%%
%% When a subscriber exits, this process removes its subscriptions. When the connection to a port's
%% node is lost, it sends `disconnected' to the subscribers of that node's ports. It then starts a
%% `midiio_reconnector', which keeps trying to reach the node and sends `connected' when it has.
%% The subscriptions are stored by `midiio_subscriptions', so a restart here loses nothing.
-module(midiio_subscriber_monitor).
-behaviour(gen_server).

-export([start_link/0, subscribe/2]).
-export([init/1, handle_call/3, handle_cast/2, handle_info/2]).

-record(state, {
    monitors = #{} :: #{Subscriber :: pid() => reference()},
    reconnectors = #{} :: #{node() => pid()}
}).

-spec start_link() -> gen_server:start_ret().
start_link() -> gen_server:start_link({local, ?MODULE}, ?MODULE, [], []).

%% Subscribes the caller to a supervised port, and has it monitored. The cast is lost if this server
%% is restarting, but then `init/1' finds the subscription in the table.
-spec subscribe(term(), midiio_subscriptions:mailbox_limit()) -> ok | {error, term()}.
subscribe(Server, Limit) ->
    case midiio_subscriptions:subscribe(Server, Limit) of
        ok -> gen_server:cast(?MODULE, {subscribed, self()});
        {error, _} = Error -> Error
    end.

-spec init([]) -> {ok, #state{}}.
init([]) ->
    process_flag(trap_exit, true),
    ok = net_kernel:monitor_nodes(true, [{node_type, all}]),
    Subscribers = [Pid || {_, Pid} <- midiio_subscriptions:all()],
    State = lists:foldl(fun monitor_subscriber/2, #state{}, Subscribers),
    {ok, start_missing_reconnectors(State)}.

-spec handle_call(term(), gen_server:from(), #state{}) -> {reply, {error, unknown_call}, #state{}}.
handle_call(_, _, State) -> {reply, {error, unknown_call}, State}.

-spec handle_cast({subscribed, pid()}, #state{}) -> {noreply, #state{}}.
handle_cast({subscribed, Pid}, State) ->
    {noreply, start_missing_reconnectors(monitor_subscriber(Pid, State))}.

-spec handle_info(term(), #state{}) -> {noreply, #state{}}.
handle_info({'DOWN', _, process, Pid, _}, #state{monitors = Monitors} = State) ->
    midiio_subscriptions:remove(Pid),
    {noreply, State#state{monitors = maps:remove(Pid, Monitors)}};
handle_info({nodedown, Node, _}, State) ->
    %% A reconnector from an earlier split could otherwise still send a stale `connected'.
    kill_reconnector(Node, State),
    lists:foreach(
        fun({PortName, Pid}) -> Pid ! {midi_event, PortName, disconnected} end,
        midiio_subscriptions:to_node(Node)
    ),
    {noreply, start_reconnector(Node, State)};
handle_info({'EXIT', Exited, _}, #state{reconnectors = Reconnectors} = State) ->
    Running = maps:filter(fun(_, Pid) -> Pid =/= Exited end, Reconnectors),
    {noreply, start_missing_reconnectors(State#state{reconnectors = Running})};
handle_info(_, State) ->
    {noreply, State}.

monitor_subscriber(Pid, #state{monitors = Monitors} = State) when is_map_key(Pid, Monitors) ->
    State;
monitor_subscriber(Pid, #state{monitors = Monitors} = State) ->
    State#state{monitors = Monitors#{Pid => monitor(process, Pid)}}.

%% Every node that has a subscribed port must either be connected or have a reconnector.
start_missing_reconnectors(#state{reconnectors = Reconnectors} = State) ->
    Needed = lists:usort([Node || {{_, Node}, _} <- midiio_subscriptions:all()]),
    Missing = Needed -- (nodes(connected) ++ maps:keys(Reconnectors)),
    lists:foldl(fun start_reconnector/2, State, Missing).

start_reconnector(Node, #state{reconnectors = Reconnectors} = State) ->
    {ok, Pid} = midiio_reconnector:start_link(Node),
    State#state{reconnectors = Reconnectors#{Node => Pid}}.

kill_reconnector(Node, #state{reconnectors = Reconnectors}) ->
    case Reconnectors of
        #{Node := Pid} -> exit(Pid, kill);
        #{} -> true
    end.
