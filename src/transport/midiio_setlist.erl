%% @private The songs that a player is to play after the present one, and the rules for when each
%% begins and how it is looped.
-module(midiio_setlist).

-export([new/0, size/1, add/4, drop_next_loop/1, arrange_whole/2]).
-export([append_to/4, forget_starts/1, take_begun/2, take_next/2]).

-export_type([setlist/0, song/0]).

-define(MAX_SONGS, 256).

-type song() :: {midiio_score:score(), Warnings :: [midiio_file:damage()]}.
-type arrangement() :: midiio_arrangement:arrangement().

-record(entry, {
    moment :: next_loop | at_end,
    %% The whole song, with no loop. Its id stays the same each time the song is appended.
    arrangement :: arrangement(),
    warnings :: [midiio_file:damage()],
    %% If the song is on the timeline: where it begins, and the arrangement that it follows.
    start = none :: {midiio_arrangement:place(), arrangement()} | none
}).

-opaque setlist() :: [#entry{}].

-spec new() -> setlist().
new() -> [].

-spec size(setlist()) -> non_neg_integer().
size(Setlist) -> length(Setlist).

%% A song for the next turn of the loop goes first, and replaces any other that was waiting for it.
-spec add(song(), next_loop | at_end, Playing :: arrangement(), setlist()) ->
    {ok, setlist()} | {error, setlist_full} | midiio_arrangement:error().
add({Score, Warnings}, next_loop, Playing, Setlist) ->
    Entry = #entry{moment = next_loop, arrangement = whole(Score), warnings = Warnings},
    case take_over_loop(Entry, Playing) of
        {ok, _} -> {ok, [Entry | drop_next_loop(Setlist)]};
        {error, _} = Error -> Error
    end;
add({Score, Warnings}, at_end, _, Setlist) when length(Setlist) < ?MAX_SONGS ->
    {ok, Setlist ++ [#entry{moment = at_end, arrangement = whole(Score), warnings = Warnings}]};
add(_, at_end, _, _) ->
    {error, setlist_full}.

-spec drop_next_loop(setlist()) -> setlist().
drop_next_loop(Setlist) -> [Entry || #entry{moment = at_end} = Entry <- Setlist].

%% Arranges a song to follow another. A loop of the whole song carries over, but a stretch does not.
-spec arrange_whole(midiio_score:score(), Playing :: arrangement()) -> arrangement().
arrange_whole(Score, Playing) -> repeat_like(Playing, whole(Score)).

whole(Score) ->
    {ok, Arrangement} = midiio_arrangement:new(Score, #{from => 0, loop => false}),
    Arrangement.

repeat_like(Playing, Whole) ->
    IsRepeated = midiio_arrangement:loop_option(Playing) =:= true,
    {ok, Arrangement} = midiio_arrangement:set_loop(IsRepeated, Whole),
    Arrangement.

take_over_loop(#entry{arrangement = Whole}, Playing) ->
    case midiio_arrangement:loop(Playing) of
        none -> {ok, Whole};
        {_, _} -> midiio_arrangement:arrange_like(Playing, Whole)
    end.

%% Appends the songs to a running timeline, the first of them after the given turn.
-spec append_to(midiio:time(), midiio_arrangement:turn(), midiio_timeline:timeline(), setlist()) ->
    {midiio_timeline:timeline(), setlist()}.
append_to(_, _, Timeline, []) ->
    {Timeline, []};
append_to(Now, Turn, Timeline, [Entry | Rest] = Setlist) ->
    Playing = midiio_timeline:arrangement(Turn, Timeline),
    case arrange(Entry, Playing) of
        {ok, Arrangement} ->
            Place = {Turn + 1, entry_position(Arrangement)},
            Longer = midiio_timeline:append_song(Now, Place, Arrangement, Timeline),
            {Longest, Appended} = append_to(Now, Turn + 1, Longer, Rest),
            {Longest, [Entry#entry{start = {Place, Playing}} | Appended]};
        wait ->
            {Timeline, forget_starts(Setlist)}
    end.

arrange(#entry{moment = next_loop, arrangement = Whole} = Entry, Playing) ->
    case take_over_loop(Entry, Playing) of
        {ok, _} = Arranged -> Arranged;
        %% The loop has been changed since, to one that this song lacks.
        {error, _} -> {ok, Whole}
    end;
arrange(#entry{moment = at_end, arrangement = Whole}, Playing) ->
    case midiio_arrangement:loop_option(Playing) of
        %% While a stretch is repeated, the song's end never comes.
        {_, _} -> wait;
        _ -> {ok, repeat_like(Playing, Whole)}
    end.

entry_position(Arrangement) ->
    case midiio_arrangement:loop(Arrangement) of
        {From, _} -> From;
        none -> 0
    end.

%% Removes the song that would follow the present turn. Returns its arrangement, the position at
%% which it begins, and its warnings.
-spec take_next(Playing :: arrangement(), setlist()) ->
    {arrangement(), midiio_arrangement:position(), [midiio_file:damage()], setlist()} | none.
take_next(_, []) ->
    none;
take_next(Playing, [#entry{warnings = Warnings} = Entry | Rest]) ->
    case arrange(Entry, Playing) of
        {ok, Next} -> {Next, entry_position(Next), Warnings, forget_starts(Rest)};
        wait -> none
    end.

%% Notes that none of the songs is on the timeline.
-spec forget_starts(setlist()) -> setlist().
forget_starts(Setlist) -> [Entry#entry{start = none} || Entry <- Setlist].

%% Removes the first song if it has begun by this turn. Returns where it began, the arrangement that
%% it followed, and its warnings.
-spec take_begun(midiio_arrangement:turn(), setlist()) ->
    {midiio_arrangement:place(), arrangement(), [midiio_file:damage()], setlist()} | none.
take_begun(Turn, [#entry{start = {{FirstTurn, _} = Place, Previous}} = Entry | Rest]) when
    FirstTurn =< Turn
->
    {Place, Previous, Entry#entry.warnings, Rest};
take_begun(_, _) ->
    none.
