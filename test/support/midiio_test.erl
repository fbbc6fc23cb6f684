%% What the tests share.
-module(midiio_test).

-include_lib("eunit/include/eunit.hrl").
-compile([export_all, nowarn_export_all]).

-define(PATIENCE, 30000).

%% Each function `*_case/1' of the module, on each of the backends that are under test.
cases(Module) -> cases(Module, midiio_options:backend_names()).

cases(Module, Backends) ->
    Names = [
        Name
     || {Name, 1} <- Module:module_info(exports), lists:suffix("_case", atom_to_list(Name))
    ],
    [
        isolated({atom_to_list(Backend), {{Module, Name, 1}, fun() -> Module:Name(Backend) end}})
     || Backend <- under_test(Module, Backends),
        Name <- Names, wanted(Name), applies(Module, Name, Backend),
        midiio_variant:applies(Module, Name, Backend)
    ].

%% A module's `only/0' names the backends on which a case can arise.
applies(Module, Name, Backend) ->
    not erlang:function_exported(Module, only, 0) orelse
        lists:member(Backend, maps:get(Name, Module:only(), [Backend])).

wanted(Name) -> string:find(atom_to_list(Name), os:getenv("MIDIIO_TEST_CASE", "")) =/= nomatch.

isolated(Test) -> {spawn, {timeout, 3600, Test}}.

%% `make test' names the backends, and then one that is missing fails.
under_test(Module, Backends) ->
    case os:getenv("MIDIIO_TEST_BACKENDS") of
        false ->
            {Present, Absent} = lists:partition(
                fun(Backend) -> lists:member(Backend, midiio:backends()) end, Backends
            ),
            _ = [
                io:format(user, "~nSKIPPED: ~s on ~s, which isn't available~n", [Module, B])
             || B <- Absent
            ],
            Present;
        Names ->
            [
                Backend
             || Backend <- Backends, lists:member(atom_to_list(Backend), string:lexemes(Names, ","))
            ]
    end.

skipped(Module, Why) ->
    os:getenv("CI") =:= false orelse error({skipped_in_ci, Module, Why}),
    io:format(user, "~nSKIPPED: ~s: ~s~n", [Module, Why]),
    [].

%% Runs `Work' while the log's lines come to the caller as `{logged, Text}'.
with_log(Work) ->
    ok = logger:add_handler(?MODULE, ?MODULE, #{config => self()}),
    logger:set_handler_config(default, level, none),
    try
        Work()
    after
        logger:remove_handler(?MODULE),
        logger:set_handler_config(default, level, all)
    end.

log(#{msg := {Format, Arguments}}, #{config := Test}) when is_list(Arguments) ->
    Test ! {logged, lists:flatten(io_lib:format(Format, Arguments))};
log(_, _) ->
    ok.

%% `make soak' runs the full form.
scale(Short, Full) ->
    case os:getenv("MIDIIO_SOAK") of
        false -> Short;
        _ -> Full
    end.

hex(Text) -> binary:decode_hex(iolist_to_binary(string:replace(Text, " ", "", all))).

name() ->
    iolist_to_binary(io_lib:format("p~s-~B.", [os:getpid(), erlang:unique_integer([positive])])).

now_ns() -> erlang:monotonic_time(nanosecond).

