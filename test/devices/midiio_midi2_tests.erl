%% Tests MIDI 2.0 programs and USB devices on the ALSA sequencer. It needs the QEMU guest with a
%% kernel that supports UMP: run `make test-midi2'.
-module(midiio_midi2_tests).
-include("../support/midiio_test.hrl").

midi2_test_() -> midiio_usb:cases(?MODULE, [alsa, midir], ["ump"]).

%% Reads the packets of one SysEx from the peer. Position 1 is a start, and 2 a continuation.
sysex_packets(Dump) ->
    case hex(midiio_program:read_line(Dump)) of
        <<3:4, _:4, Position:4, _/bits>> = Packet when Position =:= 1; Position =:= 2 ->
            [Packet | sysex_packets(Dump)];
        Last -> [Last]
    end.

sysex_fits_a_midi2_programs_pool_case(Backend) ->
    Name = unique_name(),
    Dump = midiio_program:start_peer("ump_peer.py", [Name]),
    {ok, Out} = midiio:open_output(Name, #{backend => Backend}),
    [
        begin
            ok = midiio:send(Out, sysex(Size)),
            ?assert({[sysex(Size)], []} =:= midiio_ump:to_bytes(sysex_packets(Dump)))
        end
     || Size <- [4104, 257, 258, 513, 20000]
    ],
    ?assertMatch(#{drops := 0}, midiio:info(Out)).

a_midi2_device_takes_bytes_without_loss_case(Backend) ->
    #{target := {device, Attributes}} = Synth = midiio_usb:plug_device(make2, "Two"),
    Group = {device, Attributes#{name => "Group 1"}},
    Out = midiio_test:open_with_retry(Group, #{backend => Backend}),
    Before = midiio_usb:driver_counter(Synth, "Tx bytes"),
    midiio_usb_tests:send_at_once([{Out, midiio_usb_tests:burst(0, 10000)}]),
    ?assertEqual(8 * 10000, midiio_usb:driver_counter(Synth, "Tx bytes") - Before).

two_groups_of_one_device_share_its_buffer_case(Backend) ->
    #{target := {device, Attributes}} = Synth = midiio_usb:plug_device(make2, "Two"),
    {ok, Out} = midiio:open_output({virtual, unique_name()}, #{backend => Backend}),
    Id = fun(Port) -> maps:get(id, midiio:info(Port)) end,
    Group = fun(Name) ->
        midiio_test:open_with_retry({device, Attributes#{name => Name}}, #{backend => Backend})
    end,
    [
        {0, []} = midiio_program:run("aconnect", [Id(Out), Id(Group(Name))])
     || Name <- ["Group 1", "Group 2"]
    ],
    Before = midiio_usb:driver_counter(Synth, "Tx bytes"),
    midiio_usb_tests:send_at_once([{Out, midiio_usb_tests:burst(0, 2000)}]),
    ?assertEqual(2 * 8 * 2000, midiio_usb:driver_counter(Synth, "Tx bytes") - Before).

%% Another output's note interrupts the SysEx. After that status byte, the device would read the
%% rest of the SysEx as more notes.
the_rest_of_an_interrupted_sysex_is_dropped_and_reported_case(Backend) ->
    Synth = midiio_usb:plug_synth(),
    Ended = ["30260102 03040506", "30350102 03040500"],
    [interrupt_sysex(Synth, Backend, Rest) || Rest <- [Ended, []]].

interrupt_sysex(Synth, Backend, Rest) ->
    [Slow, Other] = [midiio_usb_tests:open(Synth, Backend, O) || O <- [#{wire => ump}, #{}]],
    Before = midiio_usb:driver_counter(Synth, "Tx bytes"),
    Send = fun(Out, Message) ->
        ok = midiio:send(Out, Message),
        ok = midiio:drain(Out, ?TIMEOUT)
    end,
    Send(Slow, {ump, hex("30150102 03040500")}),
    Send(Other, hex("903C64")),
    Send(Slow, {ump, hex("30260102 03040506")}),
    ?assertEqual({midi_event, Slow, {dropped, send_failed, 1}}, next_message()),
    Send(Slow, clock),
    [Send(Slow, {ump, hex(Packet)}) || Packet <- Rest],
    ?assertEqual(6 + 3 + 1, midiio_usb:driver_counter(Synth, "Tx bytes") - Before),
    Send(Slow, sysex(20)),
    ?assertEqual(6 + 3 + 1 + 20, midiio_usb:driver_counter(Synth, "Tx bytes") - Before),
    ?assertMatch(#{drops := 1}, midiio:info(Slow)),
    lists:foreach(fun midiio:close/1, [Slow, Other]).

only() ->
    maps:from_keys(
        [
            alsa_utils_agree_on_every_voice_message_case,
            a_midi2_device_carries_packets_both_ways_case,
            the_rest_of_an_interrupted_sysex_is_dropped_and_reported_case,
            the_tool_shows_packets_case,
            two_groups_of_one_device_share_its_buffer_case
        ],
        [alsa]
    ).

%% Each MIDI 2.0 voice message, with the text that aseqdump must print for it.
voice_messages() ->
    [
        {{note_on, 1, 60, 16#ABCD, 3, 16#1234}, ["Note on", "note 60", "0xabcd", "0x1234"]},
        {{note_off, 1, 60, 16#BCDE, 0, 0}, ["Note off", "0xbcde"]},
        {{poly_pressure, 1, 61, 16#12345678}, ["Poly pressure", "note 61", "0x12345678"]},
        {{control_change, 1, 74, 16#23456789}, ["Control change", "controller 74", "0x23456789"]},
        {{program_change, 1, 5, 130}, ["Program change", "program 5", "1:2"]},
        {{channel_pressure, 1, 16#3456789A}, ["Channel pressure", "0x3456789a"]},
        {{pitch_bend, 1, 16#456789AB}, ["Pitchbend", "0x456789ab"]},
        {{per_note_pitch_bend, 1, 62, 16#56789ABC}, ["Per-note pitch", "note 62", "0x56789abc"]},
        {{registered_controller, 1, 2, 3, 16#6789ABCD}, [" RPN", "2:3", "0x6789abcd"]},
        {{assignable_controller, 1, 4, 5, 16#789ABCDE}, [" NRPN", "4:5", "0x789abcde"]},
        {{relative_registered_controller, 1, 6, 7, 16#1111}, ["relative RPN", "6:7", "0x1111"]},
        {{relative_assignable_controller, 1, 8, 9, 16#2222}, ["NRP", "8:9", "0x2222"]},
        {{per_note_registered_controller, 1, 63, 7, 16#3333},
            ["Per-note RCC", "note 63", "0x3333"]},
        {{per_note_assignable_controller, 1, 64, 8, 16#4444},
            ["Per-note ACC", "note 64", "0x4444"]},
        {{per_note_management, 1, 65, true, false}, ["Per-note management", "0x2"]}
    ].

alsa_utils_agree_on_every_voice_message_case(_) ->
    Options = #{backend => alsa, wire => ump},
    Sent = [midiio_ump:encode({midi2, 0, Voice}) || {Voice, _} <- voice_messages()],
    Dump = midiio_program:start("new-alsa", ["aseqdump", "-u", "2", "-r"]),
    Waiting = midiio_program:await_line(Dump, "Waiting for data"),
    {match, [Id]} = re:run(Waiting, "\\d+:\\d+", [{capture, first, list}]),
    midiio_program:await_line(Dump, "Source"),
    {ok, Out} = midiio:open_output({id, Id}, Options),
    ok = midiio:send_ump(Out, Sent),
    [
        [midiio_test:assert_contains(Line, Part) || Part <- Parts]
     || {_, Parts} <- voice_messages(), Line <- [midiio_program:await_line(Dump, "Group")]
    ],
    {ok, In} = midiio:open_input({virtual, unique_name()}, Options#{ump => midi2}),
    Clip = filename:join(midiio_test:scratch_dir(), "clip.midi2"),
    Timed =
        [[<<16#00400000:32>>, P] || P <- [<<16#F020:16, 0:112>> | Sent] ++ [<<16#F021:16, 0:112>>]],
    ok = file:write_file(Clip, ["SMF2CLIP", <<16#00400000:32, 16#00300060:32>>, Timed]),
    {0, _} =
        midiio_program:run("new-alsa", ["aplaymidi2", "-p", maps:get(id, midiio:info(In)), Clip]),
    ?assertEqual(Sent, [element(2, ?await({ump, <<4:4, _/bits>>})) || _ <- Sent]).

%% The kernel lists the gadget side of the device as another endpoint.
a_midi2_device_carries_packets_both_ways_case(_) ->
    #{target := HostSide} = midiio_usb:plug_device(make2, "Two"),
    Options = #{backend => alsa, wire => ump},
    midiio:close(midiio_test:open_with_retry(HostSide, Options)),
    {ok, Ports} = midiio:outputs(#{backend => alsa}),
    ?assertEqual([none, 0, 1],
        [G || #{group := G, device := #{serial := _}, midi2 := true} <- Ports]),
    [GadgetSide] = [{id, Id} || #{id := Id, midi2 := true, group := none, device := D} <- Ports,
        not is_map_key(serial, D)],
    Burst = [midiio_ump:encode({midi2, N rem 2, {control_change, 0, 74, N}})
        || N <- lists:seq(1, 10000)],
    Sent = Burst ++ midiio_ump_port_tests:split(element(1, midiio_ump:from_bytes(sysex(100000)))),
    [
        begin
            {ok, In} = midiio:open_input(To, Options#{ump => midi2, active => false}),
            {ok, Out} = midiio:open_output(From, Options#{sysex_rate => 20000}),
            Received = transfer(Sent, Out, In),
            ?assert(lists:sort(Sent) =:= lists:sort(Received)),
            Reordered = length([A || {A, B} <- lists:zip(Sent, Received), A =/= B]),
            ?assert(Reordered =< MaxReordered, Reordered),
            [midiio:close(Port) || Port <- [Out, In]]
        end
        %% The kernel's gadget driver fills and queues its transfers without a lock, so it can swap
        %% two transfers of up to 64 packets each.
     || {From, To, MaxReordered} <- [{HostSide, GadgetSide, 0}, {GadgetSide, HostSide, 2 * 64}]
    ].

%% Input from a device has no back-pressure, so each burst must fit in the input's kernel pool.
transfer([], _, _) ->
    [];
transfer(Packets, Out, In) ->
    {Burst, Rest} = lists:split(min(1500, length(Packets)), Packets),
    ok = midiio:send_ump(Out, Burst),
    Received = [next_packet(In) || _ <- Burst],
    Received ++ transfer(Rest, Out, In).

next_packet(In) ->
    case midiio:recv(In, ?TIMEOUT) of
        {ok, Packet, _} -> Packet;
        Error ->
            io:format("~w~n", [{midiio_test:flush_mailbox(), midiio:info(In)}]),
            error(Error)
    end.

the_tool_shows_packets_case(Backend) ->
    Name = unique_name(),
    Monitor = midiio_cli_tests:start(Backend, ["monitor", "--ump", "--count=1", "--virtual", Name]),
    midiio_program:await_line(Monitor, "listening"),
    {ok, Out} = midiio:open_output(Name, #{backend => Backend, wire => ump}),
    ok = midiio:send_ump(Out, midiio_ump_port_tests:note(note_on, 1, 16#ABCD)),
    {0, Lines} = midiio_program:finish(Monitor),
    midiio_test:assert_contains(Lines,
        "note on C4 velocity 43981 attribute 0 data 0, channel 4, group 2"),
    midiio_test:assert_contains(element(2, midiio_cli_tests:run(Backend, ["doctor"])),
        "can carry it").
