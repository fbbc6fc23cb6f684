%% Tests that no song, take or dump is lost to a full disk, a removed folder or a kill, and that
%% large files are read or refused within a cap on memory. It needs Linux with user namespaces, in
%% which it mounts a small disk. The cases that run the command-line tool need a JACK server.
-module(midiio_saving_tests).
-include("../support/midiio_test.hrl").
-include_lib("kernel/include/file.hrl").

-import(midiio_program, [await_line/2, signal/2, finish/1]).
-import(midiio_test, [assert_contains/2, scratch_dir/0]).

saving_test_() -> midiio_test:cases(?MODULE, [loopback, jack]).

only() ->
    OfTheLibrary = [
        a_write_to_a_full_disk_leaves_the_old_file_case,
        a_write_follows_links_and_keeps_the_mode_case,
        large_files_are_read_or_refused_under_a_cap_on_memory_case
    ],
    OfTheTool = [Name || {Name, 1} <- ?MODULE:module_info(exports)] -- OfTheLibrary,
    maps:merge(maps:from_keys(OfTheLibrary, [loopback]), maps:from_keys(OfTheTool, [jack])).

%% Returns a folder on a disk of 64 KiB. The disk is mounted only in the namespace of a process that
%% lives as long as the caller, and others reach it through that process's root.
small_disk() ->
    Dir = scratch_dir(),
    Script = "mount -t tmpfs -o size=64k disk \"$0\" && echo ready && read -r _",
    {_, OsPid, _} = Holder = midiio_program:start("unshare", ["-rm", "sh", "-c", Script, Dir]),
    <<"ready">> = midiio_program:read_line(Holder),
    lists:concat(["/proc/", OsPid, "/root", Dir]).

fill(Disk) -> {error, enospc} = file:write_file(filename:join(Disk, "filler"), <<0:99999/unit:8>>).

contents(Path) -> element(2, {ok, _} = file:read_file(Path)).

files(Dir) -> lists:sort(element(2, {ok, _} = file:list_dir(Dir))).

