%% @private What the player, the recorder and the clock share: starting, and playing to a track.
-module(midiio_service).

-export([settings/3, start_link/2, child_spec/3, open_track/2, check_output/1]).
-export([call/2, stop/1]).

%% Takes the keys that must be there out of a spec, and checks the rest as options.
-spec settings(midiio_options:context(), [atom()], term()) -> map().
settings(Context, Needed, Spec) ->
    (is_map(Spec) andalso Needed -- maps:keys(Spec) =:= []) orelse
        midiio_error:badarg(Spec, "a ~s needs a map with the keys ~w", [Context, Needed]),
    maps:merge(midiio_options:check(Context, maps:without(Needed, Spec)), maps:with(Needed, Spec)).

%% The new process opens its ports at `{open, Settings}'. If that fails, the caller lives on.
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
call(Server, Request) -> gen_server:call(checked_server(Server), Request, infinity).

-spec stop(term()) -> ok.
stop(Server) -> gen_server:stop(checked_server(Server)).

checked_server(Server) when is_pid(Server); is_atom(Server) -> Server;
checked_server({global, _} = Server) -> Server;
checked_server({via, Module, _} = Server) when is_atom(Module) -> Server;
checked_server({Name, Node} = Server) when is_atom(Name), is_atom(Node) -> Server;
checked_server(Other) -> midiio_error:badarg(Other, <<"not a process's pid or name">>).

-spec child_spec(module(), map(), map()) -> supervisor:child_spec().
child_spec(Module, Spec, Settings) ->
    Start = {Module, start_link, [Spec]},
    #{id => maps:get(name, Settings, Module), start => Start, restart => transient}.

%% The caller also hears when a supervised output comes back.
-spec open_track(midiio:output(), midiio:track_options()) ->
    {ok, midiio:track()} | {error, midiio:reason()}.
open_track(Out, Options) ->
    _ = is_reference(Out) orelse midiio:subscribe(Out),
    midiio:open_track(Out, Options).

-spec check_output(term()) -> ok.
check_output(Out) ->
    _ = midiio:info(Out),
    ok.
