%% Listing ports, and finding the one that is meant.
-module(midiio_naming_tests).
-include("../support/midiio_test.hrl").

conformance_test_() -> midiio_test:cases(?MODULE).

virtual_input(Name, Backend) ->
    {ok, In} = midiio:open_input({virtual, Name}, #{backend => Backend, format => full}),
    In.

reached(Target, Options) ->
    {ok, Out} = midiio:open_output(Target, Options),
    ok = midiio:send(Out, hex("F8")),
    {midi, In, _, _} = next(),
    ok = midiio:close(Out),
    In.

a_virtual_port_is_listed_on_the_other_side_case(Backend) ->
    Name = name(),
    In = virtual_input(Name, Backend),
    {ok, Outputs} = midiio:outputs(#{backend => Backend}),
    #{id := Id} = midiio:info(In),
    ?assert(
        lists:member(
            #{
                id => Id,
                name => Name,
                direction => output,
                backend => Backend,
                hardware => false,
                device => #{},
                midi2 => false,
                group => none
            },
            Outputs
        )
    ),
    ?assertNot(lists:member(Name, midiio_test:names(inputs, Backend))),
    ok = midiio:close(In),
    ?assertNot(lists:member(Name, midiio_test:names(outputs, Backend))).

our_own_connections_are_not_listed_case(Backend) ->
    [Sink, Source] = [name(), name()],
    virtual_input(Sink, Backend),
    {ok, _} = midiio:open_output({virtual, Source}, #{backend => Backend}),
    Listed = fun() -> midiio_test:names(inputs, Backend) ++ midiio_test:names(outputs, Backend) end,
    Before = Listed(),
    {ok, _} = midiio:open_output(Sink, #{backend => Backend}),
    {ok, _} = midiio:open_input(Source, #{backend => Backend}),
    ?assertEqual([], Listed() -- Before).

names_match_exactly_or_else_in_part_case(Backend) ->
    Stem = name(),
    [Short, Long] = Names = [<<Stem/binary, "Synth">>, <<Stem/binary, "Synth Two">>],
    [First, Second] = [virtual_input(Name, Backend) || Name <- Names],
    Options = #{backend => Backend},
    ?assertEqual(First, reached(Short, Options)),
    ?assertEqual(Second, reached(binary_to_list(Stem) ++ "SYNTH t", Options)),
    {error, {ambiguous, Matching}} = midiio:open_output(Stem, Options),
    ?assertEqual(Names, lists:sort(Matching)),
    {error, {not_found, There}} = midiio:open_output("no such port", Options),
    ?assertEqual([], Names -- There),
    ?assertMatch({error, {not_found, _}}, midiio:open_input(Long, Options)),
    ?assertMatch({error, {not_found, _}}, midiio:open_output({id, "999:999"}, Options)).

twins_have_their_own_ids_case(Backend) ->
    Name = name(),
    Twins = [virtual_input(Name, Backend) || _ <- [1, 2]],
    {ok, Outputs} = midiio:outputs(#{backend => Backend}),
    Listed = [Port || #{name := Same} = Port <- Outputs, Same =:= Name],
    ?assertEqual(lists:sort(Twins), lists:sort([reached(Port, #{}) || Port <- Listed])),
    ?assertEqual(Twins, [
        reached({id, maps:get(id, midiio:info(In))}, #{backend => Backend})
     || In <- Twins
    ]),
    ?assertEqual(
        {error, {ambiguous, [Name, Name]}}, midiio:open_output(Name, #{backend => Backend})
    ).

a_stale_listing_opens_no_other_device_case(Backend) ->
    Gone = virtual_input(name(), Backend),
    Stale = maps:with([id, name, backend], midiio:info(Gone)),
    ok = midiio:close(Gone),
    virtual_input(name(), Backend),
    ?assertMatch({error, {not_found, _}}, midiio:open_output(Stale)).

unusual_names_case(Backend) ->
    Name = <<(name())/binary, "鍵盤 Ü"/utf8>>,
    In = virtual_input(Name, Backend),
    ?assert(lists:member(Name, midiio_test:names(outputs, Backend))),
    ?assertEqual(In, reached("鍵盤 ü", #{backend => Backend})),
    Long = <<"a", (binary:copy(<<"鍵"/utf8>>, 100))/binary>>,
    {ok, Cut} = midiio:open_input({virtual, Long}, #{backend => Backend, format => full}),
    Bytes =
        case midiio_variant:kind(Backend) of
            coremidi -> 253;
            _ -> maps:get(Backend, #{alsa => 61, midir => 61, jack => 178, loopback => 301})
        end,
    ?assertEqual(binary:part(Long, 0, Bytes), maps:get(name, midiio:info(Cut))),
    ?assertEqual(
        Cut, reached(Long, #{backend => Backend, client_name => Long})
    ),
    [
        ?assertError(badarg, virtual_input(Bad, Backend))
     || Bad <- [<<"a", 0, "b">>, <<255>>, <<>>, atom]
    ].

a_client_name_comes_before_the_ports_where_the_system_shows_it_case(Backend) ->
    Name = name(),
    {ok, In} = midiio:open_input({virtual, Name}, #{
        backend => Backend, client_name => "Rig", format => full
    }),
    Listed = midiio_variant:listed_name(Backend, "Rig", Name),
    ?assert(lists:member(Listed, midiio_test:names(outputs, Backend))),
    ?assertEqual(In, reached(Name, #{backend => Backend})).

listing_uses_nothing_up_case(Backend) ->
    Before = midiio_usage:settled_handles(),
    %% A JACK client takes tens of milliseconds to make, so there one stays open.
    Kept = [virtual_input(name(), jack) || Backend =:= jack],
    [{ok, _} = midiio:inputs(#{backend => Backend}) || _ <- lists:seq(1, 1000)],
    [midiio:close(In) || In <- Kept],
    midiio_usage:await_handles(Before).
