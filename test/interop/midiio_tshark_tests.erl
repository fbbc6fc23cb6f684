%% Has tshark decode our RTP-MIDI packets as they pass, and compares its fields with what we meant.
%% No other installable program reads a recovery journal.
-module(midiio_tshark_tests).

-include("../support/midiio_test.hrl").

%% This uses every chapter of channel 2's journal.
-define(MESSAGES, [
    "B20001", "B22002", "C205", "B20764", "B2407F", "B26500", "B26401", "B2060C", "B22622",
    "E21144", "923C64", "923E65", "924066", "824021", "D230", "A23C2A"
]).
-define(COMMANDS, #{
    "rtpmidi.channel_status" => [11, 11, 12, 11, 11, 11, 11, 11, 11, 14, 9, 9, 9, 8, 13, 10],
    "rtpmidi.channel" => lists:duplicate(16, 2),
    "rtpmidi.controller" => [0, 32, 7, 64, 101, 100, 6, 38],
    "rtpmidi.controller_value" => [1, 2, 100, 127, 0, 1, 12, 34],
    "rtpmidi.program" => [5],
    "rtpmidi.pitch_bend" => [16#1144],
    "rtpmidi.note" => [60, 62, 64, 64, 60],
    "rtpmidi.velocity" => [100, 101, 102, 33],
    "rtpmidi.channel_pressure" => [48],
    "rtpmidi.pressure" => [42]
}).
-define(JOURNAL, #{
    "rtpmidi.chanjour_channel" => [2],
    "rtpmidi.cj_chapter_p_program" => [5],
    "rtpmidi.cj_chapter_p_bank_msb" => [1],
    "rtpmidi.cj_chapter_p_bank_lsb" => [2],
    "rtpmidi.cj_chapter_c_number" => [0, 32, 7, 64],
    "rtpmidi.cj_chapter_c_value" => [1, 2, 100, 127],
    "rtpmidi.cj_chapter_m_eflag" => [1],
    "rtpmidi.cj_chapter_m_log_qflag" => [0],
    "rtpmidi.cj_chapter_m_log_pnum_msb" => [0],
    "rtpmidi.cj_chapter_m_log_pnum_lsb" => [1],
    "rtpmidi.cj_chapter_m_log_msb" => [12],
    "rtpmidi.cj_chapter_m_log_lsb" => [34],
    "rtpmidi.cj_chapter_w_first" => [16#11],
    "rtpmidi.cj_chapter_w_second" => [16#44],
    "rtpmidi.cj_chapter_n_log_note" => [60, 62],
    "rtpmidi.cj_chapter_n_log_velocity" => [100, 101],
    %% Key 64 is off, and is the first bit of byte 8.
    "rtpmidi.cj_chapter_n_low" => [8],
    "rtpmidi.cj_chapter_n_high" => [8],
    "rtpmidi.cj_chapter_n_log_octet" => [16#80],
    "rtpmidi.cj_chapter_e_log_note" => [64],
    "rtpmidi.cj_chapter_e_log_velocity" => [33],
    "rtpmidi.cj_chapter_t_pressure" => [48],
    "rtpmidi.cj_chapter_a_log_note" => [60],
    "rtpmidi.cj_chapter_a_log_pressure" => [42]
}).
-define(OTHER_FIELDS, [
    "applemidi.command", "applemidi.protocol_version", "applemidi.initiator_token",
    "applemidi.sender_ssrc", "applemidi.name", "applemidi.count", "applemidi.rtp_sequence_number",
    "rtp.ssrc", "rtp.seq", "rtp.p_type", "rtpmidi.check_Seq_num", "udp.payload", "_ws.malformed"
]).

all_test_() -> midiio_hosts:cases(?MODULE, [rtpmidi]).

%% Feedback is held back until the journal has been seen, because it would empty the journal.
session_between_two_midiio_ends_case(Backend) ->
    Host = midiio_hosts:new_host(),
    {Tshark, Vm} = {start_tshark(Host), midiio_hosts:start_vm(Host)},
    midiio_hosts:add_rule(Host, "feedback", "input", "udp sport 5004 @th,80,16 0x5253", "drop"),
    midiio_hosts:listen(Vm, "Synth", #{backend => Backend, udp_port => 5004}),
    open_output(Vm, Backend),
    [Invitation, Acceptance, _, _] = [next_packet(Tshark) || _ <- lists:seq(1, 4)],
    #{"applemidi.initiator_token" := Token, "applemidi.sender_ssrc" := Ssrc} = Invitation,
    Greeting = #{"applemidi.protocol_version" => [2], "applemidi.initiator_token" => Token},
    assert_fields(maps:merge(Greeting, named("IN", "Caller")), Invitation),
    assert_fields(maps:merge(Greeting, named("OK", "Synth")), Acceptance),
    [await_packet(Tshark, (command("CK"))#{"applemidi.count" => [Step]}) || Step <- [0, 1, 2]],

    #{"rtp.seq" := [Sequence], "udp.payload" := Payload} = check_messages(Tshark, Vm, Ssrc),
    ?assertMatch(<<"mi", _:32>>, binary:part(Payload, byte_size(Payload), -6)),
    midiio_hosts:shell(Host, "nft delete table inet feedback"),
    #{"applemidi.rtp_sequence_number" := [Confirmed]} = await_packet(Tshark, command("RS")),
    ?assert((Confirmed - Sequence + 1) band 16#FFFF =< 17),
    midiio_hosts:on(Vm, fun() -> midiio:close(get(out)) end),
    assert_fields(Greeting#{"applemidi.sender_ssrc" => Ssrc}, await_packet(Tshark, command("BY"))).

%% pymidi answers invitations and clock packets, and never sends feedback.
session_with_another_implementation_case(Backend) ->
    Host = midiio_hosts:new_host(),
    {Tshark, Vm} = {start_tshark(Host), midiio_hosts:start_vm(Host)},
    Script = filename:join([midiio_test:root(), "test", "peers", "pymidi_peer.py"]),
    Peer = midiio_hosts:start(Host, ["/usr/bin/python3", "-u", Script, "5004"]),
    midiio_program:await_line(Peer, "ready"),
    open_output(Vm, Backend),
    #{"applemidi.sender_ssrc" := Ssrc} = await_packet(Tshark, named("IN", "Caller")),
    await_packet(Tshark, (command("CK"))#{"applemidi.count" => [2]}),
    #{"udp.payload" := Payload} = check_messages(Tshark, Vm, Ssrc),
    %% The packet ends with the log of chapter A, and has no checksum.
    ?assertMatch(<<_:1, 60:7, 42>>, binary:part(Payload, byte_size(Payload), -2)),

    %% tshark 4.0 expects as many bytes after chapter N's logs as there are logs, when it should
    %% expect HIGH - LOW + 1. So it rejects a correct packet that ends in two logs and one byte, and
    %% accepts the same chapter once another follows it.
    send(Vm, ["933C64", "933E65", "934066", "834040"]),
    Notes = #{"rtpmidi.cj_chapter_n_log_note" => [60, 62, 60, 62]},
    #{"udp.payload" := Rejected} = await_packet(Tshark, Notes, allow_malformed),
    ?assertMatch(
        <<_:1, 2:7, 8:4, 8:4, _:1, 60:7, 1:1, 100:7, _:1, 62:7, 1:1, 101:7, 16#80>>,
        binary:part(Rejected, byte_size(Rejected), -7)
    ),
    send(Vm, ["D331"]),
    Pressures = #{"rtpmidi.cj_chapter_t_pressure" => [48, 49]},
    Accepted = await_packet(Tshark, Pressures, allow_malformed),
    assert_fields(Notes#{"rtpmidi.cj_chapter_n_log_octet" => [16#80, 16#80]}, Accepted).

%% Sends the messages in one packet, and returns the next packet, whose journal describes them.
check_messages(Tshark, Vm, Ssrc) ->
    send(Vm, ?MESSAGES),
    #{"rtp.seq" := [Sequence]} = Commands = await_packet(Tshark, #{"rtp.ssrc" => Ssrc}),
    assert_fields(maps:put("rtp.p_type", [97], ?COMMANDS), Commands),
    Guard = await_packet(Tshark, #{"rtp.ssrc" => Ssrc}),
    Numbers = #{"rtp.seq" => [(Sequence + 1) band 16#FFFF], "rtpmidi.check_Seq_num" => [Sequence]},
    assert_fields(maps:merge(?JOURNAL, Numbers), Guard),
    Guard.

open_output(Vm, Backend) ->
    midiio_hosts:on(Vm, fun() ->
        Options = #{backend => Backend, client_name => "Caller"},
        {ok, Out} = midiio:open_output("127.0.0.1:5004", Options),
        put(out, Out)
    end).

send(Vm, Messages) ->
    ok = midiio_hosts:on(Vm, fun() -> midiio:send_many(get(out), [hex(It) || It <- Messages]) end).

command([First, Second]) -> #{"applemidi.command" => [First * 256 + Second]}.

named(Letters, Name) -> (command(Letters))#{"applemidi.name" => list_to_binary(Name)}.

%%% Reading tshark's output

fields() -> ?OTHER_FIELDS ++ maps:keys(?COMMANDS) ++ maps:keys(?JOURNAL).

start_tshark(Host) ->
    Fields = lists:append([["-e", Field] || Field <- fields()]),
    Command = ["tshark", "-n", "-l", "-i", "lo", "-f", "udp", "-T", "fields" | Fields],
    Tshark = midiio_hosts:start(Host, Command),
    midiio_program:await_line(Tshark, "Capture started"),
    Tshark.

%% Returns a map of the fields that the packet has. Lines with no tab are tshark's own remarks.
next_packet(Tshark) ->
    Texts = string:split(midiio_program:await_line(Tshark, "\t"), "\t", all),
    Present = [Pair || {_, Text} = Pair <- lists:zip(fields(), Texts), Text =/= <<>>],
    maps:map(fun parse/2, maps:from_list(Present)).

parse("udp.payload", Text) -> binary:decode_hex(Text);
parse(Field, Text) when Field =:= "applemidi.name"; Field =:= "_ws.malformed" -> Text;
parse(_, Text) -> lists:map(fun parse_number/1, string:split(Text, ",", all)).

parse_number(<<"0x", Digits/binary>>) -> binary_to_integer(Digits, 16);
parse_number(Digits) -> binary_to_integer(Digits).

%% Skips to the next packet that has these values. By default none on the way may be malformed.
await_packet(Tshark, Wanted) -> await_packet(Tshark, Wanted, refuse_malformed).

await_packet(Tshark, Wanted, Mode) -> await_packet(Tshark, Wanted, Mode, 40).

await_packet(_, Wanted, _, 0) ->
    error({no_such_packet, Wanted});
await_packet(Tshark, Wanted, Mode, PacketsLeft) ->
    Packet = next_packet(Tshark),
    ?assert(Mode =:= allow_malformed orelse not is_map_key("_ws.malformed", Packet), Packet),
    case maps:with(maps:keys(Wanted), Packet) of
        Wanted -> Packet;
        _ -> await_packet(Tshark, Wanted, Mode, PacketsLeft - 1)
    end.

assert_fields(Wanted, Packet) ->
    ?assertEqual([], maps:to_list(Wanted) -- maps:to_list(Packet), Packet),
    ?assertNot(is_map_key("_ws.malformed", Packet)).
