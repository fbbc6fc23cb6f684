%% @private A process that forwards a supervised port's messages to one subscriber on another node,
%% and converts their timestamps to that node's clock.
%%
%% Sending to another node blocks while the connection is busy. With a forwarder for each remote
%% subscriber, a slow network delays neither the port nor its other subscribers. The port's process
%% calls the exported functions, and keeps the map of its forwarders in its state.
%%
%% The port and the forwarder share a counter of the backlog. While the backlog is at its limit, the
%% port drops MIDI messages and peer events, and the forwarder reports how many were dropped.
-module(midiio_forwarder).
-behaviour(gen_server).

-export([forward/4, remove/2, detach_all/1]).
-export([init/1, handle_continue/2, handle_call/3, handle_cast/2, handle_info/2]).

-export_type([forwarders/0]).

-type forwarders() :: #{Subscriber :: pid() => {Forwarder :: pid(), atomics:atomics_ref()}}.

%% A message adds 1 to the backlog, and 1 more for each KiB of its size.
-define(MAX_BACKLOG, 65536).
-define(BYTES_PER_BACKLOG_UNIT, 1024).

%% These are the indices of the shared counters, and their number.
-define(BACKLOG, 1).
-define(DROPPED, 2).
-define(COUNTER_COUNT, 2).

-record(forwarder, {subscriber :: pid(), port_name :: atom(), counters :: atomics:atomics_ref()}).

%% Queues a message for a subscriber. The first message starts the subscriber's forwarder.
-spec forward(pid(), atom(), tuple(), forwarders()) -> forwarders().
forward(Subscriber, PortName, Message, Forwarders) ->
    case Forwarders of
        #{Subscriber := Forwarder} ->
            enqueue(Forwarder, Message),
            Forwarders;
        #{} ->
            Forwarder = start_link(Subscriber, PortName),
            enqueue(Forwarder, Message),
            Forwarders#{Subscriber => Forwarder}
    end.

%% Removes a forwarder that has exited, as it does when its subscriber goes.
-spec remove(pid(), forwarders()) -> forwarders().
remove(Exited, Forwarders) -> maps:filter(fun(_, {Pid, _}) -> Pid =/= Exited end, Forwarders).

%% Unlinks the forwarders from a port that is stopping. Each one then sends its backlog, and exits
%% when it reaches the port's `DOWN' message.
-spec detach_all(forwarders()) -> ok.
detach_all(Forwarders) -> maps:foreach(fun(_, {Pid, _}) -> unlink(Pid) end, Forwarders).

start_link(Subscriber, PortName) ->
    Counters = atomics:new(?COUNTER_COUNT, []),
    State = #forwarder{subscriber = Subscriber, port_name = PortName, counters = Counters},
    {ok, Pid} = gen_server:start_link(?MODULE, {self(), State}, []),
    {Pid, Counters}.

enqueue({Pid, Counters}, Message) ->
    case is_never_dropped(Message) orelse atomics:get(Counters, ?BACKLOG) < ?MAX_BACKLOG of
        true ->
            Cost = 1 + erlang:external_size(Message) div ?BYTES_PER_BACKLOG_UNIT,
            atomics:add(Counters, ?BACKLOG, Cost),
            gen_server:cast(Pid, {forward, Message, Cost});
        false ->
            atomics:add(Counters, ?DROPPED, 1)
    end.

%% Other machines decide how often peers join and leave, so those events must keep to the limit.
is_never_dropped({midi_event, _, {Change, _Peer}}) when
    Change =:= peer_joined; Change =:= peer_left
->
    false;
is_never_dropped(Message) ->
    element(1, Message) =:= midi_event.

%%% The forwarder's process

-spec init({pid(), #forwarder{}}) -> {ok, #forwarder{}, {continue, monitor_subscriber}}.
init({PortProcess, State}) ->
    _ = monitor(process, PortProcess),
    {ok, State, {continue, monitor_subscriber}}.

%% Monitoring a remote process blocks while the connection is busy. It is done after `init/1',
%% because the port waits for that to return.
-spec handle_continue(monitor_subscriber, #forwarder{}) -> {noreply, #forwarder{}}.
handle_continue(monitor_subscriber, State) ->
    _ = monitor(process, State#forwarder.subscriber),
    {noreply, State}.

-spec handle_call(term(), gen_server:from(), #forwarder{}) ->
    {reply, {error, unknown_call}, #forwarder{}}.
handle_call(_, _, State) -> {reply, {error, unknown_call}, State}.

-spec handle_cast({forward, tuple(), pos_integer()}, #forwarder{}) -> {noreply, #forwarder{}}.
handle_cast({forward, Message, Cost}, State) ->
    #forwarder{subscriber = Subscriber, port_name = PortName, counters = Counters} = State,
    deliver(Subscriber, Message),
    atomics:sub(Counters, ?BACKLOG, Cost),
    case atomics:exchange(Counters, ?DROPPED, 0) of
        0 -> ok;
        Dropped -> deliver(Subscriber, {midi_event, PortName, {dropped, queue_full, Dropped}})
    end,
    {noreply, State}.

-spec handle_info(term(), #forwarder{}) -> {noreply, #forwarder{}} | {stop, normal, #forwarder{}}.
handle_info({'DOWN', _, process, _, _}, State) -> {stop, normal, State};
handle_info(_, State) -> {noreply, State}.

%% Messages that are lost in a network split are not counted. The subscriber learns of the split
%% from the `midiio_subscriber_monitor' on its own node.
deliver(Subscriber, {Tag, PortName, Bytes, Time}) ->
    case convert_time(Time, node(Subscriber)) of
        {ok, RemoteTime} -> send(Subscriber, {Tag, PortName, Bytes, RemoteTime});
        error -> ok
    end;
deliver(Subscriber, Message) ->
    send(Subscriber, Message).

%% A conversion may call the other node, and like a send it must not set up a new connection.
convert_time(Time, Node) ->
    case lists:member(Node, nodes(connected)) of
        true -> midiio_node_clock:convert(Time, Node);
        false -> error
    end.

send(Subscriber, Message) ->
    _ = erlang:send(Subscriber, Message, [noconnect]),
    ok.
