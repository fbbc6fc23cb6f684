%% @private Messages as people type them: in hex, or in the words of `midiio_cli_words'.
-module(midiio_cli_reading).

-export([messages/1, channel/1, kind/1]).

-import(midiio_cli_terminal, [ok/2, fail/2, misuse/2]).

-spec messages([string()]) -> [binary(), ...].
messages(Arguments) ->
    Words = lists:flatmap(fun(Argument) -> string:lexemes(Argument, " \t") end, Arguments),
    case is_in_words([plain(Word) || Word <- Words]) of
        true -> words(Words);
        false -> hex(Arguments)
    end.

%% In hex, CC is a program change, with one data byte: `cc 05 cc 06' is hex, and `cc 1 7' a mistake.
is_in_words(["cc", _]) -> false;
is_in_words(["cc", _, Third | Rest]) ->
    %% Only two digits from 80 to 99 can be both a controller and the next status.
    IsStatus = length(Third) >= 2 andalso Third >= "80",
    not IsStatus orelse (is_decimal(Third) andalso length(Rest) rem 4 =:= 1);
is_in_words([First | _]) -> is_map_key(First, shapes());
is_in_words([]) -> false.

shapes() ->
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

words([]) ->
    [];
words([Word | Rest]) ->
    case maps:find(plain(Word), shapes()) of
        {ok, {Kind, []}} ->
            [midiio_message:encode(Kind) | words(Rest)];
        {ok, {Kind, Fields}} ->
            {Given, After} =
                lists:splitwith(fun(W) -> not is_map_key(plain(W), shapes()) end, Rest),
            Values = Given ++ ["0" || Kind =:= note_off, length(Given) =:= 2],
            length(Values) =:= length(Fields) orelse
                misuse("it is: ~ts ~s", [Word, lists:join(" ", lists:map(fun upper/1, Fields))]),
            Term = list_to_tuple([Kind | lists:zipwith(fun field/2, Fields, Values)]),
            [midiio_message:encode(Term) | words(After)]
    end.

field(channel, Word) -> channel(Word);
field(bend, Word) -> 8192 + number(bend, -8192, 8191, Word);
field(sixteenths, Word) -> number(position, 0, 16383, Word);
field(note, Word) ->
    case re:run(Word, "^([A-Ga-g])([#b]?)(-?[0-9])$", [unicode, {capture, all_but_first, list}]) of
        {match, [Letter, Sign, Octave]} ->
            Step = string:str("c d ef g a b", string:lowercase(Letter)) - 1,
            Shift = maps:get(Sign, #{"#" => 1, "b" => -1}, 0),
            Note = 12 * (list_to_integer(Octave) + 1) + Step + Shift,
            (Note >= 0 andalso Note =< 127) orelse misuse("notes go from C-1 to G9", []),
            Note;
        nomatch ->
            number(note, 0, 127, Word)
    end;
field(Name, Word) -> number(Name, 0, 127, Word).

-spec channel(string()) -> midiio_message:channel().
channel(Word) -> number(channel, 1, 16, Word) - 1.

-spec kind(string()) -> atom().
kind(Word) ->
    Kinds = [sysex, clock, active_sensing, time_code],
    case [Kind || Kind <- Kinds, plain(atom_to_list(Kind)) =:= plain(Word)] of
        [Kind] -> Kind;
        [] -> misuse("--ignore takes sysex, clock, active-sensing or time-code, not '~ts'", [Word])
    end.

number(Name, Min, Max, Word) ->
    case string:to_integer(Word) of
        {Number, ""} when Number >= Min, Number =< Max -> Number;
        _ -> misuse("a ~s is a number from ~B to ~B, not '~ts'", [Name, Min, Max, Word])
    end.

hex(Words) ->
    Parsed = [midiio_codec:run(parse_hex, unicode:characters_to_binary(Word)) || Word <- Words],
    {Whole, Stream} = midiio_stream:feed([Bytes || {ok, Bytes} <- Parsed], midiio_stream:new()),
    Stray = [Drop || {dropped, _, _} = Drop <- Whole],
    {Unfinished, _} = midiio_stream:expire(Stream),
    _ = [
        misuse("'~ts' is no byte: bytes are in hex, as 90 3C 64; or write note-on 1 C4 100", [Word])
     || Argument <- Words,
        Word <- string:lexemes(Argument, " ,"), is_decimal(Word), length(Word) =:= 3
    ],
    _ = [ok(Result, ["'", Word, "'"]) || {Word, Result} <- lists:zip(Words, Parsed)],
    Stray =:= [] orelse
        fail("these bytes are not whole MIDI messages; a note is, for example, 90 3C 64", []),
    Unfinished =:= [] orelse fail("the last message is not complete", []),
    Whole =/= [] orelse fail("there is nothing to send", []),
    Whole.

is_decimal(Word) -> Word =/= "" andalso lists:all(fun(C) -> C >= $0 andalso C =< $9 end, Word).

plain(Word) -> [maps:get(C, #{$_ => $-}, C) || C <- string:lowercase(Word)].

upper(Atom) -> string:uppercase(atom_to_list(Atom)).
