%% Tests the behaviour that is specific to macOS, against the stand-in for CoreMIDI in this folder.
%% The stand-in makes a virtual port behave as a USB device or as the IAC bus if its name starts
%% with "USB" or "IAC". Run it with `make test-coremidi'.
-module(midiio_coremidi_tests).
-include("../support/midiio_test.hrl").

-define(MIDIR, #{backend => midir}).

coremidi_test_() ->
    case os:getenv("MIDIIO_TEST_STANDIN") of
        "coremidi" -> midiio_test:cases(?MODULE, [midir]);
        false -> midiio_test:skip(?MODULE, "it needs the stand-in for CoreMIDI")
    end.

open_fake_device(Driver, Options) ->
    Name = <<Driver/binary, " ", (unique_name())/binary>>,
    {ok, _} = midiio:open_input({virtual, Name}, ?MIDIR),
    {ok, Out} = midiio:open_output(Name, maps:merge(?MIDIR, Options)),
    Out.

a_ports_driver_determines_whether_it_is_hardware_case(_) ->
    ?assertMatch(
        #{hardware := true, device := #{manufacturer := <<"Stand-in">>}},
        midiio:info(open_fake_device(<<"USB">>, #{}))
    ),
    ?assertMatch(#{hardware := unknown}, midiio:info(open_fake_device(<<"IAC">>, #{}))).

sysex_survives_an_interface_that_needs_multiples_of_three_case(_) ->
    Messages = [sysex(Size) || Size <- [4, 32, 33, 257, 1000]],
    lists:foreach(
        fun(Rate) ->
            ok = midiio:send_many(open_fake_device(<<"USB">>, #{sysex_rate => Rate}), Messages),
            ?assertEqual(Messages, take_midi(length(Messages)))
        end,
        [auto, 2000, 10000, infinity]
    ).

a_burst_to_the_iac_bus_is_paced_and_arrives_whole_case(_) ->
    Messages = [numbered_message(N) || N <- lists:seq(1, 1000)],
    ok = midiio:send_many(open_fake_device(<<"IAC">>, #{}), Messages),
    ?assertEqual(Messages, take_midi(length(Messages))).

%% The SysEx would take 100 s. The midir library's own input would hold the clock until its end.
a_clock_inside_a_sysex_is_delivered_at_once_case(_) ->
    {_, Out} = open_pair(midir, #{}, #{sysex_rate => 1000, linger => 0}),
    ok = midiio:send(Out, sysex(100000)),
    eventually(fun() -> maps:get(sysex_progress, midiio:info(Out)) > {100, 0} end),
    ok = midiio:send(Out, hex("F8")),
    ?assertEqual({midi, hex("F8")}, next_message()).

%% Closes and reopens a virtual input. The new endpoint gets the id of the old one.
reopen(Name, In) ->
    #{id := Id} = midiio:info(In),
    ok = midiio:close(In),
    {ok, Again} = midiio:open_input({virtual, Name}, ?MIDIR),
    ?assertMatch(#{id := Id}, midiio:info(Again)),
    Again.

a_port_that_is_reopened_at_once_disconnects_its_peer_case(_) ->
    {In, Out} = open_pair(midir),
    reopen(maps:get(name, midiio:info(In)), In),
    ?assertEqual({midi_event, Out, disconnected}, next_message()).

%% CoreMIDI is read by index, so a port that closes moves the later ones while they are being read.
ports_that_close_hide_no_other_port_case(_) ->
    [close_earlier_ports_while_listing() || _ <- lists:seq(1, 40)].

close_earlier_ports_while_listing() ->
    Open = fun() ->
        {ok, Port} = midiio:open_input({virtual, unique_name()}, ?MIDIR),
        Port
    end,
    Earlier = [Open() || _ <- lists:seq(1, 50)],
    {In, Out} = open_pair(midir),
    #{name := Name} = midiio:info(In),
    {Lister, Monitor} = spawn_monitor(fun() -> list_until_stopped(Name) end),
    [ok = midiio:close(Port) || Port <- Earlier],
    Lister ! stop,
    ?assertMatch({_, _, _, _, normal}, ?await({'DOWN', Monitor, _, _, _})),
    assert_no_more(Out),
    [ok = midiio:close(Port) || Port <- [Out, In]].

list_until_stopped(Name) ->
    ?assert(lists:member(Name, midiio_test:port_names(outputs, midir))),
    receive
        stop -> ok
    after 0 -> list_until_stopped(Name)
    end.

a_watcher_is_notified_of_a_port_that_is_reopened_at_once_case(_) ->
    Name = unique_name(),
    {ok, In} = midiio:open_input({virtual, Name}, ?MIDIR),
    ok = midiio:watch(?MIDIR),
    ?await({midi_ports, added, #{name := Name}}),
    reopen(Name, In),
    ?await({midi_ports, removed, #{name := Name}}),
    ?await({midi_ports, added, #{name := Name}}).

a_supervised_port_follows_a_port_that_is_reopened_at_once_case(_) ->
    Name = unique_name(),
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
