%% @private The process behind `midiio_player'. It gives the commands to a `midiio_playhead', has
%% each new plan published to the feeders of its outputs, and sends the player's messages.
-module(midiio_player_server).
-behaviour(gen_server).

-export([init/1, handle_call/3, handle_cast/2, handle_info/2, terminate/2]).

%% The key of the feeder for the option `output'.
-define(MAIN_OUTPUT, {song, 0}).

-record(state, {
    settings :: map(),
    playhead :: midiio_playhead:playhead(),
    publisher :: midiio_publisher:publisher(),
    cues :: midiio_cues:cues(),
    %% Who gets the player's messages.
    notify :: pid() | atom() | none,
    fault_log = midiio_fault_log:new(player) :: midiio_fault_log:fault_log()
}).

%% The settings are the player's options, with its `arrangement' and `warnings' in place of `song'.
-spec init(map()) -> {ok, #state{}, timeout()} | {stop, term()}.
init(#{arrangement := Arrangement, warnings := Warnings, events := Kinds} = Settings) ->
    %% A supervisor that shuts the player down must wait until its notes and its clock are stopped.
    IsSupervised = is_supervisor(maps:get(starter, Settings)),
    process_flag(trap_exit, IsSupervised),
    Playhead = midiio_playhead:new(Arrangement, Warnings, Settings, midiio_service:now_ns()),
    Plan = midiio_playhead:plan(Playhead),
    case midiio_publisher:open(feeders(Settings, Plan), Plan, Settings) of
        {ok, Publisher} ->
            State = #state{
                settings = maps:with([output, routes, notify], Settings),
                playhead = Playhead,
                publisher = Publisher,
                cues = midiio_cues:new(Kinds, Plan),
                notify = first_listener(IsSupervised, Settings)
            },
            Score = midiio_arrangement:score(Arrangement),
            follow_clock(Settings, warn_of_merged_ports(Score, State));
        {error, Reason} ->
            midiio_service:init_failed(Reason, Settings)
    end.

is_supervisor(Pid) ->
    {Module, _, _} = proc_lib:translate_initial_call(Pid),
    Module =:= supervisor.

%% A player that follows a clock may never get a call of `play/1'.
first_listener(_, #{notify := Process}) -> Process;
first_listener(false, #{follow := _, starter := Starter}) -> Starter;
first_listener(_, #{}) -> none.

follow_clock(#{follow := Clock} = Settings, State) ->
    case midiio_timeline_watcher:start(clock, Clock) of
        {ok, Timeline} -> {ok, follow(Timeline, State), 0};
        {error, Reason} -> midiio_service:init_failed(Reason, Settings)
    end;
follow_clock(#{}, State) ->
    {ok, State, infinity}.

%% An output that is named in several routes gets one feeder, which keeps its messages in order.
feeders(#{output := Main, routes := Routes, clock_out := ClockOutputs} = Settings, Plan) ->
    Outputs = lists:uniq([Main | [Out || {_, Out} <- Routes]]),
    Numbers = maps:from_list(lists:zip(Outputs, lists:seq(0, length(Outputs) - 1))),
    Options = #{
        routes => [{Selector, maps:get(Out, Numbers)} || {Selector, Out} <- Routes],
        chase_notes => maps:get(chase_notes, Settings)
    },
    TrackOptions = midiio_feeder:track_options(Settings),
    SongFeeder = fun(Out) ->
        Number = maps:get(Out, Numbers),
        {{song, Number}, #{
            output => Out,
            track_options => TrackOptions#{reset_controllers => true},
            sequence => midiio_song_sequence,
            cursor => midiio_song_sequence:new(Options#{output => Number}, Plan)
        }}
    end,
    midiio_feeder:tick_specs(ClockOutputs, TrackOptions, Plan) ++ lists:map(SongFeeder, Outputs).

-spec handle_call(term(), gen_server:from(), #state{}) -> {reply, term(), #state{}, timeout()}.
handle_call(Request, {Caller, _}, Before) ->
    %% The events that are due come first, because a jump or a pause would leave them unsent.
    {_, Current} = deliver_cues(midiio_service:now_ns(), Before),
    {Reply, Handled} = handle_request(Request, Caller, Current),
    {State, Timeout} = handle_due(Handled),
    {reply, Reply, State, Timeout}.

-spec handle_cast(term(), #state{}) -> {noreply, #state{}, timeout()}.
handle_cast(_, State) -> noreply(State).

-spec handle_info(term(), #state{}) -> {noreply, #state{}, timeout()} | {stop, term(), #state{}}.
handle_info({'EXIT', _, Reason}, State) when Reason =/= normal ->
    {stop, Reason, State};
handle_info(Message, #state{publisher = Before} = State) ->
    case midiio_publisher:handle_info(Message, Before) of
        {Reports, Publisher} -> noreply(handle_reports(Reports, Publisher, State));
        unknown -> noreply(State)
    end.

-spec terminate(term(), #state{}) -> ok.
terminate(_, #state{publisher = Publisher}) -> midiio_publisher:close(Publisher).

noreply(Before) ->
    {State, Timeout} = handle_due(Before),
    {noreply, State, Timeout}.

%%% Requests

handle_request(info, _, #state{playhead = Playhead, publisher = Publisher} = State) ->
    Info = midiio_playhead:info(midiio_service:now_ns(), Playhead),
    {maps:merge(Info, midiio_publisher:info(Publisher)), State};
handle_request(pid, _, State) ->
    {self(), State};
handle_request({timeline, _, _} = Request, _, #state{publisher = Before} = State) ->
    {Reply, Publisher} = midiio_publisher:handle_watcher_call(Request, player, Before),
    {Reply, State#state{publisher = Publisher}};
handle_request({timeline_changed, Timeline}, _, State) ->
    {ok, follow(Timeline, State)};
handle_request(timeline_lost, _, #state{playhead = Playhead} = State) ->
    notify({error, clock_lost}, State),
    {ok, publish(midiio_playhead:lose_clock(midiio_service:now_ns(), Playhead), State)};
%% Nodes that run earlier releases send this form too, so it must stay.
handle_request({play, Caller}, _, State) ->
    handle_request({play_at, now}, Caller, State);
handle_request({play_at, Time}, Caller, #state{settings = Settings} = State) ->
    case run_command({play, Time}, State#state{notify = maps:get(notify, Settings, Caller)}) of
        {ok, Playing} -> {ok, Playing};
        {{error, _} = Error, _} -> {Error, State}
    end;
handle_request({set_song, {Score, _}, _} = Command, _, State) ->
    run_command(Command, warn_of_merged_ports(Score, State));
handle_request(pause, _, State) ->
    run_command(pause, State);
handle_request({Name, _} = Command, _, State) when
    Name =:= seek; Name =:= loop; Name =:= speed; Name =:= transpose; Name =:= mute; Name =:= unmute
->
    run_command(Command, State);
handle_request(_, _, State) ->
    {{error, not_a_clock}, State}.

run_command(Command, #state{playhead = Before} = State) ->
    case midiio_playhead:handle_command(Command, midiio_service:now_ns(), Before) of
        {ok, Playhead} -> {ok, await_feeders(publish(Playhead, State))};
        {error, _} = Error -> {Error, State}
    end.

follow(Timeline, #state{playhead = Playhead} = State) ->
    publish(midiio_playhead:follow(Timeline, midiio_service:now_ns(), Playhead), State).

warn_of_merged_ports(Score, #state{settings = #{routes := [], output := Out}} = State) ->
    case midiio_nif:score_merges_ports(Score) of
        true -> log(merged_ports, Out, State);
        false -> State
    end;
warn_of_merged_ports(_, State) ->
    State.

%%% The feeders

publish(Playhead, #state{publisher = Publisher, cues = Cues} = State) ->
    Plan = midiio_playhead:plan(Playhead),
    State#state{
        playhead = Playhead,
        publisher = midiio_publisher:publish(Plan, Publisher),
        cues = midiio_cues:change_plan(Plan, Cues)
    }.

await_feeders(#state{publisher = Before} = State) ->
    {Reports, Publisher} = midiio_publisher:await(Before),
    handle_reports(Reports, Publisher, State).

handle_reports(Reports, Publisher, State) ->
    lists:foldl(fun handle_report/2, State#state{publisher = Publisher}, Reports).

handle_report({_, {error, _} = Error}, #state{notify = Process} = State) when Process =/= none ->
    notify(Error, State),
    State;
handle_report({_, {stopped_at, _}}, State) ->
    State;
handle_report({Out, Fault}, State) ->
    log(Fault, Out, State).

%%% The passing of time

%% Does what is due, and returns the time-out after which there is more to do.
%% `End', `CueTime' and `ValidUntil' may be `infinity', which is greater than any number.
handle_due(#state{playhead = Playhead, publisher = Publisher} = Before) ->
    Now = midiio_service:now_ns(),
    {CueTime, State} = deliver_cues(Now, Before),
    #{timeline := Timeline} = midiio_playhead:plan(Playhead),
    End = midiio_timeline:end_time(Timeline),
    ValidUntil = midiio_timeline:valid_until(Timeline),
    IsOver = End =< min(Now, ValidUntil) andalso CueTime > Now,
    case {midiio_playhead:state(Playhead), midiio_publisher:status(?MAIN_OUTPUT, Publisher)} of
        {playing, {gone, _}} ->
            {ok, Paused} = run_command(pause, State),
            {Paused, infinity};
        {playing, _} when IsOver ->
            %% If the feeders have not finished, the last of them will say so.
            {finish_if_sent(Now, State), infinity};
        _ when End > Now ->
            {State, midiio_service:timeout_until(min(CueTime, End))};
        _ ->
            {State, midiio_service:timeout_until(CueTime)}
    end.

finish_if_sent(Now, #state{playhead = Playhead, publisher = Publisher} = State) ->
    case midiio_publisher:is_finished(Publisher) of
        true ->
            Finished = await_feeders(publish(midiio_playhead:finish(Now, Playhead), State)),
            notify(finished, Finished),
            Finished;
        false ->
            State
    end.

deliver_cues(Now, #state{playhead = Playhead, cues = Before} = State) ->
    {Events, NextTime, Cues} = midiio_cues:take_due(Now, midiio_playhead:plan(Playhead), Before),
    lists:foreach(fun(Event) -> notify(Event, State) end, Events),
    {NextTime, State#state{cues = Cues}}.

notify(_, #state{notify = none}) ->
    ok;
notify(Event, #state{notify = Process}) ->
    midiio_service:notify(Process, {midi_player, self(), Event}).

log(Fault, Out, #state{fault_log = Log} = State) ->
    State#state{fault_log = midiio_fault_log:log(Fault, Out, Log)}.
