%% Tests USB MIDI devices under the kernel's real driver. The results are checked against the
%% driver's byte counters, and against what the device itself receives. It needs the QEMU guest: run
%% `make test-usb'.
-module(midiio_usb_tests).
-include("../support/midiio_test.hrl").

-import(midiio_usb, [plug_synth/0, plug_slow_synth/0, driver_counter/2]).

usb_test_() -> midiio_usb:cases(?MODULE, [alsa, midir], ["6.1"]).

%% The `midir' backend uses the `alsa' backend's code for a sound card, so most cases would only run
%% that code again. Of the cases that run on both, the first shows that delegated outputs share a
%% device, the next two show why the backend delegates, and the last two run code of its own.
only() ->
    OnBoth = [
        four_outputs_share_the_device_buffer_case,
        an_overrun_is_reported_and_no_sysex_has_a_hole_case,
        a_slow_rate_holds_to_the_last_byte_case,
        a_virtual_output_that_is_patched_to_a_device_loses_nothing_case,
        a_port_describes_its_device_case
    ],
    maps:from_keys([Case || {Case, 1} <- ?MODULE:module_info(exports)] -- OnBoth, [alsa]).

open(#{target := Target}, Backend, Options) ->
    element(2, {ok, _} = midiio:open_output(Target, Options#{backend => Backend})).

%% Consecutive messages have different status bytes, so the kernel's running status omits none, and
%% the driver counts three bytes for each message.
burst(Channel, Count) ->
    [<<(16#A0 + Channel + N rem 2), (N bsr 7), (N band 127)>> || N <- lists:seq(1, Count)].

%% Sends each list of messages to its output concurrently, and asserts that none is dropped.
send_at_once(Loads) ->
    Test = self(),
    Send = fun(Out, Messages) -> {midiio:send_many(Out, Messages), midiio:drain(Out, infinity)} end,
    Senders = [spawn_link(fun() -> Test ! {self(), Send(Out, Sent)} end) || {Out, Sent} <- Loads],
    [?assertEqual({Sender, {ok, ok}}, ?await({Sender, _})) || Sender <- Senders],
    [?assertMatch(#{drops := 0}, midiio:info(Out)) || {Out, _} <- Loads].

four_outputs_share_the_device_buffer_case(Backend) ->
    Synth = plug_synth(),
    send_at_once([
        {open(Synth, Backend, #{client_name => [$a + N rem 2]}), burst(2 * N, 3000)}
     || N <- [0, 1, 2, 3]
    ]),
    ?assertEqual(36000, driver_counter(Synth, "Tx bytes")).

%% On `midir', this is the only way in which the midir library itself writes to a device.
a_virtual_output_that_is_patched_to_a_device_loses_nothing_case(Backend) ->
    Synth = plug_synth(),
    Device = open(Synth, alsa, #{}),
    {ok, Out} =
        midiio:open_output({virtual, unique_name()}, #{backend => Backend, sysex_rate => infinity}),
    {0, []} = midiio_program:run("aconnect", [maps:get(id, midiio:info(P)) || P <- [Out, Device]]),
    Sent = [sysex(20000) | burst(0, 5000)],
    send_at_once([{Out, Sent}]),
    ?assertEqual(iolist_size(Sent), driver_counter(Synth, "Tx bytes")).

no_rate_loses_a_byte_case(Backend) ->
    Synth = plug_synth(),
    Sent = [sysex(4104), sysex(100000) | burst(0, 5000)],
    [send_at_once([{open(Synth, Backend, #{sysex_rate => R}), Sent}]) || R <- [infinity, 1 bsl 30]],
    ?assertEqual(2 * iolist_size(Sent), driver_counter(Synth, "Tx bytes")).

%% At the speed of a MIDI cable these messages would take 38 s, which is longer than the time-out.
short_messages_are_not_paced_case(Backend) ->
    Synth = plug_synth(),
    Out = open(Synth, Backend, #{}),
    Player = spawn_link(fun() -> [midiio:send_many(Out, burst(0, 10000)) || _ <- [1, 2, 3, 4]] end),
    eventually(fun() -> not is_process_alive(Player) andalso midiio:drain(Out, 0) =:= ok end),
    ?assertEqual(120000, driver_counter(Synth, "Tx bytes")),
    ?assertMatch(#{backlog := 0}, midiio:info(Out)).

a_backlog_of_paced_sysex_logs_one_hint_case(Backend) ->
    Synth = plug_synth(),
    Frames = lists:append(lists:duplicate(2, lists:duplicate(5, sysex(328)) ++ [hex("903C64")])),
    midiio_test:with_log(fun() ->
        send_at_once([{open(Synth, Backend, #{sysex_rate => infinity}), Frames}]),
        Out = open(Synth, Backend, #{}),
        ok = midiio:send_many(Out, Frames),
        ?assertMatch(#{backlog := Backlog} when Backlog =< 1060, midiio:info(Out)),
        ok = midiio:drain(Out, ?TIMEOUT),
        midiio_test:assert_contains(element(2, ?await({logged, _})), "sysex_rate => infinity")
    end),
    ?assertEqual([], midiio_test:flush_mailbox()),
    ?assertEqual(2 * iolist_size(Frames), driver_counter(Synth, "Tx bytes")).

a_slow_rate_holds_to_the_last_byte_case(Backend) ->
    Synth = plug_synth(),
    Out = open(Synth, Backend, #{sysex_rate => 66}),
    Start = now_ns(),
    ok = midiio:send(Out, sysex(48)),
    eventually(fun() -> driver_counter(Synth, "Tx bytes") =:= 48 end),
    ?assert(now_ns() - Start > 46 * 1000000000 div 66).

sysex_is_not_interrupted_by_another_outputs_notes_case(Backend) ->
    Synth = plug_slow_synth(),
    Capture = midiio_usb:start_capture(Synth),
    Banks = [[sysex(Size + N) || N <- lists:seq(1, 6)] || Size <- [700, 3000]],
    Notes = burst(0, 2000),
    Outs = [open(Synth, Backend, #{sysex_rate => Rate}) || Rate <- [20000, infinity, auto]],
    send_at_once(lists:zip(Outs, Banks ++ [Notes])),
    Received = midiio_usb:captured(Capture, 2012),
    Sizes = fun(Messages) -> [byte_size(M) || M <- Messages] end,
    All = lists:append([Notes | Banks]),
    ?assertEqual({[], []}, {Sizes(All -- Received), Sizes(Received -- All)}),
    [?assert(Sent =:= [M || M <- Received, lists:member(M, Sent)]) || Sent <- [Notes | Banks]].

%% Each output repeats one status byte, which the kernel then omits as running status. Clocks may
%% overtake a SysEx, but the notes that follow them may not.
outputs_that_write_at_once_keep_their_status_bytes_case(Backend) ->
    Synth = plug_slow_synth(),
    Capture = midiio_usb:start_capture(Synth),
    Notes = fun(Status) -> [<<Status, (N bsr 7), (N band 127)>> || N <- lists:seq(1, 1500)] end,
    Clocked = lists:append([[hex("F8"), Note] || Note <- Notes(16#A3)]),
    Bank = [sysex(600 + N) || N <- lists:seq(1, 6)],
    [One, Other | Outs] = [
        open(Synth, Backend, #{client_name => [Name], sysex_rate => 20000}) || Name <- "abcde"
    ],
    [
        spawn_link(fun() -> [ok = midiio:send(Out, Note) || Note <- Notes(Status)] end)
     || {Out, Status} <- [{One, 16#A0}, {Other, 16#A1}]
    ],
    send_at_once(lists:zip(Outs, [Bank, Notes(16#A2), Clocked])),
    Received = midiio_usb:captured(Capture, 7506),
    [
        ?assert(Notes(Status) =:= [M || <<First, _, _>> = M <- Received, First =:= Status])
     || Status <- lists:seq(16#A0, 16#A3)
    ],
    ?assert(Bank =:= [M || <<16#F0, _/binary>> = M <- Received]),
    ?assertEqual(7506, length(Received)).

a_stalled_device_is_skipped_and_blocks_no_other_case(Backend) ->
    {Slow, Synth} = {plug_slow_synth(), plug_synth()},
    {Reader, _} = Capture = midiio_usb:start_capture(Slow),
    midiio_program:signal(Reader, 'STOP'),
    Stuck = open(Slow, Backend, #{}),
    Sent = lists:append(lists:duplicate(2, burst(0, 10000))),
    ok = midiio:send_many(Stuck, Sent),
    ?await({midi_event, Stuck, {dropped, receiver_stalled, _}}),
    send_at_once([{open(Synth, Backend, #{}), burst(0, 1000)}]),
    ok = midiio:drain(Stuck, ?TIMEOUT),
    #{drops := Dropped} = midiio:info(Stuck),
    midiio_program:signal(Reader, 'CONT'),
    %% One of the reported drops stands for the data that was stuck in the kernel's buffer, which
    %% does arrive in the end.
    Taken = length(Sent) - Dropped + 1,
    ?assert(lists:sublist(Sent, Taken) =:= midiio_usb:captured(Capture, Taken)),
    ok = midiio:send(Stuck, hex("F6")),
    ?assertEqual(hex("F6"), lists:last(midiio_usb:captured(Capture, Taken + 1))).

the_vm_ends_though_a_device_has_stopped_case(_) ->
    {Reader, _} = midiio_usb:start_capture(plug_slow_synth()),
    midiio_program:signal(Reader, 'STOP'),
    VM = midiio_program:start_vm("midiio_usb_tests:flood_slow_synth(), halt()."),
    {0, [Line]} = midiio_program:finish(VM),
    midiio_test:assert_contains(Line, "cut off").

flood_slow_synth() ->
    Out = open(#{target => "Slow"}, alsa, #{}),
    spawn(fun() -> [midiio:send_many(Out, burst(0, 10000)) || _ <- lists:seq(1, 1000)] end),
    ?await({midi_event, Out, {dropped, receiver_stalled, _}}).

nothing_is_lost_when_the_free_space_cannot_be_read_case(_) ->
    Synth = plug_synth(),
    Arguments = midiio_program:vm_arguments("midiio_usb_tests:send_without_procfs(), halt()."),
    Hidden = "mount -t tmpfs none /proc/asound && exec erl \"$@\"",
    {0, []} = midiio_program:run("unshare", ["-m", "sh", "-c", Hidden, "sh" | Arguments]),
    ?assertEqual(4104 + 3 * 1500, driver_counter(Synth, "Tx bytes")).

send_without_procfs() ->
    Start = now_ns(),
    send_at_once([
        {open(#{target => "Synth"}, alsa, #{sysex_rate => infinity}), Sent}
     || Sent <- [[sysex(4104)], burst(0, 500), burst(2, 500), burst(4, 500)]
    ]),
    ?assert(now_ns() - Start > (8604 - 3072) * 320000).

%% A kernel worker empties the device's input buffer. Writing at real-time priority starves that
%% worker, and so causes an overrun.
an_overrun_is_reported_and_no_sysex_has_a_hole_case(Backend) ->
    #{target := Target} = Synth = plug_synth(),
    {ok, In} = midiio:open_input(Target, #{backend => Backend}),
    GadgetPath = midiio_usb:gadget_path(Synth),
    Dump = filename:join(midiio_test:scratch_dir(), "dump"),
    Whole = [sysex(100000), sysex(300), sysex(30)],
    ok = file:write_file(Dump, [hd(Whole) | lists:duplicate(100, tl(Whole))]),
    eventually(fun() ->
        Copy = ["dd", "if=" ++ Dump, "of=" ++ GadgetPath, "bs=1M", "status=none"],
        {0, []} = midiio_program:run("chrt", ["-f", "50" | Copy]),
        driver_counter(Synth, "Overruns") > 0
    end),
    ?await({midi_event, In, {dropped, overrun, _}}),
    Again = sysex(1000),
    Received = fun Received() ->
        ok = file:write_file(GadgetPath, Again),
        receive
            {midi, Again} -> midiio_test:flush_mailbox()
        after 500 -> Received()
        end
    end,
    ?assertEqual([], [
        byte_size(Sysex)
     || {midi, <<16#F0, _/binary>> = Sysex} <- Received(), not lists:member(Sysex, [Again | Whole])
    ]).

a_port_describes_its_device_case(Backend) ->
    plug_synth(),
    {ok, Ports} = midiio:outputs(#{backend => Backend}),
    [#{device := #{socket := Socket} = Device}] =
        [P || #{name := <<"Synth", _/binary>>} = P <- Ports],
    ?assertEqual(
        #{
            manufacturer => <<"Acme">>,
            product => <<"Synth">>,
            serial => <<"SN-Synth">>,
            vendor_id => 16#1D6B,
            product_id => 16#104,
            socket => Socket
        },
        Device
    ),
    ?assert(filelib:is_dir(<<"/sys/bus/usb/devices/", Socket/binary>>)),
    Open = fun(Attributes) -> midiio:open_input({device, Attributes}, #{backend => Backend}) end,
    [
        ?assertMatch({ok, _}, Open(Attributes))
     || Attributes <- [Device, #{name => "syn", socket => Socket}]
    ],
    ?assertMatch({error, {not_found, _}}, Open(Device#{serial := "SN"})).

an_old_kernel_refuses_packets_case(Backend) ->
    ?assertMatch(
        {error, {backend_unavailable, _}},
        midiio:open_output("Midi Through", #{backend => Backend, wire => ump})
    ).
