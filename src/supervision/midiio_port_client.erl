%% @private Runs the calls that name a supervised port, on this node or on another one.
%%
%% In this module a server is a `midiio_port' process, and a port is the NIF resource that the
%% server has open. Only a change of its settings passes through the server's process. For any
%% other call on a local server, the caller asks the NIF for the server's current port and uses it
%% directly. For a remote server, the same call is made on the server's node with `erpc'.
-module(midiio_port_client).

-export([call/3, with_port/2, setopts/2, retarget/2]).
-export([info/1, state/1, name/1, names/0, remote/2]).

%% Calls a function of `midiio_output' on a supervised output, or on a track of another node. A
%% track is a reference from `midiio:open_track/2'. The calls on a local track don't come here.
-spec call(term(), atom(), [term()]) -> term().
call(Server, Function, Arguments) ->
    case locate_output(Server) of
        {local, Local} -> call_local(Local, Function, Arguments);
        {remote, Node, Output} -> call_remote(Node, Output, Function, Arguments)
    end.

locate_output(Track) when is_reference(Track) -> {remote, node(Track), Track};
locate_output(Server) -> midiio_argument:server(Server).

call_local(Server, Function, Arguments) ->
    case current_port(Server) of
        {ok, Port} ->
            Result = apply(midiio_output, Function, [Port | Arguments]),
            translate_not_open(Result, Port, Server);
        {error, _} = Error ->
            %% Bad arguments raise `badarg' whether or not the device is connected.
            midiio_output:check(Function, Arguments),
            Error
    end.

%% Each node has its own monotonic clock. The conversion fails if the node can't be reached.
call_remote(Node, Output, send_at, [Time, Message]) ->
    case midiio_node_clock:convert(Time, Node) of
        {ok, RemoteTime} -> remote(Node, remote_mfa(Output, send_at, [RemoteTime, Message]));
        error -> {error, disconnected}
    end;
call_remote(Node, Output, Function, Arguments) ->
    remote(Node, remote_mfa(Output, Function, Arguments)).

%% `midiio_track:at_home/2' runs a call on the node where the track was opened.
remote_mfa(Track, Function, Arguments) when is_reference(Track) ->
    {midiio_track, at_home, [Function, [Track | Arguments]]};
remote_mfa(Server, Function, Arguments) ->
    {midiio, Function, [Server | Arguments]}.

%% Applies the `{Module, Function, Arguments}' that `MakeMfa' returns, on the server's node.
%% `MakeMfa' is given the port of a local server, or the name or pid of a remote one. Unlike
%% `call/3', this also serves inputs, and checks no arguments while the device is disconnected.
-spec with_port(term(), fun((term()) -> {module(), atom(), [term()]})) -> term().
with_port(Server, MakeMfa) ->
    case midiio_argument:server(Server) of
        {local, Local} ->
            case current_port(Local) of
                {ok, Port} ->
                    {Module, Function, Arguments} = MakeMfa(Port),
                    translate_not_open(apply(Module, Function, Arguments), Port, Local);
                {error, _} = Error ->
                    Error
            end;
        {remote, Node, Remote} ->
            remote(Node, MakeMfa(Remote))
    end.

-spec setopts(term(), term()) -> ok | {error, not_open | disconnected}.
setopts(Server, Options) ->
    case midiio_argument:server(Server) of
        {local, Local} -> request(Local, {setopts, check_input_change(Options)});
        {remote, Node, Remote} -> remote(Node, {midiio, setopts, [Remote, Options]})
    end.

check_input_change(Options) ->
    case midiio_options:check(setopts, Options) of
        #{active := Active} when Active =/= true ->
            midiio_error:badarg(Options, <<"a supervised input is always active">>);
        Checked ->
            maps:remove(active, Checked)
    end.

%% The target is checked in the caller, so that a bad one doesn't crash the server.
-spec retarget(term(), term()) -> ok | {error, not_open | disconnected}.
retarget(Server, Given) ->
    Target = midiio_redaction:options(Given),
    _ = midiio_target:check(Target),
    case midiio_argument:server(Server) of
        {local, Local} -> request(Local, {retarget, Target, backend_of(Target)});
        {remote, Node, Remote} -> remote(Node, {midiio_port, retarget, [Remote, Target]})
    end.

