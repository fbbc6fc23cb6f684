%% Other programs: MIDI tools, our own peers, and fresh VMs. Each ends with its test.
-module(midiio_program).

-compile([export_all, nowarn_export_all]).

-define(PATIENCE, 90000).

start(Program, Arguments) -> start(Program, Arguments, []).

start(Program, Arguments, Options) ->
    Path = os:find_executable(Program),
    Path =/= false orelse error({not_installed, Program}),
    Settings =
        [{args, Arguments}, {line, 1 bsl 22}, binary, exit_status, stderr_to_stdout | Options],
    Port = open_port({spawn_executable, Path}, Settings),
    {os_pid, OsPid} = erlang:port_info(Port, os_pid),
    Test = self(),
    {Port, OsPid, spawn(fun() -> reap(monitor(process, Test), OsPid) end)}.

reap(Test, OsPid) ->
    receive
        exited ->
            ok;
        {'DOWN', Test, _, _, _} ->
            %% In a VM that is stopping, no program can be started.
            element(1, init:get_status()) =:= stopping orelse
                os:cmd(lists:concat(["kill -KILL ", OsPid]))
    end.

%% A script of test/peers, once it has said that it is ready.
peer(Script, Arguments) ->
    Path = filename:join([midiio_test:root(), "test", "peers", Script]),
    Peer = start("/usr/bin/python3", ["-u", Path | Arguments]),
    <<"ready">> = line(Peer),
    Peer.

%% On JACK. It renders to the file, as 16-bit samples.
fluidsynth(Name) ->
    Wave = filename:join(midiio_test:scratch_dir(), "sound.raw"),
    Settings = [
        "midi.jack.id=" ++ Name, "audio.file.name=" ++ Wave, "audio.file.type=raw",
        "audio.file.format=s16"
    ],
    Arguments = ["-q", "-a", "file", "-m", "jack"] ++ lists:append([["-o", S] || S <- Settings]),
    {start("fluidsynth", Arguments ++ ["/usr/share/sounds/sf2/TimGM6mb.sf2"]), Wave}.

%% Runs the command on a terminal of its own. `Test' gets a function that calls tmux.
in_terminal(Command, Test) ->
    Socket = filename:join(midiio_test:scratch_dir(), "tmux"),
    Tmux = fun(Arguments) -> element(2, {0, _} = run("tmux", ["-S", Socket | Arguments])) end,
    Shell = ["bash", "-c", "trap : INT; \"$@\"; echo status $?; sleep 600", "bash"],
    Tmux(["-f", "/dev/null", "new-session", "-d", "-x", "200", "-y", "100"] ++ Shell ++ Command),
    try
        Test(Tmux)
    after
        Tmux(["kill-session"])
    end.

await_screen(Tmux, Text) ->
    midiio_test:eventually(fun() ->
        string:find(Tmux(["capture-pane", "-p"]), Text) =/= nomatch end).

vm(Expression) -> start("erl", vm_arguments(Expression)).

apply_in_vm(Module, Function, Arguments, Env) ->
    Call = io_lib:format("apply(~s, ~s, ~w), halt().", [Module, Function, Arguments]),
    finish(start("erl", vm_arguments(Call), [{env, Env}])).

vm_arguments(Expression) ->
    Paths = [filename:dirname(code:which(Module)) || Module <- [midiio, ?MODULE]],
    ["-noshell", "-pa"] ++ Paths ++ ["-eval", lists:flatten(Expression)].

tell({Port, _, _}, Line) -> true = port_command(Port, [Line, $\n]).

%% Peers answer each command when it is done.
order(Peer, Line) ->
    tell(Peer, Line),
    <<"done">> = line(Peer).

line({Port, _, Reaper}) ->
    receive
        {Port, {data, {_, Line}}} -> Line;
        {Port, {exit_status, Status}} -> error({Reaper ! exited, Status})
    after ?PATIENCE -> error(no_output)
    end.

await_line(Program, Part) ->
    Line = line(Program),
    case string:find(Line, Part) of
        nomatch -> await_line(Program, Part);
        _ -> Line
    end.

messages(Peer, Count) -> [binary:decode_hex(line(Peer)) || _ <- lists:seq(1, Count)].

signal({_, OsPid, _}, Signal) -> "" = os:cmd(lists:concat(["kill -", Signal, " ", OsPid])).

stop(Program) ->
    signal(Program, 'KILL'),
    await_exit(Program).

run(Program, Arguments) -> finish(start(Program, Arguments)).

%% The exit status, and the output that has not been read.
finish(Program) ->
    {Status, Lines} = await_exit(Program),
    %% EUnit shows this when the test fails.
    [io:format("~ts~n", [Line]) || Status =/= 0, Line <- lists:sublist(Lines, 40)],
    {Status, Lines}.

await_exit(Program) -> await_exit(Program, []).

await_exit({Port, _, Reaper} = Program, Lines) ->
    receive
        {Port, {data, {_, Line}}} ->
            await_exit(Program, [Line | Lines]);
        {Port, {exit_status, Status}} ->
            Reaper ! exited,
            {Status, lists:reverse(Lines)}
    after 4 * ?PATIENCE -> error({still_running, lists:reverse(Lines)})
    end.
