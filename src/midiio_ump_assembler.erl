-module(midiio_ump_assembler).
-include("midiio_public.hrl").

?MODULEDOC("Reassembles SysEx7 and SysEx8 messages from Universal MIDI Packets.

Packets of different groups and streams may be interleaved. A message is returned only when it is
complete. An assembler is a mutable handle, and it is freed when nothing refers to it any more.").

-export([new/0, new/1, feed/2, reset/1]).

-export_type([assembler/0, item/0]).

-type assembler() :: {?MODULE, reference()}.
-type item() ::
    {sysex7, midiio_ump:group(), Payload :: binary()}
    | {sysex8, midiio_ump:group(), StreamId :: byte(), Payload :: binary()}
    | binary()
    | midiio:drop().

?DOC("As `new/1`, with no options.").
-spec new() -> assembler().
new() -> new(#{}).

?DOC("Creates an assembler.

The option `max_streams` limits how many messages may be unfinished at once, and its default is 32.
When the limit is exceeded, the message that has waited longest for a packet is dropped. The options
`max_sysex` and `sysex_framing` are the same as for `midiio_ump:from_bytes/2`.

```erlang
_Assembler = midiio_ump_assembler:new(#{max_streams => 4}).
```").
-spec new(#{
    max_streams => pos_integer(), max_sysex => pos_integer(), sysex_framing => standard | inclusive
}) ->
    assembler().
new(Options) ->
    {?MODULE, midiio_nif:new_assembler(midiio_options:check(assembler, Options))}.

?DOC("Takes whole packets, and returns a list of the items that they complete.

An item is `{sysex7, Group, Payload}`, `{sysex8, Group, Stream, Payload}`, a packet of another type
as it came, or `{dropped, Why, Count}`. A SysEx7 payload has no F0 and F7. If the last packet is
truncated, the call raises `badarg` and consumes none of the packets.

```erlang
Packets = midiio_ump:sysex8(0, 7, <<200>>),
[{sysex8, 0, 7, <<200>>}] = midiio_ump_assembler:feed(Packets, midiio_ump_assembler:new()).
```").
-spec feed(iodata(), assembler()) -> [item()].
feed(Packets, Assembler) ->
    ?BLAMING([Packets, Assembler], begin
        Handle = midiio_argument:handle(?MODULE, Assembler),
        Result = midiio_nif:feed_assembler(midiio_argument:bytes(Packets), Handle),
        midiio_error:check_result(Result, Handle, Packets)
    end).

?DOC("Discards all unfinished messages, and returns them as drops.

```erlang
[] = midiio_ump_assembler:reset(midiio_ump_assembler:new()).
```").
-spec reset(assembler()) -> [midiio:drop()].
reset(Assembler) ->
    ?BLAMING([Assembler], begin
        Handle = midiio_argument:handle(?MODULE, Assembler),
        midiio_error:check_result(midiio_nif:reset_assembler(Handle), Handle)
    end).
