defmodule Midiio.Stream do
  @moduledoc """
  Finds the messages in bytes from a serial line or a socket. For a port's messages as an
  enumerable, see `Midiio.stream/2`.

      iex> {[], stream} = Midiio.Stream.feed(<<0x90, 60>>, Midiio.Stream.new())
      iex> {messages, _stream} = Midiio.Stream.feed(<<100, 64, 100>>, stream)
      iex> messages
      [<<0x90, 60, 100>>, <<0x90, 64, 100>>]
  """

  @type t :: :midiio_stream.stream()

  @doc "The one option is `:max_sysex`."
  @spec new(Midiio.options()) :: t
  def new(options \\ []), do: :midiio_stream.new(Midiio.Options.to_map(options))

  @doc "Returns the messages that these bytes complete, and a drop for each that is lost."
  @spec feed(iodata, t) :: {[binary | :midiio.drop()], t}
  defdelegate feed(bytes, stream), to: :midiio_stream

  @doc "Gives up an unfinished message."
  @spec expire(t) :: {[:midiio.drop()], t}
  defdelegate expire(stream), to: :midiio_stream
end
