%% Runs a real `midiio_scheduler' against a model of a track, on simulated time. It stands in for
%% `midiio_feeder', in the tests and in the benchmark of drift.
-module(midiio_simulated_feeder).

-export([new/3, set_plan/2, edit_cursor/2, run_until/2, freeze_until/2]).
-export([unplug/1, replug/1, cancel/1, set_capacity/2]).
-export([log/1, wake_time/1]).

-export_type([feeder/0, entry/0]).

%% A scheduler that makes this many requests with no time passing is caught in a loop.
-define(MAX_REQUESTS, 100000).

%% What the device got, and what the server was told.
-type entry() :: {midiio:time(), binary() | {release, notes | everything} | {report, term()}}.

-record(feeder, {
    scheduler :: midiio_scheduler:scheduler(),
    now :: midiio:time(),
    wake_time = infinity :: midiio:time() | infinity,
    is_connected = true :: boolean(),
    capacity = infinity :: non_neg_integer() | infinity,
    schedule = queue:new() :: queue:queue({midiio:time(), binary()}),
    scheduled = 0 :: non_neg_integer(),
    %% Newest first.
    log = [] :: [entry()]
}).

-opaque feeder() :: #feeder{}.

-spec new(module(), midiio_sequence:cursor(), midiio_plan:plan()) -> feeder().
new(Sequence, Cursor, #{time := Now} = Plan) ->
    Options = #{can_return => true, batch_size => 32, rejoins_when_late => false},
    run(#feeder{scheduler = midiio_scheduler:new(Sequence, Cursor, Plan, Options), now = Now}).

%%% Events, which happen at the feeder's present time

-spec set_plan(midiio_plan:plan(), feeder()) -> feeder().
set_plan(Plan, #feeder{scheduler = Scheduler} = Feeder) ->
    run(Feeder#feeder{scheduler = midiio_scheduler:set_plan(Plan, Scheduler)}).

-spec edit_cursor(fun((term()) -> term()), feeder()) -> feeder().
edit_cursor(Edit, #feeder{scheduler = Scheduler} = Feeder) ->
    run(Feeder#feeder{scheduler = midiio_scheduler:edit_cursor(Edit, Scheduler)}).

-spec unplug(feeder()) -> feeder().
unplug(#feeder{scheduler = Scheduler, now = Now} = Feeder) ->
    Lost = midiio_scheduler:output_lost(Now, Scheduler),
    run((cancel(Feeder))#feeder{is_connected = false, scheduler = Lost}).

%% The scheduler is not told, so it has to find out by itself.
-spec replug(feeder()) -> feeder().
replug(Feeder) -> Feeder#feeder{is_connected = true}.

%% Does what `midiio:cancel/1' on the whole output does to the track.
-spec cancel(feeder()) -> feeder().
cancel(Feeder) -> add_to_log({release, everything}, clear(Feeder)).

-spec set_capacity(non_neg_integer() | infinity, feeder()) -> feeder().
set_capacity(Capacity, Feeder) -> Feeder#feeder{capacity = Capacity}.

%%% Time

%% The wake time may be `infinity', which is greater than any number.
-spec run_until(midiio:time(), feeder()) -> feeder().
run_until(Time, #feeder{wake_time = Wake} = Feeder) when Wake =< Time ->
    run_until(Time, run(freeze_until(Wake, Feeder)));
run_until(Time, Feeder) ->
    freeze_until(Time, Feeder).

%% Lets time pass for the track, but not for the scheduler.
-spec freeze_until(midiio:time(), feeder()) -> feeder().
freeze_until(Time, #feeder{schedule = Schedule, scheduled = Count, now = Now} = Feeder) ->
    case queue:out(Schedule) of
        {{value, {Due, Message}}, Rest} when Due =< Time ->
            Sent = Feeder#feeder{schedule = Rest, scheduled = Count - 1, now = max(Now, Due)},
            freeze_until(Time, add_to_log(Message, Sent));
        _ ->
            Feeder#feeder{now = max(Now, Time)}
    end.

-spec wake_time(feeder()) -> midiio:time() | infinity.
wake_time(#feeder{wake_time = Time}) -> Time.

-spec log(feeder()) -> [entry()].
log(#feeder{log = Log}) -> lists:reverse(Log).

%%% The model of the track

run(Feeder) -> run(?MAX_REQUESTS, Feeder).

run(Left, #feeder{scheduler = Before, now = Now} = Feeder) when Left > 0 ->
    case midiio_scheduler:poll(Now, Before) of
        {{wait, Time}, Scheduler} when Time > Now ->
            Feeder#feeder{scheduler = Scheduler, wake_time = Time};
        {Request, Polled} ->
            {Reply, Changed} = carry_out(Request, Feeder),
            Scheduler = midiio_scheduler:handle_reply(Request, Reply, Now, Polled),
            run(Left - 1, freeze_until(Now, Changed#feeder{scheduler = Scheduler}))
    end.

carry_out({report, _} = Report, Feeder) -> {ok, add_to_log(Report, Feeder)};
carry_out({schedule, Batch}, Feeder) -> schedule(Batch, 0, Feeder);
carry_out(_, #feeder{is_connected = false} = Feeder) -> {{error, disconnected}, Feeder};
carry_out(connect, Feeder) -> {ok, Feeder};
carry_out(inspect, #feeder{scheduled = Count} = Feeder) -> {{ok, Count, 0}, Feeder};
carry_out(drain, #feeder{scheduled = 0} = Feeder) -> {ok, Feeder};
carry_out(drain, Feeder) -> {{error, timeout}, Feeder};
carry_out({send, Messages}, Feeder) -> {ok, lists:foldl(fun add_to_log/2, Feeder, Messages)};
carry_out({release, _} = Release, Feeder) -> {ok, add_to_log(Release, clear(Feeder))};
carry_out(unschedule, #feeder{scheduled = Count} = Feeder) -> {{ok, Count}, clear(Feeder)}.

clear(Feeder) -> Feeder#feeder{schedule = queue:new(), scheduled = 0}.

schedule([], _, Feeder) ->
    {ok, Feeder};
schedule(_, Accepted, #feeder{is_connected = false} = Feeder) ->
    {{error, disconnected, Accepted}, Feeder};
schedule([{Time, Message} | Rest], Accepted, #feeder{now = Now, scheduled = 0} = Feeder) when
    Time =< Now
->
    schedule(Rest, Accepted + 1, add_to_log(Message, Feeder));
schedule(_, Accepted, #feeder{scheduled = Count, capacity = Limit} = Feeder) when Count >= Limit ->
    {{error, schedule_full, Accepted}, Feeder};
schedule([{Time, _} = Entry | Rest], Accepted, #feeder{schedule = Schedule} = Feeder) ->
    %% Unscheduling by count works only if the times never go backwards.
    case queue:peek_r(Schedule) of
        {value, {Last, _}} when Last > Time -> error({out_of_order, Last, Entry});
        _ -> ok
    end,
    Count = Feeder#feeder.scheduled + 1,
    Added = Feeder#feeder{schedule = queue:in(Entry, Schedule), scheduled = Count},
    schedule(Rest, Accepted + 1, Added).

add_to_log(What, #feeder{now = Now, log = Log} = Feeder) ->
    Feeder#feeder{log = [{Now, What} | Log]}.
