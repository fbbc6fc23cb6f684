%% @private The commands `play' and `record'.
-module(midiio_cli_songs).

-export([play/2, record/2]).

-import(midiio_cli_terminal, [ok/1, ok/2, fail/2, note/2]).

-define(TICK, 100).

-spec play([string()], midiio_cli:flags()) -> ok.
play([Port, File], Flags) ->
    #{warnings := Warnings} = Song = ok(read(File), File),
    _ = [note("~ts: ~ts", [File, midiio:format_error(W)]) || W <- lists:ukeysort(1, Warnings)],
    Out = midiio_cli_ports:open(output, Port, #{}),
    Spec = (maps:with([speed, loop], Flags))#{song => Song, output => Out},
    Player = ok(midiio_player:start_link(Spec)),
    ok = midiio_player:play(Player),
    note("playing ~ts on ~ts", [File, midiio_cli_ports:name(Out)]),
    Ending = await_end(Player),
    ok = midiio_player:stop(Player),
    midiio:close(Out),
    case {Ending, maps:to_list(maps:get(drops_by_reason, midiio:info(Out)))} of
        {interrupt, _} ->
            note("midiio: interrupted", []),
            midiio_cli_terminal:interrupted();
        {finished, []} -> note("finished", []);
        {finished, [{Why, Count} | _]} -> fail("~ts", [midiio:format_error({dropped, Why, Count})]);
        {Error, _} -> ok(Error)
    end.

read("-") -> midiio_file:decode(midiio_cli_terminal:read_input());
read(File) -> midiio_file:read(File).

await_end(Player) ->
    receive
        {midi_player, Player, Ending} -> Ending;
        {midi_event, _, disconnected} -> {error, disconnected};
        interrupt -> interrupt
    after ?TICK ->
        #{position := Position, duration := Duration} = midiio_player:info(Player),
        midiio_cli_terminal:progress(Position, Duration, [time(Position), " of ", time(Duration)]),
        await_end(Player)
    end.

time(Nanoseconds) ->
    Seconds = Nanoseconds div 1000000000,
    io_lib:format("~B:~2..0B", [Seconds div 60, Seconds rem 60]).

-spec record([string()], midiio_cli:flags()) -> ok.
record([Port, File], Flags) ->
    midiio_cli_dump:check_file(File, Flags),
    In = midiio_cli_ports:open(input, Port, #{active => false}),
    Recorder = ok(midiio_recorder:start_link(#{inputs => [In]})),
    note("recording from ~ts; press Ctrl-C to save", [midiio_cli_ports:name(In)]),
    await_take(Recorder, In),
    {ok, #{tracks := [Events]} = Song, Drops} = midiio_recorder:stop(Recorder),
    _ = [note("~ts", [midiio:format_error(Drop)]) || Drop <- Drops],
    %% The tempo and the end are always there.
    case length(Events) - 2 of
        0 ->
            note("midiio: nothing came, so ~ts was not written", [File]),
            midiio_cli_terminal:end_if_ctrl_c(),
            throw({stop, 1});
        Count ->
            Path = free_name(File, maps:is_key(force, Flags)),
            ok(midiio_file:write(Path, Song), Path),
            note("saved ~B messages to ~ts", [Count, Path]),
            lists:keydelete(disconnected, 2, Drops) =:= [] orelse fail("some were lost", []),
            ok
    end.

%% Another program may have made the file during the take.
free_name(File, Force) ->
    case Force orelse not filelib:is_file(File) of
        true -> File;
        false -> free_name(filename:rootname(File) ++ "-new" ++ filename:extension(File), Force)
    end.

await_take(Recorder, In) ->
    receive
        interrupt -> ok
    after ?TICK ->
        #{events := Events} = midiio_recorder:info(Recorder),
        midiio_cli_terminal:status("~B messages", [Events]),
        case midiio:info(In) of
            #{connected := true} -> await_take(Recorder, In);
            #{} -> ok
        end
    end.
