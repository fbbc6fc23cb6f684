defmodule Midiio.File do
  use Midiio.Help, :midiio_file

  @moduledoc help()

  @type song :: :midiio_file.song()
  @type position :: :midiio_file.position()
  @type read_options :: [max_events: pos_integer] | :midiio_file.read_options()

  @doc help(:read)
  @spec read(Path.t(), read_options) :: {:ok, song} | {:error, term}
  def read(path, options \\ []), do: :midiio_file.read(path, Midiio.Options.to_map(options))

  @doc raising(:read)
  @spec read!(Path.t(), read_options) :: song
  def read!(path, options \\ []), do: Midiio.Error.unwrap!(read(path, options), {:file, path})

  @doc help(:decode)
  @spec decode(iodata, read_options) :: {:ok, song} | {:error, :midiio_file.damage()}
  def decode(contents, options \\ []),
    do: :midiio_file.decode(contents, Midiio.Options.to_map(options))

  @doc raising(:decode)
  @spec decode!(iodata, read_options) :: song
  def decode!(contents, options \\ []), do: Midiio.Error.unwrap!(decode(contents, options))

  @doc help(:write)
  @spec write(Path.t(), song) :: :ok | {:error, term}
  defdelegate write(path, song), to: :midiio_file

  @doc raising(:write)
  @spec write!(Path.t(), song) :: :ok
  def write!(path, song), do: Midiio.Error.unwrap!(write(path, song), {:file, path})

  @doc help(:encode)
  @spec encode(song) :: binary
  defdelegate encode(song), to: :midiio_file

  @doc help(:timeline)
  @spec timeline(song) :: [{non_neg_integer, binary}]
  defdelegate timeline(song), to: :midiio_file

  @doc help(:tempo_map)
  @spec tempo_map(song) :: [{non_neg_integer, non_neg_integer, non_neg_integer}]
  defdelegate tempo_map(song), to: :midiio_file

  @doc help(:duration)
  @spec duration(song) :: non_neg_integer
  defdelegate duration(song), to: :midiio_file

  @doc help(:locate)
  @spec locate(song, position) ::
          {:ok, :midiio_file.location()} | {:error, {:not_in_song, position}}
  defdelegate locate(song, position), to: :midiio_file

  @doc help(:notes)
  @spec notes(song) :: [:midiio_file.note()]
  defdelegate notes(song), to: :midiio_file

  @doc help(:quantize)
  @spec quantize(song, pos_integer) :: song
  defdelegate quantize(song, grid_ticks), to: :midiio_file
end
