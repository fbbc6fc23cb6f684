%% What drivers and careless programs hand over.
-module(midiio_foreign_input_tests).
-include("../support/midiio_test.hrl").

-import(midiio_program, [peer/2, order/2]).

foreign_test_() -> midiio_test:cases(?MODULE, [alsa, midir, jack]).

%% midir joins SysEx itself, and hands over nothing until it has seen an F7.
only() ->
    #{
        pieces_are_framed_case => [alsa, jack],
        what_midir_joins_wrongly_is_framed_again_case => [midir],
        a_panic_on_midirs_thread_is_a_disconnection_case => [midir],
        events_for_several_messages_case => [alsa, midir],
        bad_events_are_reported_case => [alsa],
        an_overrun_is_reported_and_leaves_no_hole_case => [alsa],
        a_name_that_is_not_utf8_is_listed_and_opens_case => [alsa, midir]
    }.

connected(Backend, Options) ->
    {ok, In} = midiio:open_input({virtual, name()}, Options#{backend => Backend}),
    Peer =
        case Backend of
            jack -> peer("jack_peer.py", [name()]);
            _ -> peer("alsa_peer.py", [binary:encode_hex(name())])
        end,
    order(Peer, ["to ", maps:get(id, midiio:info(In))]),
    {In, Peer}.

raw(Peer, Pieces) -> order(Peer, ["raw" | [[" ", binary:encode_hex(Piece)] || Piece <- Pieces]]).

cut(Bytes, Size) when byte_size(Bytes) =< Size -> [Bytes];
cut(Bytes, Size) ->
    [binary:part(Bytes, 0, Size) | cut(binary:part(Bytes, Size, byte_size(Bytes) - Size), Size)].

pieces_are_framed_case(Backend) ->
    {In, Peer} = connected(Backend, #{}),
    [Start, Rest] = cut(sysex(600), 400),
    raw(Peer, [Start, hex("F8")]),
    ?assertEqual([hex("F8")], take(1)),
    raw(Peer, [Rest | cut(sysex(5000), 1024)] ++ [hex("F8F8"), hex("90392E352F")]),
    ?assertEqual(
        [sysex(600), sysex(5000), hex("F8"), hex("F8"), hex("90392E"), hex("90352F")], take(6)
    ),
    raw(Peer, [hex("903C")]),
    ?assertEqual({midi_event, In, {dropped, malformed, 1}}, next()),
    raw(Peer, [binary:part(sysex(600), 0, 599), hex("903C64")]),
    ?assertEqual(
        [{midi_event, In, {dropped, sysex_aborted, 1}}, {midi, hex("903C64")}], [next(), next()]
    ),
    raw(Peer, cut(sysex(600), 400)),
    ?assertEqual([sysex(600)], take(1)).

what_midir_joins_wrongly_is_framed_again_case(Backend) ->
    {In, Peer} = connected(Backend, #{}),
    [Start, Rest] = cut(sysex(600), 400),
    raw(Peer, [Start, hex("F8"), Rest | cut(sysex(3000), 1024)]),
    ?assertEqual([hex("F8"), sysex(600), sysex(3000)], take(3)),
    raw(Peer, [hex("F001"), hex("F8F8"), hex("90392E352F"), hex("903C"), hex("F002F7")]),
    ?assertEqual([hex(M) || M <- ["F8", "F8", "90392E", "90352F", "F002F7"]], [
        element(2, ?await({midi, _}))
     || _ <- lists:seq(1, 5)
    ]),
    ?assertMatch(#{drops_by_reason := #{sysex_aborted := 1, malformed := 1}}, midiio:info(In)).

a_panic_on_midirs_thread_is_a_disconnection_case(Backend) ->
    {In, Peer} = connected(Backend, #{}),
    order(Peer, "empty"),
    ?assertEqual({midi_event, In, disconnected}, next()),
    ?assertEqual(ok, midiio:close(In)).

events_for_several_messages_case(Backend) ->
    {_, Peer} = connected(Backend, #{}),
    [
        order(Peer, "event " ++ Event)
     || Event <- ["14 1 7 8193", "14 1 70 5", "16 2 1 1537", "15 3 4233 16383"]
    ],
    Expected = "B10740 B12701 B14605 B26500 B26401 B2060C B22601 B36321 B36209 B3067F B3267F",
    ?assertEqual([hex(Word) || Word <- string:lexemes(Expected, " ")], take(11)).

bad_events_are_reported_case(Backend) ->
    {In, Peer} = connected(Backend, #{}),
    [
        order(Peer, Command)
     || Command <- [
         "event 10 16 7 1", "event 10 0 7 128", "event 13 0 0 9000", "event 37 0 0 0", "pointer",
         "empty", "event 50 0 0 0"
     ]
    ],
    raw(Peer, [hex("F6")]),
    ?assertEqual({midi, hex("F6")}, ?await({midi, _})),
    ?assertMatch(#{drops := 5, drops_by_reason := #{malformed := 5}}, midiio:info(In)).

an_overrun_is_reported_and_leaves_no_hole_case(Backend) ->
    {In, Peer} = connected(Backend, #{}),
    raw(Peer, [hex("F00102")]),
    %% No pool holds this piece, and the kernel counts that as an overflow.
    raw(Peer, [binary:copy(<<3>>, 60000), hex("04F7")]),
    ?await({midi_event, In, {dropped, overrun, _}}),
    raw(Peer, [hex("05F7"), sysex(50000)]),
    ?assertEqual({midi, sysex(50000)}, ?await({midi, _})).

a_name_that_is_not_utf8_is_listed_and_opens_case(Backend) ->
    Stem = name(),
    Peer = peer("alsa_peer.py", [binary:encode_hex(<<Stem/binary, "Fl", 16#FC, "gel">>)]),
    {ok, Inputs} = midiio:inputs(#{backend => Backend}),
    [Port] = [
        P
     || #{name := Name} = P <- Inputs,
        string:find(Name, <<Stem/binary, "Fl", 16#FFFD/utf8, "gel">>) =/= nomatch
    ],
    {ok, _} = midiio:open_input(Port),
    raw(Peer, [hex("F001F7")]),
    ?assertEqual([hex("F001F7")], take(1)).
