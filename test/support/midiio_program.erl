%% Runs external programs for the tests: MIDI tools, the scripts in test/peers, and new VMs.
%%
%% `start/2,3' returns `{Port, OsPid, Reaper}', which the other functions take. The program's
%% standard output and standard error are read together, line by line. `Reaper' is a process that
%% kills the program if it is still running when the process that started it exits.
-module(midiio_program).

-compile([export_all, nowarn_export_all]).

-define(TIMEOUT, 90000).

start(Program, Arguments) -> start(Program, Arguments, []).

start(Program, Arguments, Options) ->
    Path =
        case os:find_executable(Program) of
            false -> error({not_installed, Program});
            Found -> Found
        end,
    Settings =
        [{args, Arguments}, {line, 1 bsl 22}, binary, exit_status, stderr_to_stdout | Options],
    Port = open_port({spawn_executable, Path}, Settings),
    {os_pid, OsPid} = erlang:port_info(Port, os_pid),
    Test = self(),
    {Port, OsPid, spawn(fun() -> reap(monitor(process, Test), OsPid) end)}.

reap(TestMonitor, OsPid) ->
    receive
        exited ->
            ok;
        {'DOWN', TestMonitor, _, _, _} ->
            case init:get_status() of
                %% A VM that is stopping cannot start `kill'.
                {stopping, _} -> ok;
                _ -> os:cmd(lists:concat(["kill -KILL ", OsPid]))
            end
    end.

%% Starts a script in test/peers, and waits until it prints "ready".
start_peer(Script, Arguments) ->
    Path = filename:join([midiio_test:root(), "test", "peers", Script]),
    Peer = start("/usr/bin/python3", ["-u", Path | Arguments]),
    <<"ready">> = read_line(Peer),
    Peer.

%% Starts FluidSynth as a JACK client. Returns the program and the path of the file to which it
%% renders 16-bit samples.
start_fluidsynth(Name) ->
    Wave = filename:join(midiio_test:scratch_dir(), "sound.raw"),
    Settings = [
        "midi.jack.id=" ++ Name, "audio.file.name=" ++ Wave, "audio.file.type=raw",
        "audio.file.format=s16"
    ],
    Arguments = ["-q", "-a", "file", "-m", "jack"] ++ lists:append([["-o", S] || S <- Settings]),
    {start("fluidsynth", Arguments ++ ["/usr/share/sounds/sf2/TimGM6mb.sf2"]), Wave}.

%% Runs the command in a tmux session, so that it has a real terminal. `Test' is called with a
%% function that runs a tmux command on that session. The command's exit status is printed on the
%% screen as "status N".
in_terminal(Command, Test) ->
    Socket = filename:join(midiio_test:scratch_dir(), "tmux"),
    Tmux = fun(Arguments) ->
        {0, Lines} = run("tmux", ["-S", Socket | Arguments]),
        Lines
    end,
    Shell = ["bash", "-c", "trap : INT; \"$@\"; echo status $?; sleep 600", "bash"],
    Tmux(["-f", "/dev/null", "new-session", "-d", "-x", "200", "-y", "100"] ++ Shell ++ Command),
    try
        Test(Tmux)
    after
        Tmux(["kill-session"])
    end.

await_screen(Tmux, Text) ->
    midiio_test:eventually(fun() ->
        string:find(Tmux(["capture-pane", "-p"]), Text) =/= nomatch
    end).

%% Starts a VM that has midiio and the tests in its path, and evaluates the expression there.
start_vm(Expression) -> start("erl", vm_arguments(Expression)).

%% Calls the function in a new VM, which then halts. Returns what `finish/1' does.
apply_in_vm(Module, Function, Arguments, Env) ->
    Call = io_lib:format("apply(~s, ~s, ~w), halt().", [Module, Function, Arguments]),
    finish(start("erl", vm_arguments(Call), [{env, Env}])).

%% Runs a VM that may use 768 MiB of memory. The flags keep its own threads and reservations small
%% on any machine.
run_with_memory_cap(Arguments) ->
    Script = "ulimit -d 786432; exec erl +S 2 +SDcpu 2 +MIscs 64 \"$@\"",
    run("sh", ["-c", Script, "sh" | Arguments]).

vm_arguments(Expression) ->
    Paths = [filename:dirname(code:which(Module)) || Module <- [midiio, ?MODULE]],
    ["-noshell", "-pa"] ++ Paths ++ ["-eval", lists:flatten(Expression)].

send_line({Port, _, _}, Line) -> true = port_command(Port, [Line, $\n]).

%% Sends a command to a peer script, and waits until the script answers "done".
command(Peer, Line) ->
    send_line(Peer, Line),
    <<"done">> = read_line(Peer).

read_line({Port, _, Reaper}) ->
    receive
        {Port, {data, {_, Line}}} ->
            Line;
        {Port, {exit_status, Status}} ->
            Reaper ! exited,
            error({exited, Status})
    after ?TIMEOUT -> error(no_output)
    end.

%% Skips output until a line contains `Part', and returns that line.
await_line(Program, Part) ->
    Line = read_line(Program),
    case string:find(Line, Part) of
        nomatch -> await_line(Program, Part);
        _ -> Line
    end.

%% Reads MIDI messages that a peer prints in hex, one on each line.
read_messages(Peer, Count) -> [binary:decode_hex(read_line(Peer)) || _ <- lists:seq(1, Count)].

signal({_, OsPid, _}, Signal) -> "" = os:cmd(lists:concat(["kill -", Signal, " ", OsPid])).

stop(Program) ->
    signal(Program, 'KILL'),
    await_exit(Program).

run(Program, Arguments) -> finish(start(Program, Arguments)).

%% Waits for the program to exit, and returns `{Status, UnreadLines}'. If the program failed, this
%% also prints the start of its output, which EUnit shows when the test fails.
finish(Program) ->
    case await_exit(Program) of
        {0, Lines} ->
            {0, Lines};
        {Status, Lines} ->
            lists:foreach(fun(Line) -> io:format("~ts~n", [Line]) end, lists:sublist(Lines, 40)),
            {Status, Lines}
    end.

%% As `finish/1', but prints nothing.
await_exit(Program) -> await_exit(Program, []).

await_exit({Port, _, Reaper} = Program, Lines) ->
    receive
        {Port, {data, {_, Line}}} ->
            await_exit(Program, [Line | Lines]);
        {Port, {exit_status, Status}} ->
            Reaper ! exited,
            {Status, lists:reverse(Lines)}
    after 4 * ?TIMEOUT -> error({still_running, lists:reverse(Lines)})
    end.
