%% @private The entry point of `bin/midiio'. It parses the command line, prints the help, and runs
%% one command.
%%
%% A command is a function of the positional arguments and a map of the flags. It runs in the main
%% process, and returns `ok' for exit status 0. To end with another status it calls a function of
%% `midiio_cli_terminal', which throws `{stop, Status}' to `main/0'.
%%
%% To add a flag, list it under its command in `commands/0' and describe it in `flag/1'. A flag
%% whose value is not a positive integer also needs a clause of `parse_value/2'.
-module(midiio_cli).

-export([main/0]).

-export_type([flags/0]).

-import(midiio_cli_terminal, [usage_error/2]).

-define(USAGE_STATUS, 2).
%% Every command accepts these flags.
-define(COMMON_FLAGS, [backend, baud]).
-define(MAX_FLAG_INTEGER, ((1 bsl 31) - 1)).
%% A player takes this many outputs for its clock, and this many songs in its setlist.
-define(MAX_PLAYER_LIST, 256).
-define(MAX_UDP_PORT, 65535).
-define(MAX_BARS, 1000000).
-define(MAX_SECONDS, 10000000).
%% In a command's help, the flags take at least this many columns.
-define(MIN_FLAG_WIDTH, 14).

-type flags() :: #{atom() => term()}.

-record(command, {
    name :: string(),
    run :: fun(([string()], flags()) -> ok),
    %% The smallest and the largest number of positional arguments.
    arity :: {non_neg_integer(), non_neg_integer() | infinity},
    flags = [] :: [atom()],
    usage = "" :: string(),
    summary :: string(),
    %% The lines that end the command's help.
    details = [] :: [iodata()],
    %% A command that uses ports also accepts the network flags.
    uses_ports = true :: boolean()
}).

commands() ->
    [
        #command{
            name = "list",
            run = fun midiio_cli_inspect:list/2,
            arity = {0, 0},
            flags = [json],
            summary = "Show the ports."
        },
        #command{
            name = "monitor",
            run = fun midiio_cli_monitor:run/2,
            arity = {0, infinity},
            flags = [json, virtual, count, ignore, channel, ump],
            usage = "[PORT...]",
            summary =
                "Show what arrives: from these ports or from all, also those plugged in later."
        },
        #command{
            name = "send",
            run = fun midiio_cli_send:send/2,
            arity = {2, infinity},
            usage = "PORT MESSAGE...",
            summary =
                "Send messages: in hex, as 90 3C 64, or in words, as note-on 1 C4 100 or "
                "cc 1 7 90.",
            details = midiio_cli_parse:help()
        },
        #command{
            name = "send-syx",
            run = fun midiio_cli_send:send_syx/2,
            arity = {2, infinity},
            flags = [rate, gap],
            usage = "PORT FILE...",
            summary = "Send .syx files, at a DIN cable's pace to hardware; - is the standard input."
        },
        #command{
            name = "dump",
            run = fun midiio_cli_dump:run/2,
            arity = {2, 2},
            flags = [count, idle, force, request, to, virtual],
            usage = "PORT FILE",
            summary = "Save the SysEx that arrives to a .syx file, until Ctrl-C."
        },
        #command{
            name = "play",
            run = fun midiio_cli_play:run/2,
            arity = {2, 1 + ?MAX_PLAYER_LIST},
            flags = [
                speed, loop, from, to, transpose, mute, route, 'clock-out', follow, 'chase-notes',
                lyrics, virtual
            ],
            usage = "PORT FILE...",
            summary = "Play a MIDI file, or several with no gap.",
            details = [
                "",
                "A PART is track:N or channel:N, and both count from 1. A SELECTOR is a PART, or",
                "port:N or device:NAME for the tracks that the song marks so. You can repeat",
                "--mute, --route and --clock-out. A message takes the first route that matches."
            ]
        },
        #command{
            name = "clock",
            run = fun midiio_cli_clock:run/2,
            arity = {0, ?MAX_PLAYER_LIST},
            flags = [tempo, bars, seconds, 'time-signature', follow, virtual],
            usage = "PORT... | --follow PORT",
            summary = "Send MIDI clock until Ctrl-C, or show the clock that arrives."
        },
        #command{
            name = "record",
            run = fun midiio_cli_record:run/2,
            arity = {2, 2},
            flags = [force, tempo, 'time-signature', bars, follow, virtual],
            usage = "PORT FILE",
            summary = "Record to a MIDI file, until Ctrl-C."
        },
        #command{
            name = "show",
            run = fun midiio_cli_show:run/2,
            arity = {1, 1},
            flags = [svg],
            uses_ports = false,
            usage = "FILE",
            summary = "Tell what is in a MIDI file or a .syx file; - is the standard input."
        },
        #command{
            name = "identify",
            run = fun midiio_cli_inspect:identify/2,
            arity = {1, 2},
            flags = [timeout],
            usage = "PORT [REPLY_PORT]",
            summary = "Ask a device who it is."
        },
        #command{
            name = "thru",
            run = fun midiio_cli_thru:run/2,
            arity = {2, 2},
            flags = [rate, 'both-ways', 'from-backend', 'to-backend', virtual],
            usage = "FROM TO",
            summary = "Pass one port's messages to another, through unplugging, until Ctrl-C."
        },
        #command{
            name = "panic",
            run = fun midiio_cli_send:panic/2,
            arity = {0, infinity},
            usage = "[PORT...]",
            summary = "Silence these ports, or all."
        },
        #command{
            name = "doctor",
            run = fun midiio_cli_inspect:doctor/2,
            arity = {0, 2},
            flags = ['self-test'],
            usage = "[--self-test [OUTPUT INPUT]]",
            summary = "Tell which backends work, and what to do about those that don't."
        }
    ].

%% Returns the placeholder for a flag's value, or `none' if it takes no value, and its help text.
flag(backend) ->
    {"NAME", ["one of ", lists:join(", ", backend_names()), "; or set MIDIIO_BACKEND"]};
