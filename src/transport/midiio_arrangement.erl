%% @private What a timeline runs through: a song, the excerpt of it that the options `from' and `to'
%% select, and a loop. A clock has no song, and runs through the endless blank arrangement.
%%
%% A position is a time in the song as it is written, in nanoseconds. A turn is a stretch that is
%% played straight through: a new one begins with each repeat of the loop, each jump and each song.
%% A place is a turn's number and a position, so places never repeat, and they sort in the order in
%% which they are played.
-module(midiio_arrangement).

-export([blank/0, new/2, arrange_like/2, as_new_song/1, set_loop/2]).
-export([song_id/1, score/1, first_position/1, last_position/1, loop/1, loop_option/1]).
-export([turn_end/1, turn_limit/1, end_index/1]).
-export([beat_at/2, position_at/2, meter_at/2]).
-export([advance/3, advance_beats/3, distance/3, beat_distance/3]).

-export_type([arrangement/0, position/0, place/0, turn/0, error/0]).

%% The blank arrangement is written at MIDI's default tempo, which is 120 beats a minute.
-define(BLANK_BEAT_NS, 500000000).
%% After a tempo of zero a loop can have no beats, and a clock would take no time to pass it.
-define(MIN_LOOP_BEATS, 0.001).

-type position() :: integer().
-type turn() :: non_neg_integer().
-type place() :: {turn(), position()}.
-type error() :: {error, {not_in_song, midiio_file:position()} | empty_range}.
%% The player's options `from', `to' and `loop', as they were given.
-type options() :: #{
    from := midiio_file:position(), to => midiio_file:position(), loop := midiio_player:loop()
}.

%% A stretch of the song. `limit' is the first position whose events are left out. It is beyond `to'
%% if the stretch includes the events at the song's very end. `end_index' is that of the first
%% message that is left out.
-record(range, {
    from :: position(), to :: position(), limit :: position(), end_index :: midiio_score:index()
}).

-record(arrangement, {
    song_id :: reference(),
    score :: midiio_score:score(),
    options :: options(),
    excerpt :: #range{},
    loop = none :: #range{} | none
}).

-opaque arrangement() :: #arrangement{} | blank.

%%% Making arrangements

-spec blank() -> arrangement().
blank() -> blank.

-spec new(midiio_score:score(), options()) -> {ok, arrangement()} | error().
new(Score, #{loop := Loop} = Options) ->
    case resolve_excerpt(Score, Options) of
        {ok, Excerpt} ->
            Unlooped = #arrangement{
                song_id = make_ref(), score = Score, options = Options, excerpt = Excerpt
            },
            set_loop(Loop, Unlooped);
        {error, _} = Error ->
            Error
    end.

