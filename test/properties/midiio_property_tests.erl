%% Properties of the real NIF.
-module(midiio_property_tests).
-include_lib("proper/include/proper.hrl").
-include("../support/midiio_test.hrl").

-import(midiio_generators, [message/0, wire/0, noise/0, words/0, data_bytes/0]).

-define(HOLDS(Pattern, Generator, Check),
    midiio_test:holds(?FORALL(Pattern, Generator, midiio_test:caught(fun() -> Check end)), 300)
).

ports_test_() -> midiio_test:cases(?MODULE).

messages_pass_through_ports_case(Backend) ->
    {_, Out} = pair(Backend),
    ?HOLDS(
        Wires,
        list(wire()),
        ok =:= midiio:send_many(Out, Wires) andalso Wires =:= take(length(Wires))
    ).

messages_pass_both_seams_test() ->
    ?HOLDS(
        Message, message(), midiio_message:decode(midiio_message:encode(Message)) =:= {ok, Message}
    ).

frames(Pieces) ->
    lists:append(
        element(
            1,
            lists:mapfoldl(fun midiio_stream:feed/2, midiio_stream:new(#{max_sysex => 12}), Pieces)
        )
    ).

cutting_a_stream_changes_nothing_test() ->
    ?HOLDS(Pieces, list(noise()), frames(Pieces) =:= frames([iolist_to_binary(Pieces)])).

messages_pass_through_packets_test() ->
    ?HOLDS({Wires, Group, Framing}, {
        list(wire()), range(0, 15), elements([standard, inclusive])
    }, begin
        Options = #{group => Group, sysex_framing => Framing},
        {Packets, []} = midiio_ump:from_bytes(Wires, Options),
        midiio_ump:to_bytes(Packets, Options) =:= {Wires, []}
    end).

%% These become parts of other messages, or another message, in MIDI 2.0.
changes_form(<<16#B:4, _:4, Controller, _>>) -> lists:member(Controller, [0, 32, 98, 99, 100, 101]);
changes_form(<<16#9:4, _:4, _, 0>>) -> true;
changes_form(_) -> false.

widening_and_narrowing_gives_back_every_value_test() ->
    ?HOLDS(Wires, list(?SUCHTHAT(Wire, wire(), not changes_form(Wire))), begin
        {Packets, []} = midiio_ump:from_bytes(Wires, #{protocol => midi2}),
        midiio_ump:to_bytes(Packets) =:= {Wires, []}
    end).

any_words_decode_or_are_truncated_test() ->
    ?HOLDS(Words, words(), begin
        {Messages, _} = midiio_ump:to_bytes(Words),
        [{ok, _} = midiio_message:decode(Message) || Message <- Messages],
        {ok, Packets} =
            case midiio_ump:split(Words) of
                {error, {truncated, Offset}} -> midiio_ump:split(binary:part(Words, 0, Offset));
                Whole -> Whole
            end,
        lists:all(fun keeps_its_meaning/1, Packets)
    end).

keeps_its_meaning(Packet) ->
    case midiio_ump:decode(Packet) of
        {ok, {raw, _} = Raw} -> midiio_ump:encode(Raw) =:= Packet;
        {ok, Meaning} -> midiio_ump:decode(midiio_ump:encode(Meaning)) =:= {ok, Meaning}
    end.

interleaved_streams_come_apart_test() ->
    ?HOLDS({Seven, Eight, Other, Turns}, {
        data_bytes(), binary(), binary(), list(range(1, 3))
    }, begin
        {Packets, []} = midiio_ump:from_bytes([16#F0, Seven, 16#F7]),
        Streams = [
            element(2, midiio_ump:split(P))
         || P <- [Packets, midiio_ump:sysex8(0, 0, Eight), midiio_ump:sysex8(0, 1, Other)]
        ],
        Items = midiio_ump_assembler:feed(
            interleave(Turns, list_to_tuple(Streams)), midiio_ump_assembler:new()
        ),
        lists:sort(Items) =:= [{sysex7, 0, Seven}, {sysex8, 0, 0, Eight}, {sysex8, 0, 1, Other}]
    end).

interleave([], Streams) ->
    tuple_to_list(Streams);
interleave([Turn | Turns], Streams) ->
    {Next, Rest} = lists:split(min(1, length(element(Turn, Streams))), element(Turn, Streams)),
    [Next | interleave(Turns, setelement(Turn, Streams, Rest))].
