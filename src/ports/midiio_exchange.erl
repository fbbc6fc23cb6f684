%% @private Sends a SysEx request and collects its replies, for `midiio_sysex'.
%%
%% The request is registered with the input before anything is sent, so no reply can be missed.
%% A SysEx that matches one of the request's patterns is a reply, which the input stores and doesn't
%% deliver to its owner. A pattern gives a reply's first bytes, with `any' as a wildcard. The input
%% counts the replies, and this module enforces the time-outs.
-module(midiio_exchange).

-export([run/4, pattern/1]).

-define(SYSEX_START, 16#F0).
-define(MAX_PATTERN_BYTES, 256).
%% The shortest interval between two checks of a request's progress, in milliseconds.
-define(MIN_POLL_INTERVAL, 10).
%% `midiio_nif:sysex_silence/3' looks for an unfinished SysEx that may match a pattern or has
%% reached a given age. None reaches this age in milliseconds, so only the patterns count.
-define(UNREACHABLE_AGE, (1 bsl 40)).

%% `count' is the number of replies to wait for. `first' is how long to wait for the first reply,
%% and `next' is how long to wait after each reply.
-type limits() :: #{count := pos_integer() | infinity, first := timeout(), next := timeout()}.
-type status() :: ok | {error, midiio:reason()}.

-record(exchange, {
    input :: reference(),
    patterns :: [[byte() | any]],
    limits :: limits(),
    request :: reference(),
    %% The input sends exactly one `{Tag, Status}', when the request ends. Withdrawing a request
    %% that is still waiting ends it with `{error, timeout}'.
    tag :: reference()
}).

%% Calls `Send', and waits for the replies. `Send' is a module, a function and arguments, because
%% it is called on the input's node, which may be another one. It is `none' to only listen.
%% The input is a port's reference, or else the name or pid of a supervised port on any node.
%%
%% The status is `ok' if `count' replies came. `Incomplete' is true if the input lost something
%% that may have been a reply.
-spec run({module(), atom(), list()} | none, term(), [[byte() | any]], limits()) ->
    {status(), Replies :: [binary()], Incomplete :: boolean()} | {error, midiio:reason()}.
run(Send, In, Patterns, #{count := Count} = Limits) when is_reference(In) ->
    Tag = make_ref(),
    case midiio_error:check_result(midiio_nif:begin_request(In, Patterns, Count, Tag), In) of
        {ok, Request} ->
            send_and_collect(Send, #exchange{
                input = In, patterns = Patterns, limits = Limits, request = Request, tag = Tag
            });
        {error, _} = Error ->
            Error
    end;
run(Send, Supervised, Patterns, Limits) ->
    Call = fun(In) -> {?MODULE, run, [Send, In, Patterns, Limits]} end,
    midiio_port_client:with_port(Supervised, Call).

send_and_collect(Send, Exchange) ->
    try send(Send) of
        ok ->
            collect(Exchange, now_ms());
        {error, _} = Error ->
            _ = withdraw(Exchange),
            Error
    catch
        Class:Reason:Stack ->
            _ = withdraw(Exchange),
            erlang:raise(Class, Reason, Stack)
    end.

send(none) -> ok;
send({Module, Function, Arguments}) -> apply(Module, Function, Arguments).

collect(#exchange{request = Request, tag = Tag} = Exchange, SentAt) ->
    {Timeout, Elapsed} = current_timeout(Exchange, SentAt),
    Wait = time_to_wait(Exchange, Timeout, Elapsed),
    receive
        {Tag, Status} ->
            %% The request has ended, and withdrawing it fetches its replies.
            {Replies, Incomplete} = midiio_nif:withdraw_request(Request),
            {Status, Replies, Incomplete}
    after Wait ->
        %% With no time left, a reply may still have been completed since `Elapsed' was read.
        case Wait > 0 orelse has_recent_reply(Exchange) of
            true -> collect(Exchange, SentAt);
            false -> time_out(Exchange, Timeout)
        end
    end.

%% Returns the time-out that applies at present, and how many milliseconds of it have passed.
current_timeout(#exchange{request = Request, limits = Limits}, SentAt) ->
    case {midiio_nif:request_progress(Request), Limits} of
        {{0, _}, #{first := First}} -> {First, now_ms() - SentAt};
        {{_, SinceLastReply}, #{next := Next}} -> {Next, SinceLastReply}
    end.

%% The input sends a message only when the request ends, and not for each reply. A reply starts
%% the `next' time-out, which may be the shorter one, so the progress is polled at that interval.
%% Once the time is up, the wait is 0 unless a SysEx that is still arriving earns a grace period.
time_to_wait(#exchange{input = In, patterns = Patterns, limits = Limits}, Timeout, Elapsed) ->
    %% This is `infinity' if `next' is, because an atom is greater than any number.
    PollInterval = max(?MIN_POLL_INTERVAL, maps:get(next, Limits)),
    if
        Timeout =:= infinity -> PollInterval;
        Elapsed < Timeout -> min(Timeout - Elapsed, PollInterval);
        true -> midiio_input:sysex_grace_period(In, Patterns, Timeout, Elapsed - Timeout)
    end.

has_recent_reply(#exchange{request = Request, limits = #{next := Next}}) ->
    {Count, SinceLastReply} = midiio_nif:request_progress(Request),
    Count > 0 andalso SinceLastReply < Next.

%% A reply that has begun and stalled counts as lost, although the input hasn't discarded it yet.
%% A time-out of 0 gives a reply no time to arrive, so none counts as stalled.
time_out(Exchange, 0) ->
    withdraw(Exchange);
time_out(#exchange{input = In, patterns = Patterns} = Exchange, _Timeout) ->
    IsStalled = midiio_nif:sysex_silence(In, Patterns, ?UNREACHABLE_AGE) =/= nil,
    {Status, Replies, Incomplete} = withdraw(Exchange),
    {Status, Replies, Incomplete orelse IsStalled}.

%% Ends a request whose status hasn't been received, and takes the status out of the mailbox.
withdraw(#exchange{request = Request, tag = Tag}) ->
    {Replies, Incomplete} = midiio_nif:withdraw_request(Request),
    receive
        {Tag, Status} -> {Status, Replies, Incomplete}
    end.

now_ms() -> erlang:monotonic_time(millisecond).

%% Checks a pattern from the user, and returns it as a list. It raises `badarg' if it is invalid.
-spec pattern(term()) -> [byte() | any].
pattern(<<Bytes/binary>>) when byte_size(Bytes) =< ?MAX_PATTERN_BYTES ->
    pattern(binary_to_list(Bytes));
pattern([?SYSEX_START | Rest] = Pattern) when length(Pattern) =< ?MAX_PATTERN_BYTES ->
    [?SYSEX_START | [pattern_byte(Byte) || Byte <- Rest]];
pattern(Other) ->
    midiio_error:badarg(
        Other, "a pattern begins with F0, and has at most ~B bytes", [?MAX_PATTERN_BYTES]
    ).

pattern_byte(Byte) when Byte =:= any; is_integer(Byte), Byte >= 0, Byte =< 255 ->
    Byte;
pattern_byte(Other) ->
    midiio_error:badarg(Other, <<"an item of a pattern is a byte or the atom any">>).
