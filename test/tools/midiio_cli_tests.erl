%% bin/midiio, as a user runs it.
-module(midiio_cli_tests).
-include("../support/midiio_test.hrl").

-import(midiio_program, [line/1, await_line/2, signal/2, finish/1]).
-import(midiio_test, [assert_contains/2]).

%% It is another program, so loopback can't reach it.
cli_test_() -> midiio_test:cases(?MODULE, [jack, alsa]).

%% These never get as far as a backend's own code, and the guest is slow to start a VM.
only() ->
    (maps:from_keys(
        [
            misuse_is_explained_case,
            a_terminal_gets_a_progress_bar_and_a_real_ctrl_c_case,
            a_closed_pipe_ends_it_quietly_case,
            ctrl_c_stops_a_shell_loop_case,
            words_are_sent_and_filters_apply_case,
            a_file_may_be_piped_and_the_environment_names_the_backend_case,
            a_song_is_played_and_recorded_case
        ],
        [jack]
    ))#{a_port_has_its_address_as_in_alsa_utils_case => [alsa]}.

%% MIDIIO_TEST_SHELL stands in for /bin/sh, which differs between systems.
tool() ->
    Tool = filename:join(midiio_test:root(), "bin/midiio"),
    case os:getenv("MIDIIO_TEST_SHELL") of
        false ->
            Tool;
        Shell ->
            Wrapper = filename:join(midiio_test:scratch_dir(), "midiio"),
            ok = file:write_file(Wrapper, ["#!/bin/sh\nexec ", Shell, " '", Tool, "' \"$@\"\n"]),
            ok = file:change_mode(Wrapper, 8#755),
            Wrapper
    end.

start(Backend, Arguments) ->
    midiio_program:start(tool(), Arguments ++ ["--backend", atom_to_list(Backend)]).

run(Backend, Arguments) -> finish(start(Backend, Arguments)).

synth(Backend) ->
    Name = name(),
    {ok, _} = midiio:open_input({virtual, Name}, #{backend => Backend}),
    Name.

keyboard(Backend, Name) ->
    element(2, {ok, _} = midiio:open_output({virtual, Name}, #{backend => Backend})).

syx_file(Contents) ->
    Path = filename:join(midiio_test:scratch_dir(), "bank.syx"),
    ok = file:write_file(Path, Contents),
    Path.

misuse_is_explained_case(Backend) ->
    {0, Help} = run(Backend, ["--help"]),
    Commands = string:lexemes("list monitor send send-syx dump identify thru panic doctor", " "),
    [assert_contains(Help, ["  ", Command, " "]) || Command <- Commands],
    ?assertMatch({0, [<<"usage: midiio dump PORT FILE">> | _]}, run(Backend, ["dump", "--help"])),
    [
        begin
            %% Standard output is closed, so what is read came on standard error.
            Words = ["-c", "\"$0\" \"$@\" >/dev/null", tool(), "--backend=jack" | Arguments],
            {Status, [Line]} = midiio_program:await_exit(midiio_program:start("sh", Words)),
            assert_contains(Line, Text)
        end
     || {Arguments, Status, Text} <- [
            {["lsit"], 2, "no command 'lsit'"},
            {["send", "x"], 2, "usage: midiio send PORT HEX..."},
            {["list", "--rate", "5"], 2, "no option --rate"},
            {["monitor", "--count", "many"], 2, "whole number"},
            {["send", "", "F8"], 2, "a name is"},
            {["send", "nowhere", "F8"], 1, "no such port"},
            {["send", "x", "90", "60", "100"], 2, "note-on 1 C4 100"},
            {["send", "x", "note-on", "0", "C4", "1"], 2, "from 1 to 16"},
            {["send", "x", "note-on", "1"], 2, "CHANNEL NOTE VELOCITY"},
            {["send", "x", "cc", "1", "7"], 2, "CHANNEL CONTROLLER VALUE"},
            {["send", "x", "9O"], 1, "not bytes in hex"},
            {["send", "x", "90", "3C"], 1, "not complete"},
            {["send-syx", "x", syx_file(hex("F001"))], 1, "at offset 0"},
            {["dump", "x", syx_file("precious")], 1, "--force"},
            {["doctor", "--backend", "oss"], 2, "--backend is"}
        ]
    ].

list_and_doctor_case(Backend) ->
    Name = name(),
    keyboard(Backend, <<Name/binary, "\e[2J\"鍵"/utf8>>),
    {0, Listing} = run(Backend, ["list"]),
    assert_contains(Listing, [Name, "\\x{1B}[2J\"鍵"]),
    ?assertEqual(nomatch, string:find(Listing, "\e")),
    assert_contains(element(2, run(Backend, ["list", "--json"])), [
        "\"name\":\"", Name, "\\u001B[2J\\\"鍵\",\"direction\":\"input\""
    ]),
    {0, Report} = midiio_program:run(tool(), ["doctor"]),
    assert_contains(Report, [string:pad(atom_to_list(Backend), 10), "works"]).

send_and_panic_case(Backend) ->
    Synth = synth(Backend),
    ?assertEqual({0, []}, run(Backend, ["send", Synth, "90 3c 64", "0x3E,0x64", "F07E7F0601F7"])),
    ?assertEqual([hex("903C64"), hex("903E64"), hex("F07E7F0601F7")], take(3)),
    ?assertMatch({0, [_]}, run(Backend, ["panic", Synth])),
    ?assertEqual(hex("BF7B00"), lists:last(take(48))).

send_syx_case(Backend) ->
    File = syx_file([binary:encode_hex(sysex(500)), "\r\n", binary:encode_hex(sysex(20))]),
    ?assertMatch(
        {0, [<<"sent 520 bytes in 2 SysEx", _/binary>>]},
        run(Backend, ["send-syx", synth(Backend), File, "--rate", "5000", "--gap", "5"])
    ),
    ?assertEqual([sysex(500), sysex(20)], take(2)).

monitor_follows_hot_plug_case(Backend) ->
    Name = name(),
    Monitor = start(Backend, ["monitor", Name]),
    await_line(Monitor, "waiting for an input"),
    [
        begin
            Keys = keyboard(Backend, Name),
            await_line(Monitor, "listening to"),
            ok = midiio:send(Keys, hex("913D64")),
            assert_contains(line(Monitor), "91 3D 64  note on C#4 velocity 100, channel 2"),
            ok = midiio:close(Keys),
            assert_contains(line(Monitor), "has gone")
        end
     || _ <- [1, 2]
    ],
    signal(Monitor, 'INT'),
    ?assertEqual({0, []}, finish(Monitor)).

a_closed_pipe_ends_it_quietly_case(Backend) ->
    Name = name(),
    Script = "set -o pipefail; \"$0\" monitor --json --backend \"$1\" --virtual \"$2\" | head -1",
    Pipeline = midiio_program:start("bash", ["-c", Script, tool(), atom_to_list(Backend), Name]),
    await_line(Pipeline, "listening to"),
    {ok, Out} = midiio:open_output(Name, #{backend => Backend}),
    spawn_link(fun() -> midiio_test:flood(Out) end),
    {0, [Line]} = finish(Pipeline),
    Json =
        "^{\"time\":[0-9.]+,\"port\":\"[^\"]+\",\"hex\":\"A0 01 02\","
        "\"meaning\":\"poly pressure C#-1 2, channel 1\"}$",
    ?assertMatch({match, _}, re:run(Line, Json)).

an_interrupted_dump_is_kept_case(Backend) ->
    {Name, File} = {name(), filename:join(midiio_test:scratch_dir(), "dump.syx")},
    Keys = keyboard(Backend, Name),
    Dump = start(Backend, ["dump", Name, File]),
    await_line(Dump, "listening to"),
    ok = midiio:send_many(Keys, [sysex(5000), hex("903C64"), hex("FA"), sysex(10)]),
    await_line(Dump, "2: 10 bytes"),
    signal(Dump, 'INT'),
    ?assertMatch({0, [<<"saved 2 SysEx", _/binary>>]}, finish(Dump)),
    ?assertEqual({ok, [sysex(5000), sysex(10)]}, midiio_sysex:read_file(File)).

identify_case(Backend) ->
    Name = synth(Backend),
    Mouth = keyboard(Backend, <<Name/binary, " out">>),
    Asking = start(Backend, ["identify", Name, "--timeout", "60000"]),
    ?await({midi, <<16#F0, 16#7E, 16#7F, 6, 1, 16#F7>>}),
    ok = midiio:send(Mouth, hex("F07E100602 41 0201 0300 00010000 F7")),
    ?assertEqual(
        {0, [
            <<"device 16: manufacturer 41, family 130, model 3, version 00 01 00 00">>,
            <<"  manufacturer 41 hex">>,
            <<"  family       130 decimal, sent as 02 01 hex">>,
            <<"  model        3 decimal, sent as 03 00 hex">>,
            <<"  version      00 01 00 00 hex">>
        ]},
        finish(Asking)
    ).

thru_leaves_no_note_hanging_case(Backend) ->
    {Name, Synth} = {name(), synth(Backend)},
    Keys = keyboard(Backend, Name),
    Thru = start(Backend, ["thru", Name, Synth]),
    await_line(Thru, "connected from"),
    ok = midiio:send(Keys, hex("903C64")),
    ok = midiio:close(Keys),
    ?assertEqual([hex("903C64"), hex("803C00")], [element(2, ?await({midi, _})) || _ <- [1, 2]]),
    Replugged = keyboard(Backend, Name),
    await_line(Thru, "connected from"),
    ok = midiio:send(Replugged, hex("903E64")),
    ?await({midi, <<16#90, 16#3E, _>>}),
    signal(Thru, 'INT'),
    ?assertEqual({0, []}, finish(Thru)),
    ?assertEqual([hex("803E00")], take(1)).

thru_centres_the_bend_of_a_keyboard_that_goes_case(Backend) ->
    {Name, Synth} = {name(), synth(Backend)},
    Keys = keyboard(Backend, Name),
    Thru = start(Backend, ["thru", Name, Synth]),
    await_line(Thru, "connected from"),
    ok = midiio:send(Keys, hex("E00050")),
    ok = midiio:close(Keys),
    ?assertEqual([hex("E00050"), hex("E00040")], [element(2, ?await({midi, _})) || _ <- [1, 2]]).

a_terminal_gets_a_progress_bar_and_a_real_ctrl_c_case(Backend) ->
    Command = [
        tool(), "send-syx", synth(Backend), syx_file(sysex(1000000)), "--rate=3125",
        "--backend=jack"
    ],
    midiio_program:in_terminal(Command, fun(Tmux) ->
        midiio_program:await_screen(Tmux, "of 1000000 bytes"),
        Tmux(["send-keys", "C-c"]),
        midiio_program:await_screen(Tmux, "status 130"),
        ?assertMatch([<<16#F0, _/binary>>], take(1))
    end).

words_are_sent_and_filters_apply_case(Backend) ->
    Name = name(),
    Monitor = start(Backend, [
        "monitor", "--virtual", Name, "--count=3", "--ignore", "clock", "--channel", "1,10"
    ]),
    await_line(Monitor, "listening"),
    Words = "note-on 1 C4 100 clock pc 2 5 cc 10 7 90 pitch-bend 1 -8192",
    %% Not straight to the monitor, which may leave before `send' has seen its last message go.
    {0, []} = run(Backend, ["send", synth(Backend) | string:lexemes(Words, " ")]),
    {ok, Out} = midiio:open_output(Name, #{backend => Backend}),
    ok = midiio:send_many(Out, take(5)),
    {0, Lines} = finish(Monitor),
    lists:zipwith(fun midiio_test:assert_contains/2, Lines, ["90 3C 64", "B9 07 5A", "E0 00 00"]).

a_file_may_be_piped_and_the_environment_names_the_backend_case(Backend) ->
    Name = synth(Backend),
    Script = "cat \"$1\" | MIDIIO_BACKEND=$2 \"$0\" send-syx \"$3\" \"$4\" --gap 0",
    [
        begin
            Arguments = [tool(), syx_file(sysex(99)), atom_to_list(Backend), Name, File],
            {0, _} = midiio_program:run("sh", ["-c", Script | Arguments]),
            ?assertEqual([sysex(99)], take(1))
        end
     || File <- ["-", "/dev/stdin"]
    ].

slow_keyboard(Backend, Name) ->
    {ok, Out} = midiio:open_output({virtual, Name}, #{backend => Backend, sysex_rate => 3125}),
    Out.

a_dump_asks_and_waits_for_a_long_sysex_case(Backend) ->
    [Synth, Name] = [synth(Backend), name()],
    Out = slow_keyboard(Backend, Name),
    Path = filename:join(midiio_test:scratch_dir(), "bank.syx"),
    Dump = start(Backend, ["dump", Name, Path, "--idle=1000", "--request=F0 01 F7", "--to", Synth]),
    ?assertEqual({midi, hex("F001F7")}, ?await({midi, _})),
    Bank = [sysex(14), sysex(8004), sysex(14)],
    ok = midiio:send_many(Out, Bank),
    {0, _} = finish(Dump),
    ?assertEqual({ok, Bank}, midiio_sysex:read_file(Path)).

a_dump_that_is_interrupted_inside_a_sysex_fails_case(Backend) ->
    Name = name(),
    Out = slow_keyboard(Backend, Name),
    Path = filename:join(midiio_test:scratch_dir(), "bank.syx"),
    Dump = start(Backend, ["dump", Name, Path]),
    await_line(Dump, "listening"),
    ok = midiio:send_many(Out, [sysex(14), sysex(300000)]),
    await_line(Dump, "1: 14 bytes"),
    eventually(fun() -> maps:get(bytes, midiio:info(Out)) > 1000 end),
    signal(Dump, 'INT'),
    {1, Lines} = finish(Dump),
    assert_contains(Lines, "inside a SysEx").

ctrl_c_stops_a_shell_loop_case(Backend) ->
    Loop = "for n in 1 2; do \"$0\" monitor --virtual \"round$n\" --backend $1; done; echo went on",
    midiio_program:in_terminal(["bash", "-c", Loop, tool(), atom_to_list(Backend)], fun(Tmux) ->
        midiio_program:await_screen(Tmux, "listening to round1"),
        Tmux(["send-keys", "C-c"]),
        midiio_program:await_screen(Tmux, "status 130")
    end).

a_port_has_its_address_as_in_alsa_utils_case(Backend) ->
    {ok, In} = midiio:open_input({virtual, "In"}, #{backend => Backend, client_name => name()}),
    #{id := Id, name := Name} = midiio:info(In),
    [[Number, <<"0">>], [Client, _]] = [string:split(Text, ":") || Text <- [Id, Name]],
    [{0, []} = run(Backend, ["send", Port, "FA"]) || Port <- [Number, <<Client/binary, ":0">>]],
    ?assertEqual([hex("FA"), hex("FA")], take(2)).

a_song_is_played_and_recorded_case(Backend) ->
    Dir = midiio_test:scratch_dir(),
    [Played, Taken] = [filename:join(Dir, File) || File <- ["played.mid", "taken.mid"]],
    Notes = [{0, {note_on, 0, 60, 1}}, {9, {note_on, 0, 62, 1}}, {1 bsl 20, {note_off, 0, 60, 9}}],
    ok = midiio_file:write(Played, #{format => 0, division => 96, tracks => [Notes]}),
    Player = start(Backend, ["play", synth(Backend), Played]),
    Heard = [element(2, ?await({midi, _})) || _ <- [1, 2]],
    signal(Player, 'INT'),
    {130, _} = finish(Player),
    ?assertEqual([hex(M) || M <- ["903C01", "903E01", "803C00", "803E00"]], Heard ++ take(2)),
    Name = name(),
    Keys = keyboard(Backend, Name),
    ?assertMatch({1, _}, run(Backend, ["record", Name, Played])),
    Recorder = start(Backend, ["record", Name, Taken]),
    await_line(Recorder, "recording"),
    ok = midiio:send_many(Keys, Heard),
    ok = midiio:close(Keys),
    {0, _} = finish(Recorder),
    {ok, Song} = midiio_file:read(Taken),
    ?assertEqual(Heard, [Bytes || {_, Bytes} <- midiio_file:timeline(Song)]).
