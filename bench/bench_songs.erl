%% Measures reading a song of 1,000,000 events, compared with the Python libraries symusic and mido.
%% Each library reads the file in a process of its own, and times only the reading.
-module(bench_songs).

-export([main/0, memory/1]).

-import(bench_table, [rounds/2, row/4, timed/1]).

-define(PATH, "_build/baselines/million.mid").
-define(TRACKS, 16).
-define(EVENTS, 1000000).
-define(SCORES, 25).

-spec main() -> ok.
main() ->
    bench_table:heading(),
    Tracks = [track(Channel) || Channel <- lists:seq(0, ?TRACKS - 1)],
    ok = midiio_file:write(?PATH, #{format => 1, division => 96, tracks => Tracks}),
    %% symusic reads the file once before it is timed, as our own first round does.
    Symusic = fun() ->
        python("PYTHONPATH=_build/baselines/python python3", "symusic", "symusic.Score", 2)
    end,
    Mido = fun() -> python("/usr/bin/python3", "mido", "mido.MidiFile", 1) end,
    Score = fun() -> in_new_process(fun() -> {ok, _, []} = midiio_score:read(?PATH) end) end,
    Terms = fun() -> in_new_process(fun() -> {ok, _} = midiio_file:read(?PATH) end) end,
    ScoreTimes = rounds(9, fun() -> {Score(), Symusic()} end),
    row("time to parse and index 1,000,000 events, vs symusic", ns, {at_most, 1}, ScoreTimes),
    Rates = rounds(3, fun() -> {events_per_second(Terms()), events_per_second(Mido())} end),
    row("events read as terms from that song, vs mido", per_second, {at_least, 20}, Rates),
    bench_table:fact("memory kept for each event of that song", bytes_per_event(), "").

%% Each note has its note-off, and the tracks are interleaved, as in real music.
track(Channel) ->
    [
        {N * 3 + Channel rem 3, {note_on, Channel, N div 2 rem 128, (N + 1) rem 2 * 99}}
     || N <- lists:seq(0, ?EVENTS div ?TRACKS - 1)
    ].

%% A new process has no garbage of earlier rounds to collect.
in_new_process(Work) ->
    {Pid, Monitor} = spawn_monitor(erlang, apply, [fun exit_with_time/1, [Work]]),
    receive
        {'DOWN', Monitor, process, Pid, {nanoseconds, Time}} -> Time;
        {'DOWN', Monitor, process, Pid, Reason} -> error(Reason)
    end.

-spec exit_with_time(fun(() -> term())) -> no_return().
exit_with_time(Work) -> exit({nanoseconds, timed(Work)}).

%% Returns the nanoseconds that the last of `Count' readings took.
python(Interpreter, Module, Reader, Count) ->
    Script = io_lib:format(
        "import ~s, time~n"
        "for _ in range(~B):~n"
        "    song = None; start = time.monotonic_ns(); song = ~s('~s')~n"
        "print(time.monotonic_ns() - start)",
        [Module, Count, Reader, ?PATH]
    ),
    {Time, "\n"} = string:to_integer(os:cmd(lists:flatten([Interpreter, " -c \"", Script, "\""]))),
    Time.

events_per_second(Nanoseconds) -> ?EVENTS * 1.0e9 / Nanoseconds.

%% The VM doesn't count the NIF's memory, so this is the growth of the whole OS process. The first
%% scores only use up the memory that the allocator has kept from earlier rounds.
bytes_per_event() ->
    {ok, File} = file:read_file(?PATH),
    MakeScores = fun() -> [midiio_nif:decode_score(File) || _ <- lists:seq(1, ?SCORES)] end,
    First = MakeScores(),
    erlang:garbage_collect(),
    Before = memory("VmRSS"),
    Second = MakeScores(),
    Growth = memory("VmRSS") - Before,
    %% Using both lists here keeps them from being freed earlier.
    true = length(First) =:= length(Second),
    io_lib:format("~.1f B", [Growth / ?SCORES / ?EVENTS]).

%% Returns the bytes that a line of the OS process's status gives.
-spec memory(string()) -> non_neg_integer().
memory(Name) ->
    {ok, Status} = file:read_file("/proc/self/status"),
    {match, [KiB]} = re:run(Status, [Name, ":\\s*([0-9]+)"], [{capture, [1], list}]),
    list_to_integer(KiB) * 1024.
