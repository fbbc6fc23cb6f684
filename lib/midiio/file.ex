defmodule Midiio.File do
  @moduledoc """
  Reads and writes Standard MIDI Files. It also reads RMID and .kar files.

  A *song* is a plain map, so you build and change one with `Enum` and pattern matching. To hear it,
  pass it to `Midiio.Player`.

      iex> track = [
      ...>   {0, {:tempo, 250_000}},
      ...>   {0, {:note_on, 0, 60, 100}},
      ...>   {96, {:note_off, 0, 60, 0}}
      ...> ]
      iex> Midiio.File.write!("song.mid", %{format: 0, division: 96, tracks: [track]})
      iex> song = Midiio.File.read!("song.mid")
      iex> for track <- song.tracks, {tick, {:note_on, _, note, _}} <- track, do: {tick, note}
      [{0, 60}]

  ## Songs

    * `:format` - 0 for one track, 1 for tracks that play together, or 2 for tracks that follow each
      other.
    * `:division` - the number of ticks in a quarter note, or
      `{:smpte, frames_per_second, ticks_per_frame}`.
    * `:tracks` - for each track, a list of `{tick, event}`. The tick counts from the track's start.
    * `:warnings` - the damage that was repaired in reading. See `decode/2`.
    * `:chunks` - the file's chunks of unknown types, as `{type, data}`, if it has any.

  ## Events

  An event is a term of `Midiio.Message`, or one of these:

    * `{:tempo, microseconds}` - the length of a quarter note. Before the first, it is 500,000,
      which is 120 beats a minute.
    * `{:time_signature, numerator, denominator, clocks, thirty_seconds}` - the last two are the
      MIDI clocks in a metronome click, and the 32nd notes in a quarter note.
    * `{:key_signature, sharps, mode}` - `-7..7`, where a negative number counts flats, and `:major`
      or `:minor`.
    * `{kind, bytes}` - the kind is `:text`, `:copyright`, `:track_name`, `:instrument_name`,
      `:lyric`, `:marker`, `:cue_point`, `:program_name`, `:device_name` or `:sequencer_specific`.
      A file doesn't say how its text is encoded, so the bytes need not be a valid `String`.
    * `{kind, number}` - the kind is `:sequence_number`, `:channel_prefix` or `:port`.
    * `{:smpte_offset, hours, minutes, seconds, frames, hundredths}` - the time code at which the
      track starts.
    * `{:meta, type, bytes}` - any other meta event, or a known one that is malformed.
    * `{:sysex_start, bytes}` - the first part of a SysEx that the file holds in several parts.
    * `{:escape, bytes}` - a later part of such a SysEx, or any other bytes to send.
    * `:end_of_track` - the last event of a track.
  """

  import Midiio.Error, only: [unwrap!: 1, unwrap!: 2]
  import Midiio.Options, only: [to_map: 1]

  @typedoc "A map of `:format`, `:division` and `:tracks`. See the module's documentation."
  @type song :: :midiio_file.song()

  @typedoc "One track of a song. It is unrelated to a `t:Midiio.track/0`."
  @type track :: [{tick :: non_neg_integer, event}]

  @typedoc "One of the events that the module's documentation lists."
  @type event :: :midiio_file.event()

  @typedoc "A place in a song. `locate/2` lists the forms."
  @type position :: :midiio_file.position()

  @typedoc "The map from `locate/2`."
  @type location :: :midiio_file.location()

  @typedoc "A map from `notes/1`."
  @type note :: :midiio_file.note()

  @typedoc "A fault of a file, as `{fault, offset}`. See `decode/2`."
  @type damage :: :midiio_file.damage()

  @type read_options :: [max_events: 1..8_388_608] | :midiio_file.read_options()

  @doc """
  Reads a song from a file or a pipe. The option `:max_events` and the results are those of
  `decode/2`, or else the error is one of `File.read/1`.

      iex> Midiio.File.read("no such song.mid", max_events: 100_000)
      {:error, :enoent}
  """
  @spec read(Path.t(), read_options) :: {:ok, song} | {:error, damage | File.posix() | :badarg}
  def read(path, options \\ []), do: :midiio_file.read(path, to_map(options))

  @doc "Like `read/2`, but returns the song or raises `Midiio.Error`."
  @spec read!(Path.t(), read_options) :: song
  def read!(path, options \\ []), do: unwrap!(read(path, options), {:file, path})

  @doc """
  Reads a song from the bytes of a file, which may have up to 256 MiB, 8,388,608 events and 65,535
  tracks.

      iex> bytes = Midiio.File.encode(%{format: 0, division: 96, tracks: [[]]})
      iex> Midiio.File.decode(bytes)
      {:ok, %{format: 0, division: 96, tracks: [[{0, :end_of_track}]], warnings: []}}
      iex> Midiio.File.decode("This is not a MIDI file.")
      {:error, {:not_midi, 0}}

  The song's terms take 80 bytes for each event, and twice that during a garbage collection. So for
  a file that you don't trust, set a lower limit with the option `:max_events`. A longer song is
  then refused before any term is built.

  A file that can't be read gives `{:error, {fault, offset}}`, where the fault is `:not_midi`,
  `:bad_header`, `:bad_length` (a number of more than four bytes) or `:song_too_large`. The offset
  counts bytes of the file.

  ## Warnings

  Damage that common players accept is repaired, and listed under `:warnings` as `{fault, offset}`,
  up to 100 times for each fault.

    * `:bad_data_byte` - a value above 127 became 127. An event with such a key or controller number
      was skipped.
    * `:missing_status` - data before the track's first status byte was skipped.
    * `:stray_message` - a system message that was not in an escape was skipped.
    * `:unterminated_sysex` - a SysEx got the F7 that it lacked.
    * `:unsendable` - an `:escape` event or a part of a SysEx didn't form a whole message. It was
      kept, but is not played.
    * `:missing_end` - a track got the `:end_of_track` that it lacked.
    * `:cut_short` - the file or a track ends inside an event, which was left out.
    * `:wrong_track_length` - a track was read up to its real end.
    * `:wrong_track_count` - the intact tracks were read, although the header gives another number.
    * `:skipped_bytes` - junk, the leftovers of another file, or a second song was skipped.
  """
  @spec decode(iodata, read_options) :: {:ok, song} | {:error, damage}
  def decode(contents, options \\ []), do: :midiio_file.decode(contents, to_map(options))

  @doc "Like `decode/2`, but returns the song or raises `Midiio.Error`."
  @spec decode!(iodata, read_options) :: song
  def decode!(contents, options \\ []), do: unwrap!(decode(contents, options))

  @doc """
  Writes a song to a file, as `encode/1` makes it.

  An existing file stays whole until the new one is whole and on the disk, and the new one gets its
  permissions. A symbolic link is followed.

      iex> track = [{0, {:note_on, 0, 60, 100}}, {96, {:note_off, 0, 60, 0}}]
      iex> Midiio.File.write("song.mid", %{format: 0, division: 96, tracks: [track]})
      :ok
  """
  @spec write(Path.t(), song) :: :ok | {:error, File.posix() | :badarg}
  defdelegate write(path, song), to: :midiio_file

  @doc "Like `write/2`, but raises `Midiio.Error` on an error."
  @spec write!(Path.t(), song) :: :ok
  def write!(path, song), do: unwrap!(write(path, song), {:file, path})

  @doc """
  Returns the bytes of a song's file.

  Events are put in the order of their ticks, and a track that lacks `:end_of_track` gets one. A
  song of format 0 that does not have exactly one track is written as format 1. A value that a file
  can't hold raises `ArgumentError`.

      iex> Midiio.File.encode(%{format: 0, division: 96, tracks: [[]]})
      <<"MThd", 6::32, 0::16, 1::16, 96::16, "MTrk", 4::32, 0, 0xFF, 0x2F, 0>>
  """
  @spec encode(song) :: binary
  defdelegate encode(song), to: :midiio_file

  @doc """
  Returns the messages that a player sends, as `{nanoseconds, bytes}`.

  Messages with equal ticks keep the order of their tracks. A SysEx in parts becomes one message, at
  the time of its last part.

      iex> track = [{0, {:note_on, 0, 60, 100}}, {96, {:note_off, 0, 60, 0}}]
      iex> Midiio.File.timeline(%{format: 0, division: 96, tracks: [track]})
      [{0, <<0x90, 60, 100>>}, {500_000_000, <<0x80, 60, 0>>}]
  """
  @spec timeline(song) :: [{non_neg_integer, binary}]
  defdelegate timeline(song), to: :midiio_file

  @doc """
  Returns each change of tempo as `{tick, nanoseconds, microseconds}`, where the last is the new
  length of a quarter note. The first change is at tick 0.

      iex> Midiio.File.tempo_map(%{format: 0, division: 96, tracks: [[{96, {:tempo, 250_000}}]]})
      [{0, 0, 500_000}, {96, 500_000_000, 250_000}]
  """
  @spec tempo_map(song) :: [{non_neg_integer, non_neg_integer, non_neg_integer}]
  defdelegate tempo_map(song), to: :midiio_file

  @doc """
  Returns the nanoseconds from the start of the song to the end of its last track.

      iex> Midiio.File.duration(%{format: 0, division: 96, tracks: [[{384, :end_of_track}]]})
      2_000_000_000
  """
  @spec duration(song) :: non_neg_integer
  defdelegate duration(song), to: :midiio_file

  @doc """
  Converts a position to a map of `:time` (in nanoseconds), `:tick`, `:beat`, `:bar` and
  `:beat_in_bar`. Both kinds of beat are floats, and the tick is rounded down.

      iex> song = %{format: 0, division: 96, tracks: [[{384, {:marker, "Chorus"}}]]}
      iex> Midiio.File.locate(song, {:marker, "Chorus"})
      {:ok, %{time: 2_000_000_000, tick: 384, beat: 4.0, bar: 2, beat_in_bar: 1.0}}

  ## Positions

    * An integer - nanoseconds from the start.
    * `{:tick, tick}` - ticks from the start.
    * `{:beat, quarters}` - quarter notes from the start, which may be a float.
    * `{:bar, bar}` - the start of a bar, counting from 1.
    * `{:bar, bar, beat}` - a beat of that bar, counting from 1. A bar of 6/8 has six beats.
    * `{:marker, text}` - the first marker with exactly this text.

  Bars follow the song's time signatures, and are in 4/4 before the first. Each time signature
  begins a new bar. In format 2 all positions count on through the tracks. Beyond the song's end,
  the last tempo and time signature go on. A marker that the song lacks, or a beat that its bar
  lacks, gives `{:error, {:not_in_song, position}}`.
  """
  @spec locate(song, position) :: {:ok, location} | {:error, {:not_in_song, position}}
  defdelegate locate(song, position), to: :midiio_file

  @doc """
  Returns the song's notes in the order of their ticks. Tracks count from 1, and a length is in
  ticks.

      iex> track = [{0, {:note_on, 0, 60, 100}}, {96, {:note_off, 0, 60, 0}}]
      iex> Midiio.File.notes(%{format: 0, division: 96, tracks: [track]})
      [%{track: 1, channel: 0, note: 60, velocity: 100, tick: 0, length: 96}]

  A note-off ends the oldest sounding note of its key and channel in its own track. A note that has
  no note-off lasts until the end of its track.
  """
  @spec notes(song) :: [note]
  defdelegate notes(song), to: :midiio_file

  @doc """
  Moves each note to the nearest multiple of a number of ticks, and keeps its length.

  A note that lies halfway moves later. Other events stay where they are, but a track grows if it
  must.

      iex> track = [{26, {:note_on, 0, 60, 100}}, {36, {:note_off, 0, 60, 0}}]
      iex> song = Midiio.File.quantize(%{format: 0, division: 96, tracks: [track]}, 24)
      iex> for note <- Midiio.File.notes(song), do: {note.tick, note.length}
      [{24, 10}]
  """
  @spec quantize(song, pos_integer) :: song
  defdelegate quantize(song, grid_ticks), to: :midiio_file
end
