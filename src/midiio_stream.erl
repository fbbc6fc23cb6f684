-module(midiio_stream).
-include("midiio_public.hrl").

?MODULEDOC("Finds the MIDI 1.0 messages in a stream of bytes, such as one from a socket or a file.

You can feed the bytes in chunks of any size. Running status is expanded, so every message that is
returned has its status byte. A real-time message is returned at once, even if it arrives in the
middle of another message. A stream is an immutable value.").

-export([new/0, new/1, feed/2, expire/1]).

-export_type([stream/0]).

-define(SYSEX_END, 16#F7).
-define(IDLE_SCANNER, {0, 0, 0, 0}).

-record(midiio_stream, {
    max_sysex :: pos_integer(),
    scanner = ?IDLE_SCANNER :: midiio_codec:scanner(),
    %% The part of the current SysEx that has arrived so far.
    sysex = <<>> :: binary()
}).

-opaque stream() :: #midiio_stream{}.
-type item() :: binary() | midiio:drop().

?DOC("As `new/1`, with no options.").
-spec new() -> stream().
new() -> new(#{}).

?DOC("Creates a stream. The only option is `max_sysex`, the size in bytes above which a SysEx is
dropped. Its default is 16 MiB.

```erlang
_Stream = midiio_stream:new(#{max_sysex => 4096}).
```").
-spec new(#{max_sysex => pos_integer()}) -> stream().
new(Options) ->
    ?BLAMING([Options], begin
        #{max_sysex := Max} = midiio_options:check(stream, Options),
        #midiio_stream{max_sysex = Max}
    end).

?DOC("Takes more bytes, and returns the messages that they complete together with the new stream.
The list has `{dropped, Why, Count}` in place of each message that was lost.

```erlang
{[], Stream} = midiio_stream:feed(<<16#90, 60>>, midiio_stream:new()),
{[<<16#F8>>, <<16#90, 60, 100>>], _} = midiio_stream:feed(<<16#F8, 100>>, Stream).
```").
-spec feed(iodata(), stream()) -> {[item()], stream()}.
feed(Bytes, Stream) -> ?BLAMING([Bytes, Stream], scan(Bytes, false, Stream)).

?DOC("Drops the unfinished message, if there is one, and returns the drops and the new stream.
A stream has no timer, so call this when the source has been silent for too long.

```erlang
{[], Stream} = midiio_stream:feed(<<16#90, 60>>, midiio_stream:new()),
{[{dropped, malformed, 1}], _} = midiio_stream:expire(Stream).
```").
-spec expire(stream()) -> {[midiio:drop()], stream()}.
expire(Stream) -> ?BLAMING([Stream], scan(<<>>, true, Stream)).

scan(Data, Expire, #midiio_stream{max_sysex = Max, scanner = Scanner, sysex = Sysex} = Stream) ->
    Bytes = midiio_argument:bytes(Data),
    {Tokens, NewScanner} = midiio_nif:scan_stream(Bytes, Scanner, Max, Expire),
    {Items, NewSysex} = lists:foldl(fun add_token/2, {[], Sysex}, Tokens),
    {lists:reverse(Items), Stream#midiio_stream{scanner = NewScanner, sysex = NewSysex}};
scan(_, _, Other) ->
    midiio_error:badarg(Other, <<"not a stream from midiio_stream:new">>).

%% Joins the parts of a SysEx. Every drop other than `malformed' means that the SysEx was lost, so
%% its parts are discarded.
add_token({part, Part}, {Items, Sysex}) -> {Items, <<Sysex/binary, Part/binary>>};
add_token(complete, {Items, Sysex}) -> {[<<Sysex/binary, ?SYSEX_END>> | Items], <<>>};
add_token({dropped, Why, _} = Drop, {Items, _}) when Why =/= malformed -> {[Drop | Items], <<>>};
add_token(Item, {Items, Sysex}) -> {[Item | Items], Sysex}.
