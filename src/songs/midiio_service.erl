%% @private What the servers `midiio_player', `midiio_recorder' and `midiio_clock' share: checking
%% their specs, starting them, calling them, and opening a track to play on.
%%
%% A server starts in the state `closed', and opens its ports when it gets `{open, Settings}'. If it
%% opened them in `init/1', a failure would also kill the linked caller.
-module(midiio_service).

-export([settings/3, start_link/2, child_spec/3, open_track/2, check_output/1]).
-export([call/2, stop/1]).

%% Checks that a spec has the required keys, whose values the caller checks itself. The other keys
%% are options, which are checked and get their defaults here.
-spec settings(midiio_options:context(), [atom()], term()) -> map().
settings(Context, Required, Spec) ->
    case is_map(Spec) andalso Required -- maps:keys(Spec) of
        [] ->
            Options = midiio_options:check(Context, maps:without(Required, Spec)),
            maps:merge(Options, maps:with(Required, Spec));
        _ ->
            midiio_error:badarg(Spec, "a ~s needs a map with the keys ~w", [Context, Required])
    end.

-spec start_link(module(), map()) -> {ok, pid()} | {error, term()}.
start_link(Module, Settings) ->
    Started =
        case Settings of
            #{name := Name} -> gen_server:start_link({local, Name}, Module, [], []);
            #{} -> gen_server:start_link(Module, [], [])
        end,
    case Started of
        {ok, Pid} -> open(Pid, Settings);
        {error, _} = Error -> Error
    end.

open(Pid, Settings) ->
    case gen_server:call(Pid, {open, Settings}, infinity) of
        ok ->
            {ok, Pid};
        {error, _} = Error ->
            unlink(Pid),
            gen_server:stop(Pid),
            Error
    end.

-spec call(term(), term()) -> term().
call(Server, Request) -> gen_server:call(check_server(Server), Request, infinity).

-spec stop(term()) -> ok.
stop(Server) -> gen_server:stop(check_server(Server)).

check_server(Server) when is_pid(Server); is_atom(Server) -> Server;
check_server({global, _} = Server) -> Server;
check_server({via, Module, _} = Server) when is_atom(Module) -> Server;
check_server({Name, Node} = Server) when is_atom(Name), is_atom(Node) -> Server;
check_server(Other) -> midiio_error:badarg(Other, <<"not a process's pid or name">>).

-spec child_spec(module(), map(), map()) -> supervisor:child_spec().
child_spec(Module, Spec, Settings) ->
    Start = {Module, start_link, [Spec]},
    #{id => maps:get(name, Settings, Module), start => Start, restart => transient}.

%% For a supervised output this also subscribes, so that the caller learns when its device is back.
-spec open_track(midiio:output(), midiio:track_options()) ->
    {ok, midiio:track()} | {error, midiio:reason()}.
open_track(Out, Options) when is_reference(Out) ->
    midiio:open_track(Out, Options);
open_track(Server, Options) ->
    case midiio:subscribe(Server) of
        ok -> midiio:open_track(Server, Options);
        {error, _} = Error -> Error
    end.

%% Raises `badarg' in the caller, before a process is started, if the term can't be an output.
-spec check_output(term()) -> ok.
check_output(Out) ->
    _ = midiio:info(Out),
    ok.
