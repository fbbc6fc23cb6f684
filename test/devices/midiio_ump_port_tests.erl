%% Tests ports that are opened with `wire => ump', which carry Universal MIDI Packets in place of
%% bytes. The cases run on `loopback', and on `alsa' with a kernel that supports UMP.
-module(midiio_ump_port_tests).
-include("../support/midiio_test.hrl").

ump_port_test_() -> midiio_test:cases(?MODULE, [loopback, alsa]).

packet_pair(Backend, Options) ->
    open_pair(Backend, Options#{wire => ump, ump => midi2}, #{wire => ump}).

packets(Count) -> [element(2, {ump, _} = next_message()) || _ <- lists:seq(1, Count)].

split(Packets) -> element(2, {ok, _} = midiio_ump:split(Packets)).

note(Kind, Group, Velocity) -> midiio_ump:encode({midi2, Group, {Kind, 3, 60, Velocity, 0, 0}}).

any_packet_passes_unchanged_case(Backend) ->
    {_, Out} = packet_pair(Backend, #{}),
    {Noise, _} = rand:bytes_s(15 * 4096, rand:seed_s(exsss, 1)),
    Sent = [
        hd(split(binary:part(<<(N rem 256), Body/binary>>, 0, 4 * word_count(N rem 256 bsr 4))))
     || {N, Body} <- lists:enumerate([Body || <<Body:15/binary>> <= Noise])
    ],
    ok = midiio:send_ump(Out, Sent),
    ?assert(Sent =:= packets(4096)),
    ?assertMatch(#{drops := 0, midi2 := true, group := none}, midiio:info(Out)).

%% The size in 32-bit words of a packet of each message type.
word_count(Type) -> element(Type + 1, {1, 1, 1, 2, 2, 4, 1, 1, 2, 2, 2, 3, 3, 4, 4, 4}).

large_sysex_of_both_kinds_waits_as_one_message_case(Backend) ->
    {In, Out} = packet_pair(Backend, #{active => false, max_queue => 2}),
    {Seven, []} = midiio_ump:from_bytes(sysex(100000), #{group => 9}),
    Sent = split([Seven, midiio_ump:sysex8(15, 200, rand:bytes(100000))]),
    ok = midiio:send_ump(Out, Sent),
    midiio_test:await_info(In, messages, length(Sent)),
    ok = midiio:setopts(In, #{active => true}),
    ?assert(Sent =:= packets(length(Sent))).

bytes_are_converted_by_the_port_case(Backend) ->
    {In, Out} = open_pair(Backend, #{wire => ump}, #{wire => ump, group => 5}),
    ok = midiio:send_many(Out, [hex("903C00"), sysex(100)]),
    ok = midiio:send(Out, {ump, note(note_on, 7, 16#ABCD)}),
    ?assertEqual([hex("903C00"), sysex(100), hex("933C55")], take_midi(3)),
    ok = midiio:setopts(In, #{ump => midi2}),
    ok = midiio:send(Out, hex("903C01")),
    ?assertEqual([hex("25903C01")], packets(1)).

ports_without_the_option_are_reached_too_case(Backend) ->
    {_, ToPlain} = open_pair(Backend, #{}, #{wire => ump}),
    ok = midiio:send_ump(ToPlain, note(note_on, 0, 16#ABCD)),
    ?assertEqual([hex("933C55")], take_midi(1)),
    {_, FromPlain} = open_pair(Backend, #{wire => ump}, #{}),
    ok = midiio:send_many(FromPlain, [hex("903C00"), sysex(5000)]),
    ?assertEqual([hex("903C00"), sysex(5000)], take_midi(2)).

filters_flow_control_and_scheduling_apply_case(Backend) ->
    {In, Out} = packet_pair(Backend, #{ignore => [clock, sysex], channels => [3], active => 2}),
    Filtered = hex("10F80000 30010100 00000000 40903C00 00010000"),
    Time = now_ns() + 500000000,
    ok = midiio:send_at(Out, Time + 1, {ump, note(note_off, 2, 1)}),
    ok = midiio:send_at(Out, Time, {ump, [Filtered, note(note_on, 2, 1)]}),
    ?assertEqual([note(note_on, 2, 1), note(note_off, 2, 1)], packets(2)),
    ?assertEqual({midi_event, In, passive}, next_message()).

a_tracks_notes_end_on_each_group_in_their_own_protocol_case(Backend) ->
    {_, Out} = packet_pair(Backend, #{}),
    {Player, {ok, Track}} = midiio_test:run_in_process(fun() -> midiio:open_track(Out) end),
    ok = midiio:send_ump(Out, note(note_on, 4, 1)),
    Played = [note(note_on, G, 0) || G <- [0, 4, 9, 15]] ++ [hex("29833C00"), hex("2E903E01")],
    ok = midiio:send_ump(Track, Played),
    _ = packets(7),
    midiio_test:kill(Player),
    ?assertEqual([note(note_off, 0, 0), hex("2E803E00"), note(note_off, 15, 0)], packets(3)),
    ok = midiio:cancel(Out),
    ?assertEqual([note(note_off, 4, 0)], packets(1)).

a_request_gets_its_reply_and_a_supervised_port_its_packets_case(Backend) ->
    logger:set_module_level(midiio_port, none),
    {In, _} = packet_pair(Backend, #{}),
    Spec = #{name => wide, direction => output, target => midiio:info(In), wire => ump},
    {ok, Server} = midiio_port:start_link(Spec),
    ok = midiio:send_ump(wide, note(note_on, 1, 16#ABCD)),
    ?assertEqual([note(note_on, 1, 16#ABCD)], packets(1)),
    ?assertEqual({ok, sysex(10)}, midiio_sysex:request(wide, In, sysex(10), <<16#F0>>, ?TIMEOUT)),
    _ = packets(2),
    gen_server:stop(Server),
    ?assertEqual([note(note_off, 1, 0)], packets(1)).

only_real_time_passes_paced_packets_case(Backend) ->
    {_, Out} = open_pair(Backend, #{wire => ump}, #{wire => ump, sysex_rate => 2000}),
    Start = now_ns(),
    ok = midiio:send_many(Out, [sysex(2000), hex("903C64"), clock]),
    ?assertEqual([hex("F8"), sysex(2000), hex("903C64")], take_midi(3)),
    ?assert(now_ns() - Start > 950000000).
