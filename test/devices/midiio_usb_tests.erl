%% USB devices, judged by the driver's own counts and by what their far side reads.
-module(midiio_usb_tests).
-include("../support/midiio_test.hrl").

-import(midiio_usb, [synth/0, slow_synth/0, count/2]).

usb_test_() -> midiio_usb:cases(?MODULE, [alsa, midir], ["6.1"]).

%% The `midir' backend hands a sound card to the `alsa' backend's code, so most cases would only run
%% that code again. Two show that it does hand the card over, and two run code of its own.
only() ->
    OnBoth = [
        four_outputs_share_the_room_case,
        an_overrun_is_reported_and_no_sysex_has_a_hole_case,
        a_virtual_output_that_is_patched_to_a_device_loses_nothing_case,
        a_port_tells_its_device_case
    ],
    maps:from_keys([Case || {Case, 1} <- ?MODULE:module_info(exports)] -- OnBoth, [alsa]).

open(#{target := Target}, Backend, Options) ->
    element(2, {ok, _} = midiio:open_output(Target, Options#{backend => Backend})).

%% No two in a row have one status, so the kernel's running status saves no byte.
burst(Channel, Count) ->
    [<<(16#A0 + Channel + N rem 2), (N bsr 7), (N band 127)>> || N <- lists:seq(1, Count)].

send_at_once(Loads) ->
    Test = self(),
    Send = fun(Out, Messages) -> {midiio:send_many(Out, Messages), midiio:drain(Out, infinity)} end,
    Senders = [spawn_link(fun() -> Test ! {self(), Send(Out, Sent)} end) || {Out, Sent} <- Loads],
    [?assertEqual({Sender, {ok, ok}}, ?await({Sender, _})) || Sender <- Senders],
    [?assertMatch(#{drops := 0}, midiio:info(Out)) || {Out, _} <- Loads].

four_outputs_share_the_room_case(Backend) ->
    Synth = synth(),
    send_at_once([
        {open(Synth, Backend, #{client_name => [$a + N rem 2]}), burst(2 * N, 3000)}
     || N <- [0, 1, 2, 3]
    ]),
    ?assertEqual(36000, count(Synth, "Tx bytes")).

%% On `midir' this is the one way in which midir itself writes to a device.
a_virtual_output_that_is_patched_to_a_device_loses_nothing_case(Backend) ->
    Synth = synth(),
    Device = open(Synth, alsa, #{}),
    {ok, Out} = midiio:open_output({virtual, name()}, #{backend => Backend, sysex_rate => infinity}),
    {0, []} = midiio_program:run("aconnect", [maps:get(id, midiio:info(P)) || P <- [Out, Device]]),
    Sent = [sysex(20000) | burst(0, 5000)],
    send_at_once([{Out, Sent}]),
    ?assertEqual(iolist_size(Sent), count(Synth, "Tx bytes")).

no_rate_loses_a_byte_case(Backend) ->
    Synth = synth(),
    Sent = [sysex(4104), sysex(100000) | burst(0, 5000)],
    [send_at_once([{open(Synth, Backend, #{sysex_rate => R}), Sent}]) || R <- [infinity, 1 bsl 30]],
    ?assertEqual(2 * iolist_size(Sent), count(Synth, "Tx bytes")).

%% A cable would need 38 s, which outlasts the wait.
short_messages_wait_for_no_cable_case(Backend) ->
    Synth = synth(),
    Out = open(Synth, Backend, #{}),
    Player = spawn_link(fun() -> [midiio:send_many(Out, burst(0, 10000)) || _ <- [1, 2, 3, 4]] end),
    eventually(fun() -> not is_process_alive(Player) andalso midiio:drain(Out, 0) =:= ok end),
    ?assertEqual(120000, count(Synth, "Tx bytes")),
    ?assertMatch(#{backlog := 0}, midiio:info(Out)).

led_frames_earn_one_line_of_advice_case(Backend) ->
    Synth = synth(),
    Frames = lists:append(lists:duplicate(2, lists:duplicate(5, sysex(328)) ++ [hex("903C64")])),
    midiio_test:with_log(fun() ->
        send_at_once([{open(Synth, Backend, #{sysex_rate => infinity}), Frames}]),
        Out = open(Synth, Backend, #{}),
        ok = midiio:send_many(Out, Frames),
        ?assertMatch(#{backlog := Backlog} when Backlog =< 1060, midiio:info(Out)),
        ok = midiio:drain(Out, ?PATIENCE),
        midiio_test:assert_contains(element(2, ?await({logged, _})), "sysex_rate => infinity")
    end),
    ?assertEqual([], midiio_test:mailbox()),
    ?assertEqual(2 * iolist_size(Frames), count(Synth, "Tx bytes")).

a_slow_rate_holds_to_the_last_byte_case(Backend) ->
    Synth = synth(),
    Out = open(Synth, Backend, #{sysex_rate => 66}),
    Start = now_ns(),
    ok = midiio:send(Out, sysex(48)),
    eventually(fun() -> count(Synth, "Tx bytes") =:= 48 end),
    ?assert(now_ns() - Start > 46 * 1000000000 div 66).

sysex_is_not_cut_by_another_outputs_notes_case(Backend) ->
    Synth = slow_synth(),
    Ear = midiio_usb:listen(Synth),
    Banks = [[sysex(Size + N) || N <- lists:seq(1, 6)] || Size <- [700, 3000]],
    Notes = burst(0, 2000),
    Outs = [open(Synth, Backend, #{sysex_rate => Rate}) || Rate <- [20000, infinity, auto]],
    send_at_once(lists:zip(Outs, Banks ++ [Notes])),
    Heard = midiio_usb:heard(Ear, 2012),
    Sizes = fun(Messages) -> [byte_size(M) || M <- Messages] end,
    All = lists:append([Notes | Banks]),
    ?assertEqual({[], []}, {Sizes(All -- Heard), Sizes(Heard -- All)}),
    [?assert(Sent =:= [M || M <- Heard, lists:member(M, Sent)]) || Sent <- [Notes | Banks]].

%% Each output repeats one status, which the kernel then leaves out. Clocks may pass a SysEx, and
%% the notes behind them may not.
outputs_that_write_at_once_keep_their_status_bytes_case(Backend) ->
    Synth = slow_synth(),
    Ear = midiio_usb:listen(Synth),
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
    Heard = midiio_usb:heard(Ear, 7506),
    [
        ?assert(Notes(Status) =:= [M || <<First, _, _>> = M <- Heard, First =:= Status])
     || Status <- lists:seq(16#A0, 16#A3)
    ],
    ?assert(Bank =:= [M || <<16#F0, _/binary>> = M <- Heard]),
    ?assertEqual(7506, length(Heard)).

a_device_that_stops_is_left_out_and_holds_up_nobody_case(Backend) ->
    {Slow, Synth} = {slow_synth(), synth()},
    {Reader, _} = Ear = midiio_usb:listen(Slow),
    midiio_program:signal(Reader, 'STOP'),
    Stuck = open(Slow, Backend, #{}),
    Sent = lists:append(lists:duplicate(2, burst(0, 10000))),
    ok = midiio:send_many(Stuck, Sent),
    ?await({midi_event, Stuck, {dropped, receiver_stalled, _}}),
    send_at_once([{open(Synth, Backend, #{}), burst(0, 1000)}]),
    ok = midiio:drain(Stuck, ?PATIENCE),
    #{drops := Dropped} = midiio:info(Stuck),
    midiio_program:signal(Reader, 'CONT'),
    %% One report stands for what was stuck in the kernel's buffer, which arrives after all.
    Taken = length(Sent) - Dropped + 1,
    ?assert(lists:sublist(Sent, Taken) =:= midiio_usb:heard(Ear, Taken)),
    ok = midiio:send(Stuck, hex("F6")),
    ?assertEqual(hex("F6"), lists:last(midiio_usb:heard(Ear, Taken + 1))).

the_vm_ends_though_a_device_has_stopped_case(_) ->
    {Reader, _} = midiio_usb:listen(slow_synth()),
    midiio_program:signal(Reader, 'STOP'),
    VM = midiio_program:vm("midiio_usb_tests:flood_slow_synth(), halt()."),
    {0, [Line]} = midiio_program:finish(VM),
    midiio_test:assert_contains(Line, "cut off").

flood_slow_synth() ->
    Out = open(#{target => "Slow"}, alsa, #{}),
    spawn(fun() -> [midiio:send_many(Out, burst(0, 10000)) || _ <- lists:seq(1, 1000)] end),
    ?await({midi_event, Out, {dropped, receiver_stalled, _}}).

nothing_is_lost_where_the_room_is_hidden_case(_) ->
    Synth = synth(),
    Arguments = midiio_program:vm_arguments("midiio_usb_tests:send_blind(), halt()."),
    Hidden = "mount -t tmpfs none /proc/asound && exec erl \"$@\"",
    {0, []} = midiio_program:run("unshare", ["-m", "sh", "-c", Hidden, "sh" | Arguments]),
    ?assertEqual(4104 + 3 * 1500, count(Synth, "Tx bytes")).

send_blind() ->
    Start = now_ns(),
    send_at_once([
        {open(#{target => "Synth"}, alsa, #{sysex_rate => infinity}), Sent}
     || Sent <- [[sysex(4104)], burst(0, 500), burst(2, 500), burst(4, 500)]
    ]),
    ?assert(now_ns() - Start > (8604 - 3072) * 320000).

%% The kernel empties the device's buffer on a worker, which this starves.
an_overrun_is_reported_and_no_sysex_has_a_hole_case(Backend) ->
    #{target := Target} = Synth = synth(),
    {ok, In} = midiio:open_input(Target, #{backend => Backend}),
    Far = midiio_usb:far(Synth),
    Dump = filename:join(midiio_test:scratch_dir(), "dump"),
    Whole = [sysex(100000), sysex(300), sysex(30)],
    ok = file:write_file(Dump, [hd(Whole) | lists:duplicate(100, tl(Whole))]),
    eventually(fun() ->
        Copy = ["dd", "if=" ++ Dump, "of=" ++ Far, "bs=1M", "status=none"],
        {0, []} = midiio_program:run("chrt", ["-f", "50" | Copy]),
        count(Synth, "Overruns") > 0
    end),
    ?await({midi_event, In, {dropped, overrun, _}}),
    Again = sysex(1000),
    Heard = fun Heard() ->
        ok = file:write_file(Far, Again),
        receive
            {midi, Again} -> midiio_test:mailbox()
        after 500 -> Heard()
        end
    end,
    ?assertEqual([], [
        byte_size(Sysex)
     || {midi, <<16#F0, _/binary>> = Sysex} <- Heard(), not lists:member(Sysex, [Again | Whole])
    ]).

a_port_tells_its_device_case(Backend) ->
    synth(),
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
    Open = fun(Facts) -> midiio:open_input({device, Facts}, #{backend => Backend}) end,
    [?assertMatch({ok, _}, Open(Facts)) || Facts <- [Device, #{name => "syn", socket => Socket}]],
    ?assertMatch({error, {not_found, _}}, Open(Device#{serial := "SN"})).

an_old_kernel_refuses_packets_case(Backend) ->
    ?assertMatch(
        {error, {backend_unavailable, _}},
        midiio:open_output("Midi Through", #{backend => Backend, wire => ump})
    ).
