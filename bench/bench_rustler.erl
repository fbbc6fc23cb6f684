%% The stubs of bench/baselines/rustler.
-module(bench_rustler).

-export([start/0, open/1, listen/0, send/2]).

-spec start() -> ok.
start() -> ok = erlang:load_nif("_build/baselines/libleast_rustler", 0).

-spec open(binary() | nil) -> reference().
open(_) -> erlang:nif_error(not_loaded).

-spec listen() -> binary().
listen() -> erlang:nif_error(not_loaded).

-spec send(reference(), binary()) -> boolean().
send(_, _) -> erlang:nif_error(not_loaded).
