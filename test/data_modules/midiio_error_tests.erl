%% Tests the text of errors: the explanations of `badarg', `midiio:format_error/1,2' and log
%% messages. It also tests the `backend' setting. It needs only the `loopback' backend.
-module(midiio_error_tests).
-include("../support/midiio_test.hrl").

badarg_says_what_is_wrong_test() ->
    {In, Out} = open_pair(loopback),
    [
        midiio_test:assert_contains(midiio_test:badarg_text(Call), Text)
     || {Call, Text} <- [
            {fun() -> midiio:send(Out, hex("903C")) end, "status 90 is exactly 3"},
            {fun() -> midiio:send(Out, hex("F00180F7")) end, "offset 2 is above 7F"},
            {fun() -> midiio:send(make_ref(), hex("F8")) end, "not a port"},
            {fun() -> midiio:send("synth", hex("F8")) end, "not a port"},
            {fun() -> midiio:send_at(Out, 1.5, hex("F8")) end, "monotonic_time"},
            {
                fun() -> midiio:open_input("x", #{activ => true}) end,
                "unknown option activ; the options here are active,"
            },
            {fun() -> midiio:open_output("x", #{active => true}) end, "unknown option active"},
            {fun() -> midiio:open_output("x", [linger]) end, "options are a map"},
            {fun() -> midiio:inputs(#{backend => oss}) end, "alsa or jack or midir or loopback"},
            {fun() -> midiio:setopts(In, #{channels => [16]}) end, "in 0..15"},
            {fun() -> midiio:setopts(In, #{sysex => no_such_module}) end, "exports decode/1"},
            {fun() -> midiio:recv(In, -1) end, "time-out"},
            {
                fun() -> midiio_message:encode({note_on, 16, 60, 1}) end,
                "the channel must be in 0..15"
            },
            {
                fun() -> midiio_message:encode({note_on, 0, 300, 1}) end,
                "the note must be in 0..127"
            },
            {fun() -> midiio_message:encode({clock}) end, "not a known message"},
            {
                fun() -> midiio_ump:encode({midi2, 0, {note_on, 0, 1, 65536, 0, 0}}) end,
                "velocity must be in 0..65535"
            }
        ]
    ].

an_unknown_option_is_explained_test() ->
    Input = #{name => keys, direction => input, target => "Keys"},
    Output = Input#{direction := output},
    Player = #{song => {file, "song.mid"}, output => synth},
    Explain = fun(Module, Spec) ->
        midiio_test:badarg_text(fun() -> Module:child_spec(Spec) end)
    end,
    [
        midiio_test:assert_contains(Explain(Module, Spec), Text)
     || {Module, Spec, Texts} <- [
            {midiio_clock, #{outputs => [synth]}, ["option outputs;", " input,", " output,"]},
            {midiio_clock, #{input => keys, output => synth}, ["an input or an output, not both"]},
            {midiio_player, Player#{outputs => []}, [" output,", " song,", " transpose"]},
            {midiio_recorder, #{inputs => [keys], input => keys}, [" inputs,"]},
            {midiio_port, Input#{nam => x}, [" direction,", " name,", " target,", " wire"]},
            {midiio_port, Output#{decode => true}, ["decode, which is only for inputs;", " wire"]},
            {midiio_port, Input#{linger => 0}, ["only for outputs;"]},
            {midiio_port, Input#{release_on_reconnect => true}, ["only for supervised outputs;"]},
            {midiio_port, Output#{release_on_reconnect => 1}, ["must be true or false"]}
        ],
        Text <- Texts
    ].

badarg_blames_the_right_argument_test() ->
    {In, Out} = open_pair(loopback),
    [
        midiio_test:assert_contains(midiio_test:badarg_text(Call), Text)
     || {Call, Text} <- [
            {fun() -> midiio:send(make_ref(), clock) end, "argument 1: not a port"},
            {fun() -> midiio:send(Out, [16#90, 60]) end, "argument 2: "},
            {fun() -> midiio:send(nobody, hex("90")) end, "argument 2: "},
            {fun() ->
                midiio:send(Out, {note_off, 0, 60}) end, "{note_off, Channel, Note, Velocity}"},
            {fun() -> midiio:send(Out, {note_on, 0, 60, 50.0}) end, "an integer"},
            {fun() -> midiio:send_many(Out, [clock, [1]]) end, "argument 2: "},
            {fun() -> midiio:send_at(Out, 1.5, clock) end, "argument 2: a time"},
            {fun() -> midiio:send_after(Out, 1, [1]) end, "argument 3: "},
            {fun() -> midiio:open_input(5, #{}) end, "argument 1: a target"},
            {fun() -> midiio:open_input("x", #{client_name => 5}) end, "argument 2: a name"},
            {fun() -> midiio:setopts(In, #{decode => 1}) end, "argument 2: the option decode"},
            {fun() -> midiio:controlling_process(In, x) end, "argument 2: an owner"},
            {fun() -> midiio_sysex:request(Out, In, clock, [1], 0) end, "argument 4: a pattern"},
            {fun() -> midiio_sysex:request(Out, In, [1], [240], 0) end, "argument 3: "},
            {fun() -> midiio_sysex:write_file("x", [clock]) end, "argument 2: a .syx"},
            {fun() -> midiio_ump:sysex8(0, 256, <<>>) end, "argument 2: the stream_id"},
            {fun() -> midiio_stream:feed(<<>>, x) end, "argument 2: not a stream"}
        ]
    ].

a_port_that_was_lost_can_be_found_and_closed_test() ->
    Options = #{backend => {loopback, ?FUNCTION_NAME}},
    Before = midiio:opened(),
    [{ok, _} = midiio:open_input({virtual, "Twice"}, Options) || _ <- [1, 2]],
    {error, {ambiguous, _} = Reason} = midiio:open_output("Twice", Options),
    midiio_test:assert_contains(midiio:format_error(Reason, {output, "Twice", Options}),
        "opened/0"),
    [_, _] = [midiio:close(Port) || Port <- midiio:opened() -- Before],
    ?assertEqual({ok, []}, midiio:outputs(Options)).

recv_on_an_active_input_is_logged_test() ->
    {In, _} = open_pair(loopback),
    midiio_test:with_log(fun() ->
        {error, timeout} = midiio:recv(In, 1),
        midiio_test:assert_contains(element(2, ?await({logged, _})), "active")
    end).

every_reason_has_a_distinct_text_test() ->
    Numbered = [
        unsupported_status, too_large, no_status, wrong_length, bad_data_byte, unterminated_sysex,
        stray_byte, bad_hex, truncated, no_sysex, not_midi, bad_header, bad_length, missing_status,
        song_too_large, cut_short, wrong_track_length, wrong_track_count, missing_end,
        skipped_bytes,
        stray_message, unsendable
    ],
    Losses = [
        queue_full, overrun, sysex_aborted, sysex_timeout, sysex_too_large, sysex_orphan,
        sysex_evicted, malformed, receiver_stalled, send_failed, untranslatable, incomplete,
        other_group,
        packet_lost
    ],
    Reasons =
        [
            not_open, disconnected, timeout, schedule_full, not_owner, noproc, empty, enoent,
            {not_found, []}
        ] ++
            [{Kind, <<"text">>} || Kind <- [backend_unavailable, open_failed, bad_reply]] ++
            [{Kind, [<<"鍵"/utf8>>]} || Kind <- [not_found, ambiguous]] ++
            [{Kind, 5} || Kind <- Numbered] ++ [{dropped, Why, 1} || Why <- Losses],
    Texts = [midiio:format_error(Reason) || Reason <- Reasons],
    ?assertEqual([], [Text || "unknown" ++ _ = Text <- Texts]),
    ?assertEqual(length(Reasons), length(lists:usort(Texts))),
    ?assertEqual(
        "no such port; there are: \"鍵\", \"a\\eb\"",
        midiio:format_error({not_found, [<<"鍵"/utf8>>, <<"a\eb">>]})
    ),
    ?assertEqual("unknown error: {what}", midiio:format_error({what})).

the_backend_setting_is_the_default_test() ->
    _ = application:load(midiio),
    ok = application:set_env(midiio, backend, {loopback, ?FUNCTION_NAME}),
    try
        {ok, In} = midiio:open_input({virtual, "Mine"}),
        ?assertMatch(
            {ok, [#{name := <<"Mine">>, backend := {loopback, ?FUNCTION_NAME}}]}, midiio:outputs()
        ),
        ?assertNot(lists:member(<<"Mine">>, midiio_test:port_names(outputs, loopback))),
        midiio:close(In)
    after
        application:unset_env(midiio, backend)
    end.
