%% @private What the servers `midiio_player', `midiio_recorder' and `midiio_clock' share: checking
%% their specs, starting them, calling them, and their time-outs.
%%
%% A server opens its ports in `init/1', so a call that is made by name meanwhile waits until it is
%% ready. `init/1' returns `{ok, State}', or the result of `init_failed/2'.
-module(midiio_service).

-export([settings/3, start_link/2, init_failed/2, child_spec/3]).
-export([call/2, stop/1, notify/2, start_time/1, now_ns/0, timeout_until/1]).

-export_type([name/0]).

-define(NS_PER_MS, 1000000).
%% The longest time-out that `receive' accepts.
-define(MAX_TIMEOUT_MS, 16#FFFFFFFF).

-type name() :: atom() | {global, term()} | {via, module(), term()}.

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

%% Passes the settings to `Module:init/1', with the caller's pid added as `starter'.
-spec start_link(module(), map()) -> {ok, pid()} | {error, term()}.
start_link(Module, Settings) ->
    case start_server(Module, Settings#{starter => self()}) of
        {error, {shutdown, {init_failed, Pid, Reason}}} ->
            %% OTP 25 returns before the process has exited.
            Monitor = monitor(process, Pid),
            receive
                {'DOWN', Monitor, _, _, _} -> {error, Reason}
            end;
        {error, _} = Error ->
            Error;
        {ok, Pid} ->
            {ok, Pid}
    end.

start_server(Module, #{name := Name} = Settings) when is_atom(Name) ->
    gen_server:start_link({local, Name}, Module, Settings, []);
start_server(Module, #{name := Name} = Settings) ->
    gen_server:start_link(Name, Module, Settings, []);
start_server(Module, Settings) ->
    gen_server:start_link(Module, Settings, []).

%% Returns what `init/1' must return for `start_link/2' to give `{error, Reason}'. Without the link
%% the caller gets no exit signal, and the reason `{shutdown, _}' is not logged as a crash.
-spec init_failed(term(), #{starter := pid(), atom() => term()}) -> {stop, {shutdown, term()}}.
init_failed(Reason, #{starter := Starter}) ->
    unlink(Starter),
    {stop, {shutdown, {init_failed, self(), Reason}}}.

-spec call(term(), term()) -> term().
call(Server, Request) -> gen_server:call(check_server(Server), Request, infinity).

-spec stop(term()) -> ok.
stop(Server) -> gen_server:stop(check_server(Server)).

%% Sends a message to the process that the option `notify' names.
-spec notify(pid() | atom(), term()) -> ok.
notify(Process, Message) ->
    try
        Process ! Message,
        ok
    catch
        %% No process has that name just now.
        error:badarg -> ok
    end.

check_server(Server) when is_pid(Server); is_atom(Server) -> Server;
check_server({global, _} = Server) -> Server;
check_server({via, Module, _} = Server) when is_atom(Module) -> Server;
check_server({Name, Node} = Server) when is_atom(Name), is_atom(Node) -> Server;
check_server(Other) -> midiio_error:badarg(Other, <<"not a process's pid or name">>).

-spec child_spec(module(), map(), map()) -> supervisor:child_spec().
child_spec(Module, Spec, Settings) ->
    Start = {Module, start_link, [Spec]},
    #{id => maps:get(name, Settings, Module), start => Start, restart => transient}.

%% Checks the options of a command that starts playing, and returns the time that they give.
-spec start_time(term()) -> midiio:time() | now.
start_time(Options) ->
    case midiio_options:check(start, Options) of
        #{at := Time} -> midiio_argument:time(Time);
        #{} -> now
    end.

-spec now_ns() -> midiio:time().
now_ns() -> erlang:monotonic_time(nanosecond).

%% Returns the time-out for a `gen_server' that has something to do at a monotonic time.
-spec timeout_until(midiio:time() | infinity) -> timeout().
timeout_until(infinity) ->
    infinity;
timeout_until(Time) ->
    Left = Time - now_ns(),
    min(?MAX_TIMEOUT_MS, max(0, (Left + ?NS_PER_MS - 1) div ?NS_PER_MS)).
