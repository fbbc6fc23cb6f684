%% Tests SysEx to a USB device through PipeWire's bridge to the ALSA sequencer, which limits its
%% size. It needs PipeWire inside the QEMU guest: run `make test-usb'.
-module(midiio_bridge_tests).
-include("../support/midiio_test.hrl").

bridge_test_() -> midiio_usb:cases(?MODULE, [jack], ["6.1"]).

sysex_arrives_or_is_too_large_case(jack) ->
    Synth = midiio_usb:plug_synth(),
    Bridge = "{ factory.name=api.alsa.seq.bridge node.name=Midi-Bridge media.class=Midi/Bridge"
        " object.linger=true }",
    {0, _} = midiio_program:run("pw-cli", ["create-node", "spa-node-factory", Bridge]),
    Out = midiio_test:open_with_retry("Synth", #{backend => jack}),
    #{max_sysex := MaxSize, id := Id} = midiio:info(Out),
    ?assertEqual(maps:get(os:getenv("MIDIIO_PIPEWIRE"), #{"0.3" => 1024, "1.4" => 8}), MaxSize),
    [
        ?assertEqual({error, {too_large, MaxSize}}, midiio:send(Out, sysex(N)))
     || N <- [MaxSize + 1, 4104]
    ],
    Sent = [sysex(MaxSize), hex("903C64"), sysex(6), sysex(MaxSize)],
    ok = midiio:send_many(Out, Sent),
    eventually(fun() ->
        Transmitted = midiio_usb:driver_counter(Synth, "Tx bytes"),
        Transmitted =:= iolist_size(Sent) orelse Transmitted
    end),
    {ok, Patched} = midiio:open_output({virtual, unique_name()}, #{backend => jack}),
    Peer = midiio_program:start_peer("jack_peer.py", [unique_name()]),
    midiio_program:command(Peer, ["patch ", maps:get(id, midiio:info(Patched)), " ", Id]),
    midiio_test:await_info(Patched, max_sysex, MaxSize).
