%% @private What a recipient of plans, which is a feeder or a watcher, sends back to the player or
%% the clock. The server gives these messages to `midiio_publisher'.
-module(midiio_recipient).

-export([acknowledge/1, report/2]).

-export_type([report/0]).

%% `stopped_at' is the tick that a receiver of MIDI clock expects next, after a Stop.
-type report() ::
    {error, midiio:reason()}
    | {late, pos_integer()}
    | out_of_range
    | {stopped_at, non_neg_integer()}.

%% Says that the last plan has been applied, and so asks for the next.
-spec acknowledge(pid()) -> ok.
acknowledge(Server) -> send(Server, applied).

-spec report(pid(), report() | finished | {status, midiio_scheduler:status()}) -> ok.
report(Server, Report) -> send(Server, Report).

%% If the server's node is down, the caller's monitor is about to say so.
send(Server, Message) ->
    _ = erlang:send(Server, {recipient, self(), Message}, [noconnect]),
    ok.
