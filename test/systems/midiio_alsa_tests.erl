%% Tests the `alsa' and `midir' backends on a real ALSA sequencer, against RtMidi, alsa-utils and
%% the kernel's virmidi device. Run it with `make test-alsa' or `make test-midir', which use the
%% QEMU guest if the machine has no sequencer.
-module(midiio_alsa_tests).
-include("../support/midiio_test.hrl").

-import(midiio_program, [start_peer/2, read_line/1, send_line/2]).
-import(midiio_test, [flush_mailbox/0]).

-define(SONGS, "/usr/share/games/openttd/baseset/openmsx").

sequencer_test_() -> midiio_test:cases(?MODULE, [alsa, midir]).

only() ->
    #{
        four_hundred_ports_share_clients_case => [alsa],
        a_port_that_takes_over_an_address_is_announced_once_case => [alsa],
        an_output_notices_by_itself_that_its_connection_has_gone_case => [alsa],
        too_many_ports_is_an_error_case => [midir],
        a_permission_error_suggests_the_fix_case => [alsa]
    }.

%% Each port gets the address of one that has just closed, on a client that has just been named. So
%% the scans run while an exit is still being announced, and while the client is being set up.
a_port_that_takes_over_an_address_is_announced_once_case(Backend) ->
    Options = #{backend => Backend},
    ok = midiio:watch(Options),
    [
        begin
            Name = unique_name(),
            {ok, Previous} = midiio:open_output({virtual, "Previous"}, Options),
            ok = midiio:close(Previous),
            {ok, Out} = midiio:open_output({virtual, Name}, Options),
            {added, Port} = next_change(Name),
            ?assertMatch(#{name := Name}, Port),
            %% Starting a second watch forces a scan, which announces any pending change.
            midiio_test:run_in_process(fun() ->
                ok = midiio:watch(Options),
                ok = midiio:unwatch(Options)
            end),
            ?assertEqual([], [It || {_, _, #{name := N}} = It <- flush_mailbox(), N =:= Name]),
            ok = midiio:close(Out),
            ?assertEqual({removed, Port}, next_change(Name))
        end
     || _ <- lists:seq(1, 200)
    ].

%% This also finds the port if its name wrongly begins with that of another client.
next_change(Name) ->
    {midi_ports, Change, Port} = ?await(
        {midi_ports, _, #{name := Full}},
        binary_part(Full, byte_size(Full), -byte_size(Name)) =:= Name
    ),
    {Change, Port}.

start_recorder(Backend, Options) ->
    Name = unique_name(),
    Peer = start_peer("rtmidi_peer.py", ["record", Name]),
    {ok, Out} = midiio:open_output(Name, Options#{backend => Backend}),
    {Peer, Out}.

%% Returns three of the smallest songs, and different ones for each backend.
songs(Backend) ->
    Songs = lists:sort([
        {filelib:file_size(Song), Song}
     || Song <- filelib:wildcard(?SONGS ++ "/*.mid")
    ]),
    First =
        case Backend of
            midir -> 1;
            alsa -> 4
        end,
    [_, _, _] = [Song || {_, Song} <- lists:sublist(Songs, First, 3)].

real_songs_travel_both_ways_case(Backend) ->
    Name = unique_name(),
    Player = start_peer("rtmidi_peer.py", ["play", Name]),
    {ok, In} = midiio:open_input(Name, #{backend => Backend}),
    {Recorder, Out} = start_recorder(Backend, #{}),
    [
        begin
            send_line(Player, ["song ", Song]),
            Messages =
                [
                    Message
                 || <<Size:16, Message:Size/binary>> <= binary:decode_hex(read_line(Player))
                ],
            ?assert(length(Messages) > 500),
            ?assert(Messages =:= play_and_receive(Player, length(Messages))),
            [ok = midiio:send(Out, Message) || Message <- Messages],
            ?assert(Messages =:= midiio_program:read_messages(Recorder, length(Messages)))
        end
     || Song <- songs(Backend)
    ],
    ?assertMatch(#{drops := 0}, midiio:info(In)).

%% RtMidi has no flow control, so the peer is asked for a few messages at a time.
play_and_receive(_, 0) ->
    [];
play_and_receive(Player, Left) ->
    Count = min(Left, 150),
    send_line(Player, ["next ", integer_to_list(Count)]),
    Received = take_midi(Count),
    Received ++ play_and_receive(Player, Left - Count).

a_burst_and_large_sysex_reach_rtmidi_case(Backend) ->
    {Recorder, Out} = start_recorder(Backend, #{}),
    Sent = [numbered_message(N) || N <- lists:seq(1, 100000)] ++ [sysex(8000), sysex(1 bsl 20)],
    [ok = midiio:send(Out, Message) || Message <- Sent],
    %% The recorder prints nothing while the large SysEx is in transit, so reading it could time
    %% out.
    ok = midiio:drain(Out, infinity),
    ?assertEqual(#{}, maps:get(drops_by_reason, midiio:info(Out))),
    ?assert(Sent =:= midiio_program:read_messages(Recorder, length(Sent))).

a_burst_survives_midi_through_case(Backend) ->
    {ok, _} = midiio:open_input("Midi Through", #{backend => midir}),
    {ok, Out} = midiio:open_output("Midi Through", #{backend => Backend}),
    Sent = [numbered_message(N) || N <- lists:seq(1, 5000)],
    ok = midiio:send_many(Out, Sent),
    ?assert(Sent =:= take_midi(5000)).

packets_go_to_another_client_and_come_back_case(Backend) ->
    {Recorder, Out} = start_recorder(Backend, #{}),
    Name = unique_name(),
    Player = start_peer("rtmidi_peer.py", ["play", Name]),
    {ok, _} = midiio:open_input(Name, #{backend => Backend, ump => midi2}),
    Packets = hex("40903C00 82080000 40C00001 05000102 30160102 03040506 30310700 00000000"),
    ok = midiio:send_ump(Out, Packets),
    Received = midiio_program:read_messages(Recorder, 5),
    ?assertEqual(
        [hex(M) || M <- ["903C41", "B00001", "B02002", "C005", "F001020304050607F7"]], Received
    ),
    [send_line(Player, ["send ", binary:encode_hex(Message)]) || Message <- Received],
    ?assertEqual(
        Packets, <<<<(element(2, {ump, _} = next_message()))/binary>> || _ <- [1, 2, 3, 4]>>
    ).

aseqdump_sees_a_killed_owners_note_offs_and_nothing_else_case(Backend) ->
    Dump = midiio_program:start("stdbuf", ["-oL", "aseqdump"]),
    midiio_program:await_line(Dump, "Source"),
    Open = fun() -> {ok, _} = midiio:open_output("aseqdump", #{backend => Backend}) end,
    {Owner, {ok, Out}} = midiio_test:run_in_process(Open),
    ok = midiio:send_many(Out, [
        hex(M)
     || M <- ["923C64", "924064", "924364", "824000", "E20140", "F07E7F0601F7"]
    ]),
    exit(Owner, kill),
    Expected = [
        "Note on 2, note 60, velocity 100",
        "Note on 2, note 64, velocity 100",
        "Note on 2, note 67, velocity 100",
        "Note off 2, note 64, velocity 0",
        "Pitch bend 2, value 1",
        "System exclusive F0 7E 7F 06 01 F7",
        "Note off 2, note 60, velocity 0",
        "Note off 2, note 67, velocity 0"
    ],
    midiio_program:await_line(Dump, "Port subscribed"),
    ?assertEqual(Expected, read_dump(Dump)).

read_dump(Dump) ->
    case tl(string:lexemes(binary_to_list(read_line(Dump)), " ")) of
        ["Port", "unsubscribed" | _] -> [];
        Words -> [lists:append(lists:join(" ", Words)) | read_dump(Dump)]
    end.

amidi_agrees_case(Backend) ->
    #{port := Port, hw := Hw} = midiio_virmidi:first_device(),
    {ok, In} = midiio:open_input(Port, #{backend => Backend}),
    ?assertMatch(#{hardware := true}, midiio:info(In)),
    {0, _} =
        midiio_program:run("amidi", ["-p", Hw, "-S", "90 39 2E 35 2F F8 F8 F0 7E 7F 06 01 F7"]),
    ?assertEqual([hex(M) || M <- ["90392E", "90352F", "F8", "F8", "F07E7F0601F7"]], take_midi(5)),
    Amidi = midiio_program:start("stdbuf", ["-o0", "amidi", "-p", Hw, "-d"]),
    midiio_virmidi:await_reader(Amidi),
    {ok, Out} = midiio:open_output(Port, #{backend => Backend}),
    ok = midiio:send_many(Out, [hex("903C00"), hex("F07E7F0601F7"), hex("C105"), hex("F6")]),
    %% amidi ends a line when the next message begins.
    ?assertEqual(
        [<<>>, hex("903C00"), hex("F07E7F0601F7"), hex("C105")],
        [hex(read_line(Amidi)) || _ <- [1, 2, 3, 4]]
    ),
    midiio_program:stop(Amidi).

hardware_is_paced_at_the_speed_of_a_midi_cable_case(Backend) ->
    #{port := Port, device := Device} = midiio_virmidi:first_device(),
    Bank = sysex(4104),
    Burst = [<<(16#A0 + N rem 2), (N band 127), 1>> || N <- lists:seq(1, 2000)],
    Reader = midiio_program:start("od", ["-An", "-v", "-tx1", "-N10104", Device]),
    midiio_virmidi:await_reader(Reader),
    {ok, Out} = midiio:open_output(Port, #{backend => Backend}),
    Start = now_ns(),
    ok = midiio:send_many(Out, [Bank | Burst]),
    {0, Lines} = midiio_program:finish(Reader),
    ?assertEqual(iolist_to_binary([Bank | Burst]), hex(iolist_to_binary(Lines))),
    %% Everything except what fits in the kernel's buffer was paced at 3,125 bytes a second.
    ?assert(now_ns() - Start > (10104 - 4096) * 320000).

a_stalled_receiver_blocks_no_other_and_gets_no_partial_sysex_case(Backend) ->
    [Source, Sink] = [unique_name(), unique_name()],
    {ok, Out} = midiio:open_output({virtual, Source}, #{backend => Backend}),
    {ok, _} = midiio:open_input(Source, #{backend => alsa}),
    Stalled = start_peer("rtmidi_peer.py", ["record", Sink]),
    {ok, Outputs} = midiio:outputs(#{backend => Backend}),
    [SinkId] = [Id || #{id := Id, name := <<"peer:", Same/binary>>} <- Outputs, Same =:= Sink],
    {0, []} = midiio_program:run("aconnect", [maps:get(id, midiio:info(Out)), SinkId]),
    midiio_program:signal(Stalled, 'STOP'),
    Sent = [numbered_message(N) || N <- lists:seq(1, 3000)] ++ [sysex(10000)],
    ok = midiio:send_many(Out, Sent),
    ?assert(Sent =:= [element(2, ?await({midi, _})) || _ <- Sent]),
    ?await({midi_event, Out, {dropped, receiver_stalled, _}}),
    #{drops_by_reason := #{receiver_stalled := Missed}} = midiio:info(Out),
    midiio_program:signal(Stalled, 'CONT'),
    case Backend of
        alsa ->
            ?assertEqual(
                lists:sublist(Sent, 3001 - Missed),
                midiio_program:read_messages(Stalled, 3001 - Missed)
            );
        midir ->
            %% midir cannot skip the stalled receiver, which therefore loses what its pool held.
            ok
    end,
    eventually(fun() ->
        #{drops := Before} = midiio:info(Out),
        ok = midiio:send(Out, hex("F6")),
        ok = midiio:drain(Out, ?TIMEOUT),
        maps:get(drops, midiio:info(Out)) =:= Before
    end),
    case Backend of
        alsa -> ?assertEqual(<<"f6">>, read_line(Stalled));
        midir -> midiio_program:await_line(Stalled, "f6")
    end.

a_note_off_that_a_stalled_receiver_missed_is_sent_again_by_cancel_case(Backend) ->
    {Stalled, Out} = start_recorder(Backend, #{}),
    midiio_program:signal(Stalled, 'STOP'),
    ok = midiio:send_many(
        Out, [hex("903C64") | lists:duplicate(500, hex("A00102"))] ++ [hex("803C40")]
    ),
    ok = midiio:drain(Out, ?TIMEOUT),
    #{drops := Missed} = midiio:info(Out),
    midiio_program:signal(Stalled, 'CONT'),
    midiio_program:read_messages(Stalled, 502 - Missed),
    ok = midiio:cancel(Out),
    ?assertEqual([hex("803C00")], midiio_program:read_messages(Stalled, 1)).

a_subscriber_that_refuses_events_spoils_nothing_for_the_others_case(Backend) ->
    [Source, Sink] = [unique_name(), unique_name()],
    {ok, Out} = midiio:open_output({virtual, Source}, #{backend => Backend}),
    {ok, _} = midiio:open_input(Source, #{backend => alsa}),
    start_peer("alsa_peer.py", [binary:encode_hex(Sink), "refuse"]),
    {ok, Probe} = midiio:open_output(Sink, #{backend => Backend}),
    {0, []} =
        midiio_program:run("aconnect", [maps:get(id, midiio:info(Port)) || Port <- [Out, Probe]]),
    Sent = [hex("903C64"), hex("F8"), sysex(1000), hex("803C00")],
    ok = midiio:send_many(Out, Sent),
    ?assertEqual(Sent, [element(2, ?await({midi, _})) || _ <- Sent]),
    ?await({midi_event, Out, {dropped, send_failed, _}}).

a_note_off_that_was_refused_is_sent_again_by_cancel_case(Backend) ->
    [Source, Sink] = [unique_name(), unique_name()],
    {ok, Out} = midiio:open_output({virtual, Source}, #{backend => Backend}),
    start_peer("alsa_peer.py", [binary:encode_hex(Sink), "refuse"]),
    {ok, Probe} = midiio:open_output(Sink, #{backend => Backend}),
    Link = [maps:get(id, midiio:info(Port)) || Port <- [Out, Probe]],
    %% The output knows of no subscriber yet, so the note-off takes the fast path.
    ok = midiio:send(Out, hex("903C64")),
    {0, []} = midiio_program:run("aconnect", Link),
    ok = midiio:send(Out, hex("803C40")),
    ?await({midi_event, Out, {dropped, send_failed, 1}}),
    {0, []} = midiio_program:run("aconnect", ["-d" | Link]),
    {ok, _} = midiio:open_input(Source, #{backend => alsa}),
    ok = midiio:cancel(Out),
    ?assertEqual([hex("803C00")], take_midi(1)).

a_sender_to_a_stalled_receiver_can_time_out_case(Backend) ->
    {Stalled, Out} = start_recorder(Backend, #{send_timeout => 0, linger => 0}),
    midiio_program:signal(Stalled, 'STOP'),
    ?assertEqual({error, timeout}, midiio:send_many(Out, lists:duplicate(20000, hex("A00102")))).

four_hundred_ports_share_clients_case(Backend) ->
    Before = midiio_usage:settled_handles(),
    Pairs = [open_pair(Backend) || _ <- lists:seq(1, 200)],
    [assert_no_more(Out) || {_, Out} <- Pairs],
    ?assert(midiio_usage:alsa_clients() =< 8),
    ?assertEqual(maps:get(threads, Before), maps:get(threads, midiio_usage:settled_handles())),
    {0, Listing} = midiio_program:run("aconnect", ["-l"]),
    #{name := Name} = midiio:info(element(1, hd(Pairs))),
    [
        midiio_test:assert_contains(Listing, Part)
     || Part <- ["'midiio'", ["'", Name], ["'to ", Name, " (midiio link)"]]
    ].

too_many_ports_is_an_error_case(Backend) ->
    midiio_usage:settled_handles(),
    Open = fun(Function) -> midiio:Function({virtual, unique_name()}, #{backend => Backend}) end,
    Inputs = [Open(open_input) || _ <- lists:seq(1, 33)],
    ?assertMatch({error, {open_failed, _}}, lists:last(Inputs)),
    Results = Inputs ++ [Open(open_output) || _ <- lists:seq(1, 40)],
    ?assertEqual(48, length([Port || {ok, Port} <- Results])),
    ?assertMatch({0, _}, midiio_program:run("aconnect", ["-l"])),
    [midiio:close(Port) || {ok, Port} <- Results].

a_permission_error_suggests_the_fix_case(_) ->
    Expression =
        "[io:format(\"~s~n\", [T]) || B <- [alsa, midir], {error,"
        " {backend_unavailable, T}} <- [midiio:inputs(#{backend => B})]], halt().",
    %% Without these capabilities, not even root may open a device that it has no rights to.
    Script =
        "mount -t tmpfs none /dev/snd && touch /dev/snd/seq && chmod 0 /dev/snd/seq "
        "&& exec setpriv --bounding-set=-all --inh-caps=-all erl \"$@\"",
    OwnMounts =
        case os:cmd("id -u") of
            "0\n" -> ["-m"];
            _ -> ["-m", "-r"]
        end,
    {0, [_, _] = Lines} = midiio_program:run("unshare", OwnMounts ++ [
        "sh", "-c", Script, "sh" | midiio_program:vm_arguments(Expression)
    ]),
    [midiio_test:assert_contains(Line, "group `audio`") || Line <- Lines].

%% The script stops this VM, plays the song, and then lets the VM continue.
times_are_those_of_arrival_while_the_vm_is_stopped_case(Backend) ->
    {ok, In} = midiio:open_input({virtual, unique_name()}, #{backend => Backend, format => full}),
    Note = fun(Tick) -> {Tick, {poly_pressure, 0, 1, 1}} end,
    Song = filename:join(midiio_test:scratch_dir(), "three.mid"),
    Track = lists:map(Note, [0, 300, 600]),
    ok = midiio_file:write(Song, #{format => 0, division => 500, tracks => [Track]}),
    Script = "kill -STOP $0; aplaymidi -d 0 -p \"$1\" \"$2\"; kill -CONT $0",
    {0, _} =
        midiio_program:run("sh", ["-c", Script, os:getpid(), maps:get(id, midiio:info(In)), Song]),
    [First, Second, Third] = [element(4, ?await({midi, In, <<16#A0, _:16>>, _})) || _ <- Track],
    ?assert(Third - First > 300000000 andalso First =< Second andalso Second =< Third),
    ?assert(Third =< now_ns()).

%% A late rescan cannot be relied on, because by then another program's port may have the address.
an_output_notices_by_itself_that_its_connection_has_gone_case(_) ->
    Freezer = filename:join([midiio_test:root(), "test", "peers", "thread_freezer.py"]),
    VM = midiio_program:vm_arguments(atom_to_list(?MODULE) ++ ":replace_receiver(), halt()."),
    ?assertEqual({0, []}, midiio_program:run("/usr/bin/python3", [Freezer, "erl" | VM])).

%% Runs in a new VM. It has the thread that receives port announcements frozen, and then replaces
%% the receiver with another at the same address.
replace_receiver() ->
    StartReceiver = fun() ->
        Dump = midiio_program:start("stdbuf", ["-oL", "aseqdump"]),
        {Dump, midiio_program:await_line(Dump, "Waiting for data at port")}
    end,
    {First, LineWithAddress} = StartReceiver(),
    {ok, Out} = midiio:open_output("aseqdump", #{backend => alsa}),
    midiio_usage:settled_handles(),
    [Reader] = [
        filename:basename(Task)
     || Task <- midiio_usage:threads(),
        file:read_file(Task ++ "/comm") =:= {ok, <<"midiio ALSA\n">>}
    ],
    io:format("~s~n", [Reader]),
    "frozen\n" = io:get_line(""),
    midiio_program:stop(First),
    {Second, LineWithAddress} = StartReceiver(),
    try
        eventually(fun() -> midiio:send(Out, hex("F8")) =:= {error, disconnected} end)
    after
        midiio_program:stop(Second)
    end.
