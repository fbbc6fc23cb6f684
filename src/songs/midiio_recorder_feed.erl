%% @private Subscribes to one supervised input on behalf of a recorder, and forwards what arrives as
%% `{feed, Track, Message}'. Each input has its own feed, because a message doesn't always say which
%% input it is from. `Track' is the number of the input's track in the recorded song.
%%
%% A subscription has gaps that no event announces: when the port's process ends, and when the
%% `midiio' application restarts, which forgets all subscribers. The feed monitors both, forwards a
%% `disconnected' event for each such gap, and subscribes again when it can.
%%
%% The feed does less for each message than the port does, so its mailbox stays short.
-module(midiio_recorder_feed).
-behaviour(gen_server).

-export([start_link/2, flush/1]).
-export([init/1, handle_call/3, handle_cast/2, handle_info/2]).

%% How often to look whether the application is back.
-define(RETRY_MS, 20).

%% A registered name. One on this node is kept without the node's name, which changes if
%% distribution is started later.
-type process() :: atom() | {atom(), node()}.

-record(state, {
    recorder :: pid(),
    track :: pos_integer(),
    port :: process(),
    %% Whether a gap has been reported, and nothing since has shown that it is over. One outage can
    %% end several processes, and must count only once.
    is_in_gap = false :: boolean(),
    %% For each monitor: its process, and whether that is known to have been alive.
    monitors = #{} :: #{reference() => {process(), boolean()}}
}).

%% The caller is the recorder. The link is made only after the feed has subscribed, so that a
%% failure sends the caller no exit signal.
-spec start_link(midiio:server(), pos_integer()) -> {ok, pid()} | {error, term()}.
start_link(Server, Track) ->
    case gen_server:start(?MODULE, {self(), Server, Track}, []) of
        {ok, Feed} ->
            link(Feed),
            {ok, Feed};
        {error, {shutdown, Reason}} ->
            {error, Reason};
        {error, _} = Error ->
            Error
    end.

%% Returns when all that the feed had received is in the recorder's mailbox.
-spec flush(pid()) -> ok.
flush(Feed) -> gen_server:call(Feed, flush, infinity).

-spec init({pid(), midiio:server(), pos_integer()}) -> {ok, #state{}} | {stop, {shutdown, term()}}.
init({Recorder, Server, Track}) ->
    _ = monitor(process, Recorder),
    Subscribed =
        case midiio_port_client:name(Server) of
            {ok, {Name, Node}} when Node =:= node() ->
                subscribe(#state{recorder = Recorder, track = Track, port = Name});
            {ok, Remote} ->
                subscribe(#state{recorder = Recorder, track = Track, port = Remote});
            {error, _} = Error ->
                Error
        end,
    case Subscribed of
        {ok, State} -> {ok, State};
        {error, Reason} -> {stop, {shutdown, Reason}}
    end.

-spec handle_call(flush, gen_server:from(), #state{}) -> {reply, ok, #state{}}.
handle_call(flush, _, State) -> {reply, ok, State}.

-spec handle_cast(term(), #state{}) -> {noreply, #state{}}.
handle_cast(_, State) -> {noreply, State}.

-spec handle_info(term(), #state{}) -> {noreply, #state{}} | {stop, normal, #state{}}.
handle_info({'DOWN', _, process, Recorder, _}, #state{recorder = Recorder} = State) ->
    {stop, normal, State};
handle_info({'DOWN', Monitor, process, _, Reason}, #state{monitors = Monitors} = State) ->
    {{Process, WasAlive}, Others} = maps:take(Monitor, Monitors),
    {noreply, handle_down(Process, Reason, WasAlive, State#state{monitors = Others})};
handle_info({midi_event, _, connected}, State) ->
    {noreply, end_gap(State)};
handle_info({midi_event, _, disconnected}, State) ->
    {noreply, report_gap(State)};
handle_info(subscribe_again, State) ->
    {noreply, subscribe_again(State)};
handle_info({midi, Message}, State) ->
    %% This format has no timestamp, so the time of arrival stands in for it.
    handle_info({midi, unknown, Message, erlang:monotonic_time(nanosecond)}, State);
handle_info(Message, #state{is_in_gap = true} = State) ->
    handle_info(Message, end_gap(State));
handle_info(Message, State) ->
    forward(Message, State),
    {noreply, State}.

%% Monitoring again at once would only try to reach that node again. The subscription does that, and
%% sends `connected' when it has.
handle_down(_, noconnection, _, State) ->
    report_gap(State);
handle_down(Port, noproc, false, #state{port = Port} = State) ->
    %% The port isn't running. It is monitored again at its next `connected' event.
    State;
handle_down(Port, _, _, #state{port = Port} = State) ->
    %% A supervisor may have restarted the port already.
    ensure_monitor(Port, false, report_gap(State));
handle_down(_Application, noproc, _, State) ->
    retry_later(State);
handle_down(_Application, _, _, State) ->
    retry_later(report_gap(State)).

%% Subscribing would start a stopped application, so the feed waits until something else starts it.
subscribe_again(State) ->
    case whereis(midiio_sup) of
        undefined ->
            retry_later(State);
        _ ->
            case subscribe(State) of
                {ok, Subscribed} -> end_gap_if_connected(Subscribed);
                {error, _} -> retry_later(State)
            end
    end.

%% A port that has connected before the new subscription sends no event for that.
end_gap_if_connected(#state{port = Port} = State) ->
    case midiio:info(Port) of
        #{connected := true} -> end_gap(State);
        #{} -> State
    end.

%% The port has shown that it is alive, so the monitors that fired in the outage are set again.
end_gap(#state{port = Port} = State) ->
    monitor_applications(ensure_monitor(Port, true, State#state{is_in_gap = false})).

retry_later(State) ->
    _ = erlang:send_after(?RETRY_MS, self(), subscribe_again),
    State.

subscribe(#state{port = Port} = State) ->
    case midiio:subscribe(Port) of
        ok -> {ok, monitor_applications(ensure_monitor(Port, false, State))};
        {error, _} = Error -> Error
    end.

%% A subscription needs the application both on this node and on the port's.
monitor_applications(#state{port = {_, PortNode}} = State) ->
    ensure_monitor({midiio_sup, PortNode}, false, ensure_monitor(midiio_sup, false, State));
monitor_applications(State) ->
    ensure_monitor(midiio_sup, false, State).

ensure_monitor(Process, IsAlive, #state{monitors = Monitors} = State) ->
    case lists:keymember(Process, 1, maps:values(Monitors)) of
        true -> State;
        false -> State#state{monitors = Monitors#{monitor(process, Process) => {Process, IsAlive}}}
    end.

report_gap(#state{is_in_gap = true} = State) ->
    State;
report_gap(#state{port = Port} = State) ->
    forward({midi_event, Port, disconnected}, State),
    State#state{is_in_gap = true}.

forward(Message, #state{recorder = Recorder, track = Track}) ->
    Recorder ! {feed, Track, Message},
    ok.
