%% @private Ties a song to the beats of the clock that its player follows. It is a value in the
%% state of a `midiio_playhead', which asks it where the song should be, and at what pace.
%%
%% The anchor is one beat of the clock with the place in the song that belongs to it. Every other
%% place is worked out from the anchor, so the song never drifts from the clock. An anchor holds for
%% only one arrangement, so it must be moved up to each change of the loop or the song. When the
%% clock jumps, the anchor goes back to where the song began.
-module(midiio_song_sync).

-export([new/1, set_armed/2, set_clock/2, has_clock_jumped/2]).
-export([anchor_at/3, anchor_at_next_beat/3, move_anchor/3, set_anchor_place/2]).
-export([begin_song/1, begin_song_after_turn/3, rewind_anchor/3]).
-export([clock_beat/2, has_turn_ended/3, join_point/3, motion/3]).

-export_type([sync/0, motion/0]).

-include("midiio_transport.hrl").

%% Beats are floats, so two that are this near are the same.
-define(ROUNDING_MARGIN, 1.0e-6).

-type place() :: midiio_arrangement:place().
-type arrangement() :: midiio_arrangement:arrangement().
-type timeline() :: midiio_timeline:timeline().
-type point() :: {midiio:time(), place()}.
%% What the song must do to keep up with the clock's last change. A song that is paused starts at
%% `Start', which may be before that change.
-type motion() ::
    ignore
    | {stop, ClockBeat :: number(), place()}
    | {run, Start :: point(), Change :: point(), midiio_timeline:pace(), midiio:time() | infinity}.

-record(sync, {
    %% The clock's timeline, while the clock is there.
    clock = none :: timeline() | none,
    anchor :: {ClockBeat :: number(), place()},
    %% The anchor from when the present song began.
    song_start :: {ClockBeat :: number(), place()},
    %% A player that has been paused stays silent, whatever the clock does.
    is_armed = true :: boolean()
}).

-opaque sync() :: #sync{}.

%% The place belongs to the clock's beat 0.
-spec new(place()) -> sync().
new(Place) -> #sync{anchor = {0, Place}, song_start = {0, Place}}.

-spec set_armed(boolean(), sync()) -> sync().
set_armed(IsArmed, Sync) -> Sync#sync{is_armed = IsArmed}.

-spec set_clock(timeline() | none, sync()) -> sync().
set_clock(Clock, Sync) -> Sync#sync{clock = Clock}.

