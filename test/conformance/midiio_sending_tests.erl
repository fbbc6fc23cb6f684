%% Tests outputs on every backend: what is sent arrives unchanged and in order, invalid messages are
%% refused, SysEx is paced, and a full queue applies back-pressure.
-module(midiio_sending_tests).
-include("../support/midiio_test.hrl").

conformance_test_() -> midiio_test:cases(?MODULE).

one_of_each() ->
    Text =
        "803C40 903C00 9F7F7F A10001 B0077F C305 D441 E00000 E50140 EF7F7F "
        "F135 F2017F F37F F6 F8 FA FB FC FE FF F0F7 F07E7F0601F7",
    [hex(Word) || Word <- string:lexemes(Text, " ")].

every_message_reaches_a_virtual_input_case(Backend) ->
    {_, Out} = open_pair(Backend),
    [ok = midiio:send(Out, Message) || Message <- one_of_each()],
    ?assertEqual(one_of_each(), take_midi(length(one_of_each()))),
    ok = midiio:send(Out, [16#90, [<<60>>], 100]),
    ?assertEqual([hex("903C64")], take_midi(1)).

a_virtual_output_reaches_every_listener_case(Backend) ->
    Name = unique_name(),
    {ok, Out} = midiio:open_output({virtual, Name}, #{backend => Backend}),
    ok = midiio:send(Out, hex("B00100")),
    ok = midiio:drain(Out, ?TIMEOUT),
    Ins = [
        element(2, {ok, _} = midiio:open_input(Name, #{backend => Backend, active => false}))
     || _ <- [1, 2, 3]
    ],
    Sent = one_of_each() ++ [sysex(3000) | [numbered_message(N) || N <- lists:seq(1, 2000)]],
    ok = midiio:send_many(Out, Sent),
    [
        ?assertEqual(Sent, [element(2, {ok, _, _} = midiio:recv(In, ?TIMEOUT)) || _ <- Sent])
     || In <- Ins
    ].

bad_messages_are_refused_and_send_nothing_case(Backend) ->
    {In, Out} = open_pair(Backend, #{}, #{max_sysex => 10}),
    Malformed =
        ["", "3C40", "903C", "903C64803C00", "903C80", "F001", "F001F802F7", "F8F8", "C00102"],
    [?assertError(badarg, midiio:send(Out, hex(Bytes))) || Bytes <- Malformed],
    [?assertError(badarg, midiio:send(Out, Term)) || Term <- [note, [300], <<1:4>>]],
    [
        ?assertEqual({error, {unsupported_status, B}}, midiio:send(Out, <<B>>))
     || B <- [16#F4, 16#F5, 16#F7, 16#F9, 16#FD]
    ],
    [?assertEqual({error, {too_large, 10}}, midiio:send(Out, sysex(Size))) || Size <- [11, 100000]],
    ?assertEqual({error, not_open}, midiio:send(In, hex("F8"))),
    ok = midiio:send(Out, sysex(10)),
    ?assertEqual([sysex(10)], take_midi(1)),
    ?assertMatch(#{messages := 1, bytes := 10, drops := 0}, midiio:info(In)).

send_many_checks_all_before_it_sends_case(Backend) ->
    {_, Out} = open_pair(Backend, #{}, #{max_sysex => 10}),
    [
        begin
            Good = lists:duplicate(Count, hex("F8")),
            ?assertError(badarg, midiio:send_many(Out, Good ++ [hex("903C")])),
            ?assertError(badarg, midiio:send_many(Out, Good ++ [{note_on, 0, 60, 128}])),
            ?assertError(badarg, midiio:send_many(Out, Good ++ [{note_on, 0, 60, 1000}])),
            ?assertError(badarg, midiio:send_many(Out, Good ++ improper)),
            ?assertEqual(
                {error, {unsupported_status, 16#F4}}, midiio:send_many(Out, Good ++ [hex("F4")])
            ),
            ?assertEqual({error, {too_large, 10}}, midiio:send_many(Out, Good ++ [sysex(11)]))
        end
     || Count <- [1, 256, 1000]
    ],
    ok = midiio:send_many(Out, []),
    assert_no_more(Out).

send_many_takes_every_form_at_every_position_case(Backend) ->
    {_, Out} = open_pair(Backend),
    Forms = [{{program_change, 0, 5}, hex("C005")}, {[16#C0, 6], hex("C006")}],
    [
        begin
            Notes = [numbered_message(N) || N <- lists:seq(1, Before)],
            ok = midiio:send_many(Out, Notes ++ [Given, numbered_message(0)]),
            ?assertEqual(Notes ++ [Bytes, numbered_message(0)], take_midi(Before + 2))
        end
     || Before <- [0, 254, 255, 256], {Given, Bytes} <- [{sysex(5), sysex(5)} | Forms]
    ].

a_burst_arrives_whole_case(Backend) ->
    {In, Out} = open_pair(Backend),
    Burst = [numbered_message(N) || N <- lists:seq(1, 100000)],
    [ok = midiio:send(Out, Message) || Message <- Burst],
    ?assert(Burst =:= take_midi(100000)),
    ok = midiio:drain(Out, ?TIMEOUT),
    [
        ?assertMatch(#{messages := 100000, bytes := 300000, drops := 0}, midiio:info(Port))
     || Port <- [In, Out]
    ].

eight_senders_each_keep_their_order_case(Backend) ->
    {_, Out} = open_pair(Backend),
    eight_senders(lists:duplicate(8, Out), 12500).

%% JACK has no back-pressure, so there each burst must fit in the input's ring buffer.
eight_outputs_share_one_receiver_case(Backend) ->
    {_, Out} = open_pair(Backend),
    Outs = [Out | [open_another(Out, #{}) || _ <- lists:seq(2, 8)]],
    Bursts = maps:get(Backend, #{jack => 4}, 1),
    [eight_senders(Outs, 12500 div Bursts) || _ <- lists:seq(1, Bursts)].

eight_senders(Outs, Each) ->
    MessagesOf =
        fun(Sender) -> [numbered_message(Sender bsl 14 + N) || N <- lists:seq(1, Each)] end,
    [
        spawn_link(fun() -> [ok = midiio:send(Out, M) || M <- MessagesOf(Sender)] end)
     || {Sender, Out} <- lists:enumerate(Outs)
    ],
    BySender =
        maps:groups_from_list(fun(<<_:4, Sender:4, _:16>>) -> Sender end, take_midi(8 * Each)),
    ?assert(
        BySender =:= maps:from_list([{Sender, MessagesOf(Sender)} || Sender <- lists:seq(1, 8)])
    ).

sysex_of_any_size_arrives_whole_case(Backend) ->
    {_, Out} = open_pair(Backend),
    Sizes = [31, 32, 33, 64, 255, 256, 257, 4096, 8000, 16384, 16385, 65536, 1 bsl 20],
    Sent = lists:append([[sysex(Size), hex("F8")] || Size <- Sizes]),
    ok = midiio:send_many(Out, Sent),
    ?assert(Sent =:= take_midi(length(Sent))).

paced_sysex_takes_its_time_and_only_real_time_passes_case(Backend) ->
    {_, Out} = open_pair(Backend, #{}, #{sysex_rate => 2000}),
    Start = now_ns(),
    ok = midiio:send_many(Out, [sysex(2000), hex("903C64"), hex("F8"), hex("F20001"), hex("FB")]),
    eventually(fun() -> maps:get(sysex_progress, midiio:info(Out)) > {0, 2000} end),
    ?assertMatch({_, 2000}, maps:get(sysex_progress, midiio:info(Out))),
    ?assertEqual([hex("F8"), sysex(2000), hex("903C64"), hex("F20001"), hex("FB")], take_midi(5)),
    ?assert(now_ns() - Start > 950000000),
    ?assertMatch(#{sysex_progress := none}, midiio:info(Out)).

%% A blocked sender is woken when 1,024 messages have been written. Those are all SysEx here,
%% because the time spent on short messages does count towards the time-out.
a_progressing_sysex_does_not_time_a_sender_out_case(Backend) ->
    {_, Out} = open_pair(Backend, #{}, #{sysex_rate => 2000, send_timeout => 500}),
    Paced = [sysex(2400) | lists:duplicate(1024, hex("F0F7"))],
    Sent = Paced ++ [numbered_message(N) || N <- lists:seq(1, 7200)],
    [ok = midiio:send(Out, Message) || Message <- Sent],
    ?assert(Sent =:= take_midi(length(Sent))).

a_progressing_sysex_outlasts_linger_case(Backend) ->
    {_, Out} = open_pair(Backend, #{}, #{sysex_rate => 1000, linger => 500}),
    Sent = [sysex(1200), hex("A00102")],
    ok = midiio:send_many(Out, Sent),
    ok = midiio:close(Out),
    ?assertEqual(Sent, take_midi(2)).

a_full_queue_makes_the_sender_wait_but_lets_clock_in_case(Backend) ->
    {_, Out} = open_pair(Backend, #{}, #{sysex_rate => 100, send_timeout => 0, linger => 0}),
    ok = midiio:send(Out, sysex(100000)),
    Results = [midiio:send(Out, numbered_message(N)) || N <- lists:seq(1, 8192)],
    ?assertEqual(lists:duplicate(8191, ok) ++ [{error, timeout}], Results),
    ?assertEqual(ok, midiio:send(Out, hex("F8"))),
    ?assertEqual({error, timeout}, midiio:drain(Out, 0)),
    eventually(fun() -> maps:get(messages, midiio:info(Out)) =:= 1 end),
    ok = midiio:close(Out),
    ?await({midi_event, Out, {dropped, send_failed, Count}}, Count >= 8192).

a_gap_follows_each_sysex_and_only_real_time_passes_case(Backend) ->
    {In, Out} = open_pair(Backend, #{format => full}, #{sysex_gap => 300}),
    Start = now_ns(),
    ok = midiio:send_many(Out, [sysex(10), sysex(11), hex("903C64"), hex("F8")]),
    ?assertMatch(#{backlog := Backlog} when Backlog > 0, midiio:info(Out)),
    [
        ?assertMatch({midi, In, Message, At} when At >= Start + Ms * 1000000, next_message())
     || {Message, Ms} <- [{sysex(10), -1}, {hex("F8"), -1}, {sysex(11), 299}, {hex("903C64"), 599}]
    ].
