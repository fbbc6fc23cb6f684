-module(midiio_sysex_universal).
-behaviour(midiio_sysex).
-include("midiio_public.hrl").

?MODULEDOC("The universal SysEx messages that most devices know, as a module for an input's option
`sysex`. Device 127 means all devices.

| term | |
|---|---|
| `{identity_request, Device}` | |
| `{identity_reply, Device, Identity}` | a map of `manufacturer` (a binary of one or three bytes), `family`, `model` and `version` |
| `{general_midi, Device, Mode}` | `on`, `off` or `level2` |
| `{master_volume, Device, Volume}` | 0..16383 |
| `{mmc, Device, Command}` | `stop`, `play`, `deferred_play`, `fast_forward`, `rewind`, `record_strobe`, `record_exit`, `record_pause`, `pause`, `eject`, `chase`, `command_error_reset`, `reset` |
| `{mtc_full_frame, Device, Rate, Hours, Minutes, Seconds, Frames}` | `fps24`, `fps25`, `fps30_drop`, `fps30` |").

-export([decode/1, encode/1]).

-export_type([message/0]).

-type device() :: 0..127.
%% A manufacturer's id is one byte, or three of which the first is 0.
-type message() ::
    {identity_request, device()}
    | {identity_reply, device(), #{
        manufacturer := binary(), family := 0..16383, model := 0..16383, version := binary()
    }}
    | {general_midi, device(), on | off | level2}
    | {master_volume, device(), 0..16383}
    | {mmc, device(), transport()}
    | {mtc_full_frame, device(), fps24 | fps25 | fps30_drop | fps30, Hours :: 0..23,
        Minutes :: 0..59, Seconds :: 0..59, Frames :: 0..29}.
-type transport() ::
    stop
    | play
    | deferred_play
    | fast_forward
    | rewind
    | record_strobe
    | record_exit
    | record_pause
    | pause
    | eject
    | chase
    | command_error_reset
    | reset.

?DOC("The term of a whole SysEx, or `nomatch`.

```erlang
{ok, {mmc, 127, play}} = midiio_sysex_universal:decode(<<16#F0, 127, 127, 6, 2, 16#F7>>).
```").
-spec decode(binary()) -> {ok, message()} | nomatch.
decode(Bytes) -> ?BLAMING([Bytes], midiio_codec:run(decode_universal, Bytes)).

?DOC("A term's whole SysEx.

```erlang
ok = midiio:send(Out, midiio_sysex_universal:encode({general_midi, 127, on})).
```").
-spec encode(message()) -> binary().
encode(Message) -> ?BLAMING([Message], midiio_codec:encode(encode_universal, Message)).
