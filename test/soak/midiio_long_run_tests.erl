%% Tests that over a long run no message is lost and memory does not grow. `make test' runs a short
%% form, `make soak' a longer one, and `make endurance' the longest.
-module(midiio_long_run_tests).
-include("../support/midiio_test.hrl").

-import(midiio_soak_tests, [report/2, resident_kib/0]).

long_run_test_() -> midiio_test:cases(?MODULE).

only() -> #{killed_owners_leak_nothing_case => [loopback]}.

run_size(Short, Soak, Endurance) ->
    case os:getenv("MIDIIO_SOAK") of
        false -> Short;
        "full" -> Soak;
        "endurance" -> Endurance
    end.

%% The first tenth of the rounds is a warm-up, in which the buffers reach their working size.
assert_flat_memory(What, Rounds, Round) ->
    run_rounds(1, Rounds div 10, Round),
    Before = resident_kib(),
    run_rounds(Rounds div 10 + 1, Rounds, Round),
    Growth = resident_kib() - Before,
    report("~s; resident memory changed by ~B KiB", [What, Growth]),
    ?assert(Growth < 16384, Growth).

%% This avoids `lists:seq/2', because a list of a million rounds would itself count as growth.
run_rounds(First, Last, _) when First > Last ->
    ok;
run_rounds(First, Last, Round) ->
    Round(First),
    run_rounds(First + 1, Last, Round).

expect([]) ->
    ok;
expect([Message | Rest]) ->
    {midi, Message} = next_message(),
    expect(Rest).

each_message_of_a_long_stream_arrives_in_order_case(Backend) ->
    {In, Out} = open_pair(Backend),
    stream(In, Out, run_size(10, maps:get(Backend, #{loopback => 10000}, 200), 1000000)).

stream(In, Out, Thousands) ->
    Batches =
        [[numbered_message(1000 * Part + N) || N <- lists:seq(1, 1000)] || Part <- lists:seq(0, 6)],
    assert_flat_memory(io_lib:format("~B messages", [1000 * Thousands]), Thousands, fun(Round) ->
        Batch = lists:nth(1 + Round rem 7, Batches),
        send_batch(Out, Batch, Round),
        expect(Batch)
    end),
    ?assertMatch(#{scheduled := 0}, midiio:info(Out)),
    [
        ?assertMatch(#{messages := Count, drops := 0} when Count =:= 1000 * Thousands,
            midiio:info(P))
     || P <- [In, Out]
    ].

%% Every tenth batch goes through the schedule. Each message is due a little after it is sent, and
%% no sooner than the one before it.
send_batch(Out, Batch, Round) when Round rem 10 =:= 0 ->
    Schedule = fun(Message) -> ok = midiio:send_at(Out, now_ns() + 500000, Message) end,
    lists:foreach(Schedule, Batch);
send_batch(Out, Batch, _) ->
    ok = midiio:send_many(Out, Batch).

%% Kills a process that has started a note and scheduled a message on the port that `Open' returns,
%% and expects only the note-off.
kill_sender(Open, Round) ->
    [On, Off] = [<<Kind:4, Round:4, 0:1, Round:7, V>> || {Kind, V} <- [{9, 1}, {8, 0}]],
    {Holder, ok} = midiio_test:run_in_process(fun() ->
        {ok, Port} = Open(),
        ok = midiio:send_after(Port, 60000, clock),
        midiio:send(Port, On)
    end),
    exit(Holder, kill),
    expect([On, Off]).

killed_track_owners_leak_nothing_case(Backend) ->
    {_, Out} = open_pair(Backend),
    Count = run_size(20, 1000, 100000),
    assert_flat_memory(io_lib:format("~B track holders", [Count]), Count, fun(Round) ->
        kill_sender(fun() -> midiio:open_track(Out) end, Round)
    end),
    ?assertMatch(#{scheduled := 0, drops := 0}, midiio:info(Out)).

killed_owners_leak_nothing_case(Backend) ->
    {In, _} = open_pair(Backend),
    {Target, Count} = {midiio:info(In), run_size(20, 1000, 100000)},
    assert_flat_memory(io_lib:format("~B owners", [Count]), Count, fun(Round) ->
        kill_sender(fun() -> midiio:open_output(Target) end, Round)
    end).

a_player_under_random_commands_leaves_no_note_on_case(Backend) ->
    {_, Out} = open_pair(Backend),
    Track = fun(Channel) ->
        [{Tick + Length, {note_on, Channel, Tick div 10, Velocity}}
         || Tick <- lists:seq(0, 990, 10), {Length, Velocity} <- [{0, 1}, {35, 0}]]
    end,
    Song = #{format => 1, division => 500, tracks => lists:map(Track, [0, 1])},
    rand:seed(exsss, 1),
    Count = run_size(10, 200, 200),
    assert_flat_memory(io_lib:format("~B players", [Count]), Count, fun(_) ->
        {ok, Player} = midiio_player:start_link(#{song => Song, output => Out, loop => true}),
        _ = [{random_command(Player), timer:sleep(rand:uniform(12))} || _ <- lists:seq(1, 12)],
        kill_player(Player),
        eventually(fun() -> maps:get(scheduled, midiio:info(Out)) =:= 0 end),
        ok = midiio:send(Out, hex("F6")),
        %% A feeder that had fallen behind leaves nothing scheduled, so its track may release its
        %% notes after the marker has arrived.
        On = sounding([]),
        [?await({midi, <<8:4, Key:12, 0>>}) || Key <- On]
    end).

%% The player's feeder can schedule more notes until it learns of the kill, so this waits for the
%% feeder to end too.
kill_player(Player) ->
    {monitors, [{process, Feeder}]} = process_info(Player, monitors),
    Monitor = monitor(process, Feeder),
    unlink(Player),
    midiio_test:kill(Player),
    ?await({'DOWN', Monitor, process, _, {shutdown, server_killed}}).

random_command(Player) ->
    Commands = [
        {play, []}, {play, []}, {pause, []}, {seek, [rand:uniform(1000000000)]},
        {speed, [rand:uniform(8)]}, {mute, [rand:uniform(2)]}, {unmute, [rand:uniform(2)]},
        {loop, [{100000000, 100000000 + 5000000 * rand:uniform(9)}]}
    ],
    {Name, Arguments} = lists:nth(rand:uniform(length(Commands)), Commands),
    ok = apply(midiio_player, Name, [Player | Arguments]).

%% Receives messages up to the marker, and returns the notes that are still on.
sounding(On) ->
    case ?await({midi, _}) of
        {_, <<16#F6>>} -> On;
        {_, <<9:4, Key:12, 1>>} -> sounding(lists:usort([Key | On]));
        {_, <<_:4, Key:12, 0>>} -> sounding(On -- [Key])
    end.
