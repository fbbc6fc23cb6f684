-module(midiio_ump).
-include("midiio_public.hrl").

?MODULEDOC("Decodes and encodes Universal MIDI Packets (UMP), the format of MIDI 2.0, and converts
between packets and MIDI 1.0 bytes.

A packet is a binary of one to four big-endian 32-bit words. The functions here keep no state, so
each call needs its whole input. To process packets as they arrive, use `midiio_ump_assembler` and
`midiio_ump_translator`.").

-export([split/1, decode/1, encode/1]).
-export([from_bytes/1, from_bytes/2, to_bytes/1, to_bytes/2, sysex8/3]).

-export_type([packet/0, voice/0, group/0, options/0]).

-type group() :: 0..15.
%% The position of a packet within its SysEx.
-type position() :: complete | start | continue | 'end'.
-type packet() ::
    {system | midi1, group(), midiio_message:message()}
    | {midi2, group(), voice()}
    | {sysex7, group(), position(), Data :: binary()}
    | {sysex8, group(), StreamId :: byte(), position(), Data :: binary()}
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

?DOC("Splits data into one binary for each packet. It returns `{error, {truncated, Offset}}` if the
last packet is incomplete.

```erlang
{ok, [_, _]} = midiio_ump:split(<<16#10F80000:32, 16#20903C64:32>>).
```").
-spec split(iodata()) -> {ok, [binary()]} | {error, truncated()}.
split(Packets) -> ?BLAMING([Packets], midiio_nif:split_packets(midiio_argument:bytes(Packets))).

?DOC("Decodes exactly one packet into a term such as `{midi1, Group, Message}`. The type `packet()`
and the manual's page on MIDI 2.0 list the terms.

A packet of a type that this module doesn't decode, or one with invalid contents, is returned as
`{raw, Packet}`. Too few bytes give `{error, {truncated, Offset}}`, and too many give
`{error, {wrong_length, Expected}}`.

```erlang
{ok, {midi1, 0, {note_on, 0, 60, 100}}} = midiio_ump:decode(<<16#20903C64:32>>).
```").
-spec decode(iodata()) -> {ok, packet()} | {error, truncated() | {wrong_length, pos_integer()}}.
decode(Packet) -> ?BLAMING([Packet], midiio_nif:decode_packet(midiio_argument:bytes(Packet))).

?DOC("Encodes a term as one packet. It raises `badarg` if a field is out of range.

```erlang
<<16#40903C00FFFF0000:64>> = midiio_ump:encode({midi2, 0, {note_on, 0, 60, 65535, 0, 0}}).
```").
-spec encode(packet()) -> binary().
encode(Packet) ->
    ?BLAMING([Packet], midiio_error:check_result(midiio_nif:encode_packet(Packet), Packet)).

?DOC("As `from_bytes/2`, with no options.").
-spec from_bytes(iodata()) -> {binary(), [midiio:drop()]}.
from_bytes(Bytes) -> from_bytes(Bytes, #{}).

?DOC("Converts a MIDI 1.0 byte stream to packets. It returns the packets as one binary, and a list
of drops for whatever could not be converted.

| option | default | meaning |
|---|---|---|
| `group` | 0 | the group of the packets, 0..15 |
| `protocol` | `midi1` | `midi2` translates channel messages to the MIDI 2.0 protocol |
| `sysex_framing` | `standard` | `inclusive` keeps the F0 and F7 inside the packets |
| `max_sysex` | 16 MiB | the size in bytes above which a SysEx is dropped |
| `flush` | `false` | whether to convert a final data entry that has no LSB |

A data entry is the control change that sets the value of an RPN or NRPN. With `protocol => midi2`,
it waits for its least significant byte (LSB). If the input ends first, the entry is reported as an
`incomplete` drop, unless you pass `flush => true`.

```erlang
{<<16#21903C64:32>>, []} = midiio_ump:from_bytes(<<16#90, 60, 100>>, #{group => 1}).
```").
-spec from_bytes(iodata(), options()) -> {binary(), [midiio:drop()]}.
from_bytes(Bytes, Options) ->
    ?BLAMING([Bytes, Options], begin
        Checked = midiio_options:check(from_bytes, Options),
        midiio_nif:bytes_to_packets(midiio_argument:bytes(Bytes), Checked)
    end).

?DOC("As `to_bytes/2`, with no options.").
-spec to_bytes(iodata()) -> {[binary()], [midiio:drop()]}.
to_bytes(Packets) -> to_bytes(Packets, #{}).

?DOC("Converts packets of either protocol to MIDI 1.0. It returns a list of whole messages, and a
list of drops for whatever could not be converted.

It accepts the options of `from_bytes/2`. It converts the packets of all groups, unless `group`
selects one.

```erlang
{[<<16#90, 60, 100>>], []} = midiio_ump:to_bytes(<<16#21903C64:32>>, #{group => 1}).
```").
-spec to_bytes(iodata(), options()) -> {[binary()], [midiio:drop()]}.
to_bytes(Packets, Options) ->
    ?BLAMING([Packets, Options], begin
        Checked = midiio_options:check(to_bytes, Options),
        midiio_nif:packets_to_bytes(midiio_argument:bytes(Packets), Checked)
    end).

?DOC("Splits a payload of 8-bit bytes into SysEx8 packets, and returns them as one binary. The group
is 0..15, and the stream id is 0..255.

```erlang
<<_:128>> = midiio_ump:sysex8(0, 7, <<200, 201>>).
```").
-spec sysex8(group(), byte(), iodata()) -> binary().
sysex8(Group, StreamId, Payload) ->
    ?BLAMING([Group, StreamId, Payload], begin
        Group = midiio_options:argument(group, Group),
        StreamId = midiio_options:argument(stream_id, StreamId),
        midiio_nif:sysex8_packets(midiio_argument:bytes(Payload), Group, StreamId)
    end).
