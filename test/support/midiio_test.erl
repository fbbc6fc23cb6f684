%% Helpers that all the EUnit tests share: finding and running cases, opening ports, building
%% messages and waiting for results. `midiio_test.hrl' imports the most common ones.
%%
%% A case is a function whose name ends in `_case' and whose one argument is a backend. A test
%% module passes itself to `cases/1,2', which runs each case on each backend in a new process. The
%% ports that a case opens belong to that process, so they close when the case ends.
%%
%% These environment variables select what runs. MIDIIO_TEST_BACKENDS is a comma-separated list of
%% backends. MIDIIO_TEST_CASE is text that a case's name must contain. MIDIIO_SOAK selects the long
%% form of the tests that have one.
-module(midiio_test).

-include_lib("eunit/include/eunit.hrl").
-compile([export_all, nowarn_export_all]).

-define(TIMEOUT, 30000).
-define(IS_PEER_EVENT(Message),
    (element(1, Message) =:= midi_event andalso
        (element(1, element(3, Message)) =:= peer_joined orelse
            element(1, element(3, Message)) =:= peer_left))
).

%%% Selecting cases

%% Returns an EUnit test for each case of the module, on each backend that is under test.
cases(Module) -> cases(Module, midiio_options:backend_names()).

%% As `cases/1', for a module whose cases only make sense on some backends.
cases(Module, Backends) ->
    Names = [
        Name
     || {Name, 1} <- Module:module_info(exports), lists:suffix("_case", atom_to_list(Name))
    ],
    [
        isolate({atom_to_list(Backend), {{Module, Name, 1}, fun() -> Module:Name(Backend) end}})
     || Backend <- backends_under_test(Module, Backends),
        Name <- Names,
        matches_case_filter(Name),
        runs_on_backend(Module, Name, Backend),
        midiio_variant:applies(Module, Name, Backend)
    ].

