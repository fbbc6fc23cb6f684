%% @private The `show' command, which describes a MIDI file or a .syx file, or draws a song. The
%% contents decide which of the two a file is. All lists have a limit, so that a huge file makes no
%% huge output.
-module(midiio_cli_show).

-export([run/2]).

-import(midiio_cli_format, [count/2]).
-import(midiio_cli_terminal, [fail/2]).

-include("midiio_cli_song.hrl").

%% This is also the limit of a song's file.
-define(MAX_FILE_BYTES, (256 bsl 20)).
%% A list within one line has at most this many items.
-define(MAX_ITEMS, 8).
-define(MAX_WARNINGS_OF_A_KIND, 5).
-define(PREVIEW_BYTES, 10).
-define(MICROSECONDS_PER_MINUTE, 60_000_000).

-spec run([string()], midiio_cli:flags()) -> ok.
run([File], Flags) ->
    Read = reader(File),
    Work = fun() -> describe(Read(), File, Flags) end,
    case midiio_cli_terminal:run_interruptibly(Work, fun() -> ok end) of
        {done, {Lines, Notices, Outcome}} ->
            Notify = fun(Notice) -> midiio_cli_terminal:inform("~ts: ~ts", [File, Notice]) end,
            lists:foreach(Notify, Notices),
            lists:foreach(fun(Line) -> midiio_cli_terminal:print("~ts", [Line]) end, Lines),
            conclude(Outcome, File);
        interrupted ->
            midiio_cli_terminal:exit_interrupted()
    end.

%% Only the main process can read the standard input. A file is read later, because it may be a pipe
%% that blocks.
reader(File) when File =:= "-"; File =:= "/dev/stdin" ->
    case midiio_cli_terminal:read_input() of
        Contents when byte_size(Contents) > ?MAX_FILE_BYTES -> fun() -> {error, efbig} end;
        Contents -> fun() -> {ok, Contents} end
    end;
reader(File) ->
    fun() -> midiio_disk:read(File, ?MAX_FILE_BYTES) end.

conclude(ok, _) ->
    ok;
conclude({failed, Why}, File) ->
    midiio_cli_terminal:flush(),
    fail("~ts: ~ts", [File, Why]).

%% Returns the lines for the standard output, those for the standard error, and the outcome.
describe({error, efbig}, _, _) ->
    failure("it is larger than 256 MiB");
describe({error, Reason}, _, _) ->
    failure(midiio:format_error(Reason));
describe({ok, <<>>}, _, _) ->
    failure("it is empty");
describe({ok, Contents}, File, Flags) ->
    case {midiio_nif:decode_score(Contents), Flags} of
        {{ok, Score, Warnings}, #{svg := true}} ->
            Song = midiio_cli_song:summarize(Score),
            {midiio_cli_piano_roll:draw(Song, filename:basename(File)), warnings(Warnings), ok};
        {{ok, Score, Warnings}, #{}} ->
            {song_lines(midiio_cli_song:summarize(Score)) ++ warning_lines(Warnings), [], ok};
        {{error, {not_midi, _}}, #{svg := true}} ->
            failure("--svg draws a MIDI file, and this is not one");
        {{error, {not_midi, _}}, #{}} ->
            describe_syx(midiio_nif:summarize_syx(Contents, ?MAX_ROWS));
        {{error, Reason}, _} ->
            failure(midiio:format_error(Reason))
    end.

failure(Why) -> {[], [], {failed, Why}}.

%%% Songs

song_lines(#song{track_count = TrackCount, marker_count = MarkerCount} = Song) ->
    Tracks = lists:map(fun track_row/1, Song#song.tracks),
    Channels = lists:map(fun channel_row/1, lists:sort(maps:to_list(Song#song.channels))),
    Markers = [marker_row(Marker, Song) || Marker <- Song#song.markers],
    align([[Label, Text] || {Label, Text} <- facts(Song), iolist_size(Text) > 0]) ++
        table(["track", "events", "notes", "channels", "name"], Tracks, TrackCount) ++
        table(["channel", "notes", "range", "programs"], Channels, length(Channels)) ++
        table(["time", "bar", "marker"], Markers, MarkerCount).

%% A fact whose text is empty is not printed.
facts(#song{score = Score} = Song) ->
    Length = midiio_cli_format:time(midiio_nif:score_duration(Score)),
    Notes = lists:sum([Count || #channel{notes = Count} <- maps:values(Song#song.channels)]),
    Others = [
        count(Count, Noun)
     || {Count, Noun} <- [
            {Song#song.sysex_count, "SysEx message"}, {Song#song.lyric_count, "lyric"}
        ],
        Count > 0
    ],
    [
        {"format", format(Song#song.format)},
        {"contents", items([count(Song#song.track_count, "track"), count(Notes, "note") | Others])},
        {"length", [Length, ", ", count(midiio_cli_song:bar_count(Song), "bar")]},
        {"division", division(Song#song.division)},
        {"tempo", tempos(Song)},
        {"meter", items_in_order(fun time_signature/1, Song#song.time_signatures)},
        {"key", items_in_order(fun key/1, Song#song.keys)},
        {"copyright", Song#song.copyright}
    ].

format(0) -> "0 (a single track)";
format(1) -> "1 (tracks play together)";
format(2) -> "2 (tracks play one after another)".

division({smpte, 29, Ticks}) -> smpte_division("29.97", Ticks);
division({smpte, Frames, Ticks}) -> smpte_division(integer_to_list(Frames), Ticks);
division(Ticks) -> [count(Ticks, "tick"), " a quarter note"].

smpte_division(Frames, Ticks) ->
    ["SMPTE, ", Frames, " frames a second, ", count(Ticks, "tick"), " a frame"].

tempos(#song{start_tempo = Start, tempo_range = none}) ->
    [tempo(Start), " beats a minute, by default"];
tempos(#song{start_tempo = Start, tempo_range = {Start, Start}}) ->
    [tempo(Start), " beats a minute"];
tempos(#song{start_tempo = Start, tempo_range = {Fastest, Slowest}, tempo_count = Count}) ->
    Range = lists:join(" to ", lists:uniq([tempo(Slowest), tempo(Fastest)])),
    [tempo(Start), " beats a minute at the start; ", count(Count, "tempo event"), " of ", Range].

%% A quarter note can last 0 microseconds.
tempo(0) -> "infinite";
tempo(Microseconds) -> decimal(?MICROSECONDS_PER_MINUTE / Microseconds).

time_signature({Numerator, Denominator}) -> io_lib:format("~B/~B", [Numerator, Denominator]).

%% The tonics are in the order of the circle of fifths, where C major has no sharps or flats, and
%% A minor is three steps further.
key({Sharps, Mode}) ->
    Tonics = string:lexemes("Cb Gb Db Ab Eb Bb F C G D A E B F# C# G# D# A#", " "),
    case Mode of
        major -> [lists:nth(Sharps + 8, Tonics), " major"];
        minor -> [lists:nth(Sharps + 11, Tonics), " minor"]
    end.

track_row(#track{number = Number, events = Events, notes = Notes, name = Name} = Track) ->
    Channels = [integer_to_list(N + 1) || N <- lists:sort(maps:keys(Track#track.channels))],
    [Number, Events, Notes, lists:join(",", Channels), Name].

channel_row({Number, #channel{notes = Notes, programs = Programs} = Channel}) ->
    Describe = fun(Program) ->
        [integer_to_list(Program), " (", midiio_cli_names:program(Number, Program), ")"]
    end,
    [Number + 1, Notes, range(Channel), items_in_order(Describe, Programs)].

range(#channel{notes = 0}) ->
    "";
range(#channel{lowest = Lowest, highest = Highest}) ->
    [midiio_message:note_name(Lowest), " to ", midiio_message:note_name(Highest)].

marker_row({Tick, Text}, Song) ->
    #{time := Time, bar := Bar, beat_in_bar := Beat} = midiio_cli_song:locate(Song, Tick),
    [midiio_cli_format:time(Time), [integer_to_list(Bar), ":", decimal(Beat)], Text].

%%% SysEx

describe_syx({[], 0, _, [{unterminated_sysex, _} | _] = Damage}) ->
    {warning_lines(Damage), [], {failed, "it holds no whole SysEx"}};
describe_syx({[], 0, _, []}) ->
    failure("it holds no SysEx");
describe_syx({[], 0, _, [First | _]}) ->
    failure(["it is not a MIDI file, and as a .syx file, ", midiio:format_error(First)]);
describe_syx({Messages, Count, Bytes, Damage}) ->
    Rows = lists:map(fun sysex_row/1, lists:enumerate(Messages)),
    Lines =
        [[count(Count, "SysEx message"), ", ", count(Bytes, "byte")]] ++
            table(["message", "bytes", "manufacturer", "contents"], Rows, Count) ++
            warning_lines(Damage),
    case Damage of
        [] -> {Lines, [], ok};
        [_ | _] -> {Lines, [], {failed, "it is damaged, and only its whole messages are listed"}}
    end.

sysex_row({Number, Message}) ->
    [Number, byte_size(Message), manufacturer(Message), sysex_contents(Message)].

%% An id is one byte, or three if the first is 0. The last byte of a message is its F7.
manufacturer(<<_, 0, Rest:2/binary, _, _/binary>>) -> manufacturer_name(<<0, Rest/binary>>);
manufacturer(<<_, Id, _, _/binary>>) when Id > 0 -> manufacturer_name(<<Id>>);
manufacturer(_) -> "none".

manufacturer_name(Id) ->
    case midiio_cli_names:manufacturer(Id) of
        {ok, Name} -> [midiio_cli_format:hex(Id), " (", Name, ")"];
        error -> midiio_cli_format:hex(Id)
    end.

%% The version in an identity reply can have any length, so a long message is never decoded.
sysex_contents(Message) ->
    case byte_size(Message) =< ?MAX_TEXT_CHARS andalso midiio_sysex_universal:decode(Message) of
        {ok, _} -> midiio_cli_format:message(Message);
        _ -> midiio_cli_format:hex_preview(Message, ?PREVIEW_BYTES)
    end.

%%% Warnings

warning_lines(Damage) -> [["warning: ", Warning] || Warning <- warnings(Damage)].

%% The readers stop listing damage at a limit, so there may be more than they tell.
warnings(Damage) ->
    lists:flatmap(
        fun(Kind) ->
            OfKind = [midiio:format_error(Fault) || {Other, _} = Fault <- Damage, Other =:= Kind],
            case length(OfKind) - ?MAX_WARNINGS_OF_A_KIND of
                More when More > 0 ->
                    Summary = ["and at least ", integer_to_list(More), " more of that kind"],
                    lists:sublist(OfKind, ?MAX_WARNINGS_OF_A_KIND) ++ [Summary];
                _ ->
                    OfKind
            end
        end,
        lists:uniq([Kind || {Kind, _} <- Damage])
    ).

%%% Layout

%% `Total' is the number of rows that the table would have without a limit.
table(_, [], _) -> [];
table(Headings, Rows, Total) -> ["" | align([Headings | Rows])] ++ omitted(Total - length(Rows)).

omitted(0) -> [];
omitted(Count) -> [["and ", integer_to_list(Count), " more"]].

%% A cell is a text or an integer. Only the last column has text from the file, so only it can have
%% characters of another width.
align(Rows) ->
    Texts = [lists:map(fun cell_text/1, Row) || Row <- Rows],
    Widths = [
        lists:max([byte_size(lists:nth(Column, Row)) || Row <- Texts])
     || Column <- lists:seq(1, length(hd(Texts)))
    ],
    [
        string:trim(lists:join("  ", lists:zipwith(fun string:pad/2, Row, Widths)), trailing)
     || Row <- Texts
    ].

cell_text(Number) when is_integer(Number) -> integer_to_binary(Number);
cell_text(Text) -> iolist_to_binary(Text).

items_in_order(Describe, FirstTicks) ->
    items(lists:map(Describe, midiio_cli_song:in_order(FirstTicks))).

items(Items) ->
    Shown = lists:sublist(Items, ?MAX_ITEMS),
    lists:join(", ", Shown ++ omitted(length(Items) - length(Shown))).

%% Formats a number with up to two decimals.
decimal(Number) ->
    Text = float_to_list(Number, [{decimals, 2}]),
    string:trim(string:trim(Text, trailing, "0"), trailing, ".").