%% Gives the second song the excerpt and loop of the first. Bars and markers are looked up again.
-spec arrange_like(arrangement(), arrangement()) -> {ok, arrangement()} | error().
arrange_like(#arrangement{options = Options}, #arrangement{song_id = Id, score = Score}) ->
    case new(Score, Options) of
        {ok, #arrangement{} = Arrangement} -> {ok, Arrangement#arrangement{song_id = Id}};
        {error, _} = Error -> Error
    end.

%% Gives the song a new id, so that it is played as if no synth had heard any of it.
-spec as_new_song(arrangement()) -> arrangement().
as_new_song(#arrangement{} = Arrangement) -> Arrangement#arrangement{song_id = make_ref()}.

-spec set_loop(midiio_player:loop(), arrangement()) -> {ok, arrangement()} | error().
set_loop(Loop, #arrangement{options = Options} = Arrangement) ->
    case resolve_loop(Loop, Arrangement) of
        {ok, Range} ->
            {ok, Arrangement#arrangement{loop = Range, options = Options#{loop := Loop}}};
        {error, _} = Error ->
            Error
    end.

resolve_loop(false, _) ->
    {ok, none};
resolve_loop(true, #arrangement{excerpt = #range{from = From, to = To} = Excerpt}) ->
    {ok, Excerpt#range{to = max(To, From + midiio_position:min_range_ns())}};
resolve_loop({From, To}, #arrangement{score = Score}) ->
    case resolve_range(Score, From, To) of
        {ok, Start, End} -> {ok, range(Score, Start, End, End)};
        {error, _} = Error -> Error
    end.

resolve_excerpt(Score, #{from := From, to := To}) ->
    case resolve_range(Score, From, To) of
        {ok, Start, End} -> {ok, excerpt(Score, Start, End)};
        {error, _} = Error -> Error
    end;
resolve_excerpt(Score, #{from := From}) ->
    case midiio_score:time_at(Score, From) of
        {ok, Start} -> {ok, excerpt(Score, Start, midiio_nif:score_duration(Score))};
        {error, _} = Error -> Error
    end.

resolve_range(Score, From, To) ->
    Shortest = midiio_position:min_range_ns(),
    case {midiio_score:time_at(Score, From), midiio_score:time_at(Score, To)} of
        {{ok, Start}, {ok, End}} when End - Start >= Shortest -> {ok, Start, End};
        {{ok, _}, {ok, _}} -> {error, empty_range};
        {{ok, _}, Error} -> Error;
        {Error, _} -> Error
    end.

%% An excerpt that reaches the song's end includes the events there, such as the last note-offs.
excerpt(Score, From, To) ->
    case midiio_nif:score_duration(Score) of
        Duration when To >= Duration -> range(Score, min(From, Duration), Duration, Duration + 1);
        _ -> range(Score, From, To, To)
    end.

range(Score, From, To, Limit) ->
    #range{from = From, to = To, limit = Limit, end_index = midiio_score:index_at(Score, Limit)}.

%%% Reading an arrangement

%% The id stays the same when the loop changes.
-spec song_id(arrangement()) -> reference() | blank.
song_id(#arrangement{song_id = Id}) -> Id;
song_id(blank) -> blank.

-spec score(arrangement()) -> midiio_score:score().
score(#arrangement{score = Score}) -> Score.

-spec first_position(arrangement()) -> position().
first_position(#arrangement{excerpt = #range{from = From}}) -> From.

-spec last_position(arrangement()) -> position().
last_position(#arrangement{excerpt = #range{to = To}}) -> To.

-spec loop(arrangement()) -> {From :: position(), To :: position()} | none.
loop(#arrangement{loop = #range{from = From, to = To}}) -> {From, To};
loop(_) -> none.

-spec loop_option(arrangement()) -> midiio_player:loop().
loop_option(#arrangement{options = #{loop := Loop}}) -> Loop.

%% Returns the position at which a turn ends: the end of the loop, or else that of the excerpt.
-spec turn_end(arrangement()) -> position() | infinity.
turn_end(blank) -> infinity;
turn_end(Arrangement) -> (turn_range(Arrangement))#range.to.

%% Returns the first position whose events are not a part of a turn.
-spec turn_limit(arrangement()) -> position().
turn_limit(Arrangement) -> (turn_range(Arrangement))#range.limit.

%% Returns the index of the first message that is not a part of a turn.
-spec end_index(arrangement()) -> midiio_score:index().
end_index(Arrangement) -> (turn_range(Arrangement))#range.end_index.

turn_range(#arrangement{loop = none, excerpt = Excerpt}) -> Excerpt;
turn_range(#arrangement{loop = Loop}) -> Loop.

%%% Positions and beats. A beat is a quarter note.

-spec beat_at(position(), arrangement()) -> float().
beat_at(Position, blank) ->
    Position / ?BLANK_BEAT_NS;
beat_at(Position, #arrangement{score = Score}) ->
    midiio_nif:score_beat_at(Score, midiio_position:to_native(Position)).

-spec position_at(number(), arrangement()) -> position().
position_at(Beat, blank) -> round(Beat * ?BLANK_BEAT_NS);
position_at(Beat, #arrangement{score = Score}) -> midiio_nif:score_time_at_beat(Score, float(Beat)).

%% Returns the written length of a beat, the time signature, and where either changes next.
-spec meter_at(position(), arrangement()) ->
    {BeatLength :: number(), {pos_integer(), pos_integer()} | none, position() | nil}.
meter_at(_, blank) ->
    {?BLANK_BEAT_NS, none, nil};
meter_at(Position, #arrangement{score = Score}) ->
    midiio_nif:score_meter_at(Score, midiio_position:to_native(Position)).

%%% Moving through the loop

%% Returns the place that is this many written nanoseconds further on.
-spec advance(place(), integer(), arrangement()) -> place().
advance({Turn, Position}, Distance, Arrangement) ->
    case {loop(Arrangement), Position + Distance} of
        {{From, To}, Reached} when Reached >= To ->
            {Turn + (Reached - From) div (To - From), From + (Reached - From) rem (To - From)};
        {_, Reached} ->
            {Turn, Reached}
    end.

-spec advance_beats(place(), number(), arrangement()) -> place().
advance_beats(Place, Beats, Arrangement) when Beats == 0 ->
    advance(Place, 0, Arrangement);
advance_beats({Turn, Start}, Beats, Arrangement) ->
    Reached = beat_at(Start, Arrangement) + Beats,
    case loop(Arrangement) of
        none ->
            {Turn, position_at(Reached, Arrangement)};
        {From, _} ->
            Length = loop_beats(Arrangement),
            Turns = max(0, floor((Reached - beat_at(From, Arrangement)) / Length)),
            %% Rounding can put the position at the very end of the loop.
            Position = position_at(Reached - Turns * Length, Arrangement),
            advance({Turn + Turns, Position}, 0, Arrangement)
    end.

%% Returns the written nanoseconds from the first place to the second.
-spec distance(place(), place(), arrangement()) -> integer().
distance({FirstTurn, First}, {SecondTurn, Second}, Arrangement) ->
    case loop(Arrangement) of
        {From, To} -> Second - First + (SecondTurn - FirstTurn) * (To - From);
        none -> Second - First
    end.

-spec beat_distance(place(), place(), arrangement()) -> float().
beat_distance({Turn, First}, {Turn, Second}, Arrangement) ->
    beat_at(Second, Arrangement) - beat_at(First, Arrangement);
beat_distance({FirstTurn, First}, {SecondTurn, Second}, Arrangement) ->
    Turns = SecondTurn - FirstTurn,
    beat_at(Second, Arrangement) - beat_at(First, Arrangement) + Turns * loop_beats(Arrangement).

loop_beats(Arrangement) ->
    case loop(Arrangement) of
        {From, To} -> max(?MIN_LOOP_BEATS, beat_at(To, Arrangement) - beat_at(From, Arrangement));
        none -> 0
    end.
