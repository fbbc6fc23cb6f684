%% Loads bench/baselines/rustler, a minimal Rustler NIF that sends and receives on the ALSA
%% sequencer. The benchmarks use it as a lower bound for a NIF that is built as midiio's is. Its
%% functions are documented in the Rust source.
-module(bench_rustler).

-export([start/0, open/1, listen/0, send/2]).

-spec start() -> ok.
start() -> ok = erlang:load_nif("_build/baselines/libminimal_rustler", 0).

-spec open(binary() | nil) -> reference().
open(_) -> erlang:nif_error(not_loaded).

-spec listen() -> binary().
listen() -> erlang:nif_error(not_loaded).

-spec send(reference(), binary()) -> boolean().
send(_, _) -> erlang:nif_error(not_loaded).
