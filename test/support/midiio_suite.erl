%% Runs EUnit, and ends with a line for each failure, so that the end of a long log names them.
-module(midiio_suite).
-behaviour(eunit_listener).

-export([run/1]).
-export([start/1, init/1, handle_begin/3, handle_end/3, handle_cancel/3, terminate/2]).

run(Modules) ->
    Verbose = [verbose || os:getenv("MIDIIO_TEST_VERBOSE") =/= false],
    %% A VM that halts can't remove its own scratch folders, so all are made in one.
    Scratch = midiio_test:scratch_dir(),
    true = os:putenv("TMPDIR", Scratch),
    Result = eunit:test(Modules, [{report, {?MODULE, [{runner, self()}]}} | Verbose]),
    _ = file:del_dir_r(Scratch),
    [io:format("FAILED ~ts~n", [Line]) || {?MODULE, Line} <- midiio_test:mailbox()],
    halt(if Result =:= ok -> 0; true -> 1 end).

start(Options) -> eunit_listener:start(?MODULE, Options).

init(Options) -> proplists:get_value(runner, Options).

handle_begin(_, _, Runner) -> Runner.

handle_end(_, Test, Runner) ->
    case proplists:get_value(status, Test) of
        {error, {_, Reason, Stack}} ->
            Lines = [{Module, Line} || {Module, _, _, At} <- Stack, {line, Line} <- At],
            tell(Test, {lists:sublist(Lines, 4), Reason}, Runner);
        _ ->
            Runner
    end.

%% A test that a linked process takes down is cancelled, and so are the groups around it.
handle_cancel(test, Test, Runner) -> tell(Test, cancelled, Runner);
handle_cancel(group, Group, Runner) ->
    case proplists:get_value(reason, Group) of
        {exit, Reason} -> tell(Group, Reason, Runner);
        _ -> Runner
    end.

terminate(_, _) -> ok.

tell(Test, Why, Runner) ->
    Name = [Part || {Key, Part} <- Test, Key =:= source orelse Key =:= desc, Part =/= undefined],
    Runner ! {?MODULE, io_lib:format("~0p: ~0p", [Name, Why], [{chars_limit, 500}])},
    Runner.
