%% @doc Translates channel voice packets to the MIDI 1.0 or 2.0 protocol. Other packets pass
%% unchanged.
%%
%% A translator is a handle that changes in place: it keeps bank select and RPN/NRPN for each group
%% and channel.
-module(midiio_ump_translator).

-export([new/1, feed/2, flush/1, reset/1]).

-export_type([translator/0]).

-type translator() :: {?MODULE, reference()}.

-spec new(To :: midi1 | midi2) -> translator().
new(To) ->
    Settings = midiio_options:check(translator, #{protocol => To}),
    {?MODULE, midiio_codec:run(new_translator, <<>>, Settings)}.

%% @doc Takes whole packets. If the last is truncated it raises `badarg', and takes none.
-spec feed(iodata(), translator()) -> {binary(), [midiio:drop()]}.
feed(Packets, Translator) -> run(feed, Packets, Translator).

%% @doc The data entries that still wait for their low half, which many devices never send.
-spec flush(translator()) -> binary().
flush(Translator) -> run(flush, <<>>, Translator).

%% @doc Forgets all state, and reports what was held.
-spec reset(translator()) -> [midiio:drop()].
reset(Translator) -> run(reset, <<>>, Translator).

run(Job, Packets, Translator) ->
    midiio_codec:run(Job, Packets, midiio_argument:handle(?MODULE, Translator)).
