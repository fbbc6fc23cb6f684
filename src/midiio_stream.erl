-module(midiio_stream).
-include("midiio_public.hrl").

?MODULEDOC("Finds the messages in bytes from a socket or a file, however they are cut. Running
status is expanded, and a real-time byte comes out at once, even from inside another message. A
stream is a plain value.").

-export([new/0, new/1, feed/2, expire/1]).

-export_type([stream/0]).

-record(midiio_stream, {
    max_sysex :: pos_integer(),
    scanner = {0, 0, 0, 0} :: {byte(), byte(), byte(), non_neg_integer()},
    sysex = <<>> :: binary()
}).

-opaque stream() :: #midiio_stream{}.
-type item() :: binary() | midiio:drop().

?DOC("As `new/1`, with no options.").
-spec new() -> stream().
new() -> new(#{}).

?DOC("Makes a stream. The one option is `max_sysex`, in bytes: 16 MiB by default.

```erlang
_Stream = midiio_stream:new(#{max_sysex => 4096}).
```").
-spec new(#{max_sysex => pos_integer()}) -> stream().
new(Options) ->
    ?BLAMING([Options], begin
        #{max_sysex := Max} = midiio_options:check(stream, Options),
        #midiio_stream{max_sysex = Max}
    end).

?DOC("Returns the messages that these bytes complete, with `{dropped, Why, Count}` in place of each
that is lost.

```erlang
{[], Stream} = midiio_stream:feed(<<16#90, 60>>, midiio_stream:new()),
{[<<16#F8>>, <<16#90, 60, 100>>], _} = midiio_stream:feed(<<16#F8, 100>>, Stream).
```").
-spec feed(iodata(), stream()) -> {[item()], stream()}.
feed(Bytes, Stream) -> ?BLAMING([Bytes, Stream], scan(Bytes, none, Stream)).

?DOC("Gives up an unfinished message. A stream has no timer, so call this after a silence.

```erlang
{[], Stream} = midiio_stream:feed(<<16#90, 60>>, midiio_stream:new()),
{[{dropped, malformed, 1}], _} = midiio_stream:expire(Stream).
```").
-spec expire(stream()) -> {[midiio:drop()], stream()}.
expire(Stream) -> ?BLAMING([Stream], scan(<<>>, timeout, Stream)).

scan(Bytes, Then, #midiio_stream{max_sysex = Max, scanner = Before, sysex = Begun} = Stream) ->
    {Tokens, Scanner} = midiio_codec:run(scan, Bytes, {Before, Max, Then}),
    {Items, Sysex} = lists:foldl(fun collect/2, {[], Begun}, Tokens),
    {lists:reverse(Items), Stream#midiio_stream{scanner = Scanner, sysex = Sysex}};
scan(_, _, Other) ->
    midiio_error:badarg(Other, <<"not a stream from midiio_stream:new">>).

collect({part, Part}, {Items, Sysex}) -> {Items, <<Sysex/binary, Part/binary>>};
collect(complete, {Items, Sysex}) -> {[<<Sysex/binary, 16#F7>> | Items], <<>>};
collect({dropped, Why, _} = Drop, {Items, _}) when Why =/= malformed -> {[Drop | Items], <<>>};
collect(Item, {Items, Sysex}) -> {[Item | Items], Sysex}.
