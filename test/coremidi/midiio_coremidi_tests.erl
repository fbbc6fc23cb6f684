%% What is particular to macOS. The stand-in for CoreMIDI lets a virtual port pose as a USB device or
%% as the IAC bus, by the first word of its name.
-module(midiio_coremidi_tests).
-include("../support/midiio_test.hrl").

-define(MIDIR, #{backend => midir}).

coremidi_test_() ->
    case os:getenv("MIDIIO_TEST_STANDIN") of
        "coremidi" -> midiio_test:cases(?MODULE, [midir]);
        false -> midiio_test:skipped(?MODULE, "it needs the stand-in for CoreMIDI")
    end.

posing_as(Driver, Options) ->
    Name = <<Driver/binary, " ", (name())/binary>>,
    {ok, _} = midiio:open_input({virtual, Name}, ?MIDIR),
    {ok, Out} = midiio:open_output(Name, maps:merge(?MIDIR, Options)),
    Out.

a_ports_driver_tells_whether_it_is_hardware_case(_) ->
    ?assertMatch(
        #{hardware := true, device := #{manufacturer := <<"Stand-in">>}},
        midiio:info(posing_as(<<"USB">>, #{}))
    ),
    ?assertMatch(#{hardware := unknown}, midiio:info(posing_as(<<"IAC">>, #{}))).

sysex_survives_an_interface_that_needs_multiples_of_three_case(_) ->
    Messages = [sysex(Size) || Size <- [4, 32, 33, 257, 1000]],
    lists:foreach(
        fun(Rate) ->
            ok = midiio:send_many(posing_as(<<"USB">>, #{sysex_rate => Rate}), Messages),
            ?assertEqual(Messages, take(length(Messages)))
        end,
        [auto, 2000, 10000, infinity]
    ).

a_burst_to_the_iac_bus_is_paced_and_arrives_whole_case(_) ->
    Messages = [numbered(N) || N <- lists:seq(1, 1000)],
    ok = midiio:send_many(posing_as(<<"IAC">>, #{}), Messages),
    ?assertEqual(Messages, take(length(Messages))).

%% The new endpoint has the id of the old one.
reopen(Name, In) ->
    #{id := Id} = midiio:info(In),
    ok = midiio:close(In),
    {ok, Again} = midiio:open_input({virtual, Name}, ?MIDIR),
    ?assertMatch(#{id := Id}, midiio:info(Again)),
    Again.

a_port_that_is_reopened_at_once_disconnects_its_peer_case(_) ->
    {In, Out} = pair(midir),
    reopen(maps:get(name, midiio:info(In)), In),
    ?assertEqual({midi_event, Out, disconnected}, next()).

a_watcher_hears_of_a_port_that_is_reopened_at_once_case(_) ->
    Name = name(),
    {ok, In} = midiio:open_input({virtual, Name}, ?MIDIR),
    ok = midiio:watch(?MIDIR),
    ?await({midi_ports, added, #{name := Name}}),
    reopen(Name, In),
    ?await({midi_ports, removed, #{name := Name}}),
    ?await({midi_ports, added, #{name := Name}}).

a_supervised_port_follows_a_port_that_is_reopened_at_once_case(_) ->
    Name = name(),
    {ok, In} = midiio:open_input({virtual, Name}, ?MIDIR),
    Spec = #{name => ?MODULE, direction => output, target => Name, backend => midir},
    {ok, Port} = midiio_port:start_link(Spec),
    ok = midiio:subscribe(?MODULE),
    midiio_test:await_info(?MODULE, connected, true),
    midiio_test:with_log(fun() ->
        reopen(Name, In),
        ?await({midi_event, ?MODULE, disconnected}),
        ?await({midi_event, ?MODULE, connected})
    end),
    ok = midiio:send(?MODULE, hex("F8")),
    ?await({midi, <<16#F8>>}),
    ok = gen_server:stop(Port).
