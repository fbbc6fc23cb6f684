%% Tests that the options `secret' and `user' work, and that their values are never printed. Each
%% test searches the text that a person would see.
-module(midiio_secret_tests).
-include("../support/midiio_test.hrl").

-import(midiio_test, [assert_contains/2]).

-define(SECRET, "open-sesame").

%% The cases choose their own backend, so one run of them is enough.
secret_test_() -> midiio_test:cases(?MODULE, [loopback]).

credentials() -> [#{secret => ?SECRET}, #{user => {"ann", <<?SECRET>>}}].

listener_spec(Name, Credentials) ->
    Target = {virtual, unique_name()},
    Credentials#{name => Name, direction => input, target => Target, backend => netmidi2}.

address(Listener) -> "127.0.0.1:" ++ integer_to_list(maps:get(udp_port, midiio:info(Listener))).

call(Listener, Options) -> midiio:open_output(address(Listener), Options#{backend => netmidi2}).

%% The secret may be printed as text or as numbers.
assert_hidden(Term) ->
    Text = lists:flatten(io_lib:format("~0tp ~w", [Term, Term])),
    ?assertEqual(nomatch, string:find(Text, ?SECRET)),
    ?assertEqual(nomatch, string:find(Text, string:trim(io_lib:write(?SECRET), both, "[]"))).

%% This module is also a supervisor, and a `logger' handler that formats events as the default does.
init(Children) -> {ok, {#{intensity => 10}, Children}}.

log(Event, #{config := Test}) ->
    Test ! {logged, unicode:characters_to_list(logger_formatter:format(Event, #{}))}.

a_listener_demands_its_secret_in_any_form_case(_) ->
    Forms = [?SECRET, <<?SECRET>>, fun() -> ?SECRET end],
    [
        begin
            Options = (Make(Form))#{backend => netmidi2},
            {ok, In} = midiio:open_input({virtual, unique_name()}, Options),
            ?assertMatch({error, {open_failed, _}}, call(In, #{})),
            {ok, Out} = call(In, Make(<<?SECRET>>)),
            assert_hidden([midiio:info(In), midiio:info(Out), midiio_test:flush_mailbox()])
        end
     || Make <- [fun(S) -> #{secret => S} end, fun(S) -> #{user => {"ann", S}} end], Form <- Forms
    ].

a_bad_argument_shows_no_secret_case(_) ->
    Misplaced = [
        #{password => ?SECRET}, #{user => ?SECRET}, #{user => {"ann", ?SECRET, extra}},
        #{secret => [?SECRET, bad]}, #{secret => fun() -> error({oops, ?SECRET}) end}
    ],
    Calls = fun(Given) ->
        Net = Given#{backend => netmidi2},
        Spec = listener_spec(vault, Given),
        [
            fun() -> midiio:open_input({virtual, "x"}, Net#{active => bad}) end,
            fun() -> midiio:open_output({virtual, "x"}, Given#{backend => rtpmidi}) end,
            fun() -> midiio:open_output({virtual, "x"}, maps:to_list(Net)) end,
            fun() -> midiio:open_output(bad, Net) end,
            fun() -> midiio:open_output(Net) end,
            fun() -> midiio:inputs(Net) end,
            fun() -> midiio:watch(Net) end,
            fun() -> midiio:setopts(vault, Given) end,
            fun() -> midiio_port:child_spec(Spec#{active => false}) end,
            fun() -> midiio_port:child_spec(maps:to_list(Spec)) end,
            fun() -> midiio_port:start_link(maps:remove(name, Spec)) end,
            fun() -> midiio_port:start_link(Spec#{backend := loopback}) end,
            fun() -> midiio_port:retarget(vault, {"x", Net}) end,
            fun() -> midiio_recorder:start_link(Net#{inputs => ["x"]}) end,
            fun() -> midiio_recorder:child_spec(#{inputs => [{"x", Net}]}) end,
            fun() -> midiio_clock:start_link(Net#{input => "x"}) end,
            fun() -> midiio_clock:child_spec(#{input => {"x", Net}}) end
        ]
    end,
    Open = fun(Given) -> fun() -> midiio:open_input("x", Given#{backend => netmidi2}) end end,
    [
        try Call() of
            Result -> error({no_badarg, Result})
        catch
            error:badarg:Stack -> assert_hidden(Stack)
        end
     || Call <- lists:flatmap(Calls, credentials() ++ Misplaced) ++ lists:map(Open, Misplaced)
    ],
    assert_contains(midiio_test:badarg_text(Open(#{secret => ""})), "2: the option secret").

a_supervised_port_shows_no_secret_case(_) ->
    ok = logger:add_handler(?MODULE, ?MODULE, #{config => self()}),
    ok = logger:set_handler_config(default, level, none),
    try
        telemetry:record(fun() -> lists:foreach(fun supervise_and_crash/1, credentials()) end)
    after
        logger:remove_handler(?MODULE),
        logger:set_handler_config(default, level, all)
    end.

supervise_and_crash(Credentials) ->
    Child = midiio_port:child_spec(listener_spec(vault, Credentials)),
    {ok, Supervisor} = supervisor:start_link(?MODULE, [Child]),
    Moved = unique_name(),
    ok = midiio_port:retarget(vault, {virtual, Moved}),
    ok = sys:terminate(vault, crash),
    %% The new target lasts only if the restarted port's settings equal the old ones.
    eventually(fun() -> maps:get(name, midiio:info(vault)) =:= Moved end),
    ?assertMatch({error, {open_failed, _}}, call(vault, #{})),
    ?assertMatch({ok, _}, call(vault, Credentials)),
    ok = midiio_port:measure(),
    %% The supervisor has logged its report before it answers.
    Status = sys:get_status(Supervisor),
    Seen = midiio_test:flush_mailbox(),
    assert_contains([Text || {logged, Text} <- Seen], "child_terminated"),
    ?assertMatch([_ | _], [Event || {telemetry, Event, _, _} <- Seen]),
    assert_hidden([Child, Seen, Status | port_state()]),
    ok = gen_server:stop(Supervisor).

port_state() ->
    Tables = [Table || Table <- ets:all(), ets:info(Table, owner) =:= whereis(midiio_sup)],
    [
        midiio:info(vault), midiio_port:list(), sys:get_status(vault), sys:get_state(vault),
        lists:map(fun ets:tab2list/1, [_ | _] = Tables)
    ].

the_applications_setting_shows_no_secret_case(_) ->
    midiio_test:run_in_new_vm(?MODULE, start_configured_port, []).

start_configured_port() ->
    ok = logger:set_primary_config(level, none),
    Spec = listener_spec(vault, #{secret => ?SECRET}),
    Start = fun(Ports) ->
        ok = application:set_env(midiio, ports, Ports, [{persistent, true}]),
        application:start(midiio)
    end,
    [assert_hidden({error, _} = Start(Bad)) || Bad <- [Spec, [Spec#{baud => 1}]]],
    ok = Start([Spec]),
    ?assertMatch({ok, _}, call(vault, #{secret => ?SECRET})),
    Servers = lists:map(fun sys:get_status/1, [midiio_sup, application_controller]),
    assert_hidden([ets:tab2list(ac_tab), Servers | port_state()]).
