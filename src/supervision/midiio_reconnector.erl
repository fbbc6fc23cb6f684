%% @private A process that tries to reach a lost node, for the subscribers of that node's ports.
%%
%% `midiio_subscriber_monitor' starts it. It stops when the node is connected, after it has sent
%% `connected' to the subscribers, or when nobody subscribes to the node's ports any more. The state
%% of the server is the node.
-module(midiio_reconnector).
-behaviour(gen_server).

-export([start_link/1]).
-export([init/1, handle_call/3, handle_cast/2, handle_info/2]).

-define(RECONNECT_INTERVAL_MS, 500).

-spec start_link(node()) -> gen_server:start_ret().
start_link(Node) -> gen_server:start_link(?MODULE, Node, []).

-spec init(node()) -> {ok, node()}.
init(Node) ->
    schedule_attempt(),
    {ok, Node}.

-spec handle_call(term(), gen_server:from(), node()) -> {reply, {error, unknown_call}, node()}.
handle_call(_, _, Node) -> {reply, {error, unknown_call}, Node}.

-spec handle_cast(term(), node()) -> {noreply, node()}.
handle_cast(_, Node) -> {noreply, Node}.

-spec handle_info(term(), node()) -> {noreply, node()} | {stop, normal, node()}.
handle_info(attempt, Node) ->
    case midiio_subscriptions:to_node(Node) of
        [] -> {stop, normal, Node};
        Subscriptions -> try_connect(Node, Subscriptions)
    end;
handle_info(_, Node) ->
    {noreply, Node}.

schedule_attempt() ->
    _ = erlang:send_after(?RECONNECT_INTERVAL_MS, self(), attempt),
    ok.

try_connect(Node, Subscriptions) ->
    case net_kernel:connect_node(Node) of
        true ->
            Notify = fun({PortName, Pid}) -> notify_if_connected({PortName, Node}, Pid) end,
            lists:foreach(Notify, Subscriptions),
            {stop, normal, Node};
        _ ->
            schedule_attempt(),
            {noreply, Node}
    end.

%% A port that doesn't have its device yet will send `connected' itself when it does.
notify_if_connected({PortName, _} = Server, Subscriber) ->
    _ = midiio_subscriptions:await_membership(Server, Subscriber),
    case midiio_port_client:state(Server) of
        connected -> Subscriber ! {midi_event, PortName, connected};
        disconnected -> ok
    end.
