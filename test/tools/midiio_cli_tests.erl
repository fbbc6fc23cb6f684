%% bin/midiio, as a user runs it.
-module(midiio_cli_tests).
-include("../support/midiio_test.hrl").

-import(midiio_program, [line/1, await_line/2, signal/2, finish/1]).
-import(midiio_test, [assert_contains/2]).

%% It is another program, so loopback can't reach it.
cli_test_() -> midiio_test:cases(?MODULE, [jack, alsa]).

%% These never get as far as a backend's own code, and the guest is slow to start a VM.
only() ->
    maps:from_keys(
        [
            misuse_is_explained_case,
            a_terminal_gets_a_progress_bar_and_a_real_ctrl_c_case,
            a_closed_pipe_ends_it_quietly_case
        ],
        [jack]
    ).

tool() -> filename:join(midiio_test:root(), "bin/midiio").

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
        {0, [<<"device 16: manufacturer 41, family 130, model 3, version 00 01 00 00">>]},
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
