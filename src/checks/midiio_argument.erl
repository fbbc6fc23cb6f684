%% @private Validates the arguments of the public functions. Each check returns its argument in the
%% form that the NIFs take, or raises `badarg' with an explanation through `midiio_error'.
-module(midiio_argument).

-export([bytes/1, name/1, time/1, delay/1, timeout/1, is_timeout/1, port/1, server/1, handle/2]).

-define(MAX_NAME_BYTES, 1024).
-define(NS_PER_MS, 1000000).
-define(NS_PER_YEAR, (365 * 86400 * 1000000000)).
%% The NIFs take a time as a signed 64-bit integer.
-define(MIN_TIME, -(1 bsl 63)).
-define(MAX_TIME, ((1 bsl 63) - 1)).
%% The longest time-out that `receive' accepts, in milliseconds.
-define(MAX_TIMEOUT, 16#FFFFFFFF).

%% Flattens iodata to a binary.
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

%% Converts a name, a port's id or a device's text property to UTF-8.
-spec name(term()) -> binary().
name(Name) ->
    case to_utf8(Name) of
        Text when is_binary(Text), Text =/= <<>>, byte_size(Text) =< ?MAX_NAME_BYTES ->
            case binary:match(Text, <<0>>) of
                nomatch -> Text;
                _ -> midiio_error:badarg(Name, <<"a name can't contain NUL">>)
            end;
        _ ->
            midiio_error:badarg(
                Name, "a name is a string or UTF-8 binary of 1 to ~B bytes", [?MAX_NAME_BYTES]
            )
    end.

%% Checks an absolute time, and refuses one whose unit or clock is evidently wrong.
%%
%% A 64-bit VM's monotonic time starts at about -18 years. So 0, or a time in milliseconds or
%% microseconds, appears to be about 18 years ahead, and the wall clock about 75 years ahead.
-spec time(term()) -> midiio:time().
time(Time) when is_integer(Time), Time >= ?MIN_TIME, Time =< ?MAX_TIME ->
    case Time - erlang:monotonic_time(nanosecond) of
        Ahead when Ahead >= ?NS_PER_YEAR, Ahead =< 200 * ?NS_PER_YEAR ->
            midiio_error:badarg(
                Time,
                "this time is ~B years ahead, so its unit or its clock is wrong; a time is"
                " erlang:monotonic_time(nanosecond) plus nanoseconds, and send_after/3 takes"
                " milliseconds",
                [Ahead div ?NS_PER_YEAR]
            );
        _ ->
            Time
    end;
time(Other) ->
    midiio_error:badarg(Other, <<"a time is a value of erlang:monotonic_time(nanosecond)">>).

%% Converts a delay in milliseconds to an absolute time.
-spec delay(term()) -> midiio:time().
delay(Milliseconds) when is_number(Milliseconds), abs(Milliseconds) < ?NS_PER_YEAR div ?NS_PER_MS ->
    erlang:monotonic_time(nanosecond) + round(Milliseconds * ?NS_PER_MS);
delay(Other) ->
    midiio_error:badarg(Other, <<"a delay is a number of milliseconds, of less than a year">>).

-spec timeout(term()) -> timeout().
timeout(Timeout) ->
    case is_timeout(Timeout) of
        true ->
            Timeout;
        false ->
            midiio_error:badarg(Timeout, <<"a time-out is 0..4294967295 milliseconds or infinity">>)
    end.

-spec is_timeout(term()) -> boolean().
is_timeout(infinity) -> true;
is_timeout(Timeout) -> is_integer(Timeout) andalso Timeout >= 0 andalso Timeout =< ?MAX_TIMEOUT.

-spec port(term()) -> reference().
port(Port) when is_reference(Port) -> Port;
port(Other) -> midiio_error:badarg(Other, <<"not a port from open_input or open_output">>).

%% Checks the address of a supervised port, and finds out whether it is on this node.
-spec server(term()) -> {local, atom() | pid()} | {remote, node(), atom() | pid()}.
server(Name) when is_atom(Name) -> {local, Name};
server(Pid) when is_pid(Pid), node(Pid) =:= node() -> {local, Pid};
server(Pid) when is_pid(Pid) -> {remote, node(Pid), Pid};
server({Name, Node}) when is_atom(Name), Node =:= node() -> {local, Name};
server({Name, Node}) when is_atom(Name), is_atom(Node) -> {remote, Node, Name};
server(Other) ->
    midiio_error:badarg(Other, <<"not a port, nor a supervised port's name, pid or {Name, Node}">>).

%% Unwraps the native resource of a `midiio_ump_assembler' or a `midiio_ump_translator', which is
%% tagged with its module.
-spec handle(module(), term()) -> reference().
handle(Module, {Module, Handle}) when is_reference(Handle) -> Handle;
handle(Module, Other) -> midiio_error:badarg(Other, "not a result of ~s:new", [Module]).

to_utf8(Term) ->
    try
        unicode:characters_to_binary(Term)
    catch
        error:badarg -> not_text
    end.
