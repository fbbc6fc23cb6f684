%% @doc SysEx with a meaning: a behaviour for typed messages, requests that wait for a reply, and
%% `.syx' files.
%%
%% Give a module with this behaviour to an input as the option `sysex'. What it knows arrives as
%% `{midi_sysex, In, Term}', and the rest as bytes. See {@link midiio_sysex_universal}.
-module(midiio_sysex).

-export([request/5, identify/3, read_file/1, write_file/2]).

-export_type([pattern/0, identity/0, damage/0]).

-include_lib("kernel/include/file.hrl").

%% Both sides are whole messages, with F0 and F7.
-callback decode(binary()) -> {ok, term()} | nomatch.
-callback encode(term()) -> iodata().

%% How the reply begins, from its F0 on.
-type pattern() :: binary() | [byte() | any].
-type identity() :: #{
    device := 0..127,
    manufacturer := binary(),
    family := 0..16383,
    model := 0..16383,
    version := binary()
}.
%% The offset counts bytes of the file.
-type damage() ::
    {bad_hex | stray_byte | bad_data_byte | unterminated_sysex, Offset :: non_neg_integer()}.

-define(MAX_PATTERN, 256).

%% @doc Sends `Request', and returns the first SysEx on `In' that begins with `Pattern'.
%%
%% The reply goes to the caller alone, whoever owns the input and whatever its options are. All
%% other messages go their usual way. `In' may be a supervised port.
-spec request(midiio:output(), midiio:input() | midiio:server(), iodata(), pattern(), timeout()) ->
    {ok, binary()} | {error, midiio:reason()}.
request(Out, In, Request, Pattern, Timeout) when is_reference(In) ->
    {Bytes, Limit, Tag} = {pattern(Pattern), midiio_argument:timeout(Timeout), make_ref()},
    case midiio_error:checked(midiio_nif:claim(In, Bytes, Tag), In) of
        {ok, Claim} -> exchange(fun() -> midiio:send(Out, Request) end, Claim, Tag, Limit);
        {error, _} = Error -> Error
    end;
request(Out, Server, Request, Pattern, Timeout) ->
    Anywhere =
        case is_atom(Out) of
            true -> {Out, node()};
            false -> Out
        end,
    midiio_port_client:with_port(Server, fun(In) ->
        {?MODULE, request, [Anywhere, In, Request, Pattern, Timeout]}
    end).

%% @doc Asks all devices on `Out' who they are, and returns the first answer on `In'.
-spec identify(midiio:output(), midiio:input() | midiio:server(), timeout()) ->
    {ok, identity()} | {error, midiio:reason() | {bad_reply, binary()}}.
identify(Out, In, Timeout) ->
    Request = midiio_sysex_universal:encode({identity_request, 16#7F}),
    case request(Out, In, Request, [16#F0, 16#7E, any, 6, 2], Timeout) of
        {ok, Reply} ->
            case midiio_sysex_universal:decode(Reply) of
                {ok, {identity_reply, Device, Identity}} -> {ok, Identity#{device => Device}};
                nomatch -> {error, {bad_reply, Reply}}
            end;
        {error, _} = Error ->
            Error
    end.

%% @doc Reads the messages of a file that is binary or hex text.
-spec read_file(file:name_all()) -> {ok, [binary()]} | {error, damage() | file:posix() | badarg}.
read_file(Path) ->
    case file:read_file(path(Path)) of
        {ok, Contents} -> midiio_codec:run(parse_syx, Contents);
        {error, _} = Error -> Error
    end.

%% @doc Writes a binary file. If that fails, a file that was there stays as it was.
-spec write_file(file:name_all(), [iodata()]) -> ok | {error, file:posix() | badarg}.
write_file(Path, Messages) ->
    Contents = sysex_list(Messages),
    case file:read_file_info(path(Path)) of
        {ok, #file_info{type = regular, access = read}} -> {error, eacces};
        {ok, #file_info{type = regular, mode = Mode}} ->
            replace(behind_links(Path), Contents, Mode);
        {ok, #file_info{}} -> file:write_file(Path, Contents);
        {error, enoent} -> replace(behind_links(Path), Contents, default);
        {error, _} = Error -> Error
    end.

exchange(Send, Claim, Tag, Timeout) ->
    try Send() of
        ok ->
            receive
                {Tag, Result} ->
                    %% Using the claim here keeps it from being freed during the wait.
                    ok = midiio_nif:withdraw(Claim),
                    Result
            after Timeout -> withdraw(Claim, Tag)
            end;
        {error, _} = Error ->
            _ = withdraw(Claim, Tag),
            Error
    catch
        Class:Reason:Stack ->
            _ = withdraw(Claim, Tag),
            erlang:raise(Class, Reason, Stack)
    end.

withdraw(Claim, Tag) ->
    ok = midiio_nif:withdraw(Claim),
    receive
        {Tag, Result} -> Result
    end.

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

path(Path) when is_binary(Path); is_list(Path); is_atom(Path) -> Path;
path(Other) -> midiio_error:badarg(Other, <<"not a file name">>).

sysex_list([]) ->
    [];
sysex_list([Message | Rest]) ->
    Bytes = midiio_argument:bytes(Message),
    case {midiio_codec:run(check, Bytes), Bytes} of
        {ok, <<16#F0, _/binary>>} -> [Bytes | sysex_list(Rest)];
        _ -> midiio_error:badarg(Message, <<"a .syx file holds only SysEx">>)
    end;
sysex_list(Other) ->
    midiio_error:badarg(Other, <<"not a list of messages">>).

%% The system has just followed them, so they don't loop.
behind_links(Path) ->
    case file:read_link_all(Path) of
        {ok, Target} -> behind_links(filename:join(filename:dirname(Path), Target));
        {error, _} -> Path
    end.

replace(Path, Contents, Mode) ->
    Name = io_lib:format(".midiio-~s-~B", [os:getpid(), erlang:unique_integer([positive])]),
    Fresh = filename:join(filename:dirname(Path), Name),
    Result =
        case file:write_file(Fresh, Contents, [sync]) of
            ok ->
                _ = Mode =:= default orelse file:change_mode(Fresh, Mode),
                file:rename(Fresh, Path);
            {error, _} = Error ->
                Error
        end,
    _ = Result =:= ok orelse file:delete(Fresh),
    Result.
