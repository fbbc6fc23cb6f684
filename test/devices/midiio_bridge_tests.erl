%% A USB device behind PipeWire's bridge to the sequencer.
-module(midiio_bridge_tests).
-include("../support/midiio_test.hrl").

bridge_test_() -> midiio_usb:cases(?MODULE, [jack], ["6.1"]).

sysex_arrives_or_is_too_large_case(jack) ->
    Synth = midiio_usb:synth(),
    Bridge = "{ factory.name=api.alsa.seq.bridge node.name=Midi-Bridge media.class=Midi/Bridge"
        " object.linger=true }",
    {0, _} = midiio_program:run("pw-cli", ["create-node", "spa-node-factory", Bridge]),
    Out = midiio_test:open_when_there("Synth", #{backend => jack}),
    #{max_sysex := Most, id := Id} = midiio:info(Out),
    ?assertEqual(maps:get(os:getenv("MIDIIO_PIPEWIRE"), #{"0.3" => 1024, "1.4" => 8}), Most),
    [?assertEqual({error, {too_large, Most}}, midiio:send(Out, sysex(N))) || N <- [Most + 1, 4104]],
    Sent = [sysex(Most), hex("903C64"), sysex(6), sysex(Most)],
    ok = midiio:send_many(Out, Sent),
    eventually(fun() ->
        Left = midiio_usb:count(Synth, "Tx bytes"),
        Left =:= iolist_size(Sent) orelse Left
    end),
    {ok, Patched} = midiio:open_output({virtual, name()}, #{backend => jack}),
    Peer = midiio_program:peer("jack_peer.py", [name()]),
    midiio_program:order(Peer, ["patch ", maps:get(id, midiio:info(Patched)), " ", Id]),
    midiio_test:await_info(Patched, max_sysex, Most).
