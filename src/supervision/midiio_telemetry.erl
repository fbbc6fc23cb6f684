%% @private Emits the `telemetry' events of supervised ports, which docs/monitoring.md lists.
%%
%% `telemetry' is optional. Attaching a handler loads its module, so while that module is not loaded
%% nobody can be listening, and the code server need not be asked for it.
-module(midiio_telemetry).

-export([emit/3, emit_stats/2]).

-spec emit(connected | disconnected | dropped | stats, #{atom() => integer()}, map()) -> ok.
emit(Event, Measurements, Metadata) ->
    call_if_loaded(telemetry, execute, [[midiio, port, Event], Measurements, Metadata]).

%% Emits the `stats' event from a supervised port's `midiio:info/1'. A port that has stopped
%% meanwhile has no totals, and is left out.
-spec emit_stats(atom(), #{atom() => term()}) -> ok.
emit_stats(Name, #{totals := Totals, direction := Direction} = Info) ->
    Connected =
        case Info of
            #{connected := true} -> 1;
            #{} -> 0
        end,
    Common = Totals#{connected => Connected, queued => maps:get(queued, Info, 0)},
    emit(stats, maps:merge(Common, output_stats(Info)), #{port => Name, direction => Direction});
emit_stats(_, #{}) ->
    ok.

output_stats(#{sounding := Notes, max_lateness := Lateness} = Info) ->
    Scheduled = maps:get(scheduled, Info, 0),
    #{scheduled => Scheduled, sounding => length(Notes), max_lateness => Lateness};
output_stats(#{}) ->
    #{}.

%% The module is an argument so that xref and Dialyzer don't look for it.
call_if_loaded(Module, Function, Arguments) ->
    case erlang:function_exported(Module, Function, length(Arguments)) of
        true ->
            try apply(Module, Function, Arguments) of
                _ -> ok
            catch
                %% Older releases of `telemetry' raise this while their application isn't running.
                error:badarg -> ok
            end;
        false ->
            ok
    end.
