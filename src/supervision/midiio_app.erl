%% @private The application callback module. It starts `midiio_sup' with one supervised port for
%% each entry of the application's `ports' setting.
%%
%% Unsupervised ports don't need the application. It is started on demand by the first subscription
%% or supervised port, in `midiio_subscriptions:ensure_started/0'.
-module(midiio_app).
-behaviour(application).

-export([start/2, stop/1]).

-spec start(application:start_type(), term()) -> {ok, pid()} | {error, term()}.
start(_, _) ->
    Ports = redact_setting(application:get_env(midiio, ports, [])),
    midiio_sup:start_link(lists:map(fun midiio_port:child_spec/1, Ports)).

%% The settings are in an ETS table that any process can read. Only a persistent change also
%% replaces the application controller's copy of sys.config.
redact_setting(Ports) when length(Ports) >= 0 ->
    case lists:map(fun midiio_redaction:options/1, Ports) of
        Ports ->
            Ports;
        Redacted ->
            ok = application:set_env(midiio, ports, Redacted, [{persistent, true}]),
            Redacted
    end;
redact_setting(Other) ->
    midiio_error:badarg(Other, <<"the setting ports is a list of maps">>).

-spec stop(term()) -> ok.
stop(_) -> ok.
