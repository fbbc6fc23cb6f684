%% @private The `play' command.
-module(midiio_cli_play).

-export([run/2]).

-import(midiio_cli_terminal, [or_fail/1, or_fail/2, fail/2, inform/2, usage_error/2]).

-define(PROGRESS_MS, 100).
-define(NS_PER_SECOND, 1000000000).

-spec run([string()], midiio_cli:flags()) -> ok.
run([Port, File], Flags) ->
    Positions = maps:map(fun parse_position/2, maps:with([from, to], Flags)),
    Options = maps:merge(maps:with([speed, loop], Flags), Positions),
    Song = song(File),
    Out = midiio_cli_ports:open(output, Port, #{}),
    Player = or_fail(midiio_player:start_link(Options#{song => Song, output => Out}), File),
    report_warnings(File, midiio_player:info(Player)),
    ok = midiio_player:play(Player),
    inform("playing ~ts on ~ts", [File, midiio_cli_ports:name(Out)]),
    Ending = await_end(Player),
    ok = midiio_player:stop(Player),
    midiio:close(Out),
    #{drops_by_reason := Drops} = midiio:info(Out),
    conclude(Ending, maps:to_list(Drops)).

song("-") -> or_fail(midiio_file:decode(midiio_cli_terminal:read_input()), "-");
song(File) -> {file, File}.

%% Prints only the first warning of each kind.
report_warnings(File, #{warnings := Warnings}) ->
    Report = fun(Warning) -> inform("~ts: ~ts", [File, midiio:format_error(Warning)]) end,
    lists:foreach(Report, lists:ukeysort(1, Warnings)).

await_end(Player) ->
    receive
        {midi_player, Player, Ending} -> Ending;
        {midi_event, _, disconnected} -> {error, disconnected};
        interrupt -> interrupt
    after ?PROGRESS_MS ->
        #{position := Position, duration := Duration} = midiio_player:info(Player),
        Text = [format_time(Position), " of ", format_time(Duration)],
        midiio_cli_terminal:progress(Position, Duration, Text),
        await_end(Player)
    end.

conclude(interrupt, _) ->
    inform("midiio: interrupted", []),
    midiio_cli_terminal:exit_interrupted();
conclude(finished, []) ->
    inform("finished", []);
conclude(finished, [{Reason, Count} | _]) ->
    fail("~ts", [midiio:format_error({dropped, Reason, Count})]);
conclude(Error, _) ->
    or_fail(Error).

format_time(Nanoseconds) ->
    Seconds = Nanoseconds div ?NS_PER_SECOND,
    io_lib:format("~B:~2..0B", [Seconds div 60, Seconds rem 60]).

parse_position(_, "marker:" ++ Text) ->
    {marker, Text};
parse_position(Flag, Text) ->
    Position = to_position([parse_number(Field) || Field <- string:split(Text, ":", all)]),
    case midiio_position:is_valid(Position) of
        true ->
            Position;
        false ->
            usage_error(
                "--~s needs seconds, 1:30, bar:9, bar:9:3, beat:32, tick:960 or marker:TEXT, "
                "not '~ts'",
                [Flag, Text]
            )
    end.

to_position(["bar", Bar]) -> {bar, Bar};
to_position(["bar", Bar, Beat]) -> {bar, Bar, Beat};
to_position(["beat", Beat]) -> {beat, Beat};
to_position(["tick", Tick]) -> {tick, Tick};
to_position([Seconds]) -> to_position([0, Seconds]);
to_position([Minutes, Seconds]) when is_integer(Minutes), is_number(Seconds) ->
    round((Minutes * 60 + Seconds) * ?NS_PER_SECOND);
to_position(_) -> invalid.

%% Returns the text itself unless it is a number of up to 15 digits, with or without a fraction.
parse_number(Text) ->
    case re:run(Text, "^[0-9]{1,15}(\\.[0-9]{1,15})?\\z", [unicode]) of
        {match, [_]} -> list_to_integer(Text);
        {match, [_, _Fraction]} -> list_to_float(Text);
        nomatch -> Text
    end.
