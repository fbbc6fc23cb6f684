-module(midiio_ump_translator).
-include("midiio_public.hrl").

?MODULEDOC("Translates Universal MIDI Packets between the MIDI 1.0 and MIDI 2.0 protocols.

Only channel voice packets are translated, and all others pass unchanged. A translator is a mutable
handle. It remembers the bank select and the selected RPN or NRPN of each group and channel.").

-export([new/1, feed/2, flush/1, reset/1]).

-export_type([translator/0]).

-type translator() :: {?MODULE, reference()}.

?DOC("Creates a translator whose output is in the given protocol, `midi1` or `midi2`.

```erlang
_Translator = midiio_ump_translator:new(midi2).
```").
-spec new(To :: midi1 | midi2) -> translator().
new(To) ->
    Settings = midiio_options:check(translator, #{protocol => To}),
    {?MODULE, midiio_nif:new_translator(Settings)}.

?DOC("Translates whole packets. It returns the translated packets as one binary, and a list of
drops. If the last packet is truncated, the call raises `badarg` and consumes none of the packets.

```erlang
{<<_:64>>, []} = midiio_ump_translator:feed(<<16#20903C40:32>>, midiio_ump_translator:new(midi2)).
```").
-spec feed(iodata(), translator()) -> {binary(), [midiio:drop()]}.
feed(Packets, Translator) ->
    ?BLAMING([Packets, Translator], begin
        Handle = midiio_argument:handle(?MODULE, Translator),
        Result = midiio_nif:feed_translator(midiio_argument:bytes(Packets), Handle),
        midiio_error:check_result(Result, Handle, Packets)
    end).

?DOC("Returns the packets for any data entries that are still waiting for their least significant
byte. Many devices never send that byte, so call this after a short silence.

```erlang
<<>> = midiio_ump_translator:flush(midiio_ump_translator:new(midi2)).
```").
-spec flush(translator()) -> binary().
flush(Translator) ->
    Handle = midiio_argument:handle(?MODULE, Translator),
    midiio_error:check_result(midiio_nif:flush_translator(Handle), Handle).

?DOC("Clears all state, and returns drops for the messages that were being held back.

```erlang
[] = midiio_ump_translator:reset(midiio_ump_translator:new(midi2)).
```").
-spec reset(translator()) -> [midiio:drop()].
reset(Translator) ->
    Handle = midiio_argument:handle(?MODULE, Translator),
    midiio_error:check_result(midiio_nif:reset_translator(Handle), Handle).
