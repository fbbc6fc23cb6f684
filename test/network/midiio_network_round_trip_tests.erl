%% One quick exchange in each direction on each network backend. It ignores MIDIIO_TEST_BACKENDS, so
%% that the suites for ARM and Windows can include it without starting another VM.
-module(midiio_network_round_trip_tests).
-include("../support/midiio_test.hrl").

round_trip_test_() ->
    [
        midiio_test:isolate({atom_to_list(Backend), fun() -> round_trip(Backend) end})
     || Backend <- [rtpmidi, netmidi2]
    ].

round_trip(Backend) ->
    {Listener, Options} = {{virtual, unique_name()}, #{backend => Backend}},
    {ok, ListenerIn} = midiio:open_input(Listener, Options),
    {ok, ListenerOut} = midiio:open_output(Listener, Options),
    {ok, _} = midiio:open_input(midiio_network_test:address(ListenerIn), Options),
    Sent = [hex("903C64"), sysex(3000), hex("803C00")],
    Exchange = fun(Out) ->
        ok = midiio:send_many(Out, Sent),
        ?assertEqual(Sent, take_midi(3))
    end,
    lists:foreach(Exchange, [midiio_network_test:call(ListenerIn, #{}), ListenerOut]).
