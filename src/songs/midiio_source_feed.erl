%% @private A process that subscribes to one supervised input on behalf of a server, as one of the
%% sources of `midiio_source'. Each input has its own feed, because a message doesn't always say
%% which input it is from.
%%
%% The feed keeps what arrives in a bounded buffer, and drops new messages while that is full. When
%% the buffer stops being empty, it sends the server `{feed_ready, Pid}', and the server calls
%% `take/1'. So a server that is busy or suspended gets one message, however many arrive.
-module(midiio_source_feed).
-behaviour(gen_server).

-export([start_link/2, take/1, catch_up/1, close/1]).
-export([init/1, handle_call/3, handle_cast/2, handle_info/2]).

-export_type([feed/0]).

%% The limit of the feed's own mailbox. A port on this node keeps to it. One on another node can't,
%% so the feed discards the excess itself.
-define(MAX_MAILBOX, 65536).
%% The most messages that are received without returning to `gen_server'.
-define(BATCH, 256).
%% The buffer takes no more messages once it has this many bytes, like an input's queue.
-define(MAX_BYTES, (64 bsl 20)).
%% How long `catch_up/1' waits for a port to publish its queue.
-define(PORT_TIMEOUT_MS, 1000).

%% The feed's process, and the port's name if the port is on this node.
-opaque feed() :: {pid(), {local, atom()} | remote}.

-record(buffer, {
    %% Newest first.
    events = [] :: [midiio_source:event()],
    length = 0 :: non_neg_integer(),
    bytes = 0 :: non_neg_integer(),
    drops = #{} :: #{atom() => pos_integer()}
}).

-record(state, {
    server :: pid(),
    monitor :: midiio_port_monitor:monitor(),
    max_length :: pos_integer(),
    buffer = #buffer{} :: #buffer{},
    %% One outage can be both `unsubscribed' and `disconnected', and must count only once.
    is_in_gap = false :: boolean()
}).

%%% In the server

