%% Tests the player and the clock while an output is replugged or full, the application restarts, a
%% node is split off, restarted or frozen, and the VM is stopped. All of it is on `loopback'.
-module(midiio_outage_tests).
-include("../support/midiio_test.hrl").

outage_test_() -> midiio_test:cases(?MODULE, [loopback]).

-define(MS, 1000000).
-define(STEP_MS, 20).

%% Program 5, and then a note every 20 ms for an hour. A loop is not used, so that a note's key
%% tells its place for the first 2.5 seconds and again in each 2.5 seconds after that.
song() ->
    Note = fun(Step) ->
        Key = Step rem 125,
        [{Step * ?STEP_MS, {note_on, 0, Key, 1}}, {Step * ?STEP_MS + 10, {note_off, 0, Key, 0}}]
    end,
    Notes = lists:flatmap(Note, lists:seq(0, 9000)),
    #{format => 0, division => 500, tracks => [[{0, {program_change, 0, 5}} | Notes]]}.

open_device(Name) ->
    {ok, In} = midiio:open_input({virtual, Name}, #{backend => loopback, format => full}),
    In.

with_synth(Test) ->
    Name = unique_name(),
    Device = open_device(Name),
    Ports = [#{name => synth, direction => output, target => Name}],
    Run = fun() -> Test(Name, Device) end,
    midiio_test:with_log(fun() -> midiio_port_tests:with_ports(loopback, Ports, Run) end).

next_from(Device) ->
    {midi, _, Message, Time} = ?await({midi, Device, _, _}),
    {Message, Time}.

a_replug_leaves_the_song_on_its_timeline_case(_) ->
    with_synth(fun(Name, First) ->
        {ok, Player} = midiio_player:start_link(#{song => song(), output => synth}),
        Start = now_ns() + 10 * ?MS,
        ok = midiio_player:play(Player, #{at => Start}),
        Replug = fun(_, Device) ->
            ?await({midi, Device, <<16#90, _, _>>, _}),
            ok = midiio:close(Device),
            ?await({midi_player, Player, {error, disconnected}}),
            Returned = open_device(Name),
            ?await({midi, Returned, <<16#C0, 5>>, _}),
            Returned
        end,
        lists:foldl(Replug, First, lists:seq(1, 5)),
        {Before, Position, After} = {now_ns(), midiio_player:position(Player), now_ns()},
        ?assert(Before - Start =< Position andalso Position =< After - Start),
        ok = midiio_player:stop(Player)
    end).

a_replugged_synth_is_told_to_end_the_notes_that_it_had_case(_) ->
    with_synth(fun(Name, First) ->
        Track = [{0, {note_on, 0, 60, 1}}, {0, {note_on, 9, 36, 1}}, {9999999, end_of_track}],
        Spec = #{song => (song())#{tracks := [Track]}, output => synth, transpose => 2},
        {ok, Player} = midiio_player:start_link(Spec),
        ok = midiio_player:play(Player),
        ?await({midi, First, <<16#99, 36, 1>>, _}),
        ok = midiio:close(First),
        ?await({midi_player, Player, {error, disconnected}}),
        Second = open_device(Name),
        ?assertMatch({<<16#80, 62, 0>>, _}, next_from(Second)),
        ?assertMatch({<<16#89, 36, 0>>, _}, next_from(Second)),
        ok = midiio_player:stop(Player)
    end).

a_replugged_drum_machine_joins_at_the_next_sixteenth_case(_) ->
    with_synth(fun(Name, First) ->
        {ok, Clock} = midiio_clock:start_link(#{output => synth, tempo => 300}),
        [ok, ok] = [midiio_clock:subscribe(Clock), midiio_clock:start(Clock)],
        ?await({midi, First, <<16#F8>>, _}),
        ok = midiio:close(First),
        ?await({midi_clock, Clock, {error, disconnected}}),
        Second = open_device(Name),
        [{<<16#FC>>, _}, {<<16#F2, Lsb, Msb>>, Located}, {<<16#FB>>, _}, {<<16#F8>>, Ticked}] =
            [next_from(Second) || _ <- [1, 2, 3, 4]],
        Due = midiio_clock:beat_time(Clock, (Msb * 128 + Lsb) / 4),
        %% The next sixteenth is at most 50 ms after the 10 ms that are left for the messages.
        ?assert(Due =< Located + 61 * ?MS andalso Ticked >= Due - ?MS),
        ok = midiio_clock:close(Clock)
    end).

a_leader_reports_a_full_schedule_and_ticks_on_case(Backend) ->
    {_, Out} = open_pair(Backend),
    Far = now_ns() + 3600000000000,
    Fill = fun Fill() -> midiio:send_at(Out, Far, <<16#F6>>) =:= ok andalso Fill() end,
    false = Fill(),
    {ok, Clock} = midiio_clock:start_link(#{output => Out}),
    midiio_test:with_log(fun() ->
        [ok, ok] = [midiio_clock:subscribe(Clock), midiio_clock:start(Clock)],
        ?await({midi_clock, Clock, {error, schedule_full}}),
        [?await({midi, <<16#F8>>}) || _ <- lists:seq(1, 6)]
    end).

a_player_plays_on_when_the_application_restarts_case(_) ->
    with_synth(fun(Name, Device) ->
        {ok, Player} = midiio_player:start_link(#{song => song(), output => synth}),
        ok = midiio_player:play(Player),
        ?await({midi, Device, <<16#C0, 5>>, _}),
        ok = application:stop(midiio),
        ?await({midi_player, Player, {error, disconnected}}),
        Synth = #{name => synth, direction => output, target => Name},
        midiio_port_tests:start_application(loopback, [Synth]),
        ?await({midi, Device, <<16#C0, 5>>, _}),
        _ = midiio_test:flush_mailbox(),
        ?await({midi, Device, <<16#90, _, _>>, _}),
        ok = midiio_player:stop(Player)
    end).

%%% Other nodes. `keys' on the far node receives what is sent to its `synth'.

