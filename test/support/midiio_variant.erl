%% The conformance cases on systems that differ from a plain one: how a pair of ports is made there,
%% and which cases can't arise.
-module(midiio_variant).

-export([cable/1, applies/2, null_modem/0]).

%% The targets of an input and of an output that leads to it, and the options of both.
cable(Backend) ->
    case kind(Backend) of
        serial ->
            {_, Near, Far} = null_modem(),
            {Near, Far, #{backend => serial, baud => 4000000}};
        winmm ->
            {"Midi Through", "Midi Through", #{backend => midir}};
        Kind ->
            Name = midiio_test:name(),
            Wire = maps:from_list([{wire, ump} || Kind =:= ump]),
            {{virtual, Name}, Name, Wire#{backend => Backend}}
    end.

%% Two pseudo-terminals that are wired to each other, for as long as the test lives.
null_modem() ->
    [Near, Far] = [filename:join(midiio_test:scratch_dir(), End) || End <- ["near", "far"]],
    {midiio_program:peer("null_modem.py", [Near, Far]), Near, Far}.

kind(Backend) ->
    case {Backend, os:type(), os:getenv("MIDIIO_TEST_WIRE")} of
        {serial, _, _} -> serial;
        {midir, {win32, _}, _} -> winmm;
        {_, _, "ump"} -> ump;
        _ -> plain
    end.

applies(Case, Backend) ->
    Foreign = [foreign || os:getenv("MIDIIO_ERL", "") =/= "" orelse element(1, os:type()) =:= win32],
    not lists:member(Case, lists:flatmap(fun impossible/1, [kind(Backend) | Foreign])).

impossible(plain) ->
    [];
%% They start another VM, which would be the host's.
impossible(foreign) ->
    [];
%% They are about the conversion of packets, which such a port leaves out.
impossible(ump) ->
    [];
%% They need virtual ports.
impossible(serial) ->
    [];
impossible(winmm) ->
    [].
