%% Loads bench/baselines/minimal_nif.c, a minimal C NIF that sends and receives on the ALSA
%% sequencer. The benchmarks use it as a lower bound for any NIF.
-module(bench_c_nif).

-export([start/0, send/1, open_pair/0]).

%% After this, the caller receives `{midi, _}' for each note that `send/1' sends.
-spec start() -> ok.
start() ->
    ok = erlang:load_nif("_build/baselines/minimal_nif", 0),
    ?MODULE:open_pair().

-spec open_pair() -> ok.
open_pair() -> erlang:nif_error(not_loaded).

-spec send(binary()) -> binary().
send(_) -> erlang:nif_error(not_loaded).
