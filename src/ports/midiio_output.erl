%% @private Sending: cuts work into calls that are short, and waits while the queue is full.
-module(midiio_output).

-export([send/2, send_many/2, send_at/3, send_ump/2, cancel/1, unschedule/1, drain/2, panic/1]).
-export([check/2]).

%% What one call on a normal scheduler takes. A larger message goes alone, on a dirty one.
-define(BATCH_MESSAGES, 256).
-define(BATCH_BYTES, 16384).

-type result() :: ok | {error, midiio:reason()}.

-spec send(reference(), term()) -> result().
send(Out, {ump, Packets}) ->
    send_ump(Out, Packets);
send(Out, Message) ->
    submit(Out, [midiio_codec:message(Message)], now).

-spec send_many(reference(), term()) -> result().
send_many(Out, Messages) -> send_batches(Out, batches(Messages), now, check).

send_batches(Out, [Batch], Now, _) ->
    submit(Out, Batch, Now);
send_batches(Out, Batches, Now, Check) ->
    case submit_each(Out, Batches, Check) of
        ok -> submit_each(Out, Batches, Now);
        {error, _} = Error -> Error
    end.

-spec send_at(reference(), midiio:time(), term()) -> result().
send_at(Out, Time, {ump, Packets}) ->
    case midiio_codec:run(unpack, Packets, Out) of
        {ok, Messages} -> submit_each(Out, [[Message] || Message <- Messages], Time);
        {packets, Runs} -> submit_each(Out, [[Run] || Run <- Runs], {packets, Time});
        {error, _} = Error -> Error
    end;
send_at(Out, Time, Message) ->
    submit(Out, [midiio_codec:message(Message)], Time).

-spec send_ump(reference(), term()) -> result().
send_ump(Out, Packets) ->
    case midiio_codec:run(unpack, Packets, Out) of
        {ok, Messages} -> send_many(Out, Messages);
        {packets, Runs} -> send_batches(Out, batches(Runs), {packets, now}, {packets, check});
        {error, _} = Error -> Error
    end.

-spec cancel(reference()) -> ok.
cancel(Out) ->
    _ = midiio_error:checked(midiio_nif:cancel(Out), Out),
    ok.

-spec unschedule(reference()) -> {ok, non_neg_integer()} | {error, midiio:reason()}.
unschedule(Out) -> midiio_error:checked(midiio_nif:unschedule(Out), Out).

-spec drain(reference(), term()) -> result().
drain(Out, Timeout) ->
    Tag = make_ref(),
    answer(Tag, midiio_nif:await_drained(Out, midiio_argument:timeout(Timeout), Tag), Out).

-spec panic(reference()) -> result().
panic(Out) ->
    cancel(Out),
    settle(midiio_nif:silence(Out), Out, Out, fun() -> panic(Out) end).

%% Raises what the call would raise, for a port whose device is away.
-spec check(atom(), [term()]) -> ok.
check(send, [{ump, Packets}]) ->
    check(send_ump, [Packets]);
check(send, [Message]) ->
    _ = midiio_codec:run(check, midiio_codec:message(Message)),
    ok;
check(send_many, [Messages]) ->
    Unchecked = [Batch || Batch <- batches(Messages), is_list(Batch)],
    lists:foreach(fun(Message) -> check(send, [Message]) end, lists:append(Unchecked));
check(send_at, [_, Message]) ->
    check(send, [Message]);
check(send_ump, [Packets]) ->
    midiio_codec:run(check_packets, Packets);
check(drain, [Timeout]) ->
    _ = midiio_argument:timeout(Timeout),
    ok;
check(_, []) ->
    ok.

%% A batch of short messages alone is checked here and becomes one binary. Any other is a list.
batches([]) ->
    [[]];
batches(Messages) ->
    batches(Messages, []).

batches([], Done) ->
    lists:reverse(Done);
batches(Messages, Done) ->
    {Batch, Rest} =
        case midiio_nif:gather_shorts(Messages) of
            nil -> mixed_batch(Messages, [], 0, 0);
            Gathered -> Gathered
        end,
    batches(Rest, [Batch | Done]).

mixed_batch([Message | Rest], Batch, Count, Bytes) when
    is_binary(Message),
    Count < ?BATCH_MESSAGES,
    Count =:= 0 orelse Bytes + byte_size(Message) =< ?BATCH_BYTES
->
    mixed_batch(Rest, [Message | Batch], Count + 1, Bytes + byte_size(Message));
mixed_batch([Message | Rest], Batch, Count, Bytes) when not is_binary(Message) ->
    mixed_batch([midiio_codec:message(Message) | Rest], Batch, Count, Bytes);
mixed_batch(Rest, Batch, _, _) when Rest =:= []; is_binary(hd(Rest)) ->
    {lists:reverse(Batch), Rest};
mixed_batch(Other, _, _, _) ->
    midiio_error:badarg(Other, <<"not a list of messages">>).

submit_each(_, [], _) ->
    ok;
submit_each(Out, [Batch | Rest], When) ->
    case submit(Out, Batch, When) of
        ok -> submit_each(Out, Rest, When);
        {error, _} = Error -> Error
    end.

submit(_, Shorts, check) when is_binary(Shorts) ->
    ok;
submit(Out, Shorts, now) when is_binary(Shorts) ->
    settle(midiio_nif:send_shorts(Out, Shorts), Out, Shorts, fun() -> submit(Out, Shorts, now) end);
submit(Out, Batch, When) ->
    Result =
        case Batch of
            [Large] when byte_size(Large) > ?BATCH_BYTES ->
                midiio_nif:submit_large(Out, Batch, When);
            _ -> midiio_nif:submit(Out, Batch, When)
        end,
    Culprit =
        case Batch of
            [Only] -> Only;
            _ -> Batch
        end,
    settle(Result, Out, Culprit, fun() -> submit(Out, Batch, When) end).

settle({full, ForSysex}, Out, _, Retry) ->
    Tag = make_ref(),
    case answer(Tag, midiio_nif:await_room(Out, ForSysex, Tag), Out) of
        ok -> Retry();
        {error, _} = Error -> Error
    end;
settle(Result, Out, Culprit, _) ->
    midiio_error:checked(Result, Out, Culprit).

answer(Tag, ok, _) ->
    receive
        {Tag, Result} -> Result
    end;
answer(_, Error, Out) ->
    midiio_error:checked(Error, Out).
