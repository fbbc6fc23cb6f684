%% @private A song as the player walks through it: what comes next, and what a jump must restore.
%% Times are the song's nanoseconds, and go on rising through the laps of a loop.
-module(midiio_score).

-export([new/1, duration/1, wrap/2, seek/3, next/2, rewind_laps/2, is_in_first_lap/1]).
-export([loop/2, mute/4, restore/2, revise/2, resume/2]).

-export_type([score/0, place/0]).

-record(score, {
    events :: tuple(),
    duration :: non_neg_integer(),
    muted = #{} :: #{pos_integer() => true},
    loop = none :: none | {From :: integer(), To :: integer(), End :: integer(), Back :: place()}
}).
%% `first' leaves at `time', before the event at `index'. `laps' is the time that loops have added.
-record(place, {index :: pos_integer(), laps = 0 :: integer(), time :: integer(), first :: list()}).

-opaque score() :: #score{}.
-opaque place() :: #place{}.

-define(SHORTEST_LOOP, 1000000).

-spec new(term()) -> score().
new(Song) ->
    Duration = midiio_file:duration(Song),
    Events = midiio_codec:run(timeline, <<>>, {Song, tracks}),
    #score{events = list_to_tuple(Events), duration = Duration}.

-spec duration(score()) -> non_neg_integer().
duration(#score{duration = Duration}) -> Duration.

%% Where in the song a time is.
-spec wrap(integer(), score()) -> non_neg_integer().
wrap(Time, #score{loop = {From, To, _, _}}) when Time >= To ->
    From + (Time - From) rem (To - From);
wrap(Time, #score{duration = Duration, loop = none}) ->
    min(Time, Duration);
wrap(Time, _) ->
    Time.

%% A synth that has been played to may have the settings of any part of the song.
-spec seek(non_neg_integer(), Played :: boolean(), score()) -> place().
seek(Time, true, #score{events = Events} = Score) ->
    restore(#place{index = index(Time, Events), time = Time, first = []}, Score);
seek(Time, false, #score{events = Events} = Score) ->
    Index = index(Time, Events),
    {Restores, _} = chase(Index, Index, audible(Score), Score),
    #place{index = Index, time = Time, first = Restores}.

%% The next message with its time, which is `rest' for one that is not played.
-spec next(place(), score()) -> {integer(), binary() | rest, place()} | finished.
next(#place{first = [Message | Rest], time = Time, laps = Laps} = Place, _) ->
    {Laps + Time, Message, Place#place{first = Rest}};
next(#place{index = Index, laps = Laps}, #score{loop = {From, To, End, Back}}) when Index >= End ->
    {Laps + To, rest, Back#place{laps = Laps + To - From}};
next(#place{index = Index}, #score{events = Events}) when Index > tuple_size(Events) ->
    finished;
next(#place{index = Index, laps = Laps} = Place, #score{events = Events, muted = Muted}) ->
    case element(Index, Events) of
        {Time, Track, _} when is_map_key(Track, Muted) ->
            {Laps + Time, rest, Place#place{index = Index + 1, time = Time}};
        {Time, _, Message} ->
            {Laps + Time, Message, Place#place{index = Index + 1, time = Time}}
    end.

-spec rewind_laps(integer(), place()) -> place().
rewind_laps(Time, #place{laps = Laps} = Place) -> Place#place{laps = Laps - Time}.

-spec is_in_first_lap(place()) -> boolean().
is_in_first_lap(#place{laps = Laps}) -> Laps =:= 0.

-spec loop(boolean() | {integer(), integer()}, score()) -> score().
loop(false, Score) ->
    Score#score{loop = none};
loop(true, #score{duration = Duration, events = Events} = Score) ->
    loop(0, max(Duration, ?SHORTEST_LOOP), tuple_size(Events) + 1, Score);
loop({From, To}, #score{events = Events} = Score) ->
    loop(From, To, index(To, Events), Score).

loop(From, To, End, #score{events = Events} = Score) ->
    Chase = fun(Index) -> chase(Index, End, audible(Score), Score) end,
    Start = index(From, Events),
    [{AtStart, _}, {Begun, _}, {AtEnd, Releases}] =
        lists:map(Chase, [Start, index(From + 1, Events), End]),
    %% Most loops change no setting, or set their own at once.
    Restores = if
        Begun =:= AtEnd -> pedals(AtStart);
        true -> AtStart
    end,
    Back = #place{index = Start, time = From, first = Releases ++ Restores},
    Score#score{loop = {From, To, End, Back}}.

%% Also gives what to send now: the ends of the track's notes, or its settings.
-spec mute(pos_integer(), boolean(), place(), score()) -> {[binary()], score()}.
mute(Track, Mute, _, #score{muted = Muted} = Score) when is_map_key(Track, Muted) =:= Mute ->
    {[], Score};
mute(Track, Mute, #place{index = Index}, #score{muted = Muted} = Before) ->
    {Restores, Releases} = chase(Index, Index, fun(Other) -> Other =:= Track end, Before),
    case Mute of
        true ->
            Score = Before#score{muted = Muted#{Track => true}},
            {_, HeldByOthers} = chase(Index, Index, audible(Score), Score),
            Unshared = [Message || Message <- Releases, not lists:member(Message, HeldByOthers)],
            {Unshared, reloop(Score)};
        false ->
            {Restores, reloop(Before#score{muted = maps:remove(Track, Muted)})}
    end.

reloop(#score{loop = none} = Score) -> Score;
reloop(#score{loop = {From, To, End, _}} = Score) -> loop(From, To, End, Score).

-spec restore(place(), score()) -> place().
restore(#place{index = Index} = Place, #score{events = Events} = Score) ->
    {Restores, _} = chase(Index, tuple_size(Events) + 1, audible(Score), Score),
    Place#place{first = Restores}.

%% After a mute, settings that still wait to be restored may be the muted track's.
-spec revise(place(), score()) -> place().
revise(#place{first = []} = Place, _) ->
    Place;
revise(#place{first = Waiting} = Place, Score) ->
    #place{first = Restores} = restore(Place, Score),
    Endings =
        [Message || <<Kind:4, _:12, Value>> = Message <- Waiting, Kind =:= 8 orelse Value =:= 0],
    Place#place{first = Endings ++ Restores}.

%% A pause releases the pedals and resets the controllers, so they are set again.
-spec resume(place(), score()) -> place().
resume(#place{first = Waiting, index = Index} = Place, Score) ->
    {Restores, _} = chase(Index, Index, audible(Score), Score),
    Undone = [Message || Message <- Restores, midiio_codec:run(is_undone_by_release, Message)],
    Place#place{first = (Undone -- Waiting) ++ Waiting}.

%% Those are the settings that need a release.
pedals(Restores) ->
    [Message || Message <- Restores, {_, [_]} <- [midiio_codec:run(chase, Message, size(Message))]].

audible(#score{muted = Muted}) -> fun(Track) -> not is_map_key(Track, Muted) end.

%% What restores the settings made before `Index' on a synth that has had all before `Last', and
%% what ends the notes that sound at `Index'.
chase(Index, Last, Counts, #score{events = Events}) ->
    Before = bytes(1, Index, Counts, Events, <<>>),
    midiio_codec:run(chase, bytes(Index, Last, Counts, Events, Before), byte_size(Before)).

bytes(Index, End, _, _, Bytes) when Index >= End ->
    Bytes;
bytes(Index, End, Counts, Events, Bytes) ->
    {_, Track, Message} = element(Index, Events),
    case Counts(Track) of
        true -> bytes(Index + 1, End, Counts, Events, <<Bytes/binary, Message/binary>>);
        false -> bytes(Index + 1, End, Counts, Events, Bytes)
    end.

%% Of the first event that is not before the time.
index(Time, Events) -> index(Time, Events, 1, tuple_size(Events) + 1).

index(_, _, Index, Index) ->
    Index;
index(Time, Events, Low, High) ->
    Middle = (Low + High) div 2,
    case element(1, element(Middle, Events)) < Time of
        true -> index(Time, Events, Middle + 1, High);
        false -> index(Time, Events, Low, Middle)
    end.
