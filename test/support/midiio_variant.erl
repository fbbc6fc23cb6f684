%% Adapts the conformance tests to systems that differ from the usual one. The variant of a run is
%% `serial', `winmm', `coremidi', `ump' (ports that carry Universal MIDI Packets) or `plain'. This
%% module knows how to connect a pair of ports in each variant, and which cases cannot run there.
-module(midiio_variant).

-export([variant/1, applies/3, midir_if_coremidi/0]).
-export([pair_targets/1, options/1, bursts/2, listed_name/3, time_tolerance/1, null_modem/0]).

-define(WINMM_BURST, 150).

%% Returns the targets for an input and for an output that is connected to it.
pair_targets(Backend) ->
    case variant(Backend) of
        serial ->
            {_, Near, Far} = null_modem(),
            {Near, Far};
        winmm ->
            %% The previous case's output sends controller messages as it closes. Opening the device
            %% waits for that, so that the new input does not receive them.
            {ok, Out} = midiio:open_output("Midi Through", options(Backend)),
            ok = midiio:close(Out),
            {"Midi Through", "Midi Through"};
        _ ->
            Name = midiio_test:unique_name(),
            {{virtual, Name}, Name}
    end.

%% Returns the options that every port of a pair needs.
options(Backend) ->
    case variant(Backend) of
        serial -> #{backend => Backend, baud => 4000000};
        ump -> #{backend => Backend, wire => ump};
        _ -> #{backend => Backend}
    end.

%% Splits a list into bursts that the system can buffer. Wine's driver holds 200 unread messages,
%% and silently drops them when one more arrives.
bursts(Backend, Items) ->
    case variant(Backend) of
        winmm when length(Items) > ?WINMM_BURST ->
            {Burst, Rest} = lists:split(?WINMM_BURST, Items),
            [Burst | bursts(Backend, Rest)];
        _ ->
            [Items]
    end.

%% Returns the name under which a client's port is listed. CoreMIDI does not show the client.
listed_name(Backend, Client, Port) ->
    case variant(Backend) of
        coremidi -> Port;
        _ -> iolist_to_binary([Client, ":", Port])
    end.

%% Returns how many nanoseconds the timestamp of a message from this output may be wrong by.
time_tolerance(Out) ->
    case midiio:info(Out) of
        %% JACK rounds a time to a frame, and only estimates when the frame's period began.
        #{backend := jack} ->
            1000000;
        %% RTP's clocks are compared to within half a round trip. Beyond that, three times are
        %% rounded to steps of 100 microseconds, and an older comparison may be two steps worse.
        #{backend := rtpmidi, peers := [#{round_trip := RoundTrip}]} ->
            RoundTrip div 2 + 500000;
        #{} ->
            20000
    end.

%% Connects two pseudo-terminals to each other until the caller exits. Returns the program that
%% connects them, and their paths.
null_modem() ->
    [Near, Far] = [filename:join(midiio_test:scratch_dir(), End) || End <- ["near", "far"]],
    {midiio_program:start_peer("null_modem.py", [Near, Far]), Near, Far}.

variant(Backend) ->
    System =
        case os:getenv("MIDIIO_TEST_STANDIN") of
            "coremidi" -> {unix, darwin};
            false -> os:type()
        end,
    case {Backend, System, os:getenv("MIDIIO_TEST_WIRE")} of
        {serial, _, _} -> serial;
        {midir, {win32, _}, _} -> winmm;
        {midir, {unix, darwin}, _} -> coremidi;
        {_, _, "ump"} -> ump;
        _ -> plain
    end.

