%% @private What the player is to play: a score, the part of it that is wanted, a loop, and the
%% muted tracks. A cursor walks through an arrangement one message at a time. Both are plain values,
%% and nothing here sends a message or reads a clock.
%%
%% A score is a song's messages in playing order, each with an index (see `midiio_score'). A
%% position is a time in the song, in nanoseconds. A turn is one pass through the loop. The times
%% that `next/2' returns are unrolled: each turn adds the loop's length, so they never go back.
%%
%% After a jump, the cursor first yields the chase: the messages that give the synth the programs,
%% controllers and SysEx of the new position. To keep the chase short, the cursor also knows what
%% the synth has received up to that point.
-module(midiio_arrangement).

-export([new/2, score/1, first_position/1, last_position/1, wrap/2]).
-export([resolve_loop/2, set_loop/2, mute/3, unmute/3]).
-export([seek/3, next/2, resume/2, subtract_turns/2]).
-export([history/1, is_in_first_turn/1, preparation_time/1]).

-export_type([arrangement/0, cursor/0, history/0, loop/0, error/0]).

%% Many synths ignore messages for this long after a reset.
-define(RESET_TIME_NS, 50000000).

-type position() :: non_neg_integer().
-type loop() :: boolean() | {From :: position(), To :: position()}.
%% What the synth has received: nothing of the song, all before an index, or who knows what.
-type history() :: nothing | {up_to, midiio_score:index()} | unknown.
-type error() :: {error, {not_in_song, midiio_file:position()} | empty_range}.

-record(cursor, {
    %% The song's next message.
    index :: midiio_score:index(),
    %% The position that has been reached. The releases and the chase are sent at this position.
    position :: position(),
    %% The time that the turns of the loop have added so far.
    turns_time = 0 :: integer(),
    %% The messages that end the notes and pedals of the loop's previous turn.
    releases = [] :: [binary()],
    %% Each message of the chase, with how long before the position it must be sent. Only a
    %% reset is sent early, to give the synth time to recover.
    chase = [] :: [{Advance :: non_neg_integer(), binary()}],
    history :: history()
}).

%% A stretch of the song. `end_index' is that of the first message after it.
-record(range, {from :: position(), to :: position(), end_index :: midiio_score:index()}).

