%% PropEr properties of the encoders, decoders and translators, through the real NIF. One case also
%% sends random messages through the ports of each backend.
-module(midiio_property_tests).
-include_lib("proper/include/proper.hrl").
-include("../support/midiio_test.hrl").

-import(midiio_generators, [message/0, encoded_message/0, noise/0, words/0, data_bytes/0]).

-define(CHECK(Pattern, Generator, Check),
    midiio_test:check_property(
        ?FORALL(Pattern, Generator, midiio_test:succeeds(fun() -> Check end)), 300
    )
).

ports_test_() -> midiio_test:cases(?MODULE).

messages_pass_through_ports_case(Backend) ->
    {_, Out} = open_pair(Backend),
    ?CHECK(
        Sent,
        list(encoded_message()),
        ok =:= midiio:send_many(Out, Sent) andalso Sent =:= take_midi(length(Sent))
    ).

decoding_reverses_encoding_test() ->
    ?CHECK(
        Message, message(), midiio_message:decode(midiio_message:encode(Message)) =:= {ok, Message}
    ).

frames(Chunks) ->
    lists:append(
        element(
            1,
            lists:mapfoldl(fun midiio_stream:feed/2, midiio_stream:new(#{max_sysex => 12}), Chunks)
        )
    ).

chunk_boundaries_do_not_affect_a_stream_test() ->
    ?CHECK(Chunks, list(noise()), frames(Chunks) =:= frames([iolist_to_binary(Chunks)])).

messages_pass_through_packets_test() ->
    ?CHECK({Sent, Group, Framing}, {
        list(encoded_message()), range(0, 15), elements([standard, inclusive])
    }, begin
        Options = #{group => Group, sysex_framing => Framing},
        {Packets, []} = midiio_ump:from_bytes(Sent, Options),
        midiio_ump:to_bytes(Packets, Options) =:= {Sent, []}
    end).

%% MIDI 2.0 merges bank select and parameter numbers into other messages, and turns a note-on with
%% velocity 0 into a note-off.
changes_form(<<16#B:4, _:4, Controller, _>>) -> lists:member(Controller, [0, 32, 98, 99, 100, 101]);
changes_form(<<16#9:4, _:4, _, 0>>) -> true;
changes_form(_) -> false.

widening_and_narrowing_gives_back_every_value_test() ->
    ?CHECK(Sent, list(?SUCHTHAT(Bytes, encoded_message(), not changes_form(Bytes))), begin
        {Packets, []} = midiio_ump:from_bytes(Sent, #{protocol => midi2}),
        midiio_ump:to_bytes(Packets) =:= {Sent, []}
    end).

any_words_decode_or_are_truncated_test() ->
    ?CHECK(Words, words(), begin
        {Messages, _} = midiio_ump:to_bytes(Words),
        [{ok, _} = midiio_message:decode(Message) || Message <- Messages],
        {ok, Packets} =
            case midiio_ump:split(Words) of
                {error, {truncated, Offset}} -> midiio_ump:split(binary:part(Words, 0, Offset));
                Whole -> Whole
            end,
        lists:all(fun round_trips/1, Packets)
    end).

round_trips(Packet) ->
    case midiio_ump:decode(Packet) of
        {ok, {raw, _} = Raw} -> midiio_ump:encode(Raw) =:= Packet;
        {ok, Decoded} -> midiio_ump:decode(midiio_ump:encode(Decoded)) =:= {ok, Decoded}
    end.

interleaved_sysex_streams_are_reassembled_test() ->
    ?CHECK({Seven, Eight, Other, Order}, {
        data_bytes(), binary(), binary(), list(range(1, 3))
    }, begin
        {Packets, []} = midiio_ump:from_bytes([16#F0, Seven, 16#F7]),
        Streams = [
            element(2, midiio_ump:split(P))
         || P <- [Packets, midiio_ump:sysex8(0, 0, Eight), midiio_ump:sysex8(0, 1, Other)]
        ],
        Items = midiio_ump_assembler:feed(
            interleave(Order, list_to_tuple(Streams)), midiio_ump_assembler:new()
        ),
        lists:sort(Items) =:= [{sysex7, 0, Seven}, {sysex8, 0, 0, Eight}, {sysex8, 0, 1, Other}]
    end).

interleave([], Streams) ->
    tuple_to_list(Streams);
interleave([Index | Order], Streams) ->
    {Next, Rest} = lists:split(min(1, length(element(Index, Streams))), element(Index, Streams)),
    [Next | interleave(Order, setelement(Index, Streams, Rest))].
