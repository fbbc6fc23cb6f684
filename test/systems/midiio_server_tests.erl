%% Tests the `jack' backend while its server, JACK 2 or PipeWire, is killed, frozen and restarted.
%% The cases start servers of their own.
-module(midiio_server_tests).
-include("../support/midiio_test.hrl").

-define(SERVER_NAME, "midiio-mortal").

server_test_() -> midiio_test:cases(?MODULE, [jack]).

%% Returns the environment that selects a private server. libjack reads it from the C environment,
%% so each case needs a new VM.
private_server_env() ->
    case os:getenv("MIDIIO_PIPEWIRE") of
        false -> [{"JACK_DEFAULT_SERVER", ?SERVER_NAME}];
        %% PipeWire loses a late period between two clients, so the periods are long.
        _ -> [{"XDG_RUNTIME_DIR", midiio_test:scratch_dir()}, {"PIPEWIRE_QUANTUM", "2048/48000"}]
    end.

run_in_vm(Function) -> midiio_program:apply_in_vm(?MODULE, Function, [], private_server_env()).

start_server(Env) ->
    Jackd = ["-n", ?SERVER_NAME, "-r", "-S", "-d", "dummy", "-p", "256"],
    case os:getenv("MIDIIO_PIPEWIRE") of
        false -> midiio_program:start("jackd", Jackd, [{env, Env}]);
        _ -> midiio_program:start("pipewire", [], [{env, Env}])
    end.

ports_reconnect_when_the_server_restarts_case(jack) ->
    ?assertEqual({0, []}, run_in_vm(outlive_servers)).

outlive_servers() ->
    logger:set_primary_config(level, error),
    Jack = #{backend => jack},
    {error, {backend_unavailable, Text}} = midiio:inputs(Jack),
    midiio_test:assert_contains(Text, "start jackd"),
    Sink = unique_name(),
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
            {In, Out} = open_pair(jack, #{active => false}, #{}),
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
    ?assertMatch({0, Lines} when length(Lines) =< 1, exit_after_signal(flood_and_signal, 'KILL')),
    ?assertMatch(
        {0, [<<"midiio: the VM ended", _/binary>>]}, exit_after_signal(flood_and_signal, 'STOP')
    ).

a_delayed_exit_still_reports_unsent_messages_case(jack) ->
    ?assertMatch(
        {0, [<<"midiio: the VM ended", _/binary>>]}, exit_after_signal(stall_during_exit, 'STOP')
    ).

%% This VM starts the server, so that the server stays frozen until the other VM has exited, and no
%% longer.
exit_after_signal(Function, Signal) ->
    Env = private_server_env(),
    {_, OsPid, _} = Server = start_server(Env),
    {0, _} = Result = midiio_program:apply_in_vm(?MODULE, Function, [OsPid, Signal], Env),
    case Signal of
        'KILL' -> midiio_program:await_exit(Server);
        'STOP' -> midiio_program:stop(Server)
    end,
    Result.

flood_and_signal(OsPid, Signal) ->
    eventually(fun() -> element(1, midiio:inputs(#{backend => jack})) =:= ok end),
    {_, Out} = open_pair(jack, #{active => false}, #{}),
    spawn(fun() -> midiio_test:flood(Out) end),
    eventually(fun() -> maps:get(queued, midiio:info(Out)) > 1000 end),
    "" = os:cmd(lists:concat(["kill -", Signal, " ", OsPid])).

%% The shell's standard input closes just before midiio's exit handler starts, so the shell pauses
%% the VM while that handler runs.
stall_during_exit(OsPid, Signal) ->
    Stall = "read -r _; sleep 0.3; kill -STOP $0; sleep 2; kill -CONT $0",
    midiio_program:start("sh", ["-c", Stall, os:getpid()]),
    flood_and_signal(OsPid, Signal).

pipewire_test_() ->
    case os:getenv("MIDIIO_PIPEWIRE") of
        false ->
            [];
        _ ->
            midiio_test:isolate(fun() ->
                ?assertEqual({0, []}, run_in_vm(churn_through_servers))
            end)
    end.

%% Kills each server while clients are being created, used and closed.
churn_through_servers() ->
    Test = self(),
    [spawn_link(fun() -> churn(Test, Name) end) || Name <- ["one", "two"]],
    [
        begin
            Server = start_server([]),
            midiio_test:flush_mailbox(),
            [?await(churned) || _ <- [1, 2, 3]],
            midiio_program:signal(Server, element(1 + Round rem 2, {'KILL', 'TERM'})),
            midiio_program:await_exit(Server)
        end
     || Round <- lists:seq(1, midiio_test:soak_size(20, 300))
    ].

churn(Test, Client) ->
    Options = #{backend => jack, client_name => Client},
    Opened = [midiio:Open({virtual, unique_name()}, Options) || Open <- [open_input, open_output]],
    [midiio:close(Port) || {ok, Port} <- Opened],
    case Opened of
        [{ok, _}, {ok, _}] -> Test ! churned;
        _ -> ok
    end,
    _ = midiio:outputs(#{backend => jack}),
    churn(Test, Client).
