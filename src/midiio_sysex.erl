-module(midiio_sysex).
-include("midiio_public.hrl").

?MODULEDOC("SysEx with a meaning: requests that wait for replies, .syx files, and a behaviour for
typed messages, whose callbacks are `decode/1` and `encode/1`.

A time-out here is milliseconds of silence: nothing times out while a SysEx is still coming in.").

-export([request/5, collect/4, collect/5, identify/3, read_file/1, salvage_file/1, write_file/2]).

-export_type([pattern/0, identity/0, damage/0, collect_options/0]).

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
    {bad_hex | no_sysex | stray_byte | bad_data_byte | unterminated_sysex, non_neg_integer()}
    | midiio_file:damage().
-type collect_options() :: #{count => pos_integer(), idle => timeout(), timeout => timeout()}.
-type source() :: midiio:input() | midiio:server().
-type collected() :: {ok, [binary()]} | {error, midiio:reason() | {incomplete, [binary()]}}.

-define(DEFAULT_IDLE, 1000).
-define(MAX_FILE, 1 bsl 30).
%% Some devices leave out the device byte.
-define(IDENTITY_REPLIES, [[16#F0, 16#7E, any, 6, 2], [16#F0, 16#7E, 6, 2]]).

?DOC("Sends a request, and returns the first SysEx on the input that begins with the pattern: a
binary, or a list of up to 256 bytes in which `any` stands for any byte.

The reply goes to the caller alone, whoever owns the input and whatever its options are. All other
messages go their usual way, and so does a reply that comes too late. Both ports may be supervised.

```erlang
{ok, _Echo} = midiio_sysex:request(Out, In, <<16#F0, 16#41, 16#F7>>, [16#F0, any], 1000).
```").
-spec request(midiio:output(), source(), midiio:message(), pattern(), timeout()) ->
    {ok, binary()} | {error, midiio:reason()}.
request(Out, In, Request, Pattern, Timeout) ->
    ?BLAMING(
        [Out, In, Request, Pattern, Timeout],
        first(Out, In, Request, [midiio_exchange:pattern(Pattern)], Timeout)
    ).

first(Out, In, Request, Patterns, Timeout) ->
    Limits = #{count => 1, first => midiio_argument:timeout(Timeout), next => Timeout},
    case midiio_exchange:run(sending(Out, Request), In, Patterns, Limits) of
        {_, [Reply], _} -> {ok, Reply};
        {Error, [], _} -> Error;
        {error, _} = Error -> Error
    end.

sending(Name, Request) when is_atom(Name) -> sending({Name, node()}, Request);
sending(Out, Request) -> {midiio, send, [Out, midiio_codec:message(Request)]}.

?DOC("As `collect/5`, with no options.").
-spec collect(midiio:output(), source(), midiio:message() | none, pattern()) -> collected().
collect(Out, In, Request, Pattern) -> collect(Out, In, Request, Pattern, #{}).

?DOC("As `request/5`, for a dump of many messages. With the request `none` it only listens.

| option | default | |
|---|---|---|
| `count` | none | how many replies make the whole |
| `timeout` | 5,000 | milliseconds of silence before the first reply |
| `idle` | 1,000, or with a count as `timeout` | milliseconds of silence after a reply |

It gives `{error, timeout}` if nothing came. It gives `{error, {incomplete, Replies}}` if fewer than
`count` came, the device went, the input lost a SysEx, or there were over 65,536 or 64 MiB.

```erlang
{ok, [_Echo]} = midiio_sysex:collect(Out, In, {sysex, <<16#41>>}, <<16#F0, 16#41>>, #{count => 1}).
```").
-spec collect(midiio:output(), source(), midiio:message() | none, pattern(), collect_options()) ->
    collected().
collect(Out, In, Request, Pattern, Options) ->
    ?BLAMING([Out, In, Request, Pattern, Options], all(Out, In, Request, Pattern, Options)).

all(Out, In, Request, Pattern, Options) ->
    #{timeout := Timeout} = Given = midiio_options:check(collect, Options),
    {Count, Idle} =
        case Given of
            #{count := Wanted} -> {Wanted, Timeout};
            #{} -> {infinity, ?DEFAULT_IDLE}
        end,
    Limits = #{count => Count, first => Timeout, next => maps:get(idle, Given, Idle)},
    Send = if
        Request =:= none -> none;
        true -> sending(Out, Request)
    end,
    case midiio_exchange:run(Send, In, [midiio_exchange:pattern(Pattern)], Limits) of
        {ok, Replies, false} -> {ok, Replies};
        {{error, timeout}, [_ | _] = Replies, false} when Count =:= infinity -> {ok, Replies};
        {{error, _} = Error, [], false} -> Error;
        {_, Replies, _} -> {error, {incomplete, Replies}};
        {error, _} = Error -> Error
    end.

?DOC("Asks all devices on the output who they are, and returns the first answer: a map of `device`,
`manufacturer`, `family`, `model` and `version`. A reply with no device byte has device 127. One
of another form gives `{error, {bad_reply, Bytes}}`.

```erlang
{error, timeout} = midiio_sysex:identify(Out, In, 10).
```").
-spec identify(midiio:output(), source(), timeout()) ->
    {ok, identity()} | {error, midiio:reason() | {bad_reply, binary()}}.
identify(Out, In, Timeout) ->
    Request = midiio_sysex_universal:encode({identity_request, 16#7F}),
    case ?BLAMING([Out, In, Timeout], first(Out, In, Request, ?IDENTITY_REPLIES, Timeout)) of
        {ok, Reply} ->
            case midiio_sysex_universal:decode(with_device(Reply)) of
                {ok, {identity_reply, Device, Identity}} -> {ok, Identity#{device => Device}};
                _ -> {error, {bad_reply, Reply}}
            end;
        {error, _} = Error ->
            Error
    end.

with_device(<<16#F0, 16#7E, 6, 2, Rest/binary>>) -> <<16#F0, 16#7E, 16#7F, 6, 2, Rest/binary>>;
with_device(Reply) -> Reply.

?DOC("Reads the SysEx of a file or a pipe of up to 1 GiB: binary, hex text, or a MIDI file.

It passes over a header before the first F0 that has no F7 in it; zeros, Ctrl-Z, line ends and a
second F7 between messages; and F8 and FE anywhere. Text may be in either case, in UTF-8 or UTF-16,
with comments after # or //. Spaces, line ends, commas or semicolons part its words. A word is one
digit or an even number of them, with 0x or $ before or h after if you like.

A damaged file gives `{error, {Fault, Offset}}`, where the offset counts the file's bytes.

| fault | at the offset there is |
|---|---|
| `bad_hex` | text that is not hex |
| `no_sysex` | data with no F0 at all |
| `stray_byte` | a byte outside any SysEx |
| `bad_data_byte` | a status byte inside one |
| `unterminated_sysex` | the start of one that has no F7 |

```erlang
{error, enoent} = midiio_sysex:read_file(\"no such bank.syx\").
```").
-spec read_file(file:name_all()) -> {ok, [binary()]} | {error, damage() | file:posix() | badarg}.
read_file(Path) ->
    case ?BLAMING([Path], salvage_file(Path)) of
        {ok, Messages, []} -> {ok, Messages};
        {ok, _, [Damage | _]} -> {error, Damage};
        {error, _} = Error -> Error
    end.

?DOC("The whole messages of a file that `read_file/1` may refuse, and a list of its damage.

```erlang
ok = file:write_file(\"cut.syx\", <<16#F0, 1, 16#F7, 16#F0, 2>>),
{ok, [<<16#F0, 1, 16#F7>>], [{unterminated_sysex, 3}]} = midiio_sysex:salvage_file(\"cut.syx\").
```").
-spec salvage_file(file:name_all()) ->
    {ok, [binary()], [damage()]} | {error, file:posix() | badarg}.
salvage_file(Path) ->
    case ?BLAMING([Path], midiio_disk:read(Path, ?MAX_FILE)) of
        {ok, Contents} -> midiio_codec:run(salvage_syx, Contents);
        {error, _} = Error -> Error
    end.

?DOC("Writes SysEx to a binary file. If that fails, a file that was there stays as it was.

```erlang
ok = midiio_sysex:write_file(\"bank.syx\", [<<16#F0, 16#41, 16#F7>>]).
```").
-spec write_file(file:name_all(), [midiio:message()]) -> ok | {error, file:posix() | badarg}.
write_file(Path, Messages) ->
    ?BLAMING([Path, Messages], midiio_disk:write(Path, sysex_list(Messages))).

sysex_list([]) ->
    [];
sysex_list([Message | Rest]) ->
    Bytes = midiio_codec:message(Message),
    case {midiio_codec:run(check, Bytes), Bytes} of
        {ok, <<16#F0, _/binary>>} -> [Bytes | sysex_list(Rest)];
        _ -> midiio_error:badarg(Message, <<"a .syx file holds only SysEx">>)
    end;
sysex_list(Other) ->
    midiio_error:badarg(Other, <<"not a list of messages">>).
