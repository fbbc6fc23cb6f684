%% @private Configures an input and reads from it, for `midiio:setopts/2' and `midiio:recv/2'.
%% Everything here runs in the calling process, which waits in `receive' and never in a NIF.
-module(midiio_input).

-export([setopts/2, configure/3, recv/2, sysex_grace_period/4]).

%% A long wait is made of native waits of at most this many milliseconds. Nothing cancels the
%% native wait of a caller that is killed, so this limits how long it lingers.
-define(MAX_NATIVE_WAIT, 60000).
%% A SysEx arrives in fragments, so a pause shorter than this many milliseconds is not a stall.
-define(SYSEX_GRACE_PERIOD, 200).

-spec setopts(reference(), term()) -> ok | {error, midiio:reason()}.
setopts(In, Options) ->
    midiio_error:check_result(configure(In, midiio_options:check(setopts, Options), self()), In).

%% Applies settings that have been checked, and starts a relay if they or `Owner' need one.
-spec configure(reference(), map(), Owner :: pid()) -> ok | {error, term()}.
configure(In, Settings, Owner) ->
    Setopts = fun(WithRelay) -> midiio_nif:setopts(In, WithRelay) end,
    midiio_relay:with_relay(Settings, In, Owner, Setopts).

-spec recv(term(), term()) ->
    {ok, term(), midiio:time()} | {error, timeout | not_open | disconnected}.
recv(In, Timeout) ->
    recv_until(midiio_argument:port(In), deadline(midiio_argument:timeout(Timeout))).

recv_until(In, Deadline) ->
    case midiio_nif:take_message(In) of
        empty -> await_message(In, Deadline, time_left(Deadline));
        Result -> midiio_error:check_result(Result, In)
    end.

await_message(_, _, TimeLeft) when TimeLeft =< 0 ->
    {error, timeout};
await_message(In, Deadline, TimeLeft) ->
    Tag = make_ref(),
    case midiio_nif:await_readable(In, min(TimeLeft, ?MAX_NATIVE_WAIT), Tag) of
        ok ->
            receive
                {Tag, _} -> recv_until(In, Deadline)
            end;
        {error, _} = Error ->
            Error
    end.

deadline(infinity) -> infinity;
deadline(Timeout) -> erlang:monotonic_time(microsecond) + Timeout * 1000.

%% Rounds up to whole milliseconds, so that `recv/2' never times out early.
time_left(infinity) -> ?MAX_NATIVE_WAIT;
time_left(Deadline) -> (Deadline - erlang:monotonic_time(microsecond) + 999) div 1000.

%% Returns how many more milliseconds to wait for a SysEx that is still arriving. The caller has
%% waited `Timeout' for a whole message, and that time ran out `Overdue' milliseconds ago.
%%
%% A SysEx earns more time if it matches a pattern or began before the time ran out, and if it
%% hasn't stalled. Otherwise the result is 0, as it always is for a time-out of 0.
-spec sysex_grace_period(reference(), [[byte() | any]], timeout(), non_neg_integer()) ->
    non_neg_integer().
sysex_grace_period(_In, _Patterns, 0, _Overdue) ->
    0;
sysex_grace_period(In, Patterns, Timeout, Overdue) ->
    case midiio_nif:sysex_silence(In, Patterns, Overdue) of
        Silence when is_integer(Silence), Silence < Timeout orelse Silence < ?SYSEX_GRACE_PERIOD ->
            ?SYSEX_GRACE_PERIOD;
        _ ->
            0
    end.
