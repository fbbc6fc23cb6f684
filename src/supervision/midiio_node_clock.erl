%% @private Converts times to another node's monotonic clock. The result is accurate to within one
%% network round trip.
%%
%% The offset between the clocks is cached in the caller's process dictionary, and is measured again
%% after five seconds. It changes only if the clocks have drifted by more than the error of the
%% measurement, so equal times from one process stay equal.
-module(midiio_node_clock).

-export([convert/2]).

%% A measurement takes this many samples, and uses the one with the shortest round trip.
-define(SAMPLES, 5).
-define(MAX_OFFSET_AGE_NS, 5_000_000_000).

%% Returns `error' if the node can't be reached.
-spec convert(midiio:time(), node()) -> {ok, midiio:time()} | error.
convert(Time, Node) ->
    try
        {ok, Time + offset(Node)}
    catch
        error:{erpc, _} -> error;
        %% The node is shutting down, and has killed the process that read its clock.
        exit:{signal, _} -> error
    end.

%% An offset is valid for one connection only, because a new connection may lead to a restarted node
%% with a different clock.
offset(Node) ->
    Connection = connection_id(Node),
    Now = now_ns(),
    case get({?MODULE, Node}) of
        {Connection, Offset, MeasuredAt} when Now - MeasuredAt < ?MAX_OFFSET_AGE_NS -> Offset;
        {Connection, Offset, _} -> measure_offset(Node, Offset, Now);
        _ -> measure_offset(Node, none, Now)
    end.

measure_offset(Node, Previous, Now) ->
    {RoundTrip, Measured} = lists:min([sample(Node) || _ <- lists:seq(1, ?SAMPLES)]),
    Offset =
        case Previous =/= none andalso abs(Measured - Previous) =< RoundTrip of
            true -> Previous;
            false -> Measured
        end,
    %% The connection is looked up again, because the samples may have set it up.
    put({?MODULE, Node}, {connection_id(Node), Offset, Now}),
    Offset.

%% Returns the round trip, and the offset if the remote clock was read halfway through it.
sample(Node) ->
    Before = now_ns(),
    RemoteTime = erpc:call(Node, erlang, monotonic_time, [nanosecond]),
    After = now_ns(),
    {After - Before, RemoteTime - (Before + After) div 2}.

%% If there is no connection, the result is a new reference, which matches no cached id.
connection_id(Node) ->
    proplists:get_value(Node, erlang:nodes(connected, #{connection_id => true}), make_ref()).

now_ns() -> erlang:monotonic_time(nanosecond).
