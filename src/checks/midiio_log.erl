%% @private Writes the library's log. Call it through `?LOG_EVENT' in midiio_log.hrl.
%%
%% Each line is a report in the domain `[midiio]'. The report has an `event', a `text' and the
%% caller's own fields. A field named `port' is also given as the metadata `midiio_port'.
-module(midiio_log).

-export([log/6, metadata/1]).
%% The `report_cb'.
-export([format_report/1]).

-define(DOMAIN, [midiio]).

-spec log(logger:level(), atom(), map(), io:format(), [term()], logger:metadata()) -> ok.
log(Level, Event, Fields, Format, Arguments, Location) ->
    Text = unicode:characters_to_binary(io_lib:format(Format, Arguments)),
    Metadata = maps:merge(Location, metadata(Fields)),
    logger:log(Level, Fields#{event => Event, text => Text}, Metadata).

%% Returns the metadata for a report with these fields, and makes sure that the handlers accept it.
-spec metadata(map()) -> logger:metadata().
metadata(Fields) ->
    lists:foreach(fun admit_domain/1, logger:get_handler_ids()),
    Metadata = #{domain => ?DOMAIN, report_cb => fun ?MODULE:format_report/1},
    case Fields of
        #{port := Name} -> Metadata#{midiio_port => Name};
        #{} -> Metadata
    end.

-spec format_report(logger:report()) -> {io:format(), [term()]}.
format_report(#{text := Text}) -> {"midiio: ~ts", [Text]}.

%% OTP's default handler discards every domain but OTP's own, so it would hide the whole log. A
%% handler with those stock filters is therefore given one more. Filters that stop events still win.
admit_domain(Handler) ->
    case lacks_filter(logger:get_handler_config(Handler)) of
        true ->
            Filter = {fun logger_filters:domain/2, {log, sub, ?DOMAIN}},
            case logger:add_handler_filter(Handler, midiio, Filter) of
                ok -> ok;
                %% Another process has just added the filter, or removed the handler.
                {error, _} -> ok
            end;
        false ->
            ok
    end.

lacks_filter({ok, #{filter_default := stop, filters := Filters}}) ->
    lists:keymember(no_domain, 1, Filters) andalso not lists:keymember(midiio, 1, Filters);
lacks_filter(_) ->
    false.
