%% Tests what another program receives when a VM exits by `halt', a signal, the end of a script or
%% Ctrl-C: queued messages are flushed, and notes are released. Each case starts another VM, so it
%% needs a backend that connects programs.
-module(midiio_vm_exit_tests).
-include("../support/midiio_test.hrl").

-import(midiio_program, [finish/1, await_line/2]).

vm_exit_test_() -> midiio_test:cases(?MODULE, [jack, alsa, midir]).

%% The QEMU guest is slow to start a VM, so behaviour that all backends share is tested on one.
only() ->
    #{
        an_escript_and_an_elixir_script_end_as_halt_does_case => [jack],
        ctrl_c_in_a_shell_releases_case => [jack],
        fluidsynth_has_no_voice_left_after_any_ending_case => [jack],
        a_stalled_receiver_does_not_block_the_exit_case => [alsa, midir]
    }.

open_synth(Backend) ->
    Name = binary_to_list(unique_name()),
    {ok, _} = midiio:open_input({virtual, Name}, #{backend => Backend}),
    Name.

call_expression(Function, Backend, Name) ->
    lists:flatten(io_lib:format("~s:~s(~s, \"~s\")", [?MODULE, Function, Backend, Name])).

%% Starts a VM that calls a function of this module, and then halts.
start_and_halt(Function, Backend, Name) ->
    midiio_program:start_vm([call_expression(Function, Backend, Name), ", halt()."]).

%% Runs in the other VM. It sends a note that is meant to stay on, as for a controller's LED, a note
%% whose note-off is scheduled, a track's note, and finally a paced SysEx.
play_plain(Backend, Name) ->
    {ok, Out} = midiio:open_output(Name, #{backend => Backend, sysex_rate => 3125}),
    {ok, Track} = midiio:open_track(Out),
    ok = midiio:send_many(Out, [hex("90017F"), hex("903C64")]),
    ok = midiio:send_after(Out, 60000, hex("803C21")),
    ok = midiio:send_many(Track, [hex("913E64"), sysex(300)]).

assert_plain_exit(Backend, Name) ->
    Played = [hex("90017F"), hex("903C64"), hex("913E64"), sysex(300)],
    ?assertEqual(Played, take_midi(4)),
    ?assertEqual([hex("803C21"), hex("813E00")], lists:sort(take_midi(2))),
    assert_no_more(element(2, midiio:open_output(Name, #{backend => Backend}))).

play_supervised(Backend, Name) ->
    logger:set_primary_config(level, error),
    Spec = #{name => synth, direction => output, target => Name, backend => Backend},
    unlink(element(2, midiio_port:start_link(Spec))),
    ok = midiio:send_many(synth, [hex("903C64"), hex("B0427F")]).

assert_supervised_exit(End) ->
    ?assertEqual([hex("903C64"), hex("B0427F")], take_midi(2)),
    End(),
    ?assertEqual([hex("803C00"), hex("B04200")], take_midi(2)).

halt_flushes_and_releases_all_but_a_plain_outputs_own_notes_case(Backend) ->
    Name = open_synth(Backend),
    ?assertEqual({0, []}, finish(start_and_halt(play_plain, Backend, Name))),
    assert_plain_exit(Backend, Name),
    ?assertEqual({0, []}, finish(start_and_halt(play_supervised, Backend, Name))),
    assert_supervised_exit(fun() -> ok end).

sigterm_releases_case(Backend) ->
    VM = midiio_program:start_vm(
        [call_expression(play_supervised, Backend, open_synth(Backend)), ", io:format(\"sent~n\")."]
    ),
    await_line(VM, "sent"),
    assert_supervised_exit(fun() -> midiio_program:signal(VM, 'TERM') end),
    ?assertEqual({0, []}, finish(VM)).

send_long_sysex(Backend, Name) ->
    {ok, Out} = midiio:open_output(Name, #{backend => Backend, sysex_rate => 3125}),
    ok = midiio:send(Out, sysex(100000)),
    eventually(fun() -> maps:get(sysex_progress, midiio:info(Out)) > {100, 0} end).

a_long_sysex_is_ended_and_one_line_says_so_case(Backend) ->
    {0, [Line]} = finish(start_and_halt(send_long_sysex, Backend, open_synth(Backend))),
    midiio_test:assert_contains(Line, "1 cut off"),
    [Ended] = take_midi(1),
    ?assertEqual(<<(binary:part(sysex(100000), 0, byte_size(Ended) - 1))/binary, 16#F7>>, Ended).

flood(Backend, Name) ->
    {ok, Out} = midiio:open_output(Name, #{backend => Backend}),
    spawn(fun() -> midiio_test:flood(Out) end),
    eventually(fun() -> maps:get(queued, midiio:info(Out)) > 1000 end).

a_stalled_receiver_does_not_block_the_exit_case(Backend) ->
    Name = unique_name(),
    midiio_program:signal(midiio_program:start_peer("rtmidi_peer.py", ["record", Name]), 'STOP'),
    {0, [Line]} = finish(start_and_halt(flood, Backend, Name)),
    midiio_test:assert_contains(Line, "cut off").

paths() -> [filename:dirname(code:which(Module)) || Module <- [midiio, ?MODULE]].

script(Program, Flags, Text) ->
    Path = filename:join(midiio_test:scratch_dir(), "script"),
    ok = file:write_file(Path, Text),
    Paths = lists:join(" ", ["-pa" | paths()]),
    midiio_program:start(Program, Flags ++ [Path], [{env, [{"ERL_FLAGS", lists:flatten(Paths)}]}]).

an_escript_and_an_elixir_script_end_as_halt_does_case(Backend) ->
    Name = open_synth(Backend),
    Elixir = [":midiio_vm_exit_tests.play_plain(:jack, \"", Name, "\")\n"],
    [
        begin
            ?assertEqual({0, []}, finish(script(Program, [], Text))),
            assert_plain_exit(Backend, Name)
        end
     || {Program, Text} <- [
            {"escript", ["#!\nmain(_) -> ", call_expression(play_plain, Backend, Name), ".\n"]},
            {"elixir", Elixir}
        ]
    ],
    %% With --no-halt the end of the script is an owner's exit, which releases every note.
    script("elixir", ["--no-halt"], Elixir),
    ?await({midi, <<16#80, 1, 0>>}).

in_shell(Shell, Line, Test) ->
    midiio_program:in_terminal([Shell | lists:append([["-pa", Path] || Path <- paths()])],
        fun(Tmux) ->
        midiio_program:await_screen(Tmux, maps:get(Shell, #{"erl" => "1>", "iex" => "(1)>"})),
        Tmux(["send-keys", Line, "Enter"]),
        Test(fun() ->
            Tmux(["send-keys", "C-c"]),
            midiio_program:await_screen(Tmux, "BREAK"),
            Tmux(["send-keys", "C-c"])
        end)
    end).

ctrl_c_in_a_shell_releases_case(Backend) ->
    Name = open_synth(Backend),
    in_shell(
        "erl", call_expression(play_supervised, Backend, Name) ++ ".", fun assert_supervised_exit/1
    ),
    Line = ":midiio_vm_exit_tests.play_supervised(:jack, \"" ++ Name ++ "\")",
    in_shell("iex", Line, fun assert_supervised_exit/1).

%% An organ sounds for as long as its key or a pedal is down.
hold_organ_note(Out) ->
    ok = midiio:send_many(Out, [hex(M) || M <- ["C013", "903C70", "B0427F", "B0407F"]]).

play_supervised_organ(Backend, Name) ->
    play_supervised(Backend, Name),
    hold_organ_note(synth),
    io:get_line("").

fluidsynth_has_no_voice_left_after_any_ending_case(Backend) ->
    Name = "fluid" ++ binary_to_list(unique_name()),
    {Synth, _} = midiio_program:start_fluidsynth(Name),
    Voices = fun() ->
        midiio_program:send_line(Synth, "voice_count"),
        element(1,
            string:to_integer(lists:last(string:lexemes(await_line(Synth, "voice_count:"), " "))))
    end,
    AssertSilencedBy = fun(End) ->
        eventually(fun() -> Voices() > 0 end),
        End(),
        eventually(fun() -> Voices() =:= 0 end)
    end,
    Open = fun() -> midiio_test:open_with_retry(Name, #{backend => Backend}) end,
    Out = Open(),
    Track = fun() -> element(2, midiio:open_track(Out)) end,
    [
        begin
            {Owner, Port} = midiio_test:run_in_process(Make),
            hold_organ_note(Port),
            [ok = midiio:send_after(Port, 60000, hex(M)) || M <- ["803C00", "B04200", "B04000"]],
            AssertSilencedBy(fun() -> End(Owner, Port) end)
        end
     || Make <- [Open, Track],
        End <- [fun(Owner, _) -> exit(Owner, kill) end] ++
            [fun(_, Port) -> midiio:How(Port) end || How <- [close, cancel, panic]]
    ],
    [
        begin
            VM = start_and_halt(play_supervised_organ, Backend, Name),
            AssertSilencedBy(fun() -> End(VM) end),
            {0, []} = finish(VM)
        end
     || End <- [
            fun(VM) -> midiio_program:send_line(VM, "") end,
            fun(VM) -> midiio_program:signal(VM, 'TERM') end
        ]
    ],
    in_shell("erl", call_expression(play_supervised_organ, Backend, Name) ++ ".", AssertSilencedBy),
    midiio_program:send_line(Synth, "quit"),
    ?assertMatch({0, _}, finish(Synth)).
