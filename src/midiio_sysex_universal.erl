-module(midiio_sysex_universal).
-behaviour(midiio_sysex).
-include("midiio_public.hrl").

?MODULEDOC("Converts the common universal SysEx messages between bytes and terms.

To receive these terms from an input, give this module as the input's `sysex` option. In each term
the device is 0..127, and 127 addresses all devices.

- `{identity_request, Device}` asks a device to identify itself.
- `{identity_reply, Device, Identity}` is the answer. The identity is a map with the keys
  `manufacturer` (a binary of one or three bytes), `family`, `model` and `version`.
- `{general_midi, Device, Mode}` switches General MIDI. The mode is `on`, `off` or `level2`.
- `{master_volume, Device, Volume}` sets the volume, which is 0..16383.
- `{mmc, Device, Command}` is a MIDI Machine Control command: `stop`, `play`, `deferred_play`,
  `fast_forward`, `rewind`, `record_strobe`, `record_exit`, `record_pause`, `pause`, `eject`,
  `chase`, `command_error_reset` or `reset`.
- `{mtc_full_frame, Device, Rate, Hours, Minutes, Seconds, Frames}` is a MIDI Time Code position.
  The rate is `fps24`, `fps25`, `fps30_drop` or `fps30`.").

-export([decode/1, encode/1]).

-export_type([message/0]).

-type device() :: 0..127.
%% A manufacturer's id is either one byte, or three bytes of which the first is 0.
-type message() ::
    {identity_request, device()}
    | {identity_reply, device(), #{
        manufacturer := binary(), family := 0..16383, model := 0..16383, version := binary()
    }}
    | {general_midi, device(), on | off | level2}
    | {master_volume, device(), 0..16383}
    | {mmc, device(), mmc_command()}
    | {mtc_full_frame, device(), fps24 | fps25 | fps30_drop | fps30, Hours :: 0..23,
        Minutes :: 0..59, Seconds :: 0..59, Frames :: 0..29}.
-type mmc_command() ::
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

?DOC("Decodes a whole SysEx, including its F0 and F7. It returns `nomatch` for any SysEx that this
module doesn't know.

```erlang
{ok, {mmc, 127, play}} = midiio_sysex_universal:decode(<<16#F0, 127, 127, 6, 2, 16#F7>>).
```").
-spec decode(binary()) -> {ok, message()} | nomatch.
decode(Bytes) -> ?BLAMING([Bytes], midiio_nif:decode_universal(midiio_argument:bytes(Bytes))).

?DOC("Encodes a term as a whole SysEx. It raises `badarg` if a field is out of range.

```erlang
ok = midiio:send(Out, midiio_sysex_universal:encode({general_midi, 127, on})).
```").
-spec encode(message()) -> binary().
encode(Message) ->
    ?BLAMING([Message], midiio_error:check_result(midiio_nif:encode_universal(Message), Message)).
