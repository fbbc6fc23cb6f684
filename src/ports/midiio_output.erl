%% @private Sends to an output or a track on this node, in the calling process.
%%
%% `midiio:send/2' first tries `midiio_nif:try_send/2', and everything else comes here. This module
%% splits the work into batches, so that no NIF call holds a normal scheduler for long. It also
%% provides back-pressure: when the output's queue is full, the caller waits and then tries again.
%%
%% `midiio', `midiio_port_client' and `midiio_track' call the exported functions through `apply/3'.
-module(midiio_output).

-export([send/2, send_many/2, send_at/3, send_ump/2, cancel/1, unschedule/1, drain/2, panic/1]).
-export([check/2]).

%% The limits of one NIF call on a normal scheduler. The count is `MAX_BATCH' in the Rust code. A
%% message of more bytes forms a batch by itself, and goes to a dirty scheduler.
-define(MAX_BATCH_MESSAGES, 256).
-define(MAX_BATCH_BYTES, 16384).

-type result() :: ok | {error, midiio:reason()}.

%% A `When' in this module is `now', a time to schedule for, or `check' to validate and not send.
%% It is wrapped as `{packets, When}' if the batch holds UMP packets. A NIF reports a bad argument
%% in its result, and `midiio_error:check_result' raises that as `badarg'.

-spec send(reference(), term()) -> result().
send(Out, {ump, Packets}) ->
    send_ump(Out, Packets);
send(Out, Message) ->
    submit(Out, [midiio_codec:message(Message)], now).

-spec send_many(reference(), term()) -> result().
send_many(Out, Messages) -> send_batches(Out, batches(Messages), now, check).

%% Several batches are all checked before the first is sent, so that an invalid message anywhere in
%% the list prevents the whole send.
send_batches(Out, [Batch], SendWhen, _CheckWhen) ->
    submit(Out, Batch, SendWhen);
send_batches(Out, Batches, SendWhen, CheckWhen) ->
    case submit_each(Out, Batches, CheckWhen) of
        ok -> submit_each(Out, Batches, SendWhen);
        {error, _} = Error -> Error
    end.

-spec send_at(reference(), midiio:time(), term()) -> result().
send_at(Out, Time, {ump, Packets}) ->
    case midiio_codec:unpack_for_output(Packets, Out) of
        {ok, Messages} -> submit_each(Out, [[Message] || Message <- Messages], Time);
        {packets, Items} -> submit_each(Out, [[Item] || Item <- Items], {packets, Time});
        {error, _} = Error -> Error
    end;
send_at(Out, Time, Message) ->
    submit(Out, [midiio_codec:message(Message)], Time).

%% For an output that carries MIDI 1.0 bytes, the packets are converted to messages. For one that
%% carries UMP, they are only split into items: single packets, or the packets of one SysEx.
-spec send_ump(reference(), term()) -> result().
send_ump(Out, Packets) ->
    case midiio_codec:unpack_for_output(Packets, Out) of
        {ok, Messages} -> send_many(Out, Messages);
        {packets, Items} -> send_batches(Out, batches(Items), {packets, now}, {packets, check});
        {error, _} = Error -> Error
    end.

%% A closed or disconnected output has nothing to cancel, so its error is ignored.
-spec cancel(reference()) -> ok.
cancel(Out) ->
    _ = midiio_error:check_result(midiio_nif:cancel(Out), Out),
    ok.

-spec unschedule(reference()) -> {ok, non_neg_integer()} | {error, midiio:reason()}.
unschedule(Out) -> midiio_error:check_result(midiio_nif:unschedule(Out), Out).

-spec drain(reference(), term()) -> result().
drain(Out, Timeout) ->
    Tag = make_ref(),
    await_reply(Tag, midiio_nif:await_drained(Out, midiio_argument:timeout(Timeout), Tag), Out).

-spec panic(reference()) -> result().
panic(Out) ->
    cancel(Out),
    retry_if_full(midiio_nif:silence(Out), Out, Out, fun() -> panic(Out) end).

%% Raises `badarg' if this module's `Function' would, given an output followed by `Arguments'. A
%% supervised output whose device is disconnected has no port to call, and must still reject them.
-spec check(Function :: atom(), Arguments :: [term()]) -> ok.
check(send, [{ump, Packets}]) ->
    check(send_ump, [Packets]);
check(send, [Message]) ->
    _ = midiio_codec:check_message(midiio_codec:message(Message)),
    ok;
check(send_many, [Messages]) ->
    Unchecked = [Batch || Batch <- batches(Messages), is_list(Batch)],
    lists:foreach(fun(Message) -> check(send, [Message]) end, lists:append(Unchecked));
check(send_at, [_, Message]) ->
    check(send, [Message]);
check(send_ump, [Packets]) ->
    midiio_codec:check_packets(Packets);
check(drain, [Timeout]) ->
    _ = midiio_argument:timeout(Timeout),
    ok;
check(_, []) ->
    ok.

%% Splits a list of messages into batches. A batch that holds only short messages is checked here,
%% and packed into one binary. Any other batch is a list of binaries that are not yet checked. An
%% empty list gives one empty batch, so that a closed port still returns its error.
batches([]) ->
    [[]];
batches(Messages) ->
    batches(Messages, []).

batches([], Batches) ->
    lists:reverse(Batches);
batches(Messages, Batches) ->
    {Batch, Rest} =
        case midiio_nif:pack_short_messages(Messages) of
            nil -> mixed_batch(Messages, [], 0, 0);
            PackedAndRest -> PackedAndRest
        end,
    batches(Rest, [Batch | Batches]).

%% Takes messages until a limit is reached, and converts each term or iodata to a binary.
mixed_batch([Message | Rest], Batch, Count, Bytes) when
    is_binary(Message),
    Count < ?MAX_BATCH_MESSAGES,
    Count =:= 0 orelse Bytes + byte_size(Message) =< ?MAX_BATCH_BYTES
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

%% A packed batch was checked when it was packed.
submit(_, Packed, check) when is_binary(Packed) ->
    ok;
submit(Out, Packed, now) when is_binary(Packed) ->
    Result = midiio_nif:send_short_messages(Out, Packed),
    retry_if_full(Result, Out, Packed, fun() -> submit(Out, Packed, now) end);
submit(Out, Batch, When) ->
    Result =
        case Batch of
            [Large] when byte_size(Large) > ?MAX_BATCH_BYTES ->
                midiio_nif:submit_large(Out, Batch, When);
            _ ->
                midiio_nif:submit(Out, Batch, When)
        end,
    Blamed =
        case Batch of
            [Only] -> Only;
            _ -> Batch
        end,
    retry_if_full(Result, Out, Blamed, fun() -> submit(Out, Batch, When) end).

%% `Blamed' is the argument that a `badarg' points to if the NIF has rejected a message.
retry_if_full({full, ForSysex}, Out, _, Retry) ->
    Tag = make_ref(),
    case await_reply(Tag, midiio_nif:await_space(Out, ForSysex, Tag), Out) of
        ok -> Retry();
        {error, _} = Error -> Error
    end;
retry_if_full(Result, Out, Blamed, _) ->
    midiio_error:check_result(Result, Out, Blamed).

%% A NIF that has returned `ok' sends exactly one reply, so this needs no time-out.
await_reply(Tag, ok, _) ->
    receive
        {Tag, Result} -> Result
    end;
await_reply(_, Error, Out) ->
    midiio_error:check_result(Error, Out).
