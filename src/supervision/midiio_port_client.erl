%% @private Calls on a supervised port, on this node or another. None passes through its process.
-module(midiio_port_client).

-export([call/3, with_port/2, info/1, state/1, name/1, names/0, remote/2]).

%% Calls a function of outputs with the server's port as the first argument.
-spec call(term(), atom(), [term()]) -> term().
call(Server, Function, Arguments) ->
    case {locate_output(Server), Function, Arguments} of
        {{local, Local}, _, _} ->
            case port(Local) of
                {ok, Port} ->
                    Result = apply(midiio_output, Function, [Port | Arguments]),
                    unless_replaced(Result, Port, Local);
                {error, _} = Error ->
                    midiio_output:check(Function, Arguments),
                    Error
            end;
        {{remote, Node, Remote}, send_at, [Time, Message]} ->
            case midiio_node_clock:convert(Time, Node) of
                {ok, TimeThere} -> remote(Node, there(send_at, [Remote, TimeThere, Message]));
                error -> {error, disconnected}
            end;
        {{remote, Node, Remote}, _, _} ->
            remote(Node, there(Function, [Remote | Arguments]))
    end.

locate_output(Track) when is_reference(Track) -> {remote, node(Track), Track};
locate_output(Server) -> midiio_argument:server(Server).

there(Function, [Track | _] = Arguments) when is_reference(Track) ->
    {midiio_track, at_home, [Function, Arguments]};
there(Function, Arguments) ->
    {midiio, Function, Arguments}.

%% Makes the call on the server's node, with its port or else its name.
-spec with_port(term(), fun((term()) -> {module(), atom(), [term()]})) -> term().
with_port(Server, Call) ->
    case midiio_argument:server(Server) of
        {local, Local} ->
            case port(Local) of
                {ok, Port} ->
                    {Module, Function, Arguments} = Call(Port),
                    unless_replaced(apply(Module, Function, Arguments), Port, Local);
                {error, _} = Error ->
                    Error
            end;
        {remote, Node, Remote} ->
            remote(Node, Call(Remote))
    end.

-spec info(term()) -> #{atom() => term()}.
info(Server) ->
    Call = fun
        (Port) when is_reference(Port) -> {midiio_owner, info, [Port]};
        (Remote) -> {midiio, info, [Remote]}
    end,
    case with_port(Server, Call) of
        {error, disconnected} -> #{state => disconnected, open => true, connected => false};
        {error, _} -> #{state => not_found, open => false, connected => false};
        Info -> Info
    end.

-spec state(term()) -> connected | disconnected.
state(Server) ->
    case info(Server) of
        #{connected := true} -> connected;
        #{} -> disconnected
    end.

%% The name that outlives the process.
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

-spec names() -> [atom()].
names() -> [Name || Name <- registered(), Pid <- [whereis(Name)], is_pid(Pid), is_server(Pid)].

port(Name) when is_atom(Name) ->
    case whereis(Name) of
        Pid when is_pid(Pid) -> port(Pid);
        _ -> {error, not_open}
    end;
port(Pid) ->
    case midiio_nif:served_by(Pid) of
        nil -> {error, absence(Pid)};
        Port -> {ok, Port}
    end.

absence(Pid) ->
    case is_server(Pid) of
        true -> disconnected;
        false -> not_open
    end.

is_server(Pid) -> proc_lib:translate_initial_call(Pid) =:= {midiio_port, init, 1}.

%% The server closes a port whose device has gone, and a call may fall into that moment.
unless_replaced({error, not_open}, Port, Local) ->
    case port(Local) of
        {ok, Port} -> {error, not_open};
        {ok, _} -> {error, disconnected};
        {error, _} = Error -> Error
    end;
unless_replaced(Result, _, _) ->
    Result.

-spec remote(node(), {module(), atom(), [term()]}) -> term().
remote(Node, {Module, Function, Arguments}) ->
    try
        erpc:call(Node, Module, Function, Arguments)
    catch
        error:{erpc, noconnection} -> {error, disconnected};
        error:{exception, undef, _} -> {error, not_open};
        error:{exception, Reason, Stack} -> erlang:raise(error, Reason, Stack)
    end.
