%% @private The `play' command. It turns the flags into a player's options, and shows the player's
%% events: the songs as they begin, the lyrics, and the status line.
-module(midiio_cli_play).

-export([run/2]).

-import(midiio_cli_terminal, [or_fail/2, inform/2, usage_error/2]).

-record(setlist, {
    player :: pid(),
    port_name :: binary(),
    %% The song that is playing is the first, and the player has the others waiting.
    songs :: [{File :: string(), midiio_player:song()}, ...],
    repeats :: boolean(),
    follower :: midiio_cli_follow:follower() | none,
    lyrics :: midiio_cli_lyrics:lyrics() | none
}).

-spec run([string()], midiio_cli:flags()) -> ok.
run([Port | Files], Flags) ->
    check_flags(Files, Flags),
    Positions = maps:map(fun midiio_cli_values:position/2, maps:with([from, to], Flags)),
    [{FirstFile, FirstSong} | Waiting] = Songs = [{File, song(File)} || File <- Files],
    {Outputs, OutputOptions} = open_outputs(Port, Flags),
    Follower = midiio_cli_follow:start_if_asked(Flags),
    Loops = maps:get(loop, Flags, false),
    Options = lists:foldl(fun maps:merge/2, Positions, [
        maps:with([speed, transpose], Flags),
        OutputOptions,
        midiio_cli_follow:option(follow, Follower),
        #{
            song => FirstSong,
            loop => Loops andalso Waiting =:= [],
            chase_notes => maps:get('chase-notes', Flags, false),
            events => event_kinds(Flags),
            late => skip
        }
    ]),
    Player = or_fail(midiio_player:start_link(Options), FirstFile),
    Mute = fun(Part) -> ok = midiio_player:mute(Player, Part) end,
    lists:foreach(Mute, maps:get(mute, Flags, [])),
    lists:foreach(fun(Song) -> enqueue(Song, Player) end, Waiting),
    Setlist = #setlist{
        player = Player,
        port_name = midiio_cli_ports:name(maps:get(Port, Outputs)),
        songs = Songs,
        repeats = Loops andalso Waiting =/= [],
        follower = Follower,
        lyrics = new_lyrics(Flags)
    },
    announce_song(Setlist),
    midiio_cli_follow:announce(Follower),
    {Ending, Last} = midiio_cli_playback:run(Player, Outputs, fun handle_event/2, Setlist),
    _ = end_lyrics(Last),
    conclude(Ending).

check_flags(_, #{follow := _, speed := _}) ->
    usage_error("--speed can't be used with --follow, whose clock sets the tempo", []);
check_flags([_, _ | _], Flags) ->
    case maps:keys(maps:with([from, to], Flags)) of
        [] -> ok;
        [Flag | _] -> usage_error("--~s can't be used with several files", [Flag])
    end;
check_flags(_, _) ->
    ok.

song("-") -> or_fail(midiio_file:decode(midiio_cli_terminal:read_input()), "-");
song(File) -> {file, File}.

open_outputs(Port, Flags) ->
    Routes = maps:get(route, Flags, []),
    ClockPorts = maps:get('clock-out', Flags, []),
    Outputs = midiio_cli_playback:open_outputs([Port | ClockPorts] ++ [To || {_, To} <- Routes]),
    {Outputs, #{
        output => maps:get(Port, Outputs),
        routes => [{Selector, maps:get(To, Outputs)} || {Selector, To} <- Routes],
        clock_out => [maps:get(To, Outputs) || To <- ClockPorts]
    }}.

event_kinds(#{lyrics := true}) -> [song, lyric, text];
event_kinds(#{}) -> [song].

conclude(interrupted) ->
    inform("midiio: interrupted", []),
    midiio_cli_terminal:exit_interrupted();
conclude(done) ->
    inform("finished", []).

%%% Events

handle_event(finished, #setlist{repeats = false} = Setlist) ->
    {done, Setlist};
handle_event(finished, #setlist{player = Player} = Setlist) ->
    %% The songs were so short that they ran out before the next round was queued.
    Next = next_song(Setlist),
    ok = midiio_player:play(Player),
    {continue, Next};
handle_event(song, Setlist) ->
    {continue, next_song(Setlist)};
handle_event({status, Info}, Setlist) ->
    show_status(Info, Setlist),
    {continue, Setlist};
handle_event({clock, Event}, #setlist{follower = Follower} = Setlist) ->
    case midiio_cli_follow:report(Event, Follower) of
        ok -> {continue, Setlist};
        gone -> midiio_cli_terminal:exit_failed()
    end;
handle_event({Kind, _} = Event, #setlist{lyrics = Before} = Setlist) when
    Kind =:= lyric; Kind =:= text
->
    {Lines, Lyrics} = midiio_cli_lyrics:add(Event, Before),
    lists:foreach(fun print_lyrics/1, Lines),
    {continue, Setlist#setlist{lyrics = Lyrics}}.

%%% The setlist

next_song(#setlist{songs = [Ended | Rest], player = Player} = Setlist) ->
    case Setlist#setlist.repeats of
        true -> enqueue(Ended, Player);
        false -> ok
    end,
    Next = end_lyrics(Setlist#setlist{songs = Rest ++ [Ended]}),
    announce_song(Next),
    Next.

enqueue({File, Song}, Player) -> or_fail(midiio_player:set_song(Player, Song, at_end), File).

%% Prints only the first warning of each kind.
announce_song(#setlist{songs = [{File, _} | _], player = Player, port_name = PortName}) ->
    #{warnings := Warnings} = midiio_player:info(Player),
    Report = fun(Warning) -> inform("~ts: ~ts", [File, midiio:format_error(Warning)]) end,
    lists:foreach(Report, lists:ukeysort(1, Warnings)),
    inform("playing ~ts on ~ts", [File, PortName]).

%%% The lyrics

new_lyrics(#{lyrics := true}) -> midiio_cli_lyrics:new();
new_lyrics(#{}) -> none.

end_lyrics(#setlist{lyrics = none} = Setlist) ->
    Setlist;
end_lyrics(#setlist{lyrics = Lyrics} = Setlist) ->
    print_lyrics(midiio_cli_lyrics:unfinished_line(Lyrics)),
    Setlist#setlist{lyrics = midiio_cli_lyrics:new()}.

print_lyrics(<<>>) -> ok;
print_lyrics(Line) -> midiio_cli_terminal:print_over_status("~ts", [Line]).

%%% The status line

show_status(#{position := Position, duration := Duration} = Info, Setlist) ->
    #{bar := Bar, beat_in_bar := Beat} = Info,
    Text = [
        [midiio_cli_format:seconds(Position), " of ", midiio_cli_format:seconds(Duration), "  "],
        [midiio_cli_format:bar(Bar, Beat), "  ", tempo(Info, Setlist#setlist.follower)]
    ],
    case Setlist#setlist.lyrics of
        none ->
            midiio_cli_terminal:progress(Position, Duration, Text);
        Lyrics ->
            midiio_cli_terminal:status("~s  ~ts", [Text, midiio_cli_lyrics:unfinished_line(Lyrics)])
    end.

tempo(#{tempo := Tempo, speed := Speed}, none) ->
    midiio_cli_format:tempo(Tempo * Speed);
tempo(#{state := playing}, Follower) ->
    midiio_cli_format:tempo(midiio_clock:tempo(midiio_cli_follow:clock(Follower)));
tempo(#{}, _) ->
    "waiting".
