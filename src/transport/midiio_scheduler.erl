%% @private Keeps one output supplied with the next five seconds of a sequence. It is a state
%% machine with no clock, timer or port of its own: `midiio_feeder' calls `poll/2' to learn what to
%% do next, does it, and passes the result to `handle_reply/4'. Polling early or twice is harmless.
%%
%% Messages are scheduled ahead on a track of the output, so that a busy VM doesn't delay them. A
%% new plan therefore has three steps: unschedule the messages that have not been sent, adapt the
%% cursor, and schedule again. The number of messages that were unscheduled says exactly where to go
%% on, so none is lost or sent twice.
%%
%% The timeline never waits for an output. While one is away, the scheduler keeps trying to reach
%% it, and then lets the sequence rejoin at the present place.
-module(midiio_scheduler).

-export([new/4, poll/2, handle_reply/4]).
-export([set_plan/2, edit_cursor/2, output_lost/2, retry_output/1]).
-export([plan/1, cursor/1, status/1]).

-export_type([scheduler/0, options/0, request/0, status/0]).

-define(LOOK_AHEAD_NS, 5000000000).
%% How often the schedule is topped up.
-define(REFILL_NS, 500000000).
%% How soon to look again at a track that is full, or that has yet to send its last messages.
-define(RETRY_NS, 10000000).
%% How often to try an output that is away, while the timeline runs.
-define(RECONNECT_NS, 250000000).
%% The most messages that are scheduled and not known to have been sent.
-define(MAX_SCHEDULED, 65536).
%% The most steps without a message over which a checkpoint is moved at a time.
-define(MAX_SKIPS, 512).
%% A message that has left this long before its time was in fact dropped. The margin allows for the
%% error in converting times to the clock of another node.
-define(EARLY_MARGIN_NS, 50000000).

-define(IS_OUTAGE(Reason), (Reason =:= disconnected orelse Reason =:= not_open)).

-type options() :: #{
    %% Whether the output can come back once it has gone, as a supervised one can.
    can_return := boolean(),
    %% How many steps of the sequence make a batch, whether or not they yield a message. A new plan
    %% waits for the batch that is being scheduled, and is acknowledged after its own first batch.
    batch_size := pos_integer(),
    %% Whether the sequence must rejoin after the track has skipped late messages.
    rejoins_when_late := boolean()
}.
%% An output that is away may come back, and one that is gone can't.
-type status() :: connected | {away, midiio:reason()} | {gone, midiio:reason()}.
%% The replies are in the comments. Any request but the last two may get `{error, Reason}'.
-type request() ::
    %% `ok' if the output is connected.
    connect
    %% `{ok, Count}', as from `midiio:unschedule/1'.
    | unschedule
    %% `{ok, Unsent, Late}': how many messages the track holds, and how many it has found late.
    | inspect
    %% `ok', or `{error, Reason, Accepted}' with the number of messages before the refused one.
    | {schedule, [{midiio:time(), binary()}]}
    %% `ok' if all has been transmitted, and otherwise `{error, timeout}'.
    | drain
    %% `ok'.
    | midiio_sequence:action()
    | {wait, Until :: midiio:time() | infinity}.

%% A point in the sequence from which scheduling can go on.
-record(checkpoint, {
    cursor :: midiio_sequence:cursor(),
    %% The time of the message before the cursor. No later message gets an earlier time.
    time = none :: midiio:time() | none,
    %% When the lead time of the last message that had one is over, as after a synth's reset.
    ready_time = none :: midiio:time() | none
}).

-record(scheduler, {
    sequence :: module(),
    options :: options(),
    plan :: midiio_plan:plan(),
    %% If the schedule is out of date: the plan by which it was made, and edits of the cursor.
    change = none :: {midiio_plan:plan(), [fun((term()) -> term())]} | none,
    status = connected :: status(),
    %% Requests that come before all else.
    requests = [] :: [request()],
    %% The cursor from before the sequence's actions among those requests. If the output is lost
    %% before they have been carried out, the sequence must rejoin from there.
    fallback = none :: {ok, midiio_sequence:cursor()} | none,
    %% What to do next, and when.
    task = {fill, now} :: {connect | inspect | fill | drain, now | midiio:time() | infinity},
    %% Where scheduling goes on.
    front :: #checkpoint{},
    %% The checkpoint after each message, by the message's number, from `sent' to `scheduled'. The
    %% numbers start again whenever the track's schedule is emptied.
    checkpoints :: #{non_neg_integer() => #checkpoint{}},
    sent = 0 :: non_neg_integer(),
    scheduled = 0 :: non_neg_integer(),
    %% Whether the track has been found empty, and has been given nothing since.
    is_empty = true :: boolean(),
    %% The track's count of late messages, and whether some have been skipped since the last rejoin.
    late_count = 0 :: non_neg_integer(),
    must_rejoin = false :: boolean(),
    %% The last error is not reported again until a batch has been accepted or the timeline starts.
    last_error = none :: term()
}).

