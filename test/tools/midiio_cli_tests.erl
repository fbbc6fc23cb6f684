%% Tests the command-line tool, bin/midiio, by running it as a user would. It needs a JACK server or
%% an ALSA sequencer, and tmux for the cases that use a terminal.
-module(midiio_cli_tests).
-include("../support/midiio_test.hrl").

-import(midiio_program, [read_line/1, await_line/2, signal/2, finish/1]).
-import(midiio_test, [assert_contains/2]).

%% The tool runs in another VM, which cannot reach this VM's `loopback' ports.
cli_test_() -> midiio_test:cases(?MODULE, [jack, alsa]).

%% These cases do not depend on the backend, and the QEMU guest is slow to start a VM, so they run
%% only on JACK.
only() ->
    (maps:from_keys(
        [
            misuse_is_explained_case,
            a_ports_name_stays_text_in_every_command_case,
            a_terminal_gets_a_progress_bar_and_a_real_ctrl_c_case,
            monitor_ignores_a_port_that_has_gone_again_case,
            a_closed_pipe_ends_it_quietly_case,
            ctrl_c_stops_a_shell_loop_case,
            named_messages_are_sent_and_filters_apply_case,
            a_file_may_be_piped_and_the_environment_names_the_backend_case,
            a_song_is_played_and_recorded_case,
            a_part_of_a_song_is_played_case
        ],
        [jack]
    ))#{a_port_has_its_address_as_in_alsa_utils_case => [alsa]}.

%% Returns the path of the tool. /bin/sh differs between systems, so MIDIIO_TEST_SHELL can name
%% another shell to run it with.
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

