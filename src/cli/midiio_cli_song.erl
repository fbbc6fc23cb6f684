%% @private Summarises a song for the `show' command. The song stays in the NIF as a score, and its
%% events become terms a few at a time, so the summary of even the largest song is small.
-module(midiio_cli_song).

-export([summarize/1, fold_track/4, in_order/1, locate/2, bar_count/1]).

-export_type([song/0, first_ticks/1]).

-include("midiio_cli_song.hrl").

-define(EVENTS_PER_CALL, 4096).
%% The type of the meta event.
-define(TIME_SIGNATURE, 16#58).

-type song() :: #song{}.
%% Maps each value that occurs in the song to the tick at which it first does.
-type first_ticks(Value) :: #{Value => non_neg_integer()}.

-spec summarize(midiio_score:score()) -> song().
summarize(Score) ->
    {Format, Division, TrackCount, EndTick} = midiio_nif:score_header(Score),
    Empty = #song{
        score = Score,
        format = Format,
        division = Division,
        track_count = TrackCount,
        end_tick = EndTick
    },
    Song = lists:foldl(fun add_track/2, Empty, lists:seq(1, TrackCount)),
    Song#song{
        tracks = lists:reverse(Song#song.tracks),
        markers = lists:reverse(keep_earliest(Song#song.markers))
    }.

%% Folds over the events of a track. Their ticks count from the start of the song, also in format 2.
-spec fold_track(
    fun(({non_neg_integer(), midiio_file:event()}, State) -> State), State, song(), pos_integer()
) -> State.
fold_track(Fun, State, #song{score = Score}, Track) -> fold_from(0, Fun, State, Score, Track).

fold_from(First, Fun, State, Score, Track) ->
    Events = midiio_nif:score_track_events(Score, Track, First, ?EVENTS_PER_CALL),
    Next = lists:foldl(Fun, State, Events),
    case length(Events) of
        ?EVENTS_PER_CALL -> fold_from(First + ?EVENTS_PER_CALL, Fun, Next, Score, Track);
        _ -> Next
    end.

%% Returns the values in the order in which they first occur.
-spec in_order(first_ticks(Value)) -> [Value].
in_order(FirstTicks) ->
    [Value || {Value, _} <- lists:keysort(2, lists:sort(maps:to_list(FirstTicks)))].

-spec locate(song(), Tick :: non_neg_integer()) -> midiio_score:location().
locate(#song{score = Score}, Tick) ->
    {ok, Location} = midiio_score:locate(Score, {tick, Tick}),
    Location.

%% A bar counts if the song has at least one tick of it.
-spec bar_count(song()) -> non_neg_integer().
bar_count(#song{end_tick = 0}) -> 0;
bar_count(#song{end_tick = EndTick} = Song) -> maps:get(bar, locate(Song, EndTick - 1)).

add_track(Number, Song) ->
    AddEvent = fun({Tick, Event}, {#track{events = Events} = TrackSoFar, SongSoFar}) ->
        Counted = TrackSoFar#track{events = Events + 1},
        {add_to_track(Event, Counted), add_to_song(Event, Tick, SongSoFar)}
    end,
    {Track, Added} = fold_track(AddEvent, {#track{number = Number}, Song}, Song, Number),
    case Number =< ?MAX_ROWS of
        true -> Added#song{tracks = [Track | Added#song.tracks]};
        false -> Added
    end.

add_to_track({track_name, Name}, #track{name = <<>>} = Track) ->
    Track#track{name = shorten(Name)};
add_to_track({note_on, Channel, _, Velocity}, #track{notes = Notes} = Track) when Velocity > 0 ->
    Track#track{notes = Notes + 1, channels = maps:put(Channel, true, Track#track.channels)};
add_to_track(Event, #track{channels = Channels} = Track) ->
    case channel(Event) of
        none -> Track;
        Channel -> Track#track{channels = Channels#{Channel => true}}
    end.

add_to_song({tempo, Tempo}, 0, Song) ->
    add_tempo(Tempo, Song#song{start_tempo = Tempo});
add_to_song({tempo, Tempo}, _, Song) ->
    add_tempo(Tempo, Song);
add_to_song({time_signature, Beats, Unit, _, _}, Tick, #song{time_signatures = Seen} = Song) ->
    Song#song{time_signatures = add_occurrence({Beats, Unit}, Tick, Seen)};
%% Some programs write a time signature of the wrong length, and the bars follow that too.
add_to_song({meta, ?TIME_SIGNATURE, <<Beats, Power, _/binary>>}, Tick, Song) when Power < 32 ->
    add_to_song({time_signature, Beats, 1 bsl Power, 0, 0}, Tick, Song);
add_to_song({key_signature, Sharps, Mode}, Tick, #song{keys = Seen} = Song) ->
    Song#song{keys = add_occurrence({Sharps, Mode}, Tick, Seen)};
add_to_song({copyright, Text}, _, #song{copyright = <<>>} = Song) ->
    Song#song{copyright = shorten(Text)};
add_to_song({Kind, _}, _, #song{sysex_count = Count} = Song) when
    Kind =:= sysex; Kind =:= sysex_start
->
    Song#song{sysex_count = Count + 1};
add_to_song({lyric, _}, _, #song{lyric_count = Count} = Song) ->
    Song#song{lyric_count = Count + 1};
add_to_song({marker, Text}, Tick, #song{marker_count = Count, markers = Markers} = Song) ->
    Kept =
        case Count rem ?MAX_ROWS of
            0 -> keep_earliest(Markers);
            _ -> Markers
        end,
    Song#song{marker_count = Count + 1, markers = [{Tick, shorten(Text)} | Kept]};
add_to_song(Event, Tick, #song{channels = Channels} = Song) ->
    case channel(Event) of
        none ->
            Song;
        Number ->
            Channel = add_to_channel(Event, Tick, maps:get(Number, Channels, #channel{})),
            Song#song{channels = Channels#{Number => Channel}}
    end.

add_to_channel({note_on, _, Note, Velocity}, _, Channel) when Velocity > 0 ->
    #channel{notes = Notes, lowest = Lowest, highest = Highest} = Channel,
    Channel#channel{notes = Notes + 1, lowest = min(Lowest, Note), highest = max(Highest, Note)};
add_to_channel({program_change, _, Program}, Tick, #channel{programs = Seen} = Channel) ->
    Channel#channel{programs = add_occurrence(Program, Tick, Seen)};
add_to_channel(_, _, Channel) ->
    Channel.

add_tempo(Tempo, #song{tempo_range = none} = Song) ->
    Song#song{tempo_count = 1, tempo_range = {Tempo, Tempo}};
add_tempo(Tempo, #song{tempo_count = Count, tempo_range = {Fastest, Slowest}} = Song) ->
    Song#song{tempo_count = Count + 1, tempo_range = {min(Fastest, Tempo), max(Slowest, Tempo)}}.

add_occurrence(Value, Tick, FirstTicks) ->
    FirstTicks#{Value => min(Tick, maps:get(Value, FirstTicks, Tick))}.

%% Both lists have the latest marker first. Markers with equal ticks keep their order.
keep_earliest(Markers) ->
    lists:reverse(lists:sublist(lists:keysort(1, lists:reverse(Markers)), ?MAX_ROWS)).

channel({Kind, Channel, _, _}) when
    Kind =:= note_on; Kind =:= note_off; Kind =:= poly_pressure; Kind =:= control_change
->
    Channel;
channel({Kind, Channel, _}) when
    Kind =:= program_change; Kind =:= channel_pressure; Kind =:= pitch_bend
->
    Channel;
channel(_) ->
    none.

shorten(Text) -> midiio_cli_text:shorten(Text, ?MAX_TEXT_CHARS).
