%% @private Owns a track on behalf of a process on another node.
%%
%% The NIF can only monitor local processes. A keeper exits when the remote owner exits or its node
%% is cut off, and the track then closes as any track does whose owner has gone.
-module(midiio_track_keeper).
-behaviour(gen_server).

-export([open/2, real_owner/1, stop/1]).
-export([init/1, handle_call/3, handle_cast/2, handle_info/2]).

-type opening() :: {ok, reference()} | {error, midiio:reason()}.

%% Starts a keeper for `Owner', and calls `OpenTrack' in it.
-spec open(pid(), fun(() -> opening())) -> opening().
open(Owner, OpenTrack) ->
    {ok, Keeper} = gen_server:start(?MODULE, Owner, []),
    call(Keeper, {open, OpenTrack}, {error, not_open}).

%% The process that `Pid' stands for. That is `Pid' itself, unless it is a keeper.
-spec real_owner(pid()) -> pid().
real_owner(Pid) ->
    case is_keeper(Pid) of
        true -> call(Pid, owner, Pid);
        false -> Pid
    end.

%% Does nothing if `Pid' is not a keeper.
-spec stop(pid()) -> ok.
stop(Pid) ->
    case is_keeper(Pid) of
        true -> gen_server:cast(Pid, stop);
        false -> ok
    end.

is_keeper(Pid) -> proc_lib:translate_initial_call(Pid) =:= {?MODULE, init, 1}.

%% The owner can go at any moment, and the keeper with it.
call(Keeper, Request, IfGone) ->
    try
        gen_server:call(Keeper, Request, infinity)
    catch
        exit:{_, {gen_server, call, _}} -> IfGone
    end.

-spec init(pid()) -> {ok, pid()}.
init(Owner) ->
    _ = monitor(process, Owner),
    {ok, Owner}.

-spec handle_call(owner | {open, fun(() -> opening())}, gen_server:from(), pid()) ->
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
