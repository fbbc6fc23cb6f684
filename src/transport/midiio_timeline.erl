%% @private Maps places in a song, and so beats, to monotonic time and back. The player and both
%% kinds of clock each keep a timeline, and a recorder copies one. It is a plain value, and every
%% time is given as an argument. `midiio_arrangement' explains positions, turns and places.
%%
%% A timeline is a list of segments. A segment says at which time a place was reached, and at what
%% pace the timeline goes on from there. Every time is worked out from the start of its segment, so
%% no rounding error adds up. The turns of a loop, and the song's own changes of tempo, need no
%% segments. A change only ever adds a segment, which leaves the times of earlier places as they
%% were. A segment may begin in the future, for a start at a given time or for the next song.
-module(midiio_timeline).

-export([new/3, forget_future/2, stop/2, stop_at/3, jump/4, run/3, run_from/4, rearrange/3]).
-export([append_song/4, set_valid_until/2, set_revision/3, recent/1, merge/3, shift/2]).
-export([is_running/1, start_time/1, last_jump/1, valid_until/1, end_time/1]).
-export([segment_count/1, last_change/1, last_change_time/1]).
-export([place_at/2, turn_at/2, due_time/2, join_place/2]).
-export([beat_time/2, beat_at/2, beat/2, beat_place/2, beat_before_jump/1]).
-export([arrangement/2, song_id/2, turn_start/2, has_turn/4, spans/4]).

-export_type([timeline/0, pace/0, span/0]).

-include("midiio_transport.hrl").

%% The timeline remembers at least this many segments, and at most twice as many.
-define(HISTORY, 16384).
%% How many of the segments that have begun `recent/1' keeps.
-define(RECENT_HISTORY, 64).

-type place() :: midiio_arrangement:place().
-type turn() :: midiio_arrangement:turn().
-type arrangement() :: midiio_arrangement:arrangement().
%% A speed multiplies the song's own tempo. A tempo, in beats a minute, replaces it.
-type pace() :: stopped | {speed, number()} | {tempo, number()}.
%% A stretch of time with one tempo and one time signature. `beat' is the song's beat at `time', and
%% `beat_length' is in nanoseconds. `is_jump' is false for a turn of the loop and for the next song.
-type span() :: #{
    time := midiio:time(),
    turn := turn(),
    beat := float(),
    beat_length := float() | stopped,
    time_signature := {pos_integer(), pos_integer()} | none,
    is_jump := boolean(),
    arrangement := arrangement()
}.

-record(segment, {
    time :: midiio:time(),
    place :: place(),
    pace :: pace(),
    arrangement :: arrangement(),
    %% What made the segment begin a new turn, if it does.
    entry = none :: jump | next_song | none
}).

-record(timeline, {
    %% Newest first. From its time on, a segment overrides all older ones.
    segments :: [#segment{}, ...],
    count = 1 :: pos_integer(),
    %% When and where the timeline last began to run after a stop.
    start :: {midiio:time(), place()},
    %% The turn that the last jump began.
    last_jump = 0 :: turn(),
    %% A timeline that is estimated from incoming ticks can't be trusted for long after the last.
    valid_until = infinity :: midiio:time() | infinity,
    %% The process that published this copy, and a number that grows with each of its copies.
    revision = none :: {pid(), integer()} | none
}).

-opaque timeline() :: #timeline{}.

%%% Changing a timeline

%% Returns a timeline that is stopped at a position.
-spec new(midiio:time(), midiio_arrangement:position(), arrangement()) -> timeline().
new(Time, Position, Arrangement) ->
    Place = {0, Position},
    First = #segment{
        time = Time, place = Place, pace = stopped, arrangement = Arrangement, entry = jump
    },
    #timeline{segments = [First], start = {Time, Place}}.

