%% Helpers that the benchmarks share, for opening ports, generating traffic, and reading the VM's
%% memory and CPU use from /proc.
-module(bench_ports).

-export([note/0, open_pair/2, with_pair/3, repeat/2, receive_notes/1, burst/2]).
-export([reset_peak_bytes/0, peak_bytes/0, library_cpu_ns/0]).

-spec note() -> binary().
note() -> <<16#90, 60, 100>>.

-spec open_pair(string(), map()) -> {reference(), reference()}.
open_pair(Name, Options) ->
    {ok, In} = midiio:open_input({virtual, Name}, Options),
    {ok, Out} = midiio:open_output(midiio:info(In)),
    {In, Out}.

-spec with_pair(midiio:backend(), map(), fun((reference(), reference()) -> Result)) -> Result.
with_pair(Backend, Options, Use) ->
    {In, Out} = open_pair("bench", Options#{backend => Backend}),
    Result = Use(In, Out),
    lists:foreach(fun midiio:close/1, [Out, In]),
    Result.

-spec repeat(non_neg_integer(), fun(() -> term())) -> ok.
repeat(0, _) ->
    ok;
repeat(Count, Work) ->
    _ = Work(),
    repeat(Count - 1, Work).

%% Crashes if a message was dropped, so that losing messages can never improve a figure.
-spec receive_notes(non_neg_integer()) -> ok.
receive_notes(0) ->
    ok;
receive_notes(Count) ->
    receive
        {midi, _} -> receive_notes(Count - 1);
        {midi_event, _, {dropped, _, _} = Drop} -> error(Drop)
    end.

%% Sends `Count' messages from another process while the caller receives them. Returns the
%% nanoseconds per message.
-spec burst(pos_integer(), fun(() -> term())) -> float().
burst(Count, Send) ->
    Run = fun() ->
        spawn_link(fun() -> repeat(Count, Send) end),
        receive_notes(Count)
    end,
    bench_table:timed(Run) / Count.

%% Resets the kernel's record of peak resident memory to the current size, and returns that.
-spec reset_peak_bytes() -> non_neg_integer().
reset_peak_bytes() ->
    ok = file:write_file("/proc/self/clear_refs", "5"),
    peak_bytes().

-spec peak_bytes() -> non_neg_integer().
peak_bytes() ->
    {ok, Status} = file:read_file("/proc/self/status"),
    {match, [KiB]} = re:run(Status, "VmHWM:\\s*(\\d+)", [{capture, [1], binary}]),
    1024 * binary_to_integer(KiB).

-spec library_cpu_ns() -> non_neg_integer().
library_cpu_ns() ->
    lists:sum([
        element(1, string:to_integer(Stat))
     || Task <- filelib:wildcard("/proc/self/task/*"),
        {ok, <<"midiio", _/binary>>} <- [file:read_file(Task ++ "/comm")],
        {ok, Stat} <- [file:read_file(Task ++ "/schedstat")]
    ]).
