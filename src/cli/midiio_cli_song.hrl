%% The summary of a song, which `midiio_cli_song' makes for the `show' command.

%% Each list that `show' prints has at most this many rows, and a text this many characters.
-define(MAX_ROWS, 1000).
-define(MAX_TEXT_CHARS, 100).

-record(track, {
    number :: pos_integer(),
    name = <<>> :: binary(),
    events = 0 :: non_neg_integer(),
    notes = 0 :: non_neg_integer(),
    channels = #{} :: #{midiio_message:channel() => true}
}).

-record(channel, {
    notes = 0 :: non_neg_integer(),
    %% The range of the notes, which is empty until there is one.
    lowest = 127 :: 0..127,
    highest = 0 :: 0..127,
    programs = #{} :: midiio_cli_song:first_ticks(0..127)
}).

%% All texts are already escaped and shortened.
-record(song, {
    score :: midiio_score:score(),
    format :: 0..2,
    division :: pos_integer() | {smpte, pos_integer(), pos_integer()},
    track_count :: non_neg_integer(),
    end_tick :: non_neg_integer(),
    %% The first `MAX_ROWS' tracks.
    tracks = [] :: [#track{}],
    channels = #{} :: #{midiio_message:channel() => #channel{}},
    %% Tempos are in microseconds for a quarter note. A song that sets none has 120 beats a minute.
    start_tempo = 500_000 :: non_neg_integer(),
    tempo_count = 0 :: non_neg_integer(),
    tempo_range = none :: {Fastest :: non_neg_integer(), Slowest :: non_neg_integer()} | none,
    time_signatures = #{} :: midiio_cli_song:first_ticks({byte(), pos_integer()}),
    keys = #{} :: midiio_cli_song:first_ticks({-7..7, major | minor}),
    copyright = <<>> :: binary(),
    sysex_count = 0 :: non_neg_integer(),
    lyric_count = 0 :: non_neg_integer(),
    marker_count = 0 :: non_neg_integer(),
    %% The earliest `MAX_ROWS' markers.
    markers = [] :: [{Tick :: non_neg_integer(), Text :: binary()}]
}).
