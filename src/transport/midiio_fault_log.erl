%% @private Logs the faults of a player or a clock. Each kind is logged at most once a minute, so a
%% fault that lasts can't flood the log. It is a value in the server's state.
-module(midiio_fault_log).

-export([new/1, log/3]).

-export_type([fault_log/0]).

-include("../checks/midiio_log.hrl").

-define(QUIET_MS, 60000).
%% An input's target can be a large map, so it is printed only to this depth.
-define(PORT_DEPTH, 6).

-type fault() :: {late, pos_integer()} | out_of_range | merged_ports | {error, term()}.

-record(fault_log, {
    server :: player | clock,
    %% When each kind of fault was last logged.
    times = #{} :: #{term() => integer()}
}).

-opaque fault_log() :: #fault_log{}.

-spec new(player | clock) -> fault_log().
new(Server) -> #fault_log{server = Server}.

%% `Port' is the output or the input that the fault concerns.
-spec log(fault(), term(), fault_log()) -> fault_log().
log(Fault, Port, #fault_log{server = Server, times = Times} = Log) ->
    Now = erlang:monotonic_time(millisecond),
    Kind = kind(Fault),
    case Times of
        #{Kind := Time} when Now - Time < ?QUIET_MS ->
            Log;
        #{} ->
            Fields = #{Server => self(), port => Port, fault => Fault},
            Arguments = [Server, self(), Port, ?PORT_DEPTH, describe(Fault)],
            ?LOG_EVENT(warning, event(Fault), Fields, "~s ~p, port ~0tP: ~ts", Arguments),
            Log#fault_log{times = Times#{Kind => Now}}
    end.

%% Reasons that differ only in their details, such as `{too_large, Max}', are of one kind.
kind({error, Reason}) when is_tuple(Reason) -> element(1, Reason);
kind({error, Reason}) -> Reason;
kind(Fault) -> event(Fault).

event({late, _}) -> late;
event({error, _}) -> transport_error;
event(Fault) -> Fault.

describe({late, Count}) ->
    io_lib:format(
        "~B notes or ticks were sent over 250 ms late; the option late => skip leaves such out",
        [Count]
    );
describe(out_of_range) ->
    "notes are left out, because the transposition takes them beyond the keys 0 to 127";
describe(merged_ports) ->
    "the song uses the same channels on several ports, which the option routes can keep apart";
describe({error, Reason}) ->
    midiio_error_text:format(Reason).
