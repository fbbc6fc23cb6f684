%% @private
-module(midiio_app).
-behaviour(application).

-export([start/2, stop/1]).

-spec start(application:start_type(), term()) -> {ok, pid()} | {error, term()}.
start(_, _) ->
    Ports = application:get_env(midiio, ports, []),
    midiio_sup:start_link(lists:map(fun midiio_port:child_spec/1, Ports)).

-spec stop(term()) -> ok.
stop(_) -> ok.
