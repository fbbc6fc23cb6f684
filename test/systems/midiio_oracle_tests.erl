%% Compares what midiio reads from damaged MIDI files with what FluidSynth and TiMidity play, and
%% with what mido reads. It needs those three programs.
%%
%% All notes are on the drum channel, because TiMidity lists the keys that it plays only for drums.
-module(midiio_oracle_tests).
-include("../support/midiio_test.hrl").

-import(midiio_file_tests, [header/1, track/1]).

oracle_test_() -> midiio_test:cases(?MODULE, [loopback]).

note(Key) -> lists:flatten(io_lib:format("00 99 ~.16B 40 30 89 ~.16B 00 ", [Key, Key])).

%% Each file with the keys that are in its music, and the players that must agree with that.
damaged_files() ->
    Both = [fluidsynth, timidity],
    [First, Second] = [track(note(Key)) || Key <- [60, 62]],
    <<"MTrk", Length:32, Body/binary>> = First,
    Around = fun(Damage) -> [header(1), track(note(60) ++ Damage ++ note(62))] end,
    [
        {Around(""), [60, 62], Both},
        {Around("00 B9 07 FF "), [60, 62], Both},
        {Around("00 C9 80 "), [60, 62], Both},
        {Around("00 E9 80 C0 "), [60, 62], Both},
        {Around("00 FF 01 00 00 3D 00 "), [60, 62], Both},
        {Around("00 FF 58 05 03 02 18 08 00 "), [60, 62], [timidity]},
        %% TiMidity ignores the top bit. That makes a note-off of this, and another key of the next.
        {Around("00 99 3D 80 30 89 3D 00 "), [60, 61, 62], [fluidsynth]},
        {Around("00 99 C0 40 30 89 C0 00 "), [60, 62], [fluidsynth]},
        {[header(1), track("00 3D 40 30 3D 00 " ++ note(60))], [60], [timidity]},
        {[header(1), First, hex("3C 00 00 FF 2F 00"), Second], [60], Both},
        {[header(1), First, header(1), Second], [60], Both},
        {[header(2), First, Second, <<0:64>>], [60, 62], Both},
        {[header(2), <<"MTrk", (Length + 2):32>>, Body, 0, 0, Second], [60, 62], Both},
        {[header(1), <<"MTrk", (Length - 4):32>>, Body], [60], Both},
        {[header(1), <<"MTrk", (Length + 9):32>>, Body], [60], Both}
    ].

damaged_files_have_the_notes_that_the_players_play_case(_) ->
    Path = filename:join(midiio_test:scratch_dir(), "song.mid"),
    [
        begin
            ok = file:write_file(Path, File),
            Played = [{Reader, keys(Reader, Path)} || Reader <- [midiio | Players]],
            ?assertEqual([{Reader, Keys} || Reader <- [midiio | Players]], Played, {file, Number})
        end
     || {Number, {File, Keys, Players}} <- lists:enumerate(damaged_files())
    ].

%% mido refuses most damage, so it shows that the repairs are complete.
a_repaired_song_is_written_so_that_mido_reads_the_same_case(_) ->
    Dir = midiio_test:scratch_dir(),
    Repair = fun({Number, {File, _, _}}) ->
        Path = filename:join(Dir, integer_to_list(Number)),
        {ok, Song} = midiio_file:decode(File),
        ok = midiio_file:write(Path, Song),
        Path
    end,
    midiio_real_song_tests:assert_as_in_mido(lists:map(Repair, lists:enumerate(damaged_files()))).

keys(midiio, Path) ->
    {ok, Song} = midiio_file:read(Path),
    lists:usort([Key || #{note := Key} <- midiio_file:notes(Song)]);
keys(fluidsynth, Path) ->
    Render = ["-niv", "-F", "/dev/null", "-T", "raw", "-r", "8000"],
    Arguments = Render ++ ["/usr/share/sounds/sf2/TimGM6mb.sf2", Path],
    printed_keys("fluidsynth", Arguments, "noteon\\s+9\\s+([0-9]+)");
keys(timidity, Path) ->
    Arguments = ["-c", "/etc/timidity/timgm6mb.cfg", "-Ol", "-o", "-", Path],
    printed_keys("timidity", Arguments, "^Drumset [0-9]+ ([0-9]+)").

printed_keys(Program, Arguments, Pattern) ->
    {_, Lines} = midiio_program:run(Program, Arguments),
    lists:usort([
        list_to_integer(Key)
     || Line <- Lines, {match, [Key]} <- [re:run(Line, Pattern, [{capture, [1], list}])]
    ]).
