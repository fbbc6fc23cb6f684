-module(midiio_error_tests).
-include("../support/midiio_test.hrl").

badarg_says_what_is_wrong_test() ->
    {In, Out} = pair(loopback),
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

every_reason_has_words_test() ->
    Numbered = [
        unsupported_status, too_large, no_status, wrong_length, bad_data_byte, unterminated_sysex,
        stray_byte, bad_hex, truncated
    ],
    Losses = [
        queue_full, overrun, sysex_aborted, sysex_timeout, sysex_too_large, sysex_orphan,
        sysex_evicted, malformed, receiver_stalled, send_failed, untranslatable, incomplete,
        other_group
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
        ?assertNot(lists:member(<<"Mine">>, midiio_test:names(outputs, loopback))),
        midiio:close(In)
    after
        application:unset_env(midiio, backend)
    end.