-record(arrangement, {
    score :: midiio_score:score(),
    selection :: reference(),
    part :: #range{},
    %% The loop, and the cursor with which each further turn begins.
    loop = none :: none | {#range{}, #cursor{}},
    muted = [] :: ordsets:ordset(pos_integer())
}).

-opaque arrangement() :: #arrangement{}.
-opaque cursor() :: #cursor{}.

%%% Arrangements

%% Takes the player's options `from', `to' and `loop'.
-spec new(midiio_score:score(), map()) -> {ok, arrangement()} | error().
new(Score, #{loop := Loop} = Options) ->
    case resolve_part(Score, Options) of
        {ok, Part} ->
            Arrangement = #arrangement{score = Score, selection = select(Score, []), part = Part},
            case resolve_loop(Loop, Arrangement) of
                {ok, Resolved} -> {ok, set_loop(Resolved, Arrangement)};
                {error, _} = Error -> Error
            end;
        {error, _} = Error ->
            Error
    end.

select(Score, Muted) -> midiio_nif:score_select(Score, [], all, Muted).

resolve_part(Score, #{from := From, to := To}) ->
    case resolve_range(Score, From, To) of
        {ok, {Start, End}} -> {ok, part(Score, Start, End)};
        {error, _} = Error -> Error
    end;
resolve_part(Score, #{from := From}) ->
    case midiio_score:time_at(Score, From) of
        {ok, Start} -> {ok, part(Score, Start, midiio_nif:score_duration(Score))};
        {error, _} = Error -> Error
    end.

%% A part that reaches the end of the song includes the messages at the very end.
part(Score, From, To) ->
    case midiio_nif:score_duration(Score) of
        Duration when To >= Duration ->
            EndIndex = midiio_score:index_at(Score, Duration + 1),
            #range{from = min(From, Duration), to = Duration, end_index = EndIndex};
        _ ->
            #range{from = From, to = To, end_index = midiio_score:index_at(Score, To)}
    end.

resolve_range(Score, From, To) ->
    Shortest = midiio_position:min_range_ns(),
    case {midiio_score:time_at(Score, From), midiio_score:time_at(Score, To)} of
        {{ok, Start}, {ok, End}} when End - Start >= Shortest -> {ok, {Start, End}};
        {{ok, _}, {ok, _}} -> {error, empty_range};
        {{ok, _}, Error} -> Error;
        {Error, _} -> Error
    end.

-spec score(arrangement()) -> midiio_score:score().
score(#arrangement{score = Score}) -> Score.

-spec first_position(arrangement()) -> position().
first_position(#arrangement{part = #range{from = From}}) -> From.

-spec last_position(arrangement()) -> position().
last_position(#arrangement{part = #range{to = To}}) -> To.

%% Returns the position at an unrolled time.
-spec wrap(integer(), arrangement()) -> position().
wrap(Time, #arrangement{loop = {#range{from = From, to = To}, _}}) when Time >= To ->
    From + (Time - From) rem (To - From);
wrap(Time, #arrangement{loop = none, part = #range{to = To}}) ->
    min(Time, To);
wrap(Time, #arrangement{}) ->
    Time.

-spec resolve_loop(midiio_player:loop(), arrangement()) -> {ok, loop()} | error().
resolve_loop({From, To}, #arrangement{score = Score}) -> resolve_range(Score, From, To);
resolve_loop(Boolean, _) -> {ok, Boolean}.

-spec set_loop(loop(), arrangement()) -> arrangement().
set_loop(false, Arrangement) ->
    Arrangement#arrangement{loop = none};
set_loop(true, #arrangement{part = #range{from = From, to = To} = Part} = Arrangement) ->
    prepare_loop(Part#range{to = max(To, From + midiio_position:min_range_ns())}, Arrangement);
set_loop({From, To}, #arrangement{score = Score} = Arrangement) ->
    Range = #range{from = From, to = To, end_index = midiio_score:index_at(Score, To)},
    prepare_loop(Range, Arrangement).

%% Every turn begins in the same way, so that is worked out once.
prepare_loop(#range{from = From, end_index = End} = Range, Arrangement) ->
    #arrangement{score = Score, selection = Selection} = Arrangement,
    Chase = midiio_nif:chase_loop_turn(Selection, From, End),
    NextTurn = #cursor{
        index = midiio_score:index_at(Score, From),
        position = From,
        releases = midiio_nif:selection_releases(Selection, nil, End, notes_and_pedals),
        chase = without_advance(Chase),
        history = {up_to, End}
    },
    Arrangement#arrangement{loop = {Range, NextTurn}}.

%% Also returns the messages that end the track's notes, which the caller must send now.
-spec mute(pos_integer(), cursor(), arrangement()) -> {[binary()], cursor(), arrangement()}.
mute(Track, #cursor{index = Index} = Cursor, #arrangement{selection = Old, muted = Muted} = Before) ->
    case ordsets:add_element(Track, Muted) of
        Muted ->
            {[], Cursor, Before};
        More ->
            After = set_muted(More, Before),
            New = After#arrangement.selection,
            Releases = midiio_nif:selection_releases(Old, New, Index, notes_and_pedals),
            {Releases, revise_chase(Cursor, After), After}
    end.

%% The track's programs, controllers and SysEx so far are added to the cursor's chase.
-spec unmute(pos_integer(), cursor(), arrangement()) -> {cursor(), arrangement()}.
unmute(Track, Cursor, #arrangement{selection = Old, muted = Muted} = Before) ->
    case ordsets:del_element(Track, Muted) of
        Muted ->
            {Cursor, Before};
        Fewer ->
            After = set_muted(Fewer, Before),
            Missed = midiio_nif:chase_unmute(Old, After#arrangement.selection, Cursor#cursor.index),
            {add_missed(Missed, Cursor), After}
    end.

%% A seek leaves out the SysEx that the history says the synth has. So if the synth has missed any,
%% the history is unknown until the chase has been sent.
add_missed(Missed, #cursor{chase = Chase, history = History} = Cursor) ->
    Extended = Cursor#cursor{chase = Chase ++ without_advance(Missed)},
    case History =/= nothing andalso lists:any(fun is_sysex/1, Missed) of
        true -> Extended#cursor{history = unknown};
        false -> Extended
    end.

is_sysex(<<Status, _/binary>>) -> Status =:= 16#F0.

set_muted(Muted, #arrangement{score = Score, loop = Loop} = Before) ->
    After = Before#arrangement{muted = Muted, selection = select(Score, Muted)},
    case Loop of
        none -> After;
        {Range, _} -> prepare_loop(Range, After)
    end.

%% A chase that has not been sent yet may hold messages of a track that has just been muted.
revise_chase(#cursor{chase = []} = Cursor, _) ->
    Cursor;
revise_chase(#cursor{index = Index, history = History} = Cursor, Arrangement) ->
    Cursor#cursor{chase = chase(Index, History, Arrangement)}.

%%% Cursors

-spec seek(position(), history(), arrangement()) -> cursor().
seek(Position, History, #arrangement{score = Score} = Arrangement) ->
    Index = midiio_score:index_at(Score, Position),
    Chase = chase(Index, History, Arrangement),
    #cursor{index = Index, position = Position, chase = Chase, history = History}.

chase(Index, History, #arrangement{selection = Selection}) ->
    {Resets, Settings} = midiio_nif:chase_seek(Selection, Index, History),
    Advances = [Count * ?RESET_TIME_NS || Count <- lists:seq(length(Resets), 1, -1)],
    lists:zip(Advances, Resets) ++ without_advance(Settings).

without_advance(Messages) -> [{0, Message} || Message <- Messages].

%% A pause releases the pedals and resets some controllers. This adds them to the chase.
-spec resume(cursor(), arrangement()) -> cursor().
resume(#cursor{index = Index, chase = Chase} = Cursor, Arrangement) ->
    Released = without_advance(midiio_nif:chase_resume(Arrangement#arrangement.selection, Index)),
    Cursor#cursor{chase = Chase ++ (Released -- Chase)}.

%% Takes one step. A `skip' passes a muted message, or the end of a turn. A message is due `Advance'
%% nanoseconds before its time, whatever the speed of the playback is.
-spec next(cursor(), arrangement()) ->
    {message, Time :: integer(), Advance :: non_neg_integer(), binary(), cursor()}
    | {skip, Time :: integer(), cursor()}
    | finished.
next(#cursor{releases = [Message | Rest]} = Cursor, _) ->
    {message, unrolled_time(Cursor), 0, Message, Cursor#cursor{releases = Rest}};
next(#cursor{chase = [{Advance, Message} | Rest], index = Index} = Cursor, _) ->
    History =
        case Rest of
            [] -> {up_to, Index};
            [_ | _] -> unknown
        end,
    Next = Cursor#cursor{chase = Rest, history = History},
    {message, unrolled_time(Cursor), Advance, Message, Next};
next(#cursor{index = Index} = Cursor, #arrangement{loop = {Range, NextTurn}}) when
    Index >= Range#range.end_index
->
    #range{from = From, to = To} = Range,
    Next = NextTurn#cursor{turns_time = Cursor#cursor.turns_time + To - From},
    {skip, unrolled_time(Next), Next};
next(#cursor{index = Index}, #arrangement{loop = none, part = Part}) when
    Index >= Part#range.end_index
->
    finished;
next(#cursor{index = Index} = Cursor, #arrangement{selection = Selection}) ->
    Passed = Cursor#cursor{index = Index + 1, history = {up_to, Index + 1}},
    case midiio_nif:selection_next(Selection, Index, Index + 1) of
        {message, _, Position, Message} ->
            Next = Passed#cursor{position = Position},
            {message, unrolled_time(Next), 0, Message, Next};
        {skipped, _, Position} ->
            Next = Passed#cursor{position = Position},
            {skip, unrolled_time(Next), Next}
    end.

unrolled_time(#cursor{position = Position, turns_time = TurnsTime}) -> Position + TurnsTime.

%% Stops counting turns that took this much time, so that times become positions again.
-spec subtract_turns(integer(), cursor()) -> cursor().
subtract_turns(Time, #cursor{turns_time = TurnsTime} = Cursor) ->
    Cursor#cursor{turns_time = TurnsTime - Time}.

-spec history(cursor()) -> history().
history(#cursor{history = History}) -> History.

%% Turns are counted from the last seek, less those that `subtract_turns/2' has taken off.
-spec is_in_first_turn(cursor()) -> boolean().
is_in_first_turn(#cursor{turns_time = TurnsTime}) -> TurnsTime =:= 0.

%% Returns how long before the cursor's position its first message must be sent.
-spec preparation_time(cursor()) -> non_neg_integer().
preparation_time(#cursor{chase = [{Advance, _} | _]}) -> Advance;
preparation_time(#cursor{chase = []}) -> 0.
