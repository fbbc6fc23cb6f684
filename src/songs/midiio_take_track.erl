%% @private Turns the messages and gaps of one input into the events of a track.
%%
%% In a pause, and before the start, the position stands still. Settings are kept, a note-off ends
%% its note where the pause began, and a note that is still held begins where the pause ends. Other
%% notes are left out, because they would have no length.
-module(midiio_take_track).

-export([events/3]).

%% The entries are in the order of their times. Everything is released at `End'. Also returns how
%% many notes were left out, apart from those before the first run.
-spec events([{midiio:time(), binary() | gap}], midiio:time(), midiio_take_map:take_map()) ->
    {midiio_file:track(), non_neg_integer()}.
events(Entries, End, Map) ->
    Timed = [{min(Time, End), Content} || {Time, Content} <- Entries],
    Messages = release_at_gaps(Timed ++ [{End, gap}], [], []),
    Parts = midiio_take_map:place(Messages, Map),
    {Events, {_, LeftOut}} = lists:mapfoldl(fun part_events/2, {#{}, 0}, Parts),
    {lists:append(Events), LeftOut}.

%% Replaces each gap by the releases for the messages since the gap before it. Both accumulators are
%% newest first.
release_at_gaps([], _, Done) ->
    lists:reverse(Done);
release_at_gaps([{Time, gap} | Rest], SinceGap, Done) ->
    Releases = midiio_nif:releases_after(lists:reverse(SinceGap)),
    release_at_gaps(Rest, [], lists:reverse([{Time, Release} || Release <- Releases], Done));
release_at_gaps([{_, Message} = Entry | Rest], SinceGap, Done) ->
    release_at_gaps(Rest, [Message | SinceGap], [Entry | Done]).

%% `Down' has the channels and keys of the notes that the track has begun and not ended.
part_events({running, Messages}, {Down, LeftOut}) ->
    Events = [{Tick, decode(Message)} || {Tick, Message} <- Messages],
    {Events, {lists:foldl(fun follow_keys/2, Down, Events), LeftOut}};
part_events({Kind, Stop, Resume, Messages}, {Down, LeftOut}) ->
    Terms = lists:map(fun decode/1, Messages),
    Releases = lists:map(fun decode/1, midiio_nif:releases_after(Messages)),
    Held = [Key || {off, Key} <- lists:map(fun classify/1, Releases)],
    {WithHeld, Count} = keep_held_notes(lists:reverse(Terms), Held, [], 0),
    Events = lists:keysort(1, place_in_pause(WithHeld, Down, Stop, Resume)),
    Counted =
        case Kind of
            paused -> LeftOut + Count;
            waiting -> LeftOut
        end,
    {Events, {lists:foldl(fun follow_keys/2, Down, Events), Counted}}.

%% Goes backwards in time, because the last note-on of a key that is held is the one that counts.
keep_held_notes([], _, Kept, LeftOut) ->
    {Kept, LeftOut};
keep_held_notes([Term | Rest], Held, Kept, LeftOut) ->
    case classify(Term) of
        {on, Key} ->
            case lists:member(Key, Held) of
                true -> keep_held_notes(Rest, lists:delete(Key, Held), [Term | Kept], LeftOut);
                false -> keep_held_notes(Rest, Held, Kept, LeftOut + 1)
            end;
        _ ->
            keep_held_notes(Rest, Held, [Term | Kept], LeftOut)
    end.

place_in_pause([], _, _, _) ->
    [];
place_in_pause([Term | Rest], Down, Stop, Resume) ->
    case classify(Term) of
        {on, _} ->
            [{Resume, Term} | place_in_pause(Rest, Down, Stop, Resume)];
        {off, Key} when is_map_key(Key, Down) ->
            [{Stop, Term} | place_in_pause(Rest, maps:remove(Key, Down), Stop, Resume)];
        setting ->
            [{Stop, Term} | place_in_pause(Rest, Down, Stop, Resume)];
        _ ->
            place_in_pause(Rest, Down, Stop, Resume)
    end.

follow_keys({_, Term}, Down) ->
    case classify(Term) of
        {on, Key} -> Down#{Key => true};
        {off, Key} -> maps:remove(Key, Down);
        _ -> Down
    end.

classify({note_on, Channel, Key, Velocity}) when Velocity > 0 -> {on, {Channel, Key}};
classify({Kind, Channel, Key, _}) when Kind =:= note_on; Kind =:= note_off -> {off, {Channel, Key}};
classify({poly_pressure, _, _, _}) -> pressure;
classify(_) -> setting.

decode(Message) ->
    {ok, Term} = midiio_message:decode(Message),
    Term.