%% A listed port brings its backend, and the `mdns' with which it was found.
backend_of(#{backend := _} = Port) ->
    midiio_options:check(backend, maps:with([backend, mdns], Port));
backend_of(_) ->
    unchanged.

request(Name, Request) when is_atom(Name) ->
    case whereis(Name) of
        Pid when is_pid(Pid) -> request(Pid, Request);
        _ -> {error, not_open}
    end;
request(Pid, Request) ->
    try is_server(Pid) andalso gen_server:call(Pid, Request, infinity) of
        false -> {error, not_open};
        Reply -> Reply
    catch
        exit:{Reason, {gen_server, call, _}} when Reason =/= calling_self -> {error, not_open}
    end.

%% A server counts as `open' for as long as it runs, whether or not its device is connected.
-spec info(term()) -> #{atom() => term()}.
info(Server) ->
    Info = port_info(Server),
    case midiio_argument:server(Server) of
        {local, Local} -> add_totals(name(Local), Info);
        {remote, _, _} -> Info
    end.

add_totals({ok, {Name, _}}, #{open := true} = Info) ->
    case midiio_port_table:lookup(Name) of
        #{direction := Direction, totals := Totals} ->
            maps:merge(idle_info(Direction), Info#{totals => Totals});
        none ->
            Info
    end;
add_totals(_, Info) ->
    Info.

%% What a server without a device can still say. A status line may read these at any time.
idle_info(input) -> #{direction => input};
idle_info(output) -> #{direction => output, sounding => [], max_lateness => 0}.

port_info(Server) ->
    Disconnected = #{state => disconnected, open => true, connected => false},
    case with_port(Server, fun info_mfa/1) of
        {error, disconnected} -> Disconnected;
        %% The server closed this port just after it was looked up.
        #{open := false, owner := _} -> Disconnected;
        {error, _} -> #{state => not_found, open => false, connected => false};
        Info -> Info
    end.

info_mfa(Port) when is_reference(Port) -> {midiio_owner, info, [Port]};
info_mfa(RemoteServer) -> {midiio, info, [RemoteServer]}.

-spec state(term()) -> connected | disconnected.
state(Server) ->
    case port_info(Server) of
        #{connected := true} -> connected;
        #{} -> disconnected
    end.

%% Returns the server's registered name and its node, which unlike its pid survive a restart.
-spec name(term()) -> {ok, {atom(), node()}} | {error, not_open | disconnected}.
name(Server) ->
    case midiio_argument:server(Server) of
        {local, Name} when is_atom(Name) ->
            {ok, {Name, node()}};
        {remote, Node, Name} when is_atom(Name) ->
            {ok, {Name, Node}};
        {remote, Node, Pid} ->
            remote(Node, {?MODULE, name, [Pid]});
        {local, Pid} ->
            case is_server(Pid) andalso process_info(Pid, registered_name) of
                {registered_name, Name} -> {ok, {Name, node()}};
                _ -> {error, not_open}
            end
    end.

%% Returns the names of the supervised ports on this node.
-spec names() -> [atom()].
names() -> [Name || Name <- registered(), is_server(whereis(Name))].

%% Calls a function on another node. An unreachable node gives `disconnected', like a missing
%% device. A node without midiio raises `undef', which gives `not_open', like a missing server.
-spec remote(node(), {module(), atom(), [term()]}) -> term().
remote(Node, {Module, Function, Arguments}) ->
    try
        erpc:call(Node, Module, Function, Arguments)
    catch
        error:{erpc, noconnection} -> {error, disconnected};
        %% The node is shutting down, and has killed the process that made the call.
        exit:{signal, _} -> {error, disconnected};
        error:{exception, undef, _} -> {error, not_open};
        error:{exception, Reason, Stack} -> erlang:raise(error, Reason, Stack)
    end.

current_port(Name) when is_atom(Name) ->
    case whereis(Name) of
        Pid when is_pid(Pid) -> current_port(Pid);
        _ -> {error, not_open}
    end;
current_port(Pid) ->
    case midiio_nif:supervised_port(Pid) of
        nil -> {error, reason_for_no_port(Pid)};
        Port -> {ok, Port}
    end.

reason_for_no_port(Pid) ->
    case is_server(Pid) of
        true -> disconnected;
        false -> not_open
    end.

is_server(Pid) when is_pid(Pid) -> proc_lib:translate_initial_call(Pid) =:= {midiio_port, init, 1};
is_server(_) -> false.

%% A server closes its port when the device goes. If that happened between the lookup and the call,
%% the caller should get `disconnected' rather than `not_open'.
translate_not_open({error, not_open}, UsedPort, Server) ->
    case current_port(Server) of
        {ok, Current} when Current =:= UsedPort -> {error, not_open};
        {ok, _NewPort} -> {error, disconnected};
        {error, _} = Error -> Error
    end;
translate_not_open(Result, _, _) ->
    Result.
