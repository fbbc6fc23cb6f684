%% Tests the commands `play', `clock' and `record' of bin/midiio, by running them as a user would.
%% Nothing here depends on the backend, so the cases run only on JACK. Some of them need tmux.
-module(midiio_cli_transport_tests).
-include("../support/midiio_test.hrl").

-import(midiio_cli_tests, [start/2, run/2, tool/0, open_keyboard/2]).
-import(midiio_program, [await_line/2, await_screen/2, signal/2, finish/1]).
-import(midiio_test, [assert_contains/2]).

-define(TICK, <<16#F8>>).
-define(START, <<16#FA>>).
-define(STOP, <<16#FC>>).
%% The songs have this many ticks in a quarter note.
-define(BEAT, 96).
%% A note that ends at this tick outlasts any test.
-define(NEVER, (1 bsl 24)).

transport_test_() -> midiio_test:cases(?MODULE, [jack]).

%%% Helpers

%% Returns a port's name, and the input from which to read what the tool sends to that port.
open_synth(Backend) ->
    Name = unique_name(),
    {ok, In} = midiio:open_input({virtual, Name}, #{backend => Backend, active => false}),
    {Name, In}.

%% Returns a port's name, its output, and a stopped clock that sends to it.
open_leader(Backend, Tempo) ->
    Name = unique_name(),
    Out = open_keyboard(Backend, Name),
    {ok, Clock} = midiio_clock:start_link(#{output => Out, tempo => Tempo}),
    {Name, Out, Clock}.

song_file(Tracks) ->
    Path = filename:join(midiio_test:scratch_dir(), "song.mid"),
    ok = midiio_file:write(Path, #{format => 1, division => ?BEAT, tracks => Tracks}),
    Path.

note(Channel, Key, From, To) ->
    [{From, {note_on, Channel, Key, 1}}, {To, {note_off, Channel, Key, 0}}].

read(In, Count) -> [read(In) || _ <- lists:seq(1, Count)].

read(In) ->
    {ok, Message, _} = midiio:recv(In, 30000),
    Message.

%% Returns the messages before the given one.
read_until(Last, In) ->
    case read(In) of
        Last -> [];
        Message -> [Message | read_until(Last, In)]
    end.

%% Returns all that the tool, which has exited, has sent. It reads up to a marker of its own.
read_all(Backend, {Name, In}) ->
    {ok, Out} = midiio:open_output(Name, #{backend => Backend}),
    ok = midiio:send(Out, {song_select, 99}),
    read_until(hex("F363"), In).

messages(Text) -> [hex(Word) || Word <- string:lexemes(Text, " ")].

ticks(Count) -> lists:duplicate(Count, ?TICK).

%%% Usage

misuse_names_the_wrong_word_case(Backend) ->
    [
        begin
            Program = start(Backend, string:lexemes(Command, " ")),
            {2, [Line]} = midiio_program:await_exit(Program),
            assert_contains(Line, Text)
        end
     || {Command, Text} <- [
            {"play x y --transpose 128", "from -127 to 127, not '128'"},
            {"play x y --mute track:1,drums", "track:N or channel:N, not 'drums'"},
            {"play x y --mute channel:0", "from 1 to 16, not '0'"},
            {"play x y --route channel:10", "SELECTOR=PORT"},
            {"play x y --route trak:1=z", "not 'trak:1'"},
            {"play x y --follow z --speed 2", "--speed can't be used with --follow"},
            {"play x y z --to 9", "--to can't be used with several files"},
            {"clock", "name a port"},
            {"clock x --tempo 4.9", "from 5 to 1000, not '4.9'"},
            {"clock x --time-signature 4/3", "not '4/3'"},
            {"clock x --bars 1 --seconds 1", "--seconds can't be used with --bars"},
            {"clock x --follow y", "'x' is an argument too many"},
            {"clock --follow y --tempo 90", "--tempo can't be used with --follow"},
            {"record x y --follow z --tempo 90", "--tempo can't be used with --follow"},
            {"record x y --bars 0", "--bars is a whole number from 1"}
        ]
    ],
    {0, Help} = run(Backend, ["play", "--help"]),
    assert_contains(Help, "  --route SELECTOR=PORT  send").

%%% play

parts_are_transposed_muted_and_routed_case(Backend) ->
    [{Main, _} = Synth, {Second, _} = Drums, {Third, _} = Sampler] =
        [open_synth(Backend) || _ <- [1, 2, 3]],
    File = song_file([
        note(0, 60, 0, 4) ++ note(0, 1, 4, 8),
        note(1, 60, 0, 4),
        note(2, 60, 0, 4),
        note(9, 36, 0, 4),
        note(3, 60, 8, 12),
        [{0, {meta, 16#21, <<1>>}} | note(4, 60, 0, 4)],
        [{0, {meta, 16#09, <<"Rack">>}} | note(5, 60, 8, 12)]
    ]),
    {0, Lines} = run(Backend, [
        "play", Main, File, "--transpose", "-2", "--mute", "track:2", "--mute=channel:3",
        "--route", <<"channel:10=", Second/binary>>, "--route", <<"track:5=", Second/binary>>,
        "--route", <<"port:1=", Third/binary>>, "--route", <<"device:Rack=", Third/binary>>,
        "--route", <<"track:4=", Third/binary>>
    ]),
    ?assertEqual(messages("903A01 803A00"), read_all(Backend, Synth)),
    ?assertEqual(messages("992401 892400 933A01 833A00"), read_all(Backend, Drums)),
    ?assertEqual(messages("943A01 843A00 953A01 853A00"), read_all(Backend, Sampler)),
    assert_contains(Lines, "beyond the keys 0 to 127 are left out").

an_interrupt_ends_chased_notes_and_stops_the_clock_case(Backend) ->
    [{Main, In} = Synth, {Second, DrumsIn}] = [open_synth(Backend) || _ <- [1, 2]],
    File = song_file([note(0, 60, 0, ?NEVER)]),
    Play = start(Backend, [
        "play", Main, File, "--from=bar:2", "--chase-notes", "--clock-out", Second,
        "--clock-out", Main
    ]),
    ?assertEqual(messages("F21000 FB"), read_until(?TICK, DrumsIn) -- [?STOP]),
    read_until(hex("903C01"), In),
    %% A status line would have been written by the time that these ticks have come.
    ?assertEqual(ticks(12), read(DrumsIn, 12)),
    signal(Play, 'INT'),
    ?assertMatch({130, [<<"playing ", _/binary>>, <<"midiio: interrupted">>]}, finish(Play)),
    ?assertEqual([], [Message || Message <- read_until(?STOP, DrumsIn), Message =/= ?TICK]),
    Rest = [Message || Message <- read_all(Backend, Synth), Message =/= ?TICK],
    ?assertEqual(messages("803C00 FC"), lists:sort(Rest)).

a_lost_output_is_named_and_the_others_are_silenced_case(Backend) ->
    [{Main, In}, {Second, DrumsIn}] = [open_synth(Backend) || _ <- [1, 2]],
    File = song_file([note(0, 60, 0, ?NEVER)]),
    Play = start(Backend, ["play", Main, File, "--clock-out", Second]),
    ?assertEqual(hex("903C01"), read(In)),
    ok = midiio:close(DrumsIn),
    {1, [_, Line]} = finish(Play),
    assert_contains(Line, [Second, ": ", midiio:format_error(disconnected)]),
    ?assertEqual(hex("803C00"), read(In)).

several_files_are_a_setlist_case(Backend) ->
    {Name, In} = Synth = open_synth(Backend),
    [First, Second] = Files = [song_file([note(0, Key, 0, 8)]) || Key <- [60, 62]],
    Round = messages("903C01 803C00 903E01 803E00"),
    {0, [FirstLine, SecondLine, <<"finished">>]} = run(Backend, ["play", Name | Files]),
    assert_contains(FirstLine, First),
    assert_contains(SecondLine, Second),
    ?assertEqual(Round, read_all(Backend, Synth)),
    {1, [Missing]} = run(Backend, ["play", Name, First, "missing.mid"]),
    assert_contains(Missing, "missing.mid: "),
    ?assertEqual([], read_all(Backend, Synth)),
    Play = start(Backend, ["play", Name, "--loop" | Files]),
    ?assertEqual(Round ++ Round ++ Round, read(In, 12)),
    signal(Play, 'INT'),
    ?assertMatch({130, _}, midiio_program:await_exit(Play)).

lyrics_are_printed_in_lines_and_escaped_case(Backend) ->
    {Name, _} = open_synth(Backend),
    Sing = fun(Kind, Syllables) -> lists:enumerate([{Kind, Text} || Text <- Syllables]) end,
    Standard = Sing(lyric, [<<"Twin">>, <<"kle ">>, <<"star\r">>, <<"\n">>, <<"\e[2J", 16#E9>>]),
    Karaoke = Sing(text, [<<"@TTitle">>, <<"\\Row">>, <<" row">>, <<"/your">>, <<" boat">>]),
    Unmarked = Sing(lyric, lists:duplicate(15, <<"la ">>)),
    Repeated = [{4, {lyric, <<"Row">>}}],
    Files = [song_file(Tracks) || Tracks <- [[Standard], [Karaoke, Repeated], [Unmarked]]],
    Script = "\"$0\" \"$@\" 2>/dev/null",
    Arguments = [tool(), "--backend", atom_to_list(Backend), "play", "--lyrics", Name | Files],
    Long = iolist_to_binary(lists:join(" ", lists:duplicate(14, "la"))),
    {0, Lines} = midiio_program:run("sh", ["-c", Script | Arguments]),
    ?assertEqual(
        [<<"Twinkle star">>, <<"\\x{1B}[2J\\xE9">>, <<"Row row">>, <<"your boat">>, Long, <<"la">>],
        Lines
    ).

a_terminal_shows_the_bar_the_time_and_the_tempo_case(Backend) ->
    {Name, In} = open_synth(Backend),
    Meter = [{0, {tempo, 1000000}}, {0, {time_signature, 3, 4, 24, 8}}],
    File = song_file([Meter, note(0, 60, 60 * ?BEAT, 600 * ?BEAT)]),
    Command = [tool(), "play", Name, File, "--from=bar:21", "--speed=0.01", "--backend=jack"],
    midiio_program:in_terminal(Command, fun(Tmux) ->
        await_screen(Tmux, "10%  1:00 of 10:00  bar 21:1  0.6 bpm"),
        Tmux(["send-keys", "C-c"]),
        await_screen(Tmux, "status 130"),
        ?assertEqual(nomatch, string:find(Tmux(["capture-pane", "-p"]), "bpm")),
        ?assertEqual(messages("903C01 803C00"), read(In, 2))
    end).

notes_that_a_stall_makes_late_are_counted_and_the_song_goes_on_case(Backend) ->
    {Name, In} = Synth = open_synth(Backend),
    %% The notes are 50 ms apart, and a program change ends the song after two seconds.
    Notes = lists:append([note(0, Key, Key * 10, Key * 10 + 5) || Key <- lists:seq(0, 39)]),
    File = song_file([[{0, {tempo, 480000}} | Notes] ++ [{400, {program_change, 0, 7}}]]),
    {_, ScriptPid, _} = Play = start(Backend, ["play", Name, File]),
    First = read(In),
    {0, [VmPid]} = midiio_program:run("pgrep", ["-P", integer_to_list(ScriptPid)]),
    {0, []} = midiio_program:run("sh", ["-c", "kill -STOP $0; sleep 0.6; kill -CONT $0", VmPid]),
    {0, [_, Report, <<"finished">>]} = finish(Play),
    Received = [First | read_all(Backend, Synth)],
    Missing = 40 - length([Key || <<16#90, Key, _>> <- Received]),
    ?assertEqual(iolist_to_binary(["midiio: ", midiio:format_error({late, Missing})]), Report),
    ?assertEqual(hex("C007"), lists:last(Received)).

a_song_follows_a_clock_case(Backend) ->
    {Name, In} = open_synth(Backend),
    {Leader, Out, Clock} = open_leader(Backend, 600),
    %% At its own tempo, the song would reach its second note after a minute.
    File = song_file([[{0, {tempo, 15000000}}], note(0, 60, 0, 9), note(0, 62, 4 * ?BEAT, ?NEVER)]),
    Play = start(Backend, ["play", Name, File, "--follow", Leader]),
    await_line(Play, "waiting for a Start"),
    ok = midiio_clock:start(Clock),
    read_until(hex("903E01"), In),
    ok = midiio_clock:stop(Clock),
    ?assertEqual(hex("803E00"), read(In)),
    ok = midiio:close(Out),
    {1, Lines} = finish(Play),
    assert_contains(Lines, [Leader, ": ", midiio:format_error(disconnected)]).

%%% clock

a_clock_of_a_given_length_has_exactly_its_ticks_case(Backend) ->
    [{First, _} = Drums, {Second, _} = Sequencer] = [open_synth(Backend) || _ <- [1, 2]],
    Bars = ["--tempo=900", "--bars=2", "--time-signature=7/8"],
    %% The first port is named twice, the second time by a part of its name.
    {0, _} = run(Backend, ["clock", First, Second, string:slice(First, 1) | Bars]),
    [
        ?assertEqual([?START] ++ ticks(7 * 24) ++ [?STOP], read_all(Backend, Synth))
     || Synth <- [Drums, Sequencer]
    ],
    {0, _} = run(Backend, ["clock", First, "--tempo", "187.5", "--seconds", "0.32"]),
    ?assertEqual([?START] ++ ticks(24) ++ [?STOP], read_all(Backend, Drums)).

ctrl_c_stops_the_clock_case(Backend) ->
    {Name, In} = open_synth(Backend),
    Command = [tool(), "clock", Name, "--tempo=97.5", "--backend=jack"],
    midiio_program:in_terminal(Command, fun(Tmux) ->
        eventually(fun() ->
            Screen = Tmux(["capture-pane", "-p"]),
            re:run(Screen, "0:\\d\\d  bar \\d+:\\d  97.5 bpm", [{capture, none}]) =:= match
        end),
        Tmux(["send-keys", "C-c"]),
        await_screen(Tmux, "status 130"),
        ?assertEqual([?TICK, ?START], lists:usort(read_until(?STOP, In)))
    end).

the_clock_that_arrives_is_shown_case(Backend) ->
    {Leader, _, Clock} = open_leader(Backend, 300),
    Follow = start(Backend, ["clock", "--follow", Leader, "--time-signature", "3/4"]),
    await_line(Follow, "listening to"),
    ok = midiio_clock:song_position(Clock, 4 * 7),
    ok = midiio_clock:continue(Clock),
    ?assertEqual(<<"position bar 3:2">>, await_line(Follow, "position")),
    ?assertEqual(<<"continue">>, midiio_program:read_line(Follow)),
    ?assertMatch({match, _}, re:run(await_line(Follow, "bar 4:"), "^bar 4:1  [0-9.]+ bpm$")),
    %% A busy machine can disturb the estimate for a while, so any of the next bars may show it.
    eventually(fun() -> re:run(await_line(Follow, "bpm"), " (29|30)\\d\\.") =/= nomatch end),
    ok = midiio_clock:stop(Clock),
    await_line(Follow, "stop"),
    signal(Follow, 'TERM'),
    ?assertEqual({0, []}, finish(Follow)).

%%% record

start_recording(Backend, Port, Flags) ->
    Path = filename:join(midiio_test:scratch_dir(), "take.mid"),
    Record = start(Backend, ["record", Port, Path | Flags]),
    await_line(Record, "recording"),
    {Record, Path}.

a_take_has_the_given_tempo_meter_and_length_case(Backend) ->
    Name = unique_name(),
    Keys = open_keyboard(Backend, Name),
    Flags = ["--tempo=600", "--time-signature=3/8", "--bars=2"],
    {Record, Path} = start_recording(Backend, Name, Flags),
    ok = midiio:send(Keys, {note_on, 0, 60, 1}),
    ?assertMatch({0, [<<"saved 2 messages", _/binary>>]}, finish(Record)),
    {ok, #{division := Beat, tracks := [Events]}} = midiio_file:read(Path),
    End = 3 * Beat,
    ?assertMatch(
        [
            {0, {tempo, 100000}},
            {0, {note_on, 0, 60, 1}},
            {0, {time_signature, 3, 8, _, _}},
            {End, end_of_track},
            {End, {note_off, 0, 60, _}}
        ],
        lists:sort(Events)
    ).

a_take_lands_on_the_beats_of_a_clock_case(Backend) ->
    {Name, Out, Clock} = open_leader(Backend, 240),
    {Record, Path} = start_recording(Backend, Name, ["--follow", Name, "--bars=1"]),
    ok = midiio_clock:send_at_beat(Clock, Out, 2, {note_on, 0, 60, 1}),
    ok = midiio_clock:start(Clock),
    {0, _} = finish(Record),
    {ok, #{division := Beat} = Song} = midiio_file:read(Path),
    [#{tick := Tick, length := Length}] = midiio_file:notes(Song),
    ?assertEqual({2, 4 * Beat}, {round(Tick / Beat), Tick + Length}).

notes_under_a_clock_that_never_runs_make_no_file_case(Backend) ->
    {Name, Out, _} = open_leader(Backend, 120),
    {Record, Path} = start_recording(Backend, Name, ["--follow", Name, "--time-signature=3/4"]),
    ok = midiio:send_many(Out, messages("903C01 803C00")),
    ok = midiio:close(Out),
    {1, Lines} = finish(Record),
    assert_contains(Lines, midiio:format_error({dropped, paused, 1})),
    ?assertNot(filelib:is_file(Path)).