flag('self-test') -> {none, "send through virtual ports, or a cable from OUTPUT to INPUT"};
flag(ump) -> {none, "take and show MIDI 2.0 packets"};
flag(baud) -> {"N", "the rate of a serial line (default 31250)"};
flag(ignore) -> {"KINDS", "leave out any of sysex,clock,active-sensing,time-code"};
flag(channel) -> {"N,...", "show only these channels, of 1 to 16"};
flag(request) -> {"HEX", "send this first, to ask for the dump"};
flag(to) -> {"PORT", "where the request goes, if not to PORT"};
flag(from) -> {"POSITION", "start at 1:30, bar:9, bar:9:3, beat:32, tick:960 or marker:TEXT"};
flag(speed) -> {"N", "1 is as written"};
flag(loop) -> {none, "repeat it until Ctrl-C"};
flag(transpose) -> {"N", "move the notes by semitones, except the drums on channel 10"};
flag(mute) -> {"PART,...", "silence these, as in track:2,channel:10"};
flag(route) -> {"SELECTOR=PORT", "send a part to another port, as in channel:10=drums"};
flag('clock-out') -> {"PORT", "send MIDI clock to this port, at the song's tempo"};
flag(follow) -> {"PORT", "take the tempo, start and stop from this input's MIDI clock"};
flag('chase-notes') -> {none, "sound the notes that are held where playing starts"};
flag(lyrics) -> {none, "show the words as they are sung"};
flag(tempo) -> {"BPM", "quarter notes a minute, from 5 to 1000 (default 120)"};
flag('time-signature') -> {"N/N", "the length of a bar (default 4/4)"};
flag(bars) -> {"N", "stop after this many bars"};
flag(seconds) -> {"N", "stop after this many seconds"};
flag(json) -> {none, "one JSON object on each line"};
flag(svg) -> {none, "draw the song as a piano roll, in SVG on the standard output"};
flag(virtual) -> {"NAME", "make the port of this name, for other programs or peers to connect to"};
flag('both-ways') -> {none, "also pass the messages of TO back to FROM"};
flag('from-backend') -> {"NAME", "the backend of FROM, in place of --backend"};
flag('to-backend') -> {"NAME", "the backend of TO, in place of --backend"};
flag('udp-port') -> {"N", "the UDP port of a listener (default: a free one)"};
flag(allow) -> {"WHO", "who may join: loopback (default), local-network, any, or IP[/BITS],..."};
flag(mdns) -> {none, "find peers by name, and advertise a listener"};
flag('mdns-on') -> {"NAME,...", "as --mdns, but only on these network interfaces"};
flag('no-journal') -> {none, "rtpmidi: send no recovery journal"};
flag('no-fec') -> {none, "netmidi2: send no forward error correction"};
flag('secret-file') -> {"FILE", "netmidi2: read the shared secret; or set MIDIIO_SECRET"};
flag(user) -> {"NAME", "netmidi2: the user's name, which needs a password"};
flag('password-file') -> {"FILE", "netmidi2: read the password; or set MIDIIO_PASSWORD"};
flag(count) -> {"N", "stop after this many messages"};
flag(rate) -> {"N", "bytes of SysEx a second"};
flag(gap) -> {"MS", "pause after each message, for devices that need time"};
flag(idle) -> {"MS", "stop after this much silence, once something has come"};
flag(force) -> {none, "replace the file if it is there"};
flag(timeout) -> {"MS", "how long to wait (default 2000)"}.