-opaque scheduler() :: #scheduler{}.

-spec new(module(), midiio_sequence:cursor(), midiio_plan:plan(), options()) -> scheduler().
new(Sequence, Cursor, Plan, Options) ->
    First = #checkpoint{cursor = Cursor},
    #scheduler{
        sequence = Sequence,
        options = Options,
        plan = Plan,
        change = {Plan, []},
        front = First,
        checkpoints = #{0 => First}
    }.

-spec plan(scheduler()) -> midiio_plan:plan().
plan(#scheduler{plan = Plan}) -> Plan.

%% Returns the cursor at the first message that has not been scheduled.
-spec cursor(scheduler()) -> midiio_sequence:cursor().
cursor(#scheduler{front = #checkpoint{cursor = Cursor}}) -> Cursor.

-spec status(scheduler()) -> status().
status(#scheduler{status = Status}) -> Status.

%%% Events

-spec set_plan(midiio_plan:plan(), scheduler()) -> scheduler().
set_plan(Plan, #scheduler{plan = Before} = Scheduler) ->
    Changed = (expect_change([], Scheduler))#scheduler{plan = Plan},
    case midiio_plan:is_running(Plan) andalso not midiio_plan:is_running(Before) of
        true -> retry_output(Changed#scheduler{last_error = none});
        false -> retry_output(Changed)
    end.

%% Has the function applied to the cursor, once the unsent messages have been unscheduled. It is
%% discarded if the output turns out to be away.
-spec edit_cursor(fun((midiio_sequence:cursor()) -> midiio_sequence:cursor()), scheduler()) ->
    scheduler().
edit_cursor(Edit, Scheduler) -> retry_output(expect_change([Edit], Scheduler)).

expect_change(Edits, #scheduler{change = none, plan = Plan} = Scheduler) ->
    Scheduler#scheduler{change = {Plan, Edits}};
expect_change(Edits, #scheduler{change = {Plan, Earlier}} = Scheduler) ->
    Scheduler#scheduler{change = {Plan, Earlier ++ Edits}}.

-spec output_lost(midiio:time(), scheduler()) -> scheduler().
output_lost(Now, Scheduler) -> lose_output(disconnected, Now, Scheduler).

%% If the output is away, this makes the scheduler try it again at once.
-spec retry_output(scheduler()) -> scheduler().
retry_output(#scheduler{status = connected} = Scheduler) -> Scheduler;
retry_output(Scheduler) -> Scheduler#scheduler{task = {connect, now}}.

%%% Deciding what to do

-spec poll(midiio:time(), scheduler()) -> {request(), scheduler()}.
poll(_, #scheduler{requests = [Request | Rest]} = Scheduler) ->
    {Request, Scheduler#scheduler{requests = Rest}};
poll(Now, #scheduler{fallback = {ok, _}} = Scheduler) ->
    poll(Now, Scheduler#scheduler{fallback = none});
poll(_, #scheduler{status = connected, change = {_, _}} = Scheduler) ->
    {unschedule, Scheduler};
poll(_, #scheduler{task = {_, infinity}} = Scheduler) ->
    {{wait, infinity}, Scheduler};
poll(Now, #scheduler{task = {_, Time}} = Scheduler) when is_integer(Time), Time > Now ->
    {{wait, Time}, Scheduler};
poll(Now, #scheduler{task = {fill, _}} = Scheduler) ->
    fill(Now, Scheduler);
poll(_, #scheduler{task = {Request, _}} = Scheduler) ->
    {Request, Scheduler}.

fill(Now, #scheduler{plan = #{timeline := Timeline}, sent = Sent} = Scheduler) ->
    %% The timeline may be valid until `infinity', which is greater than any number.
    Horizon = min(Now + ?LOOK_AHEAD_NS, midiio_timeline:valid_until(Timeline)),
    #scheduler{options = #{batch_size := BatchSize}, scheduled = Scheduled} = Scheduler,
    case min(BatchSize, ?MAX_SCHEDULED - (Scheduled - Sent)) of
        0 -> {{wait, Now + ?RETRY_NS}, Scheduler#scheduler{task = {inspect, Now + ?RETRY_NS}}};
        Steps -> collect(Steps, {Now, Horizon}, [], Scheduler)
    end.

%% Gathers the messages that are due up to the horizon, newest first.
collect(0, _, Batch, Scheduler) ->
    {{schedule, lists:reverse(Batch)}, Scheduler#scheduler{task = {fill, now}}};
collect(Steps, {Now, Horizon} = Window, Batch, #scheduler{front = Front} = Scheduler) ->
    #scheduler{sequence = Sequence, plan = Plan} = Scheduler,
    case Sequence:next(Plan, Front#checkpoint.cursor) of
        {message, Time, LeadTime, Message, Cursor} when Time - LeadTime =< Horizon ->
            Next = after_message(Time, LeadTime, Now, Front#checkpoint{cursor = Cursor}),
            Entry = {Next#checkpoint.time, Message},
            collect(Steps - 1, Window, [Entry | Batch], add_checkpoint(Next, Scheduler));
        {skip, Time, Cursor} when Time =< Horizon ->
            collect(Steps - 1, Window, Batch, move_front(Cursor, Scheduler));
        {skip, Time, Report, Cursor} when Time =< Horizon ->
            collect(Steps - 1, Window, Batch, report(Report, move_front(Cursor, Scheduler)));
        Step ->
            Task = task_after_filling(Step, Now, Horizon, Scheduler),
            {{schedule, lists:reverse(Batch)}, Scheduler#scheduler{task = Task}}
    end.

%% Gives the checkpoint the time at which its message is to be sent.
after_message(Time, 0, _, #checkpoint{time = Previous, ready_time = Ready} = Checkpoint) ->
    Checkpoint#checkpoint{time = not_before(Ready, not_before(Previous, Time))};
after_message(Time, LeadTime, Now, #checkpoint{time = Previous, ready_time = Ready} = Checkpoint) ->
    %% If it is too late for the whole lead time, the messages that follow are put off.
    NextReady = not_before(Ready, max(Time, Now + LeadTime)),
    SendTime = not_before(Previous, NextReady - LeadTime),
    Checkpoint#checkpoint{time = SendTime, ready_time = NextReady}.

not_before(none, Time) -> Time;
not_before(Earliest, Time) -> max(Earliest, Time).

add_checkpoint(Checkpoint, #scheduler{checkpoints = Checkpoints, scheduled = Count} = Scheduler) ->
    Scheduler#scheduler{
        front = Checkpoint,
        checkpoints = Checkpoints#{Count + 1 => Checkpoint},
        scheduled = Count + 1,
        is_empty = false
    }.

move_front(Cursor, #scheduler{front = Front} = Scheduler) ->
    Scheduler#scheduler{front = Front#checkpoint{cursor = Cursor}}.

task_after_filling(idle, _, _, #scheduler{is_empty = true}) ->
    {inspect, infinity};
task_after_filling({finished, End}, Now, Horizon, Scheduler) when End =< Horizon ->
    case End =< Now of
        true when Scheduler#scheduler.is_empty -> {drain, now};
        true -> {inspect, Now + ?RETRY_NS};
        false -> {inspect, min(End, Now + ?REFILL_NS)}
    end;
task_after_filling(_, Now, _, _) ->
    {inspect, Now + ?REFILL_NS}.

%%% Replies

-spec handle_reply(request(), term(), midiio:time(), scheduler()) -> scheduler().
handle_reply(connect, ok, Now, Scheduler) ->
    rejoin(Now, Scheduler#scheduler{status = connected, late_count = 0, last_error = none});
handle_reply(connect, {error, Reason}, Now, Scheduler) ->
    lose_output(Reason, Now, Scheduler);
handle_reply(unschedule, {ok, Unsent}, Now, Scheduler) ->
    apply_change(Unsent, Now, Scheduler);
handle_reply(inspect, {ok, Unsent, Late}, Now, Scheduler) ->
    handle_inspection(Unsent, Now, count_late(Late, Scheduler));
handle_reply({schedule, [_ | _]}, ok, _, Scheduler) ->
    Scheduler#scheduler{last_error = none};
handle_reply({schedule, Batch}, {error, Reason, Accepted}, Now, Scheduler) ->
    Refused = Scheduler#scheduler.scheduled - length(Batch) + Accepted + 1,
    handle_refusal(Reason, Refused, Now, Scheduler);
handle_reply(drain, ok, _, Scheduler) ->
    report(finished, Scheduler#scheduler{task = {inspect, infinity}});
handle_reply(drain, {error, timeout}, Now, Scheduler) ->
    Scheduler#scheduler{task = {drain, Now + ?RETRY_NS}};
handle_reply(_, ok, _, Scheduler) ->
    Scheduler;
handle_reply(_, {error, Reason}, Now, Scheduler) when ?IS_OUTAGE(Reason) ->
    lose_output(Reason, Now, Scheduler);
handle_reply({send, _}, {error, Reason}, _, Scheduler) ->
    report_error(Reason, Scheduler).

apply_change(Unsent, Now, #scheduler{change = {Before, _}, plan = Plan} = Scheduler) ->
    #scheduler{sequence = Sequence} = Scheduler,
    Last = last_sent(Unsent, Now, Scheduler),
    %% The old plan holds only until the new one was made.
    Checkpoint = pass_skips(min(Now, maps:get(time, Plan)), Before, Last, Scheduler),
    Reached = Checkpoint#checkpoint.cursor,
    {Actions, Cursor} = Sequence:change_plan(Now, Plan, Reached),
    restart(Actions, Reached, Checkpoint#checkpoint{cursor = Cursor}, Scheduler).

rejoin(Now, #scheduler{sequence = Sequence, plan = Plan} = Scheduler) ->
    #checkpoint{cursor = Reached} = checkpoint_at(Now, Scheduler),
    {Actions, Cursor} = Sequence:rejoin(Now, Plan, Reached),
    Rejoined = Scheduler#scheduler{must_rejoin = false},
    %% The release also empties the track, in case the output was never really away.
    restart([{release, everything} | Actions], Reached, #checkpoint{cursor = Cursor}, Rejoined).

%% Begins a new schedule at the checkpoint, after the actions.
restart(Actions, Fallback, Checkpoint, #scheduler{requests = Requests} = Scheduler) ->
    Edited = apply_edits(Checkpoint#checkpoint.cursor, Scheduler),
    (reset_checkpoints(Checkpoint#checkpoint{cursor = Edited}, Scheduler))#scheduler{
        change = none,
        requests = Requests ++ Actions,
        fallback = {ok, Fallback},
        task = {fill, now}
    }.

apply_edits(Cursor, #scheduler{change = none}) ->
    Cursor;
apply_edits(Cursor, #scheduler{change = {_, Edits}}) ->
    lists:foldl(fun(Edit, Edited) -> Edit(Edited) end, Cursor, Edits).

reset_checkpoints(Checkpoint, Scheduler) ->
    Scheduler#scheduler{
        front = Checkpoint, checkpoints = #{0 => Checkpoint}, sent = 0, scheduled = 0
    }.

handle_inspection(Unsent, Now, #scheduler{plan = Plan, sent = Before} = Scheduler) ->
    #scheduler{checkpoints = Checkpoints, scheduled = Scheduled, front = Front} = Scheduler,
    Sent = max(Before, Scheduled - Unsent),
    #{Sent := Last} = Checkpoints,
    HasCaughtUp = is_due_after(Now, Front),
    case is_due_after(Now + ?EARLY_MARGIN_NS, Last) of
        true ->
            %% Someone has called `midiio:cancel/1' on the output.
            expect_change([], Scheduler);
        false when Scheduler#scheduler.must_rejoin, HasCaughtUp ->
            rejoin(Now, Scheduler);
        false ->
            Kept = maps:without(lists:seq(Before, Sent - 1), Checkpoints),
            Scheduler#scheduler{
                checkpoints = Kept#{Sent := pass_skips(Now, Plan, Last, Scheduler)},
                sent = Sent,
                is_empty = Unsent =:= 0,
                task = {fill, now}
            }
    end.

%% The count starts again when a supervised output reconnects.
count_late(Count, #scheduler{late_count = Before} = Scheduler) when Count =< Before ->
    Scheduler#scheduler{late_count = Count};
count_late(Count, #scheduler{late_count = Before, options = Options} = Scheduler) ->
    #{rejoins_when_late := MustRejoin} = Options,
    Counted = Scheduler#scheduler{late_count = Count, must_rejoin = MustRejoin},
    report({late, Count - Before}, Counted).

%% `Refused' is the number of the message that the output did not accept.
handle_refusal(Reason, Refused, Now, #scheduler{checkpoints = Checkpoints} = Scheduler) ->
    Accepted = Refused - 1,
    #{Accepted := Last, Refused := #checkpoint{time = Time, cursor = AfterRefused}} = Checkpoints,
    Kept = maps:without(lists:seq(Refused, Scheduler#scheduler.scheduled), Checkpoints),
    Rewound = Scheduler#scheduler{front = Last, checkpoints = Kept, scheduled = Accepted},
    case Reason of
        _ when ?IS_OUTAGE(Reason) ->
            lose_output(Reason, Now, Rewound);
        schedule_full when Time > Now + ?RETRY_NS ->
            Rewound#scheduler{task = {inspect, min(Now + ?REFILL_NS, Time - ?RETRY_NS)}};
        schedule_full ->
            %% A full schedule still lets a message pass once it is due, but not as punctually.
            report_error(Reason, Rewound#scheduler{task = {inspect, retry_time(Time, Now)}});
        _ ->
            %% The message is given up, so unscheduling must not return to it.
            Passed = Last#checkpoint{cursor = AfterRefused},
            Advanced = Rewound#scheduler{front = Passed, checkpoints = Kept#{Accepted := Passed}},
            report_error(Reason, Advanced#scheduler{task = {fill, now}})
    end.

retry_time(Due, Now) when Due > Now -> Due;
retry_time(_, Now) -> Now + ?RETRY_NS.

lose_output(Cause, Now, #scheduler{plan = Plan, options = #{can_return := CanReturn}} = Before) ->
    IsRunning = midiio_plan:is_running(Plan),
    {Absence, Reason, RetryTime} =
        case CanReturn of
            true when IsRunning -> {away, disconnected, Now + ?RECONNECT_NS};
            %% An idle rig uses no timer. It relies on `retry_output/1'.
            true -> {away, disconnected, infinity};
            false -> {gone, Cause, infinity}
        end,
    Lost = (reset_checkpoints(checkpoint_at_loss(Now, Before), Before))#scheduler{
        status = {Absence, Reason},
        change = none,
        requests = [Request || {report, _} = Request <- Before#scheduler.requests],
        fallback = none,
        task = {connect, RetryTime}
    },
    case IsRunning of
        true -> report_error(Reason, Lost);
        false -> Lost
    end.

checkpoint_at_loss(_, #scheduler{fallback = {ok, Cursor}}) -> #checkpoint{cursor = Cursor};
checkpoint_at_loss(Now, Scheduler) -> checkpoint_at(Now, Scheduler).

report_error(Reason, #scheduler{last_error = Reason} = Scheduler) ->
    Scheduler;
report_error(Reason, Scheduler) ->
    report({error, Reason}, Scheduler#scheduler{last_error = Reason}).

report(Report, #scheduler{requests = Requests} = Scheduler) ->
    case lists:member({report, Report}, Requests) of
        true -> Scheduler;
        false -> Scheduler#scheduler{requests = Requests ++ [{report, Report}]}
    end.

%%% Checkpoints

%% Returns the checkpoint after the last message that has left, given how many have not.
last_sent(Unsent, Now, #scheduler{checkpoints = Checkpoints, sent = Sent} = Scheduler) ->
    Last = maps:get(max(Sent, Scheduler#scheduler.scheduled - Unsent), Checkpoints),
    case is_due_after(Now + ?EARLY_MARGIN_NS, Last) of
        %% The schedule has been dropped, so only the time can tell how far it had come.
        true -> checkpoint_at(Now, Scheduler);
        false -> Last
    end.

%% Returns the checkpoint after the last message that was due by the time.
checkpoint_at(Time, #scheduler{sent = Sent} = Scheduler) -> checkpoint_at(Time, Sent, Scheduler).

checkpoint_at(Time, Number, #scheduler{checkpoints = Checkpoints} = Scheduler) ->
    Next = Number + 1,
    case Checkpoints of
        #{Next := #checkpoint{time = Due}} when Due =< Time -> checkpoint_at(Time, Next, Scheduler);
        #{Number := Checkpoint} -> Checkpoint
    end.

is_due_after(_, #checkpoint{time = none}) -> false;
is_due_after(Time, #checkpoint{time = Due}) -> Due > Time.

%% A skip leaves no checkpoint, so a checkpoint is moved over the skips that are past.
pass_skips(Now, Plan, Checkpoint, #scheduler{sequence = Sequence}) ->
    Cursor = pass_skips(?MAX_SKIPS, Now, Plan, Checkpoint#checkpoint.cursor, Sequence),
    Checkpoint#checkpoint{cursor = Cursor}.

pass_skips(0, _, _, Cursor, _) ->
    Cursor;
pass_skips(Steps, Now, Plan, Cursor, Sequence) ->
    case Sequence:next(Plan, Cursor) of
        {skip, Time, Next} when Time < Now -> pass_skips(Steps - 1, Now, Plan, Next, Sequence);
        {skip, Time, _, Next} when Time < Now -> pass_skips(Steps - 1, Now, Plan, Next, Sequence);
        _ -> Cursor
    end.
