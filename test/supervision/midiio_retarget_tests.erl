%% Tests changes to a running supervised port: `midiio_port:retarget/2' and `midiio:setopts/2'.
-module(midiio_retarget_tests).
-include("../support/midiio_test.hrl").

-import(midiio_port_tests, [with_ports/3]).

retarget_test_() -> midiio_test:cases(?MODULE).

only() ->
    #{
        a_listed_port_brings_its_backend_case => [loopback],
        a_loss_during_a_move_is_announced_once_case => [loopback],
        a_port_that_has_moved_no_longer_shares_its_old_device_case => [loopback],
        bad_changes_change_nothing_case => [loopback]
    }.

%% Opens a virtual port that stands for a device. `Open' is `open_input' or `open_output'.
device(Open, Name, Backend) ->
    Options =
        case Open of
            open_input -> #{format => full};
            open_output -> #{}
        end,
    {ok, Device} = midiio:Open({virtual, Name}, Options#{backend => Backend}),
    Device.

next_at(Device) -> element(3, ?await({midi, Device, _, _})).

next_event(Name) -> element(3, ?await({midi_event, Name, _})).

crash(Name) ->
    midiio_test:kill(whereis(Name)),
    ?assertEqual(connected, next_event(Name)).

an_output_releases_its_notes_and_its_tracks_follow_it_case(Backend) ->
    Names = [OldName, NewName] = [unique_name(), unique_name()],
    [Old, New] = [device(open_input, Name, Backend) || Name <- Names],
    with_ports(Backend, [#{name => synth, direction => output, target => OldName}], fun() ->
        {ok, Track} = midiio:open_track(synth),
        ok = midiio:send(synth, hex("903C64")),
        ok = midiio:send(Track, hex("913E64")),
        ok = midiio:send_after(Track, 60000, hex("914064")),
        ok = midiio_port:retarget(synth, NewName),
        ?assertEqual([disconnected, connected], [next_event(synth), next_event(synth)]),
        Released = [hex("903C64"), hex("913E64"), hex("803C00"), hex("813E00")],
        ?assertEqual(Released, [next_at(Old) || _ <- Released]),
        ?assertMatch(#{sounding := [], scheduled := 0}, midiio:info(synth)),
        ok = midiio:send(Track, hex("C105")),
        ?assertEqual(hex("C105"), next_at(New)),
        ?assertMatch(#{totals := #{messages := 5, reconnects := 0}}, midiio:info(synth))
    end).

an_input_first_delivers_what_the_old_device_sent_case(Backend) ->
    Names = [OldName, NewName] = [unique_name(), unique_name()],
    [Old, New] = [device(open_output, Name, Backend) || Name <- Names],
    with_ports(Backend, [#{name => keys, direction => input, target => OldName}], fun() ->
        ok = sys:suspend(keys),
        Sent = [numbered_message(N) || N <- lists:seq(1, 1000)],
        Move = retarget_later(keys, NewName),
        ok = midiio:send_many(Old, Sent),
        midiio_test:await_info(keys, messages, 1000),
        ok = sys:resume(keys),
        ?assertEqual(Sent, take_midi(1000)),
        ?assertEqual({midi_event, keys, disconnected}, next_message()),
        ?assertEqual({midi_event, keys, connected}, next_message()),
        ?await({'DOWN', Move, _, _, normal}),
        ok = midiio:send(Old, hex("FA")),
        assert_no_more(New)
    end).

%% Returns when the request is in the mailbox of the suspended port, with a monitor on its sender.
retarget_later(Name, Target) ->
    {_, Monitor} = spawn_monitor(fun() -> ok = midiio_port:retarget(Name, Target) end),
    eventually(fun() ->
        {messages, Mailbox} = process_info(whereis(Name), messages),
        lists:keymember('$gen_call', 1, Mailbox)
    end),
    Monitor.

a_loss_during_a_move_is_announced_once_case(Backend) ->
    [Old, _] = [device(open_input, Name, Backend) || Name <- ["Old", "New"]],
    with_ports(Backend, [#{name => synth, direction => output, target => "Old"}], fun() ->
        ok = sys:suspend(synth),
        Move = retarget_later(synth, "New"),
        ok = midiio:close(Old),
        midiio_test:await_info(synth, connected, false),
        ok = sys:resume(synth),
        ?await({'DOWN', Move, _, _, normal}),
        _ = sys:get_state(synth),
        Events = [Event || {midi_event, synth, Event} <- midiio_test:flush_mailbox()],
        ?assertEqual([disconnected, connected], Events)
    end).

a_new_target_is_awaited_and_lasts_through_a_crash_but_not_a_stop_case(Backend) ->
    [OldName, NewName] = [unique_name(), unique_name()],
    Old = device(open_input, OldName, Backend),
    with_ports(Backend, [#{name => synth, direction => output, target => OldName}], fun() ->
        ok = midiio_port:retarget(whereis(synth), NewName),
        ?assertEqual(disconnected, next_event(synth)),
        ?assertMatch([#{target := NewName, state := disconnected}], midiio_port:list()),
        New = device(open_input, NewName, Backend),
        ?assertEqual(connected, next_event(synth)),
        crash(synth),
        ok = midiio:send(synth, hex("C001")),
        ?assertEqual(hex("C001"), next_at(New)),
        ok = supervisor:terminate_child(midiio_sup, synth),
        {ok, _} = supervisor:restart_child(midiio_sup, synth),
        ok = midiio:send(synth, hex("C002")),
        ?assertEqual(hex("C002"), next_at(Old))
    end).

a_listed_port_brings_its_backend_case(Backend) ->
    Bus = {loopback, self()},
    Device = device(open_input, "Synth", Bus),
    Synth = #{name => synth, direction => output, target => "Synth", max_sysex => 100},
    with_ports(Backend, [Synth], fun() ->
        ok = midiio_port:retarget(synth, midiio:info(Device)),
        ?assertMatch(#{backend := Bus, max_sysex := 100}, midiio:info(synth)),
        ok = midiio_port:retarget(synth, {virtual, "Own"}),
        ?assertMatch(#{backend := Bus, name := <<"Own">>}, midiio:info(synth))
    end).

a_port_that_has_moved_no_longer_shares_its_old_device_case(Backend) ->
    [First, _] = [device(open_input, Name, Backend) || Name <- ["First", "Second"]],
    Ports = [
        #{name => Name, direction => output, target => Target}
     || {Name, Target} <- [{a, "First"}, {b, midiio:info(First)}]
    ],
    with_ports(Backend, Ports, fun() ->
        ?assertEqual([], midiio_claims:competing_claims(b)),
        ok = midiio_port:retarget(a, "Second"),
        ?assertMatch([{holding, #{name := <<"Second">>}}], midiio_claims:competing_claims(b))
    end).

options_last_through_reconnections_and_crashes_case(Backend) ->
    Name = unique_name(),
    with_ports(Backend, [#{name => keys, direction => input, target => Name}], fun() ->
        ok = midiio:setopts(keys, #{decode => true}),
        First = device(open_output, Name, Backend),
        ?assertEqual(connected, next_event(keys)),
        ok = midiio:setopts({keys, node()}, #{channels => [1], sysex => midiio_sysex_universal}),
        Check = fun(Device) ->
            ok = midiio:send_many(Device, [hex("C001"), hex("C102"), hex("F07E7F0901F7")]),
            ?assertEqual({midi, {program_change, 1, 2}}, next_message()),
            ?assertEqual({midi_sysex, keys, {general_midi, 127, on}}, next_message())
        end,
        Check(First),
        ok = midiio:close(First),
        ?assertEqual(disconnected, next_event(keys)),
        Second = device(open_output, Name, Backend),
        ?assertEqual(connected, next_event(keys)),
        Check(Second),
        crash(keys),
        Check(Second)
    end).

bad_changes_change_nothing_case(Backend) ->
    Keys = #{name => keys, direction => input, target => {virtual, "Keys"}},
    with_ports(Backend, [Keys, #{name => synth, direction => output, target => "Keys"}], fun() ->
        Before = midiio_port:list(),
        [
            ?assertError(badarg, midiio:setopts(keys, Options))
         || Options <- [#{active => false}, #{active => 5}, #{decod => true}, #{wire => ump}]
        ],
        [
            ?assertError(badarg, midiio_port:retarget(synth, Target))
         || Target <- [1, "", (midiio:info(synth))#{backend := nothing}]
        ],
        [
            ?assertEqual({error, not_open}, midiio:setopts(Server, #{decode => true}))
         || Server <- [synth, nobody, self(), midiio_sup]
        ],
        ?assertEqual({error, not_open}, midiio_port:retarget(nobody, "Keys")),
        ok = midiio:setopts(keys, #{active => true}),
        ?assertMatch(#{active := Credit} when is_integer(Credit), midiio:info(keys)),
        ?assertEqual(Before, midiio_port:list()),
        assert_no_more(synth)
    end).
