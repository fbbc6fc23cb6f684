-module(midiio_ump_translator).
-include("midiio_public.hrl").

?MODULEDOC("Translates channel voice packets to the MIDI 1.0 or 2.0 protocol. Other packets pass
unchanged. A translator is a handle that changes in place: it keeps bank select, RPN and NRPN for
each group and channel.").

-export([new/1, feed/2, flush/1, reset/1]).

-export_type([translator/0]).

-type translator() :: {?MODULE, reference()}.

?DOC("Makes a translator to `midi1` or `midi2`.

```erlang
_Translator = midiio_ump_translator:new(midi2).
```").
-spec new(To :: midi1 | midi2) -> translator().
new(To) ->
    Settings = midiio_options:check(translator, #{protocol => To}),
    {?MODULE, midiio_codec:run(new_translator, <<>>, Settings)}.

?DOC("Takes whole packets, and gives packets and drops. If the last is truncated it raises
`badarg`, and takes none.

```erlang
{<<_:64>>, []} = midiio_ump_translator:feed(<<16#20903C40:32>>, midiio_ump_translator:new(midi2)).
```").
-spec feed(iodata(), translator()) -> {binary(), [midiio:drop()]}.
feed(Packets, Translator) -> ?BLAMING([Packets, Translator], run(feed, Packets, Translator)).

?DOC("The data entries that still wait for their low half, which many devices never send.

```erlang
<<>> = midiio_ump_translator:flush(midiio_ump_translator:new(midi2)).
```").
-spec flush(translator()) -> binary().
flush(Translator) -> run(flush, <<>>, Translator).

?DOC("Forgets all state, and reports what was held as drops.

```erlang
[] = midiio_ump_translator:reset(midiio_ump_translator:new(midi2)).
```").
-spec reset(translator()) -> [midiio:drop()].
reset(Translator) -> run(reset, <<>>, Translator).

run(Job, Packets, Translator) ->
    midiio_codec:run(Job, Packets, midiio_argument:handle(?MODULE, Translator)).
