%% @private Parses the MIDI messages that a user types on the command line. They are either in hex,
%% as `90 3C 64', or in words, as `note-on 1 C4 100'. As in `midiio_cli_format', channels count from
%% 1 and note 60 is C4. Bad input ends the program with an explanation.
-module(midiio_cli_parse).

-export([messages/1, channel/1, ignored_kind/1]).

-import(midiio_cli_terminal, [or_fail/2, fail/2, usage_error/2]).

-define(CHANNELS, 16).
-define(MAX_7_BIT, 127).
-define(MAX_14_BIT, 16383).
-define(PITCH_BEND_CENTRE, 8192).
-define(SEMITONES_PER_OCTAVE, 12).

-spec messages([string()]) -> [binary(), ...].
messages(Arguments) ->
    Words = lists:flatmap(fun(Argument) -> string:lexemes(Argument, " \t") end, Arguments),
    case notation([normalize(Word) || Word <- Words]) of
        words -> parse_words(Words);
        hex -> parse_hex(Arguments)
    end.

-spec channel(string()) -> midiio_message:channel().
channel(Word) -> integer(channel, 1, ?CHANNELS, Word) - 1.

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

%% The first word decides the notation, unless it is `cc'. That is also the status byte of a program
%% change, which has one data byte. So `cc 05' and `cc 05 cc 06' are hex, while in `cc 1 7' the
%% third word can't be a status byte, and the user has left out the value of a control change.
notation(["cc", _]) ->
    hex;
notation(["cc", _, Third | Rest]) ->
    MayBeStatus = length(Third) >= 2 andalso Third >= "80",
    %% The numbers 80 to 99 can be either a controller or a status byte. They are a controller if
    %% what follows has the length of a value and whole four-word messages.
    MayBeController = is_decimal(Third) andalso length(Rest) rem 4 =:= 1,
    case MayBeStatus andalso not MayBeController of
        true -> hex;
        false -> words
    end;
notation([First | _]) ->
    case is_keyword(First) of
        true -> words;
        false -> hex
    end;
notation([]) ->
    hex.

%%% Messages in words

%% Maps each keyword to its kind of `midiio_message' and the fields that follow it.
keywords() ->
    #{
        "note-on" => {note_on, [channel, note, velocity]},
        "note-off" => {note_off, [channel, note, velocity]},
        "poly-pressure" => {poly_pressure, [channel, note, value]},
        "cc" => {control_change, [channel, controller, value]},
        "control-change" => {control_change, [channel, controller, value]},
        "pc" => {program_change, [channel, program]},
        "program-change" => {program_change, [channel, program]},
        "channel-pressure" => {channel_pressure, [channel, value]},
        "pitch-bend" => {pitch_bend, [channel, bend]},
        "song-position" => {song_position, [sixteenths]},
        "song-select" => {song_select, [song]},
        "tune-request" => {tune_request, []},
        "clock" => {clock, []},
        "start" => {start, []},
        "continue" => {continue, []},
        "stop" => {stop, []},
        "active-sensing" => {active_sensing, []},
        "reset" => {reset, []}
    }.

is_keyword(Word) -> is_map_key(normalize(Word), keywords()).

parse_words([]) ->
    [];
parse_words([Keyword | Rest]) ->
    case maps:find(normalize(Keyword), keywords()) of
        {ok, {Kind, []}} ->
            [midiio_message:encode(Kind) | parse_words(Rest)];
        {ok, {Kind, Fields}} ->
            {Given, Remaining} = lists:splitwith(fun(Word) -> not is_keyword(Word) end, Rest),
            Values = parse_fields(Keyword, Fields, add_default_velocity(Kind, Given)),
            [midiio_message:encode(list_to_tuple([Kind | Values])) | parse_words(Remaining)]
    end.

add_default_velocity(note_off, [Channel, Note]) -> [Channel, Note, "0"];
add_default_velocity(_, Words) -> Words.

parse_fields(_, Fields, Words) when length(Fields) =:= length(Words) ->
    lists:zipwith(fun parse_field/2, Fields, Words);
