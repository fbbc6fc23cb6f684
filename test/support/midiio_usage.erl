%% What this VM holds of the machine, from /proc on Linux and from `ps' elsewhere. Only Linux names
%% threads, so elsewhere `library_threads/0' is empty.
-module(midiio_usage).

-compile([export_all, nowarn_export_all]).

-define(FIXED_THREADS, [<<>>, <<>>, <<" timer">>, <<" mail">>, <<" ALSA">>, <<" CoreMIDI">>]).

handles() ->
    #{threads => thread_count(), descriptors => descriptors(), alsa_clients => alsa_clients()}.

%% The library's fixed threads start with its first use, and its passing ones must have ended.
settled_handles() ->
    _ = midiio:backends(),
    Fixed = [<<"midiio", Role/binary, "\n">> || Role <- ?FIXED_THREADS],
    Passing = fun() ->
        [
            Name
         || Task <- library_threads(), {ok, Name} <- [file:read_file(Task ++ "/comm")]
        ] -- Fixed
    end,
    midiio_test:eventually(fun() -> Passing() =:= [] orelse Passing() end),
    handles().

await_handles(Before) ->
    Within = fun(Now) ->
        lists:all(fun({Key, Count}) -> Count =< maps:get(Key, Before) end, maps:to_list(Now))
    end,
    midiio_test:eventually(fun() -> Within(handles()) orelse {handles(), before, Before} end).

thread_count() ->
    case os:type() of
        {unix, linux} -> length(threads());
        %% A heading, and then a line for each thread.
        _ -> length(string:lexemes(os:cmd("ps -M -p " ++ os:getpid()), "\n")) - 1
    end.

threads() -> filelib:wildcard("/proc/self/task/*").

library_threads() ->
    [Task || Task <- threads(), {ok, <<"midiio", _/binary>>} <- [file:read_file(Task ++ "/comm")]].

descriptors() ->
    {ok, Names} = file:list_dir("/dev/fd"),
    length(Names).

alsa_clients() ->
    {ok, Names} = file:list_dir("/dev/fd"),
    length([
        Name
     || Name <- Names, file:read_link("/dev/fd/" ++ Name) =:= {ok, "/dev/snd/seq"}
    ]).

resident_kib() ->
    case os:type() of
        {unix, linux} -> status("/proc/self", "VmRSS");
        _ -> list_to_integer(string:trim(os:cmd("ps -o rss= -p " ++ os:getpid())))
    end.

%% How often the library's threads have been woken.
wakeups() -> lists:sum([status(Task, "voluntary_ctxt_switches") || Task <- library_threads()]).

library_cpu_ns() ->
    Times = [
        string:to_integer(Stat)
     || Task <- library_threads(), {ok, Stat} <- [file:read_file(Task ++ "/schedstat")]
    ],
    lists:sum([Nanoseconds || {Nanoseconds, _} <- Times]).

status(Dir, Field) ->
    {ok, Status} = file:read_file(Dir ++ "/status"),
    {match, [Value]} =
        re:run(Status, ["^", Field, ":\\s*(\\d+)"], [multiline, {capture, [1], binary}]),
    binary_to_integer(Value).
