%% @private The sequence of the messages that a player sends to one output: those of its songs that
%% are routed there and not muted. See `midiio_sequence'.
%%
%% After a jump, the cursor first yields the chase: the messages that give the synth the programs,
%% controllers and SysEx of the new position. To keep the chase short, the cursor also knows what
%% the synth has received up to that point.
-module(midiio_song_sequence).
-behaviour(midiio_sequence).

-export([new/2, chase_lead_time/4]).
-export([next/2, change_plan/3, rejoin/3]).

-export_type([options/0, history/0]).

-include("midiio_transport.hrl").

%% Many synths ignore messages for this long after a reset.
-define(RESET_TIME_NS, 50000000).

%% The routes name the outputs by number, and `output' is the number of this one.
-type options() :: #{
    routes := [{midiio_player:selector(), non_neg_integer()}],
    output := non_neg_integer(),
    chase_notes := boolean()
}.
%% What the synth has received: nothing of the song, all before an index, or who knows what.
-type history() :: nothing | {up_to, midiio_score:index()} | unknown.
%% Each message has the nanoseconds by which it must precede the position. Only a reset has any.
-type chase() :: [{LeadTime :: non_neg_integer(), binary()}].
-type loop_bounds() :: {From :: midiio_arrangement:position(), End :: midiio_score:index()}.

