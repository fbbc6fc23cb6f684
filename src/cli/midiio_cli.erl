%% @private `bin/midiio': reads the command line, and runs a command.
-module(midiio_cli).

-export([main/0]).

-export_type([flags/0]).

-type flags() :: #{atom() => term()}.

-import(midiio_cli_terminal, [misuse/2]).

-define(USAGE_STATUS, 2).

%% Name, function, least and most arguments, flags, usage, and what it does.
commands() ->
    [
        {"list", fun midiio_cli_inspect:list/2, 0, 0, [json], "", "Show the ports."},
        {"monitor", fun midiio_cli_monitor:run/2, 0, many,
            [json, virtual, count, ignore, channel, ump],
            "[PORT...]",
            "Show what arrives: from these ports or from all, also those plugged in later."},
        {"send", fun midiio_cli_send:send/2, 2, many, [], "PORT HEX...",
            "Send messages: in hex, as 90 3C 64, or in words, as note-on 1 C4 100 or cc 1 7 90."},
        {"send-syx", fun midiio_cli_send:send_syx/2, 2, many, [rate, gap], "PORT FILE...",
            "Send .syx files, at a DIN cable's pace to hardware; - is the standard input."},
        {"dump", fun midiio_cli_dump:run/2, 2, 2, [count, idle, force, request, to], "PORT FILE",
            "Save the SysEx that arrives to a .syx file, until Ctrl-C."},
        {"play", fun midiio_cli_songs:play/2, 2, 2, [speed, loop], "PORT FILE",
            "Play a MIDI file."},
        {"record", fun midiio_cli_songs:record/2, 2, 2, [force], "PORT FILE",
            "Record to a MIDI file, until Ctrl-C."},
        {"identify", fun midiio_cli_inspect:identify/2, 1, 2, [timeout], "PORT [REPLY_PORT]",
            "Ask a device who it is."},
        {"thru", fun midiio_cli_thru:run/2, 2, 2, [rate], "FROM TO",
            "Pass one port's messages to another, through unplugging, until Ctrl-C."},
        {"panic", fun midiio_cli_send:panic/2, 0, many, [], "[PORT...]",
            "Silence these ports, or all."},
        {"doctor", fun midiio_cli_inspect:doctor/2, 0, 2, ['self-test'],
            "[--self-test [OUTPUT INPUT]]",
            "Tell which backends work, and what to do about those that don't."}
    ].

flag(backend) ->
    {"NAME", ["one of " | lists:join(", ", backend_names())] ++ "; or set MIDIIO_BACKEND"};
flag('self-test') -> {none, "send through virtual ports, or a cable from OUTPUT to INPUT"};
flag(ump) -> {none, "take and show MIDI 2.0 packets"};
flag(baud) -> {"N", "the rate of a serial line (default 31250)"};
flag(ignore) -> {"KINDS", "leave out any of sysex,clock,active-sensing,time-code"};
flag(channel) -> {"N,...", "show only these channels, of 1 to 16"};
flag(request) -> {"HEX", "send this first, to ask for the dump"};
flag(to) -> {"PORT", "where the request goes, if not to PORT"};
flag(speed) -> {"N", "1 is as written"};
flag(loop) -> {none, "repeat it until Ctrl-C"};
flag(json) -> {none, "one JSON object on each line"};
flag(virtual) -> {"NAME", "make a port that other programs can send to"};
flag(count) -> {"N", "stop after this many messages"};
flag(rate) -> {"N", "bytes of SysEx a second"};
flag(gap) -> {"MS", "pause after each message, for devices that need time"};
flag(idle) -> {"MS", "stop after this much silence, once something has come"};
flag(force) -> {none, "replace the file if it is there"};
flag(timeout) -> {"MS", "how long to wait (default 2000)"}.

backend_names() -> [atom_to_list(Name) || Name <- midiio_options:backend_names()].

-spec main() -> no_return().
main() ->
    midiio_cli_terminal:start(),
    try run(init:get_plain_arguments()) of
        ok -> halt(0)
    catch
        throw:{stop, Status} ->
            halt(Status);
        error:badarg:Stack ->
            midiio_cli_terminal:note("midiio: ~ts", [badarg_text(Stack)]),
            halt(?USAGE_STATUS)
    end.

badarg_text([{_, _, _, Location} | _] = Stack) ->
    case proplists:get_value(error_info, Location) of
        #{module := midiio_error, cause := Text} -> Text;
        _ -> erl_error:format_exception(error, badarg, Stack)
    end.

run(Arguments) ->
    lists:all(fun is_list/1, Arguments) orelse misuse("an argument is not valid UTF-8", []),
    case parse(Arguments, [], #{}) of
        {[], #{version := true}} ->
            midiio_cli_terminal:print("midiio ~s", [midiio_cli_inspect:version()]);
        {[], #{help := true}} ->
            help();
        {["help"], _} ->
            help();
        {["help", Name], _} ->
            help(command(Name));
        {[], _} ->
            misuse("a command is needed", []);
        {[Name | _], #{help := true}} ->
            help(command(Name));
        {[Name | Words], Flags} ->
            run(command(Name), Words, Flags)
    end.

run({Name, Run, Least, Most, Allowed, Usage, _}, Words, Flags) ->
    _ = [
        misuse("~s has no option --~s", [Name, Flag])
     || Flag <- maps:keys(Flags) -- [backend, baud | Allowed]
    ],
    (length(Words) >= Least andalso (Most =:= many orelse length(Words) =< Most)) orelse
        misuse("usage: midiio ~s", [string:trim([Name, " ", Usage])]),
    _ = [
        application:set_env(midiio, backend, Backend, [{persistent, true}])
     || #{backend := Backend} <- [with_environment(Flags)]
    ],
    midiio_cli_ports:set_line(maps:with([baud], Flags)),
    Run(Words, Flags).

with_environment(#{backend := _} = Flags) ->
    Flags;
with_environment(Flags) ->
    case os:getenv("MIDIIO_BACKEND", "") of
        "" -> Flags;
        Name -> Flags#{backend => backend("MIDIIO_BACKEND", Name)}
    end.

command(Name) ->
    case lists:keyfind(Name, 1, commands()) of
        false -> misuse("there is no command '~ts'", [Name]);
        Command -> Command
    end.

parse([], Words, Flags) ->
    {lists:reverse(Words), Flags};
parse(["--" | Rest], Words, Flags) ->
    {lists:reverse(Words, Rest), Flags};
parse([Help | Rest], Words, Flags) when Help =:= "-h"; Help =:= "--help" ->
    parse(Rest, Words, Flags#{help => true});
parse(["--version" | Rest], Words, Flags) ->
    parse(Rest, Words, Flags#{version => true});
parse(["--" ++ Option | Rest], Words, Flags) ->
    [Name | Attached] = string:split(Option, "="),
    Known = [backend, baud | lists:append([Allowed || {_, _, _, _, Allowed, _, _} <- commands()])],
    case {[{Flag, flag(Flag)} || Flag <- Known, atom_to_list(Flag) =:= Name], Attached ++ Rest} of
        {[], _} -> misuse("there is no option --~ts", [Name]);
        {[{Flag, {none, _}} | _], Rest} -> parse(Rest, Words, Flags#{Flag => true});
        {[{_, {none, _}} | _], _} -> misuse("--~s takes no value", [Name]);
        {[{Flag, _} | _], [Value | After]} ->
            parse(After, Words, add(Flag, value(Flag, Value), Flags));
        {_, []} -> misuse("--~s needs a value", [Name])
    end;
parse([Word | Rest], Words, Flags) ->
    parse(Rest, [Word | Words], Flags).

add(Flag, Values, Flags) when Flag =:= ignore; Flag =:= channel ->
    Flags#{Flag => lists:usort(maps:get(Flag, Flags, []) ++ Values)};
add(Flag, Value, Flags) ->
    Flags#{Flag => Value}.

backend(Where, Name) ->
    lists:member(Name, backend_names()) orelse
        misuse("~s is one of ~s", [Where, lists:join(", ", backend_names())]),
    list_to_atom(Name).

value(Flag, Text) when Flag =:= virtual; Flag =:= request; Flag =:= to ->
    Text;
value(backend, Name) ->
    backend("--backend", Name);
value(ignore, Kinds) ->
    [midiio_cli_reading:kind(Kind) || Kind <- string:split(Kinds, ",", all)];
value(channel, Channels) ->
    [midiio_cli_reading:channel(Channel) || Channel <- string:split(Channels, ",", all)];
value(speed, Text) ->
    case {string:to_float(Text), string:to_integer(Text)} of
        {{Speed, ""}, _} -> Speed;
        {_, {Speed, ""}} -> Speed;
        _ -> misuse("--speed needs a number, not '~ts'", [Text])
    end;
value(gap, "0") ->
    0;
value(Flag, Text) ->
    case string:to_integer(Text) of
        {Number, ""} when Number > 0, Number < 1 bsl 31 -> Number;
        _ -> misuse("--~s needs a whole number above 0, not '~ts'", [Flag, Text])
    end.

help() ->
    Commands =
        [io_lib:format("  ~-10s~s", [Name, What]) || {Name, _, _, _, _, _, What} <- commands()],
    print(["usage: midiio COMMAND [ARGUMENT...] [--backend NAME]", "" | Commands]),
    print(["", "A PORT is an id, a name or a part of one, or CLIENT:PORT as in alsa-utils."]),
    print(["`midiio COMMAND --help` tells more."]).

help({Name, _, _, _, Allowed, Usage, What}) ->
    Flags = [
        io_lib:format("  --~-14s~s", [[atom_to_list(Flag), [[" ", Value] || Value =/= none]], Text])
     || Flag <- Allowed ++ [backend, baud], {Value, Text} <- [flag(Flag)]
    ],
    print([string:trim(["usage: midiio ", Name, " ", Usage]), "", What, "" | Flags]).

print(Lines) -> lists:foreach(fun(Line) -> midiio_cli_terminal:print("~s", [Line]) end, Lines).
