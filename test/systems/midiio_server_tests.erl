%% JACK 2 and PipeWire, when the server goes and comes back.
-module(midiio_server_tests).
-include("../support/midiio_test.hrl").

-define(MORTAL, "midiio-mortal").

server_test_() -> midiio_test:cases(?MODULE, [jack]).

%% libjack reads where its server is from the C environment, so each case has a VM of its own.
elsewhere() ->
    case os:getenv("MIDIIO_PIPEWIRE") of
        false -> [{"JACK_DEFAULT_SERVER", ?MORTAL}];
        %% Between two clients it loses a late period, so they are long.
        _ -> [{"XDG_RUNTIME_DIR", midiio_test:scratch_dir()}, {"PIPEWIRE_QUANTUM", "2048/48000"}]
    end.

in_own_vm(Function) -> midiio_program:apply_in_vm(?MODULE, Function, [], elsewhere()).

start_server(Env) ->
    Jackd = ["-n", ?MORTAL, "-r", "-S", "-d", "dummy", "-p", "256"],
    case os:getenv("MIDIIO_PIPEWIRE") of
        false -> midiio_program:start("jackd", Jackd, [{env, Env}]);
        _ -> midiio_program:start("pipewire", [], [{env, Env}])
    end.

the_server_goes_and_comes_back_case(jack) -> ?assertEqual({0, []}, in_own_vm(outlive_servers)).

outlive_servers() ->
    logger:set_primary_config(level, error),
    Jack = #{backend => jack},
    {error, {backend_unavailable, Text}} = midiio:inputs(Jack),
    midiio_test:assert_contains(Text, "start jackd"),
    Sink = name(),
    {ok, _} =
        midiio_port:start_link(Jack#{name => sink, direction => input, target => {virtual, Sink}}),
    {ok, _} = midiio_port:start_link(Jack#{
        name => source, direction => output, target => Sink, client_name => "two"
    }),
    [ok = midiio:subscribe(Port) || Port <- [sink, source]],
    [
        begin
            Server = start_server([]),
            [?await({midi_event, Port, connected}) || Port <- [sink, source]],
            ok = midiio:send(source, hex("F8")),
            ?await({midi, <<16#F8>>}),
            {In, Out} = pair(jack, #{active => false}, #{}),
            spawn(fun() -> midiio_test:flood(Out) end),
            eventually(fun() -> maps:get(messages, midiio:info(Out)) > 0 end),
            midiio_program:signal(Server, Signal),
            [?await({midi_event, Port, disconnected}) || Port <- [In, Out, sink, source]],
            {error, disconnected} = midiio:send(Out, hex("F8")),
            [ok = midiio:close(Port) || Port <- [In, Out]],
            midiio_program:await_exit(Server)
        end
     || Signal <- ['KILL', 'TERM', 'KILL', 'TERM']
    ].

the_vm_ends_although_its_server_is_dead_or_frozen_case(jack) ->
    ?assertMatch({0, Lines} when length(Lines) =< 1, ending(flood_and_signal, 'KILL')),
    ?assertMatch({0, [<<"midiio: the VM ended", _/binary>>]}, ending(flood_and_signal, 'STOP')).

an_end_that_the_machine_holds_up_still_tells_what_was_cut_case(jack) ->
    ?assertMatch({0, [<<"midiio: the VM ended", _/binary>>]}, ending(stall_in_the_end, 'STOP')).

%% The server is ours, so that it stays frozen until the VM has gone, and no longer.
ending(Function, Signal) ->
    Env = elsewhere(),
    {_, OsPid, _} = Server = start_server(Env),
    {0, _} = Result = midiio_program:apply_in_vm(?MODULE, Function, [OsPid, Signal], Env),
    case Signal of
        'KILL' -> midiio_program:await_exit(Server);
        'STOP' -> midiio_program:stop(Server)
    end,
    Result.

flood_and_signal(OsPid, Signal) ->
    eventually(fun() -> element(1, midiio:inputs(#{backend => jack})) =:= ok end),
    {_, Out} = pair(jack, #{active => false}, #{}),
    spawn(fun() -> midiio_test:flood(Out) end),
    eventually(fun() -> maps:get(queued, midiio:info(Out)) > 1000 end),
    "" = os:cmd(lists:concat(["kill -", Signal, " ", OsPid])).

%% The shell's input ends just before our library's ending begins.
stall_in_the_end(OsPid, Signal) ->
    Stall = "read -r _; sleep 0.3; kill -STOP $0; sleep 2; kill -CONT $0",
    midiio_program:start("sh", ["-c", Stall, os:getpid()]),
    flood_and_signal(OsPid, Signal).

pipewire_test_() ->
    [
        midiio_test:isolated(fun() -> ?assertEqual({0, []}, in_own_vm(churn_through_servers)) end)
     || os:getenv("MIDIIO_PIPEWIRE") =/= false
    ].

%% Each server ends while clients are being made, used and closed.
churn_through_servers() ->
    Test = self(),
    [spawn_link(fun() -> churn(Test, Name) end) || Name <- ["one", "two"]],
    [
        begin
            Server = start_server([]),
            midiio_test:mailbox(),
            [?await(churned) || _ <- [1, 2, 3]],
            midiio_program:signal(Server, element(1 + Round rem 2, {'KILL', 'TERM'})),
            midiio_program:await_exit(Server)
        end
     || Round <- lists:seq(1, midiio_test:scale(20, 300))
    ].

churn(Test, Client) ->
    Options = #{backend => jack, client_name => Client},
    Opened = [midiio:Open({virtual, name()}, Options) || Open <- [open_input, open_output]],
    [midiio:close(Port) || {ok, Port} <- Opened],
    [Test ! churned || [{ok, _}, {ok, _}] <- [Opened]],
    _ = midiio:outputs(#{backend => jack}),
    churn(Test, Client).
