%% @private Reading and configuring an input.
-module(midiio_input).

-export([setopts/2, configure/3, recv/2, patience/4]).

%% The wait of a caller that was killed is forgotten after this long.
-define(LONGEST_WAIT, 60000).
%% A SysEx comes in pieces, so a pause of this many milliseconds is not yet silence.
-define(LEAST_SILENCE, 200).

-spec setopts(term(), term()) -> ok | {error, midiio:reason()}.
setopts(In, Options) ->
    Port = midiio_argument:port(In),
    midiio_error:checked(configure(Port, midiio_options:check(setopts, Options), self()), In).

-spec configure(reference(), map(), Owner :: pid()) -> ok | {error, term()}.
configure(In, Settings, Owner) ->
    Set = fun(WithRelay) -> midiio_nif:setopts(In, WithRelay) end,
    midiio_relay:with_relay(Settings, In, Owner, Set).

-spec recv(term(), term()) ->
    {ok, term(), midiio:time()} | {error, timeout | not_open | disconnected}.
recv(In, Timeout) ->
    take(midiio_argument:port(In), deadline(midiio_argument:timeout(Timeout))).

%% How much longer to wait, `Overdue' milliseconds after a limit on silence has passed with no whole
%% message. It is 0 unless a SysEx is coming that fits a pattern, or that began within the limit.
-spec patience(reference(), [[byte() | any]], timeout(), non_neg_integer()) -> non_neg_integer().
patience(In, Patterns, Limit, Overdue) ->
    case Limit =/= 0 andalso midiio_nif:sysex_silence(In, Patterns, Overdue) of
        Silence when is_integer(Silence), Silence < Limit orelse Silence < ?LEAST_SILENCE ->
            ?LEAST_SILENCE;
        _ ->
            0
    end.

take(In, Deadline) ->
    case midiio_nif:take(In) of
        empty -> await(In, Deadline, time_left(Deadline));
        Result -> midiio_error:checked(Result, In)
    end.

await(_, _, Left) when Left =< 0 ->
    {error, timeout};
await(In, Deadline, Left) ->
    Tag = make_ref(),
    case midiio_nif:await_readable(In, min(Left, ?LONGEST_WAIT), Tag) of
        ok ->
            receive
                {Tag, _} -> take(In, Deadline)
            end;
        {error, _} = Error ->
            Error
    end.

deadline(infinity) -> infinity;
deadline(Timeout) -> erlang:monotonic_time(microsecond) + Timeout * 1000.

time_left(infinity) -> ?LONGEST_WAIT;
time_left(Deadline) -> (Deadline - erlang:monotonic_time(microsecond) + 999) div 1000.
