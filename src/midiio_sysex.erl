-module(midiio_sysex).
-include("midiio_public.hrl").

?MODULEDOC("Sends SysEx requests and waits for their replies, and reads and writes .syx files.

A time-out in this module counts milliseconds of silence, so a call doesn't time out while a long
reply is still arriving.

The module is also a behaviour, for converting a device's SysEx to and from terms. Its callbacks are
`decode/1` and `encode/1`, and `midiio_sysex_universal` is an example.").

-export([request/5, collect/4, collect/5, identify/3, read_file/1, salvage_file/1, write_file/2]).

-export_type([pattern/0, identity/0, damage/0, collect_options/0]).

%% `decode/1' takes a whole SysEx and `encode/1' returns one, including its F0 and F7.
-callback decode(binary()) -> {ok, term()} | nomatch.
-callback encode(term()) -> iodata().

%% A pattern is the beginning of a reply, starting with its F0.
-type pattern() :: binary() | [byte() | any].
-type identity() :: #{
    device := 0..127,
    manufacturer := binary(),
    family := 0..16383,
    model := 0..16383,
    version := binary()
}.
%% The offset is in bytes from the start of the file.
-type damage() ::
    {bad_hex | no_sysex | stray_byte | bad_data_byte | unterminated_sysex, non_neg_integer()}
    | midiio_file:damage().
-type collect_options() :: #{count => pos_integer(), idle => timeout(), timeout => timeout()}.
-type source() :: midiio:input() | midiio:server().
-type collected() :: {ok, [binary()]} | {error, midiio:reason() | {incomplete, [binary()]}}.

-define(DEFAULT_IDLE, 1000).
-define(MAX_FILE_BYTES, (1 bsl 30)).