open_synth(Backend) ->
    Name = unique_name(),
    {ok, _} = midiio:open_input({virtual, Name}, #{backend => Backend}),
    Name.

open_keyboard(Backend, Name) ->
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
    assert_contains(element(2, run(Backend, ["send", "--help"])), "pitch-bend CHANNEL BEND"),
    [
        begin
            %% Standard output is discarded, so this checks that the message is on standard error.
            Words = ["-c", "\"$0\" \"$@\" >/dev/null", tool(), "--backend=jack" | Arguments],
            {Status, [Line]} = midiio_program:await_exit(midiio_program:start("sh", Words)),
            assert_contains(Line, Text)
        end
     || {Arguments, Status, Text} <- [
            {["lsit"], 2, "no command 'lsit'"},
            {["send", "x"], 2, "usage: midiio send PORT MESSAGE..."},
            {["list", "--rate", "5"], 2, "no option --rate"},
            {["monitor", "--count", "many"], 2, "whole number"},
            {["send", "", "F8"], 2, "a name is"},
            {["send", "nowhere", "F8"], 1, "no such port"},
            {["send", "x", "90", "60", "100"], 2, "note-on 1 C4 100"},
            {["send", "x", "note-on", "0", "C4", "1"], 2, "from 1 to 16"},
            {["send", "x", "note-on", "1"], 2, "CHANNEL NOTE VELOCITY"},
            {["send", "x", "cc", "1", "7"], 2, "CHANNEL CONTROLLER VALUE"},
            {["send", "x", "9O"], 2, "not bytes in hex"},
            {["send", "x", "90", "3C"], 2, "not complete"},
            {["send", "note-on", "1", "C4", "100"], 2, "name a port before 'note-on'"},
            {["list", "all"], 2, "'all' is an argument too many"},
            {["send-syx", "x", syx_file(hex("F001"))], 1, "at offset 0"},
            {["dump", "x", syx_file("precious")], 1, "--force"},
            {["doctor", "--backend", "oss"], 2, "--backend is"}
        ]
    ].

list_and_doctor_case(Backend) ->
    Name = unique_name(),
    open_keyboard(Backend, <<Name/binary, "\e[2J\"鍵"/utf8>>),
    {0, Listing} = run(Backend, ["list"]),
    assert_contains(Listing, [Name, "\\x{1B}[2J\"鍵"]),
    ?assertEqual(nomatch, string:find(Listing, "\e")),
    assert_contains(element(2, run(Backend, ["list", "--json"])), [
        "\"name\":\"", Name, "\\u001B[2J\\\"鍵\",\"direction\":\"input\""
    ]),
    {0, Report} = midiio_program:run(tool(), ["doctor"]),
    assert_contains(Report, [string:pad(atom_to_list(Backend), 10), "works"]).

a_ports_name_stays_text_in_every_command_case(Backend) ->
    Name = unique_name(),
    Hostile = <<Name/binary, "\e[2J", 16#9B/utf8, 16#202E/utf8, 16#200F/utf8>>,
    Escaped = [Name, "\\x{1B}[2J\\x{9B}\\x{202E}\\x{200F}"],
    {ok, _} = midiio:open_input({virtual, <<Hostile/binary, "in">>}, #{backend => Backend}),
    open_keyboard(Backend, <<Hostile/binary, "out">>),
    File = filename:join(midiio_test:scratch_dir(), "new"),
    [
        assert_contains(element(2, run(Backend, Arguments)), Escaped)
     || Arguments <- [
            ["panic", Name],
            ["send-syx", Name, syx_file(sysex(9))],
            ["identify", Name, "--timeout=1"]
        ]
    ],
    [
        begin
            Program = start(Backend, Arguments),
            assert_contains(await_line(Program, Name), Escaped),
            signal(Program, 'INT'),
            finish(Program)
        end
     || Arguments <- [
            ["monitor", Name], ["dump", Name, File], ["record", Name, File], ["thru", Name, Name]
        ]
    ],
    {1, Listing} = run(Backend, ["send", "no such port", "F8"]),
    assert_contains(Listing, "\\x{202E}"),
    ?assertEqual(nomatch, re:run(Listing, "[\\p{Cc}\\p{Cf}]", [unicode])).

send_and_panic_case(Backend) ->
    Synth = open_synth(Backend),
    ?assertEqual({0, []}, run(Backend, ["send", Synth, "90 3c 64", "0x3E,0x64", "F07E7F0601F7"])),
    ?assertEqual([hex("903C64"), hex("903E64"), hex("F07E7F0601F7")], take_midi(3)),
    ?assertMatch({0, [_]}, run(Backend, ["panic", Synth])),
    ?assertEqual(hex("BF7B00"), lists:last(take_midi(48))).

send_syx_case(Backend) ->
    File = syx_file([binary:encode_hex(sysex(500)), "\r\n", binary:encode_hex(sysex(20))]),
    ?assertMatch(
        {0, [<<"sent 520 bytes in 2 SysEx", _/binary>>]},
        run(Backend, ["send-syx", open_synth(Backend), File, "--rate", "5000", "--gap", "5"])
    ),
    ?assertEqual([sysex(500), sysex(20)], take_midi(2)).

monitor_follows_hot_plug_case(Backend) ->
    Name = unique_name(),
    Monitor = start(Backend, ["monitor", Name]),
    await_line(Monitor, "waiting for an input"),
    [
        begin
            Keys = open_keyboard(Backend, Name),
            await_line(Monitor, "listening to"),
            ok = midiio:send(Keys, hex("913D64")),
            assert_contains(read_line(Monitor), "91 3D 64  note on C#4 velocity 100, channel 2"),
            ok = midiio:close(Keys),
            assert_contains(read_line(Monitor), "has gone")
        end
     || _ <- [1, 2]
    ],
    signal(Monitor, 'INT'),
    ?assertEqual({0, []}, finish(Monitor)).

monitor_ignores_a_port_that_has_gone_again_case(_) ->
    Result = midiio_program:apply_in_vm(?MODULE, monitor_after_a_port_has_gone, [], []),
    ?assertEqual({0, [<<"listening to keys that stay">>]}, Result).

%% From outside, a port can't be closed at the right moment. So this runs the command in a new VM,
%% with the announcement of a closed port already in its mailbox.
monitor_after_a_port_has_gone() ->
    ok = application:set_env(midiio, backend, loopback, [{persistent, true}]),
    Leaving = open_keyboard(loopback, "keys that leave"),
    open_keyboard(loopback, "keys that stay"),
    {ok, [_, _] = Ports} = midiio:inputs(),
    ok = midiio:close(Leaving),
    [self() ! {midi_ports, added, Port} || Port <- Ports],
    self() ! interrupt,
    midiio_cli_terminal:start(),
    midiio_cli_ports:configure(#{}),
    ok = midiio_cli_monitor:run(["keys"], #{}).

a_closed_pipe_ends_it_quietly_case(Backend) ->
    Name = unique_name(),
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
    {Name, File} = {unique_name(), filename:join(midiio_test:scratch_dir(), "dump.syx")},
    Keys = open_keyboard(Backend, Name),
    Dump = start(Backend, ["dump", Name, File]),
    await_line(Dump, "listening to"),
    ok = midiio:send_many(Keys, [sysex(5000), hex("903C64"), hex("FA"), sysex(10)]),
    await_line(Dump, "2: 10 bytes"),
    signal(Dump, 'INT'),
    ?assertMatch({0, [<<"saved 2 SysEx", _/binary>>]}, finish(Dump)),
    ?assertEqual({ok, [sysex(5000), sysex(10)]}, midiio_sysex:read_file(File)).

identify_case(Backend) ->
    Name = open_synth(Backend),
    SynthOut = open_keyboard(Backend, <<Name/binary, " out">>),
    Identify = start(Backend, ["identify", Name, "--timeout", "60000"]),
    ?await({midi, <<16#F0, 16#7E, 16#7F, 6, 1, 16#F7>>}),
    ok = midiio:send(SynthOut, hex("F07E100602 41 0201 0300 00010000 F7")),
    ?assertEqual(
        {0, [
            <<"device 16: manufacturer 41, family 130, model 3, version 00 01 00 00">>,
            <<"  manufacturer 41 hex">>,
            <<"  family       130 decimal, sent as 02 01 hex">>,
            <<"  model        3 decimal, sent as 03 00 hex">>,
            <<"  version      00 01 00 00 hex">>
        ]},
        finish(Identify)
    ).

thru_leaves_no_note_hanging_case(Backend) ->
    {Name, Synth} = {unique_name(), open_synth(Backend)},
    Keys = open_keyboard(Backend, Name),
    Thru = start(Backend, ["thru", Name, Synth]),
    await_line(Thru, "connected from"),
    ok = midiio:send(Keys, hex("903C64")),
    ok = midiio:close(Keys),
    ?assertEqual([hex("903C64"), hex("803C00")], [element(2, ?await({midi, _})) || _ <- [1, 2]]),
    Replugged = open_keyboard(Backend, Name),
    await_line(Thru, "connected from"),
    ok = midiio:send(Replugged, hex("903E64")),
    ?await({midi, <<16#90, 16#3E, _>>}),
    signal(Thru, 'INT'),
    ?assertEqual({0, []}, finish(Thru)),
    ?assertEqual([hex("803E00")], take_midi(1)).

thru_centres_the_pitch_bend_of_an_unplugged_keyboard_case(Backend) ->
    {Name, Synth} = {unique_name(), open_synth(Backend)},
    Keys = open_keyboard(Backend, Name),
    Thru = start(Backend, ["thru", Name, Synth]),
    await_line(Thru, "connected from"),
    ok = midiio:send(Keys, hex("E00050")),
    ok = midiio:close(Keys),
    ?assertEqual([hex("E00050"), hex("E00040")], [element(2, ?await({midi, _})) || _ <- [1, 2]]).

a_terminal_gets_a_progress_bar_and_a_real_ctrl_c_case(Backend) ->
    Command = [
        tool(), "send-syx", open_synth(Backend), syx_file(sysex(1000000)), "--rate=3125",
        "--backend=jack"
    ],
    midiio_program:in_terminal(Command, fun(Tmux) ->
        midiio_program:await_screen(Tmux, "of 1000000 bytes"),
        Tmux(["send-keys", "C-c"]),
        midiio_program:await_screen(Tmux, "status 130"),
        ?assertMatch([<<16#F0, _/binary>>], take_midi(1))
    end).

named_messages_are_sent_and_filters_apply_case(Backend) ->
    Name = unique_name(),
    Monitor = start(Backend, [
        "monitor", "--virtual", Name, "--count=3", "--ignore", "clock", "--channel", "1,10"
    ]),
    await_line(Monitor, "listening"),
    Words = "note-on 1 C4 100 clock pc 2 5 cc 10 7 90 pitch-bend 1 -8192",
    %% The tool does not send directly to the monitor, which may exit before `send' has finished.
    {0, []} = run(Backend, ["send", open_synth(Backend) | string:lexemes(Words, " ")]),
    {ok, Out} = midiio:open_output(Name, #{backend => Backend}),
    ok = midiio:send_many(Out, take_midi(5)),
    {0, Lines} = finish(Monitor),
    lists:zipwith(fun midiio_test:assert_contains/2, Lines, ["90 3C 64", "B9 07 5A", "E0 00 00"]).

a_file_may_be_piped_and_the_environment_names_the_backend_case(Backend) ->
    Name = open_synth(Backend),
    Script = "cat \"$1\" | MIDIIO_BACKEND=$2 \"$0\" send-syx \"$3\" \"$4\" --gap 0",
    [
        begin
            Arguments = [tool(), syx_file(sysex(99)), atom_to_list(Backend), Name, File],
            {0, _} = midiio_program:run("sh", ["-c", Script | Arguments]),
            ?assertEqual([sysex(99)], take_midi(1))
        end
     || File <- ["-", "/dev/stdin"]
    ].

open_slow_keyboard(Backend, Name) ->
    {ok, Out} = midiio:open_output({virtual, Name}, #{backend => Backend, sysex_rate => 3125}),
    Out.

a_dump_asks_and_waits_for_a_long_sysex_case(Backend) ->
    [Synth, Name] = [open_synth(Backend), unique_name()],
    Out = open_slow_keyboard(Backend, Name),
    Path = filename:join(midiio_test:scratch_dir(), "bank.syx"),
    Dump = start(Backend, ["dump", Name, Path, "--idle=1000", "--request=F0 01 F7", "--to", Synth]),
    ?assertEqual({midi, hex("F001F7")}, ?await({midi, _})),
    Bank = [sysex(14), sysex(8004), sysex(14)],
    ok = midiio:send_many(Out, Bank),
    {0, _} = finish(Dump),
    ?assertEqual({ok, Bank}, midiio_sysex:read_file(Path)).

a_dump_that_is_interrupted_inside_a_sysex_fails_case(Backend) ->
    Name = unique_name(),
    Out = open_slow_keyboard(Backend, Name),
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
    {ok, In} =
        midiio:open_input({virtual, "In"}, #{backend => Backend, client_name => unique_name()}),
    #{id := Id, name := Name} = midiio:info(In),
    [[Number, <<"0">>], [Client, _]] = [string:split(Text, ":") || Text <- [Id, Name]],
    [{0, []} = run(Backend, ["send", Port, "FA"]) || Port <- [Number, <<Client/binary, ":0">>]],
    ?assertEqual([hex("FA"), hex("FA")], take_midi(2)).

a_song_is_played_and_recorded_case(Backend) ->
    Dir = midiio_test:scratch_dir(),
    [Played, Recorded] = [filename:join(Dir, File) || File <- ["played.mid", "taken.mid"]],
    Notes = [{0, {note_on, 0, 60, 1}}, {9, {note_on, 0, 62, 1}}, {1 bsl 20, {note_off, 0, 60, 9}}],
    ok = midiio_file:write(Played, #{format => 0, division => 96, tracks => [Notes]}),
    Player = start(Backend, ["play", open_synth(Backend), Played]),
    Received = [element(2, ?await({midi, _})) || _ <- [1, 2]],
    signal(Player, 'INT'),
    {130, _} = finish(Player),
    ?assertEqual(
        [hex(M) || M <- ["903C01", "903E01", "803C00", "803E00"]], Received ++ take_midi(2)
    ),
    Name = unique_name(),
    Keys = open_keyboard(Backend, Name),
    ?assertMatch({1, _}, run(Backend, ["record", Name, Played])),
    Recorder = start(Backend, ["record", Name, Recorded]),
    await_line(Recorder, "recording"),
    ok = midiio:send_many(Keys, Received),
    ok = midiio:close(Keys),
    {0, _} = finish(Recorder),
    {ok, Song} = midiio_file:read(Recorded),
    ?assertEqual(
        Received ++ [hex("803C00"), hex("803E00")],
        [Bytes || {_, Bytes} <- midiio_file:timeline(Song)]
    ).

a_part_of_a_song_is_played_case(Backend) ->
    Path = filename:join(midiio_test:scratch_dir(), "song.mid"),
    Notes = [{Beat * 96, {poly_pressure, 0, Beat, 1}} || Beat <- lists:seq(0, 15)],
    Track = [{0, {tempo, 10000}}, {3 * 96, {marker, <<"A: intro">>}} | Notes],
    ok = midiio_file:write(Path, #{format => 0, division => 96, tracks => [Track]}),
    Play = fun(From, To) ->
        run(Backend, ["play", open_synth(Backend), Path, "--from", From, "--to", To])
    end,
    [
        begin
            {0, _} = Play(From, To),
            ?assertEqual([<<16#A0, Beat, 1>> || Beat <- Beats], take_midi(length(Beats)))
        end
     || {From, To, Beats} <- [
            {"marker:A: intro", "bar:2:2", [3, 4]},
            {"0:00.13", "beat:14.5", [13, 14]},
            {"tick:96", "0.02", [1]}
        ]
    ],
    {2, [Usage]} = Play("bar:0", "9"),
    assert_contains(Usage, "--from needs"),
    {1, [Missing]} = Play("0", "marker:B"),
    assert_contains(Missing, "no marker \"B\""),
    ?assertEqual([], midiio_test:flush_mailbox()).
