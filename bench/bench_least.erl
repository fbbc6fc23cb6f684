%% The stubs of bench/baselines/least_nif.c.
-module(bench_least).

-export([start/0, send/1, open_pair/0]).

%% The caller gets `{midi, _}' for each note that is sent.
-spec start() -> ok.
start() ->
    ok = erlang:load_nif("_build/baselines/least_nif", 0),
    ?MODULE:open_pair().

-spec open_pair() -> ok.
open_pair() -> erlang:nif_error(not_loaded).

-spec send(binary()) -> binary().
send(_) -> erlang:nif_error(not_loaded).
