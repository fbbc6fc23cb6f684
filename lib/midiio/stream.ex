defmodule Midiio.Stream do
  use Midiio.Help, :midiio_stream

  @moduledoc """
  #{help()}

      iex> {[], stream} = Midiio.Stream.feed(<<0x90, 60>>, Midiio.Stream.new())
      iex> {messages, _stream} = Midiio.Stream.feed(<<100, 64, 100>>, stream)
      iex> messages
      [<<0x90, 60, 100>>, <<0x90, 64, 100>>]
  """

  @type t :: :midiio_stream.stream()

  @doc help(:new)
  @spec new([max_sysex: pos_integer] | map) :: t
  def new(options \\ []), do: :midiio_stream.new(Midiio.Options.to_map(options))

  @doc help(:feed)
  @spec feed(iodata, t) :: {[binary | :midiio.drop()], t}
  defdelegate feed(bytes, stream), to: :midiio_stream

  @doc help(:expire)
  @spec expire(t) :: {[:midiio.drop()], t}
  defdelegate expire(stream), to: :midiio_stream
end
