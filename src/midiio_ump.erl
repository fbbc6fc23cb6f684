-module(midiio_ump).
-include("midiio_public.hrl").

?MODULEDOC("Universal MIDI Packets, as binaries of big-endian 32-bit words. These functions take
whole inputs. For streams there are `midiio_ump_assembler` and `midiio_ump_translator`.").

-export([split/1, decode/1, encode/1]).
-export([from_bytes/1, from_bytes/2, to_bytes/1, to_bytes/2, sysex8/3]).

-export_type([packet/0, voice/0, group/0, options/0]).

-type group() :: 0..15.
-type place() :: complete | start | continue | 'end'.
-type packet() ::
    {system | midi1, group(), midiio_message:message()}
    | {midi2, group(), voice()}
    | {sysex7, group(), place(), Data :: binary()}
    | {sysex8, group(), StreamId :: byte(), place(), Data :: binary()}
    | {raw, binary()}.

-type channel() :: midiio_message:channel().
-type note() :: 0..127.
-type value() :: 0..16#FFFFFFFF.
-type voice() ::
    {note_on | note_off, channel(), note(), Velocity :: 0..65535, AttributeType :: byte(),
        Attribute :: 0..65535}
    | {poly_pressure | per_note_pitch_bend, channel(), note(), value()}
    | {control_change, channel(), Controller :: 0..127, value()}
    | {program_change, channel(), Program :: 0..127, Bank :: none | 0..16383}
    | {channel_pressure | pitch_bend, channel(), value()}
    | {registered_controller | assignable_controller, channel(), Bank :: 0..127, Index :: 0..127,
        value()}
    | {relative_registered_controller | relative_assignable_controller, channel(), Bank :: 0..127,
        Index :: 0..127, Change :: -16#80000000..16#7FFFFFFF}
    | {per_note_registered_controller | per_note_assignable_controller, channel(), note(),
        Index :: byte(), value()}
    | {per_note_management, channel(), note(), Detach :: boolean(), Reset :: boolean()}.

-type options() :: #{
    group => group(),
    protocol => midi1 | midi2,
    sysex_framing => standard | inclusive,
    max_sysex => pos_integer(),
    flush => boolean()
}.
-type truncated() :: {truncated, Offset :: non_neg_integer()}.

?DOC("One binary for each packet, or `{error, {truncated, Offset}}`.

```erlang
{ok, [_, _]} = midiio_ump:split(<<16#10F80000:32, 16#20903C64:32>>).
```").
-spec split(iodata()) -> {ok, [binary()]} | {error, truncated()}.
split(Packets) -> ?BLAMING([Packets], midiio_codec:run(split_packets, Packets)).

?DOC("Reads exactly one packet. One that is of another type, or is not valid, is `{raw, Packet}`.

```erlang
{ok, {midi1, 0, {note_on, 0, 60, 100}}} = midiio_ump:decode(<<16#20903C64:32>>).
```").
-spec decode(iodata()) -> {ok, packet()} | {error, truncated() | {wrong_length, pos_integer()}}.
decode(Packet) -> ?BLAMING([Packet], midiio_codec:run(decode_packet, Packet)).

?DOC("A term's packet. A field that is out of its range raises `badarg`.

```erlang
<<16#40903C00FFFF0000:64>> = midiio_ump:encode({midi2, 0, {note_on, 0, 60, 65535, 0, 0}}).
```").
-spec encode(packet()) -> binary().
encode(Packet) -> ?BLAMING([Packet], midiio_codec:encode(encode_packet, Packet)).

?DOC("As `from_bytes/2`, with no options.").
-spec from_bytes(iodata()) -> {binary(), [midiio:drop()]}.
from_bytes(Bytes) -> from_bytes(Bytes, #{}).

?DOC("A MIDI 1.0 byte stream as packets, with a list of drops. The options are `group` (0),
`protocol` (`midi1` or `midi2`), `sysex_framing`, `max_sysex` and `flush`.

With `protocol => midi2`, a data entry at the very end that has no low half is reported as
`incomplete`, or sent as it is with `flush => true`.

```erlang
{<<16#21903C64:32>>, []} = midiio_ump:from_bytes(<<16#90, 60, 100>>, #{group => 1}).
```").
-spec from_bytes(iodata(), options()) -> {binary(), [midiio:drop()]}.
from_bytes(Bytes, Options) ->
    ?BLAMING(
        [Bytes, Options],
        midiio_codec:run(from_bytes, Bytes, midiio_options:check(from_bytes, Options))
    ).

?DOC("As `to_bytes/2`, with no options.").
-spec to_bytes(iodata()) -> {[binary()], [midiio:drop()]}.
to_bytes(Packets) -> to_bytes(Packets, #{}).

?DOC("Packets of either protocol as whole MIDI 1.0 messages, with a list of drops. The options are
those of `from_bytes/2`. It takes all groups unless `group` names one.

```erlang
{[<<16#90, 60, 100>>], []} = midiio_ump:to_bytes(<<16#21903C64:32>>, #{group => 1}).
```").
-spec to_bytes(iodata(), options()) -> {[binary()], [midiio:drop()]}.
to_bytes(Packets, Options) ->
    ?BLAMING(
        [Packets, Options],
        midiio_codec:run(to_bytes, Packets, midiio_options:check(to_bytes, Options))
    ).

?DOC("A payload of 8-bit bytes as SysEx8 packets, for a group (0..15) and a stream (0..255).

```erlang
<<_:128>> = midiio_ump:sysex8(0, 7, <<200, 201>>).
```").
-spec sysex8(group(), byte(), iodata()) -> binary().
sysex8(Group, StreamId, Payload) ->
    ?BLAMING([Group, StreamId, Payload], begin
        _ = [midiio_options:argument(group, Group), midiio_options:argument(stream_id, StreamId)],
        midiio_codec:run(split_sysex8, Payload, {Group, StreamId})
    end).
