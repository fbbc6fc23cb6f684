%% Tests what docs/monitoring.md describes: the list of ports, totals, telemetry and the log. None
%% of it depends on the backend.
-module(midiio_monitoring_tests).
-include("../support/midiio_test.hrl").

-import(midiio_port_tests, [with_ports/3]).

synth_spec() -> #{name => synth, direction => output, target => "Synth"}.
keys_spec() -> #{name => keys, direction => input, target => {virtual, "Keys"}}.

monitoring_test_() -> midiio_test:cases(?MODULE, [loopback]).

bus() -> {loopback, self()}.

plug() ->
    {ok, Device} = midiio:open_input({virtual, "Synth"}, #{backend => bus(), active => false}),
    ?await({midi_event, synth, connected}),
    Device.

unplug(Device) ->
    ok = midiio:close(Device),
    ?await({midi_event, synth, disconnected}).

totals(Name) -> maps:get(totals, midiio:info(Name)).

ports_are_listed_without_their_help_case(_) ->
    Nothing = #{messages => 0, bytes => 0, drops => 0, reconnects => 0},
    with_ports(bus(), [synth_spec(), keys_spec()], fun() ->
        ok = sys:suspend(keys),
        Keys = (keys_spec())#{pid => whereis(keys), state => connected, device_name => <<"Keys">>},
        Synth = (synth_spec())#{pid => whereis(synth), state => disconnected, device_name => none},
        ?assertEqual([Keys#{totals => Nothing}, Synth#{totals => Nothing}], midiio_port:list()),
        ok = supervisor:terminate_child(midiio_sup, keys),
        {ok, Pid} = midiio_port:start_link((keys_spec())#{name => killed, backend => bus()}),
        unlink(Pid),
        midiio_test:kill(Pid),
        ?assertMatch([#{name := synth}], midiio_port:list())
    end),
    ?assertEqual([], midiio_port:list()).

totals_last_through_reconnections_and_crashes_case(_) ->
    with_ports(bus(), [synth_spec()], fun() ->
        Play = fun() ->
            Device = plug(),
            ok = midiio:send_many(synth, [hex("C001"), hex("F8")]),
            ok = midiio:send_after(synth, 60000, hex("F8")),
            ?assertMatch(#{messages := 2, drops := 0}, midiio:info(synth)),
            unplug(Device)
        end,
        [Play() || _ <- [1, 2, 3]],
        Totals = #{messages => 6, bytes => 9, drops => 3, reconnects => 2},
        ?assertEqual(Totals, totals(synth)),
        ?assertEqual(Totals, totals(whereis(synth))),
        midiio_test:kill(whereis(synth)),
        plug(),
        ok = midiio:send(synth, hex("F8")),
        ?assertEqual(Totals#{messages := 7, bytes := 10}, totals(synth)),
        ok = supervisor:terminate_child(midiio_sup, synth),
        {ok, _} = supervisor:restart_child(midiio_sup, synth),
        ?assertMatch(#{messages := 0, reconnects := 0}, totals(synth))
    end).

sounding_notes_and_lateness_can_always_be_read_case(_) ->
    with_ports(bus(), [(synth_spec())#{sysex_rate => 1000}], fun() ->
        {ok, Track} = midiio:open_track(synth),
        [?assertMatch(#{sounding := [], max_lateness := 0}, midiio:info(P)) || P <- [synth, Track]],
        plug(),
        ok = midiio:send(Track, hex("913E64")),
        Start = now_ns(),
        ok = midiio:send_many(synth, [sysex(100), hex("903C64")]),
        ok = midiio:drain(synth, ?TIMEOUT),
        ?assertMatch(#{sounding := [{1, 62}], max_lateness := 0}, midiio:info(Track)),
        #{sounding := Notes, max_lateness := Lateness} = midiio:info(synth),
        ?assertEqual([{0, 60}, {1, 62}], Notes),
        %% The note waited for most of the SysEx's 100 ms. The VM's clock may drift a little.
        ?assert(Lateness > 50000000 andalso Lateness < 2 * (now_ns() - Start), Lateness)
    end).

%%% Telemetry

events() ->
    [
        {Event, Measurements, Metadata}
     || {telemetry, [midiio, port, Event], Measurements, Metadata} <- midiio_test:flush_mailbox()
    ].

changes_and_drops_are_events_and_messages_are_not_case(_) ->
    telemetry:record(fun() ->
        with_ports(bus(), [synth_spec()], fun() ->
            Device = plug(),
            ok = midiio:send(synth, hex("F8")),
            [ok = midiio:send_after(synth, 60000, hex("F8")) || _ <- [1, 2]],
            unplug(Device),
            plug(),
            ok = midiio_port:retarget(synth, {virtual, "Other"})
        end)
    end),
    Synth = #{port => synth, direction => output, device_name => <<"Synth">>},
    Other = Synth#{device_name := <<"Other">>},
    One = #{count => 1},
    ?assertEqual(
        [
            {connected, One, Synth},
            {dropped, #{count => 2}, Synth#{reason => send_failed}},
            {disconnected, One, Synth#{reason => device_lost}},
            {connected, One, Synth},
            {disconnected, One, Synth#{reason => retargeted}},
            {connected, One, Other},
            {disconnected, One, Other#{reason => stopped}}
        ],
        events()
    ).

measure_emits_the_numbers_of_each_port_case(_) ->
    Ports = [keys_spec(), (synth_spec())#{name => lights}, (synth_spec())#{target => "Keys"}],
    with_ports(bus(), Ports, fun() ->
        ok = midiio:send(synth, hex("903C64")),
        ok = midiio:send_after(synth, 60000, hex("803C00")),
        ?await({midi, _}),
        ok = telemetry:record(fun midiio_port:measure/0)
    end),
    In = #{messages => 1, bytes => 3, drops => 0, reconnects => 0, connected => 1, queued => 0},
    Out = In#{scheduled => 1, sounding => 1, max_lateness => 0},
    ?assertEqual(
        [
            {stats, In, #{port => keys, direction => input}},
            {stats, maps:map(fun(_, _) -> 0 end, Out), #{port => lights, direction => output}},
            {stats, Out, #{port => synth, direction => output}}
        ],
        events()
    ).

ports_work_while_telemetry_is_stopped_and_never_load_it_case(_) ->
    Use = fun() ->
        with_ports(bus(), [synth_spec()], fun() ->
            Server = whereis(synth),
            unplug(plug()),
            ok = midiio_port:measure(),
            ?assertEqual(Server, whereis(synth))
        end)
    end,
    {module, _} = code:ensure_loaded(telemetry),
    Use(),
    _ = code:purge(telemetry),
    true = code:delete(telemetry),
    Use(),
    ?assertNot(erlang:module_loaded(telemetry)).

%%% The log

%% A `logger' handler. Its filters are those of OTP's default handler.
log(#{msg := {report, Report}, meta := Metadata}, #{config := Test}) ->
    Test ! {report, Report, Metadata}.

%% Runs `Work' with a supervised port, and returns the reports that have been logged.
reports(Spec, Work) ->
    Filters = [
        {domain, {fun logger_filters:domain/2, {log, super, [otp, sasl]}}},
        {no_domain, {fun logger_filters:domain/2, {log, undefined, []}}}
    ],
    Config = #{config => self(), filter_default => stop, filters => Filters},
    with_ports(bus(), [], fun() ->
        ok = logger:unset_module_level([midiio_port, midiio_relay]),
        ok = logger:add_handler(?MODULE, ?MODULE, Config),
        try
            midiio_test:with_log(fun() ->
                {ok, Pid} = midiio_port:start_link(Spec#{backend => bus()}),
                ok = midiio:subscribe(Pid),
                Work(),
                gen_server:stop(Pid)
            end)
        after
            logger:remove_handler(?MODULE)
        end
    end),
    [{Report, Metadata} || {report, Report, Metadata} <- midiio_test:flush_mailbox()].

a_device_that_flaps_is_summarised_case(_) ->
    Reports = reports(synth_spec(), fun() -> [unplug(plug()) || _ <- lists:seq(1, 20)] end),
    [
        ?assertMatch({#{port := synth}, #{domain := [midiio], midiio_port := synth}}, Report)
     || Report <- Reports
    ],
    Flaps = lists:append(lists:duplicate(4, [connected, disconnected])),
    Events = [Event || {#{event := Event}, _} <- Reports],
    ?assertEqual([waiting | Flaps] ++ [connected, lines_omitted], Events),
    {#{count := 31, text := Text}, _} = lists:last(Reports),
    ?assertMatch(<<"port synth has lost its device; ", _/binary>>, Text).

a_warning_from_the_nif_is_a_report_too_case(_) ->
    reports(keys_spec(), fun() ->
        %% A real supervised input is never `active => true', which this warning needs.
        Options = #{backend => bus()},
        {ok, In} = midiio_owner:open(input, {virtual, "Pads"}, Options, #{served => pads}),
        {error, timeout} = midiio:recv(In, 1),
        {report, Report, Metadata} = ?await({report, #{event := read_while_active}, _}),
        ?assertMatch(#{port := pads, text := <<"Pads: recv waits", _/binary>>}, Report),
        ?assertMatch(#{domain := [midiio], midiio_port := pads, report_cb := _}, Metadata)
    end).

%% This module is also a `sysex' module, with a result that the behaviour doesn't allow.
decode(_) -> false.

a_decoder_that_returns_false_is_logged_once_case(_) ->
    Reports = reports((keys_spec())#{sysex => ?MODULE}, fun() ->
        {ok, Out} = midiio:open_output("Keys", #{backend => bus()}),
        ok = midiio:send_many(Out, [sysex(3), sysex(4)]),
        [?await({midi, Sysex}) || Sysex <- [sysex(3), sysex(4)]]
    end),
    ?assertMatch(
        [{#{event := connected}, _}, {#{decoder := ?MODULE}, #{midiio_port := keys}}], Reports
    ).

%%% Processes

every_long_lived_process_answers_sys_and_reports_a_crash_case(_) ->
    with_ports(bus(), [synth_spec()], fun() ->
        {In, Out} = open_pair(loopback, #{sysex => ?MODULE}, #{}),
        Forwarders = midiio_forwarder:forward(self(), keys, {midi, <<>>}, #{}),
        [{Forwarder, _}] = maps:values(Forwarders),
        {ok, Track} = midiio_track:open_for(self(), synth),
        {ok, Reconnector} = midiio_reconnector:start_link(node()),
        %% It would soon stop, because nobody subscribes to that node.
        ok = sys:suspend(Reconnector),
        ok = midiio_script:start_watcher(Out, self()),
        {monitored_by, Monitors} = process_info(self(), monitored_by),
        [Watcher] = [
            Pid
         || Pid <- Monitors,
            is_pid(Pid), proc_lib:translate_initial_call(Pid) =:= {midiio_script, init, 1}
        ],
        Proxy = maps:get(owner, midiio:info(Track)),
        Pids = [midiio_nif:relay_pid(In), Forwarder, Proxy, Reconnector, Watcher],
        with_crash_reports(fun() -> lists:foreach(fun assert_is_otp_process/1, Pids) end)
    end).

assert_is_otp_process(Pid) ->
    unlink(Pid),
    ?assertMatch({status, Pid, {module, gen_server}, _}, sys:get_status(Pid)),
    ok = sys:terminate(Pid, broken),
    ?await({report, #{label := {proc_lib, crash}}, #{pid := Pid}}).

%% A primary filter takes the reports before the one that silences OTP's log in these tests.
with_crash_reports(Work) ->
    Capture = fun
        (#{msg := {report, _}} = Event, Test) ->
            log(Event, #{config => Test}),
            stop;
        (_, _) ->
            ignore
    end,
    ok = logger:add_primary_filter(?MODULE, {Capture, self()}),
    try
        Work()
    after
        logger:remove_primary_filter(?MODULE)
    end.
