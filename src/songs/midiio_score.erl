%% @private A song that is kept in the NIF, with an index of its messages in playing order. A term
%% is built only for what is asked for, so a score needs about 20 bytes for each event.
%% One that is played needs up to 32 more, for the checkpoints that keep a seek quick.
%%
%% A score never changes, and is freed when no process refers to it. Messages are addressed by their
%% index, which counts from 0. Times are nanoseconds from the start of the song.
-module(midiio_score).

-export([from_song/1, read/1, read_bytes/1, index_at/2, locate/2, time_at/2]).

-export_type([score/0, index/0, location/0]).

-type score() :: reference().
-type index() :: non_neg_integer().
%% As `midiio_file:location()', and with the tempo in beats a minute.
-type location() :: #{
    time := non_neg_integer(),
    tick := non_neg_integer(),
    beat := float(),
    bar := pos_integer(),
    beat_in_bar := float(),
    tempo := float()
}.
-type read_error() :: {error, midiio_file:damage() | file:posix() | badarg}.

-define(MAX_FILE_BYTES, (256 bsl 20)).

%% Raises `badarg' if the term is not a song.
-spec from_song(midiio_file:song()) -> score().
from_song(Song) -> midiio_error:check_result(midiio_nif:song_to_score(Song), Song).

-spec read(file:name_all()) -> {ok, score(), Warnings :: [midiio_file:damage()]} | read_error().
read(Path) ->
    case read_bytes(Path) of
        {ok, Bytes} -> midiio_nif:decode_score(Bytes);
        {error, _} = Error -> Error
    end.

%% Reads a file that is not too large to be a song.
-spec read_bytes(file:name_all()) -> {ok, binary()} | read_error().
read_bytes(Path) ->
    case midiio_disk:read(Path, ?MAX_FILE_BYTES) of
        {error, efbig} -> {error, {song_too_large, ?MAX_FILE_BYTES}};
        Result -> Result
    end.

%% Returns the index of the first message that is not before the time.
-spec index_at(score(), non_neg_integer()) -> index().
index_at(Score, Time) -> midiio_nif:score_index_at(Score, midiio_position:to_native(Time)).

-spec locate(score(), midiio_file:position()) ->
    {ok, location()} | {error, {not_in_song, midiio_file:position()}}.
locate(Score, Position) ->
    case midiio_nif:score_locate(Score, midiio_position:to_native(Position)) of
        nil -> {error, {not_in_song, Position}};
        Location -> {ok, Location}
    end.

-spec time_at(score(), midiio_file:position()) ->
    {ok, non_neg_integer()} | {error, {not_in_song, midiio_file:position()}}.
time_at(_, Time) when is_integer(Time) ->
    {ok, midiio_position:to_native(Time)};
time_at(Score, Position) ->
    case locate(Score, Position) of
        {ok, #{time := Time}} -> {ok, Time};
        {error, _} = Error -> Error
    end.
