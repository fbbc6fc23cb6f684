%% Tests what watchers and open ports see when devices appear and disappear. Virtual ports act as
%% the devices, so the cases run on every backend that has virtual ports.
-module(midiio_hotplug_tests).
-include("../support/midiio_test.hrl").

conformance_test_() -> midiio_test:cases(?MODULE).

a_watcher_gets_existing_ports_and_then_changes_case(Backend) ->
    Options = #{backend => Backend},
    [Early, Late, Unseen] = [unique_name() || _ <- [1, 2, 3]],
    {ok, _} = midiio:open_input({virtual, Early}, Options),
    ok = midiio:watch(Options),
    ?assertMatch([#{direction := output, backend := Backend}], [
        P
     || {midi_ports, added, #{name := N} = P} <- midiio_test:flush_mailbox(), N =:= Early
    ]),
    {ok, Out} = midiio:open_output({virtual, Late}, Options),
    {_, _, Added} = ?await({midi_ports, added, #{name := Late, direction := input}}),
    ok = midiio:close(Out),
    ?await({midi_ports, removed, Added}),
    ok = midiio:unwatch(Options),
    midiio_test:flush_mailbox(),
    {ok, _} = midiio:open_output({virtual, Unseen}, Options),
    %% Starting another watcher forces a rescan, which notifies every process that still watches.
    midiio_test:run_in_process(fun() -> ok = midiio:watch(Options) end),
    ?assertEqual([], midiio_test:flush_mailbox()).

a_watch_ends_with_its_process_case(Backend) ->
    Before = midiio_usage:settled_handles(),
    {Watcher, ok} = midiio_test:run_in_process(fun() -> midiio:watch(#{backend => Backend}) end),
    exit(Watcher, kill),
    midiio_usage:await_handles(Before).

an_output_reports_a_disconnection_once_case(Backend) ->
    {In, Out} = open_pair(Backend),
    ok = midiio:close(In),
    ?assertEqual({midi_event, Out, disconnected}, next_message()),
    ?assertEqual({error, disconnected}, midiio:send(Out, hex("F8"))),
    ?assertEqual({error, disconnected}, midiio:send_at(Out, now_ns() + 1000000000, hex("F8"))),
    ?assertEqual({error, disconnected}, midiio:drain(Out, 0)),
    ?assertMatch(#{open := true, connected := false}, midiio:info(Out)),
    ok = midiio:close(Out),
    ?assertEqual([], midiio_test:flush_mailbox()).

a_disconnected_input_keeps_its_queued_messages_case(Backend) ->
    Name = unique_name(),
    {ok, Out} = midiio:open_output({virtual, Name}, #{backend => Backend}),
    {ok, In} = midiio:open_input(Name, #{backend => Backend, active => false}),
    ok = midiio:send(Out, hex("803C00")),
    ok = midiio:close(Out),
    %% A new device with the same name, and perhaps the same id, must not revive the connection.
    {ok, _} = midiio:open_output({virtual, Name}, #{backend => Backend}),
    ?assertEqual({midi_event, In, disconnected}, next_message()),
    ?assertMatch({ok, <<16#80, 16#3C, 0>>, _}, midiio:recv(In, 0)),
    ?assertEqual({error, disconnected}, midiio:recv(In, infinity)),
    ok = midiio:close(In),
    ?assertEqual([], midiio_test:flush_mailbox()).