%% Removes the segments that begin after the time.
-spec forget_future(midiio:time(), timeline()) -> timeline().
forget_future(Now, #timeline{segments = [#segment{time = Time} | [_ | _] = Older]} = Timeline) when
    Time > Now
->
    forget_future(Now, Timeline#timeline{segments = Older, count = Timeline#timeline.count - 1});
forget_future(_, Timeline) ->
    Timeline.

-spec stop(midiio:time(), timeline()) -> timeline().
stop(Time, Timeline) -> stop_at(Time, place_at(Time, Timeline), Timeline).

%% Stops at a place that is near the present one, such as the next tick of a clock.
-spec stop_at(midiio:time(), place(), timeline()) -> timeline().
stop_at(Time, Place, Timeline) ->
    Present = forget_future(Time, Timeline),
    Segment = (newest(Present))#segment{time = Time, place = Place, pace = stopped, entry = none},
    add(Segment, Present).

%% Begins a new turn at a position, and stops there.
-spec jump(midiio:time(), midiio_arrangement:position(), arrangement(), timeline()) -> timeline().
jump(Time, Position, Arrangement, Timeline) ->
    Turn = turn_at(Time, Timeline) + 1,
    Segment = #segment{
        time = Time,
        place = {Turn, Position},
        pace = stopped,
        arrangement = Arrangement,
        entry = jump
    },
    add(Segment, forget_future(Time, Timeline#timeline{last_jump = Turn})).

%% Starts a stopped timeline, or changes the pace of a running one. A start may be in the past.
-spec run(midiio:time(), pace(), timeline()) -> timeline().
run(Time, Pace, Timeline) ->
    case newest(Timeline) of
        #segment{pace = stopped, place = Place} -> run_from(Time, Place, Pace, Timeline);
        #segment{} -> run_from(Time, place_at(Time, Timeline), Pace, forget_future(Time, Timeline))
    end.

%% As `run/3', from a place that is near the present one. This corrects an estimate.
-spec run_from(midiio:time(), place(), pace(), timeline()) -> timeline().
run_from(Time, Place, Pace, Timeline) ->
    Newest = newest(Timeline),
    Added = add(Newest#segment{time = Time, place = Place, pace = Pace, entry = none}, Timeline),
    case Newest of
        #segment{pace = stopped} -> Added#timeline{start = {Time, Place}};
        #segment{} -> Added
    end.

%% Goes on from the present place with another arrangement of the same song. A start that is still
%% to come keeps its time, but the songs that have been appended are removed.
-spec rearrange(midiio:time(), arrangement(), timeline()) -> timeline().
rearrange(Now, Arrangement, #timeline{segments = Segments, count = Count} = Timeline) ->
    Present = forget_future(Now, Timeline),
    Current = (newest(Present))#segment{time = Now, place = place_at(Now, Present), entry = none},
    Future = lists:sublist(Segments, Count - Present#timeline.count),
    Changes = [Segment || #segment{entry = none} = Segment <- Future] ++ [Current],
    lists:foldr(fun add/2, Present, [Each#segment{arrangement = Arrangement} || Each <- Changes]).

%% Makes another song begin at a place, when the turn before that place ends. The timeline must be
%% running.
-spec append_song(midiio:time(), place(), arrangement(), timeline()) -> timeline().
append_song(Now, {Turn, _} = Place, Arrangement, Timeline) ->
    #segment{time = Start, arrangement = Playing} = Newest = newest(Timeline),
    End = time_in({Turn - 1, midiio_arrangement:turn_end(Playing)}, Newest),
    Segment = Newest#segment{
        %% The song must not look as if it had begun already.
        time = max(End, max(Start, Now) + 1),
        place = Place,
        arrangement = Arrangement,
        entry = next_song
    },
    add(Segment, Timeline).

-spec set_valid_until(midiio:time() | infinity, timeline()) -> timeline().
set_valid_until(Time, Timeline) -> Timeline#timeline{valid_until = Time}.

add(Segment, #timeline{segments = Segments, count = Count} = Timeline) ->
    Added = Timeline#timeline{segments = [Segment | Segments], count = Count + 1},
    case Count < 2 * ?HISTORY of
        true -> Added;
        false -> keep(?HISTORY, Added)
    end.

keep(Limit, #timeline{segments = Segments, count = Count} = Timeline) ->
    Timeline#timeline{segments = lists:sublist(Segments, Limit), count = min(Limit, Count)}.

%%% Copying a timeline to another process

%% Copies can overtake each other, because one may be fetched while another is on its way. The
%% revision lets `merge/3' tell which is newer.
-spec set_revision(pid(), integer(), timeline()) -> timeline().
set_revision(Publisher, Number, Timeline) -> Timeline#timeline{revision = {Publisher, Number}}.

%% Leaves out most of the history, so that the timeline is cheap to send.
-spec recent(timeline()) -> timeline().
recent(#timeline{segments = Segments} = Timeline) ->
    IsNextSong = fun(#segment{entry = Entry}) -> Entry =:= next_song end,
    Songs = lists:takewhile(IsNextSong, Segments),
    keep(length(Songs) + ?RECENT_HISTORY, Timeline).

%% Extends a recent copy of a timeline backwards with an earlier copy, to at most `Limit' segments.
%% If the first copy has an older revision than the second, it is out of date and is ignored.
-spec merge(timeline(), timeline(), pos_integer()) -> timeline().
merge(#timeline{revision = {Pid, Number}}, #timeline{revision = {Pid, Known}} = Earlier, _) when
    Number < Known
->
    Earlier;
merge(#timeline{segments = Newer, count = Count} = Recent, Earlier, Limit) ->
    #segment{time = FirstTime} = lists:last(Newer),
    #timeline{segments = Older, count = OlderCount} = forget_future(FirstTime - 1, Earlier),
    case Older of
        [#segment{time = Time} | _] when Time < FirstTime ->
            trim(Limit, Recent#timeline{segments = Newer ++ Older, count = Count + OlderCount});
        _ ->
            Recent
    end.

%% A quarter is dropped at a time, so that the list is not copied for every new segment.
trim(Limit, #timeline{count = Count} = Timeline) when Count > Limit ->
    keep(Limit - Limit div 4, Timeline);
trim(_, Timeline) ->
    Timeline.

%% Adds an offset to every time, which moves the timeline to the clock of another node.
-spec shift(integer(), timeline()) -> timeline().
shift(Offset, #timeline{segments = Segments, start = {Start, Place}} = Timeline) ->
    Timeline#timeline{
        segments = [Each#segment{time = Each#segment.time + Offset} || Each <- Segments],
        start = {Start + Offset, Place},
        valid_until = shift_time(Offset, Timeline#timeline.valid_until)
    }.

shift_time(_, infinity) -> infinity;
shift_time(Offset, Time) -> Time + Offset.

%%% The state of a timeline

%% A timeline whose start is still to come counts as running.
-spec is_running(timeline()) -> boolean().
is_running(Timeline) -> (newest(Timeline))#segment.pace =/= stopped.

-spec start_time(timeline()) -> midiio:time().
start_time(#timeline{start = {Time, _}}) -> Time.

-spec segment_count(timeline()) -> pos_integer().
segment_count(#timeline{count = Count}) -> Count.

-spec last_jump(timeline()) -> turn().
last_jump(#timeline{last_jump = Turn}) -> Turn.

-spec valid_until(timeline()) -> midiio:time() | infinity.
valid_until(#timeline{valid_until = Time}) -> Time.

%% Returns the time, the place and the pace of the newest segment.
-spec last_change(timeline()) -> {midiio:time(), place(), pace()}.
last_change(Timeline) ->
    #segment{time = Time, place = Place, pace = Pace} = newest(Timeline),
    {Time, Place, Pace}.

%% Returns when the last change takes effect. The songs that have been appended don't count.
-spec last_change_time(timeline()) -> midiio:time().
last_change_time(#timeline{segments = Segments}) ->
    #segment{time = Time} = find(fun(#segment{entry = Entry}) -> Entry =/= next_song end, Segments),
    Time.

%% Returns when the last song ends.
-spec end_time(timeline()) -> midiio:time() | infinity.
end_time(Timeline) ->
    #segment{place = {Turn, _}, pace = Pace, arrangement = Arrangement} = newest(Timeline),
    End = midiio_arrangement:turn_end(Arrangement),
    case midiio_arrangement:loop(Arrangement) of
        none when Pace =/= stopped, End =/= infinity -> due_time({Turn, End}, Timeline);
        _ -> infinity
    end.

newest(#timeline{segments = [Newest | _]}) -> Newest.

%%% Converting between times and places

%% Returns where the timeline was, or will be, at a time.
-spec place_at(midiio:time(), timeline()) -> place().
place_at(Time, #timeline{segments = Segments}) ->
    Segment = find(fun(#segment{time = Start}) -> Start =< Time end, Segments),
    place_in(max(Time, Segment#segment.time), Segment).

-spec turn_at(midiio:time(), timeline()) -> turn().
turn_at(Time, Timeline) ->
    {Turn, _} = place_at(Time, Timeline),
    Turn.

%% Returns when to send a message that has a place on a running timeline. A message that was still
%% unsent at a pause is due when the pause ends.
-spec due_time(place(), timeline()) -> midiio:time().
due_time({Turn, _} = Place, #timeline{start = {Start, _}} = Timeline) ->
    case segment_of(Turn, Timeline) of
        #segment{pace = stopped} -> Start;
        Segment -> max(Start, time_in(Place, Segment))
    end.

%% Returns the place from which to play, for someone who learns of a start or of a new turn only at
%% `Now'. That is the beginning if it is recent, so that the first notes are late and not lost.
-spec join_place(midiio:time(), timeline()) -> place().
join_place(Now, #timeline{start = {_, StartPlace}} = Timeline) ->
    {Turn, _} = Present = place_at(Now, Timeline),
    Beginning =
        case turn_start(Turn, Timeline) of
            none -> StartPlace;
            TurnStart -> max(StartPlace, TurnStart)
        end,
    {BeginningTurn, _} = Beginning,
    IsRecent =
        is_running(Timeline) andalso BeginningTurn =:= Turn andalso
            Now - due_time(Beginning, Timeline) =< ?MAX_CATCH_UP_NS,
    case IsRecent of
        true -> Beginning;
        false -> Present
    end.

place_in(_, #segment{pace = stopped, place = Place}) ->
    Place;
place_in(Time, #segment{time = Start, place = Place, pace = {speed, Speed}} = Segment) ->
    midiio_arrangement:advance(Place, round((Time - Start) * Speed), Segment#segment.arrangement);
place_in(Time, #segment{time = Start, place = Place, pace = {tempo, Tempo}} = Segment) ->
    Beats = (Time - Start) * Tempo / ?NS_PER_MINUTE,
    midiio_arrangement:advance_beats(Place, Beats, Segment#segment.arrangement).

time_in(Place, #segment{time = Start, place = From, pace = {speed, Speed}} = Segment) ->
    Start + round(midiio_arrangement:distance(From, Place, Segment#segment.arrangement) / Speed);
time_in(Place, #segment{time = Start, place = From, pace = {tempo, Tempo}} = Segment) ->
    Beats = midiio_arrangement:beat_distance(From, Place, Segment#segment.arrangement),
    Start + round(Beats * ?NS_PER_MINUTE / Tempo).

%% Returns the newest segment that passes the test, or else the oldest.
find(_, [Oldest]) ->
    Oldest;
find(Test, [Segment | Older]) ->
    case Test(Segment) of
        true -> Segment;
        false -> find(Test, Older)
    end.

%%% Beats

%% Returns when a beat was, or will be, reached in the turn that the last jump began. For a beat
%% before the first start in that turn, the timeline is extended backwards. The timeline must have
%% run since the jump.
-spec beat_time(number(), timeline()) -> midiio:time().
beat_time(Beat, #timeline{segments = Segments} = Timeline) ->
    Place = beat_place(Beat, Timeline),
    IsReached = fun(#segment{place = Start}) -> Start =< Place end,
    time_in(Place, find_running(IsReached, Segments, none)).

%% The inverse of `beat_time/2'. Unlike `place_at/2', it ignores what came before the last jump.
-spec beat_at(midiio:time(), timeline()) -> float().
beat_at(Time, #timeline{segments = Segments} = Timeline) ->
    case find_running(fun(#segment{time = Start}) -> Start =< Time end, Segments, none) of
        #segment{time = Start} = First when Time < Start -> beat(place_in(Time, First), Timeline);
        _ -> beat(place_at(Time, Timeline), Timeline)
    end.

-spec beat(place(), timeline()) -> float().
beat({Turn, Position}, Timeline) ->
    midiio_arrangement:beat_at(Position, arrangement(Turn, Timeline)).

%% Returns the beat that had been reached when the last jump was made, if that is remembered.
-spec beat_before_jump(timeline()) -> float() | undefined.
beat_before_jump(#timeline{segments = Segments} = Timeline) ->
    case lists:dropwhile(fun(#segment{entry = Entry}) -> Entry =/= jump end, Segments) of
        [#segment{time = Time}, Before | _] -> beat(place_in(Time, Before), Timeline);
        _ -> undefined
    end.

%% Returns the place of a beat in the turn that the last jump began.
-spec beat_place(number(), timeline()) -> place().
beat_place(Beat, #timeline{last_jump = Turn} = Timeline) ->
    {Turn, midiio_arrangement:position_at(Beat, arrangement(Turn, Timeline))}.

%% Of the running segments since the last jump, returns the newest that passes the test, or else the
%% oldest.
find_running(_, [], Oldest) ->
    Oldest;
find_running(_, [#segment{entry = jump} | _], Oldest) ->
    Oldest;
find_running(Test, [#segment{pace = stopped} | Older], Oldest) ->
    find_running(Test, Older, Oldest);
find_running(Test, [Segment | Older], _) ->
    case Test(Segment) of
        true -> Segment;
        false -> find_running(Test, Older, Segment)
    end.

%%% Turns

-spec arrangement(turn(), timeline()) -> arrangement().
arrangement(Turn, Timeline) -> (segment_of(Turn, Timeline))#segment.arrangement.

-spec song_id(turn(), timeline()) -> reference() | blank.
song_id(Turn, Timeline) -> midiio_arrangement:song_id(arrangement(Turn, Timeline)).

segment_of(Turn, #timeline{segments = Segments}) ->
    find(fun(#segment{place = {First, _}}) -> First =< Turn end, Segments).

%% Returns the place at which a turn begins, or `none' if no loop, song or jump leads to it.
-spec turn_start(turn(), timeline()) -> place() | none.
turn_start(Turn, #timeline{segments = Segments}) -> find_turn_start(Turn, Segments).

find_turn_start(Turn, [#segment{place = {Turn, _} = Place, entry = Entry} | _]) when
    Entry =/= none
->
    Place;
find_turn_start(Turn, [#segment{place = {Earlier, _}} = Segment | _]) when Earlier < Turn ->
    case midiio_arrangement:loop(Segment#segment.arrangement) of
        {From, _} -> {Turn, From};
        none -> none
    end;
find_turn_start(Turn, [_ | Older]) ->
    find_turn_start(Turn, Older);
find_turn_start(_, []) ->
    none.

%% Returns whether a turn that was entered at a place, in the song with this id, is still a part of
%% the timeline after a change at `Now'. A sender may enter a turn just before it learns that the
%% loop or the next song has been changed.
-spec has_turn(place(), term(), midiio:time(), timeline()) -> boolean().
has_turn({Turn, _} = Entered, SongId, Now, Timeline) ->
    song_id(Turn, Timeline) =:= SongId andalso
        (Turn =< turn_at(Now, Timeline) orelse turn_start(Turn, Timeline) =:= Entered).

%%% Spans

%% Divides the time from `From' to `To' into spans, oldest first. There is at least one, and the
%% first begins at `From' unless the timeline is younger. Those beyond `Limit' are left out.
-spec spans(midiio:time(), midiio:time(), pos_integer(), timeline()) -> [span(), ...].
spans(From, To, Limit, #timeline{segments = Segments}) ->
    collect_spans(periods(From, To + 1, Segments, []), Limit, []).

%% Pairs each segment with the times between which it holds, oldest first.
periods(From, End, [#segment{time = Time} = Segment | _], Periods) when Time =< From ->
    [{From, End, Segment} | Periods];
periods(_, End, [#segment{time = Time} = Oldest], Periods) ->
    [{Time, End, Oldest} | Periods];
periods(From, End, [#segment{time = Time} = Segment | Older], Periods) when Time < End ->
    periods(From, Time, Older, [{Time, End, Segment} | Periods]);
%% A segment that a newer one overrode from its start still counts if it has made a jump.
periods(From, End, [#segment{entry = jump} = Segment | Older], [_ | _] = Periods) ->
    periods(From, End, Older, [{End, End, Segment} | Periods]);
periods(From, End, [_ | Older], Periods) ->
    periods(From, End, Older, Periods).

collect_spans([{Start, End, Segment} | Rest], Limit, Spans) when Limit > 0 ->
    IsJump = Segment#segment.entry =:= jump andalso Start =< Segment#segment.time,
    Place = place_in(max(Start, Segment#segment.time), Segment),
    [First | Others] = segment_spans(Start, End, Place, Limit, Segment),
    New = [First#{is_jump := IsJump} | Others],
    collect_spans(Rest, Limit - length(New), lists:reverse(New, Spans));
collect_spans(_, _, Spans) ->
    lists:reverse(Spans).

%% Divides a segment from `Time', when it is at the place, to `End'. Returns at most `Limit' spans.
segment_spans(Time, End, {Turn, Position}, Limit, Segment) ->
    #segment{pace = Pace, arrangement = Arrangement} = Segment,
    {WrittenLength, Signature, NextChange} = midiio_arrangement:meter_at(Position, Arrangement),
    Span = #{
        time => Time,
        turn => Turn,
        beat => midiio_arrangement:beat_at(Position, Arrangement),
        beat_length => beat_length(Pace, WrittenLength),
        time_signature => Signature,
        is_jump => false,
        arrangement => Arrangement
    },
    case next_span_start(Turn, NextChange, Segment) of
        {NextTime, Next} when NextTime < End, Limit > 1 ->
            [Span | segment_spans(NextTime, End, Next, Limit - 1, Segment)];
        _ ->
            [Span]
    end.

%% The next span begins at the next change of the meter, or with the next turn if that comes first.
next_span_start(_, _, #segment{pace = stopped}) ->
    none;
next_span_start(Turn, NextChange, #segment{arrangement = Arrangement} = Segment) ->
    case midiio_arrangement:loop(Arrangement) of
        {From, To} when NextChange =:= nil; NextChange >= To ->
            {time_in({Turn + 1, From}, Segment), {Turn + 1, From}};
        none when NextChange =:= nil ->
            none;
        _ ->
            {time_in({Turn, NextChange}, Segment), {Turn, NextChange}}
    end.

beat_length(stopped, _) -> stopped;
beat_length({speed, Speed}, WrittenLength) -> WrittenLength / Speed;
beat_length({tempo, Tempo}, _) -> ?NS_PER_MINUTE / Tempo.
