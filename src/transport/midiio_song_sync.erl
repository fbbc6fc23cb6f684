%% @private Ties a song to the beats of the clock that its player follows. It is a value in the
%% state of a `midiio_playhead', which asks it where the song should be, and at what pace.
%%
%% The anchor is one beat of the clock with the place in the song that belongs to it. Every other
%% place is worked out from the anchor, so the song never drifts from the clock. An anchor holds for
%% only one arrangement, so it must be moved up to each change of the loop or the song.
-module(midiio_song_sync).

-export([new/1, set_armed/2, set_clock/2, has_clock_jumped/2]).
-export([anchor_at/3, anchor_at_next_beat/3, move_anchor/4, set_anchor_place/2]).
-export([join_point/3, motion/2]).

-export_type([sync/0, motion/0]).

-type place() :: midiio_arrangement:place().
-type arrangement() :: midiio_arrangement:arrangement().
-type timeline() :: midiio_timeline:timeline().
%% What the song must do to keep up with the clock's last change.
-type motion() ::
    ignore
    | {stop, place()}
    | {run, midiio:time(), place(), midiio_timeline:pace(), ValidUntil :: midiio:time() | infinity}.

-record(sync, {
    %% The clock's timeline, while the clock is there.
    clock = none :: timeline() | none,
    anchor :: {ClockBeat :: number(), place()},
    %% A player that has been paused stays silent, whatever the clock does.
    is_armed = true :: boolean()
}).

-opaque sync() :: #sync{}.

%% The place belongs to the clock's beat 0.
-spec new(place()) -> sync().
new(Place) -> #sync{anchor = {0, Place}}.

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

%% Moves the anchor along the arrangement to `Reached'. That moment is `Place' from now on.
-spec move_anchor(Reached :: place(), place(), arrangement(), sync()) -> sync().
move_anchor(Reached, Place, Arrangement, #sync{anchor = {Beat, From}} = Sync) ->
    anchor_at(Beat + midiio_arrangement:beat_distance(From, Reached, Arrangement), Place, Sync).

%% Gives the anchor's beat another place.
-spec set_anchor_place(place(), sync()) -> sync().
set_anchor_place(Place, #sync{anchor = {Beat, _}} = Sync) -> anchor_at(Beat, Place, Sync).

%%% Where the song should be

%% Returns the beat of the clock, and the place in the song, at which to join the clock now.
-spec join_point(midiio:time(), arrangement(), sync()) -> {ClockBeat :: number(), place()}.
join_point(Now, Arrangement, Sync) -> locate(clock_beat(Now, Sync), Arrangement, Sync).

-spec motion(arrangement(), sync()) -> motion().
motion(_, #sync{clock = none}) ->
    ignore;
motion(_, #sync{is_armed = false}) ->
    ignore;
motion(Arrangement, #sync{clock = Clock} = Sync) ->
    {ChangeTime, ClockPlace, Pace} = midiio_timeline:last_change(Clock),
    {Beat, Place} = locate(midiio_timeline:beat(ClockPlace, Clock), Arrangement, Sync),
    case Pace of
        stopped ->
            {stop, Place};
        _ ->
            Time = max(ChangeTime, midiio_timeline:beat_time(Beat, Clock)),
            {run, Time, Place, Pace, midiio_timeline:valid_until(Clock)}
    end.

clock_beat(_, #sync{clock = none}) ->
    0;
clock_beat(Now, #sync{clock = Clock}) ->
    midiio_timeline:beat(midiio_timeline:join_place(Now, Clock), Clock).

%% Returns a beat of the clock with its place. A beat before the anchor counts as the anchor's.
locate(ClockBeat, Arrangement, #sync{anchor = {AnchorBeat, AnchorPlace}}) ->
    Beat = max(ClockBeat, AnchorBeat),
    {Beat, midiio_arrangement:advance_beats(AnchorPlace, Beat - AnchorBeat, Arrangement)}.
