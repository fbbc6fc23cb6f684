%% @private Subscribes to one supervised input on behalf of a recorder, and forwards what arrives as
%% `{feed, Track, Message}'. Each input has its own feed, because a message doesn't always say which
%% input it is from. `Track' is the number of the input's track in the recorded song.
%%
%% The feed does less for each message than the port does, so its mailbox stays short.
-module(midiio_recorder_feed).
-behaviour(gen_server).

-export([start_link/2, flush/1]).
-export([init/1, handle_call/3, handle_cast/2, handle_info/2]).

-record(state, {
    recorder :: pid(),
    track :: pos_integer(),
    monitor :: midiio_port_monitor:monitor(),
    %% One outage can be both `unsubscribed' and `disconnected', and must count only once.
    is_in_gap = false :: boolean()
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
    case midiio_port_monitor:start(Server, #{}) of
        {ok, Monitor} -> {ok, #state{recorder = Recorder, track = Track, monitor = Monitor}};
        {error, Reason} -> {stop, {shutdown, Reason}}
    end.

-spec handle_call(flush, gen_server:from(), #state{}) -> {reply, ok, #state{}}.
handle_call(flush, _, State) -> {reply, ok, State}.

-spec handle_cast(term(), #state{}) -> {noreply, #state{}}.
handle_cast(_, State) -> {noreply, State}.

-spec handle_info(term(), #state{}) -> {noreply, #state{}} | {stop, normal, #state{}}.
handle_info({'DOWN', _, process, Recorder, _}, #state{recorder = Recorder} = State) ->
    {stop, normal, State};
handle_info({midi, Message}, State) ->
    %% This format has no timestamp, so the time of arrival stands in for it.
    handle_info({midi, unknown, Message, erlang:monotonic_time(nanosecond)}, State);
handle_info(Message, State) ->
    case midiio_port_monitor:handle_info(Message, State#state.monitor) of
        {Events, Monitor} ->
            {noreply, lists:foldl(fun handle_event/2, State#state{monitor = Monitor}, Events)};
        unknown ->
            forward(Message, State),
            {noreply, State}
    end.

handle_event(connected, State) ->
    State#state{is_in_gap = false};
handle_event(_, #state{is_in_gap = true} = State) ->
    State;
handle_event(_, State) ->
    forward({midi_event, unknown, disconnected}, State),
    State#state{is_in_gap = true}.

forward(Message, #state{recorder = Recorder, track = Track}) ->
    Recorder ! {feed, Track, Message},
    ok.
