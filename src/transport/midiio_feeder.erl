%% @private The process that feeds one output for a player or a clock, which is called its server.
%% It owns a track on the output, and carries out the requests of a `midiio_scheduler'.
%%
%% A call to an output can block, for as long as a minute if its node is frozen. With a feeder for
%% each output, that delays neither the server nor the other outputs. `midiio_publisher' starts the
%% feeders and explains the messages that they exchange with the server.
%%
%% A feeder monitors its server and is not linked to it. So even if an exit signal ends the server,
%% the receivers of its clock get a Stop, unless the server was killed. The notes are released when
%% the track closes.
-module(midiio_feeder).
-behaviour(gen_server).

-export([check_output/1, is_local/1, track_options/1, tick_specs/3]).
-export([start/2, open/1, add_beat_message/3, stop/1]).
-export([init/1, handle_call/3, handle_cast/2, handle_info/2, terminate/2]).

-export_type([spec/0]).

%% Each message for another node takes a round trip, and a new plan waits for a whole batch.
-define(LOCAL_BATCH_SIZE, 32).
-define(REMOTE_BATCH_SIZE, 4).
%% How long to wait for another call of `send_at_beat/4' before scheduling more than one batch.
-define(NEXT_BATCH_DELAY_MS, 1).

-type spec() :: #{
    output := midiio:output(),
    track_options := midiio:track_options(),
    sequence := module(),
    cursor := midiio_sequence:cursor(),
    %% The feeder also ends when this process exits.
    client => pid()
}.

-record(state, {
    server :: pid(),
    %% A supervised output is kept by its name, which survives a restart.
    output :: midiio:output(),
    track_options :: midiio:track_options(),
    track = none :: midiio:track() | none,
    port_monitor = none :: midiio_port_monitor:monitor() | none,
    scheduler :: midiio_scheduler:scheduler(),
    %% The status that the server was last told, and whether it is waiting for a plan to be applied.
    status = connected :: midiio_scheduler:status(),
    owes_acknowledgement = false :: boolean()
}).

%% Raises `badarg' in the caller, before a process is started, if the term can't be an output.
-spec check_output(term()) -> ok.
check_output(Out) when is_reference(Out) ->
    case midiio_nif:resource_type(Out) of
        port ->
            ok;
        _ ->
            Why = <<"not an output that was opened on this node; a track can't be shared">>,
            midiio_error:badarg(Out, Why)
    end;
check_output(Server) ->
    _ = midiio_argument:server(Server),
    ok.

-spec is_local(midiio:output()) -> boolean().
is_local({_, Node}) -> Node =:= node();
is_local(Pid) when is_pid(Pid) -> node(Pid) =:= node();
is_local(_) -> true.