%% Compares a new timeline of the clock with the last. The first one counts as a jump.
-spec has_clock_jumped(timeline(), sync()) -> boolean().
has_clock_jumped(_, #sync{clock = none}) ->
    true;
has_clock_jumped(Clock, #sync{clock = Earlier}) ->
    midiio_timeline:last_jump(Clock) =/= midiio_timeline:last_jump(Earlier).

%%% The anchor

-spec anchor_at(ClockBeat :: number(), place(), sync()) -> sync().
anchor_at(Beat, Place, Sync) -> Sync#sync{anchor = {Beat, Place}}.

-spec anchor_at_next_beat(midiio:time(), place(), sync()) -> sync().
anchor_at_next_beat(Now, Place, Sync) -> anchor_at(ceil(clock_beat(Now, Sync)), Place, Sync).

%% Moves the anchor along the arrangement to another place.
-spec move_anchor(place(), arrangement(), sync()) -> sync().
move_anchor(Place, Arrangement, #sync{anchor = {Beat, From}} = Sync) ->
    anchor_at(Beat + midiio_arrangement:beat_distance(From, Place, Arrangement), Place, Sync).

move_to_turn_end(Arrangement, #sync{anchor = {_, {Turn, _}}} = Sync) ->
    move_anchor({Turn, midiio_arrangement:turn_end(Arrangement)}, Arrangement, Sync).

%% Gives the anchor's beat another place.
-spec set_anchor_place(place(), sync()) -> sync().
set_anchor_place(Place, #sync{anchor = {Beat, _}} = Sync) -> anchor_at(Beat, Place, Sync).

%% Notes that a new song begins at the anchor.
-spec begin_song(sync()) -> sync().
begin_song(#sync{anchor = Anchor} = Sync) -> Sync#sync{song_start = Anchor}.

%% Notes that a new song begins, at a position, when the anchor's turn in this arrangement ends.
-spec begin_song_after_turn(midiio_arrangement:position(), arrangement(), sync()) -> sync().
begin_song_after_turn(Position, Arrangement, #sync{anchor = {_, {Turn, _}}} = Sync) ->
    begin_song(set_anchor_place({Turn + 1, Position}, move_to_turn_end(Arrangement, Sync))).

%% Call this when the clock has jumped. If it has gone back to before the song began, as at a Start,
%% the song is from now on counted from the clock's beat 0, to which the given place belongs.
-spec rewind_anchor(midiio:time(), place(), sync()) -> sync().
rewind_anchor(Now, First, #sync{song_start = {Beat, Place}} = Sync) ->
    case Beat > 0 andalso clock_beat(Now, Sync) >= Beat - ?ROUNDING_MARGIN of
        true -> anchor_at(Beat, Place, Sync);
        false -> begin_song(anchor_at(0, First, Sync))
    end.

%%% Where the song should be

%% Returns whether the turn in which the anchor lies is over at this beat of the clock.
-spec has_turn_ended(ClockBeat :: number(), arrangement(), sync()) -> boolean().
has_turn_ended(Beat, Arrangement, Sync) ->
    #sync{anchor = {EndBeat, _}} = move_to_turn_end(Arrangement, Sync),
    Beat >= EndBeat - ?ROUNDING_MARGIN.

%% Returns the beat of the clock, and the place in the song, at which to join the clock now. That is
%% the start of the loop if it was only just passed, so that its first notes are late and not lost.
-spec join_point(midiio:time(), arrangement(), sync()) -> {ClockBeat :: number(), place()}.
join_point(Now, Arrangement, Sync) ->
    {Beat, {Turn, Position} = Place} = locate(clock_beat(Now, Sync), Arrangement, Sync),
    case midiio_arrangement:loop(Arrangement) of
        {From, _} when Position > From ->
            TurnBeat = Beat - midiio_arrangement:beat_distance({Turn, From}, Place, Arrangement),
            case was_just_passed(TurnBeat, Now, Sync) of
                true -> {TurnBeat, {Turn, From}};
                false -> {Beat, Place}
            end;
        _ ->
            {Beat, Place}
    end.

was_just_passed(Beat, Now, #sync{clock = Clock, anchor = {AnchorBeat, _}}) ->
    case Clock =/= none andalso midiio_timeline:is_running(Clock) of
        true ->
            Earliest = max(midiio_timeline:start_time(Clock), Now - ?MAX_CATCH_UP_NS),
            Beat >= AnchorBeat - ?ROUNDING_MARGIN andalso
                midiio_timeline:beat_time(Beat, Clock) >= Earliest;
        false ->
            false
    end.

-spec motion(midiio:time(), arrangement(), sync()) -> motion().
motion(_, _, #sync{clock = none}) ->
    ignore;
motion(_, _, #sync{is_armed = false}) ->
    ignore;
motion(Now, Arrangement, #sync{clock = Clock} = Sync) ->
    {ChangeTime, ClockPlace, Pace} = midiio_timeline:last_change(Clock),
    {Beat, Place} = locate(midiio_timeline:beat(ClockPlace, Clock), Arrangement, Sync),
    case Pace of
        stopped ->
            {stop, Beat, Place};
        _ ->
            {StartBeat, StartPlace} = join_point(Now, Arrangement, Sync),
            Start = {midiio_timeline:beat_time(StartBeat, Clock), StartPlace},
            Change = {max(ChangeTime, midiio_timeline:beat_time(Beat, Clock)), Place},
            {run, Start, Change, Pace, midiio_timeline:valid_until(Clock)}
    end.

%% Returns the clock's present beat, or that of its start if it has only just started.
-spec clock_beat(midiio:time(), sync()) -> number().
clock_beat(_, #sync{clock = none}) ->
    0;
clock_beat(Now, #sync{clock = Clock}) ->
    midiio_timeline:beat(midiio_timeline:join_place(Now, Clock), Clock).

%% Returns a beat of the clock with its place. A beat before the anchor counts as the anchor's.
locate(ClockBeat, Arrangement, #sync{anchor = {AnchorBeat, AnchorPlace}}) ->
    Beat = max(ClockBeat, AnchorBeat),
    {Beat, midiio_arrangement:advance_beats(AnchorPlace, Beat - AnchorBeat, Arrangement)}.
