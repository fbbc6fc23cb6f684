%% Tests input from drivers and programs that send fragmented, merged or malformed events. Scripts
%% in test/peers write the raw events. It needs an ALSA sequencer or a JACK server.
-module(midiio_foreign_input_tests).
-include("../support/midiio_test.hrl").

-import(midiio_program, [start_peer/2, command/2]).

foreign_test_() -> midiio_test:cases(?MODULE, [alsa, midir, jack]).

%% The midir library reassembles SysEx itself, and delivers nothing until it has seen an F7.
only() ->
    #{
        fragments_are_framed_into_messages_case => [alsa, jack],
        what_midir_joins_wrongly_is_framed_again_case => [midir],
        a_panic_on_midirs_thread_is_a_disconnection_case => [midir],
        events_for_several_messages_case => [alsa, midir],
        bad_events_are_reported_case => [alsa],
        an_overrun_is_reported_and_leaves_no_hole_case => [alsa],
        a_name_that_is_not_utf8_is_listed_and_opens_case => [alsa, midir]
    }.

open_with_peer(Backend, Options) ->
    {ok, In} = midiio:open_input({virtual, unique_name()}, Options#{backend => Backend}),
    Peer =
        case Backend of
            jack -> start_peer("jack_peer.py", [unique_name()]);
            _ -> start_peer("alsa_peer.py", [binary:encode_hex(unique_name())])
        end,
    command(Peer, ["to ", maps:get(id, midiio:info(In))]),
    {In, Peer}.

send_raw(Peer, Fragments) ->
    command(Peer, ["raw" | [[" ", binary:encode_hex(Fragment)] || Fragment <- Fragments]]).

split_every(Bytes, Size) when byte_size(Bytes) =< Size -> [Bytes];
split_every(Bytes, Size) ->
    <<First:Size/binary, Rest/binary>> = Bytes,
    [First | split_every(Rest, Size)].

fragments_are_framed_into_messages_case(Backend) ->
    {In, Peer} = open_with_peer(Backend, #{}),
    [Start, Rest] = split_every(sysex(600), 400),
    send_raw(Peer, [Start, hex("F8")]),
    ?assertEqual([hex("F8")], take_midi(1)),
    send_raw(Peer, [Rest | split_every(sysex(5000), 1024)] ++ [hex("F8F8"), hex("90392E352F")]),
    ?assertEqual(
        [sysex(600), sysex(5000), hex("F8"), hex("F8"), hex("90392E"), hex("90352F")], take_midi(6)
    ),
    send_raw(Peer, [hex("903C")]),
    ?assertEqual({midi_event, In, {dropped, malformed, 1}}, next_message()),
    send_raw(Peer, [binary:part(sysex(600), 0, 599), hex("903C64")]),
    ?assertEqual(
        [{midi_event, In, {dropped, sysex_aborted, 1}}, {midi, hex("903C64")}],
        [next_message(), next_message()]
    ),
    send_raw(Peer, split_every(sysex(600), 400)),
    ?assertEqual([sysex(600)], take_midi(1)).

what_midir_joins_wrongly_is_framed_again_case(Backend) ->
    {In, Peer} = open_with_peer(Backend, #{}),
    [Start, Rest] = split_every(sysex(600), 400),
    send_raw(Peer, [Start, hex("F8"), Rest | split_every(sysex(3000), 1024)]),
    ?assertEqual([hex("F8"), sysex(600), sysex(3000)], take_midi(3)),
    send_raw(Peer, [hex("F001"), hex("F8F8"), hex("90392E352F"), hex("903C"), hex("F002F7")]),
    ?assertEqual([hex(M) || M <- ["F8", "F8", "90392E", "90352F", "F002F7"]], [
        element(2, ?await({midi, _}))
     || _ <- lists:seq(1, 5)
    ]),
    ?assertMatch(#{drops_by_reason := #{sysex_aborted := 1, malformed := 1}}, midiio:info(In)).

a_panic_on_midirs_thread_is_a_disconnection_case(Backend) ->
    {In, Peer} = open_with_peer(Backend, #{}),
    command(Peer, "empty"),
    ?assertEqual({midi_event, In, disconnected}, next_message()),
    ?assertEqual(ok, midiio:close(In)).

events_for_several_messages_case(Backend) ->
    {_, Peer} = open_with_peer(Backend, #{}),
    [
        command(Peer, "event " ++ Event)
     || Event <- ["14 1 7 8193", "14 1 70 5", "16 2 1 1537", "15 3 4233 16383"]
    ],
    Expected = "B10740 B12701 B14605 B26500 B26401 B2060C B22601 B36321 B36209 B3067F B3267F",
    ?assertEqual([hex(Word) || Word <- string:lexemes(Expected, " ")], take_midi(11)).

bad_events_are_reported_case(Backend) ->
    {In, Peer} = open_with_peer(Backend, #{}),
    [
        command(Peer, Command)
     || Command <- [
         "event 10 16 7 1", "event 10 0 7 128", "event 13 0 0 9000", "event 37 0 0 0", "pointer",
         "empty", "event 50 0 0 0"
     ]
    ],
    send_raw(Peer, [hex("F6")]),
    ?assertEqual({midi, hex("F6")}, ?await({midi, _})),
    ?assertMatch(#{drops := 5, drops_by_reason := #{malformed := 5}}, midiio:info(In)).

an_overrun_is_reported_and_leaves_no_hole_case(Backend) ->
    {In, Peer} = open_with_peer(Backend, #{}),
    send_raw(Peer, [hex("F00102")]),
    %% This fragment is too large for any pool, which the kernel counts as an overflow.
    send_raw(Peer, [binary:copy(<<3>>, 60000), hex("04F7")]),
    ?await({midi_event, In, {dropped, overrun, _}}),
    send_raw(Peer, [hex("05F7"), sysex(50000)]),
    ?assertEqual({midi, sysex(50000)}, ?await({midi, _})).

a_name_that_is_not_utf8_is_listed_and_opens_case(Backend) ->
    Prefix = unique_name(),
    Peer = start_peer("alsa_peer.py", [binary:encode_hex(<<Prefix/binary, "Fl", 16#FC, "gel">>)]),
    {ok, Inputs} = midiio:inputs(#{backend => Backend}),
    [Port] = [
        P
     || #{name := Name} = P <- Inputs,
        string:find(Name, <<Prefix/binary, "Fl", 16#FFFD/utf8, "gel">>) =/= nomatch
    ],
    {ok, _} = midiio:open_input(Port),
    send_raw(Peer, [hex("F001F7")]),
    ?assertEqual([hex("F001F7")], take_midi(1)).