%% Returns the options for the tracks of a server with these settings. The default is left out,
%% because the output's node may run a release that doesn't know the option.
-spec track_options(#{late := play | skip, atom() => term()}) -> midiio:track_options().
track_options(#{late := play}) -> #{};
track_options(#{late := skip}) -> #{late => skip}.

%% Returns the key and the spec of a feeder for each output that is to get MIDI clock.
-spec tick_specs([midiio:output()], midiio:track_options(), midiio_plan:plan()) ->
    [{term(), spec()}].
tick_specs(Outputs, TrackOptions, Plan) ->
    Spec = #{
        track_options => TrackOptions,
        sequence => midiio_tick_sequence,
        cursor => midiio_tick_sequence:new(Plan)
    },
    [{{ticks, Out}, Spec#{output => Out}} || Out <- lists:uniq(Outputs)].

%% The caller is the server. The feeder does nothing until `open/1' or `add_beat_message/3'.
-spec start(spec(), midiio_plan:plan()) -> pid().
start(Spec, Plan) ->
    {ok, Feeder} = gen_server:start(?MODULE, {self(), Spec, Plan}, []),
    Feeder.

%% Opens the track. The feeder ends if that fails.
-spec open(pid()) -> ok | {error, midiio:reason()}.
open(Feeder) -> gen_server:call(Feeder, open, infinity).

%% The feeder's sequence must be `midiio_beat_sequence'.
-spec add_beat_message(pid(), number(), binary()) -> ok | {error, midiio:reason()}.
add_beat_message(Feeder, Beat, Message) ->
    try
        gen_server:call(Feeder, {add_beat_message, Beat, Message}, infinity)
    catch
        %% The feeder has ended, because its output or its clock has been closed.
        exit:{Reason, {gen_server, call, _}} when Reason =:= noproc; Reason =:= normal ->
            {error, not_open}
    end.

%% Makes the feeder stop its sequence and end. This doesn't wait.
-spec stop(pid()) -> ok.
stop(Feeder) -> gen_server:cast(Feeder, stop).

%%% Callbacks

-spec init({pid(), spec(), midiio_plan:plan()}) -> {ok, #state{}}.
init({Server, #{output := Out, sequence := Sequence, cursor := Cursor} = Spec, Plan}) ->
    _ = monitor(process, Server, [{tag, exited}]),
    _ = monitor(process, maps:get(client, Spec, Server), [{tag, exited}]),
    Options = #{
        can_return => not is_reference(Out),
        batch_size => batch_size(Out),
        rejoins_when_late => rejoins_when_late(Spec)
    },
    {ok, #state{
        server = Server,
        output = Out,
        track_options = maps:get(track_options, Spec),
        scheduler = midiio_scheduler:new(Sequence, Cursor, Plan, Options)
    }}.

batch_size(Out) ->
    case is_local(Out) of
        true -> ?LOCAL_BATCH_SIZE;
        false -> ?REMOTE_BATCH_SIZE
    end.

%% A receiver that has missed ticks no longer knows the position.
rejoins_when_late(#{sequence := midiio_tick_sequence, track_options := #{late := skip}}) -> true;
rejoins_when_late(#{}) -> false.

-spec handle_call(term(), gen_server:from(), #state{}) ->
    {reply, term(), #state{}, timeout()} | {stop, normal, {error, midiio:reason()}, #state{}}.
handle_call(Request, From, #state{track = none} = State) ->
    case subscribe_and_open(State) of
        {ok, Opened} ->
            {Started, _} = run(Opened),
            handle_call(Request, From, Started);
        {error, _} = Error ->
            {stop, normal, Error, State}
    end;
%% The time-out of 0 makes the feeder run its scheduler again after it has replied.
handle_call(open, _, State) ->
    {reply, ok, State, 0};
handle_call({add_beat_message, Beat, Message}, _, #state{scheduler = Scheduler} = State) ->
    case midiio_beat_sequence:is_full(midiio_scheduler:cursor(Scheduler)) of
        true -> {reply, {error, schedule_full}, State, 0};
        false -> handle_beat_message(Beat, Message, State)
    end.

handle_beat_message(Beat, Message, #state{scheduler = Scheduler} = State) ->
    Now = midiio_service:now_ns(),
    Add = fun(Cursor) -> midiio_beat_sequence:add(Beat, Message, Now, Cursor) end,
    {Added, _} = run(State#state{scheduler = midiio_scheduler:edit_cursor(Add, Scheduler)}),
    case Added#state.status of
        %% More messages often follow at once, and each would take back the later batches.
        connected -> {reply, ok, Added, ?NEXT_BATCH_DELAY_MS};
        {away, Reason} -> {reply, {error, Reason}, Added, 0};
        {gone, Reason} -> {stop, normal, {error, Reason}, Added}
    end.

-spec handle_cast(term(), #state{}) -> {noreply, #state{}, timeout()} | {stop, normal, #state{}}.
handle_cast(stop, State) -> {stop, normal, State};
handle_cast(_, State) -> noreply(State).

-spec handle_info(term(), #state{}) -> {noreply, #state{}, timeout()} | {stop, term(), #state{}}.
handle_info({plan, _, Plan}, #state{scheduler = Before} = State) ->
    Scheduler = midiio_scheduler:set_plan(Plan, Before),
    noreply(State#state{scheduler = Scheduler, owes_acknowledgement = true});
%% A supervisor replaces a killed server at once, and a Stop could overtake its successor's Start.
handle_info({exited, _, process, Server, killed}, #state{server = Server} = State) ->
    {stop, {shutdown, server_killed}, State};
handle_info({exited, _, process, _, _}, State) ->
    {stop, normal, State};
handle_info(_, #state{port_monitor = none} = State) ->
    noreply(State);
handle_info(Message, #state{port_monitor = Before, scheduler = Scheduler} = State) ->
    case midiio_port_monitor:handle_info(Message, Before) of
        {Events, Monitor} ->
            Updated = lists:foldl(fun handle_port_event/2, Scheduler, Events),
            noreply(State#state{port_monitor = Monitor, scheduler = Updated});
        unknown ->
            noreply(State)
    end.

-spec terminate(term(), #state{}) -> ok.
terminate(normal, #state{track = Track, scheduler = Scheduler} = State) when Track =/= none ->
    Last = midiio_plan:shut_down(midiio_service:now_ns(), midiio_scheduler:plan(Scheduler)),
    {Stopped, _} = run(State#state{scheduler = midiio_scheduler:set_plan(Last, Scheduler)}),
    case is_reachable(Stopped#state.output) of
        true -> midiio:close(Stopped#state.track);
        false -> ok
    end;
terminate(_, _) ->
    ok.

handle_port_event(connected, Scheduler) ->
    midiio_scheduler:retry_output(Scheduler);
handle_port_event(disconnected, Scheduler) ->
    midiio_scheduler:output_lost(midiio_service:now_ns(), Scheduler);
handle_port_event(unsubscribed, Scheduler) ->
    Scheduler.

%%% Running the scheduler

noreply(#state{track = none} = State) ->
    {noreply, notify_server(State), infinity};
noreply(Before) ->
    {State, Timeout} = run(Before),
    {noreply, State, Timeout}.

%% Carries out requests until a batch has been scheduled, or the scheduler has to wait.
run(#state{scheduler = Before} = State) ->
    case midiio_scheduler:poll(midiio_service:now_ns(), Before) of
        {{wait, Time}, Scheduler} ->
            {notify_server(State#state{scheduler = Scheduler}), midiio_service:timeout_until(Time)};
        {Request, Polled} ->
            {Reply, Current} = carry_out(Request, State),
            Now = midiio_service:now_ns(),
            Scheduler = midiio_scheduler:handle_reply(Request, Reply, Now, Polled),
            Next = Current#state{scheduler = Scheduler},
            case Request of
                {schedule, _} -> {notify_server(Next), 0};
                _ -> run(Next)
            end
    end.

notify_server(#state{server = Server, scheduler = Scheduler, status = Known} = State) ->
    Status = midiio_scheduler:status(Scheduler),
    case Status of
        Known -> ok;
        _ -> midiio_recipient:report(Server, {status, Status})
    end,
    case State#state.owes_acknowledgement of
        true -> midiio_recipient:acknowledge(Server);
        false -> ok
    end,
    State#state{status = Status, owes_acknowledgement = false}.

carry_out({report, Report}, #state{server = Server} = State) ->
    {midiio_recipient:report(Server, Report), State};
carry_out(Request, #state{output = Out, track = Track} = State) ->
    case {is_reachable(Out), Request} of
        {false, {schedule, [_ | _]}} -> {{error, disconnected, 0}, State};
        {false, {schedule, []}} -> {ok, State};
        {false, _} -> {{error, disconnected}, State};
        {true, connect} -> connect(State);
        {true, _} -> {call_track(Request, Track), State}
    end.

call_track(unschedule, Track) ->
    midiio:unschedule(Track);
call_track(inspect, Track) ->
    case midiio:info(Track) of
        %% Messages that are due and wait in the queue can still be taken back, so they count too.
        #{connected := true, scheduled := Scheduled, queued := Queued} = Info ->
            {ok, Scheduled + Queued, maps:get(late, Info, 0)};
        Info ->
            {error, reason_for_absence(Info)}
    end;
call_track({schedule, Batch}, Track) ->
    schedule(Batch, Track, 0);
call_track({send, Messages}, Track) ->
    midiio:send_many(Track, Messages);
call_track({release, notes}, Track) ->
    midiio_track:cancel_notes(Track);
call_track({release, everything}, Track) ->
    midiio:cancel(Track);
call_track(drain, Track) ->
    midiio:drain(Track, 0).

schedule([], _, _) ->
    ok;
schedule([{Time, Message} | Rest], Track, Accepted) ->
    case midiio:send_at(Track, Time, Message) of
        ok -> schedule(Rest, Track, Accepted + 1);
        {error, Reason} -> {error, Reason, Accepted}
    end.

reason_for_absence(#{open := true}) -> disconnected;
reason_for_absence(#{}) -> not_open.

%%% Opening the track

subscribe_and_open(#state{output = Out} = State) when is_reference(Out) ->
    open_track(State);
subscribe_and_open(#state{output = Server} = State) ->
    case midiio_port_monitor:start(Server, #{}) of
        {ok, Monitor} ->
            Name = midiio_port_monitor:port(Monitor),
            open_track(State#state{output = Name, port_monitor = Monitor});
        {error, _} = Error ->
            Error
    end.

open_track(#state{output = Out, track_options = Options} = State) ->
    case midiio:open_track(Out, Options) of
        {ok, Track} -> {ok, State#state{track = Track}};
        {error, _} = Error -> Error
    end.

%% A track on another node closes when the nodes are split, or when that node restarts.
connect(#state{output = Out, track = Track} = State) ->
    case midiio:info(Track) of
        #{open := false} when not is_reference(Out) ->
            case open_track(State) of
                {ok, Opened} -> {connection(midiio:info(Opened#state.track)), Opened};
                {error, _} = Error -> {Error, State}
            end;
        Info ->
            {connection(Info), State}
    end.

connection(#{connected := true}) -> ok;
connection(Info) -> {error, reason_for_absence(Info)}.

%% A call to a node that is down would try to connect, and block meanwhile. The subscription makes
%% those attempts instead.
is_reachable({_, Node}) -> Node =:= node() orelse lists:member(Node, nodes(connected));
is_reachable(_) -> true.
