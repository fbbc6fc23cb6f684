%% Tests SysEx requests and dumps against a fake synth on `loopback', including replies that are
%% slow or incomplete. It also tests recovering messages from damaged .syx files.
-module(midiio_collect_tests).
-include("../support/midiio_test.hrl").

%% Starts a fake synth, which answers the first request with these messages at the speed of a MIDI
%% cable. Returns an output to it and an input from it.
start_synth(Replies, InOptions) ->
    {In, FromSynth} = open_pair(loopback, InOptions, #{sysex_rate => 3125}),
    Name = unique_name(),
    Test = self(),
    spawn_link(fun() ->
        Test ! midiio:open_input({virtual, Name}, #{backend => loopback}),
        _ = take_midi(1),
        ok = midiio:send_many(FromSynth, Replies)
    end),
    {ok, _} = ?await({ok, _}),
    {ok, Out} = midiio:open_output(Name, #{backend => loopback}),
    {Out, In}.

collect(Replies, Options) -> collect(Replies, Options, #{}).

collect(Replies, Options, InOptions) ->
    {Out, In} = start_synth(Replies, InOptions),
    midiio_sysex:collect(Out, In, {sysex, <<1>>}, <<16#F0>>, Options).

collect_test_() ->
    Dump = [sysex(14), sysex(3004), sysex(15)],
    Short = [sysex(14), sysex(15)],
    lists:map(fun midiio_test:isolate/1, [
        ?_assertEqual({ok, Dump}, collect(Dump, #{idle => 400})),
        ?_assertEqual({ok, Dump}, collect(Dump ++ Short, #{count => 3, idle => 400})),
        ?_assertEqual({error, {incomplete, Short}}, collect(Short, #{count => 3, idle => 400})),
        ?_assertEqual(
            {error, {incomplete, Short}}, collect(Dump, #{idle => 1500}, #{max_sysex => 100})
        ),
        ?_assertEqual({error, timeout}, collect([], #{timeout => 10}))
    ]).

a_reply_that_stalls_makes_a_dump_incomplete_test() ->
    {In, Out} = open_pair(loopback, #{}, #{wire => ump}),
    Stalled = hex("30160102 03040506"),
    ok = midiio:send_ump(Out, Stalled),
    {ok, Other} = midiio:open_output(midiio:info(In)),
    ?assertEqual(
        {error, {incomplete, [sysex(9)]}},
        midiio_sysex:collect(Other, In, sysex(9), <<16#F0>>, #{idle => 50})
    ).

a_request_waits_while_its_reply_is_coming_test() ->
    {Out, In} = start_synth([sysex(3004)], #{}),
    ?assertEqual({ok, sysex(3004)}, midiio_sysex:request(Out, In, hex("F8"), <<16#F0>>, 400)).

an_identity_may_lack_its_device_byte_test() ->
    {Out, In} = start_synth([hex("F0 7E 06 02 3E 0E 00 0B 00 31 2E 30 30 F7")], #{}),
    Identity =
        #{device => 127, manufacturer => <<16#3E>>, family => 14, model => 11,
            version => <<"1.00">>},
    ?assertEqual({ok, Identity}, midiio_sysex:identify(Out, In, ?TIMEOUT)).

%% Salvages a file with these contents, and checks that `read_file/1' fails on the first damage.
salvage(Contents) ->
    Path = filename:join(midiio_test:scratch_dir(), "bank.syx"),
    ok = file:write_file(Path, Contents),
    {ok, Messages, Damage} = midiio_sysex:salvage_file(Path),
    Strict =
        case Damage of
            [] -> {ok, Messages};
            [First | _] -> {error, First}
        end,
    ?assertEqual(Strict, midiio_sysex:read_file(Path)),
    {Messages, Damage}.

real_world_files_are_salvaged_test() ->
    [A, B] = Both = [hex("F001F7"), hex("F00203F7")],
    Track = [{0, {sysex, <<1>>}}, {1, {note_on, 0, 1, 1}}, {2, {sysex, <<2, 3>>}}],
    [
        ?assertEqual({Both, []}, salvage(Contents))
     || Contents <- [
            [A, 0, 0, "\r\n", 16#F7, B, 16#1A, 0],
            hex("FE F0 F8 01 F7 F8 F0 02 FE 03 F7"),
            [binary:copy(<<"Bank", 0, 200, 1, 2>>, 16), A, B],
            "# bank F0\nF0 01 F7 // first\r\nF0 02 03 F7 #",
            midiio_file:encode(#{format => 0, division => 96, tracks => [Track]})
        ]
    ],
    ?assertEqual({Both, [{bad_data_byte, 5}]}, salvage([A, hex("F0 01 80 F7"), B])),
    ?assertEqual({Both, [{stray_byte, 3}]}, salvage([A, hex("C0 05"), B])),
    ?assertEqual({[A], [{unterminated_sysex, 3}]}, salvage([A, hex("F0 02")])),
    ?assertEqual({[], [{no_sysex, 0}]}, salvage(binary:copy(<<99, 0, 12, 31>>, 1024))).
