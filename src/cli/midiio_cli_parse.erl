%% @private Parses the MIDI messages that a user types on the command line. They are either in hex,
%% as `90 3C 64', or in words, as `note-on 1 C4 100'. As in `midiio_cli_format', channels count from
%% 1 and note 60 is C4. Bad input is a usage error, whose text names the first wrong word.
-module(midiio_cli_parse).

-export([messages/1, try_messages/1, channel/1, ignored_kind/1, help/0]).

-import(midiio_cli_terminal, [usage_error/2]).

-define(CHANNELS, 16).
-define(MAX_7_BIT, 127).
-define(MAX_14_BIT, 16383).
-define(PITCH_BEND_CENTRE, 8192).
-define(FIRST_STATUS, 16#80).
-define(FIRST_SYSTEM, 16#F0).
-define(FIRST_REAL_TIME, 16#F8).
%% An error shows this many bytes of a broken message.
-define(PREVIEW_BYTES, 8).

-spec messages([string()]) -> [binary(), ...].
messages(Arguments) -> or_usage_error(try_messages(Arguments)).

%% As `messages/1', but returns the explanation instead of ending the program.
-spec try_messages([string()]) -> {ok, [binary(), ...]} | {error, unicode:chardata()}.
try_messages(Arguments) ->
    Words = lists:flatmap(fun(Argument) -> string:lexemes(Argument, " \t") end, Arguments),
    AsWords = fun() -> parse_words(Words) end,
    AsHex = fun() -> parse_hex(Arguments) end,
    case notation([normalize(Word) || Word <- Words]) of
        words ->
            attempt(AsWords);
        hex ->
            attempt(AsHex);
        either ->
            case {attempt(AsWords), attempt(AsHex)} of
                {{error, _}, {ok, _} = HexResult} -> HexResult;
                {WordsResult, _} -> WordsResult
            end
    end.

-spec channel(string()) -> midiio_message:channel().
channel(Word) -> or_usage_error(attempt(fun() -> parse_field(channel, Word) end)).

%% Parses one item of `--ignore'.
-spec ignored_kind(string()) -> atom().
ignored_kind(Word) ->
    case normalize(Word) of
        "sysex" ->
            sysex;
        "clock" ->
            clock;
        "active-sensing" ->
            active_sensing;
        "time-code" ->
            time_code;
        _ ->
            usage_error(
                "--ignore takes sysex, clock, active-sensing or time-code, not '~ts'", [Word]
            )
    end.

%% The lines of help that list the words.
-spec help() -> [iodata()].
help() ->
    ["", "The messages in words are:"] ++
        [["  ", syntax(Keyword)] || {Keyword, _, _} <- keywords()] ++
        [
            "",
            "A CHANNEL is from 1 to 16, a BEND from -8192 to 8191, and a POSITION from 0 to 16383",
            "sixteenth notes. A NOTE is a number or a name such as C4 (which is 60), F#3 or Bb2.",
            "The other fields are from 0 to 127. SysEx and time code can be written only in hex.",
            "One command takes either words or hex."
        ].

%% The first word decides the notation, unless it is `cc'. That is also the status byte of a program
%% change, which has one data byte. So `cc 05' and `cc 05 cc 06' are hex, while in `cc 1 7' the
%% third word can't be a status byte, and the user has left out the value of a control change. The
%% numbers 80 to 99 can be either a controller or a status byte.
notation(["cc", _]) ->
    hex;
notation(["cc", _, Third | _]) ->
    case {decode_hex(Third), is_decimal(Third)} of
        {{ok, <<Byte, _/binary>>}, true} when Byte >= ?FIRST_STATUS -> either;
        {{ok, <<Byte, _/binary>>}, false} when Byte >= ?FIRST_STATUS -> hex;
        _ -> words
    end;
notation([First | _]) ->
    case is_keyword(First) of
        true -> words;
        false -> hex
    end;
notation([]) ->
    hex.

%%% Errors

-spec reject(io:format(), [term()]) -> no_return().
reject(Format, Arguments) -> throw({rejected, io_lib:format(Format, Arguments)}).

attempt(Parse) ->
    try
        {ok, Parse()}
    catch
        throw:{rejected, Text} -> {error, Text}
    end.

or_usage_error({ok, Value}) -> Value;
or_usage_error({error, Text}) -> usage_error("~ts", [Text]).

%% Returns a question that names the keyword which a word may be a misspelling of, if there is one.
suggestion(Word) ->
    Letters = normalize(Word) -- "-",
    Distances = [
        {length(Letters -- Keyword) + length(Keyword -- ("-" ++ Letters)), Keyword}
     || {Keyword, _, _} <- keywords()
    ],
    %% The distance is the number of letters that only one of the two has.
    case lists:min(Distances) of
        {Distance, Keyword} when Distance =< 2, length(Letters) > 2 * Distance ->
            ["; did you mean ", Keyword, "?"];
        _ ->
            ""
    end.

%%% Messages in words

%% Gives each keyword's kind of `midiio_message', and the fields that follow it.
keywords() ->
    [
        {"note-on", note_on, [channel, note, velocity]},
        {"note-off", note_off, [channel, note, velocity]},
        {"poly-pressure", poly_pressure, [channel, note, value]},
        {"control-change", control_change, [channel, controller, value]},
        {"cc", control_change, [channel, controller, value]},
        {"program-change", program_change, [channel, program]},
        {"pc", program_change, [channel, program]},
        {"channel-pressure", channel_pressure, [channel, value]},
        {"pitch-bend", pitch_bend, [channel, bend]},
        {"song-position", song_position, [position]},
        {"song-select", song_select, [song]},
        {"tune-request", tune_request, []},
        {"clock", clock, []},
        {"start", start, []},
        {"continue", continue, []},
        {"stop", stop, []},
        {"active-sensing", active_sensing, []},
        {"reset", reset, []}
    ].

find_keyword(Word) -> lists:keyfind(normalize(Word), 1, keywords()).

is_keyword(Word) -> find_keyword(Word) =/= false.

syntax("note-off") ->
    "note-off CHANNEL NOTE [VELOCITY]";
syntax(Keyword) ->
    {_, _, Fields} = find_keyword(Keyword),
    lists:join(" ", [Keyword | lists:map(fun placeholder/1, Fields)]).

placeholder(Field) -> string:uppercase(atom_to_list(Field)).

%% The first word is a keyword.
parse_words([]) ->
    [];
parse_words([First | Rest]) ->
    {Keyword, Kind, Fields} = find_keyword(First),
    {Given, Remaining} = lists:splitwith(fun(Word) -> not is_keyword(Word) end, Rest),
    Message =
        case parse_fields(Keyword, Fields, Given) of
            [] -> Kind;
            Values -> list_to_tuple([Kind | Values])
        end,
    [midiio_message:encode(Message) | parse_words(Remaining)].

parse_fields(_, [], []) ->
    [];
parse_fields("note-off", [velocity], []) ->
    [0];
parse_fields(Keyword, [Field | Fields], [Word | Words]) ->
    Value = parse_field(Field, Word),
    [Value | parse_fields(Keyword, Fields, Words)];
parse_fields(Keyword, [Field | _], []) ->
    reject("the ~s is missing in ~s", [placeholder(Field), syntax(Keyword)]);
parse_fields(Keyword, [], [Word | _]) ->
    case {is_decimal(Word), decode_hex(Word)} of
        {true, _} -> reject("'~ts' is a number too many for ~s", [Word, syntax(Keyword)]);
        {false, {ok, _}} -> reject("'~ts' is hex, which can't be mixed with words", [Word]);
        {false, _} -> reject("'~ts' is not the name of a message~s", [Word, suggestion(Word)])
    end.

parse_field(channel, Word) ->
    integer(channel, 1, ?CHANNELS, Word) - 1;
parse_field(bend, Word) ->
    ?PITCH_BEND_CENTRE + integer(bend, -?PITCH_BEND_CENTRE, ?PITCH_BEND_CENTRE - 1, Word);
parse_field(position, Word) ->
    integer(position, 0, ?MAX_14_BIT, Word);
parse_field(note, Word) ->
    case note_number(Word) of
        {Note, ""} when Note >= 0, Note =< ?MAX_7_BIT -> Note;
        _ -> reject("a note is a number from 0 to 127 or a name from C-1 to G9, not '~ts'", [Word])
    end;
parse_field(Name, Word) ->
    integer(Name, 0, ?MAX_7_BIT, Word).

%% Takes a name or a number, and returns what `string:to_integer/1' does.
note_number(Word) ->
    try
        {midiio_message:note_number(Word), ""}
    catch
        error:badarg -> string:to_integer(Word)
    end.

integer(Name, Min, Max, Word) ->
    case string:to_integer(Word) of
        {Number, ""} when Number >= Min, Number =< Max -> Number;
        _ -> reject("a ~s is a number from ~B to ~B, not '~ts'", [Name, Min, Max, Word])
    end.

%% Keywords ignore case, and may have underscores for hyphens.
normalize(Word) -> lists:map(fun underscore_to_hyphen/1, string:lowercase(Word)).

underscore_to_hyphen($_) -> $-;
underscore_to_hyphen(Character) -> Character.

%%% Messages in hex

parse_hex(Arguments) ->
    Bytes = iolist_to_binary(lists:map(fun hex_to_bytes/1, Arguments)),
    case split_messages(Bytes) of
        {ok, []} -> reject("there is nothing to send", []);
        {ok, Messages} -> Messages;
        broken -> reject_bytes(find_broken_run(Bytes))
    end.

hex_to_bytes(Argument) ->
    case decode_hex(Argument) of
        {ok, Bytes} -> Bytes;
        {error, {bad_hex, Offset}} -> reject_word(word_at(Offset, Argument))
    end.

decode_hex(Text) -> midiio_nif:parse_hex(unicode:characters_to_binary(Text)).

%% The offset counts bytes of UTF-8.
word_at(Offset, Argument) ->
    Text = unicode:characters_to_binary(Argument),
    {match, Words} = re:run(Text, "[^ \t\r\n,;]+", [global]),
    [Span | _] = [{Start, Length} || [{Start, Length}] <- Words, Start + Length > Offset],
    unicode:characters_to_list(binary:part(Text, Span)).

-spec reject_word(string()) -> no_return().
reject_word(Word) ->
    case {is_decimal(Word), is_keyword(Word)} of
        %% As in `144 60 100', the user didn't mean hex.
        {true, _} ->
            reject(
                "'~ts' is no byte: bytes are in hex, as 90 3C 64; or write note-on 1 C4 100", [Word]
            );
        {_, true} ->
            reject("'~ts' is a word, which can't be mixed with hex", [Word]);
        _ ->
            reject(
                "'~ts' is not bytes in hex, nor the name of a message~s", [Word, suggestion(Word)]
            )
    end.

split_messages(Bytes) ->
    {Messages, Stream} = midiio_stream:feed(Bytes, midiio_stream:new()),
    {Unfinished, _} = midiio_stream:expire(Stream),
    case lists:keymember(dropped, 1, Messages ++ Unfinished) of
        true -> broken;
        false -> {ok, Messages}
    end.

%% A run is a status byte with the data after it, or data that has no status byte. Each real-time
%% byte is a run too, and is taken out first, because it may stand inside any other.
find_broken_run(Bytes) ->
    RealTime = [<<Byte>> || <<Byte>> <= Bytes, Byte >= ?FIRST_REAL_TIME],
    Others = <<<<Byte>> || <<Byte>> <= Bytes, Byte < ?FIRST_REAL_TIME>>,
    Pattern = "\\xF0[\\x00-\\x7F]*\\xF7?|[\\x80-\\xFF]?[\\x00-\\x7F]*",
    {match, Runs} = re:run(Others, Pattern, [global, {capture, first, binary}]),
    case lists:search(fun(Run) -> split_messages(Run) =:= broken end, RealTime ++ Runs) of
        {value, Run} -> iolist_to_binary(Run);
        false -> Bytes
    end.

-spec reject_bytes(binary()) -> no_return().
reject_bytes(<<First, _/binary>> = Run) ->
    Preview = midiio_cli_format:hex_preview(Run, ?PREVIEW_BYTES),
    case midiio_message:decode(Run) of
        {error, {wrong_length, Length}} ->
            %% After a channel message, more data begins another one with the same status.
            Fault =
                case First >= ?FIRST_SYSTEM andalso byte_size(Run) > Length of
                    true -> "too long";
                    false -> "not complete"
                end,
            reject(
                "'~s' is ~s: a message that begins with ~.16B has ~s",
                [Preview, Fault, First, midiio_cli_format:count(Length, "byte")]
            );
        {error, {unterminated_sysex, _}} ->
            reject("'~s' is not complete: a SysEx has data below 80, and then F7", [Preview]);
        {error, Reason} ->
            reject("'~s': ~ts", [Preview, midiio:format_error(Reason)]);
        {ok, _} ->
            reject("'~s' is too large to send", [Preview])
    end.

is_decimal(Word) -> Word =/= "" andalso lists:all(fun(C) -> C >= $0 andalso C =< $9 end, Word).
