%% @private Finds the events of a player's option `events', such as lyrics and beats, when their
%% time comes. They go to a process, so unlike messages they are not scheduled ahead.
-module(midiio_cues).

-export([new/2, change_plan/2, take_due/3]).

-export_type([cues/0]).

%% After this many steps the player looks at its mailbox again.
-define(MAX_STEPS, 256).

-record(cues, {
    kinds :: [midiio_player:event_kind()],
    last_jump :: midiio_arrangement:turn(),
    %% The place at which the turn was entered, and the song of that turn.
    entered :: midiio_arrangement:place(),
    song_id :: term(),
    %% The index of the song's next lyric, text or marker.
    text_index :: non_neg_integer(),
    %% The beats before this position have been reported.
    beat_position :: midiio_arrangement:position()
}).

-opaque cues() :: #cues{}.

-spec new([midiio_player:event_kind()], midiio_plan:plan()) -> cues().
new(Kinds, #{time := Time, timeline := Timeline}) ->
    enter(midiio_timeline:place_at(Time, Timeline), Kinds, Timeline).

enter({Turn, Position} = Place, Kinds, Timeline) ->
    Score = midiio_arrangement:score(midiio_timeline:arrangement(Turn, Timeline)),
    #cues{
        kinds = Kinds,
        last_jump = midiio_timeline:last_jump(Timeline),
        entered = Place,
        song_id = midiio_timeline:song_id(Turn, Timeline),
        text_index = midiio_nif:score_cue_index_at(Score, midiio_position:to_native(Position)),
        beat_position = Position
    }.

-spec change_plan(midiio_plan:plan(), cues()) -> cues().
change_plan(#{timeline := Timeline} = Plan, #cues{entered = Entered, song_id = SongId} = Cues) ->
    case midiio_plan:jump_target(Entered, SongId, Cues#cues.last_jump, Plan) of
        {ok, Place} -> enter(Place, Cues#cues.kinds, Timeline);
        none -> Cues
    end.

%% Returns the events whose time has come, and when to call again.
-spec take_due(midiio:time(), midiio_plan:plan(), cues()) ->
    {[midiio_player:event()], midiio:time() | infinity, cues()}.
take_due(Now, #{timeline := Timeline}, #cues{kinds = Kinds} = Cues) ->
    case Kinds =/= [] andalso midiio_timeline:is_running(Timeline) of
        true -> take_due(?MAX_STEPS, Now, Timeline, Cues, []);
        false -> {[], infinity, Cues}
    end.

take_due(0, Now, _, Cues, Events) ->
    {lists:reverse(Events), Now, Cues};
take_due(Steps, Now, Timeline, #cues{kinds = Kinds} = Cues, Events) ->
    %% This may be `infinity', which is greater than any number.
    ValidUntil = midiio_timeline:valid_until(Timeline),
    case next(Timeline, Cues) of
        {Time, Kind, Event, Next} when Time =< Now, Time =< ValidUntil ->
            case lists:member(Kind, Kinds) of
                true -> take_due(Steps - 1, Now, Timeline, Next, [Event | Events]);
                false -> take_due(Steps - 1, Now, Timeline, Next, Events)
            end;
        {Time, _, _, _} when Time =< ValidUntil ->
            {lists:reverse(Events), Time, Cues};
        _ ->
            {lists:reverse(Events), infinity, Cues}
    end.

%% Returns the next event with its time and kind, and the cues after it. The sort is stable, so a
%% beat comes before the text at the same position.
next(Timeline, #cues{entered = {Turn, _}} = Cues) ->
    Arrangement = midiio_timeline:arrangement(Turn, Timeline),
    case lists:keysort(1, next_beat(Arrangement, Cues) ++ next_text(Arrangement, Cues)) of
        [{Position, Kind, Event, Next} | _] ->
            {midiio_timeline:due_time({Turn, Position}, Timeline), Kind, Event, Next};
        [] ->
            next_turn(Timeline, Cues)
    end.

next_beat(Arrangement, #cues{kinds = Kinds} = Cues) ->
    case lists:member(beat, Kinds) of
        true -> find_beat(Arrangement, Cues);
        false -> []
    end.

find_beat(Arrangement, #cues{beat_position = From} = Cues) ->
    Score = midiio_arrangement:score(Arrangement),
    End = midiio_arrangement:turn_end(Arrangement),
    case midiio_nif:score_next_beat(Score, midiio_position:to_native(From)) of
        {Position, Bar, Beat} when Position < End ->
            [{Position, beat, {beat, Bar, Beat}, Cues#cues{beat_position = Position + 1}}];
        _ ->
            []
    end.

next_text(Arrangement, #cues{text_index = Index} = Cues) ->
    Limit = midiio_arrangement:turn_limit(Arrangement),
    case midiio_nif:score_cue(midiio_arrangement:score(Arrangement), Index) of
        {Position, Kind, Text} when Position < Limit ->
            [{Position, Kind, {Kind, Text}, Cues#cues{text_index = Index + 1}}];
        _ ->
            []
    end.

next_turn(Timeline, #cues{entered = {Turn, _}, kinds = Kinds, song_id = SongId}) ->
    case midiio_timeline:turn_start(Turn + 1, Timeline) of
        none ->
            none;
        Place ->
            Time = midiio_timeline:due_time(Place, Timeline),
            case enter(Place, Kinds, Timeline) of
                #cues{song_id = SongId} = Next -> {Time, loop, loop, Next};
                Next -> {Time, song, song, Next}
            end
    end.
