%% @doc The universal SysEx messages that most devices know. Device 127 means all devices.
-module(midiio_sysex_universal).
-behaviour(midiio_sysex).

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

-spec decode(binary()) -> {ok, message()} | nomatch.
decode(Bytes) -> midiio_codec:run(decode_universal, Bytes).

-spec encode(message()) -> binary().
encode(Message) -> midiio_codec:encode(encode_universal, Message).
