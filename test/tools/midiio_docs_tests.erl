%% Runs the Erlang examples in the README and in docs/ on `loopback'. The examples of one page run
%% in order and share their variables, and one that is a module is run by EUnit. It also checks
%% that the reference covers the whole API.
-module(midiio_docs_tests).
-include("../support/midiio_test.hrl").

%% The reference's examples are independent of each other, and test/elixir/reference_test.exs runs
%% them.
-define(REFERENCE, "docs/reference.md").

docs_test_() ->
    Pages = ["README.md" | filelib:wildcard("docs/*.md", midiio_test:root())] -- [?REFERENCE],
    [{Page, midiio_test:isolate(fun() -> run(Page) end)} || Page <- Pages, blocks(Page) =/= []].

blocks(Page) ->
    {ok, Text} = file:read_file(filename:join(midiio_test:root(), Page)),
    case re:run(Text, "^```erlang\n(.*?)^```", [
        global, multiline, dotall, unicode, {capture, [1], list}
    ]) of
        {match, Blocks} -> lists:append(Blocks);
        nomatch -> []
    end.

run(Page) ->
    Blocks = blocks(Page),
    _ = application:load(midiio),
    ok = application:set_env(midiio, backend, {loopback, Page}),
    logger:set_module_level(midiio_port, none),
    {ok, OldCwd} = file:get_cwd(),
    ok = file:set_cwd(midiio_test:scratch_dir()),
    try
        lists:foldl(fun evaluate/2, [], Blocks)
    after
        ok = file:set_cwd(OldCwd),
        application:unset_env(midiio, backend),
        {links, Links} = process_info(self(), links),
        [
            gen_server:stop(Pid)
         || Pid <- Links,
            is_pid(Pid), proc_lib:translate_initial_call(Pid) =:= {midiio_port, init, 1}
        ]
    end.

evaluate("-module(" ++ _ = Block, Bindings) ->
    ok = file:write_file("example.erl", Block),
    {ok, Module, Beam} = compile:file("example.erl", [binary, report, warnings_as_errors]),
    {module, Module} = code:load_binary(Module, "example.erl", Beam),
    ?assertEqual(ok, eunit:test(Module, [no_tty])),
    Bindings;
evaluate(Block, Bindings) ->
    {ok, Tokens, _} = erl_scan:string(Block),
    {ok, Expressions} = erl_parse:parse_exprs(Tokens),
    element(3, erl_eval:exprs(Expressions, Bindings)).

every_public_function_and_option_is_in_the_reference_test() ->
    {ok, Reference} = file:read_file(filename:join(midiio_test:root(), ?REFERENCE)),
    Functions = [
        ["### ", atom_to_list(Name), "/"]
     || {Name, _} <- midiio:module_info(exports), Name =/= module_info
    ],
    Options = [
        ["`", atom_to_list(Key), "`"]
     || Direction <- [input, output], Key <- maps:keys(midiio_options:check(Direction, #{}))
    ],
    [midiio_test:assert_contains(Reference, Part) || Part <- Functions ++ Options].
