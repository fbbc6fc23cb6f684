%% @private Checks of arguments. Each returns the form that the NIF takes, or raises `badarg'.
-module(midiio_argument).

-export([bytes/1, name/1, time/1, delay/1, timeout/1, is_timeout/1, port/1, server/1, handle/2]).

-define(MAX_NAME_BYTES, 1024).
-define(YEAR, (365 * 86400 * 1000000000)).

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
    case to_utf8(Name) of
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
time(Time) when is_integer(Time), Time >= -(1 bsl 63), Time < 1 bsl 63 ->
    %% Milliseconds, microseconds and 0 are about 18 years ahead, and the wall clock about 75.
    Ahead = Time - erlang:monotonic_time(nanosecond),
    Ahead >= ?YEAR andalso Ahead =< 200 * ?YEAR andalso
        midiio_error:badarg(
            Time,
            "this time is ~B years ahead, so its unit or its clock is wrong; a time is"
            " erlang:monotonic_time(nanosecond) plus nanoseconds, and send_after/3 takes"
            " milliseconds",
            [Ahead div ?YEAR]
        ),
    Time;
time(Other) ->
    midiio_error:badarg(Other, <<"a time is a value of erlang:monotonic_time(nanosecond)">>).

%% The time that is this many milliseconds from now.
-spec delay(term()) -> midiio:time().
delay(Milliseconds) when is_number(Milliseconds), abs(Milliseconds) < ?YEAR div 1000000 ->
    erlang:monotonic_time(nanosecond) + round(Milliseconds * 1000000);
delay(Other) ->
    midiio_error:badarg(Other, <<"a delay is a number of milliseconds, of less than a year">>).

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

-spec server(term()) -> {local, atom() | pid()} | {remote, node(), atom() | pid()}.
server(Name) when is_atom(Name) -> {local, Name};
server(Pid) when is_pid(Pid), node(Pid) =:= node() -> {local, Pid};
server(Pid) when is_pid(Pid) -> {remote, node(Pid), Pid};
server({Name, Node}) when is_atom(Name), Node =:= node() -> {local, Name};
server({Name, Node}) when is_atom(Name), is_atom(Node) -> {remote, Node, Name};
server(Other) ->
    midiio_error:badarg(Other, <<"not a port, nor a supervised port's name, pid or {Name, Node}">>).

-spec handle(module(), term()) -> reference().
handle(Module, {Module, Handle}) when is_reference(Handle) -> Handle;
handle(Module, Other) -> midiio_error:badarg(Other, "not a result of ~s:new", [Module]).

to_utf8(Term) ->
    try
        unicode:characters_to_binary(Term)
    catch
        error:badarg -> not_text
    end.