%% A module may export `only/0', a map from a case's name to the backends on which it runs. A case
%% that is not in the map runs on every backend.
runs_on_backend(Module, Name, Backend) ->
    not erlang:function_exported(Module, only, 0) orelse
        lists:member(Backend, maps:get(Name, Module:only(), [Backend])).

matches_case_filter(Name) ->
    string:find(atom_to_list(Name), os:getenv("MIDIIO_TEST_CASE", "")) =/= nomatch.

%% Returns a test that runs the check once with each of so many seeds. A failure names its seed.
check_seeds(Count, Check) ->
    Run = fun(Seed) ->
        _ = rand:seed(exsss, Seed),
        try
            Check()
        catch
            error:Reason:Stack -> erlang:raise(error, {{seed, Seed}, Reason}, Stack)
        end
    end,
    isolate(fun() -> lists:foreach(Run, lists:seq(1, Count)) end).

%% Runs the test in a process of its own, and replaces EUnit's 5-second time-out with an hour.
isolate(Test) -> {spawn, {timeout, 3600, Test}}.

%% A backend that MIDIIO_TEST_BACKENDS names is always tested, so its cases fail if it is missing.
%% Without that variable, a missing backend is skipped with a notice.
backends_under_test(Module, Backends) ->
    case os:getenv("MIDIIO_TEST_BACKENDS") of
        false ->
            {Present, Absent} = lists:partition(
                fun(Backend) -> lists:member(Backend, midiio:backends()) end, Backends
            ),
            Notice = "~nSKIPPED: ~s on ~s, which isn't available~n",
            lists:foreach(fun(Backend) -> io:format(user, Notice, [Module, Backend]) end, Absent),
            Present;
        Text ->
            Names = string:lexemes(Text, ","),
            [Backend || Backend <- Backends, lists:member(atom_to_list(Backend), Names)]
    end.

%% Returns an empty list of tests, with a notice. In CI, skipping a module is an error.
skip(Module, Why) ->
    case os:getenv("CI") of
        false ->
            io:format(user, "~nSKIPPED: ~s: ~s~n", [Module, Why]),
            [];
        _ ->
            error({skipped_in_ci, Module, Why})
    end.

%%% Logs, sizes and names

%% Runs `Work'. Meanwhile each log line is sent to the caller as `{logged, Text}', and not printed.
with_log(Work) ->
    ok = logger:add_handler(?MODULE, ?MODULE, #{config => self()}),
    logger:set_handler_config(default, level, none),
    try
        Work()
    after
        logger:remove_handler(?MODULE),
        logger:set_handler_config(default, level, all)
    end.

%% The `logger' handler callback for `with_log/1'.
log(#{msg := {report, Report}, meta := #{domain := [midiio], report_cb := Format}} = Log, Config) ->
    log(Log#{msg := Format(Report)}, Config);
log(#{msg := {Format, Arguments}}, #{config := Test}) when is_list(Arguments) ->
    Test ! {logged, lists:flatten(io_lib:format(Format, Arguments))};
log(_, _) ->
    ok.

%% Chooses a test's size: `Full' under `make soak', and `Short' otherwise.
soak_size(Short, Full) ->
    case os:getenv("MIDIIO_SOAK") of
        false -> Short;
        _ -> Full
    end.

%% Decodes hexadecimal text, which may contain spaces.
hex(Text) -> binary:decode_hex(iolist_to_binary(string:replace(Text, " ", "", all))).

%% Returns a port name that is unique among all VMs on the machine. The final dot keeps one name
%% from being a prefix of another, since ports can be opened by part of a name.
unique_name() ->
    iolist_to_binary(io_lib:format("p~s-~B.", [os:getpid(), erlang:unique_integer([positive])])).

now_ns() -> erlang:monotonic_time(nanosecond).

%%% Ports and messages

%% Opens an input and an output that is connected to it, and returns `{In, Out}'.
open_pair(Backend) -> open_pair(Backend, #{}, #{}).

open_pair(Backend, InOptions, OutOptions) ->
    {InTarget, OutTarget} = midiio_variant:pair_targets(Backend),
    Options = midiio_variant:options(Backend),
    {ok, In} = midiio:open_input(InTarget, maps:merge(Options, InOptions)),
    {ok, Out} = midiio:open_output(OutTarget, maps:merge(Options, OutOptions)),
    {In, Out}.

%% Opens another output to the same destination as `Out'.
open_another(Out, Options) ->
    #{backend := Backend} = Info = midiio:info(Out),
    {ok, Other} = midiio:open_output(Info, maps:merge(midiio_variant:options(Backend), Options)),
    Other.

%% Opens an output, and retries until that works, because a port may be listed before it accepts
%% connections.
open_with_retry(Target, Options) ->
    Test = self(),
    eventually(fun() ->
        {ok, Out} = midiio:open_output(Target, Options),
        Test ! {opened, Out},
        true
    end),
    receive
        {opened, Out} -> Out
    end.

%% Returns a SysEx message of `Size' bytes, which is the same on every call. Its payload is
%% pseudo-random, so a missing or repeated fragment changes the result.
sysex(Size) ->
    {Noise, _} = rand:bytes_s(min(Size - 2, 65521), rand:seed_s(exsss, Size)),
    Block = <<<<(Byte band 127)>> || <<Byte>> <= Noise>>,
    Payload = binary:copy(Block, 1 + Size div max(1, byte_size(Block))),
    <<16#F0, Payload:(Size - 2)/binary, 16#F7>>.

%% Returns a message that is different for each number below 262,144. It is a polyphonic pressure
%% message, so it starts no note that midiio would later release.
numbered_message(N) -> <<(16#A0 + (N bsr 14) band 15), ((N bsr 7) band 127), (N band 127)>>.

%%% Receiving and waiting

%% Returns the next message. Like `flush_mailbox/0', it steps over a network listener's peer events,
%% which no other backend has. A test that wants those uses `?await'.
next_message() ->
    receive
        Message when ?IS_PEER_EVENT(Message) -> next_message();
        Message -> Message
    after ?TIMEOUT -> error(no_message)
    end.

%% Receives `Count' messages, which must all be `{midi, Bytes}', and returns their bytes.
take_midi(Count) ->
    [
        case next_message() of
            {midi, Bytes} -> Bytes;
            Other -> error({unexpected, Other, after_messages, N - 1})
        end
     || N <- lists:seq(1, Count)
    ].

%% Asserts that no other message from `Out' is in flight. Messages arrive in order, so it is enough
%% to send a marker and see that it arrives next.
assert_no_more(Out) ->
    Marker =
        case os:type() of
            %% Wine's driver does not pass system common messages, so Continue is used there.
            {win32, _} -> <<16#FB>>;
            %% Song Select 99.
            _ -> <<16#F3, 99>>
        end,
    ok = midiio:send(Out, Marker),
    ?assertEqual({midi, Marker}, next_message()).

%% Removes and returns all the messages in the caller's mailbox.
flush_mailbox() ->
    receive
        Message when ?IS_PEER_EVENT(Message) -> flush_mailbox();
        Message -> [Message | flush_mailbox()]
    after 0 -> []
    end.

%% Polls `Condition' until it returns `true', for state that changes with no event to wait for. Any
%% other result, or an exception, means "not yet", and the last one is shown on a time-out.
eventually(Condition) -> eventually(Condition, erlang:monotonic_time(millisecond) + ?TIMEOUT).

eventually(Condition, Deadline) ->
    Outcome =
        try
            Condition()
        catch
            Class:Reason:Stack -> {Class, Reason, Stack}
        end,
    case {Outcome, erlang:monotonic_time(millisecond) < Deadline} of
        {true, _} ->
            ok;
        {_, true} ->
            timer:sleep(2),
            eventually(Condition, Deadline);
        {Result, false} ->
            error({never_true, erlang:fun_info(Condition, name), Result})
    end.

%% Waits until `midiio:info(Port)' has this value for the key.
await_info(Port, Key, Value) ->
    eventually(fun() -> maps:get(Key, midiio:info(Port)) =:= Value orelse midiio:info(Port) end).

%%% Processes and code loading

%% Runs `Work' in a new process, and returns `{Pid, Result}'. The process lives until the caller
%% exits, so it can own ports.
run_in_process(Work) ->
    Caller = self(),
    {Pid, Monitor} = spawn_monitor(fun() ->
        CallerMonitor = monitor(process, Caller),
        Caller ! {self(), Work()},
        receive
            {'DOWN', CallerMonitor, _, _, _} -> ok
        end
    end),
    receive
        {Pid, Result} ->
            demonitor(Monitor, [flush]),
            {Pid, Result};
        {'DOWN', Monitor, _, _, Reason} ->
            error(Reason)
    end.

library_modules() ->
    Beams = filelib:wildcard("*.beam", filename:dirname(code:which(midiio))),
    [_ | _] = [list_to_atom(filename:rootname(Beam)) || Beam <- Beams].

%% Reloads every module except the NIF's twice, and returns those whose purge killed a process. The
%% second load purges the code that was running before the first.
reload_twice() ->
    Modules = library_modules() -- [midiio_nif],
    Reload = fun(Module) ->
        %% A process that is handling a message soon leaves the old code, so the soft purge is
        %% retried before the hard one.
        KilledProcess = not try_soft_purge(Module, 1000) andalso code:purge(Module),
        {module, Module} = code:load_file(Module),
        KilledProcess
    end,
    lists:filter(Reload, Modules ++ Modules).

try_soft_purge(_, 0) -> false;
try_soft_purge(Module, Tries) -> code:soft_purge(Module) orelse try_soft_purge(Module, Tries - 1).

%% Calls the function in a new VM, and asserts that it returns and prints nothing.
run_in_new_vm(Module, Function, Arguments) ->
    ?assertEqual({0, []}, midiio_program:apply_in_vm(Module, Function, Arguments, [])).

%% Kills the process, and waits until it has exited.
kill(Pid) ->
    Monitor = monitor(process, Pid),
    exit(Pid, kill),
    receive
        {'DOWN', Monitor, _, _, _} -> ok
    end.

%%% Other helpers

%% Sends messages as fast as possible, until the output returns an error.
flood(Out) ->
    case midiio:send(Out, <<16#A0, 1, 2>>) of
        ok -> flood(Out);
        {error, _} -> ok
    end.

%% `Direction' is `inputs' or `outputs'.
port_names(Direction, Backend) ->
    {ok, Ports} = midiio:Direction(#{backend => Backend}),
    [Name || #{name := Name} <- Ports].

%% Returns the text that the shell would show for the `badarg' that `Call' must raise.
badarg_text(Call) ->
    try Call() of
        Result -> error({no_badarg, Result})
    catch
        error:badarg:Stack ->
            unicode:characters_to_list(erl_error:format_exception(error, badarg, Stack))
    end.

assert_contains(Text, Part) ->
    ?assertNotEqual(nomatch, string:find(Text, Part), {Text, lacks, Part}).

%% Asserts that a PropEr property holds. The seed is fixed, so every run tries the same values.
check_property(Property, Runs) ->
    _ = proper_arith:rand_start({31, 250, 1}),
    Output = {on_output, fun(Format, Args) -> io:format(Format, Args) end},
    ?assertEqual(true, proper:quickcheck(Property, [{numtests, Runs}, long_result, Output])).

%% Returns false if `Check' returns false or raises. A property that contains assertions uses this,
%% so that PropEr keeps the counterexample.
succeeds(Check) ->
    try
        Check() =/= false
    catch
        Class:Reason:Stack ->
            io:format("~P~n", [{Class, Reason, Stack}, 40]),
            false
    end.

%% Returns the root folder of the repository.
root() -> filename:absname(os:getenv("MIDIIO_ROOT", ".")).

%% Creates a temporary folder, which is deleted when the caller exits. A VM that halts cannot delete
%% its folders, and a later VM may get the same OS pid, so the name includes the time.
scratch_dir() ->
    Name = lists:concat(["midiio-", binary_to_list(unique_name()), os:system_time(millisecond)]),
    Dir = filename:join(os:getenv("TMPDIR", "/tmp"), Name),
    ok = file:make_dir(Dir),
    Test = self(),
    spawn(fun() ->
        Monitor = monitor(process, Test),
        receive
            {'DOWN', Monitor, _, _, _} -> file:del_dir_r(Dir)
        end
    end),
    Dir.
