%% @private A take: what a recorder has received, and the song that is made of it. It is a plain
%% value, and every time is given as an argument, in monotonic nanoseconds.
%%
%% A gap is a time from which a track's messages are missing. Any note or pedal that is held at a
%% gap, or at the end, is released there, so the song always ends in silence.
-module(midiio_take).

-export([new/2, add_message/4, add_gap/3, add_drops/3, counts/1, drops/1, to_song/2]).

-export_type([take/0]).

%% A file can't hold a longer pause between two events of a track.
-define(MAX_DELTA_TICKS, 16#0FFFFFFF).
%% Later ticks count as this one, so that a `start' option far in the past can't need endless
%% filler events. At the default tempo and division it is reached after 18 years.
-define(MAX_TICK, (1 bsl 40)).
-define(MICROSECONDS_PER_MINUTE, 60000000).

-type track() :: pos_integer().

-record(take, {
    track_count :: pos_integer(),
    %% The recorder's options.
    settings :: map(),
    %% Newest first.
    entries = [] :: [{midiio:time(), track(), binary() | gap}],
    events = 0 :: non_neg_integer(),
    bytes = 0 :: non_neg_integer(),
    is_full = false :: boolean(),
    drops = #{} :: #{atom() => pos_integer()}
}).

-opaque take() :: #take{}.

-spec new(pos_integer(), map()) -> take().
new(TrackCount, Settings) -> #take{track_count = TrackCount, settings = Settings}.

-spec add_message(track(), midiio:time(), binary(), take()) -> take().
add_message(_, _, _, #take{is_full = true} = Take) ->
    add_drops(queue_full, 1, Take);
add_message(Track, Time, Message, #take{events = Events, entries = Entries} = Take) ->
    #{max_events := MaxEvents, max_bytes := MaxBytes} = Take#take.settings,
    case Take#take.bytes + byte_size(Message) of
        Bytes when Events < MaxEvents, Bytes =< MaxBytes ->
            Entry = {Time, Track, Message},
            Take#take{entries = [Entry | Entries], events = Events + 1, bytes = Bytes};
        _ ->
            %% A shorter message might still fit, but keeping it would leave a song with holes.
            Gaps = [{Time, Each, gap} || Each <- lists:seq(1, Take#take.track_count)],
            add_drops(queue_full, 1, Take#take{entries = Gaps ++ Entries, is_full = true})
    end.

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

-spec drops(take()) -> [{dropped, atom(), pos_integer()}].
drops(#take{drops = Drops}) ->
    [{dropped, Reason, Count} || {Reason, Count} <- lists:sort(maps:to_list(Drops))].

%% Returns the song that has been recorded up to `Now'.
-spec to_song(midiio:time(), take()) -> midiio_file:song().
to_song(Now, #take{track_count = TrackCount, settings = Settings, entries = Entries}) ->
    #{tempo := Tempo, division := Division} = Settings,
    InOrder = lists:keysort(1, place_gaps(Entries, #{}, [])),
    MessageTimes = [Time || {Time, _, Message} <- InOrder, Message =/= gap],
    Start =
        case {Settings, MessageTimes} of
            {#{start := Given}, _} -> Given;
            {#{}, [FirstTime | _]} -> FirstTime;
            {#{}, []} -> Now
        end,
    End = lists:max([Now | MessageTimes]),
    Microseconds = round(?MICROSECONDS_PER_MINUTE / Tempo),
    ToTick = fun(Time) ->
        Nanoseconds = max(0, Time - Start),
        %% Rounds to the nearest tick, in whole numbers.
        min(?MAX_TICK, (Nanoseconds * Division + Microseconds * 500) div (Microseconds * 1000))
    end,
    ByTrack = maps:groups_from_list(fun({_, Track, _}) -> Track end, InOrder),
    [First | Others] = [
        track_events(maps:get(Track, ByTrack, []), Start, End, ToTick)
     || Track <- lists:seq(1, TrackCount)
    ],
    #{
        format => min(1, length(Others)),
        division => Division,
        tracks => [[{0, {tempo, Microseconds}} | First] | Others],
        warnings => []
    }.

%% A recorder that is behind notices a gap late, so a gap is moved back to its track's next message
%% if that is earlier. The entries are given newest first, and returned oldest first.
place_gaps([], _, Placed) ->
    Placed;
place_gaps([{Time, Track, gap} | Older], NextTimes, Placed) ->
    Gap = {min(Time, maps:get(Track, NextTimes, Time)), Track, gap},
    place_gaps(Older, NextTimes, [Gap | Placed]);
place_gaps([{Time, Track, _} = Entry | Older], NextTimes, Placed) ->
    place_gaps(Older, NextTimes#{Track => Time}, [Entry | Placed]).

track_events(Entries, Start, End, ToTick) ->
    Timed = [{min(Time, End), Content} || {Time, _, Content} <- Entries],
    Messages = release_at_gaps(Timed ++ [{End, gap}], [], []),
    {Early, OnTime} = lists:splitwith(fun({Time, _}) -> Time < Start end, Messages),
    Events =
        [{0, Term} || Term <- in_effect_at_start([Message || {_, Message} <- Early])] ++
            [{ToTick(Time), decode(Message)} || {Time, Message} <- OnTime],
    pad_long_pauses(Events ++ [{ToTick(End), end_of_track}], 0).

%% Replaces each gap by the releases for the messages since the gap before it. Both accumulators are
%% newest first.
release_at_gaps([], _, Done) ->
    lists:reverse(Done);
release_at_gaps([{Time, gap} | Rest], SinceGap, Done) ->
    Releases = midiio_nif:releases_after(lists:reverse(SinceGap)),
    release_at_gaps(Rest, [], lists:reverse([{Time, Release} || Release <- Releases], Done));
release_at_gaps([{_, Message} = Entry | Rest], SinceGap, Done) ->
    release_at_gaps(Rest, [Message | SinceGap], [Entry | Done]).

%% Of the messages before the start, drops the notes that have ended and all poly pressure.
in_effect_at_start(Messages) ->
    Releases = [decode(Release) || Release <- midiio_nif:releases_after(Messages)],
    Held = [{Channel, Key} || {note_off, Channel, Key, _} <- Releases],
    keep_held_notes(lists:reverse([decode(Message) || Message <- Messages]), Held, []).

%% Goes backwards in time, because the last note-on of a key that is held is the one that counts.
keep_held_notes([], _, Kept) ->
    Kept;
keep_held_notes([{note_on, Channel, Key, Velocity} = Note | Rest], Held, Kept) when Velocity > 0 ->
    case lists:member({Channel, Key}, Held) of
        true -> keep_held_notes(Rest, lists:delete({Channel, Key}, Held), [Note | Kept]);
        false -> keep_held_notes(Rest, Held, Kept)
    end;
keep_held_notes([{Kind, _, _, _} | Rest], Held, Kept) when
    Kind =:= note_on; Kind =:= note_off; Kind =:= poly_pressure
->
    keep_held_notes(Rest, Held, Kept);
keep_held_notes([Setting | Rest], Held, Kept) ->
    keep_held_notes(Rest, Held, [Setting | Kept]).

%% Empty text events divide a pause that is too long for a file.
pad_long_pauses([], _) ->
    [];
pad_long_pauses([{Tick, _} | _] = Events, Previous) when Tick - Previous > ?MAX_DELTA_TICKS ->
    Padding = Previous + ?MAX_DELTA_TICKS,
    [{Padding, {text, <<>>}} | pad_long_pauses(Events, Padding)];
pad_long_pauses([{Tick, _} = Event | Rest], _) ->
    [Event | pad_long_pauses(Rest, Tick)].

decode(Message) ->
    {ok, Term} = midiio_message:decode(Message),
    Term.
