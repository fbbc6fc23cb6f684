%% @private Carries a supervised port's messages to one subscriber on another node, so that a slow
%% network holds up nobody else. Times are converted to that node's clock.
-module(midiio_forwarder).
-behaviour(gen_server).

-export([forward/4, forget/2, let_finish/1]).
-export([init/1, handle_continue/2, handle_call/3, handle_cast/2, handle_info/2]).

-export_type([forwarders/0]).

-type forwarders() :: #{Subscriber :: pid() => {pid(), atomics:atomics_ref()}}.

%% A message weighs 1, and 1 more for each KiB. Beyond this, messages are dropped and reported.
-define(MAX_BACKLOG, 65536).
%% The indices of the counters that the port's process and a forwarder share.
-define(BACKLOG, 1).
-define(LOST, 2).

-record(forwarder, {subscriber :: pid(), name :: atom(), counters :: atomics:atomics_ref()}).

%% Called by the port's process. The first message for a subscriber starts its forwarder.
-spec forward(pid(), atom(), tuple(), forwarders()) -> forwarders().
forward(Subscriber, _, Message, Forwarders) when is_map_key(Subscriber, Forwarders) ->
    #{Subscriber := {Pid, Counters}} = Forwarders,
    case is_event(Message) orelse atomics:get(Counters, ?BACKLOG) < ?MAX_BACKLOG of
        true ->
            Weight = 1 + erlang:external_size(Message) div 1024,
            atomics:add(Counters, ?BACKLOG, Weight),
            gen_server:cast(Pid, {forward, Message, Weight});
        false ->
            atomics:add(Counters, ?LOST, 1)
    end,
    Forwarders;
forward(Subscriber, Name, Message, Forwarders) ->
    Counters = atomics:new(2, []),
    State = #forwarder{subscriber = Subscriber, name = Name, counters = Counters},
    {ok, Pid} = gen_server:start_link(?MODULE, {self(), State}, []),
    forward(Subscriber, Name, Message, Forwarders#{Subscriber => {Pid, Counters}}).

%% For the `EXIT' of a forwarder whose subscriber has gone.
-spec forget(pid(), forwarders()) -> forwarders().
forget(Exited, Forwarders) -> maps:filter(fun(_, {Pid, _}) -> Pid =/= Exited end, Forwarders).

%% For a port that stops. Each forwarder then sends its backlog, and ends at the port's `DOWN'.
-spec let_finish(forwarders()) -> ok.
let_finish(Forwarders) -> maps:foreach(fun(_, {Pid, _}) -> unlink(Pid) end, Forwarders).

is_event(Message) -> element(1, Message) =:= midi_event.

-spec init({pid(), #forwarder{}}) -> {ok, #forwarder{}, {continue, monitor_subscriber}}.
init({Port, State}) ->
    _ = monitor(process, Port),
    {ok, State, {continue, monitor_subscriber}}.

%% Monitoring a remote process waits while the connection is busy, and the port must not wait too.
-spec handle_continue(monitor_subscriber, #forwarder{}) -> {noreply, #forwarder{}}.
handle_continue(monitor_subscriber, State) ->
    _ = monitor(process, State#forwarder.subscriber),
    {noreply, State}.

-spec handle_call(term(), gen_server:from(), #forwarder{}) ->
    {reply, {error, unknown_call}, #forwarder{}}.
handle_call(_, _, State) -> {reply, {error, unknown_call}, State}.

-spec handle_cast({forward, tuple(), pos_integer()}, #forwarder{}) -> {noreply, #forwarder{}}.
handle_cast({forward, Message, Weight}, State) ->
    #forwarder{subscriber = Subscriber, name = Name, counters = Counters} = State,
    deliver(Subscriber, Message),
    atomics:sub(Counters, ?BACKLOG, Weight),
    case atomics:exchange(Counters, ?LOST, 0) of
        0 -> ok;
        Lost -> deliver(Subscriber, {midi_event, Name, {dropped, queue_full, Lost}})
    end,
    {noreply, State}.

-spec handle_info(term(), #forwarder{}) -> {noreply, #forwarder{}} | {stop, normal, #forwarder{}}.
handle_info({'DOWN', _, process, _, _}, State) -> {stop, normal, State};
handle_info(_, State) -> {noreply, State}.

%% What a split loses is not counted: the subscriber's own node tells it `disconnected'.
deliver(Subscriber, {Tag, Name, Bytes, Time}) ->
    Node = node(Subscriber),
    case lists:member(Node, nodes(connected)) andalso midiio_node_clock:convert(Time, Node) of
        {ok, TimeThere} -> send(Subscriber, {Tag, Name, Bytes, TimeThere});
        _ -> ok
    end;
deliver(Subscriber, Message) ->
    send(Subscriber, Message).

send(Subscriber, Message) ->
    _ = erlang:send(Subscriber, Message, [noconnect]),
    ok.