-spec start_link(midiio:server(), pos_integer()) -> {ok, pid(), feed()} | {error, term()}.
start_link(Port, MaxLength) ->
    case midiio_port_client:name(Port) of
        {ok, {Name, Node}} when Node =:= node() ->
            start_link(Name, {local, Name}, #{max_queue => ?MAX_MAILBOX}, MaxLength);
        {ok, Remote} ->
            start_link(Remote, remote, #{}, MaxLength);
        {error, _} = Error ->
            Error
    end.

start_link(Port, Location, Options, MaxLength) ->
    Settings = #{port => Port, options => Options, max_length => MaxLength},
    case midiio_service:start_link(?MODULE, Settings) of
        {ok, Pid} -> {ok, Pid, {Pid, Location}};
        {error, _} = Error -> Error
    end.

%% Empties the buffer, after adding all that the feed had received.
-spec take(feed()) -> [midiio_source:event()].
take({Pid, _}) -> gen_server:call(Pid, take, infinity).

%% As `take/1', but first waits for a port on this node to publish what it has received.
-spec catch_up(feed()) -> [midiio_source:event()].
catch_up({_, {local, Name}} = Feed) ->
    case midiio:info(Name) of
        #{direction := input, connected := true, messages := Received} ->
            await_published(Name, Received, erlang:monotonic_time(millisecond) + ?PORT_TIMEOUT_MS);
        #{} ->
            ok
    end,
    take(Feed);
catch_up({_, remote} = Feed) ->
    take(Feed).

%% A message that has left the input's queue is in the port's mailbox, ahead of a later call.
await_published(Name, Received, Deadline) ->
    HasLeftQueue =
        case midiio:info(Name) of
            #{messages := Total, queued := Queued} when Queued > 0 -> Total - Queued >= Received;
            #{} -> true
        end,
    case sync(Name, Deadline - erlang:monotonic_time(millisecond)) andalso not HasLeftQueue of
        true -> await_published(Name, Received, Deadline);
        false -> ok
    end.

%% Returns whether the port has handled its mailbox in time.
sync(_, Timeout) when Timeout =< 0 ->
    false;
sync(Name, Timeout) ->
    try
        gen_server:call(Name, sync, Timeout) =:= ok
    catch
        exit:{_, {gen_server, call, _}} -> false
    end.

%% The server may be stopping because the feed has crashed.
-spec close(feed()) -> [midiio_source:event()].
close({Pid, _} = Feed) ->
    unlink(Pid),
    try
        Events = catch_up(Feed),
        gen_server:cast(Pid, stop),
        Events
    catch
        exit:{_, {gen_server, call, _}} -> [disconnected]
    end.

%%% The feed's process

-spec init(map()) -> {ok, #state{}} | {stop, term()}.
init(#{starter := Server, port := Port, options := Options, max_length := Max} = Settings) ->
    %% The link would not end the feed if the server exited normally.
    _ = monitor(process, Server),
    case midiio_port_monitor:start(Port, Options) of
        {ok, Monitor} -> {ok, #state{server = Server, monitor = Monitor, max_length = Max}};
        {error, Reason} -> midiio_service:init_failed(Reason, Settings)
    end.

-spec handle_call(take, gen_server:from(), #state{}) -> {reply, [midiio_source:event()], #state{}}.
handle_call(take, _, #state{buffer = #buffer{events = Events, drops = Drops}} = State) ->
    Reports = [{dropped, Reason, Count} || {Reason, Count} <- maps:to_list(Drops)],
    {reply, lists:reverse(Events, Reports), State#state{buffer = #buffer{}}}.

-spec handle_cast(stop, #state{}) -> {stop, normal, #state{}}.
handle_cast(stop, State) -> {stop, normal, State}.

-spec handle_info(term(), #state{}) -> {noreply, #state{}} | {stop, normal, #state{}}.
handle_info({'DOWN', _, process, Server, _}, #state{server = Server} = State) ->
    {stop, normal, State};
handle_info(Message, #state{server = Server, buffer = Before} = State) ->
    {message_queue_len, Waiting} = process_info(self(), message_queue_len),
    Next = receive_batch(?BATCH, discard(Waiting - ?MAX_MAILBOX, handle_message(Message, State))),
    case is_empty(Before) andalso not is_empty(Next#state.buffer) of
        true ->
            Server ! {feed_ready, self()},
            ok;
        false ->
            ok
    end,
    {noreply, Next}.

is_empty(#buffer{length = Length, drops = Drops}) -> Length =:= 0 andalso map_size(Drops) =:= 0.

%% The feed keeps up with a burst only if it does less for each message than the port does. A
%% message that may mean a gap ends the batch, so that the gap keeps its place.
receive_batch(0, State) ->
    State;
receive_batch(Count, #state{server = Server} = State) ->
    receive
        Message when element(1, Message) =:= midi ->
            receive_batch(Count - 1, handle_message(Message, State));
        {midi_event, _, _} = Message ->
            handle_message(Message, State);
        {'DOWN', _, process, Process, _} = Message when Process =/= Server ->
            handle_message(Message, State)
    after 0 -> State
    end.

handle_message({midi, _, Message, Time}, State) ->
    add_message(midiio_codec:message(Message), Time, State);
handle_message({midi, Message}, State) ->
    %% This format has no timestamp, so the time of arrival stands in for it.
    add_message(midiio_codec:message(Message), erlang:monotonic_time(nanosecond), State);
handle_message(Message, State) when
    element(1, Message) =:= ump; element(1, Message) =:= midi_sysex
->
    add_drops(untranslatable, 1, State);
handle_message({midi_event, _, {dropped, Reason, Count}}, State) ->
    add_drops(Reason, Count, State);
handle_message(Message, State) ->
    case midiio_port_monitor:handle_info(Message, State#state.monitor) of
        {Changes, Monitor} ->
            lists:foldl(fun handle_change/2, State#state{monitor = Monitor}, Changes);
        unknown ->
            State
    end.

handle_change(connected, State) -> State#state{is_in_gap = false};
handle_change(_, #state{is_in_gap = true} = State) -> State;
handle_change(_, State) -> add_gap(State#state{is_in_gap = true}).

%% Discards up to `Count' of the port's messages, which is quicker than the network delivers them.
discard(Count, State) when Count =< 0 ->
    State;
discard(Count, State) ->
    receive
        Message when
            element(1, Message) =:= midi;
            element(1, Message) =:= ump;
            element(1, Message) =:= midi_sysex
        ->
            discard(Count - 1, add_drops(queue_full, 1, State));
        {midi_event, _, {dropped, Reason, Dropped}} ->
            discard(Count - 1, add_drops(Reason, Dropped, State))
    after 0 -> State
    end.

add_message(Bytes, Time, #state{is_in_gap = true, monitor = Monitor} = State) ->
    Confirmed = midiio_port_monitor:confirm_connected(Monitor),
    add_message(Bytes, Time, State#state{is_in_gap = false, monitor = Confirmed});
add_message(Bytes, Time, State) ->
    case is_full(State) of
        true -> add_drops(queue_full, 1, State);
        false -> add_event({message, Bytes, Time}, byte_size(Bytes), State)
    end.

%% A full buffer still takes one gap, and only counts those after it.
add_gap(#state{buffer = #buffer{events = Events}} = State) ->
    case {is_full(State), Events} of
        {true, [disconnected | _]} -> add_drops(disconnected, 1, State);
        _ -> add_event(disconnected, 0, State)
    end.

is_full(#state{buffer = #buffer{length = Length, bytes = Bytes}, max_length = MaxLength}) ->
    Length >= MaxLength orelse Bytes >= ?MAX_BYTES.

add_event(Event, Size, #state{buffer = Buffer} = State) ->
    #buffer{events = Events, length = Length, bytes = Bytes} = Buffer,
    Added = Buffer#buffer{events = [Event | Events], length = Length + 1, bytes = Bytes + Size},
    State#state{buffer = Added}.

add_drops(Reason, Count, #state{buffer = #buffer{drops = Drops} = Buffer} = State) ->
    Added = Drops#{Reason => Count + maps:get(Reason, Drops, 0)},
    State#state{buffer = Buffer#buffer{drops = Added}}.
