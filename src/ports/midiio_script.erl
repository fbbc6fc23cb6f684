%% @private Outputs of an Elixir script. Its process exits just before the VM halts, and that must
%% end them as `halt()' does, and not as an owner's exit.
-module(midiio_script).

-export([runner/0, see_to/2]).

%% The process that waits for the caller's script, if the caller is one.
-spec runner() -> pid() | none.
runner() ->
    case process_info(self(), parent) of
        {parent, Parent} when is_pid(Parent), node(Parent) =:= node() ->
            case process_info(Parent, current_function) of
                {current_function, {'Elixir.Kernel.CLI', exec_fun, _}} -> Parent;
                _ -> none
            end;
        _ ->
            none
    end.

%% If the script fails, or the VM goes on after it, the port closes as any orphan does.
-spec see_to(reference(), pid()) -> ok.
see_to(Port, Runner) ->
    Script = self(),
    _ = spawn(fun() ->
        _ = await_exit(Script) =:= normal andalso await_exit(Runner),
        #{owner := Owner} = midiio_nif:info(Port),
        Owner =:= Script andalso midiio_nif:close(Port, abandoned, make_ref())
    end),
    ok.

await_exit(Pid) ->
    Monitor = monitor(process, Pid),
    receive
        {'DOWN', Monitor, _, _, noproc} -> normal;
        {'DOWN', Monitor, _, _, Reason} -> Reason
    end.
