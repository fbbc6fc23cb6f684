%% Tests the conversions that a port can perform: between bytes and Universal MIDI Packets, and from
%% SysEx to terms through a `sysex' module. It also tests SysEx requests. The cases run on every
%% backend.
-module(midiio_typed_port_tests).
-include("../support/midiio_test.hrl").

conformance_test_() -> midiio_test:cases(?MODULE).

only() -> #{a_slow_module_loses_nothing_at_close_case => [loopback]}.

packets(Count) ->
    <<<<(element(2, {ump, _} = next_message()))/binary>> || _ <- lists:seq(1, Count)>>.

inputs_give_packets_case(Backend) ->
    {In, Out} = open_pair(Backend, #{ump => midi1, group => 2}, #{}),
    ok = midiio:send_many(Out, [hex("903C41"), hex("F8"), hex("F001020304050607F7")]),
    ?assertEqual(hex("22903C41 12F80000 32160102 03040506 32310700 00000000"), packets(4)),
    ok = midiio:setopts(In, #{ump => midi2, format => full}),
    ok = midiio:send(Out, hex("903C41")),
    ?assertMatch({ump, In, <<16#42903C00:32, 16#82080000:32>>, _}, next_message()).

a_data_entry_with_no_lsb_still_arrives_case(Backend) ->
    {_, Out} = open_pair(Backend, #{ump => midi2}, #{}),
    ok = midiio:send_many(Out, [hex("B06500"), hex("B06400"), hex("B0060C")]),
    ?assertEqual(hex("40200000 18000000"), packets(1)).

pending_translation_is_delivered_or_reported_on_disconnection_case(Backend) ->
    Name = unique_name(),
    {ok, Device} = midiio:open_output({virtual, Name}, #{backend => Backend}),
    {ok, In} = midiio:open_input(Name, #{backend => Backend, ump => midi2, active => false}),
    ok = midiio:send_many(Device, [hex(M) || M <- ["B10005", "B06500", "B06400", "B0060C"]]),
    midiio_test:await_info(In, messages, 4),
    ok = midiio:close(Device),
    ?assertEqual({midi_event, In, disconnected}, next_message()),
    ?assertMatch({ok, <<16#40200000:32, 16#18000000:32>>, _}, midiio:recv(In, 0)),
    ?assertEqual({error, disconnected}, midiio:recv(In, 0)),
    ?assertEqual({midi_event, In, {dropped, incomplete, 1}}, next_message()).

a_large_sysex_is_not_limited_by_the_queue_case(Backend) ->
    {_, Out} = open_pair(Backend, #{ump => midi1, max_queue => 2}, #{}),
    ok = midiio:send(Out, sysex(60002)),
    ?assertEqual({[sysex(60002)], []}, midiio_ump:to_bytes(packets(10000))).

outputs_take_packets_case(Backend) ->
    {_, Out} = open_pair(Backend),
    ok = midiio:send_ump(Out, hex("40C00001 05000102 00000000 35160102 03040506 10F80000")),
    ?assertError(badarg, midiio:send_ump(Out, hex("20903C40 40903C00"))),
    ok = midiio:send_ump(Out, hex("35310700 00000000")),
    ?assertEqual(
        [hex(M) || M <- ["B00001", "B02002", "C005", "F8", "F001020304050607F7"]], take_midi(5)
    ),
    ok = midiio:send_ump(Out, hex("40F03C03 00000000")),
    ?assertEqual({midi_event, Out, {dropped, untranslatable, 1}}, next_message()).

a_sysex_of_packets_that_is_open_at_close_is_reported_case(Backend) ->
    {_, Out} = open_pair(Backend),
    ok = midiio:send_ump(Out, hex("30160102 03040506")),
    ok = midiio:close(Out),
    ?assertEqual([{midi_event, Out, {dropped, sysex_aborted, 1}}], midiio_test:flush_mailbox()).

inclusive_framing_case(Backend) ->
    {_, Out} =
        open_pair(
            Backend, #{ump => midi1, sysex_framing => inclusive}, #{sysex_framing => inclusive}
        ),
    Packets = hex("3016F001 02030405 30330607 F7000000"),
    ok = midiio:send_ump(Out, Packets),
    ?assertEqual(Packets, packets(2)).

%% This module is also the `sysex' module of the cases below. It decodes one message, and fails in a
%% different way for each of the next four.
decode(<<16#F0, 1, N, 16#F7>>) -> {ok, {patch, N}};
decode(<<16#F0, 2, 16#F7>>) -> error(crash);
decode(<<16#F0, 3, 16#F7>>) -> exit(self(), kill);
decode(<<16#F0, 4, 16#F7>>) -> timer:sleep(infinity);
decode(<<16#F0, 5, 16#F7>>) -> nonsense;
decode(_) -> nomatch.

known_sysex_is_a_term_and_a_bad_module_harms_nothing_case(Backend) ->
    logger:set_module_level(midiio_relay, none),
    {In, Out} = open_pair(Backend, #{sysex => ?MODULE}, #{}),
    Rest = [<<16#F0, N, 16#F7>> || N <- lists:seq(2, 6)] ++ [hex("903C64")],
    ok = midiio:send_many(Out, [hex("F8"), hex("F00107F7") | Rest]),
    ?assertEqual(
        [{midi, hex("F8")}, {midi_sysex, In, {patch, 7}}], [next_message(), next_message()]
    ),
    ?assertEqual(Rest, take_midi(6)),
    ok = midiio:setopts(In, #{sysex => midiio_sysex_universal}),
    ok = midiio:send(Out, hex("F07E7F0901F7")),
    ?assertEqual({midi_sysex, In, {general_midi, 127, on}}, next_message()),
    Relay = midiio_nif:relay_pid(In),
    ok = midiio:close(In),
    ?assertNot(is_process_alive(Relay)).

a_slow_module_loses_nothing_at_close_case(Backend) ->
    logger:set_module_level(midiio_relay, none),
    {In, Out} = open_pair(Backend, #{sysex => ?MODULE}, #{}),
    Hanging = lists:duplicate(100, hex("F004F7")),
    ok = midiio:send_many(Out, Hanging),
    midiio_test:await_info(In, messages, 100),
    ok = midiio:close(In),
    ?assertEqual(Hanging, [Bytes || {midi, Bytes} <- midiio_test:flush_mailbox()]).

a_killed_relay_leaves_the_port_working_case(Backend) ->
    {In, Out} = open_pair(Backend, #{sysex => ?MODULE}, #{}),
    midiio_test:kill(midiio_nif:relay_pid(In)),
    ?assertEqual({midi_event, In, {dropped, overrun, 1}}, next_message()),
    assert_no_more(Out).

%% Starts a fake device, and returns the names of its input and its output. It answers an identity
%% request by sending `OtherMessages' and then its reply.
start_device(Backend, OtherMessages) ->
    [DeviceIn, DeviceOut] = [unique_name(), unique_name()],
    Test = self(),
    spawn_link(fun() ->
        TestMonitor = monitor(process, Test),
        {ok, In} = midiio:open_input({virtual, DeviceIn}, #{backend => Backend}),
        {ok, Out} = midiio:open_output({virtual, DeviceOut}, #{backend => Backend}),
        ok = midiio:setopts(In, #{sysex => midiio_sysex_universal}),
        Test ! switched_on,
        answer(In, Out, OtherMessages, TestMonitor)
    end),
    switched_on = next_message(),
    {DeviceIn, DeviceOut}.

answer(In, Out, OtherMessages, TestMonitor) ->
    receive
        {midi_sysex, In, {identity_request, 127}} ->
            ok =
                midiio:send_many(Out, OtherMessages ++ [hex("F07E1006020020330100020001020304F7")]),
            answer(In, Out, OtherMessages, TestMonitor);
        {'DOWN', TestMonitor, _, _, _} ->
            ok
    end.

a_reply_goes_to_its_request_and_the_rest_to_the_owner_case(Backend) ->
    OtherMessages = [hex("903C64"), hex("F07E100901F7")],
    {DeviceIn, DeviceOut} = start_device(Backend, OtherMessages),
    {ok, Out} = midiio:open_output(DeviceIn, #{backend => Backend}),
    {ok, In} = midiio:open_input(DeviceOut, #{backend => Backend}),
    Identity = #{
        device => 16,
        manufacturer => <<0, 16#20, 16#33>>,
        family => 1,
        model => 2,
        version => <<1, 2, 3, 4>>
    },
    ?assertEqual({ok, Identity}, midiio_sysex:identify(Out, In, ?TIMEOUT)),
    ?assertEqual({error, timeout}, midiio_sysex:request(Out, In, hex("F041F7"), [16#F0, any], 20)),
    ?assertError(badarg, midiio_sysex:request(Out, In, hex("F041"), [16#F0], 20)),
    ?assertEqual([{midi, Message} || Message <- OtherMessages], midiio_test:flush_mailbox()),
    %% No request is pending, so the reply goes to the owner like any other message.
    ok = midiio:send(Out, hex("F07E7F0601F7")),
    ?assertMatch([_, _, <<16#F0, 16#7E, 16#10, 6, 2, _/binary>>], take_midi(3)).