messages(Path) ->
    {ok, #{warnings := []} = Song} = midiio_file:read(Path),
    [Bytes || {_, Bytes} <- midiio_file:timeline(Song)].

%%% The library

a_write_to_a_full_disk_leaves_the_old_file_case(_) ->
    Disk = small_disk(),
    Path = filename:join(Disk, "backup"),
    ok = file:write_file(Path, "precious"),
    Song = #{format => 0, division => 96, tracks => [[{0, sysex(100000)}]]},
    ?assertEqual({error, enospc}, midiio_file:write(Path, Song)),
    ?assertEqual({error, enospc}, midiio_sysex:write_file(Path, [sysex(100000)])),
    ?assertEqual({["backup"], <<"precious">>}, {files(Disk), contents(Path)}).

a_write_follows_links_and_keeps_the_mode_case(_) ->
    Dir = scratch_dir(),
    [Link, Target] = [filename:join(Dir, Name) || Name <- ["link", "target"]],
    ok = file:make_symlink("target", Link),
    ok = midiio_sysex:write_file(Link, [sysex(3)]),
    ok = file:change_mode(Target, 8#640),
    ok = midiio_sysex:write_file(Link, [sysex(4)]),
    ?assertEqual({{ok, "target"}, sysex(4)}, {file:read_link(Link), contents(Target)}),
    ?assertMatch({ok, #file_info{mode = 8#100640}}, file:read_file_info(Target)),
    ?assertEqual({error, enoent}, midiio_sysex:write_file(filename:join(Dir, "gone/x"), [])),
    ?assertEqual(["link", "target"], files(Dir)).

large_files_are_read_or_refused_under_a_cap_on_memory_case(_) ->
    Dir = scratch_dir(),
    Write = fun(Name, Contents) -> ok = file:write_file(filename:join(Dir, Name), Contents) end,
    Events = [binary:copy(hex("01 90 3C 40"), 8000000), hex("00 FF 2F 00")],
    Write("long.mid", [<<"MThd", 6:32, 0:16, 1:16, 96:16, "MTrk", 32000004:32>>, Events]),
    Write("starts.syx", binary:copy(<<16#F0>>, 60000000)),
    {0, []} = midiio_program:run("truncate", ["-s", "2G", filename:join(Dir, "huge")]),
    Call = io_lib:format("~s:read_large_files(~p), halt().", [?MODULE, Dir]),
    Arguments = ["-pa", filename:dirname(code:which(?MODULE)) | midiio_program:vm_arguments(Call)],
    ?assertEqual({0, []}, midiio_program:run_with_memory_cap(Arguments)).

read_large_files(Dir) ->
    [Long, Starts, Huge] = [filename:join(Dir, Name) || Name <- ["long.mid", "starts.syx", "huge"]],
    {error, {unterminated_sysex, 0}} = midiio_sysex:read_file(Starts),
    {error, efbig} = midiio_sysex:read_file(Huge),
    {error, {song_too_large, _}} = midiio_file:read(Huge),
    {error, {song_too_large, 4000022}} = midiio_file:read(Long, #{max_events => 1000000}),
    {_, Out} = open_pair(loopback),
    {ok, Player} = midiio_player:start_link(#{song => {file, Long}, output => Out}),
    ok = midiio_player:seek(Player, {tick, 8000000}),
    ok = midiio_player:play(Player),
    [<<16#90, 16#3C, 16#40>>] = take_midi(1).

%%% The command-line tool

%% Starts a command on a new virtual keyboard. Files that it rescues go to the folder `Home'.
start(Command, Path, Flags) ->
    {Name, Home} = {unique_name(), scratch_dir()},
    Keys = midiio_cli_tests:open_keyboard(jack, Name),
    Arguments = [Command, Name, Path, "--backend", "jack" | Flags],
    Tool = midiio_program:start(midiio_cli_tests:tool(), Arguments, [{env, [{"HOME", Home}]}]),
    {Tool, Keys, Home}.

start_listening(Command, Path, Flags) ->
    {Tool, _, _} = Started = start(Command, Path, Flags),
    await_line(Tool, "press Ctrl-C"),
    Started.

%% bin/midiio is a shell script, and the VM is its child.
kill_vm({_, OsPid, _} = Tool) ->
    {0, [Vm]} = midiio_program:run("pgrep", ["-P", integer_to_list(OsPid)]),
    {0, []} = midiio_program:run("kill", ["-KILL", Vm]),
    midiio_program:await_exit(Tool).

a_destination_that_cannot_be_written_is_refused_at_the_start_case(_) ->
    Disk = small_disk(),
    fill(Disk),
    [
        begin
            {Tool, _, _} = start(Command, filename:join(Disk, Name), []),
            {1, [Line]} = finish(Tool),
            assert_contains(Line, Reason)
        end
     || Command <- ["record", "dump"],
        {Name, Reason} <- [{"new", "no space left"}, {"gone/new", "no such file"}]
    ],
    ?assertEqual(["filler"], files(Disk)).

a_dump_that_fills_the_disk_leaves_the_old_backup_case(_) ->
    Disk = small_disk(),
    Path = filename:join(Disk, "bank.syx"),
    ok = file:write_file(Path, "precious"),
    {Dump, Keys, Home} = start_listening("dump", Path, ["--force", "--count", "2"]),
    ok = midiio:send(Keys, sysex(100)),
    await_line(Dump, "1: 100 bytes"),
    fill(Disk),
    ok = midiio:send(Keys, sysex(200)),
    {1, Lines} = finish(Dump),
    Rescued = filename:join(Home, "bank.rescued.syx"),
    assert_contains(lists:last(Lines), "saved 2 SysEx to " ++ Rescued),
    ?assertEqual(<<"precious">>, contents(Path)),
    ?assertEqual(sysex(100), contents(filename:join(Disk, "bank.partial.syx"))),
    ?assertEqual({ok, [sysex(100), sysex(200)]}, midiio_sysex:read_file(Rescued)).

only_a_whole_dump_replaces_the_old_backup_case(_) ->
    Dir = scratch_dir(),
    [Path, Partial] = [filename:join(Dir, Name) || Name <- ["bank.syx", "bank.partial.syx"]],
    ok = file:write_file(Path, "precious"),
    Dump = fun(Count, End) ->
        {Tool, Keys, _} = start_listening("dump", Path, ["--force", "--count", Count]),
        ok = midiio:send(Keys, sysex(100)),
        await_line(Tool, "1: 100 bytes"),
        element(1, End(Tool))
    end,
    Interrupt = fun(Tool) ->
        signal(Tool, 'INT'),
        finish(Tool)
    end,
    [
        begin
            ?assertNotEqual(0, Dump("2", End)),
            ?assertEqual({<<"precious">>, sysex(100)}, {contents(Path), contents(Partial)}),
            ok = file:delete(Partial)
        end
     || End <- [fun kill_vm/1, Interrupt]
    ],
    ?assertEqual(0, Dump("1", fun midiio_program:finish/1)),
    ?assertEqual({["bank.syx"], sysex(100)}, {files(Dir), contents(Path)}).

a_dump_can_go_to_a_named_pipe_case(_) ->
    Dir = scratch_dir(),
    [Pipe, Copy] = [filename:join(Dir, Name) || Name <- ["pipe", "copy"]],
    {0, []} = midiio_program:run("mkfifo", [Pipe]),
    Reader = midiio_program:start("cp", [Pipe, Copy]),
    {Dump, Keys, _} = start_listening("dump", Pipe, ["--count", "2"]),
    ok = midiio:send(Keys, sysex(100)),
    await_line(Dump, "1: 100 bytes"),
    ok = midiio:send(Keys, sysex(200)),
    [{0, _}, {0, []}] = [finish(Program) || Program <- [Dump, Reader]],
    ?assertEqual({ok, [sysex(100), sysex(200)]}, midiio_sysex:read_file(Copy)).

a_dump_that_a_device_refuses_is_rescued_case(_) ->
    {Dump, Keys, Home} = start_listening("dump", "/dev/full", ["--count", "1"]),
    ok = midiio:send(Keys, sysex(100)),
    {1, _} = finish(Dump),
    ?assertEqual(sysex(100), contents(filename:join(Home, "full.rescued"))).

%% The link's target also has a name that is not UTF-8.
a_file_that_appears_during_a_dump_is_not_replaced_by_a_part_case(_) ->
    Dir = scratch_dir(),
    Link = filename:join(Dir, "bank.syx"),
    {0, []} = midiio_program:run("sh", ["-c", "ln -s \"$(printf '\\351.syx')\" \"$0\"", Link]),
    {Dump, Keys, _} = start_listening("dump", Link, ["--force", "--count", "2"]),
    ok = file:write_file(Link, "precious"),
    ok = midiio:send(Keys, sysex(100)),
    await_line(Dump, "1: 100 bytes"),
    signal(Dump, 'INT'),
    {1, _} = finish(Dump),
    ?assertEqual(<<"precious">>, contents(Link)),
    ?assertEqual(sysex(100), contents(filename:join(Dir, <<233, ".partial.syx">>))).

other_messages_do_not_keep_a_dump_from_ending_case(_) ->
    Path = filename:join(scratch_dir(), "bank.syx"),
    {Dump, Keys, _} = start_listening("dump", Path, ["--idle", "300"]),
    ok = midiio:send(Keys, sysex(100)),
    %% These go on for longer than `finish/1' waits.
    [ok = midiio:send_after(Keys, N * 20, {song_select, 1}) || N <- lists:seq(1, 20000)],
    {0, _} = finish(Dump),
    ok = midiio:cancel(Keys),
    ?assertEqual(sysex(100), contents(Path)).

a_take_is_saved_elsewhere_when_its_folder_goes_or_its_disk_fills_case(_) ->
    [
        begin
            {Recorder, Keys, Home} = start_listening("record", filename:join(Dir, "take.mid"), []),
            Fault(Dir),
            ok = midiio:send(Keys, hex("903C01")),
            Rescued = filename:join(Home, "take.rescued.mid"),
            await_line(Recorder, "saving to " ++ Rescued),
            signal(Recorder, 'INT'),
            {1, Lines} = finish(Recorder),
            assert_contains(lists:last(Lines), "saved 2 messages to " ++ Rescued),
            ?assertEqual([hex("903C01"), hex("803C00")], messages(Rescued))
        end
     || {Dir, Fault} <- [{scratch_dir(), fun file:del_dir_r/1}, {small_disk(), fun fill/1}]
    ].

a_killed_recording_leaves_a_valid_take_behind_its_link_case(_) ->
    Dir = scratch_dir(),
    [Link, Target] = [filename:join(Dir, Name) || Name <- ["latest.mid", "take.mid"]],
    ok = file:make_symlink("take.mid", Link),
    {Recorder, Keys, _} = start_listening("record", Link, []),
    Play = fun(Text, Expected) ->
        ok = midiio:send(Keys, hex(Text)),
        eventually(fun() -> messages(Target) =:= lists:map(fun midiio_test:hex/1, Expected) end)
    end,
    Play("903C01", ["903C01", "803C00"]),
    Play("903E01", ["903C01", "903E01", "803C00", "803E00"]),
    kill_vm(Recorder),
    ?assertEqual({{ok, "take.mid"}, 4}, {file:read_link(Link), length(messages(Target))}).
