%% Bursts to a USB device that is replugged between them.
-module(midiio_usb_soak_tests).
-include("../support/midiio_test.hrl").

usb_soak_test_() -> midiio_usb:cases(?MODULE, [alsa], ["6.1"]).

every_byte_leaves_through_many_pluggings_case(Backend) ->
    logger:set_module_level(midiio_port, none),
    #{target := Target, number := Number} = Synth = midiio_usb:synth(),
    ok = midiio:subscribe(usb),
    Spec = #{name => usb, direction => output, target => Target, backend => Backend},
    {ok, Server} = midiio_port:start_link(Spec),
    Rounds = midiio_test:scale(2, 30),
    [
        begin
            ?await({midi_event, usb, connected}),
            Before = midiio_usb:count(Synth, "Tx bytes"),
            ok = midiio:send_many(usb, midiio_usb_tests:burst(0, 10000)),
            ok = midiio:drain(usb, infinity),
            ?assertEqual(30000, midiio_usb:count(Synth, "Tx bytes") - Before),
            midiio_usb:unplug(Number),
            ?await({midi_event, usb, disconnected}),
            eventually(fun() -> filelib:wildcard("/proc/asound/card*/usbid") =:= [] end),
            midiio_usb:plug(Number, 0)
        end
     || _ <- lists:seq(1, Rounds)
    ],
    midiio_soak_tests:report("~B pluggings, and 10,000 messages in each", [Rounds]),
    gen_server:stop(Server).
