%% JACK 2 and PipeWire, when the server goes and comes back.
-module(midiio_server_tests).
-include("../support/midiio_test.hrl").

server_test_() -> midiio_test:cases(?MODULE, [jack]).

%% libjack reads where its server is from the C environment, so each case has a VM of its own.
in_own_vm(Function) ->
    Arguments = midiio_program:vm_arguments(io_lib:format("~s:~s(), halt().", [?MODULE, Function])),
    Elsewhere =
        case os:getenv("MIDIIO_PIPEWIRE") of
            false -> [{"JACK_DEFAULT_SERVER", "midiio-mortal"}];
            %% Between two clients it loses a late period, so they are long.
            _ ->
                [{"XDG_RUNTIME_DIR", midiio_test:scratch_dir()}, {"PIPEWIRE_QUANTUM", "2048/48000"}]
        end,
    VM = midiio_program:start("erl", Arguments, [{env, Elsewhere}]),
    midiio_program:finish(VM).

start_server() ->
    case os:getenv("JACK_DEFAULT_SERVER") of
        false -> midiio_program:start("pipewire", []);
        Name -> midiio_program:start("jackd", ["-n", Name, "-r", "-S", "-d", "dummy", "-p", "256"])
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
            Server = start_server(),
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
    ?assertMatch({0, Lines} when length(Lines) =< 1, in_own_vm(end_with_a_dead_server)),
    ?assertMatch({0, [<<"midiio: the VM ended", _/binary>>]}, in_own_vm(end_with_a_frozen_server)).

end_with_a_dead_server() -> end_after('KILL').

end_with_a_frozen_server() -> end_after('STOP').

%% The shell kills the server when this VM has gone.
end_after(Signal) ->
    {_, OsPid, _} = Server = start_server(),
    midiio_program:start("sh", ["-c", lists:concat(["read -r _; kill -KILL ", OsPid])]),
    eventually(fun() -> element(1, midiio:inputs(#{backend => jack})) =:= ok end),
    {_, Out} = pair(jack, #{active => false}, #{}),
    spawn(fun() -> midiio_test:flood(Out) end),
    midiio_program:signal(Server, Signal).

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
            Server = start_server(),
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