%% A virtual input, and an output that is connected to it.
pair(Backend) -> pair(Backend, #{}, #{}).

pair(Backend, InOptions, OutOptions) ->
    {{Near, Far}, Options} = {midiio_variant:cable(Backend), midiio_variant:options(Backend)},
    {ok, In} = midiio:open_input(Near, maps:merge(Options, InOptions)),
    {ok, Out} = midiio:open_output(Far, maps:merge(Options, OutOptions)),
    {In, Out}.

%% Another output to the same place.
beside(Out, Options) ->
    #{backend := Backend} = Place = midiio:info(Out),
    {ok, Other} = midiio:open_output(Place, maps:merge(midiio_variant:options(Backend), Options)),
    Other.

%% A port may be listed before it can be connected.
open_when_there(Target, Options) ->
    Test = self(),
    eventually(fun() ->
        {ok, Out} = midiio:open_output(Target, Options),
        Test ! {opened, Out},
        true
    end),
    receive
        {opened, Out} -> Out
    end.

%% No stretch of it repeats nearby, so a missing or doubled piece shows.
sysex(Size) ->
    {Noise, _} = rand:bytes_s(min(Size - 2, 65521), rand:seed_s(exsss, Size)),
    Block = <<<<(Byte band 127)>> || <<Byte>> <= Noise>>,
    Payload = binary:copy(Block, 1 + Size div max(1, byte_size(Block))),
    <<16#F0, Payload:(Size - 2)/binary, 16#F7>>.

%% Different for each number below 262,144, and sounds no note.
numbered(N) -> <<(16#A0 + (N bsr 14) band 15), ((N bsr 7) band 127), (N band 127)>>.

next() ->
    receive
        Message -> Message
    after ?PATIENCE -> error(no_message)
    end.

%% The next messages, which must all be `{midi, _}'.
take(Count) ->
    [
        case next() of
            {midi, Bytes} -> Bytes;
            Other -> error({unexpected, Other, after_messages, N - 1})
        end
     || N <- lists:seq(1, Count)
    ].

%% Order is kept, so nothing is on its way if a marker is the next to arrive.
nothing_more(Out) ->
    Marker = maps:get(element(1, os:type()), #{win32 => <<16#FB>>}, <<16#F3, 99>>),
    ok = midiio:send(Out, Marker),
    ?assertEqual({midi, Marker}, next()).

mailbox() ->
    receive
        Message -> [Message | mailbox()]
    after 0 -> []
    end.

%% For state that changes with no event to wait for.
eventually(Condition) -> eventually(Condition, erlang:monotonic_time(millisecond) + ?PATIENCE).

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

await_info(Port, Key, Value) ->
    eventually(fun() -> maps:get(Key, midiio:info(Port)) =:= Value orelse midiio:info(Port) end).

%% Runs `Work' in a process that stays alive, and returns the process and the result.
in_process(Work) ->
    Caller = self(),
    {Pid, Monitor} = spawn_monitor(fun() ->
        Alive = monitor(process, Caller),
        Caller ! {self(), Work()},
        receive
            {'DOWN', Alive, _, _, _} -> ok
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

%% Returns the modules whose purge killed a process. The second load purges the code that was
%% running before the first.
reload_twice() ->
    Modules = library_modules() -- [midiio_nif],
    Reload = fun(Module) ->
        %% A process that is handling a message just now soon leaves the old code.
        HasKilled = not try_soft_purge(Module, 1000) andalso code:purge(Module),
        {module, Module} = code:load_file(Module),
        HasKilled
    end,
    lists:filter(Reload, Modules ++ Modules).

try_soft_purge(_, 0) -> false;
try_soft_purge(Module, Tries) -> code:soft_purge(Module) orelse try_soft_purge(Module, Tries - 1).

%% The function must return, and print nothing.
in_own_vm(Module, Function, Arguments) ->
    ?assertEqual({0, []}, midiio_program:apply_in_vm(Module, Function, Arguments, [])).

kill(Pid) ->
    Monitor = monitor(process, Pid),
    exit(Pid, kill),
    receive
        {'DOWN', Monitor, _, _, _} -> ok
    end.

%% Sends until the port refuses.
flood(Out) ->
    case midiio:send(Out, <<16#A0, 1, 2>>) of
        ok -> flood(Out);
        {error, _} -> ok
    end.

names(Direction, Backend) ->
    {ok, Ports} = midiio:Direction(#{backend => Backend}),
    [Name || #{name := Name} <- Ports].

%% The text that the shell would show for the `badarg' that the call raises.
badarg_text(Call) ->
    try Call() of
        Result -> error({no_badarg, Result})
    catch
        error:badarg:Stack ->
            unicode:characters_to_list(erl_error:format_exception(error, badarg, Stack))
    end.

assert_contains(Text, Part) ->
    ?assertNotEqual(nomatch, string:find(Text, Part), {Text, lacks, Part}).

%% Catches inside the property, so that a counterexample is kept. The seed is fixed.
holds(Property, Runs) ->
    _ = proper_arith:rand_start({31, 250, 1}),
    Quiet = {on_output, fun(Format, Args) -> io:format(Format, Args) end},
    ?assertEqual(true, proper:quickcheck(Property, [{numtests, Runs}, long_result, Quiet])).

caught(Check) ->
    try
        Check() =/= false
    catch
        Class:Reason:Stack ->
            io:format("~P~n", [{Class, Reason, Stack}, 40]),
            false
    end.

root() -> filename:absname(os:getenv("MIDIIO_ROOT", ".")).

%% With the time, since a VM that halts leaves its folders to a later one with its process number.
scratch_dir() ->
    Name = lists:concat(["midiio-", binary_to_list(name()), os:system_time(millisecond)]),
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
