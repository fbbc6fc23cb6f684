%% @private Decides when the outputs of an Elixir script close.
%%
%% A port normally closes when its owner exits. A script's process exits just before the VM halts,
%% and its outputs must then be flushed as they are by `halt()', and not abandoned. So the NIF
%% ignores the exit of such an owner, and a watcher process from this module closes the output only
%% if the script fails or the VM keeps running.
-module(midiio_script).
-behaviour(gen_server).

-export([runner/0, start_watcher/2]).
-export([init/1, handle_call/3, handle_cast/2, handle_info/2]).

-record(watcher, {
    port :: reference(),
    script :: pid(),
    %% The monitor is on the script, and once that has exited normally, on its runner.
    runner :: pid() | monitored,
    monitor :: reference()
}).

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
    {ok, _} = gen_server:start(?MODULE, {Port, self(), Runner}, [{hibernate_after, 0}]),
    ok.

-spec init({reference(), pid(), pid()}) -> {ok, #watcher{}}.
init({Port, Script, Runner}) ->
    Monitor = monitor(process, Script),
    {ok, #watcher{port = Port, script = Script, runner = Runner, monitor = Monitor}}.

-spec handle_call(term(), gen_server:from(), #watcher{}) ->
    {reply, {error, unknown_call}, #watcher{}}.
handle_call(_, _, Watcher) -> {reply, {error, unknown_call}, Watcher}.

-spec handle_cast(term(), #watcher{}) -> {noreply, #watcher{}}.
handle_cast(_, Watcher) -> {noreply, Watcher}.

-spec handle_info(term(), #watcher{}) -> {noreply, #watcher{}} | {stop, normal, #watcher{}}.
handle_info({'DOWN', Monitor, process, _, Reason}, #watcher{monitor = Monitor} = Watcher) ->
    case Watcher of
        #watcher{runner = Runner} when is_pid(Runner), Reason =:= normal orelse Reason =:= noproc ->
            {noreply, Watcher#watcher{runner = monitored, monitor = monitor(process, Runner)}};
        #watcher{} ->
            ok = close_unless_transferred(Watcher),
            {stop, normal, Watcher}
    end;
handle_info(_, Watcher) ->
    {noreply, Watcher}.

close_unless_transferred(#watcher{port = Port, script = Script}) ->
    case midiio_nif:info(Port) of
        #{owner := Script} -> midiio_nif:close(Port, abandoned, make_ref());
        #{} -> ok
    end.
