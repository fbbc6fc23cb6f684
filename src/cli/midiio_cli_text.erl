%% @private Makes text from a file, a device or the command line safe to show. Such text could
%% otherwise send commands to the terminal, forge a line of output, or reverse the text beside it.
%%
%% `midiio_cli_terminal' passes all that it prints through `escape/1'. A command calls that function
%% itself only if it needs the result first, for example to measure it. Escaping twice changes
%% nothing more.
-module(midiio_cli_text).

-export([escape/1, shorten/2, xml/1, json/1]).

-export_type([text/0]).

%% As `unicode:chardata()', but a binary may hold any bytes.
-type text() :: binary() | [char() | text()].

-define(REPLACEMENT_CHARACTER, 16#FFFD).
-define(MAX_UTF8_CHARACTER_BYTES, 4).

%% Returns valid UTF-8 on one line. An unsafe character becomes its code point, as in `\x{1B}', and
%% a byte that is not part of a UTF-8 character becomes its value, as in `\xE9'.
-spec escape(text()) -> binary().
escape(Text) -> iolist_to_binary(map_characters(fun escape_character/1, Text)).

escape_character({invalid, Byte}) ->
    ["\\x", integer_to_list(Byte, 16)];
escape_character(Character) ->
    case is_unsafe(Character) of
        true -> ["\\x{", integer_to_list(Character, 16), "}"];
        false -> utf8(Character)
    end.

%% Escapes a text, and if it then has more than `Max' characters, keeps as many whole characters and
%% escapes as fit before "...". Only the start of the text is read, so it may be huge.
-spec shorten(binary(), pos_integer()) -> binary().
shorten(Text, Max) ->
    Start = binary:part(Text, 0, min(byte_size(Text), (Max + 1) * ?MAX_UTF8_CHARACTER_BYTES)),
    Pieces = [iolist_to_binary(Piece) || Piece <- map_characters(fun escape_character/1, Start)],
    case take_fitting(Pieces, Max) of
        Pieces -> iolist_to_binary(Pieces);
        _ -> iolist_to_binary([take_fitting(Pieces, Max - length("...")), "..."])
    end.

take_fitting([], _) ->
    [];
take_fitting([Piece | Rest], Space) ->
    case Space - string:length(Piece) of
        Left when Left >= 0 -> [Piece | take_fitting(Rest, Left)];
        _ -> []
    end.

%% Escapes a text as `escape/1' does, and then for an XML element or attribute.
-spec xml(text()) -> binary().
xml(Text) -> <<<<(xml_byte(Byte))/binary>> || <<Byte>> <= escape(Text)>>.

xml_byte($&) -> <<"&amp;">>;
xml_byte($<) -> <<"&lt;">>;
xml_byte($>) -> <<"&gt;">>;
xml_byte($") -> <<"&quot;">>;
xml_byte($') -> <<"&apos;">>;
xml_byte(Byte) -> <<Byte>>.

%% Returns a JSON string with its quotes. JSON can't hold a byte that is not part of a character, so
%% that becomes U+FFFD.
-spec json(text()) -> binary().
json(Text) -> iolist_to_binary([$", map_characters(fun json_character/1, Text), $"]).

json_character({invalid, _}) ->
    utf8(?REPLACEMENT_CHARACTER);
json_character(Character) when Character =:= $"; Character =:= $\\ ->
    [$\\, Character];
json_character(Character) ->
    case is_unsafe(Character) of
        true -> io_lib:format("\\u~4.16.0B", [Character]);
        false -> utf8(Character)
    end.

%% Calls the function with each character, and with `{invalid, Byte}' for each byte that is not part
%% of one. For a binary, the result is a flat list.
map_characters(Fun, <<Character/utf8, Rest/binary>>) ->
    [Fun(Character) | map_characters(Fun, Rest)];
map_characters(Fun, <<Byte, Rest/binary>>) ->
    [Fun({invalid, Byte}) | map_characters(Fun, Rest)];
map_characters(Fun, [Character | Rest]) when is_integer(Character) ->
    [Fun(Character) | map_characters(Fun, Rest)];
map_characters(Fun, [Nested | Rest]) ->
    [map_characters(Fun, Nested) | map_characters(Fun, Rest)];
map_characters(_, Empty) when Empty =:= <<>>; Empty =:= [] ->
    [].

utf8(Character) when Character < 16#80 -> [Character];
utf8(Character) -> <<Character/utf8>>.

%% The C0 controls, which include the escape character.
is_unsafe(C) when C =< 16#1F -> true;
%% DEL and the C1 controls.
is_unsafe(C) when C >= 16#7F, C =< 16#9F -> true;
%% The bidirectional marks.
is_unsafe(C) when C =:= 16#61C; C =:= 16#200E; C =:= 16#200F -> true;
%% The line and paragraph separators, and the bidirectional embeddings and overrides.
is_unsafe(C) when C >= 16#2028, C =< 16#202E -> true;
%% The bidirectional isolates, and the deprecated format controls.
is_unsafe(C) when C >= 16#2066, C =< 16#206F -> true;
%% The surrogates and the two other code points that XML forbids.
is_unsafe(C) when C >= 16#D800, C =< 16#DFFF; C =:= 16#FFFE; C =:= 16#FFFF -> true;
is_unsafe(_) -> false.
