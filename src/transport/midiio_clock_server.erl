%% @private The process behind `midiio_clock'. It gives commands to a `midiio_clock_leader', or an
%% input's messages to a `midiio_clock_follower'. It has each new plan published, and sends the
%% clock's events to its subscribers.
-module(midiio_clock_server).
-behaviour(gen_server).

-export([init/1, handle_call/3, handle_cast/2, handle_info/2, terminate/2]).

-include("midiio_transport.hrl").

-record(state, {
    settings :: map(),
    role ::
        {leader, midiio_clock_leader:leader()}
        | {follower, midiio_clock_follower:follower(), midiio_source:inputs()},
    publisher :: midiio_publisher:publisher(),
    subscribers = #{} :: #{pid() => reference()},
    drop_count = 0 :: non_neg_integer(),
    fault_log = midiio_fault_log:new(clock) :: midiio_fault_log:fault_log()
}).

-spec init(map()) -> {ok, #state{}} | {stop, term()}.
init(Settings) ->
    %% This lets `terminate/2' send a Stop when a supervisor shuts the clock down.
    process_flag(trap_exit, true),
    case open(Settings) of
        {ok, Role, Publisher} ->
            Kept = maps:with([input, late], Settings),
            {ok, #state{settings = Kept, role = Role, publisher = Publisher}};
        {error, Reason} ->
            midiio_service:init_failed(Reason, Settings)
    end.

open(#{input := Source} = Settings) ->
    Follower = midiio_clock_follower:new(midiio_service:now_ns()),
    case midiio_source:open([Source], Settings) of
        {ok, Inputs} ->
            Publisher = midiio_publisher:new(midiio_clock_follower:plan(Follower), Settings),
            {ok, {follower, Follower, Inputs}, Publisher};
        {error, _} = Error ->
            Error
    end;
open(#{output := Outputs} = Settings) ->
    Leader = midiio_clock_leader:new(Settings, midiio_service:now_ns()),
    Plan = midiio_clock_leader:plan(Leader),
    Feeders = midiio_feeder:tick_specs(Outputs, midiio_feeder:track_options(Settings), Plan),
    case midiio_publisher:open(Feeders, Plan, Settings) of
        {ok, Publisher} -> {ok, {leader, Leader}, Publisher};
        {error, _} = Error -> Error
    end.

-spec handle_call(term(), gen_server:from(), #state{}) -> {reply, term(), #state{}, timeout()}.
handle_call(Request, {Caller, _}, Before) ->
    {Reply, Handled} = handle_request(Request, Caller, catch_up(Before)),
    {State, Timeout} = handle_due(Handled),
    {reply, Reply, State, Timeout}.

-spec handle_cast(term(), #state{}) -> {noreply, #state{}, timeout()}.
handle_cast(_, State) -> noreply(State).

-spec handle_info(term(), #state{}) -> {noreply, #state{}, timeout()}.
handle_info(timeout, #state{role = {follower, _, _}} = State) ->
    noreply(check_silence(catch_up(State)));
handle_info({subscriber_down, _, process, Pid, _}, #state{subscribers = Subscribers} = State) ->
    noreply(State#state{subscribers = maps:remove(Pid, Subscribers)});
handle_info(Message, #state{publisher = Before} = State) ->
    case midiio_publisher:handle_info(Message, Before) of
        {Reports, Publisher} -> noreply(handle_reports(Reports, Publisher, State));
        unknown -> noreply(handle_input(Message, State))
    end.

-spec terminate(term(), #state{}) -> ok.
terminate(_, #state{role = Role, publisher = Publisher} = State) ->
    midiio_publisher:close(Publisher),
    case Role of
        {follower, _, Inputs} ->
            %% The messages that were still waiting no longer matter.
            _ = midiio_source:close(Inputs),
            ok;
        {leader, Leader} ->
            case midiio_clock_leader:is_running(Leader) of
                true -> notify([stop], State);
                false -> ok
            end
    end.

noreply(Before) ->
    {State, Timeout} = handle_due(Before),
    {noreply, State, Timeout}.

%%% Requests

handle_request({command, _}, _, #state{role = {follower, _, _}} = State) ->
    {{error, following}, State};
%% Nodes that run earlier releases send this form too, so it must stay.
handle_request({command, start}, _, State) ->
    run_command({start, now}, State);
handle_request({command, Command}, _, State) ->
    run_command(Command, State);
handle_request({query, Query}, _, State) ->
    {answer(Query, midiio_service:now_ns(), State), State};
handle_request(subscribe, Caller, #state{subscribers = Subscribers} = State) ->
    case Subscribers of
        #{Caller := _} ->
            {ok, State};
        #{} ->
            Monitor = monitor(process, Caller, [{tag, subscriber_down}]),
            {ok, State#state{subscribers = Subscribers#{Caller => Monitor}}}
    end;
handle_request(unsubscribe, Caller, #state{subscribers = Subscribers} = State) ->
    case maps:take(Caller, Subscribers) of
        {Monitor, Others} ->
            demonitor(Monitor, [flush]),
            {ok, State#state{subscribers = Others}};
        error ->
            {ok, State}
    end;
handle_request({beat_feeder, Out}, Caller, #state{publisher = Before} = State) ->
    Spec = #{
        output => Out,
        track_options => midiio_feeder:track_options(State#state.settings),
        sequence => midiio_beat_sequence,
        cursor => midiio_beat_sequence:new(plan(State)),
        client => Caller
    },
    {Reply, Publisher} = midiio_publisher:ensure_feeder({beats, Caller, Out}, Spec, Before),
    {Reply, State#state{publisher = Publisher}};
handle_request({timeline, _, _} = Request, _, #state{publisher = Before} = State) ->
    {Reply, Publisher} = midiio_publisher:handle_watcher_call(Request, clock, Before),
    {Reply, State#state{publisher = Publisher}};
handle_request(_, _, State) ->
    {{error, not_a_player}, State}.

answer(tempo, _, #state{role = {leader, Leader}}) ->
    midiio_clock_leader:tempo(Leader);
answer(position, Now, #state{role = {leader, Leader}}) ->
    midiio_clock_leader:position(Now, Leader);
answer(is_running, _, #state{role = {leader, Leader}}) ->
    midiio_clock_leader:is_running(Leader);
answer(tempo, _, #state{role = {follower, Follower, _}}) ->
    midiio_tempo:tempo(midiio_clock_follower:estimate(Follower));
answer(position, _, #state{role = {follower, Follower, _}}) ->
    midiio_tempo:position(midiio_clock_follower:estimate(Follower));
answer(is_running, _, #state{role = {follower, Follower, _}}) ->
    midiio_tempo:is_running(midiio_clock_follower:estimate(Follower));
answer(info, Now, #state{publisher = Publisher} = State) ->
    (midiio_publisher:info(Publisher))#{
        role => role_name(State),
        running => answer(is_running, Now, State),
        tempo => answer(tempo, Now, State),
        position => answer(position, Now, State),
        drops => State#state.drop_count
    };
answer(Query, Now, State) ->
    case {Query, timeline(State)} of
        {_, undefined} -> undefined;
        {{beat_time, Beat}, Timeline} -> midiio_timeline:beat_time(Beat, Timeline);
        {{beat_at, Time}, Timeline} -> midiio_timeline:beat_at(Time, Timeline);
        {next_beat, Timeline} -> next_beat(answer(position, Now, State), Now, Timeline)
    end.

%% A follower's position is that of its last tick, so the beat after it may have passed already.
next_beat(Position, Now, Timeline) ->
    %% A beat on which the clock has yet to start is still to come, unless its Start has been sent.
    First =
        case midiio_timeline:start_time(Timeline) - Now > ?START_LEAD_NS of
            true -> ceil(Position);
            false -> floor(Position) + 1
        end,
    Times = [{Beat, midiio_timeline:beat_time(Beat, Timeline)} || Beat <- [First, First + 1]],
    case lists:search(fun({_, Time}) -> Time > Now end, Times) of
        {value, Next} -> Next;
        false -> undefined
    end.

role_name(#state{role = {leader, _}}) -> leader;
role_name(#state{role = {follower, _, _}}) -> follower.

timeline(#state{role = {leader, Leader}}) -> midiio_clock_leader:timeline(Leader);
timeline(#state{role = {follower, Follower, _}}) -> midiio_clock_follower:timeline(Follower).

plan(#state{role = {leader, Leader}}) -> midiio_clock_leader:plan(Leader);
plan(#state{role = {follower, Follower, _}}) -> midiio_clock_follower:plan(Follower).

%%% Leading

run_command(Command, #state{role = {leader, Before}} = State) ->
    {Events, Leader} = midiio_clock_leader:handle_command(Command, midiio_service:now_ns(), Before),
    Published = publish(State#state{role = {leader, Leader}}),
    notify(Events, Published),
    {Reports, Publisher} = midiio_publisher:await(Published#state.publisher),
    Applied = handle_reports(Reports, Publisher, Published),
    %% Only a command that sends a message can fail. A `continue' while running sends none.
    case {Command, Events} of
        {{tempo, _}, _} -> {ok, Applied};
        {continue, []} -> {ok, Applied};
        {stop, _} -> {check_outputs(Applied), correct_position(Reports, Applied)};
        _ -> {check_outputs(Applied), Applied}
    end.

check_outputs(#state{publisher = Publisher}) ->
    Statuses = midiio_publisher:statuses(Publisher),
    case lists:search(fun(Status) -> Status =/= connected end, Statuses) of
        {value, {_AwayOrGone, Reason}} -> {error, Reason};
        false -> ok
    end.

correct_position(Reports, #state{role = {leader, Before}} = State) ->
    Ticks = [Tick || {_, {stopped_at, Tick}} <- Reports],
    Leader = midiio_clock_leader:correct_position(Ticks, midiio_service:now_ns(), Before),
    publish(State#state{role = {leader, Leader}}).

%%% Following

handle_input(Message, #state{role = {follower, _, Inputs}} = State) ->
    case midiio_source:handle_info(Message, Inputs) of
        unknown -> State;
        Received -> follow(Received, State)
    end;
handle_input(_, State) ->
    State.

follow({Events, Inputs}, #state{role = {follower, Follower, _}} = Before) ->
    Received = Before#state{role = {follower, Follower, Inputs}},
    State = lists:foldl(fun handle_input_event/2, Received, Events),
    case plan(State) =:= plan(Before) of
        true -> State;
        false -> publish(State)
    end.

handle_input_event({_, {message, Bytes, Time}}, #state{role = {follower, Follower, _}} = State) ->
    set_follower(midiio_clock_follower:handle_message(Bytes, Time, Follower), State);
handle_input_event({_, disconnected}, #state{role = {follower, Follower, _}} = State) ->
    notify([{error, disconnected}], State),
    set_follower(midiio_clock_follower:disconnect(midiio_service:now_ns(), Follower), State);
handle_input_event({_, {dropped, _, Count} = Drop}, #state{drop_count = Before} = State) ->
    #{input := Source} = State#state.settings,
    handle_report({Source, {error, Drop}}, State#state{drop_count = Before + Count}).

check_silence(#state{role = {follower, Follower, _}} = State) ->
    Now = midiio_service:now_ns(),
    %% The deadline may be `infinity', which is greater than any number.
    case midiio_clock_follower:silence_deadline(Follower) =< Now of
        true -> publish(set_follower(midiio_clock_follower:handle_silence(Now, Follower), State));
        false -> State
    end.

set_follower({Events, Follower}, #state{role = {follower, _, Inputs}} = State) ->
    notify(Events, State),
    State#state{role = {follower, Follower, Inputs}}.

%%% The passing of time

%% Handles all that has happened up to now, so that a request sees it.
catch_up(#state{role = {follower, _, Inputs}} = State) ->
    follow(midiio_source:catch_up(Inputs), State);
catch_up(Before) ->
    {_, State} = deliver_beats(Before),
    State.

%% Does what is due, and returns the time-out after which there is more to do.
handle_due(#state{role = {follower, Follower, _}} = State) ->
    {State, midiio_service:timeout_until(midiio_clock_follower:silence_deadline(Follower))};
handle_due(#state{role = {leader, Leader}} = Before) ->
    case midiio_clock_leader:is_running(Leader) andalso has_lost_all_outputs(Before) of
        true ->
            {_, Stopped} = run_command(stop, Before),
            {Stopped, infinity};
        false when map_size(Before#state.subscribers) =:= 0 ->
            {Before, infinity};
        false ->
            {NextTime, State} = deliver_beats(Before),
            {State, midiio_service:timeout_until(NextTime)}
    end.

%% An internal clock has no outputs to lose.
has_lost_all_outputs(#state{publisher = Publisher}) ->
    case midiio_publisher:statuses(Publisher) of
        [] -> false;
        Statuses -> lists:all(fun is_gone/1, Statuses)
    end.

is_gone({gone, _}) -> true;
is_gone(_) -> false.

deliver_beats(#state{role = {leader, Before}} = State) ->
    {Events, NextTime, Leader} = midiio_clock_leader:take_beats(midiio_service:now_ns(), Before),
    notify(Events, State),
    {NextTime, State#state{role = {leader, Leader}}}.

%%% Feeders and subscribers

publish(#state{publisher = Publisher} = State) ->
    State#state{publisher = midiio_publisher:publish(plan(State), Publisher)}.

handle_reports(Reports, Publisher, State) ->
    lists:foldl(fun handle_report/2, State#state{publisher = Publisher}, Reports).

handle_report({_, {stopped_at, _}}, State) ->
    State;
handle_report({Out, {late, _} = Late}, State) ->
    log(Late, Out, State);
handle_report({Port, {error, _} = Error}, State) ->
    notify([Error], State),
    log(Error, Port, State).

notify(Events, #state{subscribers = Subscribers}) ->
    Send = fun(Pid, _) ->
        lists:foreach(fun(Event) -> Pid ! {midi_clock, self(), Event} end, Events)
    end,
    maps:foreach(Send, Subscribers).

log(Fault, Port, #state{fault_log = Log} = State) ->
    State#state{fault_log = midiio_fault_log:log(Fault, Port, Log)}.
