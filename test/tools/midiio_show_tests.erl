%% Tests `bin/midiio show', which needs no MIDI system.
-module(midiio_show_tests).
-include("../support/midiio_test.hrl").
-include_lib("xmerl/include/xmerl.hrl").

-import(midiio_test, [assert_contains/2]).

-define(HOSTILE, <<"</text><script>&\e]0;x\7\n", 16#9B/utf8, 16#202E/utf8, 16#FFFF/utf8, 16#E9>>).
-define(ESCAPED, "</text><script>&\\x{1B}]0;x\\x{7}\\x{A}\\x{9B}\\x{202E}\\x{FFFF}\\xE9").

show_test_() -> midiio_test:cases(?MODULE, [loopback]).

file(Contents) ->
    Path = filename:join(midiio_test:scratch_dir(), "file"),
    ok = file:write_file(Path, Contents),
    Path.

song(Format, Division, Tracks) ->
    midiio_file:encode(#{format => Format, division => Division, tracks => Tracks}).

%% Runs a shell command in which "$0" is the tool, and "$1" is a file with these contents.
shell(Command, Contents) ->
    Arguments = ["-c", Command, midiio_cli_tests:tool(), file(Contents)],
    {Status, Lines} = midiio_program:await_exit(midiio_program:start("sh", Arguments)),
    {Status, lists:map(fun unicode:characters_to_list/1, Lines)}.

show(Contents) -> shell("\"$0\" show \"$1\"", Contents).

%% The parser fails unless the picture is well-formed XML.
draw(Contents) ->
    {0, Lines} = shell("\"$0\" show --svg \"$1\" 2>/dev/null", Contents),
    Bytes = binary_to_list(unicode:characters_to_binary(lists:join("\n", Lines))),
    {#xmlElement{name = svg} = Svg, ""} = xmerl_scan:string(Bytes),
    Svg.

texts(Svg) ->
    [
        lists:append([Value || #xmlText{value = Value} <- Content])
     || #xmlElement{content = Content} <- xmerl_xpath:string("//text", Svg)
    ].

%% Each stroke is "MColumn Row.5hLength". The roll has 4,800 columns, and row 0 is its highest key.
strokes(Svg) -> [Value || #xmlAttribute{value = Value} <- xmerl_xpath:string("//path/@d", Svg)].

a_song_is_described_case(_) ->
    Conductor = [
        {0, {track_name, <<"Étude"/utf8>>}},
        {0, {tempo, 600000}},
        {0, {time_signature, 3, 4, 24, 8}},
        {0, {key_signature, -3, minor}},
        {0, {sysex, hex("7E7F0901")}},
        {384, {marker, <<"B">>}},
        {384, {tempo, 300000}}
    ],
    Band = [
        {0, {marker, <<"A">>}},
        {0, {program_change, 1, 33}},
        {0, {note_on, 1, 40, 90}},
        {96, {note_on, 1, 40, 0}},
        {96, {program_change, 1, 0}},
        {96, {note_on, 1, 61, 90}},
        {96, {control_change, 9, 7, 1}},
        {200, {sysex_start, <<1>>}},
        {201, {escape, <<2, 16#F7>>}},
        {576, {note_off, 1, 61, 0}}
    ],
    Expected = [
        "format    1 (tracks play together)",
        "contents  2 tracks, 2 notes, 2 SysEx messages",
        "length    0:03.000, 2 bars",
        "division  96 ticks a quarter note",
        "tempo     100 beats a minute at the start; 2 tempo events of 100 to 200",
        "meter     3/4",
        "key       C minor",
        "",
        "track  events  notes  channels  name",
        "1      8       0                Étude",
        "2      11      2      2,10",
        "",
        "channel  notes  range      programs",
        "2        2      E2 to C#4  33 (Fingered Bass), 0 (Acoustic Grand Piano)",
        "10       0",
        "",
        "time      bar  marker",
        "0:00.000  1:1  A",
        "0:02.400  2:2  B"
    ],
    ?assertEqual({0, Expected}, shell("\"$0\" show - <\"$1\"", song(1, 96, [Conductor, Band]))).

notes_are_drawn_where_they_sound_case(_) ->
    Track = [
        {0, {note_on, 0, 60, 1}},
        {96, {note_on, 0, 60, 1}},
        {96, {note_off, 0, 60, 0}},
        {192, {note_on, 0, 60, 0}},
        {192, {note_on, 1, 71, 1}},
        {384, {note_on, 9, 62, 1}}
    ],
    Svg = draw(song(0, 96, [Track])),
    ?assertEqual(["M2400 0.5h2396", "M4796 9.5h4", "M0 11.5h1196M1200 11.5h1196"], strokes(Svg)),
    ?assertEqual(
        ["file", "C4", "bar 1", "0:00.000", "channel 1", "channel 2", "channel 10: drums"],
        texts(Svg)
    ).

text_from_a_file_stays_text_case(_) ->
    Song = song(0, 96, [[{0, {Kind, ?HOSTILE}} || Kind <- [track_name, marker, copyright]]]),
    {0, Lines} = show(Song),
    ?assertMatch([_, _, _], [Line || Line <- Lines, lists:suffix(?ESCAPED, Line)]),
    Svg = draw(Song),
    ?assertEqual([], ["file: " ?ESCAPED, ?ESCAPED] -- texts(Svg)),
    ?assertEqual([], xmerl_xpath:string("//script", Svg)).

odd_songs_are_described_and_drawn_case(_) ->
    Note = [{0, {note_on, 0, 60, 1}}, {96, {note_off, 0, 60, 0}}],
    Whole = song(0, 96, [Note]),
    [
        begin
            {0, Lines} = show(Song),
            [assert_contains(Lines, Part) || Part <- Parts],
            ?assertEqual(Strokes, strokes(draw(Song)))
        end
     || {Song, Parts, Strokes} <- [
            {
                song(2, 96, [Note, [{0, {marker, <<"next">>}} | Note]]),
                ["0:01.000, 2 bars", "0:00.500  2:1  next"],
                ["M0 11.5h2396M2400 11.5h2396"]
            },
            {song(0, {smpte, 29, 4}, [Note]), ["29.97 frames", "0:00.800"], ["M0 11.5h4796"]},
            {song(0, 96, [[{0, {tempo, 0}} | Note]]), ["infinite", "0:00.000"], ["M0 11.5h4796"]},
            {song(1, 96, []), ["0 tracks, 0 notes", "0 bars"], []},
            {binary:part(Whole, 0, byte_size(Whole) - 5), ["warning: at offset"], ["M0 11.5h4"]}
        ]
    ].

a_large_song_makes_a_small_output_case(_) ->
    Notes = [{Tick, {note_on, 0, 60, Tick rem 2}} || Tick <- lists:seq(1, 20000)],
    Markers = [[{Tick, {marker, integer_to_binary(Tick)}}] || Tick <- lists:seq(2500, 1, -1)],
    Name = {0, {track_name, binary:copy(<<"\e">>, 100000)}},
    Song = song(1, 96, [[Name | Notes] | Markers]),
    {0, Lines} = show(Song),
    assert_contains(Lines, "2501 tracks, 10000 notes"),
    assert_contains(Lines, "and 1501 more"),
    ["and 1500 more", LastMarker | _] = lists:reverse(Lines),
    ?assert(lists:suffix(" 1000", LastMarker)),
    ?assertEqual([], [Line || Line <- Lines, length(Line) > 140]),
    ?assertEqual(["M0 11.5h4800"], strokes(draw(Song))).

sysex_is_listed_case(_) ->
    Bank = hex("F07E7F0901F7 F0 43 00 09 20 00 01 02 03 04 05 F7 F0002029F7 F060F7 F00020F7"),
    Expected = [
        "5 SysEx messages, 30 bytes",
        "",
        "message  bytes  manufacturer         contents",
        "1        6      7E (universal)       General MIDI on",
        "2        12     43 (Yamaha)          F0 43 00 09 20 00 01 02 03 04 ...",
        "3        5      00 20 29 (Novation)  F0 00 20 29 F7",
        "4        3      60                   F0 60 F7",
        "5        4      none                 F0 00 20 F7"
    ],
    ?assertEqual({0, Expected}, show(Bank)),
    {1, Damaged} = show([binary:copy(hex("F041F7"), 1200), binary:copy(hex("F041"), 7)]),
    [
        assert_contains(Damaged, Part)
     || Part <- ["1200 SysEx messages, 3600", "and 200 more", "offset 3600", "at least 2 more"]
    ].

what_cannot_be_shown_is_explained_case(_) ->
    [
        begin
            {1, [Line]} = shell("\"$0\" show " ++ Arguments, Contents),
            assert_contains(Line, Text)
        end
     || {Arguments, Contents, Text} <- [
            {"\"$1\"", "", "it is empty"},
            {"\"$1\"", "Dear Sir", "not a MIDI file"},
            {"\"$1\"", "MThd\0\0\0\6\0\0\0\1\0\0", "no valid format or division"},
            {"\"$1\" --svg", hex("F041F7"), "--svg draws a MIDI file"},
            {"\"$1\e\"", "", "file\\x{1B}: no such file"}
        ]
    ].

a_full_disk_is_a_failure_case(_) ->
    %% A descriptor that is open only for reading fails as a full disk does, and on every system.
    {1, [Line]} = shell("\"$0\" show --svg \"$1\" 1<\"$1\"", song(1, 96, [])),
    assert_contains(Line, "the output is lost").
