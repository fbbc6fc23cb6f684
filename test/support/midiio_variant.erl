%% The conformance cases on systems that differ from a plain one: how a pair of ports is made there,
%% and which cases can't arise.
-module(midiio_variant).

-export([cable/1, options/1, bursts/2, applies/3, kind/1, listed_name/3, null_modem/0]).

%% The targets of an input, and of an output that leads to it.
cable(Backend) ->
    case {kind(Backend), midiio_test:name()} of
        {serial, _} -> erlang:delete_element(1, null_modem());
        {winmm, _} ->
            %% The last case's output sends controllers as it closes, and an opening waits for that.
            {ok, Out} = midiio:open_output("Midi Through", options(Backend)),
            ok = midiio:close(Out),
            {"Midi Through", "Midi Through"};
        {_, Name} -> {{virtual, Name}, Name}
    end.

options(Backend) ->
    Own = #{serial => #{baud => 4000000}, ump => #{wire => ump}},
    (maps:get(kind(Backend), Own, #{}))#{backend => Backend}.

%% Wine's driver holds 200 unread messages, and drops them with no report when one more comes.
bursts(Backend, Items) ->
    case kind(Backend) of
        winmm when length(Items) > 150 ->
            {Burst, Rest} = lists:split(150, Items),
            [Burst | bursts(Backend, Rest)];
        _ ->
            [Items]
    end.

%% CoreMIDI doesn't show which client a port belongs to.
listed_name(Backend, Client, Port) ->
    case kind(Backend) of
        coremidi -> Port;
        _ -> iolist_to_binary([Client, ":", Port])
    end.

%% Two pseudo-terminals that are wired to each other, for as long as the test lives.
null_modem() ->
    [Near, Far] = [filename:join(midiio_test:scratch_dir(), End) || End <- ["near", "far"]],
    {midiio_program:peer("null_modem.py", [Near, Far]), Near, Far}.

kind(Backend) ->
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

applies(Module, Case, Backend) ->
    Foreign = [foreign || os:getenv("MIDIIO_ERL", "") =/= ""],
    Impossible = lists:flatmap(fun impossible/1, [kind(Backend), element(1, os:type()) | Foreign]),
    not lists:member(Module, Impossible) andalso not lists:member(Case, Impossible).

%% They start another VM, which would be the host's.
impossible(foreign) ->
    [midiio_vm_tests];
%% They count the bytes on the wire, or are about the conversion that such a port leaves out.
impossible(ump) ->
    [
        the_schedule_has_a_limit_case,
        a_burst_arrives_whole_case,
        paced_sysex_takes_its_time_and_only_real_time_passes_case,
        inputs_give_packets_case,
        a_data_entry_with_no_low_half_still_arrives_case,
        outputs_take_packets_case,
        a_sysex_of_packets_that_is_open_at_close_is_reported_case
    ];
%% All SysEx is paced there, so a clock passes it.
impossible(serial) ->
    [sysex_of_any_size_arrives_whole_case | impossible(no_virtual_ports)];
%% It unplugs a device of Linux's.
impossible(coremidi) ->
    [fifty_replugs_under_traffic_case];
%% That VM's clock moves in steps that are larger than the case allows.
impossible(win32) ->
    [times_are_on_the_vms_clock_case];
%% A device has one port, a cable's pace and a limit on SysEx. Wine's driver passes no system common
%% message back, and none of FE and FF.
impossible(winmm) ->
    impossible(no_virtual_ports) ++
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
            an_off_heap_owner_hears_one_sender_case,
            a_sysex_that_keeps_moving_times_no_sender_out_case,
            a_sysex_of_packets_that_is_open_at_close_is_reported_case,
            a_sysex_that_is_too_large_is_reported_once_case,
            a_sysex_that_falls_silent_times_out_case,
            two_sysex_in_turns_stay_apart_case,
            two_sysex_in_turns_are_never_mixed_case,
            every_message_reaches_a_virtual_input_case,
            a_burst_arrives_whole_case,
            eight_senders_each_keep_their_order_case,
            eight_outputs_share_one_receiver_case,
            sysex_of_any_size_arrives_whole_case,
            paced_sysex_takes_its_time_and_only_real_time_passes_case,
            a_full_queue_makes_the_sender_wait_but_lets_clock_in_case,
            a_past_time_means_now_case,
            many_that_are_due_at_once_all_leave_case,
            close_sends_the_scheduled_endings_of_what_sounds_case
        ];
impossible(no_virtual_ports) ->
    [
        midiio_hotplug_tests,
        midiio_naming_tests,
        a_virtual_output_reaches_every_listener_case,
        closing_inside_a_sysex_delivers_no_part_of_it_case,
        a_port_outlives_its_term_but_not_its_owner_case,
        a_handover_under_traffic_loses_and_reorders_nothing_case,
        what_translation_holds_when_the_device_goes_is_given_or_reported_case,
        a_reply_goes_to_its_request_and_the_rest_to_the_owner_case,
        a_supervised_track_lasts_through_absence_and_restarts_case
    ];
impossible(_) ->
    [].
