%% The VM's own end, as another program hears it.
-module(midiio_ending_tests).
-include("../support/midiio_test.hrl").

-import(midiio_program, [finish/1, await_line/2]).

ending_test_() -> midiio_test:cases(?MODULE, [jack, alsa, midir]).

%% The guest is slow to start a VM, so what is the same on all backends is shown on one.
only() ->
    #{
        an_escript_and_an_elixir_script_end_as_halt_does_case => [jack],
        ctrl_c_in_a_shell_releases_case => [jack],
        fluidsynth_has_no_voice_left_after_any_ending_case => [jack],
        a_stalled_receiver_does_not_hold_the_end_up_case => [alsa, midir]
    }.

synth(Backend) ->
    Name = binary_to_list(name()),
    {ok, _} = midiio:open_input({virtual, Name}, #{backend => Backend}),
    Name.

call(Function, Backend, Name) ->
    lists:flatten(io_lib:format("~s:~s(~s, \"~s\")", [?MODULE, Function, Backend, Name])).

%% An LED, a note whose end is scheduled, a track's note, and a paced SysEx behind them all.
plain(Backend, Name) ->
    {ok, Out} = midiio:open_output(Name, #{backend => Backend, sysex_rate => 3125}),
    {ok, Track} = midiio:open_track(Out),
    ok = midiio:send_many(Out, [hex("90017F"), hex("903C64")]),
    ok = midiio:send_after(Out, 60000, hex("803C21")),
    ok = midiio:send_many(Track, [hex("913E64"), sysex(300)]).

assert_plain_ending(Backend, Name) ->
    Played = [hex("90017F"), hex("903C64"), hex("913E64"), sysex(300)],
    ?assertEqual(Played, take(4)),
    ?assertEqual([hex("803C21"), hex("813E00")], lists:sort(take(2))),
    nothing_more(element(2, midiio:open_output(Name, #{backend => Backend}))).

supervised(Backend, Name) ->
    logger:set_primary_config(level, error),
    Spec = #{name => synth, direction => output, target => Name, backend => Backend},
    unlink(element(2, midiio_port:start_link(Spec))),
    ok = midiio:send_many(synth, [hex("903C64"), hex("B0427F")]).

assert_supervised_ending(End) ->
    ?assertEqual([hex("903C64"), hex("B0427F")], take(2)),
    End(),
    ?assertEqual([hex("803C00"), hex("B04200")], take(2)).

halt_flushes_and_releases_all_but_a_plain_outputs_own_notes_case(Backend) ->
    Name = synth(Backend),
    ?assertEqual({0, []}, finish(midiio_program:vm([call(plain, Backend, Name), ", halt()."]))),
    assert_plain_ending(Backend, Name),
    ?assertEqual({0, []},
        finish(midiio_program:vm([call(supervised, Backend, Name), ", halt()."]))),
    assert_supervised_ending(fun() -> ok end).

sigterm_releases_case(Backend) ->
    VM = midiio_program:vm([call(supervised, Backend, synth(Backend)), ", io:format(\"sent~n\")."]),
    await_line(VM, "sent"),
    assert_supervised_ending(fun() -> midiio_program:signal(VM, 'TERM') end),
    ?assertEqual({0, []}, finish(VM)).

long(Backend, Name) ->
    {ok, Out} = midiio:open_output(Name, #{backend => Backend, sysex_rate => 3125}),
    ok = midiio:send(Out, sysex(100000)),
    eventually(fun() -> maps:get(sysex_progress, midiio:info(Out)) > {100, 0} end).

a_long_sysex_is_ended_and_one_line_says_so_case(Backend) ->
    {0, [Line]} = finish(midiio_program:vm([call(long, Backend, synth(Backend)), ", halt()."])),
    midiio_test:assert_contains(Line, "1 cut off"),
    [Ended] = take(1),
    ?assertEqual(<<(binary:part(sysex(100000), 0, byte_size(Ended) - 1))/binary, 16#F7>>, Ended).

flood(Backend, Name) ->
    {ok, Out} = midiio:open_output(Name, #{backend => Backend}),
    spawn(fun() -> midiio_test:flood(Out) end),
    eventually(fun() -> maps:get(queued, midiio:info(Out)) > 1000 end).

a_stalled_receiver_does_not_hold_the_end_up_case(Backend) ->
    Name = name(),
    midiio_program:signal(midiio_program:peer("rtmidi_peer.py", ["record", Name]), 'STOP'),
    {0, [Line]} = finish(midiio_program:vm([call(flood, Backend, Name), ", halt()."])),
    midiio_test:assert_contains(Line, "cut off").

paths() -> [filename:dirname(code:which(Module)) || Module <- [midiio, ?MODULE]].

script(Program, Flags, Text) ->
    Path = filename:join(midiio_test:scratch_dir(), "script"),
    ok = file:write_file(Path, Text),
    Paths = lists:join(" ", ["-pa" | paths()]),
    midiio_program:start(Program, Flags ++ [Path], [{env, [{"ERL_FLAGS", lists:flatten(Paths)}]}]).

an_escript_and_an_elixir_script_end_as_halt_does_case(Backend) ->
    Name = synth(Backend),
    Elixir = [":midiio_ending_tests.plain(:jack, \"", Name, "\")\n"],
    [
        begin
            ?assertEqual({0, []}, finish(script(Program, [], Text))),
            assert_plain_ending(Backend, Name)
        end
     || {Program, Text} <- [
            {"escript", ["#!\nmain(_) -> ", call(plain, Backend, Name), ".\n"]}, {"elixir", Elixir}
        ]
    ],
    %% Where the VM goes on, the script's end is an owner's exit.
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
    Name = synth(Backend),
    in_shell("erl", call(supervised, Backend, Name) ++ ".", fun assert_supervised_ending/1),
    Line = ":midiio_ending_tests.supervised(:jack, \"" ++ Name ++ "\")",
    in_shell("iex", Line, fun assert_supervised_ending/1).

%% An organ sounds for as long as its key or a pedal is down.
organ(Out) -> ok = midiio:send_many(Out, [hex(M) || M <- ["C013", "903C70", "B0427F", "B0407F"]]).

served_organ(Backend, Name) ->
    supervised(Backend, Name),
    organ(synth),
    io:get_line("").

fluidsynth_has_no_voice_left_after_any_ending_case(Backend) ->
    Name = "fluid" ++ binary_to_list(name()),
    {Synth, _} = midiio_program:fluidsynth(Name),
    Voices = fun() ->
        midiio_program:tell(Synth, "voice_count"),
        element(1,
            string:to_integer(lists:last(string:lexemes(await_line(Synth, "voice_count:"), " "))))
    end,
    Ends = fun(End) ->
        eventually(fun() -> Voices() > 0 end),
        End(),
        eventually(fun() -> Voices() =:= 0 end)
    end,
    Open = fun() -> midiio_test:open_when_there(Name, #{backend => Backend}) end,
    Out = Open(),
    Track = fun() -> element(2, midiio:open_track(Out)) end,
    [
        begin
            {Owner, Port} = midiio_test:in_process(Make),
            organ(Port),
            [ok = midiio:send_after(Port, 60000, hex(M)) || M <- ["803C00", "B04200", "B04000"]],
            Ends(fun() -> End(Owner, Port) end)
        end
     || Make <- [Open, Track],
        End <- [fun(Owner, _) -> exit(Owner, kill) end] ++
            [fun(_, Port) -> midiio:How(Port) end || How <- [close, cancel, panic]]
    ],
    [
        begin
            VM = midiio_program:vm([call(served_organ, Backend, Name), ", halt()."]),
            Ends(fun() -> End(VM) end),
            {0, []} = finish(VM)
        end
     || End <- [
            fun(VM) ->
                midiio_program:tell(VM, "") end, fun(VM) -> midiio_program:signal(VM, 'TERM') end
        ]
    ],
    in_shell("erl", call(served_organ, Backend, Name) ++ ".", Ends),
    midiio_program:tell(Synth, "quit"),
    ?assertMatch({0, _}, finish(Synth)).
