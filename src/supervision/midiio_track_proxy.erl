%% @private A process that owns a track (`midiio:open_track/2') for a process on another node.
%%
%% The NIF can only monitor local processes. A proxy exits when the remote owner exits or its node
%% is disconnected, and the track then closes like any track whose owner has exited. The state of
%% the server is the pid of the remote owner.
-module(midiio_track_proxy).
-behaviour(gen_server).

-export([open/2, real_owner/1, stop/1]).
-export([init/1, handle_call/3, handle_cast/2, handle_info/2]).

-type open_result() :: {ok, reference()} | {error, midiio:reason()}.

%% Starts a proxy for `Owner', and calls `OpenTrack' in it.
-spec open(pid(), fun(() -> open_result())) -> open_result().
open(Owner, OpenTrack) ->
    {ok, Proxy} = gen_server:start(?MODULE, Owner, []),
    call(Proxy, {open, OpenTrack}, {error, not_open}).

%% Returns the remote owner if `Pid' is a living proxy, and otherwise `Pid' itself.
-spec real_owner(pid()) -> pid().
real_owner(Pid) ->
    case is_proxy(Pid) of
        true -> call(Pid, owner, Pid);
        false -> Pid
    end.

%% Stops `Pid' if it is a proxy, and otherwise does nothing.
-spec stop(pid()) -> ok.
stop(Pid) ->
    case is_proxy(Pid) of
        true -> gen_server:cast(Pid, stop);
        false -> ok
    end.

is_proxy(Pid) -> proc_lib:translate_initial_call(Pid) =:= {?MODULE, init, 1}.

%% The owner can exit at any moment, and the proxy exits with it.
call(Proxy, Request, ResultIfExited) ->
    try
        gen_server:call(Proxy, Request, infinity)
    catch
        exit:{_, {gen_server, call, _}} -> ResultIfExited
    end.

-spec init(pid()) -> {ok, pid()}.
init(Owner) ->
    _ = monitor(process, Owner),
    {ok, Owner}.

-spec handle_call(owner | {open, fun(() -> open_result())}, gen_server:from(), pid()) ->
    {reply, term(), pid()} | {stop, normal, {error, midiio:reason()}, pid()}.
handle_call({open, OpenTrack}, _, Owner) ->
    case OpenTrack() of
        {ok, _} = Opened -> {reply, Opened, Owner};
        {error, _} = Error -> {stop, normal, Error, Owner}
    end;
handle_call(owner, _, Owner) ->
    {reply, Owner, Owner}.

-spec handle_cast(stop, pid()) -> {stop, normal, pid()}.
handle_cast(stop, Owner) -> {stop, normal, Owner}.

-spec handle_info(term(), pid()) -> {noreply, pid()} | {stop, normal, pid()}.
handle_info({'DOWN', _, process, Owner, _}, Owner) -> {stop, normal, Owner};
handle_info(_, Owner) -> {noreply, Owner}.
