%% Tests listing ports, and opening them by name, part of a name or id. The cases run on every
%% backend that has virtual ports.
-module(midiio_naming_tests).
-include("../support/midiio_test.hrl").

conformance_test_() -> midiio_test:cases(?MODULE).

virtual_input(Name, Backend) ->
    {ok, In} = midiio:open_input({virtual, Name}, #{backend => Backend, format => full}),
    In.

%% Sends a message to the target, and returns the input at which it arrives.
receiving_input(Target, Options) ->
    {ok, Out} = midiio:open_output(Target, Options),
    ok = midiio:send(Out, hex("F8")),
    {midi, In, _, _} = next_message(),
    ok = midiio:close(Out),
    In.

a_virtual_port_is_listed_on_the_other_side_case(Backend) ->
    Name = unique_name(),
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
    ?assertNot(lists:member(Name, midiio_test:port_names(inputs, Backend))),
    ok = midiio:close(In),
    ?assertNot(lists:member(Name, midiio_test:port_names(outputs, Backend))).

our_own_connections_are_not_listed_case(Backend) ->
    [Sink, Source] = [unique_name(), unique_name()],
    virtual_input(Sink, Backend),
    {ok, _} = midiio:open_output({virtual, Source}, #{backend => Backend}),
    Listed = fun() ->
        midiio_test:port_names(inputs, Backend) ++ midiio_test:port_names(outputs, Backend)
    end,
    Before = Listed(),
    {ok, _} = midiio:open_output(Sink, #{backend => Backend}),
    {ok, _} = midiio:open_input(Source, #{backend => Backend}),
    ?assertEqual([], Listed() -- Before).

names_match_exactly_or_else_in_part_case(Backend) ->
    Prefix = unique_name(),
    [Short, Long] = Names = [<<Prefix/binary, "Synth">>, <<Prefix/binary, "Synth Two">>],
    [First, Second] = [virtual_input(Name, Backend) || Name <- Names],
    Options = #{backend => Backend},
    ?assertEqual(First, receiving_input(Short, Options)),
    ?assertEqual(Second, receiving_input(binary_to_list(Prefix) ++ "SYNTH t", Options)),
    {error, {ambiguous, Matching}} = midiio:open_output(Prefix, Options),
    ?assertEqual(Names, lists:sort(Matching)),
    {error, {not_found, Available}} = midiio:open_output("no such port", Options),
    ?assertEqual([], Names -- Available),
    ?assertMatch({error, {not_found, _}}, midiio:open_input(Long, Options)),
    ?assertMatch({error, {not_found, _}}, midiio:open_output({id, "999:999"}, Options)).

ports_with_the_same_name_have_different_ids_case(Backend) ->
    Name = unique_name(),
    Inputs = [virtual_input(Name, Backend) || _ <- [1, 2]],
    {ok, Outputs} = midiio:outputs(#{backend => Backend}),
    Listed = [Port || #{name := Same} = Port <- Outputs, Same =:= Name],
    ?assertEqual(lists:sort(Inputs), lists:sort([receiving_input(Port, #{}) || Port <- Listed])),
    ?assertEqual(Inputs, [
        receiving_input({id, maps:get(id, midiio:info(In))}, #{backend => Backend})
     || In <- Inputs
    ]),
    ?assertEqual(
        {error, {ambiguous, [Name, Name]}}, midiio:open_output(Name, #{backend => Backend})
    ).

a_stale_listing_opens_no_other_device_case(Backend) ->
    Gone = virtual_input(unique_name(), Backend),
    Stale = maps:with([id, name, backend], midiio:info(Gone)),
    ok = midiio:close(Gone),
    virtual_input(unique_name(), Backend),
    ?assertMatch({error, {not_found, _}}, midiio:open_output(Stale)).

unusual_names_case(Backend) ->
    Name = <<(unique_name())/binary, "鍵盤 Ü"/utf8>>,
    In = virtual_input(Name, Backend),
    ?assert(lists:member(Name, midiio_test:port_names(outputs, Backend))),
    ?assertEqual(In, receiving_input("鍵盤 ü", #{backend => Backend})),
    Long = <<"a", (binary:copy(<<"鍵"/utf8>>, 100))/binary>>,
    {ok, Truncated} = midiio:open_input({virtual, Long}, #{backend => Backend, format => full}),
    %% Each system truncates a long name at its own limit.
    Bytes =
        case midiio_variant:variant(Backend) of
            coremidi -> 253;
            _ -> maps:get(Backend, #{alsa => 61, midir => 61, jack => 178}, byte_size(Long))
        end,
    ?assertEqual(binary:part(Long, 0, Bytes), maps:get(name, midiio:info(Truncated))),
    ?assertEqual(
        Truncated, receiving_input(Long, #{backend => Backend, client_name => Long})
    ),
    [
        ?assertError(badarg, virtual_input(Bad, Backend))
     || Bad <- [<<"a", 0, "b">>, <<255>>, <<>>, atom]
    ].

a_listed_name_includes_the_client_where_the_system_shows_it_case(Backend) ->
    Name = unique_name(),
    {ok, In} = midiio:open_input({virtual, Name}, #{
        backend => Backend, client_name => "Rig", format => full
    }),
    Listed = midiio_variant:listed_name(Backend, "Rig", Name),
    ?assert(lists:member(Listed, midiio_test:port_names(outputs, Backend))),
    ?assertEqual(In, receiving_input(Name, #{backend => Backend})).

listing_leaks_nothing_case(Backend) ->
    Before = midiio_usage:settled_handles(),
    %% Creating a JACK client takes tens of milliseconds, so an open port keeps one alive.
    Kept =
        case Backend of
            jack -> [virtual_input(unique_name(), jack)];
            _ -> []
        end,
    [{ok, _} = midiio:inputs(#{backend => Backend}) || _ <- lists:seq(1, 1000)],
    [midiio:close(In) || In <- Kept],
    midiio_usage:await_handles(Before).
