-module(midiio_ump_assembler).
-include("midiio_public.hrl").

?MODULEDOC("Joins SysEx7 and SysEx8 packets from streams that interleave. A part of a message is
never delivered. An assembler is a handle that changes in place, and is freed with its last
reference.").

-export([new/0, new/1, feed/2, reset/1]).

-export_type([assembler/0, item/0]).

-type assembler() :: {?MODULE, reference()}.
%% A SysEx7 payload is without F0 and F7. A packet that is not SysEx passes as a binary.
-type item() ::
    {sysex7, midiio_ump:group(), Payload :: binary()}
    | {sysex8, midiio_ump:group(), StreamId :: byte(), Payload :: binary()}
    | binary()
    | midiio:drop().

?DOC("As `new/1`, with no options.").
-spec new() -> assembler().
new() -> new(#{}).

?DOC("Makes an assembler. The options are `max_sysex`, `sysex_framing` and `max_streams` (32): with
more open, the one least recently touched is evicted.

```erlang
_Assembler = midiio_ump_assembler:new(#{max_streams => 4}).
```").
-spec new(#{
    max_streams => pos_integer(), max_sysex => pos_integer(), sysex_framing => standard | inclusive
}) ->
    assembler().
new(Options) ->
    {?MODULE, midiio_codec:run(new_assembler, <<>>, midiio_options:check(assembler, Options))}.

?DOC("Takes whole packets, and gives `{sysex7, Group, Payload}`, `{sysex8, Group, Stream, Payload}`,
other packets as they are, and drops. If the last is truncated it raises `badarg`, and takes none.

```erlang
Packets = midiio_ump:sysex8(0, 7, <<200>>),
[{sysex8, 0, 7, <<200>>}] = midiio_ump_assembler:feed(Packets, midiio_ump_assembler:new()).
```").
-spec feed(iodata(), assembler()) -> [item()].
feed(Packets, Assembler) ->
    ?BLAMING(
        [Packets, Assembler],
        midiio_codec:run(feed, Packets, midiio_argument:handle(?MODULE, Assembler))
    ).

?DOC("Forgets the open streams, and reports them as drops.

```erlang
[] = midiio_ump_assembler:reset(midiio_ump_assembler:new()).
```").
-spec reset(assembler()) -> [midiio:drop()].
reset(Assembler) ->
    ?BLAMING(
        [Assembler],
        midiio_codec:run(reset, <<>>, midiio_argument:handle(?MODULE, Assembler))
    ).
