%% Tests how the player, the clock and the recorder start: their names, and a start that fails.
%% This module is also a registry for `{via, ?MODULE, Term}' names.
-module(midiio_service_tests).
-include("../support/midiio_test.hrl").

service_test_() -> midiio_test:cases(?MODULE, [loopback]).

%% Returns each kind of server as its module, a spec, and a function that only asks it something.
servers(Out, Source) ->
    Song = #{format => 0, division => 96, tracks => [[{96, end_of_track}]]},
    [
        {midiio_player, #{song => Song, output => Out}, info},
        {midiio_clock, #{output => Out}, is_running},
        {midiio_clock, #{input => Source, backend => loopback}, is_running},
        {midiio_recorder, #{inputs => [Source], backend => loopback}, info}
    ].

working_servers() ->
    {_, Out} = open_pair(loopback),
    servers(Out, midiio:info(element(2, midiio:open_output({virtual, unique_name()}, options())))).

options() -> #{backend => loopback}.

every_kind_of_name_is_registered_case(_) ->
    [
        begin
            {ok, Pid} = Module:start_link(Spec#{name => Name}),
            ?assertEqual(Module:Query(Pid), Module:Query(Name)),
            ?assertEqual({error, {already_started, Pid}}, Module:start_link(Spec#{name => Name})),
            ?assertMatch(#{id := Name}, Module:child_spec(Spec#{name => Name})),
            ok = gen_server:stop(Name)
        end
     || {Module, Spec, Query} <- working_servers(),
        Name <- [?MODULE, {global, make_ref()}, {via, global, make_ref()}]
    ].

a_bad_name_raises_case(_) ->
    [
        ?assertError(badarg, Module:start_link(Spec#{name => Name}))
     || {Module, Spec, _} <- working_servers(),
        Name <- [undefined, "name", {local, name}, {via, "module", name}]
    ].

a_call_that_arrives_during_the_start_is_answered_case(_) ->
    [
        begin
            {ok, Pid} = Module:start_link(Spec#{name => {via, ?MODULE, {self(), Module, Query}}}),
            ?assertEqual({answer, Module:Query(Pid)}, ?await({answer, _})),
            ok = gen_server:stop(Pid)
        end
     || {Module, Spec, Query} <- working_servers()
    ].

%% The server calls this before `init/1'. It returns once a call is in the server's mailbox.
register_name({Test, Module, Query}, Server) ->
    spawn_link(fun() -> Test ! {answer, Module:Query(Server)} end),
    eventually(fun() -> process_info(Server, message_queue_len) =:= {message_queue_len, 1} end),
    yes.

whereis_name(_) -> undefined.

a_failed_start_returns_its_reason_and_leaves_nothing_behind_case(_) ->
    {_, Closed} = open_pair(loopback),
    ok = midiio:close(Closed),
    Missing = unique_name(),
    {error, NotFound} = midiio:open_input(Missing, options()),
    Reasons = [not_open, not_open, NotFound, NotFound],
    %% Every event reaches this filter, including the crash reports that a handler would leave out.
    Test = self(),
    Report = fun(Event, _) -> Test ! {logged, Event}, stop end,
    ok = logger:add_primary_filter(?MODULE, {Report, []}),
    try
        [
            begin
                process_flag(trap_exit, TrapsExits),
                ?assertEqual({error, Reason}, Module:start_link(Spec#{name => ?MODULE})),
                ?assertEqual(undefined, whereis(?MODULE)),
                ?assertEqual([], midiio_test:flush_mailbox())
            end
         || {{Module, Spec, _}, Reason} <- lists:zip(servers(Closed, Missing), Reasons),
            TrapsExits <- [false, true]
        ]
    after
        logger:remove_primary_filter(?MODULE)
    end.
