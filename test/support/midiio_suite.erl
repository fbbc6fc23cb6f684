%% The test runner that scripts/eunit calls. It runs EUnit on some modules, and halts the VM with
%% status 0 or 1. It is also an EUnit listener, which collects the failures, so that a long log ends
%% with one `FAILED' line for each.
-module(midiio_suite).
-behaviour(eunit_listener).

-export([run/1]).
-export([start/1, init/1, handle_begin/3, handle_end/3, handle_cancel/3, terminate/2]).

run(Modules) ->
    Verbose =
        case os:getenv("MIDIIO_TEST_VERBOSE") of
            false -> [];
            _ -> [verbose]
        end,
    %% A VM that a test starts and halts cannot delete its temporary folders, so they are all
    %% created inside this one.
    Scratch = midiio_test:scratch_dir(),
    true = os:putenv("TMPDIR", Scratch),
    Result = eunit:test(Modules, [{report, {?MODULE, [{runner, self()}]}} | Verbose]),
    _ = file:del_dir_r(Scratch),
    [io:format("FAILED ~ts~n", [Line]) || {?MODULE, Line} <- midiio_test:flush_mailbox()],
    case Result of
        ok -> halt(0);
        _ -> halt(1)
    end.

start(Options) -> eunit_listener:start(?MODULE, Options).

init(Options) -> proplists:get_value(runner, Options).

handle_begin(_, _, Runner) -> Runner.

handle_end(_, Test, Runner) ->
    case proplists:get_value(status, Test) of
        {error, {_, Reason, Stack}} ->
            Lines = [{Module, Line} || {Module, _, _, At} <- Stack, {line, Line} <- At],
            report_failure(Test, {lists:sublist(Lines, 4), Reason}, Runner);
        _ ->
            Runner
    end.

%% When a linked process kills a test, EUnit cancels that test and the groups around it.
handle_cancel(test, Test, Runner) -> report_failure(Test, cancelled, Runner);
handle_cancel(group, Group, Runner) ->
    case proplists:get_value(reason, Group) of
        {exit, Reason} -> report_failure(Group, Reason, Runner);
        _ -> Runner
    end.

terminate(_, _) -> ok.

report_failure(Test, Why, Runner) ->
    Name = [Part || {Key, Part} <- Test, Key =:= source orelse Key =:= desc, Part =/= undefined],
    Runner ! {?MODULE, io_lib:format("~0p: ~0p", [Name, Why], [{chars_limit, 500}])},
    Runner.
