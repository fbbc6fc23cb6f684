%% @private Messages in words. Channels count from 1 and note 60 is C4, as on most instruments.
-module(midiio_cli_words).

-export([hex/1, meaning/1, packet/1, identity/1, identity_in_full/1]).

-spec hex(binary()) -> binary().
hex(<<>>) -> <<>>;
hex(Bytes) ->
    Digits = binary:encode_hex(Bytes),
    <<" ", Text/binary>> = <<<<" ", Pair/binary>> || <<Pair:2/binary>> <= Digits>>,
    Text.

-spec meaning(binary()) -> binary().
meaning(Bytes) ->
    {ok, Message} = midiio_message:decode(Bytes),
    Words =
        case midiio_sysex_universal:decode(Bytes) of
            {ok, Universal} -> universal(Universal);
            nomatch -> words(Message)
        end,
    iolist_to_binary(Words).

-spec packet(binary()) -> binary().
packet(<<Type:4, Group:4, _/binary>> = Packet) ->
    {ok, Term} = midiio_ump:decode(Packet),
    Groupless = Type =:= 0 orelse Type =:= 15,
    iolist_to_binary([packet_words(Term),
        [[", group ", integer_to_list(Group + 1)] || not Groupless]]).

packet_words({midi2, _, Voice}) ->
    [Kind, Channel | Fields] = tuple_to_list(Voice),
    Named = lists:zipwith(fun field/2, field_names(Kind), Fields),
    on(Channel, "~s ~s", [spaced(Kind), lists:join(" ", Named)]);
packet_words({sysex7, _, Place, Data}) ->
    io_lib:format("SysEx7 ~s, ~B bytes", [Place, byte_size(Data)]);
packet_words({sysex8, _, Stream, Place, Data}) ->
    io_lib:format("SysEx8 ~s, stream ~B, ~B bytes", [Place, Stream, byte_size(Data)]);
packet_words({raw, <<Type:4, _/bits>>}) ->
    Kinds = #{0 => "utility", 5 => "mixed data set", 13 => "flex data", 15 => "stream message"},
    maps:get(Type, Kinds, io_lib:format("reserved or invalid, of type ~.16B", [Type]));
packet_words({_, _, Message}) ->
    words(Message).

field_names(Kind) when Kind =:= note_on; Kind =:= note_off -> [note, velocity, attribute, data];
field_names(Kind) when Kind =:= poly_pressure; Kind =:= per_note_pitch_bend -> [note, value];
field_names(Kind) when Kind =:= channel_pressure; Kind =:= pitch_bend -> [value];
field_names(control_change) -> [controller, value];
field_names(program_change) -> [program, bank];
field_names(per_note_management) -> [note, detach, reset];
field_names(per_note_registered_controller) -> [note, index, value];
field_names(per_note_assignable_controller) -> [note, index, value];
field_names(_) -> [bank, index, value].

field(note, Number) -> note(Number);
field(Name, Value) -> io_lib:format("~s ~w", [Name, Value]).

-spec identity(map()) -> iodata().
identity(#{manufacturer := Maker, family := Family, model := Model, version := Version}) ->
    io_lib:format(
        "manufacturer ~s, family ~B, model ~B, version ~s",
        [hex(Maker), Family, Model, hex(Version)]
    ).

%% Manuals give these in hex, and in the order of the wire.
-spec identity_in_full(midiio_sysex:identity()) -> [iodata()].
identity_in_full(#{manufacturer := Maker, version := Version} = Identity) ->
    Pair = fun(Key) ->
        #{Key := N} = Identity,
        io_lib:format("~-13s~B decimal, sent as ~s hex", [Key, N, hex(<<(N band 127), (N bsr 7)>>)])
    end,
    IsText = lists:all(fun(Byte) -> Byte >= 32 andalso Byte < 127 end, binary_to_list(Version)),
    [
        ["manufacturer ", hex(Maker), " hex"],
        Pair(family),
        Pair(model),
        ["version      ", hex(Version), " hex", [[", as text \"", Version, "\""] || IsText]]
    ].

words({Kind, Channel, Note, Value}) when Kind =:= note_on; Kind =:= note_off ->
    on(Channel, "~s ~s velocity ~B", [spaced(Kind), note(Note), Value]);
words({poly_pressure, Channel, Note, Value}) ->
    on(Channel, "poly pressure ~s ~B", [note(Note), Value]);
words({control_change, Channel, Controller, Value}) ->
    on(Channel, "control change ~B~s = ~B", [
        Controller, [[" (", Name, ")"] || #{Controller := Name} <- [controllers()]], Value
    ]);
words({pitch_bend, Channel, Value}) ->
    on(Channel, "pitch bend ~B", [Value - 8192]);
words({quarter_frame, Piece, Value}) ->
    io_lib:format("quarter frame ~B = ~B", [Piece, Value]);
words({Kind, Channel, Value}) ->
    on(Channel, "~s ~B", [spaced(Kind), Value]);
words({sysex, Payload}) ->
    io_lib:format("SysEx, ~B bytes", [byte_size(Payload) + 2]);
words({Kind, Value}) ->
    io_lib:format("~s ~B", [spaced(Kind), Value]);
words(Kind) ->
    spaced(Kind).

universal({identity_request, _}) ->
    "identity request";
universal({identity_reply, _, Identity}) ->
    ["identity reply: ", identity(Identity)];
universal({general_midi, _, Mode}) ->
    ["General MIDI ", spaced(Mode)];
universal({master_volume, _, Volume}) ->
    ["master volume ", integer_to_list(Volume)];
universal({mmc, _, Command}) ->
    ["MMC ", spaced(Command)];
universal({mtc_full_frame, _, _, Hours, Minutes, Seconds, Frames}) ->
    io_lib:format("time code ~2..0B:~2..0B:~2..0B:~2..0B", [Hours, Minutes, Seconds, Frames]).

on(Channel, Format, Arguments) ->
    io_lib:format(Format ++ ", channel ~B", Arguments ++ [Channel + 1]).

spaced(Atom) -> string:replace(atom_to_list(Atom), "_", " ", all).

note(Number) ->
    Names = {"C", "C#", "D", "D#", "E", "F", "F#", "G", "G#", "A", "A#", "B"},
    [element(Number rem 12 + 1, Names), integer_to_list(Number div 12 - 1)].

controllers() ->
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
