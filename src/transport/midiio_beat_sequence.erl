%% @private The sequence of the messages that one process has given to `midiio_clock:send_at_beat/4'
%% for one output. See `midiio_sequence'.
-module(midiio_beat_sequence).
-behaviour(midiio_sequence).

-export([new/1, add/4, is_full/1]).
-export([next/2, change_plan/3, rejoin/3]).

-define(MAX_MESSAGES, 65536).
-define(MAX_BYTES, (64 bsl 20)).

%% A position, and then a serial number that keeps the messages of one position in order.
-type key() :: {midiio_arrangement:position(), non_neg_integer()}.

-record(cursor, {
    %% That of the last plan. Each release drops the messages.
    release_count :: non_neg_integer(),
    messages = gb_trees:empty() :: gb_trees:tree(key(), {Added :: midiio:time(), binary()}),
    added = 0 :: non_neg_integer(),
    bytes = 0 :: non_neg_integer()
}).

-spec new(midiio_plan:plan()) -> midiio_sequence:cursor().
new(#{release_count := Count}) -> #cursor{release_count = Count}.

%% A message whose beat has passed is due when it is added, so it doesn't count as late.
-spec add(number(), binary(), midiio:time(), midiio_sequence:cursor()) -> midiio_sequence:cursor().
add(Beat, Message, Now, #cursor{messages = Messages, added = Added, bytes = Bytes} = Cursor) ->
    Position = midiio_arrangement:position_at(Beat, midiio_arrangement:blank()),
    Cursor#cursor{
        messages = gb_trees:insert({Position, Added}, {Now, Message}, Messages),
        added = Added + 1,
        bytes = Bytes + byte_size(Message)
    }.

-spec is_full(midiio_sequence:cursor()) -> boolean().
is_full(#cursor{messages = Messages, bytes = Bytes}) ->
    gb_trees:size(Messages) >= ?MAX_MESSAGES orelse Bytes >= ?MAX_BYTES.

-spec next(midiio_plan:plan(), #cursor{}) -> midiio_sequence:step().
next(#{timeline := Timeline}, #cursor{messages = Messages, bytes = Bytes} = Cursor) ->
    case midiio_timeline:is_running(Timeline) andalso not gb_trees:is_empty(Messages) of
        true ->
            {{Position, _}, {Added, Message}, Rest} = gb_trees:take_smallest(Messages),
            Place = {midiio_timeline:last_jump(Timeline), Position},
            Next = Cursor#cursor{messages = Rest, bytes = Bytes - byte_size(Message)},
            {message, max(Added, midiio_timeline:due_time(Place, Timeline)), 0, Message, Next};
        false ->
            idle
    end.

-spec change_plan(midiio:time(), midiio_plan:plan(), #cursor{}) ->
    {[midiio_sequence:action()], #cursor{}}.
change_plan(_, #{release_count := Count}, #cursor{release_count = Count} = Cursor) -> {[], Cursor};
change_plan(_, Plan, #cursor{}) -> {[{release, everything}], new(Plan)}.

%% The messages whose time came while the output was away are dropped.
-spec rejoin(midiio:time(), midiio_plan:plan(), #cursor{}) -> {[], #cursor{}}.
rejoin(Now, Plan, Cursor) ->
    {_, Current} = change_plan(Now, Plan, Cursor),
    {[], drop_until(Now, Plan, Current)}.

drop_until(Now, Plan, Cursor) ->
    case next(Plan, Cursor) of
        {message, Time, _, _, Next} when Time < Now -> drop_until(Now, Plan, Next);
        _ -> Cursor
    end.
