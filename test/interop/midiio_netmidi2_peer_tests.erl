%% Holds sessions over UDP with another implementation of Network MIDI 2.0, the crate zmidi-net.
%% Its program is in test/peers/zmidi. Loss and resets are tested with it on the simulated link.
-module(midiio_netmidi2_peer_tests).

-include("../support/midiio_test.hrl").

-import(midiio_program, [read_line/1, send_line/2]).
-import(midiio_network_test, [address/1, udp_port/1, failure_text/1]).

-define(CREDENTIALS, [#{}, #{secret => "5483"}, #{user => {"Rosa", "RPBqBno"}}]).
%% Each pair is what the listener demands, and what the caller offers.
-define(MISMATCHES, [
    {#{secret => "5483"}, #{secret => "5484"}},
    {#{user => {"Rosa", "RPBqBno"}}, #{user => {"Rosa", "RPBqBnp"}}}
]).

all_test_() -> midiio_hosts:cases(?MODULE, [netmidi2]).

we_call_zmidi_case(Backend) ->
    [call_zmidi(Backend, Credentials) || Credentials <- ?CREDENTIALS].

call_zmidi(Backend, Credentials) ->
    {Zmidi, Address} = start_zmidi("listen", Credentials),
    Options = Credentials#{backend => Backend, wire => ump},
    {ok, In} = midiio:open_input(Address, Options#{ump => midi2}),
    {ok, Out} = midiio:open_output(Address, Options),
    ?assertEqual(<<"joined">>, read_line(Zmidi)),
    exchange_packets(Zmidi, Out),
    ?assertMatch(#{peers := [#{name := <<"zmidi">>, lost := 0}]}, midiio:info(In)),
    [ok = midiio:close(Port) || Port <- [In, Out]],
    ?assertEqual(<<"left">>, read_line(Zmidi)).

zmidi_calls_us_case(Backend) ->
    [be_called_by_zmidi(Backend, Credentials) || Credentials <- ?CREDENTIALS].

be_called_by_zmidi(Backend, Credentials) ->
    Target = {virtual, unique_name()},
    Options = Credentials#{backend => Backend, wire => ump},
    {ok, In} = midiio:open_input(Target, Options#{ump => midi2}),
    {ok, Out} = midiio:open_output(Target, Options),
    {Zmidi, _} = start_zmidi(integer_to_list(udp_port(In)), Credentials),
    ?assertEqual(<<"joined">>, read_line(Zmidi)),
    [?await({midi_event, Port, {peer_joined, #{name := <<"zmidi">>}}}) || Port <- [In, Out]],
    exchange_packets(Zmidi, Out),
    send_line(Zmidi, "end"),
    ?await({midi_event, In, {peer_left, #{name := <<"zmidi">>, lost := 0}}}),
    ?assertEqual(<<"left">>, read_line(Zmidi)).

byte_ports_convert_and_release_the_notes_of_a_peer_that_leaves_case(Backend) ->
    {Zmidi, Address} = start_zmidi("listen", #{}),
    {ok, In} = midiio:open_input(Address, #{backend => Backend}),
    {ok, Out} = midiio:open_output(Address, #{backend => Backend}),
    ?assertEqual(<<"joined">>, read_line(Zmidi)),
    ok = midiio:send_many(Out, [hex("B10778"), hex("F07D010203040506F7")]),
    Packets = [hex(It) || It <- ["20B10778", "30167D0102030405", "3031060000000000"]],
    ?assertEqual(Packets, read_packets(Zmidi, 3)),
    send_packets(Zmidi, Packets ++ [hex("20934064")]),
    ?assertEqual([hex("B10778"), hex("F07D010203040506F7"), hex("934064")], take_midi(3)),
    send_line(Zmidi, "end"),
    ?await({midi, <<16#83, 16#40, _>>}),
    ?await({midi_event, In, disconnected}).

zmidi_refuses_our_wrong_credentials_case(Backend) ->
    [
        begin
            {Zmidi, Address} = start_zmidi("listen", Demanded),
            Result = midiio:open_output(Address, Offered#{backend => Backend}),
            midiio_test:assert_contains(failure_text(Result), "refused the"),
            ?assertEqual(<<"refused">>, read_line(Zmidi))
        end
     || {Demanded, Offered} <- ?MISMATCHES
    ].

we_refuse_the_wrong_credentials_of_zmidi_case(Backend) ->
    [
        begin
            In = midiio_network_test:listen(Backend, Demanded),
            {Zmidi, _} = start_zmidi(integer_to_list(udp_port(In)), Offered),
            ?assertEqual(<<"refused">>, read_line(Zmidi)),
            ?assertEqual([], midiio_network_test:peers(In))
        end
     || {Demanded, Offered} <- ?MISMATCHES
    ].

%% Packets of one, two and four words go each way singly, and then together.
exchange_packets(Zmidi, Out) ->
    Packets = [
        hex(It)
     || It <- [
            "10F80000",
            "40903C00C1230000",
            "40803C0012340000",
            "45B1070089ABCDEF",
            "30037D0102000000",
            "5004007D818200000000000000000000"
        ]
    ],
    Count = length(Packets),
    [ok = midiio:send_ump(Out, Packet) || Packet <- Packets],
    ?assertEqual(Packets, read_packets(Zmidi, Count)),
    ok = midiio:send_ump(Out, iolist_to_binary(Packets)),
    ?assertEqual(Packets, read_packets(Zmidi, Count)),
    [
        begin
            send_packets(Zmidi, [Packet]),
            ?assertEqual([Packet], take_packets(1))
        end
     || Packet <- Packets
    ],
    send_packets(Zmidi, Packets),
    ?assertEqual(Packets, take_packets(Count)).

take_packets(Count) -> [element(2, ?await({ump, _})) || _ <- lists:seq(1, Count)].

%% Returns the program and its address.
start_zmidi(Target, Credentials) ->
    Zmidi = midiio_program:start("zmidi_peer", [Target | credential_arguments(Credentials)]),
    <<"ready ", UdpPort/binary>> = read_line(Zmidi),
    {Zmidi, address(binary_to_integer(UdpPort))}.

credential_arguments(#{secret := Secret}) -> [Secret];
credential_arguments(#{user := {Name, Password}}) -> [Name, Password];
credential_arguments(#{}) -> [].

send_packets(Zmidi, Packets) ->
    Words = [binary:encode_hex(Word) || <<Word:4/binary>> <= iolist_to_binary(Packets)],
    send_line(Zmidi, lists:join(" ", Words)).

read_packets(Zmidi, Count) -> [read_packet(Zmidi) || _ <- lists:seq(1, Count)].

read_packet(Zmidi) ->
    [Hex, _Time] = string:split(read_line(Zmidi), " "),
    binary:decode_hex(Hex).
