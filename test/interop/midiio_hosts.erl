%% Builds small networks for the tests in this folder, which run under scripts/with-network.
%%
%% A host is a network namespace, and is known by its name. `start_vm/1' starts a VM on a host, and
%% `on/2' runs a function there. Hosts last until scripts/with-network ends, and a VM until the case
%% that started it does.
-module(midiio_hosts).

-compile([export_all, nowarn_export_all]).

-define(PARALLEL_CASES, 10).

%% As `midiio_test:cases/2'. The cases mostly wait, so they run in parallel.
cases(Module, Backends) ->
    case os:getenv("MIDIIO_PRIVATE_NETWORK") of
        false -> midiio_test:skip(Module, "it runs only under scripts/with-network");
        _ -> {inparallel, ?PARALLEL_CASES, midiio_test:cases(Module, Backends)}
    end.

%%% Hosts and links

new_host() ->
    Host = "host" ++ integer_to_list(erlang:unique_integer([positive])),
    {0, _} = midiio_program:run("ip", ["netns", "add", Host]),
    shell(Host, "ip link set lo up"),
    Host.

%% Returns two hosts that are linked by their interfaces `eth0', with these addresses.
pair(AddressesA, AddressesB) ->
    {A, B} = {new_host(), new_host()},
    connect("eth0", {A, AddressesA}, {B, AddressesB}),
    {A, B}.

pair() -> pair(["10.0.0.1/24"], ["10.0.0.2/24"]).

%% Links two hosts. The interface gets only the given addresses, and they are usable at once.
connect(Interface, {A, _} = EndA, {B, _} = EndB) ->
    shell(A, ["ip link add ", Interface, " type veth peer name ", Interface, " netns ", B]),
    Configure = fun({Host, Addresses}) ->
        shell(Host, [
            ["ip link set ", Interface, " addrgenmode none up\n"],
            [["ip address add ", It, " dev ", Interface, no_duplicate_check(It)] || It <- Addresses]
        ])
    end,
    lists:foreach(Configure, [EndA, EndB]),
    IsUp = fun(Host) ->
        shell(Host, ["cat /sys/class/net/", Interface, "/operstate"]) =:= [<<"up">>]
    end,
    midiio_test:eventually(fun() -> IsUp(A) andalso IsUp(B) end).

no_duplicate_check(Address) ->
    case lists:member($:, Address) of
        true -> " nodad\n";
        false -> "\n"
    end.

%% Adds an nftables rule, in a table of this name, for the packets that arrive at the host (`input')
%% or leave it (`output'). `count/2' tells how many packets have matched.
add_rule(Host, Table, Hook, Match, Verdict) ->
    shell(Host, [
        ["nft 'table inet ", Table, " { chain rules { type filter hook ", Hook, " priority 0; "],
        [Match, " counter ", Verdict, "; }; }'"]
    ]).

count(Host, Table) ->
    Listing = shell(Host, ["nft list table inet ", Table]),
    {match, [Count]} = re:run(Listing, "counter packets (\\d+)", [{capture, [1], binary}]),
    binary_to_integer(Count).

%%% Programs and VMs

%% Runs commands on the host, and returns their output. They must all succeed.
shell(Host, Script) ->
    {0, Lines} = midiio_program:finish(start(Host, ["sh", "-ec", lists:flatten(Script)])),
    Lines.

start(Host, Command) -> midiio_program:start("ip", ["netns", "exec", Host | Command]).

start_vm(Host) ->
    Paths = [filename:dirname(code:which(Module)) || Module <- [midiio, midiio_test, ?MODULE]],
    {ok, Vm, _} = peer:start_link(#{
        connection => standard_io,
        exec => {os:find_executable("ip"), ["netns", "exec", Host, os:find_executable("erl")]},
        args => ["-kernel", "logger_level", "error", "-pa" | Paths],
        wait_boot => 60000
    }),
    true = peer:call(Vm, ?MODULE, start_agent, [], infinity),
    Vm.

%% Returns the function's result, or raises its exception. All functions run in one process of the
%% VM, so a later one can use the ports and the messages of an earlier one. A port is a resource of
%% its VM, so it has to be kept there, in the process dictionary.
on(Vm, Function) -> peer:call(Vm, ?MODULE, ask_agent, [Function], infinity).

start_agent() -> register(?MODULE, spawn(fun run_agent/0)).

ask_agent(Function) ->
    Monitor = monitor(process, ?MODULE),
    ?MODULE ! {?MODULE, self(), Function},
    receive
        {result, Result} -> Result;
        {raised, Class, Reason, Stack} -> erlang:raise(Class, Reason, Stack);
        {'DOWN', Monitor, _, _, Reason} -> exit(Reason)
    end.

run_agent() ->
    receive
        {?MODULE, Caller, Function} ->
            try
                Caller ! {result, Function()}
            catch
                Class:Reason:Stack -> Caller ! {raised, Class, Reason, Stack}
            end
    end,
    run_agent().

%% Opens a listener's input in the VM, and returns its UDP port. The input is kept under its name.
listen(Vm, Name, Options) ->
    on(Vm, fun() ->
        {ok, In} = midiio:open_input({virtual, Name}, Options),
        put(Name, In),
        maps:get(udp_port, midiio:info(In))
    end).

%% Opens an output in one VM, and checks that a message arrives in the other. Returns the address
%% with which the output was in session.
assert_reaches(Caller, Target, Options, Listener) ->
    Message = midiio_test:numbered_message(erlang:unique_integer([positive]) rem 262144),
    Address = on(Caller, fun() ->
        {ok, Out} = midiio:open_output(Target, Options),
        ok = midiio:send(Out, Message),
        #{peers := [#{address := Peer}]} = midiio:info(Out),
        ok = midiio:close(Out),
        Peer
    end),
    await_midi(Listener, Message),
    Address.

await_midi(Vm, Message) ->
    on(Vm, fun() ->
        receive
            {midi, Message} -> ok
        after 30000 -> error({not_received, Message, midiio_test:flush_mailbox()})
        end
    end).

address(Host, UdpPort) -> iolist_to_binary([Host, $:, integer_to_list(UdpPort)]).
