%% Reads, writes, plays and records the songs of Debian's package openttd-openmsx, and compares the
%% results with mido, midicsv and FluidSynth.
-module(midiio_real_song_tests).
-include("../support/midiio_test.hrl").

real_song_test_() -> midiio_test:cases(?MODULE, [loopback, jack, alsa]).

only() ->
    #{
        songs_are_read_and_written_as_other_programs_do_case => [loopback],
        a_loop_turn_sends_only_the_differences_case => [loopback],
        fluidsynth_renders_a_song_case => [jack]
    }.

songs() ->
    Songs = filelib:wildcard("/usr/share/games/openttd/baseset/openmsx/*.mid"),
    ?assertEqual(31, length(Songs)),
    Songs.

read(Path) -> element(2, {ok, _} = midiio_file:read(Path)).

assert_as_in_mido(Paths) ->
    Script = filename:join(midiio_test:root(), "test/peers/mido_song.py"),
    {0, Lines} = midiio_program:run("/usr/bin/python3", [Script | Paths]),
    Same = fun
        (Line, {Time, Bytes}) ->
            [Theirs, Hex] = string:split(Line, " "),
            ?assertEqual(hex(Hex), Bytes),
            ?assert(abs(binary_to_integer(Theirs) - Time) < 1000);
        (Line, 'end') ->
            ?assertEqual(<<"end">>, Line)
    end,
    lists:zipwith(Same, Lines,
        lists:append([midiio_file:timeline(read(P)) ++ ['end'] || P <- Paths])).

songs_are_read_and_written_as_other_programs_do_case(_) ->
    Dir = midiio_test:scratch_dir(),
    Copies = [filename:join(Dir, filename:basename(Path)) || Path <- songs()],
    [
        begin
            ok = midiio_file:write(Copy, read(Path)),
            ?assertEqual((read(Path))#{warnings := []}, read(Copy)),
            [Theirs, Ours] = [midiio_program:run("midicsv", [File]) || File <- [Path, Copy]],
            ?assertMatch({0, [_ | _]}, Ours),
            ?assert(Theirs =:= Ours)
        end
     || {Path, Copy} <- lists:zip(songs(), Copies)
    ],
    assert_as_in_mido(songs() ++ Copies).

%% The loop is bars 9 to 16 of a song that makes many settings before it, and changes few in it.
a_loop_turn_sends_only_the_differences_case(_) ->
    [Path] = [P || P <- songs(), filename:basename(P) =:= "tttheme2.mid"],
    {ok, Score, _} = midiio_score:read(Path),
    [{ok, From}, {ok, To}] = [midiio_score:time_at(Score, {bar, Bar, 1}) || Bar <- [9, 17]],
    Timeline = midiio_file:timeline(read(Path)),
    [AtStart, AtEnd] = [settings([M || {T, M} <- Timeline, T < Time]) || Time <- [From, To]],
    Selection = midiio_nif:score_select(Score, [], all, []),
    Turn = midiio_nif:chase_loop_turn(Selection, From, midiio_nif:score_index_at(Score, To)),
    ?assert(map_size(AtStart) > 50),
    ?assertEqual([], (maps:values(AtStart) -- maps:values(AtEnd)) -- Turn),
    ?assertEqual([], [Message || Message <- Turn, lists:member(Message, maps:values(AtEnd))]).

%% Returns the last message for each controller, program, pressure and bend.
settings(Messages) ->
    Controllers = [{{S, Number}, M} || <<S, Number, _>> = M <- Messages, S bsr 4 =:= 16#B],
    Others = [{S, M} || <<S, _/binary>> = M <- Messages, S >= 16#C0, S < 16#F0],
    maps:from_list(Controllers ++ Others).

%% Returns the first 32 beats of a song, with the notes that they leave on ended after them.
real_song() ->
    [Path | _] = songs(),
    #{tracks := Tracks, division := Beat} = Song = read(Path),
    End = 32 * Beat,
    NoteOffs = [
        {End, {note_off, Channel, Key, 0}}
     || #{channel := Channel, note := Key, tick := Tick, length := Length} <-
            midiio_file:notes(Song),
        Tick < End,
        Tick + Length >= End
    ],
    Song#{tracks := [[E || {Tick, _} = E <- Track, Tick < End] || Track <- Tracks] ++ [NoteOffs]}.

a_song_played_into_a_recorder_comes_back_case(Backend) ->
    {In, Out} = open_pair(Backend),
    Expected = [Bytes || {_, Bytes} <- midiio_file:timeline(real_song())],
    ?assert(length(Expected) > 100),
    {ok, Recorder} = midiio_recorder:start_link(#{inputs => [In]}),
    {ok, Player} = midiio_player:start_link(#{song => real_song(), output => Out, speed => 10}),
    ok = midiio_player:play(Player),
    ?await({midi_player, Player, finished}),
    eventually(fun() -> maps:get(events, midiio_recorder:info(Recorder)) >= length(Expected) end),
    {ok, Take, []} = midiio_recorder:stop(Recorder),
    ?assertEqual(Expected, [Bytes || {_, Bytes} <- midiio_file:timeline(Take)]),
    ?assertEqual({ok, Take}, midiio_file:decode(midiio_file:encode(Take))),
    assert_no_more(Out).

fluidsynth_renders_a_song_case(Backend) ->
    Name = binary_to_list(unique_name()),
    {Synth, Wave} = midiio_program:start_fluidsynth(Name),
    Out = midiio_test:open_with_retry(Name, #{backend => Backend}),
    {ok, Player} = midiio_player:start_link(#{song => real_song(), output => Out, loop => true}),
    ok = midiio_player:play(Player),
    eventually(fun() ->
        {ok, Sound} = file:read_file(Wave),
        [] =/= [loud || <<Sample:16/little-signed>> <= Sound, abs(Sample) > 500]
    end),
    ok = midiio_player:stop(Player),
    midiio_program:stop(Synth).
