%% @private What the player, the recorder and the clock share: starting, and playing to a track.
-module(midiio_service).

-export([settings/3, start_link/2, child_spec/3, open_track/1, check_output/1]).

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

-spec child_spec(module(), map(), map()) -> supervisor:child_spec().
child_spec(Module, Spec, Settings) ->
    Start = {Module, start_link, [Spec]},
    #{id => maps:get(name, Settings, Module), start => Start, restart => transient}.

%% The caller also hears when a supervised output comes back.
-spec open_track(midiio:output()) -> {ok, midiio:track()} | {error, midiio:reason()}.
open_track(Out) ->
    _ = is_reference(Out) orelse midiio:subscribe(Out),
    midiio:open_track(Out).

-spec check_output(term()) -> ok.
check_output(Out) ->
    _ = midiio:info(Out),
    ok.
