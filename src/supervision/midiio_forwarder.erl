%% @private Carries a supervised port's messages to one subscriber on another node, so that a slow
%% network holds up nobody else. Times are converted to that node's clock.
-module(midiio_forwarder).

-export([forward/4, forget/2, let_finish/1]).

-export_type([forwarders/0]).

-type forwarders() :: #{Subscriber :: pid() => {pid(), atomics:atomics_ref()}}.

%% A message weighs 1, and 1 more for each KiB. Beyond this, messages are dropped and reported.
-define(MAX_BACKLOG, 65536).
-define(BACKLOG, 1).
-define(LOST, 2).

-spec forward(pid(), atom(), tuple(), forwarders()) -> forwarders().
forward(Subscriber, _, Message, Forwarders) when is_map_key(Subscriber, Forwarders) ->
    #{Subscriber := {Pid, Counts}} = Forwarders,
    case is_event(Message) orelse atomics:get(Counts, ?BACKLOG) < ?MAX_BACKLOG of
        true ->
            Weight = 1 + erlang:external_size(Message) div 1024,
            atomics:add(Counts, ?BACKLOG, Weight),
            Pid ! {forward, Message, Weight},
            Forwarders;
        false ->
            atomics:add(Counts, ?LOST, 1),
            Forwarders
    end;
forward(Subscriber, Name, Message, Forwarders) ->
    {Server, Counts} = {self(), atomics:new(2, [])},
    Pid = spawn_link(fun() ->
        _ = [monitor(process, Watched) || Watched <- [Server, Subscriber]],
        loop(Subscriber, Name, Counts)
    end),
    forward(Subscriber, Name, Message, Forwarders#{Subscriber => {Pid, Counts}}).

%% For the `EXIT' of a forwarder whose subscriber has gone.
-spec forget(pid(), forwarders()) -> forwarders().
forget(Exited, Forwarders) -> maps:filter(fun(_, {Pid, _}) -> Pid =/= Exited end, Forwarders).

%% For a server that stops. Each then ends at the server's `DOWN', behind its backlog.
-spec let_finish(forwarders()) -> ok.
let_finish(Forwarders) -> maps:foreach(fun(_, {Pid, _}) -> unlink(Pid) end, Forwarders).

is_event(Message) -> element(1, Message) =:= midi_event.

loop(Subscriber, Name, Counts) ->
    receive
        {forward, Message, Weight} ->
            deliver(Subscriber, Message),
            atomics:sub(Counts, ?BACKLOG, Weight),
            case atomics:exchange(Counts, ?LOST, 0) of
                0 -> ok;
                Lost -> deliver(Subscriber, {midi_event, Name, {dropped, queue_full, Lost}})
            end,
            loop(Subscriber, Name, Counts);
        {'DOWN', _, _, _, _} ->
            ok
    end.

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