%% What is sent ahead of the song's next message, in this order.
-record(preamble, {
    %% These end the notes of the previous turn, or of a part that has been muted.
    releases = [] :: [binary()],
    chase = [] :: chase(),
    %% The notes that are restarted for the option `chase_notes'.
    notes = [] :: [binary()]
}).

%% The parts of the cursor that seldom change.
-record(context, {
    options :: options(),
    song_id :: term(),
    score :: midiio_score:score(),
    %% The messages of the score that this output gets.
    selection :: reference(),
    %% What the last plan said.
    muted :: [midiio_player:part()],
    release_count :: non_neg_integer(),
    last_jump :: midiio_arrangement:turn(),
    is_running = false :: boolean(),
    %% Every repeat of a loop begins in the same way, so its preamble is cached.
    loop_preamble = none :: {loop_bounds(), #preamble{}} | none
}).

-record(cursor, {
    context :: #context{},
    %% The place at which the cursor entered its turn.
    entered :: midiio_arrangement:place(),
    %% The position that has been reached, at which the preamble is sent.
    position :: midiio_arrangement:position(),
    %% The index of the song's next message.
    index :: midiio_score:index(),
    preamble = #preamble{} :: #preamble{},
    history :: history(),
    transposer :: midiio_transposer:transposer()
}).

%% The plan must be one that is stopped.
-spec new(options(), midiio_plan:plan()) -> midiio_sequence:cursor().
new(Options, #{time := Time, timeline := Timeline} = Plan) ->
    Place = midiio_timeline:place_at(Time, Timeline),
    seek(Place, nothing, context(Options, Place, Plan)).

%% Returns how long before a position its chase must begin, on whichever output gets the resets.
-spec chase_lead_time(midiio_score:score(), midiio_arrangement:position(), history(), list()) ->
    non_neg_integer().
chase_lead_time(Score, Position, History, Muted) ->
    Selection = midiio_nif:score_select(Score, [], all, Muted),
    lead_time(chase(Selection, midiio_score:index_at(Score, Position), History)).

lead_time([{LeadTime, _} | _]) -> LeadTime;
lead_time([]) -> 0.

%%% Stepping through the song

-spec next(midiio_plan:plan(), #cursor{}) -> midiio_sequence:step().
next(_, #cursor{context = #context{is_running = false}}) ->
    idle;
next(Plan, #cursor{preamble = #preamble{releases = [Message | Rest]} = Preamble} = Cursor) ->
    yield(0, Message, Plan, Cursor, Cursor#cursor{preamble = Preamble#preamble{releases = Rest}});
next(Plan, #cursor{preamble = #preamble{chase = [First | Rest]} = Preamble} = Cursor) ->
    {LeadTime, Message} = First,
    %% Halfway through a chase, the synth's state belongs to no position.
    History =
        case Rest of
            [] -> {up_to, Cursor#cursor.index};
            [_ | _] -> unknown
        end,
    Next = Cursor#cursor{preamble = Preamble#preamble{chase = Rest}, history = History},
    yield(LeadTime, Message, Plan, Cursor, Next);
next(Plan, #cursor{preamble = #preamble{notes = [Message | Rest]} = Preamble} = Cursor) ->
    yield(0, Message, Plan, Cursor, Cursor#cursor{preamble = Preamble#preamble{notes = Rest}});
next(#{timeline := Timeline} = Plan, #cursor{entered = {Turn, _}, index = Index} = Cursor) ->
    Arrangement = midiio_timeline:arrangement(Turn, Timeline),
    case midiio_arrangement:end_index(Arrangement) of
        End when Index < End -> next_in_song(End, Plan, Cursor);
        _ -> next_turn(Arrangement, Plan, Cursor)
    end.

next_in_song(End, Plan, #cursor{context = #context{selection = Selection}} = Cursor) ->
    case midiio_nif:selection_next(Selection, Cursor#cursor.index, End) of
        {message, Index, Position, Message} ->
            yield(0, Message, Plan, Cursor, move_to(Index + 1, Position, Cursor));
        {skipped, Index, Position} ->
            Next = move_to(Index, Position, Cursor),
            {skip, due_time(Next, Plan), Next}
    end.

move_to(Index, Position, Cursor) ->
    Cursor#cursor{index = Index, position = Position, history = {up_to, Index}}.

%% `Cursor' is from before the message, and `Next' from after it.
yield(LeadTime, Message, #{transpose := Semitones} = Plan, Cursor, Next) ->
    Time = due_time(Next, Plan),
    case midiio_transposer:transpose(Message, Semitones, Cursor#cursor.transposer) of
        {ok, Moved, Transposer} ->
            {message, Time, LeadTime, Moved, Next#cursor{transposer = Transposer}};
        {note_off_first, NoteOff, Transposer} ->
            {message, Time, 0, NoteOff, Cursor#cursor{transposer = Transposer}};
        {out_of_range, Transposer} ->
            {skip, Time, out_of_range, Next#cursor{transposer = Transposer}}
    end.

due_time(#cursor{entered = {Turn, _}, position = Position}, #{timeline := Timeline}) ->
    midiio_timeline:due_time({Turn, Position}, Timeline).

next_turn(Arrangement, #{timeline := Timeline} = Plan, #cursor{entered = {Turn, _}} = Cursor) ->
    NextSongId = midiio_timeline:song_id(Turn + 1, Timeline),
    case midiio_timeline:turn_start(Turn + 1, Timeline) of
        none ->
            End = midiio_arrangement:turn_end(Arrangement),
            {finished, midiio_timeline:due_time({Turn, End}, Timeline)};
        Place when NextSongId =:= Cursor#cursor.context#context.song_id ->
            {skip, midiio_timeline:due_time(Place, Timeline), repeat(Place, Cursor)};
        Place ->
            {skip, midiio_timeline:due_time(Place, Timeline), next_song(Place, Plan, Cursor)}
    end.

repeat({_, From} = Place, #cursor{context = Context, index = End} = Cursor) ->
    Index = midiio_score:index_at(Context#context.score, From),
    Preamble = loop_preamble({From, End}, Index, Context),
    Cursor#cursor{
        context = Context#context{loop_preamble = {{From, End}, Preamble}},
        entered = Place,
        position = From,
        index = Index,
        preamble = Preamble,
        history = {up_to, End}
    }.

loop_preamble(Bounds, _, #context{loop_preamble = {Bounds, Cached}}) ->
    Cached;
loop_preamble({From, End}, FirstIndex, #context{selection = Selection} = Context) ->
    #preamble{
        releases = midiio_nif:selection_releases(Selection, nil, End, notes_and_pedals),
        chase = without_lead_time(midiio_nif:chase_loop_turn(Selection, From, End)),
        notes = spanning_notes(nil, FirstIndex, From, Context)
    }.

%% A reset would take time, and the next song must follow with no gap. So the chase has none.
next_song(Place, Plan, #cursor{context = Context, index = End, transposer = Transposer}) ->
    #context{options = Options, selection = Selection} = Context,
    Entered = start(seek(Place, nothing, context(Options, Place, Plan))),
    #preamble{chase = Chase} = Preamble = Entered#cursor.preamble,
    Entered#cursor{
        preamble = Preamble#preamble{
            releases = midiio_nif:selection_releases(Selection, nil, End, everything),
            chase = [Setting || {0, _} = Setting <- Chase]
        },
        %% The releases must end the old song's notes at the pitches to which they were moved.
        transposer = Transposer
    }.

%%% Following the plan

-spec change_plan(midiio:time(), midiio_plan:plan(), #cursor{}) ->
    {[midiio_sequence:action()], #cursor{}}.
change_plan(_, #{release_count := Count} = Plan, #cursor{history = History} = Cursor) ->
    MustRelease = Count =/= Cursor#cursor.context#context.release_count,
    case jump_target(Plan, Cursor) of
        {ok, Place} when MustRelease ->
            {[{release, everything}], jump(Place, History, Plan, Cursor)};
        {ok, Place} ->
            %% Resetting the controllers could be heard, and the chase is about to set them anyway.
            {[{release, notes}], jump(Place, History, Plan, Cursor)};
        none when MustRelease ->
            {[{release, everything}], go_on(Plan, pause(Count, Cursor))};
        none ->
            {[], go_on(Plan, Cursor)}
    end.

%% A device that has its own power supply may still be playing the notes that it had when it went.
-spec rejoin(midiio:time(), midiio_plan:plan(), #cursor{}) ->
    {[midiio_sequence:action()], #cursor{}}.
rejoin(Now, Plan, Cursor) ->
    Joined = jump_to_present(Now, Plan, Cursor),
    case midiio_transposer:note_offs(Cursor#cursor.transposer) of
        [] -> {[], Joined};
        NoteOffs -> {[{send, NoteOffs}], Joined}
    end.

%% A device that comes back may have kept any of its settings, or none.
jump_to_present(Now, #{timeline := Timeline} = Plan, Cursor) ->
    History =
        case Cursor#cursor.history of
            nothing -> nothing;
            _ -> unknown
        end,
    JoinAt = fun(Time) -> jump(midiio_timeline:place_at(Time, Timeline), History, Plan, Cursor) end,
    Joined = JoinAt(Now + ?REJOIN_DELAY_NS),
    %% If the chase has resets, the output joins later by the time that they need.
    case lead_time(Joined#cursor.preamble#preamble.chase) of
        0 -> Joined;
        LeadTime -> JoinAt(Now + ?REJOIN_DELAY_NS + LeadTime)
    end.

jump_target(Plan, #cursor{context = Context, entered = Entered}) ->
    midiio_plan:jump_target(Entered, Context#context.song_id, Context#context.last_jump, Plan).

jump(Place, History, Plan, #cursor{context = #context{options = Options, song_id = SongId}}) ->
    Context = context(Options, Place, Plan),
    Cursor =
        case Context#context.song_id of
            SongId -> seek(Place, History, Context);
            _ -> seek(Place, nothing, Context)
        end,
    case midiio_plan:is_running(Plan) of
        true -> start(Cursor);
        false -> Cursor
    end.

context(Options, {Turn, _}, #{timeline := Timeline, muted := Muted, release_count := Count}) ->
    Arrangement = midiio_timeline:arrangement(Turn, Timeline),
    Score = midiio_arrangement:score(Arrangement),
    #context{
        options = Options,
        song_id = midiio_arrangement:song_id(Arrangement),
        score = Score,
        selection = select(Score, Options, Muted),
        muted = Muted,
        release_count = Count,
        last_jump = midiio_timeline:last_jump(Timeline)
    }.

select(Score, #{routes := Routes, output := Output}, Muted) ->
    midiio_nif:score_select(Score, Routes, Output, Muted).

seek({_, Position} = Place, History, #context{score = Score, selection = Selection} = Context) ->
    Index = midiio_score:index_at(Score, Position),
    #cursor{
        context = Context,
        entered = Place,
        position = Position,
        index = Index,
        preamble = #preamble{chase = chase(Selection, Index, History)},
        history = History,
        transposer = midiio_transposer:new()
    }.

%% The release that goes with a pause has ended every note.
pause(ReleaseCount, #cursor{context = Context, preamble = Preamble} = Cursor) ->
    Cursor#cursor{
        context = Context#context{release_count = ReleaseCount, is_running = false},
        preamble = Preamble#preamble{releases = [], notes = []},
        transposer = midiio_transposer:new()
    }.

%% Applies a plan that has made no jump.
go_on(#{muted := Muted} = Plan, Cursor) ->
    #cursor{context = Context} = Current = set_muted(Muted, move_to_present(Plan, Cursor)),
    case {midiio_plan:is_running(Plan), Context#context.is_running} of
        {true, false} -> start(restore_released(Current));
        {false, true} -> Current#cursor{context = Context#context{is_running = false}};
        _ -> Current
    end.

start(#cursor{context = Context, index = Index, position = Position} = Cursor) ->
    Notes = spanning_notes(nil, Index, Position, Context),
    Cursor#cursor{
        context = Context#context{is_running = true},
        preamble = Cursor#cursor.preamble#preamble{notes = Notes}
    }.

%% A pause releases the pedals and resets some controllers. This adds them to the chase.
restore_released(#cursor{context = Context, index = Index, preamble = Preamble} = Cursor) ->
    Released = without_lead_time(midiio_nif:chase_resume(Context#context.selection, Index)),
    Chase = Preamble#preamble.chase,
    Cursor#cursor{preamble = Preamble#preamble{chase = Chase ++ (Released -- Chase)}}.

%% Moves the cursor to the present, unless a message of its own is still to be sent. Otherwise an
%% unmuted track would be played from wherever the last message of the others was.
move_to_present(_, #cursor{preamble = Preamble} = Cursor) when Preamble =/= #preamble{} ->
    Cursor;
move_to_present(#{time := Time, timeline := Timeline}, #cursor{entered = {Turn, _}} = Cursor) ->
    case midiio_timeline:place_at(Time, Timeline) of
        {Turn, Position} when Position > Cursor#cursor.position ->
            End = midiio_arrangement:end_index(midiio_timeline:arrangement(Turn, Timeline)),
            Index = midiio_score:index_at(Cursor#cursor.context#context.score, Position),
            skip_unselected(min(End, Index), Position, Cursor);
        _ ->
            Cursor
    end.

%% Moves towards the index and the position, but not past a message that this output gets.
skip_unselected(Target, Position, #cursor{index = Index} = Cursor) when Index >= Target ->
    Cursor#cursor{position = Position};
skip_unselected(Target, Position, #cursor{context = Context, index = Index} = Cursor) ->
    case midiio_nif:selection_next(Context#context.selection, Index, Target) of
        {skipped, Next, _} -> Cursor#cursor{index = Next, position = Position};
        {message, Next, UnsentPosition, _} -> Cursor#cursor{index = Next, position = UnsentPosition}
    end.

%%% Muting

%% One plan may both mute and unmute parts, so this first mutes all that either list has.
set_muted(Muted, #cursor{context = #context{muted = Muted}} = Cursor) ->
    Cursor;
set_muted(Muted, #cursor{context = #context{muted = Before}} = Cursor) ->
    unmute(Muted, mute(ordsets:union(Muted, Before), Cursor)).

mute(Muted, #cursor{context = #context{muted = Muted}} = Cursor) ->
    Cursor;
mute(Muted, #cursor{context = Before, index = Index, preamble = Preamble} = Cursor) ->
    #context{selection = Selection} = Context = reselect(Muted, Before),
    Releases = Preamble#preamble.releases ++ releases_for_muting(Selection, Index, Before),
    %% What has not been sent yet may hold messages of the part that has been muted.
    Chase =
        case Preamble#preamble.chase of
            [] -> [];
            [_ | _] -> chase(Selection, Index, Cursor#cursor.history)
        end,
    Notes =
        case Preamble#preamble.notes of
            [] -> [];
            Unsent -> Unsent -- spanning_notes(Selection, Index, Cursor#cursor.position, Before)
        end,
    Revised = #preamble{releases = Releases, chase = Chase, notes = Notes},
    Cursor#cursor{context = Context, preamble = Revised}.

%% Returns the messages that end the notes and pedals of all that is not in the selection `Kept'.
releases_for_muting(Kept, Index, #context{is_running = true, selection = Selection}) ->
    midiio_nif:selection_releases(Selection, Kept, Index, notes_and_pedals);
releases_for_muting(_, _, #context{is_running = false}) ->
    [].

unmute(Muted, #cursor{context = #context{muted = Muted}} = Cursor) ->
    Cursor;
unmute(Muted, #cursor{context = Before, index = Index, preamble = Preamble} = Cursor) ->
    Context = reselect(Muted, Before),
    Missed = midiio_nif:chase_unmute(Before#context.selection, Context#context.selection, Index),
    Notes = spanning_notes(Before#context.selection, Index, Cursor#cursor.position, Context),
    Cursor#cursor{
        context = Context,
        preamble = Preamble#preamble{
            chase = Preamble#preamble.chase ++ without_lead_time(Missed),
            notes = Preamble#preamble.notes ++ Notes
        },
        history = history_after_missing(Missed, Cursor#cursor.history)
    }.

reselect(Muted, #context{score = Score, options = Options} = Context) ->
    Context#context{muted = Muted, selection = select(Score, Options, Muted), loop_preamble = none}.

%% A seek leaves out the SysEx that the history says the synth has. So if the synth has missed any,
%% the history is unknown until the chase has been sent.
history_after_missing(Missed, History) ->
    IsSysex = fun(<<Status, _/binary>>) -> Status =:= ?SYSEX_START end,
    case History =/= nothing andalso lists:any(IsSysex, Missed) of
        true -> unknown;
        false -> History
    end.

%%% Chasing

chase(_, 0, nothing) ->
    [];
chase(Selection, Index, History) ->
    {Resets, Settings} = midiio_nif:chase_seek(Selection, Index, History),
    %% Each reset needs time for itself and for those that follow it.
    LeadTimes = [Count * ?RESET_TIME_NS || Count <- lists:seq(length(Resets), 1, -1)],
    lists:zip(LeadTimes, Resets) ++ without_lead_time(Settings).

without_lead_time(Messages) -> [{0, Message} || Message <- Messages].

%% Returns the note-ons of the notes that span the position. `Except' is a selection whose notes are
%% left out, or `nil'.
spanning_notes(Except, Index, Position, #context{options = #{chase_notes := true}} = Context) ->
    #context{selection = Selection} = Context,
    midiio_nif:chase_notes(Selection, Except, Index, midiio_position:to_native(Position));
spanning_notes(_, _, _, #context{}) ->
    [].
