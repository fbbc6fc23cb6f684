%% @private Converts times to another node's monotonic clock, to within a round trip.
%%
%% The offset is kept in the calling process, and changes only when the clocks have drifted by more
%% than the measurement's error. So equal times from one process stay equal.
-module(midiio_node_clock).

-export([convert/2]).

-define(SAMPLES, 5).
-define(FRESH_NANOSECONDS, 5000000000).

-spec convert(midiio:time(), node()) -> {ok, midiio:time()} | error.
convert(Time, Node) ->
    try
        {ok, Time + offset(Node, get({?MODULE, Node}), connection(Node), now_ns())}
    catch
        error:{erpc, _} -> error
    end.

%% A new connection may lead to a restarted node, whose clock is another.
offset(_, {Connection, Offset, At}, Connection, Now) when Now - At < ?FRESH_NANOSECONDS ->
    Offset;
offset(Node, Known, Connection, Now) ->
    {RoundTrip, Measured} = lists:min([sample(Node) || _ <- lists:seq(1, ?SAMPLES)]),
    Offset =
        case Known of
            {Connection, Old, _} when abs(Measured - Old) =< RoundTrip -> Old;
            _ -> Measured
        end,
    put({?MODULE, Node}, {connection(Node), Offset, Now}),
    Offset.

sample(Node) ->
    Before = now_ns(),
    There = erpc:call(Node, erlang, monotonic_time, [nanosecond]),
    After = now_ns(),
    {After - Before, There - (Before + After) div 2}.

%% With no connection it is a value that equals no other.
connection(Node) ->
    proplists:get_value(Node, erlang:nodes(connected, #{connection_id => true}), make_ref()).

now_ns() -> erlang:monotonic_time(nanosecond).
