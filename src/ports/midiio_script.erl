%% @private Decides when the outputs of an Elixir script close.
%%
%% A port normally closes when its owner exits. A script's process exits just before the VM halts,
%% and its outputs must then be flushed as they are by `halt()', and not abandoned. So the NIF
%% ignores the exit of such an owner, and a watcher process from this module closes the output only
%% if the script fails or the VM keeps running.
-module(midiio_script).

-export([runner/0, start_watcher/2]).
%% The watcher's entry points.
-export([watch/2, on_exit/2]).

%% If the caller is an Elixir script, returns the process that started it and waits for it.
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

%% Starts the watcher for an output of the calling script. It closes the port if the script exits
%% abnormally, or if `Runner' exits after it, which shows that the VM has not halted.
-spec start_watcher(Port :: reference(), Runner :: pid()) -> ok.
start_watcher(Port, Runner) ->
    Script = self(),
    _ = proc_lib:spawn(?MODULE, watch, [[Script, Runner], {Port, Script}]),
    ok.

%% Waits for each of the processes to exit, in order. The watcher hibernates meanwhile, so it runs
%% no code of this module and survives a reload.
-spec watch([pid(), ...], {Port :: reference(), Script :: pid()}) -> no_return().
watch([Pid | Remaining], Output) ->
    _ = monitor(process, Pid),
    proc_lib:hibernate(?MODULE, on_exit, [Remaining, Output]).

-spec on_exit([pid()], {Port :: reference(), Script :: pid()}) -> ok | {error, term()}.
on_exit(Remaining, Output) ->
    receive
        {'DOWN', _, process, _, Reason} when
            Remaining =/= [], Reason =:= normal orelse Reason =:= noproc
        ->
            watch(Remaining, Output);
        {'DOWN', _, process, _, _} ->
            close_unless_transferred(Output)
    end.

close_unless_transferred({Port, Script}) ->
    case midiio_nif:info(Port) of
        #{owner := Script} -> midiio_nif:close(Port, abandoned, make_ref());
        #{} -> ok
    end.