-define(SYSEX_START, 16#F0).
-define(NON_REAL_TIME, 16#7E).
-define(ALL_DEVICES, 16#7F).
-define(GENERAL_INFORMATION, 16#06).
-define(IDENTITY_REPLY, 16#02).
%% The second pattern is for devices that leave out the device byte.
-define(IDENTITY_PATTERNS, [
    [?SYSEX_START, ?NON_REAL_TIME, any, ?GENERAL_INFORMATION, ?IDENTITY_REPLY],
    [?SYSEX_START, ?NON_REAL_TIME, ?GENERAL_INFORMATION, ?IDENTITY_REPLY]
]).

?DOC("Sends a request, and returns the first SysEx on the input that begins with the pattern.

The pattern starts with F0 and has up to 256 bytes. It is a binary, or a list of bytes in which
`any` matches any byte.

Only the caller receives the reply, whoever owns the input. The exception is an input with both
`wire => ump` and `ump`, whose owner also gets the reply's packets. All other messages are delivered
as usual, and so is a reply that arrives too late. Either port may be a supervised port.

```erlang
{ok, _Echo} = midiio_sysex:request(Out, In, <<16#F0, 16#41, 16#F7>>, [16#F0, any], 1000).
```").
-spec request(midiio:output(), source(), midiio:message(), pattern(), timeout()) ->
    {ok, binary()} | {error, midiio:reason()}.
request(Out, In, Request, Pattern, Timeout) ->
    ?BLAMING(
        [Out, In, Request, Pattern, Timeout],
        first_reply(Out, In, Request, [midiio_exchange:pattern(Pattern)], Timeout)
    ).

first_reply(Out, In, Request, Patterns, Timeout) ->
    Limits = #{count => 1, first => midiio_argument:timeout(Timeout), next => Timeout},
    case midiio_exchange:run(send_call(Out, Request), In, Patterns, Limits) of
        {_, [Reply], _} -> {ok, Reply};
        {Error, [], _} -> Error;
        {error, _} = Error -> Error
    end.

%% The request is sent from the input's node, which may be another one. So a registered name must
%% be qualified with this node, and the send is described as a module, a function and arguments.
send_call(Name, Request) when is_atom(Name) -> send_call({Name, node()}, Request);
send_call(Out, Request) -> {midiio, send, [Out, midiio_codec:message(Request)]}.

?DOC("As `collect/5`, with no options.").
-spec collect(midiio:output(), source(), midiio:message() | none, pattern()) -> collected().
collect(Out, In, Request, Pattern) -> collect(Out, In, Request, Pattern, #{}).

?DOC("Sends a request, and collects all the SysEx replies that begin with the pattern.

It works like `request/5`, but is meant for a dump that consists of many messages. If the request is
`none`, it sends nothing and only listens.

| option | default | meaning |
|---|---|---|
| `count` | none | the number of replies in a complete dump |
| `timeout` | 5,000 | the milliseconds of silence allowed before the first reply |
| `idle` | 1,000, or `timeout` if `count` is set | the milliseconds of silence allowed after a reply |

Without `count`, the dump is complete when the `idle` time has passed.

It returns `{error, timeout}` if no reply arrived. It returns `{error, {incomplete, Replies}}` if
fewer than `count` replies arrived, the device was disconnected, the input lost a SysEx, or the
replies exceeded 65,536 messages or 64 MiB.

```erlang
{ok, [_Echo]} = midiio_sysex:collect(Out, In, {sysex, <<16#41>>}, <<16#F0, 16#41>>, #{count => 1}).
```").
-spec collect(midiio:output(), source(), midiio:message() | none, pattern(), collect_options()) ->
    collected().
collect(Out, In, Request, Pattern, Options) ->
    ?BLAMING(
        [Out, In, Request, Pattern, Options],
        all_replies(Out, In, Request, Pattern, Options)
    ).

all_replies(Out, In, Request, Pattern, Options) ->
    #{timeout := Timeout} = Given = midiio_options:check(collect, Options),
    {Count, Idle} =
        case Given of
            #{count := Wanted} -> {Wanted, Timeout};
            #{} -> {infinity, ?DEFAULT_IDLE}
        end,
    Limits = #{count => Count, first => Timeout, next => maps:get(idle, Given, Idle)},
    Send =
        case Request of
            none -> none;
            _ -> send_call(Out, Request)
        end,
    case midiio_exchange:run(Send, In, [midiio_exchange:pattern(Pattern)], Limits) of
        {ok, Replies, false} -> {ok, Replies};
        {{error, timeout}, [_ | _] = Replies, false} when Count =:= infinity -> {ok, Replies};
        {{error, _} = Error, [], false} -> Error;
        {_, Replies, _} -> {error, {incomplete, Replies}};
        {error, _} = Error -> Error
    end.

?DOC("Sends a universal Identity Request to all devices on the output, and returns the first reply.

The identity is a map with the keys `device`, `manufacturer`, `family`, `model` and `version`. If
the reply leaves out the device ID, `device` is 127. A reply that can't be decoded gives
`{error, {bad_reply, Bytes}}`.

```erlang
{error, timeout} = midiio_sysex:identify(Out, In, 10).
```").
-spec identify(midiio:output(), source(), timeout()) ->
    {ok, identity()} | {error, midiio:reason() | {bad_reply, binary()}}.
identify(Out, In, Timeout) ->
    Request = midiio_sysex_universal:encode({identity_request, ?ALL_DEVICES}),
    Patterns = ?IDENTITY_PATTERNS,
    case ?BLAMING([Out, In, Timeout], first_reply(Out, In, Request, Patterns, Timeout)) of
        {ok, Reply} ->
            case midiio_sysex_universal:decode(add_missing_device(Reply)) of
                {ok, {identity_reply, Device, Identity}} -> {ok, Identity#{device => Device}};
                _ -> {error, {bad_reply, Reply}}
            end;
        {error, _} = Error ->
            Error
    end.

add_missing_device(
    <<?SYSEX_START, ?NON_REAL_TIME, ?GENERAL_INFORMATION, ?IDENTITY_REPLY, Rest/binary>>
) ->
    Header = <<?SYSEX_START, ?NON_REAL_TIME, ?ALL_DEVICES, ?GENERAL_INFORMATION, ?IDENTITY_REPLY>>,
    <<Header/binary, Rest/binary>>;
add_missing_device(Reply) ->
    Reply.

?DOC("Reads the SysEx messages from a file or a pipe of up to 1 GiB. The contents may be binary,
hexadecimal text, or a Standard MIDI File.

It skips the following, and doesn't count them as damage:

- a header before the first F0, if the header contains no F7;
- zeros, Ctrl-Z, line ends and a repeated F7 between messages;
- the real-time bytes F8 and FE, wherever they are.

Text may be UTF-8 or UTF-16, in upper or lower case, with comments that start with # or //. Its
words are separated by spaces, line ends, commas or semicolons. A word is one hex digit or an even
number of them, and may have the prefix 0x or $, or the suffix h.

A damaged file gives `{error, {Fault, Offset}}`, where the offset is in bytes from the start of the
file. Use `salvage_file/1` to read what is intact.

| fault | what is at the offset |
|---|---|
| `bad_hex` | text that is not hexadecimal |
| `no_sysex` | data that has no F0 at all |
| `stray_byte` | a byte outside any SysEx |
| `bad_data_byte` | a status byte inside a SysEx |
| `unterminated_sysex` | the start of a SysEx that has no F7 |

```erlang
{error, enoent} = midiio_sysex:read_file(\"no such bank.syx\").
```").
-spec read_file(file:name_all()) -> {ok, [binary()]} | {error, damage() | file:posix() | badarg}.
read_file(Path) ->
    case ?BLAMING([Path], midiio_disk:read(Path, ?MAX_FILE_BYTES)) of
        {ok, Contents} -> midiio_nif:parse_syx(Contents);
        {error, _} = Error -> Error
    end.

?DOC("Reads a file that may be damaged. It returns all the complete SysEx messages, and a list of
the faults that `read_file/1` describes. That list stops at 1,000 faults, and for a MIDI file at 100
of each kind, so a full list means that there may be more damage.

```erlang
ok = file:write_file(\"cut.syx\", <<16#F0, 1, 16#F7, 16#F0, 2>>),
{ok, [<<16#F0, 1, 16#F7>>], [{unterminated_sysex, 3}]} = midiio_sysex:salvage_file(\"cut.syx\").
```").
-spec salvage_file(file:name_all()) ->
    {ok, [binary()], [damage()]} | {error, file:posix() | badarg}.
salvage_file(Path) ->
    case ?BLAMING([Path], midiio_disk:read(Path, ?MAX_FILE_BYTES)) of
        {ok, Contents} -> midiio_nif:salvage_syx(Contents);
        {error, _} = Error -> Error
    end.

?DOC("Writes SysEx messages to a binary file. If writing fails, an existing file is left unchanged.

```erlang
ok = midiio_sysex:write_file(\"bank.syx\", [<<16#F0, 16#41, 16#F7>>]).
```").
-spec write_file(file:name_all(), [midiio:message()]) -> ok | {error, file:posix() | badarg}.
write_file(Path, Messages) ->
    ?BLAMING([Path, Messages], midiio_disk:write(Path, sysex_binaries(Messages))).

sysex_binaries([]) ->
    [];
sysex_binaries([Message | Rest]) ->
    Bytes = midiio_codec:message(Message),
    case {midiio_codec:check_message(Bytes), Bytes} of
        {ok, <<?SYSEX_START, _/binary>>} -> [Bytes | sysex_binaries(Rest)];
        _ -> midiio_error:badarg(Message, <<"a .syx file holds only SysEx">>)
    end;
sysex_binaries(Other) ->
    midiio_error:badarg(Other, <<"not a list of messages">>).
