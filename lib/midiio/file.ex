defmodule Midiio.File do
  use Midiio.Help, :midiio_file

  @moduledoc help()

  @type song :: :midiio_file.song()

  @doc help(:read)
  @spec read(Path.t()) :: {:ok, song} | {:error, term}
  defdelegate read(path), to: :midiio_file

  @doc raising(:read)
  @spec read!(Path.t()) :: song
  def read!(path), do: Midiio.Error.unwrap!(read(path), {:file, path})

  @doc help(:decode)
  @spec decode(iodata) :: {:ok, song} | {:error, :midiio_file.damage()}
  defdelegate decode(contents), to: :midiio_file

  @doc raising(:decode)
  @spec decode!(iodata) :: song
  def decode!(contents), do: Midiio.Error.unwrap!(decode(contents))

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
end
