%% Helpers for the tests in test/network. Everything that they open is on loopback.
-module(midiio_network_test).
-include("midiio_test.hrl").

-define(LOCALHOST, {127, 0, 0, 1}).

cases(Module) -> midiio_test:cases(Module, [rtpmidi, netmidi2]).

address(UdpPort) when is_integer(UdpPort) -> <<"127.0.0.1:", (integer_to_binary(UdpPort))/binary>>;
address(Listener) -> address(udp_port(Listener)).

udp_port(Port) -> maps:get(udp_port, midiio:info(Port)).

peers(Port) -> maps:get(peers, midiio:info(Port)).

%% Opens a listener that has only an input.
listen(Backend, Options) ->
    {ok, In} = midiio:open_input({virtual, unique_name()}, Options#{backend => Backend}),
    In.

%% Opens an output that invites the listener by its address.
call(Listener, Options) ->
    #{backend := Backend} = midiio:info(Listener),
    {ok, Out} = midiio:open_output(address(Listener), Options#{backend => Backend}),
    Out.

%% Opens an output that reaches the listener through a new proxy, and returns `{Proxy, Out}'.
call_through_proxy(Listener, Options) ->
    #{backend := Backend} = midiio:info(Listener),
    {Proxy, Address} = midiio_udp_proxy:start(udp_port(Listener), ?LOCALHOST),
    {ok, Out} = midiio:open_output(Address, Options#{backend => Backend}),
    {Proxy, Out}.

%% Returns the next message, even if it is a peer event.
next_of_any_kind() -> ?await(_).

%% Returns the text of an `open_failed' error.
failure_text({error, {open_failed, _} = Reason}) -> midiio:format_error(Reason).

%% The UDP ports that a listener with this `udp_port' binds.
listener_ports(rtpmidi, UdpPort) -> [UdpPort, UdpPort + 1];
listener_ports(netmidi2, UdpPort) -> [UdpPort].

%% Returns the datagram with which a peer of this name asks for a session.
invitation(rtpmidi, Name, Id) ->
    <<16#FFFF:16, "IN", 2:32, Id:32, Id:32, Name/binary, 0>>;
invitation(netmidi2, Name, Id) ->
    [PaddedName, ProductId] = lists:map(fun pad_to_words/1, [Name, integer_to_binary(Id)]),
    Payload = <<PaddedName/binary, ProductId/binary>>,
    <<"MIDI", 1, (byte_size(Payload) div 4), (byte_size(PaddedName) div 4), 0, Payload/binary>>.

pad_to_words(Text) -> <<Text/binary, 0:(8 * (-byte_size(Text) band 3))>>.
