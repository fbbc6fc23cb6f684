%% Measures the player on `loopback': what a command costs in a long song, what starting on a large
%% file needs, how punctual its notes are, and whether a player that follows it drifts.
-module(bench_player).

-export([main/0, measure_start/1]).

-import(bench_table, [rounds/2, row/4, percentile/2, timed/1, now_ns/0]).

-define(MS, 1000000).
-define(SECOND, (1000 * ?MS)).
-define(MIB, (1 bsl 20)).
-define(TRACKS, 16).
%% In the long songs a tick is a millisecond, and each track has an event in this many ticks.
-define(EVENT_TICKS, 40).
-define(COMMANDS, 50).
-define(LARGE_FILE, "_build/baselines/large.mid").
%% The VM reports a process that holds a scheduler for this many milliseconds.
-define(LONG_SCHEDULE_MS, 2).

-spec main() -> ok.
main() ->
    bench_table:heading(),
    commands(),
    starting(),
    punctuality(),
    drift().

%%% Commands

%% Most events are notes, and one in eight is a controller or a pitch bend.
long_song(Events) ->
    Event = fun
        (Channel, N) when N rem 16 =:= 0 -> {control_change, Channel, 7, N div 16 rem 128};
        (Channel, N) when N rem 16 =:= 1 -> {pitch_bend, Channel, N rem 8192};
        (Channel, N) -> {note_on, Channel, 30 + N div 2 rem 60, (N + 1) rem 2 * 99}
    end,
    Numbers = lists:seq(0, Events div ?TRACKS - 1),
    Tracks = [
        [{N * ?EVENT_TICKS + Channel, Event(Channel, N)} || N <- Numbers]
     || Channel <- lists:seq(0, ?TRACKS - 1)
    ],
    #{format => 1, division => 500, tracks => Tracks}.

commands() ->
    bench_ports:with_pair(loopback, #{format => full}, fun(_, Out) ->
        Long = start_player(#{song => long_song(800000), output => Out}),
        Short = start_player(#{song => long_song(80000), output => Out}),
        Compare = fun(Name) ->
            Times = rounds(7, fun() -> {command_time(Name, Long), command_time(Name, Short)} end),
            Title = ["a ", atom_to_list(Name), " at 800,000 events, vs 80,000"],
            row(Title, ns, {at_most, 1.5}, Times)
        end,
        lists:foreach(Compare, [seek, mute, loop, transpose]),
        Gaps = rounds(5, fun() -> {lateness_beside(mute, Long), lateness_beside(none, Long)} end),
        row("lateness of other tracks during mutes, p99, vs no mutes", ns, none, Gaps),
        lists:foreach(fun midiio_player:stop/1, [Long, Short])
    end).

start_player(Spec) ->
    {ok, Player} = midiio_player:start_link(Spec),
    Player.

%% Returns the median time of a command, near the end of the song while it plays.
command_time(Name, Player) ->
    Position = play_near_end(Player, now_ns()),
    Time = fun(N) ->
        timer:sleep(2),
        timed(fun() -> ok = command(Name, N, Position, Player) end)
    end,
    Times = lists:map(Time, lists:seq(1, ?COMMANDS)),
    ok = midiio_player:pause(Player),
    ok = midiio_player:loop(Player, false),
    _ = take_notes(),
    percentile(50, Times).

play_near_end(Player, Time) ->
    Position = maps:get(duration, midiio_player:info(Player)) div ?SECOND * 9 div 10 * ?SECOND,
    ok = midiio_player:seek(Player, Position),
    ok = midiio_player:play(Player, #{at => Time}),
    Position.

command(seek, N, Position, Player) ->
    midiio_player:seek(Player, Position - N * 997 * ?MS);
command(mute, N, _, Player) when N rem 2 =:= 1 ->
    midiio_player:mute(Player, 2);
command(mute, _, _, Player) ->
    midiio_player:unmute(Player, 2);
command(loop, N, Position, Player) ->
    midiio_player:loop(Player, {Position, Position + 2 * ?SECOND + N});
command(transpose, N, _, Player) ->
    midiio_player:transpose(Player, N rem 2);
command(none, _, _, _) ->
    ok.

%% Each track's events lie on a grid, so a note's lateness is its time within a step of that.
lateness_beside(Name, Player) ->
    Start = now_ns() + 20 * ?MS,
    Position = play_near_end(Player, Start),
    Step = fun(N) ->
        timer:sleep(97),
        ok = command(Name, N, Position, Player)
    end,
    lists:foreach(Step, lists:seq(1, 20)),
    ok = midiio_player:pause(Player),
    Lateness = [
        (Time - Start - Channel * ?MS + ?MS) rem (?EVENT_TICKS * ?MS) - ?MS
     || {Channel, Time} <- take_notes(), Channel =/= 1
    ],
    percentile(99, Lateness).

take_notes() ->
    receive
        {midi, _, <<9:4, Channel:4, _, Velocity>>, Time} when Velocity > 0 ->
            [{Channel, Time} | take_notes()];
        {midi, _, _, _} ->
            take_notes()
    after 0 -> []
    end.

%%% Starting on a large file

%% A new VM is used, because the peak of a process's memory can't be reset.
starting() ->
    ok = midiio_file:write(?LARGE_FILE, long_song(2400000)),
    Paths = [filename:dirname(code:which(Module)) || Module <- [midiio, ?MODULE]],
    {ok, Peer, _} = peer:start_link(#{connection => standard_io, args => ["-pa" | Paths]}),
    {Growth, Held} = peer:call(Peer, ?MODULE, measure_start, [?LARGE_FILE], infinity),
    peer:stop(Peer),
    PeakMiB = Growth div ?MIB,
    bench_table:amount("peak memory to start on 2,400,000 events", " MiB", {at_most, 200}, PeakMiB),
    bench_table:amount("times that this held a scheduler for 2 ms", "", {at_most, 0}, Held).

-spec measure_start(file:filename()) -> {Bytes :: integer(), LongSchedules :: non_neg_integer()}.
measure_start(Path) ->
    bench_ports:with_pair(loopback, #{active => false}, fun(_, Out) ->
        Use = fun(Song) ->
            Player = start_player(#{song => Song, output => Out}),
            _ = play_near_end(Player, now_ns()),
            midiio_player:stop(Player)
        end,
        %% This loads the modules.
        Use(long_song(160)),
        Before = bench_songs:memory("VmRSS"),
        _ = erlang:system_monitor(self(), [{long_schedule, ?LONG_SCHEDULE_MS}]),
        %% The VM doesn't report the monitoring process itself.
        {_, Monitor} = spawn_monitor(fun() -> Use({file, Path}) end),
        Held = count_long_schedules(Monitor),
        {bench_songs:memory("VmHWM") - Before, Held}
    end).

count_long_schedules(Monitor) ->
    receive
        {monitor, _, long_schedule, _} -> 1 + count_long_schedules(Monitor);
        {'DOWN', Monitor, process, _, normal} -> 0
    end.

%%% Punctuality

%% The song is a loop of four beats with four tempos, and has 12 notes in a beat.
punctuality() ->
    Tempos = [
        {0, {tempo, 90000}}, {48, {tempo, 130000}}, {96, {tempo, 70000}}, {144, {tempo, 110000}}
    ],
    Notes = [{Tick, {note_on, 0, 60, (Tick + 2) rem 4 * 40}} || Tick <- lists:seq(0, 190, 2)],
    Song = #{format => 1, division => 48, tracks => [Tempos ++ [{192, end_of_track}], Notes]},
    Written = [
        {Turn * midiio_file:duration(Song) + Time, Message}
     || Turn <- lists:seq(0, 14), {Time, Message} <- midiio_file:timeline(Song)
    ],
    Pairs = bench_ports:with_pair(loopback, #{format => full}, fun(_, Out) ->
        ByPlayer = fun(Start) ->
            Player = start_player(#{song => Song, output => Out, loop => true}),
            ok = midiio_player:play(Player, #{at => Start}),
            fun() -> midiio_player:stop(Player) end
        end,
        Bare = fun(Start) ->
            _ = [ok = midiio:send_at(Out, Start + Time, Message) || {Time, Message} <- Written],
            fun() -> ok end
        end,
        rounds(7, fun() -> {distance(ByPlayer, Written), distance(Bare, Written)} end)
    end),
    row("a note's distance from its place, p99, vs a bare send_at", ns, {at_most, 1.5}, Pairs).

distance(Play, Written) ->
    Start = now_ns() + 50 * ?MS,
    Stop = Play(Start),
    Distances = [
        receive
            {midi, _, Message, Arrived} -> abs(Arrived - Start - Time)
        end
     || {Time, Message} <- Written
    ],
    ok = Stop(),
    _ = take_notes(),
    percentile(99, Distances).

%%% Drift, on simulated time

%% The song lasts for over an hour, changes its tempo by up to 10% every minute or so, and has a
%% note on each beat. Each tick arrives up to 1 ms late.
drift() ->
    Tempos = [{96 * 128 * N, {tempo, 470001 + N * 7919 rem 47000}} || N <- lists:seq(0, 63)],
    Notes = [{48 * N, {note_on, 0, 60, (N + 1) rem 2 * 99}} || N <- lists:seq(0, 64 * 256 - 1)],
    Song = #{format => 1, division => 96, tracks => [Tempos, Notes]},
    Distances = midiio_simulated_chain:distances({Song, #{}}, 3600, ?MS),
    Period = 600 * ?SECOND,
    Median = fun(N) -> percentile(50, [Lag || {Time, Lag} <- Distances, Time div Period =:= N]) end,
    Medians = [{Median(5), Median(0)}],
    row("a follower's lag in minutes 50 to 60, vs the first ten", ns, {at_most, 1.1}, Medians).