%% For a module's `only/0': lets a case run on the `midir' backend only where that uses CoreMIDI.
midir_if_coremidi() ->
    case variant(midir) of
        coremidi -> [midir];
        _ -> []
    end.

%% Returns whether the case can run on this backend and system.
applies(Module, Case, Backend) ->
    {OsFamily, _} = os:type(),
    Excluded = lists:flatmap(fun excluded/1, [variant(Backend), OsFamily, vm_kind()]),
    not lists:member(Module, Excluded) andalso not lists:member(Case, Excluded).

%% MIDIIO_ERL is set when the tests run in another system's VM, under Wine or QEMU.
vm_kind() ->
    case os:getenv("MIDIIO_ERL", "") of
        "" -> native_vm;
        _ -> foreign_vm
    end.

%% Returns the modules and cases that cannot run under a condition.
%%
%% These cases start another VM, which would be the host's and not the one under test.
excluded(foreign_vm) ->
    [midiio_vm_tests];
%% These cases count transmitted bytes, or test a conversion that a UMP port does not perform.
excluded(ump) ->
    [
        the_schedule_has_a_limit_case,
        a_burst_arrives_whole_case,
        paced_sysex_takes_its_time_and_only_real_time_passes_case,
        inputs_give_packets_case,
        a_data_entry_with_no_lsb_still_arrives_case,
        outputs_take_packets_case,
        a_sysex_of_packets_that_is_open_at_close_is_reported_case
    ];
%% A serial line paces all SysEx, so the clock messages in this case overtake it.
excluded(serial) ->
    [sysex_of_any_size_arrives_whole_case | excluded(no_virtual_ports)];
%% This case unplugs a Linux device.
excluded(coremidi) ->
    [fifty_replugs_under_traffic_case];
%% On Windows the VM's clock moves in larger steps than this case allows.
excluded(win32) ->
    [times_are_on_the_vms_clock_case];
%% A WinMM device can be opened only once, is limited to the speed of a MIDI cable, and limits the
%% size of SysEx. Wine's driver also loops back no system common message, and neither FE nor FF.
excluded(winmm) ->
    excluded(no_virtual_ports) ++
        [
            midiio_ownership_tests,
            every_way_to_send_takes_a_term_case,
            a_track_drains_while_another_floods_case,
            closing_the_output_ends_its_tracks_and_not_its_own_notes_case,
            a_large_sysex_is_not_limited_by_the_queue_case,
            a_long_backlog_comes_out_in_order_case,
            lowering_max_queue_under_a_long_backlog_counts_exactly_case,
            filters_case,
            known_sysex_is_a_term_and_a_bad_module_harms_nothing_case,
            an_off_heap_owner_receives_from_a_single_process_case,
            a_progressing_sysex_does_not_time_a_sender_out_case,
            a_sysex_of_packets_that_is_open_at_close_is_reported_case,
            a_sysex_that_is_too_large_is_reported_once_case,
            a_stalled_sysex_times_out_case,
            interleaved_sysex_from_two_senders_both_arrive_case,
            interleaved_sysex_from_two_senders_is_never_mixed_case,
            every_message_reaches_a_virtual_input_case,
            a_burst_arrives_whole_case,
            eight_senders_each_keep_their_order_case,
            eight_outputs_share_one_receiver_case,
            sysex_of_any_size_arrives_whole_case,
            paced_sysex_takes_its_time_and_only_real_time_passes_case,
            a_full_queue_makes_the_sender_wait_but_lets_clock_in_case,
            a_past_time_means_now_case,
            many_messages_due_at_once_are_all_sent_case,
            close_sends_the_scheduled_releases_of_sounding_notes_case
        ];
excluded(no_virtual_ports) ->
    [
        midiio_hotplug_tests,
        midiio_naming_tests,
        a_virtual_output_reaches_every_listener_case,
        closing_inside_a_sysex_delivers_no_part_of_it_case,
        a_port_outlives_its_term_but_not_its_owner_case,
        a_handover_under_traffic_loses_and_reorders_nothing_case,
        pending_translation_is_delivered_or_reported_on_disconnection_case,
        a_reply_goes_to_its_request_and_the_rest_to_the_owner_case,
        a_supervised_track_survives_disconnections_and_restarts_case
    ];
excluded(_) ->
    [].
