%% @private Draws a song as a piano roll in SVG, with a colour for each channel. Ticks run from left
%% to right, so bars of one time signature are equally wide whatever the tempo.
%%
%% The roll is a grid with a row for each key and a fixed number of columns. The notes of a key and
%% a channel are the bits of one integer, with a bit for each column. Notes that share a column
%% merge, so the size of the picture has a limit however many notes the song has.
-module(midiio_cli_piano_roll).

-export([draw/2]).

-import(midiio_cli_text, [xml/1]).

-include("midiio_cli_song.hrl").

%% These lengths are in pixels.
-define(WIDTH, 1280).
-define(LEFT, 50).
-define(TOP, 80).
-define(ROLL_WIDTH, 1200).
-define(ROW_HEIGHT, 8).
-define(LEGEND_TOP_MARGIN, 44).
-define(LEGEND_ITEM_WIDTH, 240).
-define(LEGEND_ITEM_HEIGHT, 20).
-define(MIN_BAR_LABEL_SPACING, 60).
%% A character of a label is at most about this wide.
-define(CHARACTER_WIDTH, 7).

%% The grid is finer than the pixels, so that zooming in shows more.
-define(COLUMNS_PER_PIXEL, 4).
-define(COLUMNS, (?ROLL_WIDTH * ?COLUMNS_PER_PIXEL)).
-define(MAX_BAR_LABELS, 16).
-define(MIN_MARKER_LABEL_CHARS, 5).
-define(LEGEND_ITEMS_PER_ROW, (?ROLL_WIDTH div ?LEGEND_ITEM_WIDTH)).
-define(KEYS_PER_OCTAVE, 12).
-define(MIDDLE_C, 60).

