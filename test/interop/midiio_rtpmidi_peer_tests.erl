%% Holds sessions with two other implementations of RTP-MIDI: npm's rtpmidi and PyPI's pymidi.
%% The network is private, so each case can have fixed UDP ports.
-module(midiio_rtpmidi_peer_tests).

-include("../support/midiio_test.hrl").

-import(midiio_program, [read_line/1, send_line/2, read_messages/2]).

all_test_() -> midiio_hosts:cases(?MODULE, [rtpmidi]).

we_call_node_case(Backend) ->
    Node = start_node(["5010"]),
    Options = #{backend => Backend, client_name => "Caller"},
    {ok, In} = midiio:open_input("127.0.0.1:5010", Options),
    {ok, Out} = midiio:open_output("127.0.0.1:5010", Options),
    ?assertEqual(<<"joined Caller">>, read_line(Node)),
    exchange_messages(Node, Out),
    ?assertMatch(#{peers := [#{name := <<"Node">>, lost := 0}]}, midiio:info(In)),
    lists:foreach(fun midiio:close/1, [In, Out]),
    ?assertEqual(<<"left">>, read_line(Node)).

node_calls_us_case(Backend) ->
    Options = #{backend => Backend, udp_port => 5020},
    {ok, In} = midiio:open_input({virtual, "Synth"}, Options),
    {ok, Out} = midiio:open_output({virtual, "Synth"}, Options),
    Node = start_node(["5022", "5020"]),
    ?assertEqual(<<"joined Synth">>, read_line(Node)),
    [?await({midi_event, Port, {peer_joined, #{name := <<"Node">>}}}) || Port <- [In, Out]],
    exchange_messages(Node, Out),
    send_line(Node, "934064"),
    ?assertEqual([hex("934064")], take_midi(1)),
    send_line(Node, "end"),
    ?await({midi_event, In, {peer_left, #{name := <<"Node">>, lost := 0}}}),
    ?await({midi, <<16#83, 16#40, _>>}).

%% The messages go each way singly, and then several to a packet, where Node uses running status.
exchange_messages(Node, Out) ->
    Short = ["903C64", "903E65", "A03C20", "803C40", "803E10", "B10778", "C205", "D330", "E40140"],
    Messages = [hex(It) || It <- Short] ++ [sysex(200)],
    Count = length(Messages),
    [ok = midiio:send(Out, Message) || Message <- Messages],
    ?assertEqual(Messages, read_messages(Node, Count)),
    ok = midiio:send_many(Out, Messages),
    ?assertEqual(Messages, read_messages(Node, Count)),
    [
        begin
            send_line(Node, binary:encode_hex(Message)),
            ?assertEqual([Message], take_midi(1))
        end
     || Message <- Messages
    ],
    send_line(Node, lists:join(" ", [binary:encode_hex(It) || It <- Messages])),
    ?assertEqual(Messages, take_midi(Count)).

start_node(Arguments) ->
    Script = filename:join([midiio_test:root(), "test", "peers", "rtpmidi_peer.js"]),
    Node = midiio_program:start("node", [Script | Arguments]),
    midiio_program:await_line(Node, "ready"),
    Node.

%% pymidi drops most packets that have a journal.
we_call_pymidi_case(Backend) ->
    Peer = midiio_program:start_peer("pymidi_peer.py", ["5030"]),
    Options = #{backend => Backend, client_name => "Caller", journal => false},
    {ok, Out} = midiio:open_output("127.0.0.1:5030", Options),
    ?assertEqual(<<"joined Caller">>, read_line(Peer)),
    Messages = [hex(It) || It <- ["903C64", "A03C20", "803C40", "B10778"]],
    [ok = midiio:send(Out, Message) || Message <- Messages],
    ok = midiio:send_many(Out, Messages),
    ?assertEqual(Messages ++ Messages, read_messages(Peer, 8)),
    RoundTrip = fun() -> maps:get(round_trip, hd(maps:get(peers, midiio:info(Out)))) end,
    eventually(fun() -> is_integer(RoundTrip()) end),
    ok = midiio:close(Out),
    ?assertEqual(<<"left">>, read_line(Peer)).
