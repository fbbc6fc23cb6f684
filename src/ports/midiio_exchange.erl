%% @private Sends a request, and waits for the replies that an input sets aside for it.
-module(midiio_exchange).

-export([run/4, pattern/1]).

-define(MAX_PATTERN, 256).
%% No SysEx is this old, so only those that fit a pattern count.
-define(NO_AGE, (1 bsl 40)).

%% `first' and `next' are the silences that end the wait, before and after a reply.
-type limits() :: #{count := pos_integer() | infinity, first := timeout(), next := timeout()}.
-type ending() :: ok | {error, midiio:reason()}.

%% The ending is `ok' when the count was reached. A loss may have been a reply. `Send' is a call,
%% since it is made on the input's node.
-spec run({module(), atom(), list()} | none, term(), [[byte() | any]], limits()) ->
    {ending(), [binary()], Loss :: boolean()} | {error, midiio:reason()}.
run(Send, In, Patterns, #{count := Count} = Limits) when is_reference(In) ->
    Tag = make_ref(),
    case midiio_error:checked(midiio_nif:claim(In, Patterns, Count, Tag), In) of
        {ok, Claim} ->
            Wait = fun() -> await(Tag, {In, Patterns, Claim}, Limits, milliseconds()) end,
            exchange(Send, Wait, Claim, Tag);
        {error, _} = Error ->
            Error
    end;
run(Send, Server, Patterns, Limits) ->
    midiio_port_client:with_port(Server, fun(In) ->
        {?MODULE, run, [Send, In, Patterns, Limits]} end).

send(none) -> ok;
send({Module, Function, Arguments}) -> apply(Module, Function, Arguments).

exchange(Send, Wait, Claim, Tag) ->
    try send(Send) of
        {error, _} = Error ->
            _ = finish(pending, Claim, Tag),
            Error;
        ok ->
            finish(Wait(), Claim, Tag)
    catch
        Class:Reason:Stack ->
            _ = finish(pending, Claim, Tag),
            erlang:raise(Class, Reason, Stack)
    end.

await(Tag, {In, Patterns, Claim} = Source, Limits, Sent) ->
    {Limit, Silence} =
        case {midiio_nif:claim_progress(Claim), Limits} of
            {{0, _}, #{first := First}} -> {First, milliseconds() - Sent};
            {{_, SinceReply}, #{next := Next}} -> {Next, SinceReply}
        end,
    %% Only the last reply sends word, so a shorter limit after the first must be looked at in time.
    Wait = if
        Limit =:= infinity -> max(10, maps:get(next, Limits));
        Silence < Limit -> min(Limit - Silence, max(10, maps:get(next, Limits)));
        true -> midiio_input:patience(In, Patterns, Limit, Silence - Limit)
    end,
    receive
        {Tag, Ending} -> Ending
    after Wait ->
        %% A reply may have ended between the two questions.
        case Wait > 0 orelse is_fresh(midiio_nif:claim_progress(Claim), maps:get(next, Limits)) of
            true -> await(Tag, Source, Limits, Sent);
            false when Limit =/= 0 -> stalled(midiio_nif:sysex_silence(In, Patterns, ?NO_AGE));
            false -> pending
        end
    end.

%% A reply that has begun and fallen silent is a loss, before the input gives it up.
stalled(nil) -> pending;
stalled(_) -> stalled.

is_fresh({Count, Silence}, Limit) -> Count > 0 andalso Silence < Limit.

finish(stalled, Claim, Tag) ->
    setelement(3, finish(pending, Claim, Tag), true);
finish(Ending, Claim, Tag) ->
    {Replies, Loss} = midiio_nif:withdraw(Claim),
    case Ending of
        pending ->
            receive
                {Tag, Late} -> {Late, Replies, Loss}
            end;
        _ ->
            {Ending, Replies, Loss}
    end.

milliseconds() -> erlang:monotonic_time(millisecond).

-spec pattern(term()) -> [byte() | any].
pattern(<<Bytes/binary>>) when byte_size(Bytes) =< ?MAX_PATTERN ->
    pattern(binary_to_list(Bytes));
pattern([16#F0 | Rest] = Pattern) when length(Pattern) =< ?MAX_PATTERN ->
    [16#F0 | [pattern_byte(Byte) || Byte <- Rest]];
pattern(Other) ->
    midiio_error:badarg(
        Other, "a pattern begins with F0, and has at most ~B bytes", [?MAX_PATTERN]
    ).

pattern_byte(Byte) when Byte =:= any; is_integer(Byte), Byte >= 0, Byte =< 255 -> Byte;
pattern_byte(Other) ->
    midiio_error:badarg(Other, <<"an item of a pattern is a byte or the atom any">>).
