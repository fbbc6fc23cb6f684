%% Tests sending and receiving messages as terms, such as `{note_on, 0, 60, 100}', in place of
%% binaries. The cases run on every backend.
-module(midiio_term_tests).
-include("../support/midiio_test.hrl").

terms_test_() -> midiio_test:cases(?MODULE).

every_way_to_send_takes_a_term_case(Backend) ->
    {_, Out} = open_pair(Backend),
    {ok, Track} = midiio:open_track(Out),
    <<16#F0, Payload:19998/binary, _>> = Large = sysex(20000),
    ok = midiio:send(Out, {note_on, 1, 60, 0}),
    ok = midiio:send_many(Track, [start, hex("F8"), {pitch_bend, 0, 8192}]),
    ok = midiio:send(Out, {sysex, Payload}),
    ?assertEqual([hex("913C00"), hex("FA"), hex("F8"), hex("E00040"), Large], take_midi(5)),
    ok = midiio:send_at(Out, now_ns(), {program_change, 0, 5}),
    ok = midiio:send_after(Out, 0.5, {sysex, <<1>>}),
    ?assertEqual([hex("C005"), hex("F001F7")], take_midi(2)),
    ?assertError(badarg, midiio:send_many(Out, [start, {note_on, 16, 1, 1}])),
    assert_no_more(Out).

decode_gives_terms_in_every_form_case(Backend) ->
    {In, Out} = open_pair(Backend, #{decode => true}, #{}),
    ok = midiio:send_many(Out, [hex("903C00"), hex("F001F7"), hex("FA")]),
    ?assertEqual([{note_off, 0, 60, 0}, {sysex, <<1>>}, start], take_midi(3)),
    ok = midiio:setopts(In, #{format => full, sysex => midiio_sysex_universal}),
    ok = midiio:send_many(Out, [hex("B00701"), hex("F07E7F0901F7")]),
    ?assertMatch({midi, In, {control_change, 0, 7, 1}, _}, next_message()),
    ?assertEqual({midi_sysex, In, {general_midi, 127, on}}, next_message()),
    ok = midiio:setopts(In, #{active => false}),
    ok = midiio:send(Out, hex("903C01")),
    ?assertMatch({ok, {note_on, 0, 60, 1}, _}, midiio:recv(In, ?TIMEOUT)).
