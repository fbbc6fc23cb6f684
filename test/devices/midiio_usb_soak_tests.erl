%% Sends bursts to a USB device that is replugged between them, and checks that the driver transmits
%% every byte. It needs the QEMU guest: run `make test-usb', or `make soak' for the long form.
-module(midiio_usb_soak_tests).
-include("../support/midiio_test.hrl").

usb_soak_test_() -> midiio_usb:cases(?MODULE, [alsa], ["6.1"]).

every_byte_is_transmitted_across_many_replugs_case(Backend) ->
    logger:set_module_level(midiio_port, none),
    #{target := Target, number := Number} = Synth = midiio_usb:plug_synth(),
    ok = midiio:subscribe(usb),
    Spec = #{name => usb, direction => output, target => Target, backend => Backend},
    {ok, Server} = midiio_port:start_link(Spec),
    Rounds = midiio_test:soak_size(2, 30),
    [
        begin
            ?await({midi_event, usb, connected}),
            Before = midiio_usb:driver_counter(Synth, "Tx bytes"),
            ok = midiio:send_many(usb, midiio_usb_tests:burst(0, 10000)),
            ok = midiio:drain(usb, infinity),
            ?assertEqual(30000, midiio_usb:driver_counter(Synth, "Tx bytes") - Before),
            midiio_usb:unplug(Number),
            ?await({midi_event, usb, disconnected}),
            eventually(fun() -> filelib:wildcard("/proc/asound/card*/usbid") =:= [] end),
            midiio_usb:plug(Number, 0)
        end
     || _ <- lists:seq(1, Rounds)
    ],
    midiio_soak_tests:report("~B pluggings, and 10,000 messages in each", [Rounds]),
    gen_server:stop(Server).