parse_fields(Keyword, Fields, _) ->
    Placeholders = [string:uppercase(atom_to_list(Field)) || Field <- Fields],
    usage_error("it is: ~ts ~s", [Keyword, lists:join(" ", Placeholders)]).

parse_field(channel, Word) ->
    channel(Word);
parse_field(bend, Word) ->
    ?PITCH_BEND_CENTRE + integer(bend, -?PITCH_BEND_CENTRE, ?PITCH_BEND_CENTRE - 1, Word);
parse_field(sixteenths, Word) ->
    integer(position, 0, ?MAX_14_BIT, Word);
parse_field(note, Word) ->
    case re:run(Word, "^([A-Ga-g])([#b]?)(-?[0-9])$", [unicode, {capture, all_but_first, list}]) of
        {match, [Letter, Accidental, Octave]} ->
            note_number(string:uppercase(Letter), Accidental, list_to_integer(Octave));
        nomatch ->
            integer(note, 0, ?MAX_7_BIT, Word)
    end;
parse_field(Name, Word) ->
    integer(Name, 0, ?MAX_7_BIT, Word).

note_number(Letter, Accidental, Octave) ->
    case ?SEMITONES_PER_OCTAVE * (Octave + 1) + semitones_above_c(Letter) + shift(Accidental) of
        Note when Note >= 0, Note =< ?MAX_7_BIT -> Note;
        _ -> usage_error("notes go from C-1 to G9", [])
    end.

semitones_above_c("C") -> 0;
semitones_above_c("D") -> 2;
semitones_above_c("E") -> 4;
semitones_above_c("F") -> 5;
semitones_above_c("G") -> 7;
semitones_above_c("A") -> 9;
semitones_above_c("B") -> 11.

shift("#") -> 1;
shift("b") -> -1;
shift("") -> 0.

integer(Name, Min, Max, Word) ->
    case string:to_integer(Word) of
        {Number, ""} when Number >= Min, Number =< Max -> Number;
        _ -> usage_error("a ~s is a number from ~B to ~B, not '~ts'", [Name, Min, Max, Word])
    end.

%% Keywords ignore case, and may have underscores for hyphens.
normalize(Word) -> lists:map(fun underscore_to_hyphen/1, string:lowercase(Word)).

underscore_to_hyphen($_) -> $-;
underscore_to_hyphen(Character) -> Character.

%%% Messages in hex

parse_hex(Arguments) ->
    reject_decimal_bytes(Arguments),
    Bytes = lists:map(fun hex_to_bytes/1, Arguments),
    {Messages, Stream} = midiio_stream:feed(Bytes, midiio_stream:new()),
    {Unfinished, _} = midiio_stream:expire(Stream),
    HasStrayBytes = lists:keymember(dropped, 1, Messages),
    if
        HasStrayBytes ->
            fail("these bytes are not whole MIDI messages; a note is, for example, 90 3C 64", []);
        Unfinished =/= [] ->
            fail("the last message is not complete", []);
        Messages =:= [] ->
            fail("there is nothing to send", []);
        true ->
            Messages
    end.

%% Three decimal digits, as in `144 60 100', show that the user didn't mean hex.
reject_decimal_bytes(Arguments) ->
    Words = lists:flatmap(fun(Argument) -> string:lexemes(Argument, " ,") end, Arguments),
    case [Word || Word <- Words, is_decimal(Word), length(Word) =:= 3] of
        [] ->
            ok;
        [Decimal | _] ->
            usage_error(
                "'~ts' is no byte: bytes are in hex, as 90 3C 64; or write note-on 1 C4 100",
                [Decimal]
            )
    end.

hex_to_bytes(Argument) ->
    Text = unicode:characters_to_binary(Argument),
    or_fail(midiio_nif:parse_hex(Text), ["'", Argument, "'"]).

is_decimal(Word) -> Word =/= "" andalso lists:all(fun(C) -> C >= $0 andalso C =< $9 end, Word).