%% Returns the lines of an SVG document.
-spec draw(midiio_cli_song:song(), FileName :: string()) -> [iodata()].
draw(Song, FileName) ->
    Channels = [
        Item
     || {_, #channel{notes = Notes}} = Item <- lists:sort(maps:to_list(Song#song.channels)),
        Notes > 0
    ],
    Keys = keys([Channel || {_, Channel} <- Channels]),
    Bottom = ?TOP + length(Keys) * ?ROW_HEIGHT,
    LegendRows = ceil(length(Channels) / ?LEGEND_ITEMS_PER_ROW),
    Height = Bottom + ?LEGEND_TOP_MARGIN + LegendRows * ?LEGEND_ITEM_HEIGHT,
    lists:append([
        header(title(Song, FileName), Height),
        lists:flatmap(fun key_row/1, number_from_zero(Keys)),
        bar_lines(Song, Bottom),
        notes(Song, Keys),
        markers([{x(Tick, Song), Text} || {Tick, Text} <- Song#song.markers], Bottom),
        lists:flatmap(fun(Item) -> legend_item(Item, Bottom) end, number_from_zero(Channels)),
        ["</svg>"]
    ]).

%% Returns the keys from top to bottom. They are whole octaves, so that every C has a label.
keys([]) ->
    keys([#channel{lowest = ?MIDDLE_C, highest = ?MIDDLE_C}]);
keys(Channels) ->
    Lowest = lists:min([Key || #channel{lowest = Key} <- Channels]),
    Highest = lists:max([Key || #channel{highest = Key} <- Channels]),
    Top = min(127, c_below(Highest) + ?KEYS_PER_OCTAVE - 1),
    lists:seq(Top, c_below(Lowest), -1).

c_below(Key) -> Key - Key rem ?KEYS_PER_OCTAVE.

number_from_zero(List) -> lists:zip(lists:seq(0, length(List) - 1), List).

%% By convention, the name of the first track is that of the song.
title(#song{tracks = [#track{name = Name} | _]}, FileName) when Name =/= <<>> ->
    [FileName, ": ", Name];
title(_, FileName) ->
    FileName.

header(Title, Height) ->
    Size = [{width, ?WIDTH}, {height, Height}],
    Root = [
        {xmlns, "http://www.w3.org/2000/svg"},
        {viewBox, io_lib:format("0 0 ~B ~B", [?WIDTH, Height])},
        {'font-family', "sans-serif"},
        {'font-size', 12}
    ],
    [
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?>",
        ["<svg", attributes(Root ++ Size), ">"],
        text_element(title, [], Title),
        empty_element(rect, [{fill, "white"} | Size]),
        text_element(text, [{x, ?LEFT}, {y, 26}, {'font-size', 16}], Title)
    ].

%%% The background

key_row({Row, Key}) ->
    Y = ?TOP + Row * ?ROW_HEIGHT,
    Bottom = Y + ?ROW_HEIGHT,
    case Key rem ?KEYS_PER_OCTAVE of
        0 ->
            Place = [{x, ?LEFT - 6}, {y, Bottom}, {'text-anchor', "end"}],
            [
                rectangle(?LEFT, Bottom - 1, ?ROLL_WIDTH, 1, "#cccccc"),
                text_element(text, Place, midiio_message:note_name(Key))
            ];
        Black when Black =:= 1; Black =:= 3; Black =:= 6; Black =:= 8; Black =:= 10 ->
            [rectangle(?LEFT, Y, ?ROLL_WIDTH, ?ROW_HEIGHT, "#f3f3f3")];
        _ ->
            []
    end.

%% A long song gets a line only for every second, fourth or eighth bar, and so on. Each line has the
%% bar's number above it, and its time below it.
bar_lines(#song{score = Score} = Song, Bottom) ->
    Count = max(1, midiio_cli_song:bar_count(Song)),
    Starts = [
        {x(Tick, Song), Bar, Time}
     || Bar <- lists:seq(1, Count, bar_step(Count, 1)),
        {ok, #{tick := Tick, time := Time}} <- [midiio_score:locate(Score, {bar, Bar})]
    ],
    lists:flatmap(
        fun({X, Bar, Time}) ->
            [
                rectangle(X, ?TOP - 16, 1, Bottom - ?TOP + 32, "#cccccc"),
                text_element(text, [{x, X + 4}, {y, ?TOP - 6}], ["bar ", integer_to_list(Bar)]),
                text_element(text, [{x, X + 4}, {y, Bottom + 15}], midiio_cli_format:time(Time))
            ]
        end,
        spread_out(Starts)
    ).

bar_step(Count, Step) when Count =< Step * ?MAX_BAR_LABELS -> Step;
bar_step(Count, Step) -> bar_step(Count, 2 * Step).

%% Leaves out the bars whose labels would overlap the one before, or the edge of the picture.
spread_out([{X, _, _} | _]) when X + ?MIN_BAR_LABEL_SPACING > ?WIDTH ->
    [];
spread_out([{X, _, _} = Bar, {NextX, _, _} | Rest]) when NextX - X < ?MIN_BAR_LABEL_SPACING ->
    spread_out([Bar | Rest]);
spread_out([Bar | Rest]) ->
    [Bar | spread_out(Rest)];
spread_out([]) ->
    [].

%% Each marker has a line, and as much of its text as fits before the next one.
markers([], _) ->
    [];
markers([{X, Text} | Rest], Bottom) ->
    NextX =
        case Rest of
            [{Next, _} | _] -> Next;
            [] -> ?WIDTH
        end,
    Line = rectangle(X, ?TOP - 36, 1, Bottom - ?TOP + 36, "#b00020"),
    case (NextX - X - 4) div ?CHARACTER_WIDTH of
        Space when Space >= ?MIN_MARKER_LABEL_CHARS ->
            Place = [{x, X + 4}, {y, ?TOP - 26}, {fill, "#b00020"}],
            Label = text_element(text, Place, midiio_cli_text:shorten(Text, Space)),
            [Line, Label | markers(Rest, Bottom)];
        _ ->
            [Line | markers(Rest, Bottom)]
    end.

legend_item({Index, {Number, #channel{programs = Programs}}}, Bottom) ->
    X = ?LEFT + Index rem ?LEGEND_ITEMS_PER_ROW * ?LEGEND_ITEM_WIDTH,
    Y = Bottom + ?LEGEND_TOP_MARGIN + Index div ?LEGEND_ITEMS_PER_ROW * ?LEGEND_ITEM_HEIGHT,
    Instrument =
        case {midiio_cli_song:in_order(Programs), midiio_cli_names:drum_channel()} of
            {[First | _], _} -> [": ", midiio_cli_names:program(Number, First)];
            {[], Number} -> [": ", midiio_cli_names:program(Number, 0)];
            {[], _} -> ""
        end,
    Label = ["channel ", integer_to_list(Number + 1), Instrument],
    Swatch = rectangle(X, Y - 10, 12, 12, colour(Number)),
    [Swatch, text_element(text, [{x, X + 18}, {y, Y}], Label)].

%% The drums are grey.
colour(Channel) ->
    element(Channel + 1, {
        "#1f6fd0", "#e8590c", "#2b9a3e", "#d6246e", "#7a44d6", "#0aa5b8", "#c9a000", "#8a5326",
        "#17307a", "#909090", "#f58bc0", "#84c419", "#0b5d46", "#7fb5f5", "#7d1230", "#202020"
    }).

%%% The notes

%% Returns a path for each key and channel. Where notes overlap, the lowest channel is drawn, and
%% the drums come last. The unit of a path is a column and a row.
notes(#song{track_count = TrackCount} = Song, Keys) ->
    AddTrack = fun(Track, Grid) ->
        AddEvent = fun(Event, State) -> add_event(Event, State, Song) end,
        {_, Added} = midiio_cli_song:fold_track(AddEvent, {#{}, Grid}, Song, Track),
        Added
    end,
    Grid = lists:foldl(AddTrack, #{}, lists:seq(1, TrackCount)),
    Drums = midiio_cli_names:drum_channel(),
    Channels = lists:delete(Drums, lists:seq(0, 15)) ++ [Drums],
    Transform = io_lib:format("translate(~B ~B) scale(~w ~B)", [
        ?LEFT, ?TOP, 1 / ?COLUMNS_PER_PIXEL, ?ROW_HEIGHT
    ]),
    Paths = [
        paths(Row, [{Channel, maps:get({Channel, Key}, Grid, 0)} || Channel <- Channels], 0)
     || {Row, Key} <- number_from_zero(Keys)
    ],
    Group = ["<g", attributes([{transform, Transform}, {'stroke-width', "0.9"}]), ">"],
    [Group | lists:append(Paths)] ++ ["</g>"].

%% `Sounding' maps a channel and a key to the tick of its last note-on and the number of its notes
%% that are on. A key is drawn until its last note ends, and each note-on begins a new stroke.
add_event({Tick, {note_on, Channel, Key, Velocity}}, {Sounding, Grid}, Song) when Velocity > 0 ->
    Id = {Channel, Key},
    case Sounding of
        #{Id := {Start, Count}} ->
            {Sounding#{Id := {Tick, Count + 1}}, add_stroke(Id, Start, Tick, Grid, Song)};
        #{} ->
            {Sounding#{Id => {Tick, 1}}, Grid}
    end;
add_event({Tick, {Kind, Channel, Key, _}}, {Sounding, Grid}, Song) when
    Kind =:= note_on; Kind =:= note_off
->
    Id = {Channel, Key},
    case Sounding of
        #{Id := {Start, 1}} -> {maps:remove(Id, Sounding), add_stroke(Id, Start, Tick, Grid, Song)};
        #{Id := {Start, Count}} -> {Sounding#{Id := {Start, Count - 1}}, Grid};
        #{} -> {Sounding, Grid}
    end;
add_event({Tick, end_of_track}, {Sounding, Grid}, Song) ->
    EndNote = fun(Id, {Start, _}, Drawn) -> add_stroke(Id, Start, Tick, Drawn, Song) end,
    {#{}, maps:fold(EndNote, Grid, Sounding)};
add_event(_, State, _) ->
    State.

%% A stroke ends up to a pixel early, which parts it from the next. It is at least a pixel long, so
%% that a drum's note, which often has no length, can be seen.
add_stroke(Id, StartTick, EndTick, Grid, Song) ->
    First = min(column(StartTick, Song), ?COLUMNS - ?COLUMNS_PER_PIXEL),
    Length = max(?COLUMNS_PER_PIXEL, column(EndTick, Song) - First - ?COLUMNS_PER_PIXEL),
    Bits = ((1 bsl Length) - 1) bsl First,
    Grid#{Id => maps:get(Id, Grid, 0) bor Bits}.

%% `Taken' has the columns of this row that earlier channels have filled.
paths(_, [], _) ->
    [];
paths(Row, [{Channel, Bits} | Rest], Taken) ->
    case Bits band bnot Taken of
        0 ->
            paths(Row, Rest, Taken);
        Visible ->
            Digits = string:reverse(integer_to_list(Visible, 2)),
            {match, Runs} = re:run(list_to_binary(Digits), "1+", [global]),
            Strokes = [io_lib:format("M~B ~B.5h~B", [X, Row, Length]) || [{X, Length}] <- Runs],
            Path = empty_element(path, [{stroke, colour(Channel)}, {d, Strokes}]),
            [iolist_to_binary(Path) | paths(Row, Rest, Taken bor Bits)]
    end.

column(Tick, #song{end_tick = EndTick}) -> min(?COLUMNS, Tick * ?COLUMNS div max(1, EndTick)).

x(Tick, Song) -> ?LEFT + column(Tick, Song) div ?COLUMNS_PER_PIXEL.

%%% XML

rectangle(X, Y, Width, Height, Colour) ->
    empty_element(rect, [{x, X}, {y, Y}, {width, Width}, {height, Height}, {fill, Colour}]).

empty_element(Name, Attributes) -> ["<", atom_to_list(Name), attributes(Attributes), "/>"].

text_element(Name, Attributes, Text) ->
    Tag = atom_to_list(Name),
    ["<", Tag, attributes(Attributes), ">", xml(Text), "</", Tag, ">"].

attributes(Attributes) ->
    [[" ", atom_to_list(Name), "=\"", attribute_value(Value), "\""] || {Name, Value} <- Attributes].

attribute_value(Number) when is_integer(Number) -> integer_to_list(Number);
attribute_value(Text) -> xml(Text).
