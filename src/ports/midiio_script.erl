%% @private Outputs of an Elixir script. Its process exits just before the VM halts, and that must
%% end them as `halt()' does, and not as an owner's exit.
-module(midiio_script).

-export([runner/0, see_to/2]).
-export([watch/2, on_exit/2]).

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
    _ = proc_lib:spawn(?MODULE, watch, [[Script, Runner], {Port, Script}]),
    ok.

%% Waits for the processes to exit in turn. It hibernates meanwhile, so that it runs no code of this
%% module and survives a reload.
-spec watch([pid(), ...], {reference(), pid()}) -> no_return().
watch([Pid | Later], Output) ->
    _ = monitor(process, Pid),
    proc_lib:hibernate(?MODULE, on_exit, [Later, Output]).

-spec on_exit([pid()], {reference(), pid()}) -> ok | {error, term()}.
on_exit(Later, Output) ->
    receive
        {'DOWN', _, process, _, Reason} when
            Later =/= [], Reason =:= normal orelse Reason =:= noproc
        ->
            watch(Later, Output);
        {'DOWN', _, process, _, _} ->
            close_unless_handed_over(Output)
    end.

close_unless_handed_over({Port, Script}) ->
    case midiio_nif:info(Port) of
        #{owner := Script} -> midiio_nif:close(Port, abandoned, make_ref());
        #{} -> ok
    end.
