%% Soaks a whole rig on two nodes, on `loopback', while devices are replugged, processes are killed
%% and the nodes are split at random.
%%
%% A leader sends clock to a drum machine on each node, and through a cable to a follower. One
%% player follows the leader, and plays one track to a synth on each node. Another follows the
%% follower, and plays into a recorder.
-module(midiio_rig_soak_tests).
-behaviour(supervisor).
-include("../support/midiio_test.hrl").

-define(MS, 1000000).
-define(TEMPO, 240).
-define(BEAT_NS, (60000 * ?MS div ?TEMPO)).
%% The song is a loop of this many sixteenth notes, and a note's key is its place in the loop.
-define(STEPS, 8).
%% A busy machine can only make a message late, so the earliest of several shows where the grid is.
-define(GRID_TOLERANCE_NS, (5 * ?MS)).
-define(MAX_MAILBOX, 300).

rig_soak_test_() -> midiio_test:cases(?MODULE, [loopback]).

a_rig_survives_random_faults_case(_) ->
    Modules = [midiio, ?MODULE, midiio_epmd],
    Paths = lists:usort([filename:dirname(code:which(Module)) || Module <- Modules]),
    {Far, FarNode} = midiio_nodes_tests:start_node("far", Paths),
    {Stage, _} = midiio_nodes_tests:start_node("stage", Paths),
    ok = peer:call(Far, ?MODULE, start_ports, [[synth, drums]], ?TIMEOUT),
    ok = peer:call(Stage, ?MODULE, soak, [FarNode, midiio_test:soak_size(2, 100)], infinity),
    lists:foreach(fun midiio_nodes_tests:stop_node/1, [Stage, Far]).

%%% The rig

%% Each supervised output has the name of its device.
start_ports(Names) ->
    ok = logger:set_primary_config(level, none),
    Outputs = [#{name => Name, direction => output, target => atom_to_list(Name)} || Name <- Names],
    Tape = #{name => tape_in, direction => input, target => {virtual, "tape"}, format => full},
    Environment = [{backend, loopback}, {ports, [Tape | Outputs]}],
    ok = application:set_env([{midiio, Environment}], [{persistent, true}]),
    ok = application:start(midiio),
    lists:foreach(fun plug_in/1, [synth, drums]).

init({Far, Conductor}) ->
    Player = #{song => song(), loop => true, notify => Conductor},
    ClockOutputs = [drums, {drums, Far}, cable],
    Children = [
        midiio_clock:child_spec(#{name => leader, tempo => ?TEMPO, output => ClockOutputs}),
        midiio_clock:child_spec(#{name => follower, input => {virtual, "cable"}}),
        midiio_player:child_spec(Player#{
            name => first, follow => leader, output => synth, routes => [{{track, 2}, {synth, Far}}]
        }),
        midiio_player:child_spec(Player#{name => second, follow => follower, output => tape}),
        midiio_recorder:child_spec(#{name => recorder, inputs => [tape_in], clock => follower})
    ],
    {ok, {#{intensity => 1000}, Children}}.

%% Each note lasts until the next begins, so that some note is always sounding.
song() ->
    Note = fun(Channel, Step) ->
        [{Step, {note_on, Channel, Step, 1}}, {Step + 1, {note_off, Channel, Step, 0}}]
    end,
    Steps = lists:seq(0, ?STEPS - 1),
    Tracks = [lists:append([Note(Channel, Step) || Step <- Steps]) || Channel <- [0, 1]],
    #{format => 1, division => 4, tracks => Tracks}.

%%% The devices. Each is a process that is both a synth and a drum machine.

device_name(Port) -> list_to_atom(lists:concat([Port, "_device"])).

plug_in(Port) -> ok = proc_lib:start(?MODULE, init_device, [Port]).

unplug(Port) -> midiio_test:kill(whereis(device_name(Port))).

init_device(Port) ->
    true = register(device_name(Port), self()),
    {ok, _} = midiio:open_input({virtual, atom_to_list(Port)}, #{format => full, decode => true}),
    proc_lib:init_ack(ok),
    device(#{held => [], clock => {stopped, 0}, heard => []}).

device(State) ->
    receive
        {midi, _, Message, Time} ->
            device(handle_midi(Message, Time, State));
        {get, From} ->
            From ! {device, State},
            device(State#{heard := []})
    end.

%% A key ends at its first note-off.
handle_midi({note_on, Channel, Key, _}, Time, #{held := Held} = State) ->
    add_heard(Key / 4, Time, State#{held := ordsets:add_element({Channel, Key}, Held)});
handle_midi({note_off, Channel, Key, _}, _, #{held := Held} = State) ->
    State#{held := lists:delete({Channel, Key}, Held)};
handle_midi(clock, Time, #{clock := {running, Tick}} = State) ->
    add_heard(Tick / 24, Time, State#{clock := {running, Tick + 1}});
handle_midi(Message, _, #{clock := Clock} = State) ->
    State#{clock := handle_transport(Message, Clock)}.

handle_transport(start, _) -> {running, 0};
handle_transport(continue, {_, Tick}) -> {running, Tick};
handle_transport(stop, {_, Tick}) -> {stopped, Tick};
handle_transport({song_position, Sixteenths}, {stopped, _}) -> {stopped, 6 * Sixteenths};
handle_transport(_, Clock) -> Clock.

%% `heard' has the beat that each recent note and tick stands for, with its time.
add_heard(Beat, Time, #{heard := Heard} = State) ->
    State#{heard := lists:sublist([{Beat, Time} | Heard], 16)}.

ask(Port, Node) ->
    {device_name(Port), Node} ! {get, self()},
    {device, State} = ?await({device, _}),
    State.

%%% The soak

soak(Far, Rounds) ->
    rand:seed(exsss, Rounds),
    start_ports([synth, drums, cable, tape]),
    {ok, _} = supervisor:start_link(?MODULE, {Far, self()}),
    ok = midiio:subscribe(tape_in),
    start_leader(),
    Nodes = [node(), Far],
    Faults =
        [split, {kill, {tape_in, node()}}] ++
            [{replug, Port, Node} || Port <- [synth, drums], Node <- Nodes] ++
            [{kill, {Port, Node}} || Port <- [synth, drums], Node <- Nodes] ++
            [{kill_child, Name} || Name <- [leader, follower, first, second, recorder]] ++
            [{kill_feeder, Name} || Name <- [leader, first]],
    Round = fun(_) ->
        Shuffled = [Fault || {_, Fault} <- lists:sort([{rand:uniform(), Each} || Each <- Faults])],
        try
            lists:foreach(fun(Fault) -> inject(Fault, Far) end, Shuffled),
            assert_on_grid(Far)
        catch
            Class:Reason:Stack ->
                io:format("The faults were ~p~nThe rig is ~p~n", [Shuffled, describe_rig(Nodes)]),
                erlang:raise(Class, Reason, Stack)
        end
    end,
    lists:foreach(Round, lists:seq(1, Rounds)),
    _ = midiio_clock:stop(leader),
    [
        eventually(fun() -> check_silent(ask(Port, Node)) end)
     || Port <- [synth, drums], Node <- Nodes
    ],
    eventually(fun() -> maps:get(sounding, midiio:info(tape)) =:= [] end),
    {ok, Take, _} = midiio_recorder:stop(recorder),
    ?assertMatch([_ | _], midiio_file:notes(Take)),
    _ = midiio_test:flush_mailbox(),
    [?assertEqual([], erpc:call(Node, ?MODULE, long_mailboxes, [])) || Node <- Nodes],
    ok.

describe_rig(Nodes) ->
    Player = fun(Name) -> maps:with([state, outputs], midiio_player:info(Name)) end,
    Device = fun(Port, Node) -> maps:remove(heard, ask(Port, Node)) end,
    [{Name, midiio_clock:info(Name)} || Name <- [leader, follower]] ++
        [{Name, Player(Name)} || Name <- [first, second]] ++
        [{Port, Node, Device(Port, Node)} || Port <- [synth, drums], Node <- Nodes] ++
        [{Node, erpc:call(Node, midiio_port, list, [])} || Node <- Nodes].

start_leader() ->
    ok = midiio_clock:subscribe(leader),
    %% An output that is away is an error here, and it joins later.
    _ = midiio_clock:start(leader),
    ok.

%% Each fault is injected once the part that it hits is working, so that its loss must be reported.
inject(split, Far) ->
    [await_heard(Port, Far) || Port <- [synth, drums]],
    true = erlang:disconnect_node(Far),
    [await_report(Port) || Port <- [synth, drums]];
inject({replug, Port, Node}, _) ->
    await_heard(Port, Node),
    ok = erpc:call(Node, ?MODULE, unplug, [Port]),
    await_report(Port),
    ok = erpc:call(Node, ?MODULE, plug_in, [Port]);
inject({kill, {tape_in, _}}, _) ->
    _ = midiio_test:flush_mailbox(),
    ?await({midi, tape_in, <<16#90, _, _>>, _}),
    #{drops := Before} = midiio_recorder:info(recorder),
    restart(tape_in, fun midiio_test:kill/1),
    eventually(fun() -> maps:get(drops, midiio_recorder:info(recorder)) > Before end);
inject({kill, {Port, Node}}, _) ->
    await_heard(Port, Node),
    ok = erpc:call(Node, ?MODULE, restart, [Port, fun midiio_test:kill/1]),
    await_report(Port);
inject({kill_child, Name}, _) ->
    restart_child(Name, fun midiio_test:kill/1);
inject({kill_feeder, Name}, _) ->
    KillFeeder = fun(Pid) ->
        {monitors, Monitors} = process_info(Pid, monitors),
        Feeders = [
            Each
         || {process, Each} <- Monitors,
            is_pid(Each), proc_lib:translate_initial_call(Each) =:= {midiio_feeder, init, 1}
        ],
        midiio_test:kill(lists:nth(rand:uniform(length(Feeders)), Feeders))
    end,
    restart_child(Name, KillFeeder).

%% The ticks that a killed leader has scheduled go on for a moment, and must not follow the Start.
restart_child(leader, Kill) ->
    restart(leader, Kill),
    #{outputs := Outputs} = midiio_clock:info(leader),
    AwaitEmpty = fun(Out) ->
        eventually(fun() -> maps:get(scheduled, midiio:info(Out), 0) =:= 0 end)
    end,
    lists:foreach(AwaitEmpty, maps:keys(Outputs)),
    start_leader();
restart_child(Name, Kill) ->
    restart(Name, Kill).

restart(Name, Kill) ->
    Old = whereis(Name),
    Kill(Old),
    eventually(fun() -> is_pid(whereis(Name)) andalso whereis(Name) =/= Old end),
    _ = sys:get_state(Name),
    ok.

await_heard(Port, Node) ->
    eventually(fun() -> lists:member(Node, [node() | nodes()]) end),
    _ = ask(Port, Node),
    eventually(fun() -> maps:get(heard, ask(Port, Node)) =/= [] end),
    _ = midiio_test:flush_mailbox(),
    ok.

await_report(synth) ->
    First = whereis(first),
    ?await({midi_player, First, {error, disconnected}});
await_report(drums) ->
    ?await({midi_clock, _, {error, disconnected}}).

assert_on_grid(Far) ->
    eventually(fun() -> lists:member(Far, nodes()) end),
    [
        eventually(fun() -> is_on_grid(Port, maps:get(heard, ask(Port, Node)), Node) end)
     || Port <- [synth, drums], Node <- [node(), Far]
    ],
    eventually(fun() ->
        _ = midiio_test:flush_mailbox(),
        {midi, _, <<_, Key, _>>, Time} = ?await({midi, tape_in, <<16#90, _, _>>, _}),
        is_on_grid(synth, [{Key / 4, Time}], node())
    end).

%% A drum machine must be on the very beat, and a synth on that beat of the loop.
is_on_grid(Port, Heard, Node) ->
    Offset = clock_offset(Node),
    Distance = fun({Beat, Time}) ->
        Beats = midiio_clock:beat_at(leader, Time - Offset) - Beat,
        Loop = ?STEPS / 4,
        case Port of
            drums -> abs(Beats) * ?BEAT_NS;
            synth -> abs(Beats - Loop * round(Beats / Loop)) * ?BEAT_NS
        end
    end,
    lists:min(lists:map(Distance, Heard)) =< ?GRID_TOLERANCE_NS.

clock_offset(Node) when Node =:= node() ->
    0;
clock_offset(Node) ->
    {ok, Offset} = midiio_node_clock:convert(0, Node),
    Offset.

%% A device that is not silent is returned, so that `eventually/1' shows it if it gives up.
check_silent(#{held := [], clock := {stopped, _}}) -> true;
check_silent(Device) -> Device.

long_mailboxes() ->
    [
        {Pid, Length}
     || Pid <- processes(),
        {_, Length} <- [process_info(Pid, message_queue_len)],
        Length > ?MAX_MAILBOX
    ].
