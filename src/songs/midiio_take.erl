%% @private A take: what a recorder has received, and the song that is made of it. It is a plain
%% value, and every time is given as an argument, in monotonic nanoseconds.
%%
%% A gap is a time from which a track's messages are missing. Any note or pedal that is held at a
%% gap, or at the end, is released there, so the song always ends in silence.
%%
%% Messages keep their times until the song is asked for. Then `midiio_take_map' places them on
%% ticks, `midiio_take_track' makes the tracks, and `midiio_conductor' the tempos and signatures.
-module(midiio_take).

-export([new/2, add_message/4, add_gap/3, add_drops/3, counts/1, first_time/1]).
-export([update_timeline/3, end_time/3, finish/2, to_song/2]).

-export_type([take/0]).

%% A file can't hold a longer pause between two events of a track.
-define(MAX_DELTA_TICKS, 16#0FFFFFFF).
%% How much of the timeline is kept until the first message comes.
-define(MAX_IDLE_SEGMENTS, 32768).
-define(MICROSECONDS_PER_MINUTE, 60000000).

-type track() :: pos_integer().
-type drop() :: {dropped, atom(), pos_integer()}.

-record(take, {
    track_count :: pos_integer(),
    %% The recorder's options.
    settings :: map(),
    %% Newest first.
    entries = [] :: [{midiio:time(), track(), binary() | gap}],
    events = 0 :: non_neg_integer(),
    bytes = 0 :: non_neg_integer(),
    is_full = false :: boolean(),
    first_time = none :: midiio:time() | none,
    %% It is set once the take has reached its length.
    end_time = infinity :: midiio:time() | infinity,
    %% The copy of a clock's or a player's timeline, and the time at which it was first made.
    timeline = none :: midiio_timeline:timeline() | none,
    since = 0 :: midiio:time(),
    %% Whether the timeline has been estimated from incoming ticks.
    is_estimate = false :: boolean(),
    drops = #{} :: #{atom() => pos_integer()}
}).

-opaque take() :: #take{}.

-spec new(pos_integer(), map()) -> take().
new(TrackCount, Settings) -> #take{track_count = TrackCount, settings = Settings}.

-spec add_message(track(), midiio:time(), binary(), take()) -> take().
add_message(_, Time, _, #take{end_time = End} = Take) when Time >= End ->
    Take;
add_message(_, _, _, #take{is_full = true} = Take) ->
    add_drops(queue_full, 1, Take);
add_message(Track, Time, Message, #take{events = Events, entries = Entries} = Take) ->
    #{max_events := MaxEvents, max_bytes := MaxBytes} = Take#take.settings,
    case Take#take.bytes + byte_size(Message) of
        Bytes when Events < MaxEvents, Bytes =< MaxBytes ->
            Take#take{
                entries = [{Time, Track, Message} | Entries],
                events = Events + 1,
                bytes = Bytes,
                first_time = earlier(Time, Take#take.first_time)
            };
        _ ->
            %% A shorter message might still fit, but keeping it would leave a song with holes.
            add_drops(queue_full, 1, mark_full(Time, Take))
    end.

earlier(Time, none) -> Time;
earlier(Time, Other) -> min(Time, Other).

mark_full(_, #take{is_full = true} = Take) ->
    Take;
mark_full(Time, #take{entries = Entries, track_count = TrackCount} = Take) ->
    Gaps = [{Time, Track, gap} || Track <- lists:seq(1, TrackCount)],
    Take#take{entries = Gaps ++ Entries, is_full = true}.

%% Notes that a track's device or input has gone. The count is of disconnections, not of messages.
-spec add_gap(track(), midiio:time(), take()) -> take().
add_gap(Track, _, #take{entries = [{_, Track, gap} | _]} = Take) ->
    add_drops(disconnected, 1, Take);
add_gap(_, _, #take{is_full = true} = Take) ->
    add_drops(disconnected, 1, Take);
add_gap(Track, Time, #take{entries = Entries} = Take) ->
    add_drops(disconnected, 1, Take#take{entries = [{Time, Track, gap} | Entries]}).

-spec add_drops(atom(), pos_integer(), take()) -> take().
add_drops(Reason, Count, #take{drops = Drops} = Take) ->
    Take#take{drops = Drops#{Reason => Count + maps:get(Reason, Drops, 0)}}.

-spec counts(take()) -> #{events | bytes | drops => non_neg_integer()}.
counts(#take{events = Events, bytes = Bytes, drops = Drops}) ->
    #{events => Events, bytes => Bytes, drops => lists:sum(maps:values(Drops))}.

%% Returns the time of the earliest message. Without the option `start', the take depends on it.
-spec first_time(take()) -> midiio:time() | none.
first_time(#take{first_time = Time}) -> Time.

%%% The timeline

%% Adds the newest changes of the timeline to the take's copy. Once that copy has reached its limit
%% the take is full, because forgetting old changes would move what has been recorded.
-spec update_timeline(midiio_timeline:timeline(), midiio:time(), take()) -> take().
update_timeline(_, _, #take{end_time = End} = Take) when End =/= infinity ->
    Take;
update_timeline(Timeline, Now, #take{timeline = none} = Take) ->
    set_timeline(Timeline, Take#take{since = Now});
update_timeline(Recent, _, #take{first_time = none, settings = Settings} = Take) when
    not is_map_key(start, Settings)
->
    set_timeline(midiio_timeline:merge(Recent, Take#take.timeline, ?MAX_IDLE_SEGMENTS), Take);
update_timeline(Recent, Now, #take{timeline = Copy} = Take) ->
    Limit = midiio_take_map:max_spans(),
    case midiio_timeline:segment_count(Copy) + midiio_timeline:segment_count(Recent) > Limit of
        false -> set_timeline(midiio_timeline:merge(Recent, Copy, Limit), Take);
        true -> mark_full(Now, Take)
    end.

set_timeline(Timeline, #take{is_estimate = WasEstimate} = Take) ->
    IsEstimate = WasEstimate orelse midiio_timeline:valid_until(Timeline) =/= infinity,
    Take#take{timeline = Timeline, is_estimate = IsEstimate}.

%% A take with no message yet is placed as if its first came at `Now'.
take_map(Now, Until, #take{settings = #{division := Division} = Settings} = Take) ->
    First =
        case Take#take.first_time of
            none -> Now;
            Time -> Time
        end,
    case {Take#take.timeline, Settings} of
        {none, #{tempo := Tempo}} ->
            BeatLength = 1000 * round(?MICROSECONDS_PER_MINUTE / Tempo),
            midiio_take_map:fixed(maps:get(start, Settings, First), BeatLength, Division);
        {Timeline, #{start := Start}} ->
            midiio_take_map:from_timeline(Timeline, {start, Start}, Until, Division);
        {Timeline, #{}} ->
            Origin = {first_message, First, Take#take.since},
            midiio_take_map:from_timeline(Timeline, Origin, Until, Division)
    end.

conductor(Map, #take{settings = Settings, is_estimate = IsEstimate}) ->
    midiio_conductor:events(midiio_take_map:meters(Map), IsEstimate, Settings).

%%% The option `length'

%% Returns when the take reaches its length, as far as can be told at `Now'. An answer that is later
%% than `Until' only means that it does not happen by then.
-spec end_time(midiio:time(), midiio:time(), take()) -> midiio:time() | infinity.
end_time(Now, Until, Take) ->
    Map = take_map(Now, Until, Take),
    midiio_take_map:time_of(length_in_ticks(conductor(Map, Take), Take), Map).

%% Ends the take at a time. Earlier messages that are still on their way can be added afterwards.
-spec finish(midiio:time(), take()) -> take().
finish(End, #take{entries = Entries} = Take) ->
    Kept = before(End, Entries),
    Sizes = [byte_size(Message) || {_, _, Message} <- Kept, Message =/= gap],
    Take#take{end_time = End, entries = Kept, events = length(Sizes), bytes = lists:sum(Sizes)}.

before(End, Entries) -> [Entry || {Time, _, _} = Entry <- Entries, Time < End].

length_in_ticks(Conductor, #take{settings = #{length := Length, division := Division}}) ->
    Song = #{format => 0, division => Division, tracks => [pad_long_pauses(Conductor, 0)]},
    min(midiio_take_map:max_tick(), round(beat_of(Length, Song) * Division)).

beat_of(Position, Song) ->
    case {midiio_file:locate(Song, Position), Position} of
        {{ok, #{beat := Beat}}, _} -> Beat;
        %% A player's time signature has made the bar too short for that beat.
        {{error, _}, {bar, Bar, Beat}} when Beat > 1 -> beat_of({bar, Bar + 1}, Song);
        %% The position is too far away to be counted.
        {{error, _}, _} -> midiio_take_map:max_tick()
    end.

%%% The song

%% Returns the song that has been recorded up to `Now', and what is missing from it.
-spec to_song(midiio:time(), take()) -> {midiio_file:song(), [drop()]}.
to_song(Now, #take{track_count = TrackCount, settings = Settings, entries = Entries} = Take) ->
    InOrder = lists:keysort(1, place_gaps(Entries, #{}, [])),
    MessageTimes = [Time || {Time, _, Message} <- InOrder, Message =/= gap],
    Stop = min(Take#take.end_time, lists:max([Now | MessageTimes])),
    Map = take_map(Stop, Stop, Take),
    Conductor = conductor(Map, Take),
    {Recorded, End, EndTick} =
        case Settings of
            #{length := _} ->
                Length = length_in_ticks(Conductor, Take),
                Reached = midiio_take_map:time_of(Length, Map),
                {before(Reached, InOrder), min(Stop, Reached), Length};
            #{} ->
                {InOrder, Stop, midiio_take_map:tick_at(Stop, Map)}
        end,
    ByTrack = maps:groups_from_list(
        fun({_, Track, _}) -> Track end, fun({Time, _, Content}) -> {Time, Content} end, Recorded
    ),
    {[First | Others], LeftOut} = lists:unzip([
        midiio_take_track:events(maps:get(Track, ByTrack, []), End, Map)
     || Track <- lists:seq(1, TrackCount)
    ]),
    InEffect = [Event || {Tick, _} = Event <- Conductor, Tick < max(1, EndTick)],
    Tracks = [lists:keymerge(1, InEffect, First) | Others],
    Song = #{
        format => min(1, length(Others)),
        division => maps:get(division, Settings),
        tracks => [end_track(Events, EndTick) || Events <- Tracks],
        warnings => []
    },
    Drops = lists:sort(maps:to_list((Take#take.drops)#{paused => lists:sum(LeftOut)})),
    {Song, [{dropped, Reason, Count} || {Reason, Count} <- Drops, Count > 0]}.

%% A recorder that is behind notices a gap late, so a gap is moved back to its track's next message
%% if that is earlier. The entries are given newest first, and returned oldest first.
place_gaps([], _, Placed) ->
    Placed;
place_gaps([{Time, Track, gap} | Older], NextTimes, Placed) ->
    Gap = {min(Time, maps:get(Track, NextTimes, Time)), Track, gap},
    place_gaps(Older, NextTimes, [Gap | Placed]);
place_gaps([{Time, Track, _} = Entry | Older], NextTimes, Placed) ->
    place_gaps(Older, NextTimes#{Track => Time}, [Entry | Placed]).

end_track(Events, EndTick) ->
    Within = [{min(Tick, EndTick), Event} || {Tick, Event} <- Events],
    pad_long_pauses(Within ++ [{EndTick, end_of_track}], 0).

%% Empty text events divide a pause that is too long for a file.
pad_long_pauses([], _) ->
    [];
pad_long_pauses([{Tick, _} | _] = Events, Previous) when Tick - Previous > ?MAX_DELTA_TICKS ->
    Padding = Previous + ?MAX_DELTA_TICKS,
    [{Padding, {text, <<>>}} | pad_long_pauses(Events, Padding)];
pad_long_pauses([{Tick, _} = Event | Rest], _) ->
    [Event | pad_long_pauses(Rest, Tick)].
