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
    Ports = application:get_env(midiio, ports, []),
    midiio_sup:start_link(lists:map(fun midiio_port:child_spec/1, Ports)).

-spec stop(term()) -> ok.
stop(_) -> ok.
