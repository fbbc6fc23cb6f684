%% The conformance cases on systems that differ from a plain one: how a pair of ports is made there,
%% and which cases can't arise.
-module(midiio_variant).

-export([cable/1, options/1, applies/3, null_modem/0]).

%% The targets of an input, and of an output that leads to it.
cable(Backend) ->
    case {kind(Backend), midiio_test:name()} of
        {serial, _} -> erlang:delete_element(1, null_modem());
        {winmm, _} -> {"Midi Through", "Midi Through"};
        {_, Name} -> {{virtual, Name}, Name}
    end.

options(Backend) ->
    Own = #{serial => #{baud => 4000000}, ump => #{wire => ump}},
    (maps:get(kind(Backend), Own, #{}))#{backend => Backend}.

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

applies(Module, Case, Backend) ->
    Foreign = [foreign || os:getenv("MIDIIO_ERL", "") =/= ""],
    Impossible = lists:flatmap(fun impossible/1, [kind(Backend) | Foreign]),
    not lists:member(Module, Impossible) andalso not lists:member(Case, Impossible).

%% They start another VM, which would be the host's.
impossible(foreign) ->
    [midiio_vm_tests];
%% They count the bytes on the wire, or are about the conversion that such a port leaves out.
impossible(ump) ->
    [
        the_schedule_has_a_limit_case,
        a_burst_arrives_whole_case,
        paced_sysex_takes_its_time_and_only_real_time_passes_case
    ];
%% All SysEx is paced there, so a clock passes it.
impossible(serial) ->
    [sysex_of_any_size_arrives_whole_case | impossible(no_virtual_ports)];
impossible(winmm) ->
    impossible(no_virtual_ports);
impossible(no_virtual_ports) ->
    [
        midiio_hotplug_tests,
        midiio_naming_tests,
        a_virtual_output_reaches_every_listener_case,
        a_port_outlives_its_term_but_not_its_owner_case,
        a_handover_under_traffic_loses_and_reorders_nothing_case,
        what_translation_holds_when_the_device_goes_is_given_or_reported_case,
        a_reply_goes_to_its_request_and_the_rest_to_the_owner_case,
        a_supervised_track_lasts_through_absence_and_restarts_case
    ];
impossible(_) ->
    [].