%% Does the same for the help of one command, where a flag may have a meaning of its own.
flag("monitor", virtual) -> {"NAME", "make a port that other programs can send to"};
flag("play", to) -> {"POSITION", "stop there; it is written as for --from"};
flag("clock", follow) -> {"PORT", "show the tempo and the position that this input receives"};
flag(_, Flag) -> flag(Flag).

%%% Running a command

-spec main() -> no_return().
main() ->
    midiio_cli_terminal:start(),
    try
        ok = dispatch(init:get_plain_arguments()),
        midiio_cli_terminal:flush(),
        halt(0)
    catch
        throw:{stop, Status} ->
            halt(Status);
        error:badarg:Stack ->
            midiio_cli_terminal:inform("midiio: ~ts", [badarg_text(Stack)]),
            halt(?USAGE_STATUS)
    end.

%% A `badarg' from the library carries an explanation, which is all that the user needs to see.
badarg_text([{_, _, _, Location} | _] = Stack) ->
    case proplists:get_value(error_info, Location) of
        #{module := midiio_error, cause := Text} -> Text;
        _ -> erl_error:format_exception(error, badarg, Stack)
    end.

dispatch(CommandLine) ->
    check_encoding(CommandLine),
    case parse(CommandLine, [], #{}) of
        {[], #{version := true}} ->
            midiio_cli_terminal:print("midiio ~s", [midiio_cli_inspect:version()]);
        {[], #{help := true}} ->
            print_help();
        {["help"], _} ->
            print_help();
        {["help", Name], _} ->
            print_help(find_command(Name));
        {[], _} ->
            usage_error("a command is needed", []);
        {[Name | _], #{help := true}} ->
            print_help(find_command(Name));
        {[Name | Arguments], Flags} ->
            run(find_command(Name), Arguments, Flags)
    end.

%% The VM passes an argument that it can't decode as an error tuple instead of a string.
check_encoding(CommandLine) ->
    case lists:all(fun is_list/1, CommandLine) of
        true -> ok;
        false -> usage_error("an argument is not valid UTF-8", [])
    end.

find_command(Name) ->
    case lists:keyfind(Name, #command.name, commands()) of
        false -> usage_error("there is no command '~ts'", [Name]);
        Command -> Command
    end.

run(#command{name = Name, run = Run} = Command, Arguments, Flags) ->
    midiio_cli_terminal:set_command(Name),
    check_flags(Command, Flags),
    check_arity(Command, Arguments),
    select_backend(Flags),
    check_virtual(Command, Arguments, Flags),
    case Command#command.uses_ports of
        true -> midiio_cli_ports:configure(Flags);
        false -> ok
    end,
    Run(Arguments, Flags).

check_flags(#command{name = Name, flags = Allowed} = Command, Flags) ->
    case maps:keys(Flags) -- (?COMMON_FLAGS ++ Allowed ++ network_flags(Command)) of
        [] -> ok;
        [Flag | _] -> usage_error("~s has no option --~s", [Name, Flag])
    end.

network_flags(#command{uses_ports = true}) -> midiio_cli_network:flags();
network_flags(#command{uses_ports = false}) -> [].

%% Only `monitor' uses a virtual port that no argument names.
check_virtual(#command{name = Command}, Arguments, #{virtual := Name} = Flags) when
    Command =/= "monitor"
->
    Routed = [Port || {_, Port} <- maps:get(route, Flags, [])],
    InFlags = maps:values(maps:with([follow, to], Flags)) ++ maps:get('clock-out', Flags, []),
    case lists:member(Name, Arguments ++ Routed ++ InFlags) of
        true -> ok;
        false -> usage_error("--virtual makes '~ts', so name that as a port too", [Name])
    end;
check_virtual(_, _, _) ->
    ok.

check_arity(#command{arity = {Min, _}} = Command, Arguments) when length(Arguments) < Min ->
    usage_error("~s", [usage_line(Command)]);
check_arity(#command{arity = {_, Max}} = Command, Arguments) when
    is_integer(Max), length(Arguments) > Max
->
    Extra = lists:nth(Max + 1, Arguments),
    usage_error("'~ts' is an argument too many; ~s", [Extra, usage_line(Command)]);
check_arity(_, _) ->
    ok.

select_backend(#{backend := Backend}) ->
    set_default_backend(Backend);
select_backend(#{}) ->
    case os:getenv("MIDIIO_BACKEND", "") of
        "" -> ok;
        Name -> set_default_backend(parse_backend("MIDIIO_BACKEND", Name))
    end.

%% The setting is persistent so that loading the application later doesn't overwrite it.
set_default_backend(Backend) ->
    application:set_env(midiio, backend, Backend, [{persistent, true}]).

%%% Parsing the command line

%% Separates the positional arguments from the flags, which may come anywhere before a `--'.
parse([], Arguments, Flags) ->
    {lists:reverse(Arguments), Flags};
parse(["--" | Rest], Arguments, Flags) ->
    {lists:reverse(Arguments, Rest), Flags};
parse([Help | Rest], Arguments, Flags) when Help =:= "-h"; Help =:= "--help" ->
    parse(Rest, Arguments, Flags#{help => true});
parse(["--version" | Rest], Arguments, Flags) ->
    parse(Rest, Arguments, Flags#{version => true});
parse(["--" ++ Option | Rest], Arguments, Flags) ->
    [Name | AttachedValue] = string:split(Option, "="),
    Flag = find_flag(Name),
    {Value, Remaining} = take_value(Flag, AttachedValue, Rest),
    parse(Remaining, Arguments, add_flag(Flag, Value, Flags));
parse([Argument | Rest], Arguments, Flags) ->
    parse(Rest, [Argument | Arguments], Flags).

find_flag(Name) when Name =:= "secret"; Name =:= "password" ->
    usage_error(
        "there is no option --~s, because other users can read a command line; use --~s-file or "
        "MIDIIO_~s",
        [Name, Name, string:uppercase(Name)]
    );
find_flag(Name) ->
    OfCommands = [Flag || #command{flags = Flags} <- commands(), Flag <- Flags],
    Known = ?COMMON_FLAGS ++ midiio_cli_network:flags() ++ OfCommands,
    case [Flag || Flag <- Known, atom_to_list(Flag) =:= Name] of
        [Found | _] -> Found;
        [] -> usage_error("there is no option --~ts", [Name])
    end.

%% A value is either attached, as in `--count=3', or the next argument, as in `--count 3'.
take_value(Flag, AttachedValue, Rest) ->
    {Placeholder, _} = flag(Flag),
    case {Placeholder, AttachedValue, Rest} of
        {none, [], _} -> {true, Rest};
        {none, [_], _} -> usage_error("--~s takes no value", [Flag]);
        {_, [Text], _} -> {parse_value(Flag, Text), Rest};
        {_, [], [Text | Remaining]} -> {parse_value(Flag, Text), Remaining};
        {_, [], []} -> usage_error("--~s needs a value", [Flag])
    end.

%% A repeated flag that takes a list accumulates its values. Any other flag keeps the last one.
add_flag(Flag, Values, Flags) when
    Flag =:= ignore; Flag =:= channel; Flag =:= mute; Flag =:= allow; Flag =:= 'mdns-on'
->
    Flags#{Flag => lists:usort(maps:get(Flag, Flags, []) ++ Values)};
add_flag(Flag, Value, Flags) when Flag =:= route; Flag =:= 'clock-out' ->
    Flags#{Flag => maps:get(Flag, Flags, []) ++ [Value]};
add_flag(Flag, Value, Flags) ->
    Flags#{Flag => Value}.

parse_value(Flag, Text) when Flag =:= virtual; Flag =:= request; Flag =:= from; Flag =:= to ->
    Text;
parse_value(Flag, Port) when Flag =:= follow; Flag =:= 'clock-out' ->
    Port;
parse_value(transpose, Text) ->
    midiio_cli_values:integer("--transpose", -127, 127, Text);
parse_value(mute, Text) ->
    midiio_cli_values:parts(Text);
parse_value(route, Text) ->
    midiio_cli_values:route(Text);
parse_value(tempo, Text) ->
    midiio_cli_values:number("--tempo", 5, 1000, Text);
parse_value('time-signature', Text) ->
    midiio_cli_values:time_signature(Text);
parse_value(bars, Text) ->
    midiio_cli_values:integer("--bars", 1, ?MAX_BARS, Text);
parse_value(seconds, Text) ->
    midiio_cli_values:number("--seconds", 0.1, ?MAX_SECONDS, Text);
parse_value(Flag, Name) when Flag =:= backend; Flag =:= 'from-backend'; Flag =:= 'to-backend' ->
    parse_backend(["--", atom_to_list(Flag)], Name);
parse_value(Flag, Text) when Flag =:= user; Flag =:= 'secret-file'; Flag =:= 'password-file' ->
    Text;
parse_value('udp-port', Text) ->
    midiio_cli_values:integer("--udp-port", 0, ?MAX_UDP_PORT, Text);
parse_value(Flag, Text) when Flag =:= allow; Flag =:= 'mdns-on' ->
    string:split(Text, ",", all);
parse_value(ignore, Kinds) ->
    [midiio_cli_parse:ignored_kind(Kind) || Kind <- string:split(Kinds, ",", all)];
parse_value(channel, Channels) ->
    [midiio_cli_parse:channel(Channel) || Channel <- string:split(Channels, ",", all)];
parse_value(speed, Text) ->
    case {string:to_float(Text), string:to_integer(Text)} of
        {{Speed, ""}, _} -> Speed;
        {_, {Speed, ""}} -> Speed;
        _ -> usage_error("--speed needs a number, not '~ts'", [Text])
    end;
parse_value(gap, "0") ->
    0;
parse_value(Flag, Text) ->
    case string:to_integer(Text) of
        {Number, ""} when Number > ?MAX_FLAG_INTEGER ->
            usage_error("--~s is at most ~B, not '~ts'", [Flag, ?MAX_FLAG_INTEGER, Text]);
        {Number, ""} when Number > 0 ->
            Number;
        _ ->
            usage_error("--~s needs a whole number above 0, not '~ts'", [Flag, Text])
    end.

parse_backend(Source, Name) ->
    case lists:member(Name, backend_names()) of
        true ->
            list_to_atom(Name);
        false ->
            Names = lists:join(", ", backend_names()),
            usage_error("~s is one of ~s, not '~ts'", [Source, Names, Name])
    end.

backend_names() -> [atom_to_list(Name) || Name <- midiio_options:backend_names()].

%%% Help

print_help() ->
    Summaries = [
        io_lib:format("  ~-10s~s", [Name, Summary])
     || #command{name = Name, summary = Summary} <- commands()
    ],
    print_lines(["usage: midiio COMMAND [ARGUMENT...] [--backend NAME]", "" | Summaries]),
    print_lines([
        "",
        "A PORT is an id, a name or a part of one, or CLIENT:PORT as in alsa-utils.",
        "On the backends rtpmidi and netmidi2, it may also be a peer's HOST:UDP_PORT.",
        "`midiio COMMAND --help` tells more."
    ]).

print_help(#command{name = Name, flags = Flags, summary = Summary} = Command) ->
    print_lines([usage_line(Command), "", Summary, "" | flag_lines(Name, Flags ++ ?COMMON_FLAGS)]),
    print_lines(Command#command.details),
    case network_flags(Command) of
        [] -> ok;
        Network -> print_lines(["", "On rtpmidi and netmidi2:" | flag_lines(Name, Network)])
    end.

flag_lines(CommandName, Flags) ->
    Rows = [flag_row(Flag, flag(CommandName, Flag)) || Flag <- Flags],
    Width = lists:max([?MIN_FLAG_WIDTH | [string:length(Syntax) + 2 || {Syntax, _} <- Rows]]),
    [["  --", string:pad(Syntax, Width), Help] || {Syntax, Help} <- Rows].

usage_line(#command{name = Name, usage = Usage}) ->
    string:trim(["usage: midiio ", Name, " ", Usage]).

flag_row(Flag, {none, Help}) -> {atom_to_list(Flag), Help};
flag_row(Flag, {Placeholder, Help}) -> {[atom_to_list(Flag), " ", Placeholder], Help}.

print_lines(Lines) ->
    lists:foreach(fun(Line) -> midiio_cli_terminal:print("~s", [Line]) end, Lines).