on_two_nodes(Function) ->
    Modules = [midiio, ?MODULE, midiio_epmd, midiio_nodes_tests],
    Paths = lists:usort([filename:dirname(code:which(Module)) || Module <- Modules]),
    {Far, FarNode} = midiio_nodes_tests:start_node("far", Paths),
    {Near, _} = midiio_nodes_tests:start_node("near", Paths),
    [ok = peer:call(Peer, logger, set_primary_config, [level, none]) || Peer <- [Far, Near]],
    ok = peer:call(Far, midiio_nodes_tests, start_application, [], ?TIMEOUT),
    FarPid = peer:call(Far, os, getpid, []),
    try
        ok = peer:call(Near, ?MODULE, Function, [FarNode, FarPid], 4 * ?TIMEOUT)
    after
        signal("CONT", FarPid),
        lists:foreach(fun midiio_nodes_tests:stop_node/1, [Near, Far])
    end.

signal(Name, OsPid) -> "" = os:cmd(["kill -", Name, " ", OsPid]).

start_far_rig(Node) ->
    ok = midiio:subscribe({keys, Node}),
    {ok, Player} = midiio_player:start_link(#{song => song(), output => {synth, Node}}),
    {ok, Clock} = midiio_clock:start_link(#{output => {synth, Node}}),
    ok = midiio_clock:subscribe(Clock),
    ok = midiio_clock:start(Clock),
    ok = midiio_player:play(Player),
    await_playing(),
    {Player, Clock}.

await_playing() ->
    _ = midiio_test:flush_mailbox(),
    ?await({midi, keys, <<16#90, _, _>>, _}),
    ?await({midi, keys, <<16#F8>>, _}).

await_outage(Player, Clock) ->
    ?await({midi_player, Player, {error, disconnected}}),
    ?await({midi_clock, Clock, {error, disconnected}}).

they_resume_after_a_split_and_after_a_restart_case(_) -> on_two_nodes(split_and_restart).

split_and_restart(Node, _) ->
    {Player, Clock} = start_far_rig(Node),
    true = erlang:disconnect_node(Node),
    await_outage(Player, Clock),
    await_playing(),
    ok = erpc:call(Node, application, stop, [midiio]),
    await_outage(Player, Clock),
    ok = erpc:call(Node, application, start, [midiio]),
    await_playing(),
    %% This restarts everything on that node, and gives it a new creation number.
    ok = erpc:cast(Node, init, restart, []),
    await_outage(Player, Clock),
    eventually(fun() -> erpc:call(Node, midiio_nodes_tests, start_application, []) =:= ok end),
    await_playing(),
    ok.

a_frozen_node_holds_up_no_command_and_no_other_output_case(_) -> on_two_nodes(freeze).

freeze(Node, OsPid) ->
    {Player, Clock} = start_far_rig(Node),
    {_, Local} = open_pair(loopback),
    {ok, Both} = midiio_clock:start_link(#{output => [{synth, Node}, Local]}),
    signal("STOP", OsPid),
    %% These calls would not return if they waited for the node.
    ok = midiio_player:pause(Player),
    ok = midiio_clock:stop(Clock),
    ok = midiio_clock:start(Both),
    ?await({midi, <<16#F8>>}),
    ok = midiio_clock:close(Both),
    ?await({midi, <<16#FC>>}),
    signal("CONT", OsPid),
    eventually(fun() ->
        Info = midiio:info({synth, Node}),
        maps:with([sounding, scheduled], Info) =:= #{sounding => [], scheduled => 0}
    end).

a_player_follows_a_clock_on_another_node_case(_) -> on_two_nodes(follow_far_clock).

follow_far_clock(Node, _) ->
    Start = fun() ->
        {ok, Clock} = midiio_clock:start_link(#{name => beat}),
        unlink(Clock)
    end,
    true = erpc:call(Node, Start),
    {_, Out} = open_pair(loopback),
    Spec = #{song => song(), output => Out, follow => {beat, Node}},
    {ok, Player} = midiio_player:start_link(Spec),
    Before = now_ns(),
    ok = midiio_clock:start({beat, Node}),
    ?await({midi, <<16#90, 3, _>>}),
    true = erlang:disconnect_node(Node),
    ?await({midi_player, Player, {error, clock_lost}}),
    eventually(fun() -> maps:get(state, midiio_player:info(Player)) =:= playing end),
    Position = midiio_player:position(Player),
    ?assert(Position >= 60 * ?MS andalso Position < now_ns() - Before + 50 * ?MS),
    ok = erpc:call(Node, midiio_player, set_song, [Player, song(), at_end]).

a_node_without_the_nif_leads_a_clock_case(_) ->
    midiio_nodes_tests:with_two_nodes(fun(Server, ServerNode, Client) ->
        ok = peer:call(Server, midiio_nodes_tests, start_application, [], ?TIMEOUT),
        true = peer:call(Client, code, add_path, [filename:dirname(code:which(?MODULE))]),
        ok = peer:call(Client, ?MODULE, lead, [ServerNode], 4 * ?TIMEOUT)
    end).

lead(Node) ->
    ok = midiio:subscribe({keys, Node}),
    {ok, Clock} = midiio_clock:start_link(#{output => {synth, Node}}),
    ok = midiio_clock:start(Clock),
    ?assertMatch({midi, _, <<16#FA>>, _}, next_message()),
    ?assertMatch({midi, _, <<16#F8>>, _}, next_message()),
    midiio_clock:close(Clock).

%%% A VM that is stopped, as by Ctrl-Z

late_notes_and_ticks_are_skipped_or_logged_case(_) -> on_two_nodes(stall).

stall(_, _) ->
    Outputs = [open_pair(loopback, #{format => full}, #{}) || _ <- [1, 2, 3]],
    [{Skipping, SkipOut}, {Playing, PlayOut}, {Drums, DrumsOut}] = Outputs,
    Spec = #{song => song(), to => 2000 * ?MS},
    {ok, Skipper} = midiio_player:start_link(Spec#{output => SkipOut, late => skip}),
    {ok, Player} = midiio_player:start_link(Spec#{output => PlayOut}),
    {ok, Clock} = midiio_clock:start_link(#{output => DrumsOut, late => skip}),
    ok = logger:set_primary_config(level, warning),
    midiio_test:with_log(fun() ->
        ok = midiio_player:play(Skipper),
        ok = midiio_player:play(Player),
        ok = midiio_clock:start(Clock),
        "" = os:cmd(["kill -STOP ", os:getpid(), "; sleep 1; kill -CONT ", os:getpid()]),
        [?await({midi_player, Each, finished}) || Each <- [Skipper, Player]],
        ?await({midi, Drums, <<16#F2, _, _>>, _}),
        ok = midiio_clock:close(Clock)
    end),
    Mailbox = midiio_test:flush_mailbox(),
    Arrived = [{From, Status} || {midi, From, <<Status, _, _>>, _} <- Mailbox],
    Count = fun(In, Status) -> length([Each || Each <- Arrived, Each =:= {In, Status}]) end,
    SkipperEvents = [Event || {midi_player, From, Event} <- Mailbox, From =:= Skipper],
    Skipped = lists:sum([Late || {error, {late, Late}} <- SkipperEvents]),
    ?assert(Skipped > 0),
    ?assertEqual({100 - Skipped, 100}, {Count(Skipping, 16#90), Count(Skipping, 16#80)}),
    ?assertEqual({100, 100}, {Count(Playing, 16#90), Count(Playing, 16#80)}),
    ?assertEqual([], [Event || {midi_player, From, Event} <- Mailbox, From =:= Player]),
    Logged = [Text || {logged, Text} <- Mailbox],
    ?assertMatch([_], [Text || Text <- Logged, string:find(Text, "midiio: player") =/= nomatch]),
    ok.
