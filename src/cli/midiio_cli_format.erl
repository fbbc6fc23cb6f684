%% @private Describes MIDI messages, packets and identity replies as text for the command-line tool.
%% Channels and groups count from 1 and note 60 is C4, as on most instruments.
-module(midiio_cli_format).

-export([hex/1, hex_preview/2, message/1, packet/1, identity/1, identity_details/1]).
-export([count/2, time/1, seconds/1, bar/2, tempo/1]).

-define(PITCH_BEND_CENTRE, 8192).
%% A SysEx has F0 and F7 around its payload.
-define(SYSEX_FRAMING_BYTES, 2).

%% These are message types of Universal MIDI Packets.
-define(UMP_UTILITY, 16#0).
-define(UMP_DATA_128, 16#5).
-define(UMP_FLEX_DATA, 16#D).
-define(UMP_STREAM, 16#F).

%% Formats bytes as in `90 3C 64'.
-spec hex(binary()) -> binary().
hex(<<>>) ->
    <<>>;
hex(Bytes) ->
    Digits = binary:encode_hex(Bytes),
    <<" ", Text/binary>> = <<<<" ", Pair/binary>> || <<Pair:2/binary>> <= Digits>>,
    Text.

%% As `hex/1', but "..." stands for all after the first `Max' bytes.
-spec hex_preview(binary(), pos_integer()) -> iodata().
hex_preview(Bytes, Max) when byte_size(Bytes) > Max -> [hex(binary:part(Bytes, 0, Max)), " ..."];
hex_preview(Bytes, _) -> hex(Bytes).

%% Formats a number of things, as in "1 byte" and "2 bytes".
-spec count(non_neg_integer(), string()) -> iodata().
count(1, Noun) -> ["1 ", Noun];
count(Number, Noun) -> [integer_to_list(Number), " ", Noun, "s"].

%% Formats nanoseconds as in `1:30.250', which `play --from' accepts.
-spec time(non_neg_integer()) -> iodata().
time(Nanoseconds) ->
    Milliseconds = erlang:convert_time_unit(Nanoseconds, nanosecond, millisecond),
    io_lib:format("~s.~3..0B", [seconds(Nanoseconds), Milliseconds rem 1000]).

%% Formats nanoseconds as in `1:30'.
-spec seconds(non_neg_integer()) -> iodata().
seconds(Nanoseconds) ->
    Seconds = erlang:convert_time_unit(Nanoseconds, nanosecond, second),
    io_lib:format("~B:~2..0B", [Seconds div 60, Seconds rem 60]).

-spec bar(Bar :: pos_integer(), BeatInBar :: number()) -> iodata().
bar(Bar, Beat) -> io_lib:format("bar ~B:~B", [Bar, floor(Beat)]).

-spec tempo(number() | undefined) -> iodata().
tempo(undefined) -> "no tempo yet";
tempo(Tempo) -> io_lib:format("~.1f bpm", [float(Tempo)]).

%%% MIDI 1.0 messages

-spec message(binary()) -> binary().
message(Bytes) ->
    {ok, Message} = midiio_message:decode(Bytes),
    Text =
        case midiio_sysex_universal:decode(Bytes) of
            {ok, Universal} -> describe_universal(Universal);
            nomatch -> describe_message(Message)
        end,
    iolist_to_binary(Text).

describe_message({Kind, Channel, Note, Velocity}) when Kind =:= note_on; Kind =:= note_off ->
    Arguments = [atom_to_words(Kind), midiio_message:note_name(Note), Velocity],
    with_channel(Channel, "~s ~s velocity ~B", Arguments);
describe_message({poly_pressure, Channel, Note, Value}) ->
    with_channel(Channel, "poly pressure ~s ~B", [midiio_message:note_name(Note), Value]);
describe_message({control_change, Channel, Controller, Value}) ->
    with_channel(Channel, "control change ~s = ~B", [describe_controller(Controller), Value]);
describe_message({pitch_bend, Channel, Value}) ->
    with_channel(Channel, "pitch bend ~B", [Value - ?PITCH_BEND_CENTRE]);
describe_message({quarter_frame, Piece, Value}) ->
    io_lib:format("quarter frame ~B = ~B", [Piece, Value]);
describe_message({Kind, Channel, Value}) ->
    with_channel(Channel, "~s ~B", [atom_to_words(Kind), Value]);
describe_message({sysex, Payload}) ->
    io_lib:format("SysEx, ~B bytes", [byte_size(Payload) + ?SYSEX_FRAMING_BYTES]);
describe_message({Kind, Value}) ->
    io_lib:format("~s ~B", [atom_to_words(Kind), Value]);
describe_message(Kind) ->
    atom_to_words(Kind).

describe_universal({identity_request, _}) ->
    "identity request";
describe_universal({identity_reply, _, Identity}) ->
    ["identity reply: ", identity(Identity)];
describe_universal({general_midi, _, Mode}) ->
    ["General MIDI ", atom_to_words(Mode)];
describe_universal({master_volume, _, Volume}) ->
    ["master volume ", integer_to_list(Volume)];
describe_universal({mmc, _, Command}) ->
    ["MMC ", atom_to_words(Command)];
describe_universal({mtc_full_frame, _, _, Hours, Minutes, Seconds, Frames}) ->
    io_lib:format("time code ~2..0B:~2..0B:~2..0B:~2..0B", [Hours, Minutes, Seconds, Frames]).

describe_controller(Controller) ->
    case controller_names() of
        #{Controller := Name} -> io_lib:format("~B (~s)", [Controller, Name]);
        #{} -> integer_to_list(Controller)
    end.

controller_names() ->
    #{
        0 => "bank",
        1 => "modulation",
        7 => "volume",
        10 => "pan",
        11 => "expression",
        64 => "sustain",
        120 => "all sound off",
        121 => "reset controllers",
        123 => "all notes off"
    }.

%%% Universal MIDI Packets

-spec packet(binary()) -> binary().
packet(<<Type:4, Group:4, _/binary>> = Packet) ->
    {ok, Decoded} = midiio_ump:decode(Packet),
    iolist_to_binary([describe_packet(Decoded), group_suffix(Type, Group)]).

%% Utility and stream messages have no group.
group_suffix(Type, _) when Type =:= ?UMP_UTILITY; Type =:= ?UMP_STREAM -> "";
group_suffix(_, Group) -> [", group ", integer_to_list(Group + 1)].

describe_packet({midi2, _, Voice}) ->
    [Kind, Channel | Values] = tuple_to_list(Voice),
    Fields = lists:zipwith(fun describe_field/2, field_names(Kind), Values),
    with_channel(Channel, "~s ~s", [atom_to_words(Kind), lists:join(" ", Fields)]);
describe_packet({sysex7, _, Position, Data}) ->
    io_lib:format("SysEx7 ~s, ~B bytes", [Position, byte_size(Data)]);
describe_packet({sysex8, _, Stream, Position, Data}) ->
    io_lib:format("SysEx8 ~s, stream ~B, ~B bytes", [Position, Stream, byte_size(Data)]);
describe_packet({raw, <<Type:4, _/bits>>}) ->
    describe_raw_packet(Type);
describe_packet({_, _, Message}) ->
    describe_message(Message).

describe_raw_packet(?UMP_UTILITY) -> "utility";
describe_raw_packet(?UMP_DATA_128) -> "mixed data set";
describe_raw_packet(?UMP_FLEX_DATA) -> "flex data";
describe_raw_packet(?UMP_STREAM) -> "stream message";
describe_raw_packet(Type) -> io_lib:format("reserved or invalid, of type ~.16B", [Type]).

%% Names the fields that follow the channel in a MIDI 2.0 channel voice message.
field_names(Kind) when Kind =:= note_on; Kind =:= note_off -> [note, velocity, attribute, data];
field_names(Kind) when Kind =:= poly_pressure; Kind =:= per_note_pitch_bend -> [note, value];
field_names(Kind) when Kind =:= channel_pressure; Kind =:= pitch_bend -> [value];
field_names(control_change) -> [controller, value];
field_names(program_change) -> [program, bank];
field_names(per_note_management) -> [note, detach, reset];
field_names(per_note_registered_controller) -> [note, index, value];
field_names(per_note_assignable_controller) -> [note, index, value];
field_names(_) -> [bank, index, value].

describe_field(note, Number) -> midiio_message:note_name(Number);
describe_field(Name, Value) -> io_lib:format("~s ~w", [Name, Value]).

%%% Identity replies

%% Describes an identity on one line.
-spec identity(map()) -> iodata().
identity(#{manufacturer := Manufacturer, family := Family, model := Model, version := Version}) ->
    io_lib:format(
        "manufacturer ~s, family ~B, model ~B, version ~s",
        [hex(Manufacturer), Family, Model, hex(Version)]
    ).

%% Describes each field on its own line. The lines include the bytes in hex and in the order in
%% which they are sent, because device manuals give them that way.
-spec identity_details(midiio_sysex:identity()) -> [iodata()].
identity_details(Identity) ->
    #{manufacturer := Manufacturer, family := Family, model := Model, version := Version} =
        Identity,
    [
        ["manufacturer ", hex(Manufacturer), " hex"],
        describe_14_bit(family, Family),
        describe_14_bit(model, Model),
        ["version      ", hex(Version), " hex", text_suffix(Version)]
    ].

describe_14_bit(Name, Number) ->
    <<Msb:7, Lsb:7>> = <<Number:14>>,
    io_lib:format("~-13s~B decimal, sent as ~s hex", [Name, Number, hex(<<Lsb, Msb>>)]).

text_suffix(Bytes) ->
    IsPrintable = fun(Byte) -> Byte >= $\s andalso Byte =< $~ end,
    case lists:all(IsPrintable, binary_to_list(Bytes)) of
        true -> [", as text \"", Bytes, "\""];
        false -> ""
    end.

%%% Shared pieces

with_channel(Channel, Format, Arguments) ->
    io_lib:format(Format ++ ", channel ~B", Arguments ++ [Channel + 1]).

atom_to_words(Atom) -> string:replace(atom_to_list(Atom), "_", " ", all).
