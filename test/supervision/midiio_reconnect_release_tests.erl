%% Tests the option `release_on_reconnect' of a supervised output.
-module(midiio_reconnect_release_tests).
-include("../support/midiio_test.hrl").

reconnect_release_test_() -> midiio_test:cases(?MODULE).

%% Runs `Test' with the port `synth', after its device has received a note directly and one through
%% a track. `Test' gets the device's name, the device and the track.
with_notes_on(Backend, Options, Test) ->
    Name = unique_name(),
    Device = plug(Name, Backend),
    Spec = Options#{name => synth, direction => output, target => Name},
    midiio_port_tests:with_ports(Backend, [Spec], fun() ->
        {ok, Track} = midiio:open_track(synth),
        ok = midiio:send_many(synth, [hex("903C64"), hex("923064"), hex("823000")]),
        ok = midiio:send_many(Track, [hex("913E64"), hex("B1407F")]),
        ?await({midi, Device, <<16#B1, 16#40, 16#7F>>, _}),
        _ = midiio_test:flush_mailbox(),
        Test(Name, Device, Track)
    end).

releases() ->
    Texts = ["803C00", "813E00", "B04000", "B04200", "B04500", "B14000", "B14200", "B14500"],
    [hex(Text) || Text <- Texts].

plug(Name, Backend) ->
    {ok, Device} = midiio:open_input({virtual, Name}, #{backend => Backend, format => full}),
    Device.

unplug(Device) ->
    ok = midiio:close(Device),
    ?await({midi_event, synth, disconnected}).

%% Checks all that a device receives before a message that is sent upon `connected'.
assert_greeted_with(Expected, Device) ->
    ?await({midi_event, synth, connected}),
    ok = midiio:send(synth, hex("C001")),
    All = Expected ++ [hex("C001")],
    ?assertEqual(All, [element(3, ?await({midi, Device, _, _})) || _ <- All]).

the_notes_are_released_once_and_before_connected_case(Backend) ->
    with_notes_on(Backend, #{release_on_reconnect => true}, fun(Name, First, _) ->
        unplug(First),
        Second = plug(Name, Backend),
        assert_greeted_with(releases(), Second),
        unplug(Second),
        assert_greeted_with([], plug(Name, Backend))
    end).

nothing_is_sent_by_default_case(Backend) ->
    with_notes_on(Backend, #{}, fun(Name, Device, _) ->
        unplug(Device),
        assert_greeted_with([], plug(Name, Backend))
    end).

a_release_that_came_too_late_for_the_device_is_made_up_for_case(Backend) ->
    with_notes_on(Backend, #{release_on_reconnect => true}, fun(Name, Device, Track) ->
        ok = sys:suspend(synth),
        ok = midiio:close(Device),
        midiio_test:await_info(synth, connected, false),
        ok = midiio:cancel(synth),
        ok = midiio:close(Track),
        ok = sys:resume(synth),
        ?await({midi_event, synth, disconnected}),
        assert_greeted_with(releases(), plug(Name, Backend))
    end).

a_move_forgets_the_notes_and_keeps_the_option_case(Backend) ->
    with_notes_on(Backend, #{release_on_reconnect => true}, fun(_, Old, _) ->
        unplug(Old),
        Name = unique_name(),
        New = plug(Name, Backend),
        [Listed] = [
            Port
         || #{name := Full} = Port <- element(2, midiio:outputs(#{backend => Backend})),
            string:find(Full, Name) =/= nomatch
        ],
        ok = midiio_port:retarget(synth, Listed),
        assert_greeted_with([], New),
        ok = midiio:send_many(synth, [hex("903C64"), hex("913E64")]),
        ?await({midi, New, <<16#91, _, _>>, _}),
        unplug(New),
        assert_greeted_with(releases(), plug(Name, Backend))
    end).

notes_are_kept_until_their_release_has_been_written_test() ->
    AfterLoss = fun(Written) ->
        midiio_hanging_notes:after_loss(#{sounding => [{0, 50}], messages => Written}, [{0, 60}])
    end,
    ?assertEqual([{0, 50}, {0, 60}], AfterLoss(3)),
    ?assertEqual([{0, 50}], AfterLoss(4)).
