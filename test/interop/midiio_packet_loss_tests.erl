%% Sends between two hosts that each drop a share of the datagrams that arrive.
-module(midiio_packet_loss_tests).

-include("../support/midiio_test.hrl").

-import(midiio_hosts, [start_vm/1, on/2]).

-define(SONG_MESSAGES, 20000).
-define(PACKETS, 100000).

all_test_() -> midiio_hosts:cases(?MODULE, [rtpmidi, netmidi2]).

only() -> #{song_ends_in_same_state_case => [rtpmidi], packets_arrive_exactly_case => [netmidi2]}.

%% The song is sent in parts, and the states are compared after each, while notes are sounding.
song_ends_in_same_state_case(Backend) ->
    {Hosts, Sender, Receiver} = lossy_session(#{backend => Backend}, 15),
    _ = rand:seed(exsss, 1),
    PlayPart = fun(_, {State, Heard}) ->
        {Part, NewState} =
            lists:mapfoldl(fun next_in_song/2, State, lists:seq(1, ?SONG_MESSAGES div 10)),
        send_all(Sender, Part),
        {Received, Reported} = on(Receiver, fun() -> receive_until(NewState, State, [], 0) end),
        %% A journal can't restore a message that a later one has replaced, so that is reported.
        IsExact = lists:sort(Received) =:= lists:sort(Part),
        {NewState, [{IsExact, Reported} | Heard]}
    end,
    {_, Parts} = lists:foldl(PlayPart, {#{}, []}, lists:seq(1, 10)),
    ?assertEqual([], [Part || {false, 0} = Part <- Parts]),
    #{lost := Lost, recovered := Recovered} = peer_of(Receiver),
    ?assert(Recovered > 0),
    ?assertEqual(Lost - Recovered, lists:sum([Reported || {_, Reported} <- Parts])),
    assert_dropped(Hosts).

packets_arrive_exactly_case(Backend) ->
    {Hosts, Sender, Receiver} = lossy_session(#{backend => Backend}, 10),
    Messages = fun() -> lists:map(fun midiio_test:numbered_message/1, lists:seq(1, ?PACKETS)) end,
    send_all(Sender, Messages()),
    ?assert(on(Receiver, fun() -> take_midi(?PACKETS) =:= Messages() end)),
    on(Sender, fun() -> midiio:send(get(out), <<16#F3, 99>>) end),
    ?assertEqual([<<16#F3, 99>>], on(Receiver, fun() -> take_midi(1) end)),
    ?assertMatch(#{lost := Count, recovered := Count} when Count > 0, peer_of(Receiver)),
    assert_dropped(Hosts).

%% The loss begins once the session stands, because all invitations of one call could be lost.
lossy_session(Options, Percent) ->
    {A, B} = midiio_hosts:pair(),
    {Receiver, Sender} = {start_vm(A), start_vm(B)},
    ListenerOptions = Options#{allow => local_network, max_queue => 2 * ?PACKETS},
    Target = midiio_hosts:address("10.0.0.1", midiio_hosts:listen(Receiver, "In", ListenerOptions)),
    on(Sender, fun() ->
        {ok, Out} = midiio:open_output(Target, Options#{send_timeout => ?TIMEOUT}),
        put(out, Out)
    end),
    on(Receiver, fun() -> ?await({midi_event, _, {peer_joined, _}}) end),
    Match = ["meta l4proto udp numgen random mod 100 < ", integer_to_list(Percent)],
    [midiio_hosts:add_rule(Host, "loss", "input", Match, "drop") || Host <- [A, B]],
    {[A, B], Sender, Receiver}.

send_all(Sender, Messages) ->
    on(Sender, fun() ->
        lists:foreach(fun(Message) -> ok = midiio:send(get(out), Message) end, Messages),
        ok = midiio:drain(get(out), ?TIMEOUT)
    end).

peer_of(Receiver) -> on(Receiver, fun() -> hd(maps:get(peers, midiio:info(get("In")))) end).

assert_dropped(Hosts) -> [?assert(midiio_hosts:count(Host, "loss") > 0) || Host <- Hosts].

%% Returns a random message, and the state after it. A part ends with a message that occurs nowhere
%% else, so its final state is not reached early.
next_in_song(N, State) when N =:= ?SONG_MESSAGES div 10 ->
    Message = <<16#CF, (maps:get({program, 15}, State, 0) + 1)>>,
    {Message, play(Message, State)};
next_in_song(_, State) ->
    {Channel, Key, Value} = {rand:uniform(8) - 1, 47 + rand:uniform(24), rand:uniform(127)},
    Message =
        case rand:uniform(20) of
            1 -> <<12:4, Channel:4, Value>>;
            2 -> <<11:4, Channel:4, 64, (127 * (Value rem 2))>>;
            N when N =< 5 -> <<11:4, Channel:4, (element(N - 2, {1, 7, 11})), Value>>;
            N when N =< 7 -> <<14:4, Channel:4, Key, Value>>;
            _ when is_map_key({note, Channel, Key}, State) -> <<8:4, Channel:4, Key, 64>>;
            _ -> <<9:4, Channel:4, Key, Value>>
        end,
    {Message, play(Message, State)}.

play(<<8:4, Channel:4, Key, _>>, State) -> maps:remove({note, Channel, Key}, State);
play(<<9:4, Channel:4, Key, Velocity>>, State) -> State#{{note, Channel, Key} => Velocity};
play(<<11:4, Channel:4, Number, Value>>, State) -> State#{{controller, Channel, Number} => Value};
play(<<12:4, Channel:4, Program>>, State) -> State#{{program, Channel} => Program};
play(<<14:4, Channel:4, Bend:16>>, State) -> State#{{bend, Channel} => Bend}.

%% Returns the messages that lead to the wanted state, and the count of packets reported as lost.
%% A report may follow the repair, so this also waits until the reports cover the peer's count.
receive_until(Wanted, State, Received, Reported) ->
    Total = Reported + reported_earlier(),
    case State =:= Wanted andalso maps:get(peers, midiio:info(get("In"))) of
        [#{lost := Lost, recovered := Recovered}] when Lost - Recovered =:= Total ->
            put(reported, Total),
            {Received, Reported};
        _ ->
            receive
                {midi, Message} ->
                    receive_until(Wanted, play(Message, State), [Message | Received], Reported);
                {midi_event, _, {dropped, packet_lost, Count}} ->
                    receive_until(Wanted, State, Received, Reported + Count)
            after ?TIMEOUT ->
                error({missing, maps:to_list(Wanted) -- maps:to_list(State), reported, Total})
            end
    end.

reported_earlier() ->
    case get(reported) of
        undefined -> 0;
        Count -> Count
    end.
