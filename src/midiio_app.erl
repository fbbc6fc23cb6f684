%% @private
-module(midiio_app).
-behaviour(application).

-export([start/2, stop/1]).

-spec start(application:start_type(), term()) -> {ok, pid()} | {error, term()}.
start(_, _) ->
    midiio_sup:start_link([
        midiio_port:child_spec(Port)
     || Port <- application:get_env(midiio, ports, [])
    ]).

-spec stop(term()) -> ok.
stop(_) -> ok.
