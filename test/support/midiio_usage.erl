%% Measures the operating system resources that this VM uses, so that tests can find leaks. A test
%% takes `settled_handles/0' before its work, and passes the result to `await_handles/1' afterwards.
%%
%% The figures come from /proc on Linux, and from `ps' elsewhere. Thread names are only available on
%% Linux, so elsewhere `library_threads/0' is empty.
-module(midiio_usage).

-compile([export_all, nowarn_export_all]).

%% What follows "midiio" in the name of each thread that never exits.
-define(PERMANENT_THREADS, [<<>>, <<>>, <<" timer">>, <<" mail">>, <<" ALSA">>, <<" CoreMIDI">>]).

handles() ->
    #{threads => thread_count(), descriptors => descriptors(), alsa_clients => alsa_clients()}.

%% Returns `handles/0' when the counts are stable: the library's permanent threads have been started
%% by a first call, and its temporary threads have exited.
settled_handles() ->
    _ = midiio:backends(),
    Permanent = [<<"midiio", Suffix/binary, "\n">> || Suffix <- ?PERMANENT_THREADS],
    Temporary = fun() ->
        [
            Name
         || Task <- library_threads(), {ok, Name} <- [file:read_file(Task ++ "/comm")]
        ] -- Permanent
    end,
    midiio_test:eventually(fun() -> Temporary() =:= [] orelse Temporary() end),
    handles().

%% Waits until no count is higher than it was in `Before'.
await_handles(Before) ->
    IsNoMoreThanBefore = fun(Now) ->
        lists:all(fun({Key, Count}) -> Count =< maps:get(Key, Before) end, maps:to_list(Now))
    end,
    midiio_test:eventually(
        fun() -> IsNoMoreThanBefore(handles()) orelse {handles(), before, Before} end
    ).

thread_count() ->
    case os:type() of
        {unix, linux} -> length(threads());
        %% `ps' prints a heading, and then one line for each thread.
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
        {unix, linux} -> status_field("/proc/self", "VmRSS");
        _ -> list_to_integer(string:trim(os:cmd("ps -o rss= -p " ++ os:getpid())))
    end.

%% Returns how many times the library's threads have been woken.
wakeups() ->
    lists:sum([status_field(Task, "voluntary_ctxt_switches") || Task <- library_threads()]).

library_cpu_ns() ->
    Times = [
        string:to_integer(Stat)
     || Task <- library_threads(), {ok, Stat} <- [file:read_file(Task ++ "/schedstat")]
    ],
    lists:sum([Nanoseconds || {Nanoseconds, _} <- Times]).

status_field(Dir, Field) ->
    {ok, Status} = file:read_file(Dir ++ "/status"),
    {match, [Value]} =
        re:run(Status, ["^", Field, ":\\s*(\\d+)"], [multiline, {capture, [1], binary}]),
    binary_to_integer(Value).
