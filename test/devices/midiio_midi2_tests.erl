%% MIDI 2.0 programs and devices, on a kernel that has them.
-module(midiio_midi2_tests).
-include("../support/midiio_test.hrl").

midi2_test_() -> midiio_usb:cases(?MODULE, [alsa, midir], ["ump"]).

sysex_packets(Dump) ->
    case hex(midiio_program:line(Dump)) of
        <<3:4, _:4, Place:4, _/bits>> = Packet when Place =:= 1; Place =:= 2 ->
            [Packet | sysex_packets(Dump)];
        Last -> [Last]
    end.

sysex_fits_a_midi2_programs_pool_case(Backend) ->
    Name = name(),
    Dump = midiio_program:peer("ump_peer.py", [Name]),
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
    #{target := {device, Facts}} = Synth = midiio_usb:plugged(make2, "Two"),
    Group = {device, Facts#{name => "Group 1"}},
    Out = midiio_test:open_when_there(Group, #{backend => Backend}),
    Before = midiio_usb:count(Synth, "Tx bytes"),
    midiio_usb_tests:send_at_once([{Out, midiio_usb_tests:burst(0, 10000)}]),
    ?assertEqual(8 * 10000, midiio_usb:count(Synth, "Tx bytes") - Before).
