%% @private A process that watches the timeline of a clock or a player, which is called the source.
%% It works for a player that follows a clock, or for a recorder, which is called the owner.
%%
%% The watcher passes on each change with the call `{timeline_changed, Timeline}', which the owner
%% must answer. Only the recent part of the timeline is sent. If the source goes, the owner gets the
%% call `timeline_lost', and the watcher keeps looking for a process with the source's name.
%%
%% A clock may be on another node, and its times are then converted. A player may not, because its
%% timeline refers to songs in the memory of its own node.
-module(midiio_timeline_watcher).
-behaviour(gen_server).

-export([start/2, fetch/2]).
-export([init/1, handle_call/3, handle_cast/2, handle_info/2]).

-export_type([request/0]).

%% A clock answers at once, unless it is waiting for an output or its node is frozen.
-define(CALL_TIMEOUT_MS, 5000).
%% The delay before looking for the source again doubles from the first value to the second.
-define(MIN_DELAY_MS, 10).
-define(MAX_DELAY_MS, 500).
%% The clocks of two nodes drift apart, so even a timeline that doesn't change is converted again.
-define(CONVERT_AGAIN_MS, 5000).

-type kind() :: clock | player.
%% What the source is asked. With a pid, that process is also sent every later plan.
-type request() :: {timeline, kind(), pid() | none}.
-type result() ::
    {ok, midiio_timeline:timeline()}
    | {error, noproc | not_a_clock | not_a_player | not_local | schedule_full}.

-record(state, {
    owner :: pid(),
    source :: gen_server:server_ref(),
    kind :: kind(),
    %% A source on another node while it runs, with its last timeline in the time of that node.
    remote = none :: {pid(), midiio_timeline:timeline()} | none
}).

%% The caller is the owner. Returns the whole timeline. The watcher is linked to the owner, and also
%% ends when the owner exits normally.
-spec start(kind(), gen_server:server_ref()) -> result().
start(Kind, Source) ->
    State = #state{owner = self(), source = Source, kind = Kind},
    {ok, Watcher} = gen_server:start(?MODULE, State, []),
    case gen_server:call(Watcher, attach, infinity) of
        {ok, _} = Attached ->
            link(Watcher),
            Attached;
        {error, _} = Error ->
            Error
    end.

%% Returns the recent part of the timeline now, including any change that is still on its way.
-spec fetch(kind(), gen_server:server_ref()) -> result().
fetch(Kind, Source) ->
    case ask(Source, {timeline, Kind, none}) of
        {ok, _, _, Local} -> {ok, Local};
        {error, _} = Error -> Error
    end.

%% Returns the source's pid, and its timeline both as it was sent and in this node's time.
ask(Source, {_, Kind, _} = Request) ->
    try gen_server:call(Source, Request, ?CALL_TIMEOUT_MS) of
        {ok, Pid, _} when Kind =:= player, node(Pid) =/= node() ->
            {error, not_local};
        {ok, Pid, Timeline} ->
            case to_local_time(Pid, Timeline) of
                {ok, Local} -> {ok, Pid, Timeline, Local};
                error -> {error, noproc}
            end;
        {error, _} = Error ->
            Error
    catch
        exit:{_, {gen_server, call, _}} -> {error, noproc}
    end.

to_local_time(Pid, Timeline) when node(Pid) =:= node() ->
    {ok, Timeline};
to_local_time(Pid, Timeline) ->
    %% The other node's time at our time 0 is the offset between the two clocks.
    case midiio_node_clock:convert(0, node(Pid)) of
        {ok, Offset} -> {ok, midiio_timeline:shift(-Offset, Timeline)};
        error -> error
    end.

-spec init(#state{}) -> {ok, #state{}}.
init(#state{owner = Owner} = State) ->
    _ = monitor(process, Owner),
    {ok, State}.

-spec handle_call(attach, gen_server:from(), #state{}) ->
    {reply, result(), #state{}, timeout()} | {stop, normal, result(), #state{}}.
handle_call(attach, _, Before) ->
    case attach(Before) of
        {ok, Timeline, State} -> {reply, {ok, Timeline}, State, timeout(State)};
        {error, _} = Error -> {stop, normal, Error, Before}
    end.

-spec handle_cast(term(), #state{}) -> {noreply, #state{}, timeout()}.
handle_cast(_, State) -> noreply(State).

-spec handle_info(term(), #state{}) -> {noreply, #state{}, timeout()} | {stop, normal, #state{}}.
handle_info({plan, Source, #{timeline := Timeline}}, State) ->
    pass_on(Source, Timeline, State),
    midiio_recipient:acknowledge(Source),
    noreply(remember(Source, Timeline, State));
handle_info(timeout, #state{remote = {Source, Timeline}} = State) ->
    pass_on(Source, Timeline, State),
    noreply(State);
handle_info({'DOWN', _, process, Owner, _}, #state{owner = Owner} = State) ->
    {stop, normal, State};
handle_info({'DOWN', _, process, _, Reason}, #state{source = Source} = State) ->
    notify_owner(timeline_lost, State),
    %% A pid never comes back, unless it is only the connection to its node that was lost.
    case is_pid(Source) andalso Reason =/= noconnection of
        true -> ok;
        false -> retry_after(?MIN_DELAY_MS)
    end,
    noreply(State#state{remote = none});
handle_info({retry, Delay}, Before) ->
    case attach(Before) of
        {ok, Timeline, State} ->
            notify_owner({timeline_changed, Timeline}, State),
            noreply(State);
        {error, _} ->
            retry_after(min(2 * Delay, ?MAX_DELAY_MS)),
            noreply(Before)
    end;
handle_info(_, State) ->
    noreply(State).

noreply(State) -> {noreply, State, timeout(State)}.

timeout(#state{remote = none}) -> infinity;
timeout(#state{}) -> ?CONVERT_AGAIN_MS.

attach(#state{source = Source, kind = Kind} = State) ->
    case ask(Source, {timeline, Kind, self()}) of
        {ok, Pid, Timeline, Local} ->
            _ = monitor(process, Pid),
            {ok, Local, remember(Pid, midiio_timeline:recent(Timeline), State)};
        {error, _} = Error ->
            Error
    end.

remember(Source, Timeline, State) ->
    case node(Source) =/= node() andalso midiio_timeline:is_running(Timeline) of
        true -> State#state{remote = {Source, Timeline}};
        false -> State#state{remote = none}
    end.

pass_on(Source, Timeline, State) ->
    case to_local_time(Source, Timeline) of
        {ok, Local} -> notify_owner({timeline_changed, Local}, State);
        %% The source's node is down, and the monitor is about to say so.
        error -> ok
    end.

retry_after(Delay) ->
    _ = erlang:send_after(Delay, self(), {retry, Delay}),
    ok.

notify_owner(Change, #state{owner = Owner}) ->
    try
        gen_server:call(Owner, Change, infinity)
    catch
        %% The owner has exited, and its monitor is about to end this process.
        exit:{_, {gen_server, call, _}} -> ok
    end.
