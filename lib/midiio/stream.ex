defmodule Midiio.Stream do
  @moduledoc """
  A parser that finds the MIDI 1.0 messages in a stream of bytes, such as one from a socket or a
  file. To enumerate the messages of an input, see `Midiio.stream/2` instead.

  You can feed the bytes in chunks of any size. Running status is expanded, so every message that is
  returned has its status byte. The parser is an immutable value, and fits `Stream.transform/3`:

      iex> [<<0x90, 60>>, <<100, 64, 100>>]
      ...> |> Stream.transform(Midiio.Stream.new(), &Midiio.Stream.feed/2)
      ...> |> Enum.to_list()
      [<<0x90, 60, 100>>, <<0x90, 64, 100>>]
  """

  @typedoc "The parser from `new/1`."
  @type t :: :midiio_stream.stream()

  @type options :: [max_sysex: pos_integer] | %{optional(:max_sysex) => pos_integer}

  @doc """
  Creates a parser.

  The option `:max_sysex` is the size in bytes above which a SysEx is dropped. It defaults to
  16 MiB.

      iex> stream = Midiio.Stream.new(max_sysex: 4)
      iex> {items, _stream} = Midiio.Stream.feed(<<0xF0, 1, 2, 3, 0xF7>>, stream)
      iex> items
      [{:dropped, :sysex_too_large, 1}]
  """
  @spec new(options) :: t
  def new(options \\ []), do: :midiio_stream.new(Midiio.Options.to_map(options))

  @doc """
  Takes more bytes, and returns the messages that they complete together with the new parser.

  The list has `{:dropped, why, count}` in place of each message that was lost. A real-time message
  is returned at once, even if it arrives in the middle of another:

      iex> {[], stream} = Midiio.Stream.feed(<<0x90, 60>>, Midiio.Stream.new())
      iex> {messages, _stream} = Midiio.Stream.feed(<<0xF8, 100>>, stream)
      iex> messages
      [<<0xF8>>, <<0x90, 60, 100>>]
  """
  @spec feed(iodata, t) :: {[binary | Midiio.drop()], t}
  defdelegate feed(bytes, stream), to: :midiio_stream

  @doc """
  Drops the unfinished message, if there is one, and returns the drops and the new parser.

  A parser has no timer, so call this when the source has been silent for too long.

      iex> {[], stream} = Midiio.Stream.feed(<<0x90, 60>>, Midiio.Stream.new())
      iex> {drops, _stream} = Midiio.Stream.expire(stream)
      iex> drops
      [{:dropped, :malformed, 1}]
  """
  @spec expire(t) :: {[Midiio.drop()], t}
  defdelegate expire(stream), to: :midiio_stream
end
