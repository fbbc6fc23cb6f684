%% Tests encoding and decoding universal SysEx messages, and reading and writing .syx files. It
%% needs no MIDI system.
-module(midiio_sysex_tests).
-include("../support/midiio_test.hrl").

each_universal_message_has_its_bytes_test() ->
    Identity = #{family => 130, model => 3, version => <<0, 1, 0, 0>>},
    [
        ?assertEqual({hex(Bytes), {ok, Message}}, {
            midiio_sysex_universal:encode(Message), midiio_sysex_universal:decode(hex(Bytes))
        })
     || {Message, Bytes} <- [
            {{identity_request, 127}, "F07E7F0601F7"},
            {
                {identity_reply, 16, Identity#{manufacturer => <<16#41>>}},
                "F07E100602 41 0201 0300 00010000 F7"
            },
            {
                {identity_reply, 0, Identity#{manufacturer => <<0, 16#20, 16#33>>}},
                "F07E000602 002033 0201 0300 00010000 F7"
            },
            {{general_midi, 127, on}, "F07E7F0901F7"},
            {{general_midi, 127, off}, "F07E7F0902F7"},
            {{master_volume, 127, 16257}, "F07F7F0401017FF7"},
            {{mmc, 127, stop}, "F07F7F0601F7"},
            {{mmc, 1, pause}, "F07F010609F7"},
            {{mtc_full_frame, 127, fps25, 1, 2, 3, 24}, "F07F7F0101 21020318 F7"}
        ]
    ],
    [
        ?assertEqual(nomatch, midiio_sysex_universal:decode(hex(B)))
     || B <- ["", "F8", "F04110F7", "F07E7F060100F7", "F07F7F0101 21020319 F7"]
    ],
    ?assertError(
        badarg, midiio_sysex_universal:encode({identity_reply, 0, Identity#{manufacturer => <<0>>}})
    ).

read(Contents) ->
    Path = filename:join(midiio_test:scratch_dir(), "bank.syx"),
    ok = file:write_file(Path, Contents),
    midiio_sysex:read_file(Path).

binary_and_text_files_are_read_test() ->
    Text = "0xF0, 0x7e, 0x01, 0xF7\r\nf0 02 f7\r\n",
    Utf16 = [
        [
            unicode:encoding_to_bom({utf16, Endianness}),
            unicode:characters_to_binary(Text, utf8, {utf16, Endianness})
        ]
     || Endianness <- [little, big]
    ],
    Forms = [hex("F07E01F7F002F7"), Text, "F07E01F7F002F7", [16#EF, 16#BB, 16#BF, Text] | Utf16],
    [?assertEqual({ok, [hex("F07E01F7"), hex("F002F7")]}, read(Form)) || Form <- Forms],
    ?assertEqual({ok, []}, read("")).

damage_has_an_offset_test() ->
    ?assertEqual({error, {unterminated_sysex, 3}}, read(hex("F001F7F002"))),
    ?assertEqual({error, {bad_data_byte, 6}}, read("F0 01 90 F7")),
    ?assertEqual({error, {bad_hex, 4}}, read("F0 0O F7")),
    ?assertEqual({error, {stray_byte, 3}}, read(hex("F001F702"))),
    ?assertEqual({error, enoent}, midiio_sysex:read_file("no such file")).

a_bad_write_leaves_the_old_file_test() ->
    Dir = midiio_test:scratch_dir(),
    Path = filename:join(Dir, "bank.syx"),
    Bank = [sysex(10), sysex(100000)],
    ok = midiio_sysex:write_file(Path, Bank),
    [
        ?assertError(badarg, midiio_sysex:write_file(Path, [sysex(10), hex(Bad)]))
     || Bad <- ["F001", "903C64", "F4"]
    ],
    ?assertEqual(
        {error, enoent}, midiio_sysex:write_file(filename:join([Dir, "no", "folder"]), Bank)
    ),
    ?assertEqual({ok, iolist_to_binary(Bank)}, file:read_file(Path)),
    ?assertEqual({ok, Bank}, midiio_sysex:read_file(Path)),
    ?assertEqual({ok, ["bank.syx"]}, file:list_dir(Dir)).

a_symlink_is_followed_and_its_file_is_replaced_atomically_test() ->
    Dir = midiio_test:scratch_dir(),
    [Path, Old, Link, Loop] = [filename:join(Dir, Name) || Name <- ["bank", "old", "link", "loop"]],
    ok = midiio_sysex:write_file(Path, [sysex(10)]),
    %% The hard link would show the new contents if the file were written in place.
    ok = file:make_link(Path, Old),
    ok = file:make_symlink("bank", Link),
    ok = midiio_sysex:write_file(Link, [sysex(20)]),
    ?assertEqual({ok, "bank"}, file:read_link(Link)),
    ?assertEqual([{ok, sysex(20)}, {ok, sysex(10)}], [file:read_file(F) || F <- [Path, Old]]),
    ok = file:make_symlink("loop", Loop),
    ?assertEqual({error, eloop}, midiio_sysex:write_file(Loop, [sysex(10)])).

salvaging_lists_1000_faults_and_keeps_every_message_test() ->
    Path = filename:join(midiio_test:scratch_dir(), "damaged.syx"),
    ok = file:write_file(Path, binary:copy(hex("F001 F002F7"), 1001)),
    {ok, Messages, Damage} = midiio_sysex:salvage_file(Path),
    ?assertEqual({1001, 1000}, {length(Messages), length(Damage)}).
