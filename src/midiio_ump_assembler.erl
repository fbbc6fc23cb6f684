%% @doc Joins SysEx7 and SysEx8 packets from streams that interleave. A part of a message is never
%% delivered.
%%
%% An assembler is a handle that changes in place, like an ETS table, and is freed with its last
%% reference.
-module(midiio_ump_assembler).

-export([new/0, new/1, feed/2, reset/1]).

-export_type([assembler/0, item/0]).

-type assembler() :: {?MODULE, reference()}.
%% A SysEx7 payload is without F0 and F7. A packet that is not SysEx passes as a binary.
-type item() ::
    {sysex7, midiio_ump:group(), Payload :: binary()}
    | {sysex8, midiio_ump:group(), StreamId :: byte(), Payload :: binary()}
    | binary()
    | midiio:drop().

-spec new() -> assembler().
new() -> new(#{}).

%% @doc With more than `max_streams' (32) open, the one least recently touched is evicted.
-spec new(#{
    max_streams => pos_integer(), max_sysex => pos_integer(), sysex_framing => standard | inclusive
}) ->
    assembler().
new(Options) ->
    {?MODULE, midiio_codec:run(new_assembler, <<>>, midiio_options:check(assembler, Options))}.

%% @doc Takes whole packets. If the last is truncated it raises `badarg', and takes none.
-spec feed(iodata(), assembler()) -> [item()].
feed(Packets, Assembler) ->
    midiio_codec:run(feed, Packets, midiio_argument:handle(?MODULE, Assembler)).

%% @doc Forgets the open streams, and reports them.
-spec reset(assembler()) -> [midiio:drop()].
reset(Assembler) -> midiio_codec:run(reset, <<>>, midiio_argument:handle(?MODULE, Assembler)).
