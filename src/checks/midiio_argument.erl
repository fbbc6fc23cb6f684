%% @private Checks of arguments. Each returns the form that the NIF takes, or raises `badarg'.
-module(midiio_argument).

-export([bytes/1, name/1, time/1, timeout/1, is_timeout/1, port/1, handle/2]).

-define(MAX_NAME_BYTES, 1024).

-spec bytes(term()) -> binary().
bytes(Binary) when is_binary(Binary) ->
    Binary;
bytes(Data) ->
    try
        iolist_to_binary(Data)
    catch
        error:badarg ->
            midiio_error:badarg(Data, <<"not a binary, or a list of bytes and binaries">>)
    end.

-spec name(term()) -> binary().
name(Name) ->
    case catch unicode:characters_to_binary(Name) of
        Text when is_binary(Text), Text =/= <<>>, byte_size(Text) =< ?MAX_NAME_BYTES ->
            binary:match(Text, <<0>>) =:= nomatch orelse
                midiio_error:badarg(Name, <<"a name can't contain NUL">>),
            Text;
        _ ->
            midiio_error:badarg(
                Name, "a name is a string or UTF-8 binary of 1 to ~B bytes", [?MAX_NAME_BYTES]
            )
    end.

-spec time(term()) -> midiio:time().
time(Time) when is_integer(Time), Time >= -(1 bsl 63), Time < 1 bsl 63 -> Time;
time(Other) ->
    midiio_error:badarg(Other, <<"a time is a value of erlang:monotonic_time(nanosecond)">>).

-spec timeout(term()) -> timeout().
timeout(Timeout) ->
    is_timeout(Timeout) orelse
        midiio_error:badarg(Timeout, <<"a time-out is 0..4294967295 milliseconds or infinity">>),
    Timeout.

-spec is_timeout(term()) -> boolean().
is_timeout(Timeout) ->
    Timeout =:= infinity orelse
        (is_integer(Timeout) andalso Timeout >= 0 andalso Timeout < 1 bsl 32).

-spec port(term()) -> reference().
port(Port) when is_reference(Port) -> Port;
port(Other) -> midiio_error:badarg(Other, <<"not a port from open_input or open_output">>).

-spec handle(module(), term()) -> reference().
handle(Module, {Module, Handle}) when is_reference(Handle) -> Handle;
handle(Module, Other) -> midiio_error:badarg(Other, "not a result of ~s:new", [Module]).
