%% Tests how the command-line tool escapes text, and how it reads the messages that a user types.
-module(midiio_cli_text_tests).
-include("../support/midiio_test.hrl").

unsafe_text_is_escaped_test() ->
    [
        ?assertEqual(Expected, midiio_cli_text:escape(Text))
     || {Text, Expected} <- [
            {<<"\e[2J\r\n\0\d">>, <<"\\x{1B}[2J\\x{D}\\x{A}\\x{0}\\x{7F}">>},
            {<<16#9B/utf8, 16#9B>>, <<"\\x{9B}\\x9B">>},
            {[16#202E, [16#2066], <<16#200F/utf8>>], <<"\\x{202E}\\x{2066}\\x{200F}">>},
            {[16#61C, 16#2028, 16#D800, 16#FFFF], <<"\\x{61C}\\x{2028}\\x{D800}\\x{FFFF}">>},
            %% These are Latin-1, an overlong escape, a surrogate, and a character that is cut off.
            {<<"caf", 16#E9, "s">>, <<"caf\\xE9s">>},
            {hex("C09B EDA080 E98D"), <<"\\xC0\\x9B\\xED\\xA0\\x80\\xE9\\x8D">>},
            {["é", <<"鍵 🎹 C:\\a"/utf8>>], <<"é鍵 🎹 C:\\a"/utf8>>}
        ]
    ].

any_bytes_become_printable_utf8_test() ->
    {Noise, _} = rand:bytes_s(100000, rand:seed_s(exsss, 1)),
    Escaped = midiio_cli_text:escape(Noise),
    ?assertEqual(Escaped, unicode:characters_to_binary(Escaped)),
    ?assertEqual(nomatch, re:run(Escaped, "[\\p{Cc}\\p{Zl}\\p{Zp}]", [unicode])),
    ?assertEqual(Escaped, midiio_cli_text:escape(Escaped)).

xml_and_json_are_escaped_too_test() ->
    Text = <<"<a b='\"'>&\e\\", 16#FF, "z">>,
    ?assertEqual(
        <<"&lt;a b=&apos;&quot;&apos;&gt;&amp;\\x{1B}\\\\xFFz">>, midiio_cli_text:xml(Text)
    ),
    ?assertEqual(
        <<"\"<a b='\\\"'>&\\u001B\\\\", 16#FFFD/utf8, "z\"">>, midiio_cli_text:json(Text)
    ).

shortening_cuts_no_character_or_escape_test() ->
    Piano = <<"🎹"/utf8>>,
    ?assertEqual(binary:copy(Piano, 8), midiio_cli_text:shorten(binary:copy(Piano, 8), 8)),
    ?assertEqual(<<"🎹🎹🎹🎹🎹..."/utf8>>, midiio_cli_text:shorten(binary:copy(Piano, 9), 8)),
    ?assertEqual(<<"ab...">>, midiio_cli_text:shorten(<<"ab\ecd">>, 8)).

parse(Line) -> midiio_cli_parse:try_messages(string:lexemes(Line, " ")).

cc_is_a_word_or_a_status_byte_test() ->
    [
        ?assertEqual({Line, {ok, lists:map(fun midiio_test:hex/1, Messages)}}, {Line, parse(Line)})
     || {Line, Messages} <- [
            {"cc 05", ["CC05"]},
            {"cc 05 cc 06", ["CC05", "CC06"]},
            {"cc 05 90 3c 64", ["CC05", "903C64"]},
            {"cc 1 91 64", ["B05B40"]},
            {"cc 1 91 127 pc 1 5", ["B05B7F", "C005"]},
            {"CC 1 91 64 clock note_off 2 Bb2", ["B05B40", "F8", "812E00"]}
        ]
    ].

an_error_names_the_first_wrong_word_test() ->
    [
        begin
            {error, Text} = parse(Line),
            midiio_test:assert_contains(Text, Expected)
        end
     || {Line, Expected} <- [
            {"cc 1 sustain 127", "a controller is a number from 0 to 127, not 'sustain'"},
            {"cc 1 91 128", "a value is a number from 0 to 127, not '128'"},
            {"cc 1 91", "the VALUE is missing"},
            {"noteon 1 60 100", "'noteon' is not bytes in hex"},
            {"noteon 1 60 100", "did you mean note-on?"},
            {"pc 1 5 noteof 1 C4", "'noteof' is not the name of a message; did you mean note-off?"},
            {"clock 5", "'5' is a number too many"},
            {"note-on 1 H4 200", "not 'H4'"},
            {"note-on 1 A9 1", "not 'A9'"},
            {"note-on 17", "not '17'"},
            {"stop F0 01 F7", "'F0' is hex"},
            {"F8 note-on 1 60 100", "'note-on' is a word"},
            {"144 60 100", "'144' is no byte"},
            {"90,3c,鍵,100", "'鍵' is not bytes"},
            {"90 3c", "'90 3C' is not complete"},
            {"F8 B0 07 01 90 F8 3c 80 3c 00", "'90 3C' is not complete"},
            {"90 3c 64 3e", "'90 3C 64 3E' is not complete"},
            {"F0 01 90 3c 64", "'F0 01' is not complete"},
            {"F6 01", "'F6 01' is too long"},
            {"F0 01 F7 02", "02 is a data byte"},
            {"90 F9 3c 64", "no MIDI message begins with F9"},
            {",", "nothing to send"}
        ]
    ].

every_form_in_the_help_can_be_sent_test() ->
    Forms = [unicode:characters_to_list(Form) || ["  ", Form] <- midiio_cli_parse:help()],
    ?assert(lists:member("cc CHANNEL CONTROLLER VALUE", Forms)),
    [
        ?assertMatch({ok, [_]}, parse(re:replace(Form, "[][A-Z]+", "1", [global, {return, list}])))
     || Form <- Forms
    ].
